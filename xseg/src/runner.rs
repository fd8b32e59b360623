//! Running peers on a thread.

use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::{Duration, Instant};

use crate::{Endpoint, sys};

const MAX_PEERS: usize = 8;
/// A peer's doorbell, alarm and own descriptor.
const FDS_PER_PEER: usize = 3;
/// How often the dead are looked for.
const TICK: Duration = Duration::from_secs(1);
/// After spinning this long, the thread offers its processor to others between polls.
const YIELD_AFTER: Duration = Duration::from_micros(4);
/// An offer that takes this long was accepted.
const SWITCH_TIME: Duration = Duration::from_micros(2);

/// A state machine that is handed the time and never blocks. A [`Runner`] drives it in production,
/// and a simulation can drive it as well.
pub trait Peer {
    /// The endpoint that the peer receives on.
    fn endpoint(&mut self) -> &mut Endpoint;

    /// Does a bounded amount of work, and says whether there was any. The caller flushes the
    /// endpoint afterwards.
    ///
    /// A runner does not sleep while the port has something to [receive](Endpoint::receive), so a
    /// peer that is short of room should accept requests all the same, and park them.
    fn poll(&mut self, now: Instant) -> bool;

    /// When the peer has to be polled even if nothing arrives.
    fn deadline(&self) -> Option<Instant> {
        None
    }

    /// A descriptor that is readable when the peer has work from outside the segment. A peer with
    /// many gives an epoll descriptor.
    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        None
    }
}

/// Polls peers in turn, spins briefly when they are idle, then sleeps on one wait that covers
/// their ports, descriptors and deadlines.
#[derive(Clone, Copy, Debug)]
pub struct Runner {
    spin: Duration,
}

impl Default for Runner {
    fn default() -> Self {
        Self { spin: Duration::from_micros(100) }
    }
}

impl Runner {
    /// How long to keep polling after the last piece of work. It is 100 µs unless set.
    #[must_use]
    pub fn spin(self, spin: Duration) -> Self {
        Self { spin }
    }

    /// Runs `peers` until `done` returns true. It is asked before each round, so whoever changes
    /// its answer from another thread must also [wake](crate::Waker) one of the peers.
    ///
    /// # Panics
    /// If there are more than eight peers.
    pub fn run(&self, peers: &mut [&mut dyn Peer], mut done: impl FnMut() -> bool) {
        assert!(peers.len() <= MAX_PEERS, "a runner takes at most eight peers");
        let (mut last_work, mut is_crowded) = (None, false);
        let mut next_tick = Instant::now() + TICK;
        while !done() {
            let now = Instant::now();
            if now >= next_tick {
                next_tick = now + TICK;
                peers.iter_mut().for_each(|peer| peer.endpoint().binding().segment.reap());
            }
            let mut worked = false;
            for peer in peers.iter_mut() {
                worked |= peer.poll(now);
                peer.endpoint().flush();
            }
            if worked {
                last_work = None;
                continue;
            }
            let idle = now - *last_work.get_or_insert(now);
            if idle >= self.spin && !done() {
                sleep(peers, next_tick);
            } else if idle >= YIELD_AFTER || is_crowded {
                // Whoever shares the processor may be the peer that this one waits for.
                let offered = Instant::now();
                std::thread::yield_now();
                is_crowded = offered.elapsed() >= SWITCH_TIME;
            }
        }
        for endpoint in peers.iter_mut().map(|peer| peer.endpoint()) {
            // Or else the port's other threads would sleep on, trusting this one to poll.
            if endpoint.binding().wakers().nth(1).is_some() {
                endpoint.step_back();
            }
        }
    }
}

fn sleep(peers: &mut [&mut dyn Peer], next_tick: Instant) {
    let mut fds = [-1; MAX_PEERS * FDS_PER_PEER];
    let mut idle = true;
    let mut deadline = None;
    for (peer, fds) in peers.iter_mut().zip(fds.as_chunks_mut::<FDS_PER_PEER>().0) {
        let descriptor = peer.descriptor().map_or(-1, |fd| fd.as_raw_fd());
        let wanted = peer.deadline();
        let endpoint = peer.endpoint();
        idle &= endpoint.prepare_sleep();
        let host = &endpoint.binding().control().host;
        let bell = endpoint.doorbell();
        *fds = [bell.map_or(-1, |port| host.bell_fd(port)), endpoint.alarm().fd(), descriptor];
        // A port's other threads skip the tick, which would only draw them into its work.
        deadline = [deadline, wanted, bell.map(|_| next_tick)].into_iter().flatten().min();
    }
    let mut ready = [false; MAX_PEERS * FDS_PER_PEER];
    if idle {
        let limit = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
        ready = sys::wait_readable(fds, limit);
    }
    for (peer, &[rung, alarmed, _]) in peers.iter_mut().zip(ready.as_chunks().0) {
        let endpoint = peer.endpoint();
        endpoint.finish_sleep();
        if rung {
            endpoint.binding().control().host.silence(endpoint.binding().id);
        }
        if alarmed {
            endpoint.alarm().silence();
        }
    }
}
