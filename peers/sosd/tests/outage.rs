//! Trouble with the whole cluster. Nothing else may use it meanwhile, so these tests take turns.

mod common;

use std::process::Command;
use std::sync::{Mutex, MutexGuard, PoisonError};

use common::{Host, Load, Space, ceph, cluster_dir, numbered, run, scan};
use conformance::{Call, name, noise, wait_until};
use rustix::process::Signal;
use xseg::payload::Presence;
use xseg::{Fault, Op};

fn alone() -> MutexGuard<'static, ()> {
    static CLUSTER: Mutex<()> = Mutex::new(());
    CLUSTER.lock().unwrap_or_else(PoisonError::into_inner)
}

fn micro_ceph(verb: &str) {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/../../scripts/micro-ceph");
    run(Command::new(script).arg(verb).arg(cluster_dir()));
}

/// Restores the cluster when it is dropped, even by a test that fails.
struct Trouble(fn());

impl Drop for Trouble {
    fn drop(&mut self) {
        self.0();
    }
}

fn kill_osd() -> Trouble {
    micro_ceph("kill-osd");
    Trouble(|| micro_ceph("start-osd"))
}

/// An OSD takes each ratio to be at least the one before.
fn set_ratios(ratios: [&str; 3], makes_full: bool) {
    for (level, ratio) in ["nearfull", "backfillfull", "full"].into_iter().zip(ratios) {
        ceph(&["osd", &format!("set-{level}-ratio"), ratio]);
    }
    wait_until("the OSD notices", || ceph(&["osd", "dump"]).contains(",full") == makes_full);
}

#[test]
fn an_osd_killed_under_load_loses_nothing() {
    let _alone = alone();
    let (space, host) = (Space::new(), Host::new());
    let (_sosd, mut client) = host.serve(&space);
    let mut load = Load::new(&mut client);
    for _ in 0..2 {
        let mut watcher = host.client();
        std::thread::scope(|scope| {
            let killer = scope.spawn(|| {
                let mut ask = |key: &str| watcher.status()[key].as_u64().unwrap();
                let served = ask("served");
                wait_until("the load runs", || ask("served") > served + 300);
                let _outage = kill_osd();
                wait_until("requests wait for the OSD", || ask("longest_running_ms") > 500);
            });
            while !killer.is_finished() {
                load.send(&mut client);
                load.finish(&mut client, usize::MAX);
            }
        });
        load.verify(&mut client);
    }
    assert_eq!(client.status()["failed"], 0);
    assert_eq!(space.open().check(), []);
}

#[test]
fn without_its_osd_sosd_stops_and_refuses_to_start_in_time() {
    let _alone = alone();
    let (space, host) = (Space::new(), Host::new());
    let (mut sosd, mut client) = (host.spawn(&mut host.command(&space.url())), host.client());
    let mut load = Load::new(&mut client);
    client.ok(Call::write(&name("object"), 0, b"data"));

    let outage = kill_osd();
    load.send(&mut client);
    let read = client.send(&Call::read(&name("object"), 0, 4));
    wait_until("all requests have begun", || client.status()["running"] == 49);
    assert!(sosd.stop(Signal::TERM).success());
    let mut impatient = host.command(&space.url());
    let refusal = impatient.env("CEPH_ARGS", "--client-mount-timeout 10").output().unwrap();
    let said = String::from_utf8_lossy(&refusal.stderr);
    assert!(refusal.status.code() == Some(1) && said.contains("does not answer"), "{said}");
    drop(outage);

    let _successor = host.spawn(&mut host.command(&space.url()));
    assert_eq!(client.finish(read).buffer, b"data");
    load.verify(&mut client);
}

