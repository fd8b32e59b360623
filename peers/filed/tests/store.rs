//! Stores on a real file system: what lies there, and what happens when it is wrong.

mod common;

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::Path;
use std::time::{Duration, Instant};

use common::Served;
use conformance::{Call, disk_usage, name, noise};
use filed::{Error, Store};
use proptest::prelude::*;
use rustix::thread::{CapabilitySet, CapabilitySets, set_capabilities};
use tempfile::TempDir;
use xseg::{Fault, Flags, MAX_OBJECT_BYTES, Op};

fn serve(store: impl AsRef<Path>) -> Served {
    common::serve(store, Duration::ZERO)
}

fn entries(directory: impl AsRef<Path>) -> Vec<String> {
    let names = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().file_name());
    let mut names: Vec<_> = names.map(|name| name.into_string().unwrap()).collect();
    names.sort();
    names
}

/// `bytes` with its version raised, and a checksum to match.
fn newer(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes[8] += 1;
    let (body, checksum) = bytes.split_last_chunk_mut().unwrap();
    *checksum = crc32fast::hash(body).to_le_bytes();
    bytes
}

/// Each way to change, add or drop one byte.
fn damaged(sound: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let flip = |at: usize| [&sound[..at], &[sound[at] ^ 2], &sound[at + 1..]].concat();
    let resized = [Vec::new(), sound[..sound.len() - 1].to_vec(), [sound, &[0]].concat()];
    (0..sound.len()).map(flip).chain(resized)
}

#[test]
fn creators_that_race_get_one_store() {
    let parent = TempDir::new().unwrap();
    let path = parent.path().join("some/new/store");
    let identities = std::thread::scope(|scope| {
        let open = |()| scope.spawn(|| Store::open(&path).unwrap().identity());
        [(); 8].map(open).map(|thread| thread.join().unwrap())
    });
    assert_eq!(identities, [Store::open_existing(&path).unwrap().identity(); 8]);
    assert_ne!(Store::open(parent.path().join("other")).unwrap().identity(), identities[0]);
}

#[test]
fn files_lie_where_the_manual_says() {
    let store = TempDir::new().unwrap();
    let mut served = serve(&store);
    served.client.acquire(0x2a, "holder");
    served.client.ok(Call::write(&name("00c0ffee00c0ffee.0000002a"), 0, b"numbered"));
    served.client.ok(Call::write(&name("../etc"), 0, b"escaped"));
    assert_eq!(entries(&store), ["header", "leases", "lock", "objects", "staging"]);
    for (path, start) in [
        ("header", &b"ARCHSTOR\x01\0\0\0"[..]),
        ("leases/000000000000002a", b"ARCHLEAS\x01\0\0\0"),
        ("objects/0/00c0ffee00c0ffee.000+/0002a", b"numbered"),
        ("objects/0/%2E.%2Fetc", b"escaped"),
    ] {
        let path = store.path().join(path);
        assert!(fs::read(&path).unwrap().starts_with(start), "{path:?}");
        assert_eq!(path.metadata().unwrap().mode() & 0o777, 0o600);
    }
    assert_eq!(store.path().join("objects/0").metadata().unwrap().mode() & 0o777, 0o700);
    assert_eq!(Store::open_existing(&store).unwrap().check(), []);
}

#[test]
fn a_path_that_is_no_store_is_refused_and_left_alone() {
    let parent = TempDir::new().unwrap();
    let at = |name| parent.path().join(name);
    assert!(matches!(Store::open_existing(at("missing")), Err(Error::NoStore(_))));
    assert!(matches!(Store::open_existing(&parent), Err(Error::NoStore(_))));
    fs::write(at("notes.txt"), "mine").unwrap();
    for path in [at("notes.txt"), at("notes.txt/below")] {
        assert!(matches!(Store::open(path), Err(Error::NotADirectory(_))));
    }
    assert!(
        matches!(Store::open(&parent), Err(Error::Foreign { entry, .. }) if entry == "notes.txt")
    );
    // Many a directory has one called this, and is no store that has lost its header.
    fs::create_dir(at("objects")).unwrap();
    assert!(matches!(Store::open(&parent), Err(Error::Foreign { .. })));
    assert_eq!(entries(&parent), ["notes.txt", "objects"]);
    fs::remove_file(at("notes.txt")).unwrap();
    assert!(matches!(Store::open(&parent), Err(Error::MissingHeader(_))));
}

