//! The header, the index and what is left in the pool.

use conformance::{Call, name, noise};
use sosd::{Error, Store};
use xseg::payload::Presence::{Absent, Data, Empty};
use xseg::{ExtendedFlags, Fault, MAX_OBJECT_BYTES, Op};

use crate::common::{Host, Space, ceph, numbered, scan};
use crate::expect_failure;

const PAGE: &str = "archip.index.0.layer.0000";

#[test]
fn hosts_that_start_together_get_one_store() {
    let space = Space::new();
    assert!(matches!(Store::open_existing(space.url()), Err(Error::NoStore(_))));
    assert_eq!(space.list(""), [""; 0]);
    let identities = std::thread::scope(|scope| {
        let openers = [(); 4].map(|()| scope.spawn(|| space.open().identity()));
        openers.map(|opener| opener.join().unwrap())
    });
    assert_eq!(identities, [Store::open_existing(space.url()).unwrap().identity(); 4]);
    assert_ne!(Space::new().open().identity(), identities[0]);
}

#[test]
fn a_header_that_is_damaged_or_newer_is_refused() {
    let (space, host) = (Space::new(), Host::new());
    let mut header = [&b"ARCHSTOR"[..], &2u32.to_le_bytes(), &[7; 8]].concat();
    space.put("archip.header", &header);
    expect_failure(&mut host.command(&space.url()), "is damaged");
    header.extend(crc32fast::hash(&header).to_le_bytes());
    space.put("archip.header", &header);
    expect_failure(&mut host.command(&space.url()), "newer format version 2");
}

#[test]
fn a_pool_that_will_not_do_is_named() {
    let (space, host) = (Space::new(), Host::new());
    expect_failure(&mut host.command("rados://missing"), "there is no pool \"missing\"");
    ceph(&["osd", "pool", "create", &space.0, "1", "1", "erasure"]);
    expect_failure(&mut host.command(&format!("rados://{}", space.0)), "allows no overwrites");
}

#[test]
fn deleting_every_object_leaves_no_index() {
    let (space, host) = (Space::new(), Host::new());
    let (sosd, mut client) = host.serve(&space);
    let objects = || (0..40).chain([1 << 16]).map(numbered);
    // Several first writes to one object must not contest its entry.
    let writes = objects().flat_map(|it| [0, 512, 1024].map(|at| Call::write(&it, at, b"data")));
    assert!(client.call_all(writes).iter().all(|answer| answer.outcome == Ok(0)));
    assert_eq!(space.rados(&["get", PAGE, "-"]), "D".repeat(40));
    let deletes = objects().map(|object| Call::new(Op::Delete, &object));
    assert!(client.call_all(deletes).iter().all(|answer| answer.outcome == Ok(0)));
    drop(sosd);
    assert_eq!(space.list(""), ["archip.header"]);
}

/// A crash leaves an entry marked, with the object's change made or not.
#[test]
fn a_scan_asks_the_objects_that_a_crash_left_in_doubt() {
    let (space, host) = (Space::new(), Host::new());
    let (_sosd, mut client) = host.serve(&space);
    let mut expected = vec![Absent; 100];
    for (number, presence) in [(1, Data), (2, Empty), (70, Data)] {
        let bytes = if presence == Data { &b"data"[..] } else { b"" };
        client.ok(Call::write(&numbered(number), 0, bytes));
        expected[number as usize] = presence;
    }
    space.put(PAGE, &[b'?'; 100]);
    assert_eq!(scan(&mut client, 100), expected);

    client.ok(Call::write(&numbered(0), 0, b"data"));
    client.ok(Call::new(Op::Delete, &numbered(1)));
    client.ok(Call::write(&numbered(2), 0, b"data"));
    expected[..3].copy_from_slice(&[Data, Absent, Data]);
    assert_eq!(scan(&mut client, 100), expected);
    assert_eq!(space.open().check(), []);
}

