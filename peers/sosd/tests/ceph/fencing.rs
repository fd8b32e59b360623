//! One writer, across hosts and across kills.

use conformance::{Call, Client, Grant, name, noise};
use rustix::process::Signal;
use xseg::payload::Lease;
use xseg::{Data, Fault, Flags, Op};

use crate::common::{Host, Load, Space, ceph, numbered, scan};

fn force(client: &mut Client, holder: &str) -> Grant {
    Grant { volume: 1, epoch: client.ask(Call::acquire(1, holder).flags(Flags::FORCE)).unwrap() }
}

fn is_blocklisted(address: &str) -> bool {
    ceph(&["osd", "blocklist", "ls"]).split_whitespace().any(|word| word == address)
}

#[test]
fn a_lease_passes_between_hosts_without_the_blocklist() {
    let (space, hosts) = (Space::new(), [Host::new(), Host::new()]);
    let [(_a, mut first), (_b, mut second)] = hosts.each_ref().map(|host| host.serve(&space));
    let (grant, bytes) = (first.acquire(1, "first"), noise(1, 4096));
    first.ok(Call::write(&numbered(0), 0, &bytes).under(grant));

    let mut refusal = second.call(Call::acquire(1, "second"));
    assert_eq!(refusal.outcome, Err(Fault::Busy));
    assert_eq!(Lease(Data::from_slice(&mut refusal.buffer)).current_holder(&mut [0; _]), b"first");

    first.ok(Call::release(1, "first"));
    second.acquire(1, "second");
    second.expect(&numbered(0), 0, &bytes);
    assert_eq!(first.ask(Call::write(&numbered(0), 0, b"late").under(grant)), Err(Fault::Fenced));
    assert_eq!(first.status()["reconnects"], 0);
}

#[test]
fn an_registration_is_stored_and_fences_nobody() {
    let (space, hosts) = (Space::new(), [Host::new(), Host::new()]);
    let [(_a, mut holder), (_b, mut other)] = hosts.each_ref().map(|host| host.serve(&space));
    let grant = holder.acquire(1, "holder");
    let with_session = |mut call: Call| {
        Lease(Data::from_slice(&mut call.buffer)).set_session(grant.epoch, 7);
        call
    };
    let registration = with_session(Call::acquire(1, "").flags(Flags::REGISTER_STANDBY));
    assert_eq!(other.ask(registration), Ok(grant.epoch));
    let write = Call::write(&numbered(0), 0, b"data").under(grant);
    holder.ok(write.clone());
    assert_eq!(holder.status()["reconnects"], 0);

    let takeover = Call::acquire(1, "standby").flags(Flags::TAKE_OVER | Flags::FORCE);
    assert!(other.ask(with_session(takeover)).unwrap() > grant.epoch);
    assert_eq!(holder.ask(write), Err(Fault::Fenced));
}

#[test]
fn rados_rejects_the_old_holder_whose_other_volumes_go_on() {
    let (space, here, there) = (Space::new(), Host::new(), Host::new());
    let (_old, mut old) = here.serve(&space);
    let address = space.occupant();
    let (taken, kept) = (old.acquire(1, "old"), old.acquire(2, "old"));
    old.ok(Call::write(&numbered(0), 0, b"old").under(taken));

    let (_new, mut new) = there.serve(&space);
    let grant = force(&mut new, "new");
    assert!(is_blocklisted(&address));
    new.ok(Call::write(&numbered(0), 0, b"new").under(grant));

    let answers = old.call_all([
        Call::write(&numbered(0), 0, b"bad").under(taken),
        Call::write(&numbered(1), 0, b"bad").under(taken),
        Call::new(Op::Delete, &numbered(0)).under(taken),
        Call::write(&name("kept"), 0, b"kept").under(kept),
        Call::write(&name("unleased"), 0, b"free"),
    ]);
    let outcomes: Vec<_> = answers.iter().map(|answer| answer.outcome).collect();
    assert_eq!(outcomes[..3], [Err(Fault::Fenced); 3]);
    assert_eq!(outcomes[3..], [Ok(0); 2]);
    assert_eq!(old.status()["reconnects"], 1);
    new.expect(&numbered(0), 0, b"new");
    new.expect(&name("kept"), 0, b"kept");
    assert_eq!(new.size(&numbered(1)), Err(Fault::NotFound));
    assert_eq!(new.status()["reconnects"], 0);

    // The new connection is fenced like the first.
    new.ask(Call::acquire(2, "new").flags(Flags::FORCE)).unwrap();
    assert_eq!(old.ask(Call::write(&name("kept"), 0, b"bad").under(kept)), Err(Fault::Fenced));
}