#[test]
fn a_mount_point_can_become_a_store_and_keep_other_files() {
    let store = TempDir::new().unwrap();
    for name in ["lost+found", ".snapshots"] {
        fs::create_dir(store.path().join(name)).unwrap();
    }
    let identity = Store::open(&store).unwrap().identity();
    fs::write(store.path().join("notes.txt"), "mine").unwrap();
    assert_eq!(Store::open(&store).unwrap().identity(), identity);
}

#[test]
fn a_read_only_store_can_be_checked_but_not_served() {
    let (store, empty) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    Store::open(&store).unwrap();
    let set_modes = |mode| {
        for directory in [&store, &empty] {
            fs::set_permissions(directory, Permissions::from_mode(mode)).unwrap();
        }
    };
    set_modes(0o500);
    let unprivileged = || {
        // Permissions bind root too, in a thread that has given its capabilities up.
        let none = CapabilitySet::empty();
        let sets = CapabilitySets { effective: none, permitted: none, inheritable: none };
        set_capabilities(None, sets).unwrap();
        for path in [store.path(), empty.path(), &empty.path().join("new")] {
            let error = Store::open(path).unwrap_err();
            assert!(matches!(error, Error::Denied { .. }), "{error}");
        }
        assert_eq!(Store::open_existing(&store).unwrap().check(), []);
    };
    std::thread::scope(|scope| scope.spawn(unprivileged).join().unwrap());
    set_modes(0o700);
}

#[test]
fn a_damaged_or_newer_header_is_refused_and_left_alone() {
    let store = TempDir::new().unwrap();
    Store::open(&store).unwrap();
    let path = store.path().join("header");
    let sound = fs::read(&path).unwrap();
    for bytes in damaged(&sound) {
        fs::write(&path, &bytes).unwrap();
        assert!(matches!(Store::open(&store), Err(Error::DamagedHeader(_))), "{bytes:?}");
        assert_eq!(fs::read(&path).unwrap(), bytes);
    }
    fs::write(&path, [newer(sound), b"more fields".to_vec()].concat()).unwrap();
    assert!(matches!(Store::open(&store), Err(Error::NewerVersion { version: 2, .. })));
}

proptest! {
    #![proptest_config(ProptestConfig { failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn arbitrary_bytes_are_no_header(rest in prop::collection::vec(any::<u8>(), 0..40)) {
        let store = TempDir::new().unwrap();
        fs::write(store.path().join("header"), [&b"ARCHSTOR"[..], &rest].concat()).unwrap();
        prop_assert!(matches!(Store::open(&store), Err(Error::DamagedHeader(_))), "{rest:?}");
    }
}

#[test]
fn a_damaged_or_newer_lease_stops_its_volume_alone() {
    let store = TempDir::new().unwrap();
    let (client, object) = (&mut serve(&store).client, name("object"));
    let (grant, other) = (client.acquire(1, "holder"), client.acquire(2, "holder"));
    let path = store.path().join("leases/0000000000000001");
    let sound = fs::read(&path).unwrap();
    for bytes in damaged(&sound).chain([newer(sound.clone())]) {
        fs::write(&path, &bytes).unwrap();
        for call in [
            Call::write(&object, 0, b"lost").under(grant),
            Call::acquire(1, "other").flags(Flags::FORCE),
            Call::release(1, "holder"),
        ] {
            assert_eq!(client.ask(call), Err(Fault::Damaged));
        }
        assert_eq!(Store::open_existing(&store).unwrap().check()[0].path, path);
    }
    assert_eq!(client.size(&object), Err(Fault::NotFound));
    client.ok(Call::write(&object, 0, b"fine").under(other));
    // This is the way out that the check names.
    fs::remove_file(&path).unwrap();
    assert!(client.acquire(1, "holder").epoch > grant.epoch);
}

#[test]
fn strays_are_reported_and_links_are_not_followed() {
    let (store, outside) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    let client = &mut serve(&store).client;
    client.ok(Call::write(&name("sound"), 0, b"sound"));
    let (at, victim) =
        (|name| store.path().join("objects").join(name), outside.path().join("00000"));
    fs::write(&victim, "outside").unwrap();
    symlink(&victim, at("0/link")).unwrap();
    symlink(&outside, at("0/000+")).unwrap();
    fs::create_dir(at("0/directory")).unwrap();
    rustix::fs::mkfifoat(rustix::fs::CWD, at("0/fifo"), rustix::fs::Mode::RWXU).unwrap();
    fs::write(at("0/not escaped"), "").unwrap();
    File::create(at("0/huge")).unwrap().set_len(MAX_OBJECT_BYTES + 1).unwrap();
    for object in ["link", "00000000", "directory", "fifo"].map(name) {
        for call in [
            Call::read(&object, 0, 7),
            Call::write(&object, 0, b"inside!"),
            Call::copy(&name("sound"), &object),
            Call::new(Op::Delete, &object),
        ] {
            assert_eq!(client.ask(call), Err(Fault::Io), "{object:?}");
        }
    }
    assert_eq!(fs::read(&victim).unwrap(), b"outside");
    client.expect(&name("sound"), 0, b"sound");
    let found = Store::open_existing(&store).unwrap().check().into_iter().map(|it| it.path);
    let strays = ["0/000+", "0/directory", "0/fifo", "0/huge", "0/link", "0/not escaped"];
    assert_eq!(found.collect::<Vec<_>>(), strays.map(at));
}

