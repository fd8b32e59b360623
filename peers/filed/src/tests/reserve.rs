//! Leases and maps on a disk that is full, with each mishap at each file call.

use std::path::Path;

use conformance::{Call, name, wait_until};
use lease::{LeaseRecord, Notice};
use rustix::io::Errno;
use xseg::{Data, Fault, Flags, Namespace, ObjectName, Op, Outcome};

use super::disk::{self, Disk, Handle, Mishap};
use super::image::Image;
use crate::header;
use crate::objects::Task;
use crate::place::Place;
use crate::tree::{Tree, TreeHandle};

const MISHAPS: [Mishap; 4] =
    [Mishap::Kill, Mishap::Fail(Errno::IO), Mishap::Fail(Errno::NOSPC), Mishap::FailLate];

fn map(name: &str) -> ObjectName {
    ObjectName::new(Namespace::MAPS, name.as_bytes()).unwrap()
}

/// Stores a catalog of `len` bytes, each of them `version`, over the version before.
fn swap(version: u8, len: usize) -> Call {
    Call::swap(&map("catalog"), 0, u64::from_le_bytes([version - 1; 8]), &vec![version; len])
}

fn serve(tree: &TreeHandle<Handle>, call: &Call) -> Outcome {
    let mut buffer = call.buffer.clone();
    let mut tasks = [Task::new(call.header, Data::from_slice(&mut buffer))];
    tree.serve(&call.object, &mut tasks);
    tasks[0].outcome.map_err(Fault::from)
}

fn tree_on(disk: &Disk) -> TreeHandle<Handle> {
    Tree::open(&disk.root(), 2).unwrap().handle().unwrap()
}

/// A store with a lease, a catalog, an object and a reserve, on a disk that has just filled up.
fn full_disk() -> Disk {
    let disk = Disk::new(Image::empty());
    header::establish(&disk.root(), Path::new("store")).unwrap();
    let tree = tree_on(&disk);
    for call in [Call::acquire(1, "first"), swap(1, 12), Call::write(&name("data"), 0, b"data")] {
        serve(&tree, &call).unwrap();
    }
    tree.refill_reserve().unwrap();
    let mut state = disk.state();
    state.image.0.iter_mut().for_each(|inode| inode.write_out(|| true));
    state.is_full = true;
    drop(state);
    disk
}

/// The holders of two leases, and the bytes of two maps and an object.
fn view(image: &Image) -> Vec<Option<Vec<u8>>> {
    let holder = |bytes: Vec<u8>| match LeaseRecord::decode(&bytes) {
        Ok(lease) => lease.holder().unwrap_or_default().to_vec(),
        Err(_) => b"damaged".to_vec(),
    };
    let leases = [1, 2].map(|volume| image.contents(&Place::lease(volume)).map(holder));
    let objects = [map("catalog"), map("note"), name("data")];
    [&leases[..], &objects.map(|object| image.contents(&Place::object(&object)))].concat()
}

/// Serves `call` on a full disk that holds `image`, as after a kill.
fn run(
    image: &Image,
    call: &Call,
    mishap: Option<(usize, Mishap)>,
) -> (Outcome, Image, Vec<disk::Call>) {
    let disk = Disk::new(image.clone());
    let tree = tree_on(&disk);
    let mut state = disk.state();
    (state.is_full, state.mishap, state.calls) = (true, mishap, Vec::new());
    drop(state);
    let outcome = serve(&tree, call);
    let state = disk.state();
    (outcome, state.image.clone(), state.calls.clone())
}

fn with_power_cuts(image: &Image) -> impl Iterator<Item = Image> {
    (0..4).map(|seed| image.after_power_cut(seed)).chain([image.clone()])
}

/// Changes to other files than `call`'s, which would take the spare that it has left.
fn other_users_of_spares(call: &Call) -> [Call; 2] {
    let write = Call::write(&map("other"), 0, b"x");
    let swap = Call::swap(&map("other"), 0, 0, &[9; 16]);
    [Call::acquire(3, "other"), if call.header.op == Op::Swap { swap } else { write }]
}

