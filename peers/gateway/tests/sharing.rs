//! The accounts of a shared driver. A job stays charged until the test asks for its completion.

use std::time::{Duration, Instant};

use gateway::{ClientQueue, Completion, IoClass, SharedDriver, Sharing};
use tempfile::TempDir;
use vlmcd::{Command, Config, Disk, Manager, Pending, Volumes};
use xseg::{Peer, Segment};

const CLIENTS: usize = 100;
const TIMEOUT: Duration = Duration::from_secs(60);

/// A driver on a port of 256 requests and 32 MiB. The context of each job is its class.
struct Rig {
    driver: SharedDriver<IoClass>,
    disk: Disk,
    _rest: (Manager, filed::Filed, [TempDir; 2]),
}

fn finish<T>(manager: &mut Manager, pending: Pending<T>) -> T {
    let start = Instant::now();
    loop {
        manager.poll(Instant::now());
        manager.endpoint().flush();
        if let Some(result) = pending.wait_for(Duration::from_millis(1)) {
            return result.unwrap();
        }
        assert!(start.elapsed() < TIMEOUT, "the manager did not answer");
    }
}

impl Rig {
    fn new(sharing: Sharing) -> Self {
        let dirs = [(); 2].map(|()| TempDir::new().unwrap());
        let (segment, store) = (Segment::open(&dirs[0]).unwrap(), filed::Store::open(&dirs[1]));
        let filed = filed::Filed::start(store.unwrap(), &segment, "blocker", Default::default());
        let filed = filed.unwrap();
        let (volumes, mut manager) =
            Volumes::new(&segment, filed.port_id(), Config::new("test")).unwrap();
        finish(&mut manager, volumes.create("disk", 1 << 30));
        let disk = finish(&mut manager, volumes.open("disk"));
        let driver = SharedDriver::new(&volumes, CLIENTS, sharing).unwrap();
        Self { driver, disk, _rest: (manager, filed, dirs) }
    }

    /// Submits one job, and returns whether it was accepted. A command is a discard of 64 MiB.
    fn submit(&mut self, client: usize, class: IoClass) -> bool {
        if class == IoClass::Command {
            let discard = Command::Zero { offset: 512 << 20, len: 64 << 20 };
            return self.driver.command(client, &self.disk, discard, class);
        }
        let Some(piece) = self.driver.piece(client, class, &self.disk, 0, 4096) else {
            return false;
        };
        match class {
            IoClass::Read => self.driver.read(client, piece, class),
            _ => self.driver.write(client, piece, false, class),
        }
        true
    }

    /// Submits jobs until one is refused, and returns how many were accepted.
    fn fill(&mut self, client: usize, class: IoClass) -> usize {
        (0..).take_while(|_| self.submit(client, class)).count()
    }

    fn complete_one(&mut self) -> Completion<IoClass> {
        let start = Instant::now();
        loop {
            self.driver.endpoint().flush();
            if let Some(completion) = self.driver.next_completion(Instant::now()) {
                return completion;
            }
            assert!(start.elapsed() < TIMEOUT, "no job completed");
            std::thread::yield_now();
        }
    }

    fn complete_all(&mut self) -> Vec<Completion<IoClass>> {
        std::iter::from_fn(|| (!self.driver.is_idle()).then(|| self.complete_one())).collect()
    }

    fn retries(&mut self) -> Vec<usize> {
        self.driver.schedule_retries();
        std::iter::from_fn(|| self.driver.next_retry()).collect()
    }
}

#[test]
fn partitions_keep_room_for_reads_however_many_clients_write() {
    let mut rig = Rig::new(Sharing::Partitioned);
    let mut total = |class| (0..CLIENTS).map(|client| rig.fill(client, class)).sum::<usize>();
    assert_eq!((total(IoClass::Write), total(IoClass::Command)), (64, 4));
    assert_eq!(rig.fill(0, IoClass::Read), 96);
}

#[test]
fn a_pool_gives_each_class_half_of_what_is_left() {
    let mut rig = Rig::new(Sharing::Pooled);
    assert_eq!([IoClass::Write, IoClass::Read].map(|class| rig.fill(0, class)), [112, 56]);
}

