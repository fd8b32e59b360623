//! The engine by itself. The test plays the client, the store and the second copy, one request at a
//! time, so it sees the exact order in which the engine asks for things.

use std::collections::VecDeque;
use std::fmt;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use engine::{
    Action, CacheView, CopyState, Engine, Event, NoSecondCopy, Options, SecondCopy, Worker,
};
use records::Capacity;
use tempfile::TempDir;
use xseg::view::{Forget, SessionWrite};
use xseg::{
    Endpoint, Epoch, Fault, Geometry, Header, Namespace, ObjectName, Op, Outcome, Peer,
    PortOptions, Request, Segment, SessionId, VolumeId,
};

const VOLUME: VolumeId = VolumeId::new(1).unwrap();
const EPOCH: Epoch = Epoch::new(5).unwrap();
const SESSION: SessionId = SessionId::new(8).unwrap();
const BUCKETS: u64 = 4;
const DRAIN_TIME: Duration = Duration::from_secs(1);

/// A second copy that is active at once, drains when a transfer fails, and ends when it is clean.
/// It is no example to follow: it neither records nor registers its session.
#[derive(Clone, Default)]
struct Scripted(Arc<Mutex<(VecDeque<Action>, bool)>>);

impl SecondCopy for Scripted {
    fn handle(&mut self, event: Event, _: Instant) {
        let (actions, is_draining) = &mut *self.0.lock().unwrap();
        let state = match event {
            Event::CopyNeeded(_, epoch) if !*is_draining => {
                CopyState::Active { session: SESSION, epoch }
            }
            Event::TransferFailed(SESSION, _) => CopyState::Draining,
            _ => return,
        };
        *is_draining = state == CopyState::Draining;
        actions.push_back(Action::SetState(VOLUME, state));
    }

    fn poll(&mut self, _: Instant, cache: &dyn CacheView) -> Option<Action> {
        let (actions, is_draining) = &mut *self.0.lock().unwrap();
        if actions.is_empty() && *is_draining && cache.is_clean(VOLUME) {
            *is_draining = false;
            return Some(Action::SetState(VOLUME, CopyState::Absent));
        }
        actions.pop_front()
    }

    fn deadline(&self) -> Option<Instant> {
        None
    }

    fn problem(&self) -> Option<&dyn fmt::Display> {
        None
    }
}

/// A second copy whose port is down. A session stays `Starting` until it is told to end, and then
/// drains for [`DRAIN_TIME`].
#[derive(Default)]
struct Down {
    must_drain: bool,
    drained_at: Option<Instant>,
}

impl SecondCopy for Down {
    fn handle(&mut self, event: Event, _: Instant) {
        self.must_drain |= matches!(event, Event::LeaseChanging(_)) && self.drained_at.is_none();
    }

    fn poll(&mut self, now: Instant, _: &dyn CacheView) -> Option<Action> {
        if std::mem::take(&mut self.must_drain) {
            self.drained_at = Some(now + DRAIN_TIME);
            return Some(Action::SetState(VOLUME, CopyState::Draining));
        }
        self.drained_at.take_if(|due| now >= *due)?;
        Some(Action::SetState(VOLUME, CopyState::Absent))
    }

    fn deadline(&self) -> Option<Instant> {
        self.drained_at
    }

    fn problem(&self) -> Option<&dyn fmt::Display> {
        None
    }
}

struct Rig {
    engine: Engine,
    worker: Worker,
    client: Endpoint,
    store: Endpoint,
    copy: Endpoint,
    now: Instant,
    _run_dir: TempDir,
}

impl Rig {
    fn new(second_copy: Option<Box<dyn SecondCopy>>) -> Self {
        let run_dir = TempDir::new().unwrap();
        let segment =
            Segment::open_with(&run_dir, Geometry::new(4, 32, 512 << 10).unwrap()).unwrap();
        let bind = |name| {
            let options = PortOptions::default().buffers(64 << 10);
            segment.bind(name, &options).unwrap().endpoint().unwrap()
        };
        let (client, store, copy) = (bind("client"), bind("store"), bind("copy"));
        let port = segment.bind("cache", &engine::port_options(&segment)).unwrap();
        let mut options = Options::new(Capacity::new(4096, BUCKETS as usize, 2).unwrap());
        options.dirty_limit_percent = 100;
        options.threads = 2;
        options.copy_port = second_copy.is_some().then(|| "copy".to_owned());
        let second_copy = |pool: &_, token, sessions| {
            second_copy.or_else(|| NoSecondCopy::open(pool, token, sessions))
        };
        let (path, now) = (run_dir.path().join("pool"), Instant::now());
        let engine = Engine::open(port, (store.port().id(), 1), &path, options, second_copy, now);
        let engine = engine.unwrap();
        let worker = engine.worker(now).unwrap();
        let mut rig = Self { engine, worker, client, store, copy, now, _run_dir: run_dir };
        rig.send(Op::Acquire, 0, 0);
        let acquire = rig.at_store(Op::Acquire);
        acquire.data().fill(0);
        rig.store.reply(acquire, Ok(EPOCH.get()));
        assert_eq!(rig.answers(), [Ok(EPOCH.get())]);
        rig
    }

