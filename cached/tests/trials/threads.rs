//! Several workers on real threads, under clients that verify what they read.
//!
//! The clients send in short bursts and then wait for each other, so that no later request rescues
//! one whose wake-up was lost.

use std::sync::Mutex;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use cached::Cached;
use conformance::{Call, Grant, name, noise, wait_until};
use fastrand::Rng;
use runtime::{Answer, Client, Shutdown};
use xseg::{Fault, Flags, ObjectName, Op, Peer, PortId, Runner, Segment};

use crate::rig::{self, Blocker, PATIENCE, Rig};
use crate::store::IDENTITY;

const CLIENTS: usize = 6;
const BURSTS: usize = 60;
const OBJECTS: usize = 5;
/// Each client's share of an object. Neighbours share sectors.
const STRIPE: usize = 5000;

/// Threads that stop together.
#[derive(Default)]
struct ThreadGroup(Shutdown, Vec<JoinHandle<()>>);

impl ThreadGroup {
    /// `before_poll` is called before every poll.
    fn run(&mut self, mut peer: impl Peer + Send + 'static, spin: Duration, before_poll: fn()) {
        let shutdown = self.0.clone();
        shutdown.register(peer.endpoint().waker());
        self.1.push(thread::spawn(move || {
            Runner::default().spin(spin).run(&mut [&mut peer], || {
                before_poll();
                shutdown.is_requested()
            });
        }));
    }
}

impl Drop for ThreadGroup {
    fn drop(&mut self) {
        self.0.request();
        for thread in self.1.drain(..) {
            assert!(thread.join().is_ok() || thread::panicking(), "a peer panicked");
        }
    }
}

fn call(client: &mut Client, port: PortId, call: &Call) -> Answer {
    let deadline = Instant::now() + PATIENCE / 3;
    let answer = client.call(port, call.header, &call.object, &call.buffer, deadline);
    answer.unwrap_or_else(|_| panic!("no answer to {:?} of {}", call.header, call.object))
}

struct Verifier {
    client: Client,
    grant: Grant,
    start: usize,
    stripes: [[u8; STRIPE]; OBJECTS],
    rng: Rng,
}

impl Verifier {
    fn object(&self, number: usize) -> ObjectName {
        name(format!("{}.{number:08x}", self.grant.volume))
    }

    fn act(&mut self, cache: PortId) {
        let (number, from) = (self.rng.usize(..OBJECTS), self.rng.usize(..STRIPE));
        let (len, object) = (self.rng.usize(1..=STRIPE - from), self.object(number));
        let (bytes, at) = (&mut self.stripes[number][from..from + len], self.start + from);
        let asked = match self.rng.u8(..32) {
            0 => Call::bare(Op::Flush),
            1 => Call::bare(Op::Configure).range(self.rng.usize(..3) << 13, 0),
            2 => {
                bytes.fill(0);
                Call::zero(&object, at, len)
            }
            kind @ 3..22 => {
                bytes.copy_from_slice(&noise(self.rng.u64(..), len));
                let flags = [Flags::FUA, Flags::WRITE_AROUND].get(usize::from(kind - 3)).copied();
                Call::write(&object, at, bytes).flags(flags.unwrap_or_default())
            }
            _ => Call::read(&object, at, len),
        };
        let answer = call(&mut self.client, cache, &asked.clone().under(self.grant));
        assert_eq!(answer.outcome, Ok(0), "{:?}", asked.header);
        assert!(asked.header.op != Op::Read || answer.buffer == bytes, "{object} is wrong at {at}");
    }

    fn run(&mut self, cache: PortId, arrivals: &AtomicUsize) {
        for burst in 1..=BURSTS {
            (0..self.rng.u8(1..3)).for_each(|_| self.act(cache));
            arrivals.fetch_add(1, SeqCst);
            let deadline = Instant::now() + PATIENCE / 2;
            while arrivals.load(SeqCst) < burst * CLIENTS {
                assert!(Instant::now() < deadline, "another client is stuck");
                thread::park_timeout(Duration::from_micros(100));
            }
        }
    }

    fn check_store(&mut self, blocker: PortId) {
        for number in 0..OBJECTS {
            let read = Call::read(&self.object(number), self.start, STRIPE);
            let stored = call(&mut self.client, blocker, &read).buffer;
            assert!(stored == self.stripes[number], "the store lacks a write to {}", read.object);
        }
    }
}

