//! The whole server, on a disk whose syncs hang and fail.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use conformance::{Call, Client, name, wait_until};
use runtime::Delay;
use rustix::io::Errno;
use tempfile::TempDir;
use xseg::{Fault, Flags, Namespace, ObjectName, Op, Outcome, Peer, PortOptions, Segment};

use super::disk::Call::{SyncData, SyncDirectory};
use super::disk::{self, Disk};
use super::image::Image;
use crate::place::Place;
use crate::queue::Queue;
use crate::server::Front;
use crate::worker::Shared;
use crate::{Filed, header};

struct Rig {
    filed: Filed,
    client: Client,
    disk: Disk,
    segment: Segment,
    _run_dir: TempDir,
}

fn object(number: usize) -> ObjectName {
    name(number.to_string())
}

impl Rig {
    /// A server with one object, `old`.
    fn start() -> Self {
        let (run_dir, disk, path) =
            (TempDir::new().unwrap(), Disk::new(Image::empty()), Path::new("store"));
        let segment = Segment::open(&run_dir).unwrap();
        let identity = header::establish(&disk.root(), path).unwrap();
        let port = segment.bind("blocker", &PortOptions::default()).unwrap();
        let filed = Filed::serve(&disk.root(), path, identity, port, Duration::ZERO).unwrap();
        let mut client = Client::new(&segment, filed.port_id());
        client.ok(Call::write(&name("old"), 0, b"old"));
        Self { filed, client, disk, segment, _run_dir: run_dir }
    }

    /// Sends `call`, and waits until it hangs in a sync of this `kind`.
    fn hang(&mut self, kind: disk::Call, call: &Call) -> u64 {
        self.disk.state().hanging = Some(kind);
        let tag = self.client.send(call);
        wait_until("a sync hangs", || self.disk.state().hung == 1);
        tag
    }

    fn send_all(&mut self, count: usize, call: impl Fn(usize) -> Call) -> Vec<u64> {
        (0..count).map(|index| self.client.send(&call(index))).collect()
    }

    #[track_caller]
    fn expect_all(&mut self, tags: impl IntoIterator<Item = u64>, outcome: Outcome) {
        tags.into_iter().for_each(|tag| assert_eq!(self.client.finish(tag).outcome, outcome));
    }

    fn syncs(&self, kind: disk::Call) -> usize {
        self.disk.state().calls.iter().filter(|&&call| call == kind).count()
    }

    fn stored(&self, object: &ObjectName) -> Option<Vec<u8>> {
        self.disk.state().image.after_power_cut(0).contents(&Place::object(object))
    }

    /// Creates 16 objects while a sync of their directory hangs, and lets that end with `failure`.
    fn create_behind_a_sync(&mut self, failure: Option<Errno>) -> Vec<u64> {
        self.disk.state().failing = failure.map(|errno| (SyncDirectory, errno));
        let first = self.hang(SyncDirectory, &Call::write(&name("first"), 0, b"new"));
        self.disk.state().failing = None;
        let before = self.syncs(SyncData);
        let mut tags = self.send_all(16, |index| Call::write(&object(index), 0, b"new"));
        wait_until("their data is synced", || self.syncs(SyncData) == before + 16);
        self.disk.resume();
        tags.push(first);
        tags
    }
}

#[test]
fn many_objects_sync_at_once_and_reads_go_on() {
    let mut rig = Rig::start();
    rig.disk.state().hanging = Some(SyncData);
    let extents = [(0, vec![1; 4]), (8, vec![2; 4]), (16, vec![3; 4])];
    let before = rig.syncs(SyncData);
    let tags = rig.send_all(100, |index| Call::write_extents(&object(index), &extents));
    wait_until("24 syncs hang", || rig.disk.state().hung == 24);
    rig.client.expect(&name("old"), 0, b"old");
    assert_eq!(rig.client.status()["queued"], 76);
    rig.disk.resume();
    rig.expect_all(tags, Ok(0));
    assert_eq!(rig.syncs(SyncData), before + 100);
}

#[test]
fn writes_to_one_object_share_a_sync_and_its_failure() {
    for (failing, outcome) in [(None, Ok(0)), (Some((SyncData, Errno::IO)), Err(Fault::Io))] {
        let (mut rig, old) = (Rig::start(), name("old"));
        let first = rig.hang(SyncData, &Call::write(&old, 0, b"new"));
        let tags = rig.send_all(50, |index| Call::write(&old, 3 + index, b"+"));
        wait_until("all wait", || rig.client.status()["queued"] == 50);
        let before = rig.syncs(SyncData);
        rig.disk.state().failing = failing;
        rig.disk.resume();
        rig.expect_all([first], Ok(0));
        rig.expect_all(tags, outcome);
        assert_eq!(rig.syncs(SyncData), before + 1);
        // Reads agree with the platter, even after the failure.
        let expected = [&b"new"[..], &[if failing.is_some() { 0 } else { b'+' }; 50]].concat();
        rig.client.expect(&old, 0, &expected);
        assert!(expected.starts_with(&rig.stored(&old).unwrap()));
        assert_eq!(rig.client.status()["last_fault"].is_string(), failing.is_some());
    }
}