#[test]
fn the_index_stays_right_when_hosts_race_to_create_and_delete() {
    let (space, here, there) = (Space::new(), Host::new(), Host::new());
    let [(_a, mut maker), (_b, mut remover)] = [&here, &there].map(|host| host.serve(&space));
    for number in 0..100 {
        let made = maker.send(&Call::write(&numbered(number), 0, b"data"));
        // Each round trip shifts the two against each other.
        (0..number % 5).for_each(|_| _ = remover.size(&name("other")));
        remover.ok(Call::new(Op::Delete, &numbered(number)));
        assert_eq!(maker.finish(made).outcome, Ok(0));
    }
    let sizes = (0..100).map(|number| maker.size(&numbered(number)));
    let expected: Vec<_> = sizes.map(|size| if size.is_ok() { Data } else { Absent }).collect();
    assert_eq!(scan(&mut remover, 100), expected);
}

#[test]
fn the_largest_object_can_be_copied() {
    let (space, host) = (Space::new(), Host::new());
    let (_sosd, mut client) = host.serve(&space);
    let (source, target, end) = (name("source"), name("target"), MAX_OBJECT_BYTES as usize);
    let (across_reads, bytes) = ((4 << 20) - 100, noise(1, 200));
    client.ok(Call::write(&source, across_reads, &bytes));
    client.ok(Call::write(&source, end - 1, &[0]));
    client.ok(Call::write(&target, 0, &bytes));
    client.ok(Call::copy(&target, &source));
    assert_eq!(client.size(&target), Ok(MAX_OBJECT_BYTES));
    client.expect(&target, 0, &[0; 200]);
    client.expect(&target, across_reads, &bytes);
}

#[test]
fn check_finds_what_was_done_behind_its_back() {
    let (space, host) = (Space::new(), Host::new());
    let (_sosd, mut client) = host.serve(&space);
    let grant = client.acquire(1, "holder");
    client.ok(Call::write(&numbered(0), 0, b"data").under(grant));
    space.put("somebody.else", b"data");
    assert_eq!(space.open().check(), []);

    let [lease, removed, added, strange] = [
        "archip.lease.0000000000000001",
        "archip.object.0.layer.00000000",
        "archip.object.0.layer.00000001",
        "archip.strange",
    ];
    space.rados(&["rm", removed]);
    [lease, added, strange].iter().for_each(|oid| space.put(oid, b"nonsense"));
    let found: Vec<_> = space.open().check().into_iter().map(|problem| problem.object).collect();
    assert_eq!(found, [lease, removed, added, strange]);
    assert_eq!(client.ask(Call::acquire(1, "other")), Err(Fault::Damaged));
}

#[test]
fn a_copy_leaves_nothing_of_the_object_that_it_replaces() {
    let (space, host) = (Space::new(), Host::new());
    let (_sosd, mut client) = host.serve(&space);
    let (source, target, size) = (name("source"), numbered(0), 200_000);
    let mut sparse = vec![0; size];
    sparse[70_000..70_004].copy_from_slice(b"data");
    client.ok(Call::write(&source, 0, &sparse));
    for old_size in [1, 100_000, size, size + 1, size + 2, 2 * size] {
        client.ok(Call::new(Op::Delete, &target));
        client.ok(Call::write(&target, 0, &vec![1; old_size]));
        client.ok(Call::copy(&target, &source));
        assert_eq!(client.size(&target), Ok(size as u64));
        client.expect(&target, 0, &sparse);
    }
    assert_eq!(space.rados(&["get", PAGE, "-"]), "D");
}

#[test]
fn a_removal_that_was_killed_is_no_damage_and_the_next_one_finishes_it() {
    let (space, host) = (Space::new(), Host::new());
    let (_sosd, mut client) = host.serve(&space);
    (0..4).for_each(|number| drop(client.ok(Call::write(&numbered(number), 0, b"data"))));
    space.rados(&["setxattr", PAGE, "archip.behind", "1"]);
    space.rados(&["rm", "archip.object.0.layer.00000001"]);
    assert_eq!(space.open().check(), []);

    let mut delete = Call::new(Op::Delete, &numbered(2));
    delete.header.extended_flags = ExtendedFlags::ENDS_SERIES;
    client.ok(delete);
    assert_eq!(scan(&mut client, 4), [Data, Absent, Absent, Data]);
    space.rados(&["rm", "archip.object.0.layer.00000003"]);
    assert_eq!(space.open().check().len(), 1);
}