    /// Sends a request for the 4 KiB at `block` of the usual object. A write's bytes are `fill`.
    fn send(&mut self, op: Op, block: u64, fill: u8) {
        self.send_to(b"object", op, block, fill);
    }

    fn send_to(&mut self, object: &[u8], op: Op, block: u64, fill: u8) {
        let header = Header::new(op).under(Some(VOLUME), Some(EPOCH)).range(block * 4096, 4096);
        let mut request = self.client.alloc(4096).unwrap();
        request.set(header, &ObjectName::new(Namespace::DATA, object).unwrap());
        request.data().fill(fill);
        self.client.submit(request, self.engine.port().id(), 0);
    }

    /// Runs the engine until it would sleep. Time stands still, so no timer can hide a lost wake-up.
    fn settle(&mut self) {
        [&mut self.client, &mut self.store, &mut self.copy].into_iter().for_each(Endpoint::flush);
        assert!((0..100).any(|_| !self.worker.poll(self.now)), "the engine spins");
        self.worker.endpoint().flush();
    }

    fn answers(&mut self) -> Vec<Outcome> {
        self.settle();
        let outcome = |event| match event {
            xseg::Event::Reply(reply) => reply.outcome,
            xseg::Event::Request(request) => panic!("the client got {request:?}"),
        };
        std::iter::from_fn(|| self.client.receive()).map(outcome).collect()
    }

    fn at_store(&mut self, op: Op) -> Request {
        self.settle();
        next_request(&mut self.store, op)
    }

    fn at_copy(&mut self, op: Op) -> Request {
        self.settle();
        next_request(&mut self.copy, op)
    }
}

fn next_request(endpoint: &mut Endpoint, op: Op) -> Request {
    match endpoint.receive() {
        Some(xseg::Event::Request(request)) if request.header().op == op => request,
        other => panic!("expected {op:?}, and got {other:?}"),
    }
}

#[test]
fn a_load_does_not_overwrite_a_write_that_came_meanwhile() {
    let mut rig = Rig::new(None);
    rig.send(Op::Read, 0, 0);
    let load = rig.at_store(Op::Read);
    rig.send(Op::Write, 0, 7);
    assert_eq!(rig.answers(), [Ok(0)], "the write does not wait for the load");

    load.data().fill(1);
    rig.store.reply(load, Ok(0));
    rig.settle();
    let Some(xseg::Event::Reply(read)) = rig.client.receive() else { panic!("no answer") };
    assert_eq!((read.outcome, read.request.data().read_array()), (Ok(0), [7; 4096]));
}

#[test]
fn a_write_that_is_short_of_room_sleeps_until_a_write_back_frees_some() {
    let mut rig = Rig::new(None);
    (0..=BUCKETS).for_each(|block| rig.send(Op::Write, block, 7));
    assert_eq!(rig.answers(), [Ok(0); BUCKETS as usize]);
    assert_eq!(rig.engine.report(rig.now).waiting_requests, 1);

    let write_back = rig.at_store(Op::WriteExtents);
    rig.store.reply(write_back, Ok(0));
    assert_eq!(rig.answers(), [Ok(0)]);
}