/// The old holder never stops creating objects, and what the new one first sees must stay.
#[test]
fn nothing_changes_after_a_takeover_under_load() {
    let (space, here, there) = (Space::new(), Host::new(), Host::new());
    let [(_a, mut old), (_b, mut new)] = [&here, &there].map(|host| host.serve(&space));
    let grant = old.acquire(1, "old");
    let count = 1 << 16;
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let mut acknowledged = Vec::new();
            for first in (0..count as u32).step_by(16) {
                let write = |number| Call::write(&numbered(number), 0, b"old").under(grant);
                for (number, answer) in (first..).zip(old.call_all((first..first + 16).map(write)))
                {
                    match answer.outcome {
                        Ok(_) => acknowledged.push(number as usize),
                        Err(fault) => return (acknowledged, fault),
                    }
                }
            }
            panic!("the old holder was never fenced");
        });
        conformance::wait_until("the load runs", || new.size(&numbered(32)).is_ok());
        force(&mut new, "new");
        let seen = scan(&mut new, count);
        let (acknowledged, fault) = writer.join().unwrap();
        assert_eq!(fault, Fault::Fenced);
        assert!(scan(&mut new, count) == seen);
        assert!(acknowledged.iter().all(|&number| seen[number] == xseg::payload::Presence::Data));
    });
    assert_eq!(space.open().check(), []);
}

#[test]
fn of_hosts_that_force_together_one_can_write() {
    let (space, hosts) = (Space::new(), [(); 3].map(|()| Host::new()));
    let mut peers = hosts.each_ref().map(|host| host.serve(&space));
    let mut tags = Vec::new();
    for (holder, (_, client)) in ["a", "b", "c"].into_iter().zip(&mut peers) {
        tags.push(client.send(&Call::acquire(1, holder).flags(Flags::FORCE)));
    }
    let answers = peers.iter_mut().zip(tags).map(|((_, client), tag)| client.finish(tag));
    let epochs: Vec<_> = answers.map(|answer| answer.outcome.unwrap()).collect();
    for ((_, client), &epoch) in peers.iter_mut().zip(&epochs) {
        let expected = if Some(&epoch) == epochs.iter().max() { Ok(0) } else { Err(Fault::Fenced) };
        let write = Call::write(&name("object"), 0, b"mine").under(Grant { volume: 1, epoch });
        assert_eq!(client.ask(write), expected);
    }
}

#[test]
fn a_successor_blocklists_a_killed_sosd_and_not_a_stopped_one() {
    let (space, host) = (Space::new(), Host::new());
    let start = || host.spawn(&mut host.command(&space.url()));
    let (mut first, mut client, stopped) = (start(), host.client(), space.occupant());
    let grant = client.acquire(1, "holder");
    assert!(first.stop(Signal::TERM).success());
    assert_eq!(space.list("archip.seat."), [""; 0]);

    let second = start();
    client.ok(Call::write(&name("object"), 0, b"second").under(grant));
    assert!(!is_blocklisted(&stopped));

    let killed = space.occupant();
    drop(second);
    let _third = start();
    // Before any request under a lease: those without one must not be overtaken either.
    assert!(is_blocklisted(&killed));
    client.ok(Call::write(&name("object"), 0, b"third").under(grant));
}

#[test]
fn kills_under_load_lose_nothing_and_keep_scans_right() {
    let (space, host) = (Space::new(), Host::new());
    let start = || host.spawn(&mut host.command(&space.url()));
    let (mut sosd, mut client) = (start(), host.client());
    let mut load = Load::new(&mut client);
    for answered in [0, 1, 2, 4, 8, 16] {
        load.send(&mut client);
        load.finish(&mut client, answered);
        drop(sosd);
        sosd = start();
        load.verify(&mut client);
    }
    assert_eq!(space.open().check(), []);
}