#[test]
fn a_directory_sync_under_way_serves_no_later_entry() {
    let mut rig = Rig::start();
    let tags = rig.create_behind_a_sync(None);
    rig.expect_all(tags, Ok(0));
    (0..16).for_each(|index| assert_eq!(rig.stored(&object(index)).unwrap(), b"new"));
}

#[test]
fn a_failed_directory_sync_fails_all_whose_entries_it_dropped() {
    let mut rig = Rig::start();
    let tags = rig.create_behind_a_sync(Some(Errno::NOSPC));
    rig.expect_all(tags, Err(Fault::NoSpace));
    let tags = rig.send_all(16, |index| Call::write(&object(index), 0, b"new"));
    rig.expect_all(tags, Ok(0));
    (0..16).for_each(|index| assert_eq!(rig.stored(&object(index)).unwrap(), b"new"));
}

#[test]
fn a_takeover_waits_for_writes_under_way_and_fences_later_ones() {
    let mut rig = Rig::start();
    let grant = rig.client.acquire(1, "old");
    let early = rig.hang(SyncData, &Call::write(&name("old"), 0, b"new").under(grant));
    assert_eq!(rig.client.ask(Call::acquire(1, "new")), Err(Fault::Busy));
    let takeover = rig.client.send(&Call::acquire(1, "new").flags(Flags::FORCE));
    wait_until("the takeover waits", || rig.disk.state().waiting_for_locks == 1);
    let late = rig.client.send(&Call::write(&name("late"), 0, b"new").under(grant));
    wait_until("the late write waits", || rig.disk.state().waiting_for_locks == 2);
    rig.disk.resume();
    rig.expect_all([early], Ok(0));
    rig.expect_all([late], Err(Fault::Fenced));
    assert!(rig.client.finish(takeover).outcome.unwrap() > grant.epoch);
}

#[test]
fn a_map_is_read_only_once_it_is_durable_unless_the_store_is_full() {
    let (mut rig, map) = (Rig::start(), ObjectName::new(Namespace::MAPS, b"map").unwrap());
    rig.client.ok(Call::write(&map, 0, &[0; 8]));
    let swap = rig.hang(SyncDirectory, &Call::swap(&map, 0, 0, &[1; 8]));
    let read = rig.client.send(&Call::read(&map, 0, 8));
    wait_until("the read waits", || rig.disk.state().waiting_for_locks == 1);
    rig.disk.resume();
    rig.expect_all([swap, read], Ok(0));

    rig.disk.state().image.0.iter_mut().for_each(|inode| inode.marked = false);
    rig.disk.state().failing = Some((SyncData, Errno::IO));
    assert_eq!(rig.client.ask(Call::read(&map, 0, 8)), Err(Fault::Io));
    rig.disk.state().failing = Some((SyncData, Errno::NOSPC));
    rig.client.expect(&map, 0, &[1; 8]);
}

#[test]
fn a_hung_thread_keeps_the_port_but_not_the_stop() {
    let mut rig = Rig::start();
    rig.hang(SyncData, &Call::write(&name("old"), 0, b"new"));
    drop(rig.filed);
    let bind = || rig.segment.bind("blocker", &PortOptions::default());
    assert!(matches!(bind(), Err(xseg::Error::PortBusy(_))));
    rig.disk.resume();
    wait_until("the port is free", || bind().is_ok());
}

#[test]
fn delayed_requests_wait_side_by_side() {
    const DELAY: Duration = Duration::from_secs(3600);
    let run_dir = TempDir::new().unwrap();
    let segment = Segment::open(&run_dir).unwrap();
    let port = segment.bind("blocker", &PortOptions::default()).unwrap();
    let shared = Arc::new(Shared::new(1, Queue::new(200)));
    let (endpoint, delay) = (port.endpoint().unwrap(), Delay::new(DELAY, 200));
    let mut front = Front { endpoint, delay, shared: shared.clone() };
    let mut client = Client::new(&segment, port.id());
    (0..200).for_each(|index| _ = client.send(&Call::new(Op::Delete, &object(index))));
    let start = Instant::now();
    for (now, queued) in [(start, 0), (start + DELAY / 2, 0), (start + DELAY, 200)] {
        while front.poll(now) {}
        assert_eq!(shared.queue.load(now).queued, queued);
        assert_eq!(front.deadline(), (queued == 0).then_some(start + DELAY));
    }
}
