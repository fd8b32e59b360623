//! Running peers on a thread.

use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant};

use crate::Endpoint;
use crate::host::Sleep;

const MAX_PEERS: usize = 8;
/// How often the dead are looked for. A model has to repeat exactly, so it never gets that far.
const TICK: Duration = Duration::from_secs(if cfg!(archip_loom) { 1 << 20 } else { 1 });
/// After spinning this long, the thread offers its processor to others between polls.
const YIELD_AFTER: Duration = Duration::from_micros(4);
/// An offer that takes this long was accepted.
const SWITCH_TIME: Duration = Duration::from_micros(2);

/// A state machine that is handed the time and never blocks. A [`Runner`] drives it in production,
/// and a simulation can drive it as well.
///
/// # Examples
/// ```
#[doc = include_str!("example_ports.txt")]
/// /// Answers every ping.
/// struct Pong(Endpoint);
///
/// impl Peer for Pong {
///     fn endpoint(&mut self) -> &mut Endpoint {
///         &mut self.0
///     }
///
///     fn poll(&mut self, _: std::time::Instant) -> bool {
///         let Some(Event::Request(request)) = self.0.receive() else { return false };
///         self.0.reply(request, Ok(1));
///         true
///     }
/// }
///
/// let ping = client.alloc(0).ok_or("no request")?;
/// client.submit(ping, target, 0);
/// client.flush();
/// Runner::default().run(&mut [&mut Pong(server)], || client.receive().is_some());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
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
///
/// [`Peer`] has an example.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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
    /// If there are more than eight peers, or a peer panics. That [abandons](crate::Port::abandon)
    /// the ports of all of them. A runner also panics, within a second, once another thread's panic
    /// has abandoned one of its ports: no successor can bind a port that a thread still holds.
    pub fn run(&self, peers: &mut [&mut dyn Peer], mut done: impl FnMut() -> bool) {
        assert!(peers.len() <= MAX_PEERS, "a runner takes at most eight peers");
        let guard = &mut AbandonOnPanic(peers);
        let peers = &mut *guard.0;
        let (mut last_work, mut is_crowded) = (None, false);
        let mut next_tick = Instant::now() + TICK;
        while !done() {
            let now = Instant::now();
            if now >= next_tick {
                next_tick = now + TICK;
                for binding in peers.iter_mut().map(|peer| peer.endpoint().binding()) {
                    binding.spread_panic();
                    binding.segment.reap();
                }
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

/// The peers may outlive the runner's panic, and must not then answer what they hold as dropped.
struct AbandonOnPanic<'a, 'b>(&'a mut [&'b mut dyn Peer]);

impl Drop for AbandonOnPanic<'_, '_> {
    fn drop(&mut self) {
        self.0.iter_mut().for_each(|peer| peer.endpoint().abandon_if_panicking());
    }
}

fn sleep(peers: &mut [&mut dyn Peer], next_tick: Instant) {
    let (mut sleep, mut is_idle, mut deadline) = (Sleep::<MAX_PEERS>::new(), true, None);
    for (index, peer) in peers.iter_mut().enumerate() {
        peer.descriptor().into_iter().for_each(|fd| sleep.watch_descriptor(index, fd));
        let wanted = peer.deadline();
        let endpoint = peer.endpoint();
        is_idle &= endpoint.prepare_sleep(&mut sleep, index);
        // A port's other threads skip the tick, which would only draw them into its work.
        let tick = endpoint.is_listener().then_some(next_tick);
        deadline = [deadline, wanted, tick].into_iter().flatten().min();
    }
    let limit = || deadline.map(|it: Instant| it.saturating_duration_since(Instant::now()));
    let rung = if is_idle { sleep.wait(limit()) } else { [[false; 2]; MAX_PEERS] };
    for (peer, rung) in peers.iter_mut().zip(rung) {
        peer.endpoint().finish_sleep(rung);
    }
}