#[test]
fn a_store_that_is_removed_does_not_read_as_zeros() {
    let store = TempDir::new().unwrap();
    let client = &mut serve(&store).client;
    client.ok(Call::write(&name("object"), 0, b"data"));
    store.close().unwrap();
    assert_eq!(client.ask(Call::read(&name("object"), 0, 4)), Err(Fault::Io));
    assert_eq!(client.ask(Call::write(&name("object"), 0, b"data")), Err(Fault::Io));
}

#[test]
fn an_object_that_lost_its_mark_is_rewritten_once_with_its_holes() {
    let (store, object, bytes) = (TempDir::new().unwrap(), name("object"), noise(1, 5000));
    serve(&store).client.ok(Call::write(&object, 8 << 20, &bytes));
    let path = store.path().join("objects/0/object");
    for path in path.ancestors().take(3) {
        fs::set_permissions(path, Permissions::from_mode(0o700)).unwrap();
    }
    let client = &mut serve(&store).client;
    // Open files keep their inode numbers from being used again.
    let [restored, first, second] = [0, 1, 2].map(|offset| {
        let file = File::open(&path).unwrap();
        client.ok(Call::write(&object, offset, b"x"));
        file
    });
    let inode = |file: &File| file.metadata().unwrap().ino();
    assert_ne!(inode(&restored), inode(&first));
    assert_eq!(inode(&first), inode(&second));
    client.expect(&object, 8 << 20, &bytes);
    assert!(disk_usage(&store) < 1 << 20);
}

#[test]
fn two_servers_of_one_directory_share_its_leases_and_swaps() {
    let store = TempDir::new().unwrap();
    let (mut here, mut there) = (serve(&store), serve(&store));
    let (here, there, object) = (&mut here.client, &mut there.client, name("object"));
    let grant = here.acquire(1, "here");
    assert_eq!(there.ask(Call::acquire(1, "there")), Err(Fault::Busy));
    there.ask(Call::acquire(1, "there").flags(Flags::FORCE)).unwrap();
    assert_eq!(here.ask(Call::write(&object, 0, b"late").under(grant)), Err(Fault::Fenced));
    let mut token = 0;
    for iteration in 1..30u64 {
        let swap = |new: u64| Call::swap(&object, 0, token, &new.to_le_bytes());
        let tags = (here.send(&swap(2 * iteration)), there.send(&swap(2 * iteration + 1)));
        token = match (here.finish(tags.0).outcome, there.finish(tags.1).outcome) {
            (Ok(_), Err(Fault::Conflict)) => 2 * iteration,
            (Err(Fault::Conflict), Ok(_)) => 2 * iteration + 1,
            outcomes => panic!("iteration {iteration}: {outcomes:?}"),
        };
    }
}

#[test]
fn a_delay_is_waited_for() {
    let (store, delay) = (TempDir::new().unwrap(), Duration::from_millis(200));
    let client = &mut common::serve(&store, delay).client;
    let start = Instant::now();
    client.expect(&name("object"), 0, &[0]);
    assert!(start.elapsed() >= delay);
}

#[test]
fn the_reserve_is_made_at_each_start_and_follows_the_largest_map() {
    let store = TempDir::new().unwrap();
    let (reserve, map) = (store.path().join("objects/255"), xseg::Namespace::MAPS);
    drop(serve(&store));
    fs::remove_dir_all(&reserve).unwrap();
    let client = &mut serve(&store).client;
    assert!((320 << 10..400 << 10).contains(&disk_usage(&reserve)), "{}", disk_usage(&reserve));
    let catalog = xseg::ObjectName::new(map, b"catalog").unwrap();
    client.ok(Call::swap(&catalog, 0, 0, &vec![1; 4 << 20]));
    assert!((8 << 20..9 << 20).contains(&disk_usage(&reserve)), "{}", disk_usage(&reserve));
    assert_eq!(Store::open_existing(&store).unwrap().check(), []);
}