#[test]
fn a_full_cluster_refuses_writes_and_lets_a_new_sosd_delete() {
    let _alone = alone();
    let (space, host, bytes) = (Space::new(), Host::new(), noise(1, 4096));
    let (sosd, mut client) = host.serve(&space);
    client.ok(Call::write(&numbered(0), 0, &bytes));

    let full = Trouble(|| set_ratios(["0.85", "0.9", "0.95"], false));
    set_ratios(["0.00001"; 3], true);
    drop(sosd);
    let (_sosd, mut client) = host.serve(&space);
    let grant = client.acquire(1, "holder");
    let write = Call::write(&numbered(1), 0, &bytes).under(grant);
    assert_eq!(client.ask(write.clone()), Err(Fault::NoSpace));
    assert_eq!(scan(&mut client, 2), [Presence::Data, Presence::Absent]);
    client.ok(Call::new(Op::Delete, &numbered(0)).under(grant));
    drop(full);

    wait_until("a write succeeds", || client.ask(write.clone()) == Ok(0));
    assert_eq!(space.rados(&["get", "archip.index.0.layer.0000", "-"]), "\0D");
}

/// Ceph itself refuses only what lengthens an object.
#[test]
fn a_cluster_that_fills_takes_nothing_into_holes_and_holds_nothing_up() {
    let _alone = alone();
    let (space, host, bytes) = (Space::new(), Host::new(), noise(1, 4096));
    let (mut sosd, mut client) = (host.spawn(&mut host.command(&space.url())), host.client());
    let grant = client.acquire(1, "holder");
    for number in 0..3 {
        client.ok(Call::write(&numbered(number), 1 << 20, &bytes).under(grant));
    }
    let full = Trouble(|| set_ratios(["0.85", "0.9", "0.95"], false));
    set_ratios(["0.00001"; 3], true);
    let fill_hole = |grant| Call::write(&numbered(0), 0, &bytes).under(grant);
    // The OSD may get the new map later than this test.
    let mut offsets = (2 << 20..).step_by(4096);
    wait_until("the OSD refuses", || {
        let write = Call::write(&numbered(2), offsets.next().unwrap(), &bytes);
        client.ask(write) == Err(Fault::NoSpace)
    });
    assert_eq!(client.ask(fill_hole(grant)), Err(Fault::NoSpace));

    // A new sosd does not know that the pool is full, so librados holds these back.
    // Neither a lease change nor a stop may wait for room behind them.
    assert!(sosd.stop(Signal::TERM).success());
    sosd = host.spawn(&mut host.command(&space.url()));
    let write = |number: u32| Call::write(&numbered(number % 10), 0, &bytes).under(grant);
    let tags: Vec<_> = (0..200).map(|number| client.send(&write(number))).collect();
    client.ok(Call::release(1, "holder"));
    for tag in tags {
        assert!(matches!(client.finish(tag).outcome, Err(Fault::NoSpace | Fault::Fenced)));
    }
    assert!(sosd.stop(Signal::TERM).success());
    sosd = host.spawn(&mut host.command(&space.url()));
    let grant = client.acquire(1, "holder");
    let held_back = client.send(&fill_hole(grant));
    client.status();
    assert!(sosd.stop(Signal::TERM).success());
    assert_eq!(space.list("archip.seat."), [""; 0]);
    let _sosd = host.spawn(&mut host.command(&space.url()));
    assert_eq!(client.finish(held_back).outcome, Err(Fault::NoSpace));

    let catalog = xseg::ObjectName::new(xseg::Namespace::MAPS, b"catalog").unwrap();
    client.ok(Call::swap(&catalog, 0, 0, &bytes));
    client.ok(Call::zero(&numbered(1), 1 << 20, 512).under(grant));
    client.ok(Call::new(Op::Delete, &numbered(2)).under(grant));
    client.ok(Call::copy(&numbered(3), &name("")).under(grant));
    drop(full);

    wait_until("a write succeeds", || client.ask(Call::write(&name("new"), 0, &bytes)) == Ok(0));
    client.expect(&numbered(0), 0, &[0; 4096]);
    assert_eq!(space.rados(&["get", "archip.index.0.layer.0000", "-"]), "DD\0E");
}
