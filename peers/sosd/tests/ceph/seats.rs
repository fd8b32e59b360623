//! Seats and claims, through upgrades, changes of a host's name, and old age.

use std::process::Command;

use conformance::{Call, name};
use xseg::{Fault, Flags, PortOptions};

use crate::common::{Host, PORT, Space, ceph};

const SEATS: &str = "archip.seat.all";

fn is_blocklisted(address: &str) -> bool {
    ceph(&["osd", "blocklist", "ls"]).split_whitespace().any(|word| word == address)
}

/// An address that no client has.
fn dead_address() -> String {
    format!("127.0.0.1:0/{}", fastrand::u32(1..))
}

fn record(magic: &str, body: &str) -> Vec<u8> {
    let mut bytes = [magic.as_bytes(), &1u32.to_le_bytes(), body.as_bytes()].concat();
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes
}

fn seats(space: &Space) -> usize {
    space.rados(&["get", SEATS, "-"]).lines().filter(|line| line.contains("127.0.0.1:")).count()
}

#[test]
fn a_successor_under_another_host_name_blocklists_its_predecessor() {
    let (space, host) = (Space::new(), Host::new());
    let start = |host_name: &str| {
        let (sosd, mut command) = (host.command(&space.url()), Command::new("unshare"));
        let script = format!(r#"hostname {host_name} && exec "$@""#);
        command.args(["-ru", "sh", "-c", &script, "sh"]).arg(sosd.get_program());
        host.spawn(command.args(sosd.get_args()))
    };
    let (first, killed) = (start("first"), space.occupant());
    drop(first);
    let _second = start("second");
    assert!(is_blocklisted(&killed));
    assert_eq!(seats(&space), 1);
}

#[test]
fn the_first_releases_seat_is_cleared_by_its_successor_and_not_by_a_twin() {
    for is_successor in [false, true] {
        let (space, host, address) = (Space::new(), Host::new(), dead_address());
        let holder = lease::holder_name(host.segment.run_dir()).unwrap();
        let seat = format!("archip.seat.{holder}:{PORT}");
        space.put(&seat, &record("ARCHCLAM", &format!("{address}\n\n")));
        if is_successor {
            host.segment.bind(PORT, &PortOptions::default()).unwrap().abandon();
        }
        let _sosd = host.serve(&space);
        assert_eq!(is_blocklisted(&address), is_successor);
        assert_eq!(space.list(&seat).is_empty(), is_successor);
    }
}

#[test]
fn the_oldest_seats_make_way_and_a_living_occupant_comes_back() {
    let (space, hosts) = (Space::new(), [Host::new(), Host::new()]);
    let (_oldest, mut oldest) = hosts[0].serve(&space);
    let table = space.rados(&["get", SEATS, "-"]);
    let mut body: String = table[12..].split_inclusive('\n').take(2).collect();
    let (living, dead) = (space.occupant(), [(); 512].map(|()| dead_address()));
    body.extend(dead.iter().enumerate().map(|(seat, address)| format!("{address}\n{seat:016x}\n")));
    space.put(SEATS, &record("ARCHSEAT", &body));

    let (_newest, mut newest) = hosts[1].serve(&space);
    assert_eq!(seats(&space), 512);
    assert_eq!([&living, &dead[0], &dead[1]].map(|it| is_blocklisted(it)), [true, true, false]);
    for client in [&mut newest, &mut oldest] {
        client.ok(Call::write(&name("object"), 0, b"data"));
    }
    assert_eq!([&mut oldest, &mut newest].map(|it| it.status()["reconnects"].clone()), [1, 0]);
    assert_eq!(space.open().check(), []);
}

#[test]
fn a_claim_that_has_grown_to_its_limit_can_still_be_taken() {
    let (space, host, lease) = (Space::new(), Host::new(), "archip.lease.0000000000000001");
    let (_sosd, mut client) = host.serve(&space);
    // Zeros before the number make few addresses fill the record, and so spare the monitor.
    let addresses = [(); 9].map(|()| dead_address());
    let pad = |address: &String| {
        let zeros = "0".repeat(7270 - address.len());
        address.replace('/', &format!("/{zeros}")) + "\n"
    };
    space.put(lease, &record("ARCHCLAM", &(addresses.iter().map(pad).collect::<String>() + "\n")));
    let grant = client.acquire(1, "holder");
    client.ok(Call::write(&name("object"), 0, b"data").under(grant));
    assert!(is_blocklisted(&addresses[8]));
    assert!(space.rados(&["get", lease, "-"]).len() < 1000);
}

#[test]
fn a_lease_that_is_released_or_lost_leaves_nothing_in_memory() {
    let (space, hosts) = (Space::new(), [Host::new(), Host::new()]);
    let [(_a, mut client), (_b, mut taker)] = hosts.each_ref().map(|host| host.serve(&space));
    let grants = [1, 2, 3].map(|volume| client.acquire(volume, "holder"));
    client.ok(Call::release(1, "holder"));
    assert_eq!(client.status()["leases"], 2);
    taker.ask(Call::acquire(2, "taker").flags(Flags::FORCE)).unwrap();
    // Zeroing nothing is how a server asks after its lease.
    let [_, lost, kept] = grants.map(|grant| Call::zero(&name("object"), 0, 0).under(grant));
    assert_eq!([lost, kept].map(|call| client.ask(call)), [Err(Fault::Fenced), Ok(0)]);
    assert_eq!(client.status()["leases"], 1);
}

#[test]
fn a_seat_that_does_not_fit_is_refused_and_damages_no_other() {
    let (space, host) = (Space::new(), Host::new());
    space.open();
    space.put(SEATS, &record("ARCHSEAT", &format!("{}\n{:0>65480}\n", dead_address(), 1)));
    crate::expect_failure(&mut host.command(&space.url()), "too many servers");
    assert_eq!(space.open().check(), []);
}