fn verifiers(segment: &Segment, cache: PortId, rng: &mut Rng) -> Vec<Verifier> {
    let mut epochs = [None; 2];
    let verifier = |index: usize| {
        let (mut client, volume) = (Client::new(segment, "client").unwrap(), index as u64 % 2 + 1);
        let acquire = || call(&mut client, cache, &Call::acquire(volume, "host")).outcome.unwrap();
        let grant = Grant { volume, epoch: *epochs[index % 2].get_or_insert_with(acquire) };
        let (start, stripes) = (index / 2 * STRIPE, [[0; _]; _]);
        Verifier { client, grant, start, stripes, rng: rng.fork() }
    };
    (0..CLIENTS).map(verifier).collect()
}

/// Stands for being descheduled.
fn stall(one_in: u32, time: Duration) {
    if fastrand::u32(..one_in) == 0 {
        thread::sleep(time);
    }
}

fn trial(seed: u64, mirrored: bool) {
    let (mut rng, (run_dir, segment)) = (Rng::with_seed(seed), rig::segment());
    let (mut config, spin) = (rig::tiny(&mut rng, mirrored), Duration::from_micros(seed % 2 * 20));
    let is_flaky = seed % 4 >= 2;
    config.mirror_timeout = if is_flaky { Duration::from_millis(20) } else { PATIENCE };
    (config.threads, config.cache_size) = (rng.u16(2..=4), config.cache_size << rng.u32(..4));
    let (store, mut others) = (Blocker::new(&segment, rng.fork()), ThreadGroup::default());
    let (blocker, pool) = (store.port(), |port| cached::pool_path(&run_dir, port));
    others.run(store, spin, || {});
    if mirrored {
        let standby = rig::open_standby(&segment, &pool("standby"), &config).unwrap();
        let falter = || stall(2000, Duration::from_millis(30));
        others.run(standby, spin, if is_flaky { falter } else { || {} });
    }
    let (port, threads, now) = (rig::bind(&segment, "cached"), config.threads, Instant::now());
    let cache = Cached::open(port, blocker, IDENTITY, pool("cached"), config, now).unwrap();
    cache.pool().observe(|| stall(40, Duration::from_micros(50)));
    let (mut workers, port) = (ThreadGroup::default(), cache.port().id());
    (0..threads).for_each(|_| workers.run(cache.worker().unwrap(), spin, || {}));

    let (mut verifiers, arrivals) = (verifiers(&segment, port, &mut rng), &AtomicUsize::new(0));
    if mirrored && !is_flaky {
        let volumes = || cache.report(Instant::now()).volumes;
        wait_until("both are mirrored", || volumes().iter().filter(|it| it.mirrored).count() == 2);
    }
    thread::scope(|scope| {
        verifiers.iter_mut().for_each(|it| drop(scope.spawn(move || it.run(port, arrivals))));
    });
    drop(workers);
    if mirrored {
        // A standby that the lease does not name refuses, and then the store must have every write.
        for Verifier { client, grant, .. } in &mut verifiers[..2] {
            let promote = Call::bare(Op::Promote).under(*grant);
            let outcome = call(client, segment.find("standby").unwrap(), &promote).outcome;
            let is_refused = matches!(outcome, Err(Fault::Conflict | Fault::NotFound));
            assert!(outcome.is_ok() || is_flaky && is_refused, "{outcome:?}");
        }
    } else {
        cache.worker().unwrap().drain(PATIENCE).unwrap();
    }
    verifiers.iter_mut().for_each(|it| it.check_store(blocker));
}

#[test]
fn workers_lose_no_write_and_no_wake_up() {
    crate::for_each_seed(16, |seed| trial(seed, false));
}

#[test]
fn a_standby_that_comes_and_goes_has_what_the_store_lacks() {
    crate::for_each_seed(16, |seed| trial(seed, true));
}

#[test]
fn a_write_that_loses_the_last_bucket_to_another_worker_evicts() {
    let mut rig = Rig::with_cache(8 * 4096);
    assert_eq!(rig.call("cached", Call::read(&name("clean"), 0, 7 * 4096)), Ok(0));
    let (cache, now) = (rig.cache.as_ref().unwrap().0.clone(), rig.now);
    let (port, client) = (cache.port().id(), rig::bind(&rig.segment, "other").endpoint().unwrap());
    let other_thread = Mutex::new(Some((client, cache.worker().unwrap())));
    // The write's first store to the pool comes between its look at the room and its claim.
    cache.pool().observe(move || {
        let Some((mut client, mut worker)) = other_thread.lock().unwrap().take() else { return };
        rig::send(&mut client, port, &Call::write(&name("winner"), 0, &[1; 4096]), 0);
        assert!(worker.poll(now));
    });
    assert_eq!(rig.call("cached", Call::write(&name("loser"), 0, &[2; 4096])), Ok(0));
    assert_eq!(cache.report(now).dirty_objects, 2);
}