#[test]
fn what_is_answered_from_the_reserve_survives_any_mishap() {
    let mut before = full_disk().state().image.clone();
    for call in [
        Call::acquire(1, "second").flags(Flags::FORCE),
        Call::release(1, "second"),
        Call::acquire(2, "new"),
        swap(2, 20),
        swap(3, 10),
        Call::write(&map("note"), 3, b"new"),
        Call::copy(&name("data"), &name("")),
        Call::new(Op::Delete, &name("data")),
    ] {
        let (outcome, after, calls) = run(&before, &call, None);
        assert!(outcome.is_ok() && view(&after) != view(&before), "{call:?}: {outcome:?}");
        let allowed = [view(&before), view(&after)];
        for mishap in (0..calls.len()).flat_map(|at| MISHAPS.map(|it| (at, it))) {
            if mishap.1 == Mishap::FailLate && calls[mishap.0] == disk::Call::Other {
                continue;
            }
            let story = format!("{:?} with {mishap:?}", call.header.op);
            let (outcome, hurt, _) = run(&before, &call, Some(mishap));
            let allowed = &allowed[usize::from(outcome.is_ok())..];
            for image in with_power_cuts(&hurt) {
                assert!(allowed.contains(&view(&image)), "{story}: {:?}", view(&image));
                for other in other_users_of_spares(&call) {
                    let reused = run(&image, &other, None).1;
                    let is_sound = with_power_cuts(&reused).all(|it| allowed.contains(&view(&it)));
                    assert!(is_sound, "{story}, then {:?}", other.header.op);
                }
            }
            let (retried, image, _) = run(&hurt, &call, None);
            assert!(retried.is_ok(), "{story}, retried: {retried:?}");
            assert!(
                with_power_cuts(&image).all(|it| view(&it) == view(&after)),
                "{story}, retried"
            );
        }
        before = after;
    }
}

#[test]
fn new_files_cannot_use_up_what_the_old_ones_need() {
    let disk = full_disk();
    let tree = tree_on(&disk);
    let granted =
        (2..100).take_while(|&volume| serve(&tree, &Call::acquire(volume, "new")).is_ok());
    assert_eq!(granted.count(), 31);
    assert_eq!(serve(&tree, &Call::acquire(100, "new")), Err(Fault::NoSpace));
    serve(&tree, &swap(2, 5000)).unwrap();
    assert_eq!(serve(&tree, &swap(3, 9000)), Err(Fault::NoSpace));
    for version in 3..60 {
        serve(&tree, &swap(version, 4200)).unwrap();
        serve(&tree, &Call::release(1, "first")).unwrap();
        serve(&tree, &Call::acquire(1, "first")).unwrap();
    }
}

#[test]
fn data_waits_until_the_reserve_is_whole_again() {
    let disk = full_disk();
    let (here, there, write) =
        (tree_on(&disk), tree_on(&disk), Call::write(&name("data"), 9, b"x"));
    assert_eq!(serve(&there, &Call::write(&name("data"), 4, b"x")), Ok(0));
    serve(&here, &Call::acquire(2, "new")).unwrap();
    assert_eq!(serve(&there, &write), Err(Fault::NoSpace));
    assert_eq!(serve(&there, &Call::write(&name("data"), 1, b"over")), Ok(0));
    assert_eq!(serve(&there, &Call::zero(&name("data"), 0, 1)), Ok(0));
    disk.state().is_full = false;
    assert_eq!(serve(&there, &write), Ok(0));
    disk.state().is_full = true;
    assert!((3..34).all(|volume| serve(&here, &Call::acquire(volume, "new")).is_ok()));
}

#[test]
fn a_file_that_is_being_read_is_not_written_over() {
    let disk = full_disk();
    let (reader, writer) = (tree_on(&disk), tree_on(&disk));
    let reading = reader.keep_from_reuse().unwrap();
    std::thread::scope(|scope| {
        let swapper = scope.spawn(|| serve(&writer, &swap(2, 12)));
        wait_until("the swap waits", || disk.state().waiting_for_locks == 1);
        drop(reading);
        assert_eq!(swapper.join().unwrap(), Ok(0));
    });
}

#[test]
fn no_request_changes_a_spare() {
    let spare = ObjectName::new(Namespace(255), b"spare.00").unwrap();
    let tree = tree_on(&full_disk());
    assert_eq!(serve(&tree, &Call::new(Op::Info, &spare)), Ok(4096));
    assert_eq!(serve(&tree, &Call::new(Op::Delete, &spare)), Err(Fault::Denied));
}

#[test]
fn notices_can_be_left_all_over_their_object() {
    let (disk, notices) = (full_disk(), ObjectName::new(Notice::NAMESPACE, b"notices").unwrap());
    let (tree, mut expected) = (tree_on(&disk), vec![0; 64 << 10]);
    for offset in (0..expected.len()).step_by(5000) {
        assert_eq!(serve(&tree, &Call::write(&notices, offset, b"note")), Ok(0));
        expected[offset..][..4].copy_from_slice(b"note");
    }
    let stored = disk.state().image.after_power_cut(0).contents(&Place::object(&notices));
    assert!(stored == Some(expected));
}

#[test]
fn a_refill_waits_for_whoever_reads_a_file_that_has_become_a_spare() {
    let disk = full_disk();
    let reader = tree_on(&disk);
    let reading = reader.keep_from_reuse().unwrap();
    std::thread::scope(|scope| {
        let refill = scope.spawn(|| tree_on(&disk).refill_reserve());
        let waits = || disk.state().waiting_for_locks == 1;
        wait_until("the refill waits or ends", || waits() || refill.is_finished());
        let has_waited = waits();
        drop(reading);
        assert!(has_waited);
    });
}