#[test]
fn a_pool_lets_a_large_piece_take_the_place_of_a_small_one() {
    let mut rig = Rig::new(Sharing::Pooled);
    let read = |rig: &mut Rig, len| {
        let piece = rig.driver.piece(0, IoClass::Read, &rig.disk, 0, len);
        piece.map(|piece| rig.driver.read(0, piece, IoClass::Read)).is_some()
    };
    while read(&mut rig, 128 << 10) {}
    assert!(!read(&mut rig, 256 << 10));

    let piece = rig.complete_one().piece.unwrap();
    rig.driver.release(0, piece);
    assert!(read(&mut rig, 256 << 10));
    assert!(!read(&mut rig, 4096), "the class is now over its share");
}

#[test]
fn a_pool_lets_a_large_discard_take_the_place_of_a_small_one() {
    let mut rig = Rig::new(Sharing::Pooled);
    let small_discard = Command::Zero { offset: 0, len: 4096 };
    while rig.driver.command(0, &rig.disk, small_discard, IoClass::Command) {}
    assert!(!rig.submit(0, IoClass::Command));

    rig.complete_one();
    assert_eq!(rig.fill(0, IoClass::Command), 1);
}

#[test]
fn a_first_read_passes_commands_that_have_overdrawn_the_pool() {
    let mut rig = Rig::new(Sharing::Pooled);
    assert!((0..20).all(|client| rig.submit(client, IoClass::Command)));
    assert_eq!(rig.fill(0, IoClass::Read), 1);
}

#[test]
fn a_read_is_charged_until_its_piece_is_released_and_waiters_then_retry_in_order() {
    let mut rig = Rig::new(Sharing::Partitioned);
    assert_eq!([7, 3].map(|client| rig.fill(client, IoClass::Read)), [96, 24]);
    let completions = rig.complete_all();
    assert!(rig.driver.holds_anything(7) && rig.driver.needs_read_pieces());
    assert!(rig.retries().is_empty());

    for Completion { client, piece, .. } in completions {
        rig.driver.release(client, piece.unwrap());
    }
    assert!(!rig.driver.holds_anything(7) && rig.driver.has_retries_to_schedule());
    assert_eq!(rig.retries(), [7, 3]);
    assert!(!rig.driver.needs_read_pieces());
}

#[test]
fn a_disconnected_clients_jobs_count_until_they_complete_and_reach_nobody() {
    let mut rig = Rig::new(Sharing::Partitioned);
    assert_eq!([IoClass::Read, IoClass::Write].map(|class| rig.fill(0, class)), [96, 48]);
    rig.driver.disconnect(0);
    assert!(!rig.driver.holds_anything(0));
    assert_eq!(rig.fill(0, IoClass::Write), 12);

    let completions = rig.complete_all();
    let reported: Vec<_> = completions.iter().map(|it| (it.context, it.result)).collect();
    assert_eq!(reported, [(IoClass::Write, Ok(())); 12]);
    assert_eq!([IoClass::Read, IoClass::Write].map(|class| rig.fill(0, class)), [96, 48]);
}

#[test]
fn a_shortage_of_the_port_is_retried_on_a_timer() {
    let mut rig = Rig::new(Sharing::Pooled);
    let (disk, now) = (rig.disk.clone(), Instant::now());
    // Pieces that are never submitted empty the port without a charge.
    let pieces = std::iter::from_fn(|| rig.driver.piece(5, IoClass::Read, &disk, 0, 4096));
    drop(pieces.collect::<Vec<_>>());
    assert_eq!(rig.driver.deadline(now), Some(now + Duration::from_millis(10)));
    assert_eq!(rig.retries(), [5]);
    assert_eq!(rig.driver.deadline(now), None);
}

#[test]
fn a_queued_client_keeps_its_one_place() {
    let mut queue = ClientQueue::new(3);
    [2, 0, 2].into_iter().for_each(|client| queue.push(client));
    assert_eq!((queue.len(), queue.pop()), (2, Some(2)));
    queue.push(2);
    assert_eq!([(); 3].map(|()| queue.pop()), [Some(0), Some(2), None]);
}