#[test]
fn the_second_copy_has_a_write_before_its_answer_and_drops_it_before_it_is_clean() {
    let mut rig = Rig::new(Some(Box::<Scripted>::default()));
    rig.send(Op::Write, 1, 7);
    let transfer = rig.at_copy(Op::Write);
    assert_eq!(*transfer.header(), SessionWrite::new(VOLUME, SESSION, 4096, 4096).header());
    assert_eq!(rig.answers(), []);
    rig.copy.reply(transfer, Ok(0));
    assert_eq!(rig.answers(), [Ok(0)]);

    rig.send(Op::Flush, 0, 0);
    let write_back = rig.at_store(Op::WriteExtents);
    rig.store.reply(write_back, Ok(0));
    let forget = rig.at_copy(Op::Forget);
    assert_eq!(*forget.header(), Forget::new(VOLUME, SESSION, 8).header());
    assert_eq!((rig.answers(), rig.engine.report(rig.now).dirty_bytes), (vec![], 4096));
    rig.copy.reply(forget, Ok(0));
    assert_eq!((rig.answers(), rig.engine.report(rig.now).dirty_bytes), (vec![Ok(0)], 0));
}

#[test]
fn when_the_second_copy_fails_writes_wait_for_the_store_and_not_for_the_copy() {
    let mut rig = Rig::new(Some(Box::<Scripted>::default()));
    (0..2).for_each(|block| rig.send(Op::Write, block, 7));
    let (failed, _never_answered) = (rig.at_copy(Op::Write), rig.at_copy(Op::Write));
    rig.copy.reply(failed, Err(Fault::Unreachable));

    let write_back = rig.at_store(Op::WriteExtents);
    assert_eq!(rig.answers(), []);
    rig.store.reply(write_back, Ok(0));
    assert_eq!(rig.answers(), [Ok(0); 2]);
    assert!(rig.engine.is_drained());
}

#[test]
fn clean_buckets_that_come_back_with_an_evicted_object_wake_a_waiter() {
    let mut rig = Rig::new(None);
    for block in 0..BUCKETS {
        rig.send(Op::Read, block, 0);
        let load = rig.at_store(Op::Read);
        rig.store.reply(load, Ok(0));
        assert_eq!(rig.answers(), [Ok(0)]);
    }
    // Two other objects push this one out of the index. Its zero keeps it alive, with all buckets.
    rig.send(Op::Zero, BUCKETS, 0);
    // The filler needs a hit too, or it would be the one without a second chance.
    (0..2).for_each(|block| rig.send_to(b"filler", Op::Zero, block, 0));
    let _never_answered = [rig.at_store(Op::Zero), rig.at_store(Op::Zero)];
    rig.send_to(b"other", Op::Write, 0, 7);
    assert_eq!(rig.answers(), []);

    rig.send(Op::Read, 0, 0);
    assert_eq!(rig.answers(), [Ok(0); 2]);
}

/// When a session ends, one thread retries a change of lease while another retries a write, which
/// opens a new session. The change must then either pass, or end that session too.
#[test]
fn a_change_of_lease_is_not_stranded_by_a_session_that_another_thread_opens() {
    let mut rig = Rig::new(Some(Box::<Down>::default()));
    let mut other_worker = rig.engine.worker(rig.now).unwrap();
    for round in 0..30_000 {
        // The first change of lease makes the volume drain. The write and the second one race.
        [Op::Acquire, Op::Write, Op::Acquire].into_iter().for_each(|op| rig.send(op, 0, 0));
        assert_eq!((rig.answers(), rig.engine.report(rig.now).waiting_requests), (vec![], 3));
        // This poll ends the session, and leaves the waiters for the next one.
        rig.now += DRAIN_TIME;
        assert!(rig.worker.poll(rig.now));

        let (now, threads_ready) = (rig.now, AtomicUsize::new(0));
        let race = |worker: &mut Worker, delay_spins| {
            threads_ready.fetch_add(1, SeqCst);
            while threads_ready.load(SeqCst) < 2 {
                std::thread::yield_now();
            }
            (0..delay_spins).for_each(|_| std::hint::spin_loop());
            while worker.poll(now) {}
        };
        std::thread::scope(|scope| {
            scope.spawn(|| race(&mut other_worker, 0));
            race(&mut rig.worker, round % 64);
        });
        // The write may have opened a session, and may open one more when that has drained.
        for _ in 0..2 {
            rig.now += DRAIN_TIME;
            while other_worker.poll(rig.now) {}
            other_worker.endpoint().flush();
            rig.settle();
        }

        // The store grants the lease again, which opens the session for the next round.
        for _ in 0..3 {
            let Some(xseg::Event::Request(request)) = rig.store.receive() else {
                panic!("a request is stuck in round {round}");
            };
            let is_lease = request.header().op == Op::Acquire;
            request.data().fill(0);
            rig.store.reply(request, Ok(if is_lease { EPOCH.get() } else { 0 }));
        }
        assert_eq!(rig.answers().len(), 3);
    }
}
