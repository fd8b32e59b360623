//! Sharing the store's queue between volumes, so that small requests do not wait behind a flood.
//!
//! A store serves requests in no order that the cache can choose. So the cache keeps the queue short
//! instead. A *flow* is one volume's loads, write-backs or direct changes, and may have one *window*
//! of bytes at the store. Reads and writes have a window each.
//!
//! A request of a flow that has little in flight is *light*: a guest most likely waits for it. If one
//! takes over twice its usual time while other flows load the store, their window is halved. If not,
//! it grows by an eighth. So floods keep their depth on a store that serves requests side by side,
//! and wherever nobody else waits.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use crate::options::Limits;
use crate::uptime::{AtomicUptime, Uptime};

/// A request is light if its flow has at most this much in flight, the request included.
const LIGHT_BYTES: usize = 256 << 10;
/// The smallest windows, for reads and for writes. They keep a busy store at work.
const MIN_WINDOW_BYTES: [usize; 2] = [512 << 10, 1 << 20];
/// The longest request while a window is in force, however wide it is.
const SHARED_REQUEST_BYTES: usize = 1 << 20;
/// A window opens fully again after this long without a light request beside it.
const WINDOW_TERM: Duration = Duration::from_secs(1);
/// How long the usual time from an idle store is trusted.
const IDLE_SAMPLE_TERM: Duration = Duration::from_secs(60);
/// A flood counts as one for this long after its last request, since it can have none in flight for
/// a moment. A light request of that moment would pass for one on an idle store.
const FLOOD_TERM: Duration = Duration::from_millis(50);
/// A delay below this is the scheduler's, and says nothing of the store's queue.
const JITTER: Duration = Duration::from_micros(200);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Flow {
    Loads,
    WriteBacks,
    DirectChanges,
}

impl Flow {
    /// The index of the flow's window: 0 for reads, and 1 for writes.
    fn direction(self) -> usize {
        usize::from(self != Self::Loads)
    }
}

/// The cost of what each of one volume's flows has in flight.
#[derive(Debug, Default)]
pub(crate) struct Flows([AtomicUsize; 3]);

/// What a request has been charged, and how the store was loaded when it was sent.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Charge {
    flow: Flow,
    cost: usize,
    is_light: bool,
    /// By direction: other flows had more than a light load in flight.
    has_rivals: [bool; 2],
    /// The rivals' windows could get no smaller.
    are_rivals_at_minimum: bool,
    /// There were no rivals, and had been none for a while.
    was_store_idle: bool,
}

#[derive(Debug)]
struct Window {
    /// The cost in flight, over all flows of this direction.
    in_flight: AtomicUsize,
    bytes: AtomicUsize,
    adjusted_at: AtomicUptime,
    /// When a request that was not light was last sent.
    last_heavy: AtomicUptime,
    min_bytes: usize,
    max_bytes: usize,
}

impl Window {
    /// An eighth of the `buffer_bytes` is kept from any one flow, so that another finds a buffer.
    fn new(min_bytes: usize, buffer_bytes: usize) -> Self {
        let max_bytes = buffer_bytes - buffer_bytes / 8;
        Self {
            in_flight: AtomicUsize::new(0),
            bytes: AtomicUsize::new(max_bytes),
            adjusted_at: AtomicUptime::default(),
            last_heavy: AtomicUptime::default(),
            min_bytes: min_bytes.min(max_bytes),
            max_bytes,
        }
    }

    /// Whether a light request has lately had this window's flows for rivals.
    fn is_in_force(&self, now: Uptime) -> bool {
        self.adjusted_at.get().is_within(WINDOW_TERM, now)
    }

    fn bytes(&self, now: Uptime) -> usize {
        if self.is_in_force(now) { self.bytes.load(Relaxed) } else { self.max_bytes }
    }

    fn adjust(&self, is_too_wide: bool, now: Uptime) {
        let bytes = self.bytes(now);
        let bytes = if is_too_wide { bytes / 2 } else { bytes + bytes / 8 };
        self.bytes.store(bytes.clamp(self.min_bytes, self.max_bytes), Relaxed);
        self.adjusted_at.set(now);
    }
}

/// How long light requests of one direction take when little is in their way.
#[derive(Debug, Default)]
struct UsualTime {
    mean: Option<Duration>,
    last_idle_sample: Uptime,
}

impl UsualTime {
    /// Takes in a light request's `time`, and returns whether that was slow. With nothing to compare
    /// it to, it counts as slow, so that the windows close far enough for a measurement.
    fn judge(&mut self, time: Duration, charge: &Charge, now: Uptime) -> bool {
        let is_slow = self.mean.is_none_or(|mean| time > 2 * mean + JITTER);
        if charge.was_store_idle {
            self.last_idle_sample = now;
        }
        let is_best_available = charge.was_store_idle
            || charge.are_rivals_at_minimum
                && !self.last_idle_sample.is_within(IDLE_SAMPLE_TERM, now);
        if is_best_available || self.mean.is_some_and(|mean| time < mean / 2) {
            // The bound keeps one hang of the store from passing for its usual time.
            let blend = |mean: Duration| (7 * mean + time.min(4 * mean + JITTER)) / 8;
            self.mean = Some(self.mean.map_or(time, blend));
        }
        is_slow
    }
}

#[derive(Debug)]
pub(crate) struct StoreQueue {
    windows: [CachePadded<Window>; 2],
    usual_times: Mutex<[UsualTime; 2]>,
    /// What a request costs beside its bytes. With it, a window bounds the number of requests too.
    request_cost: usize,
}

impl StoreQueue {
    pub(crate) fn new(limits: &Limits) -> Self {
        let ordinary_requests = (limits.own_requests * 3 / 4).max(1);
        let buffers = [limits.ordinary_buffer_bytes, limits.reserved_buffer_bytes];
        Self::with_sizes(buffers, limits.ordinary_buffer_bytes / ordinary_requests)
    }

    fn with_sizes(buffer_bytes: [usize; 2], request_cost: usize) -> Self {
        Self {
            windows: [0, 1].map(|at| Window::new(MIN_WINDOW_BYTES[at], buffer_bytes[at]).into()),
            usual_times: Mutex::default(),
            request_cost,
        }
    }

    /// The most bytes that one request of `flow` should have, so that two fit in its window, and so
    /// that copying it does not hold up a light request.
    pub(crate) fn max_request_bytes(&self, flow: Flow, now: Uptime) -> usize {
        let window = &self.windows[flow.direction()];
        let fitting_bytes = match window.bytes(now) {
            bytes if bytes == window.max_bytes => usize::MAX,
            bytes => (bytes / 2).saturating_sub(self.request_cost),
        };
        if window.is_in_force(now) {
            fitting_bytes.min(SHARED_REQUEST_BYTES)
        } else {
            fitting_bytes
        }
    }

    /// Whether `flow` may send a request now. If not, it has one in flight, and can ask again when
    /// that has completed. The request's size plays no part, or small ones could starve a large one.
    pub(crate) fn has_room(&self, flows: &Flows, flow: Flow, now: Uptime) -> bool {
        let in_flight = flows.0[flow as usize].load(SeqCst);
        let window = self.windows[flow.direction()].bytes(now);
        in_flight == 0 || in_flight + self.request_cost < window
    }

    /// Counts a request of `bytes` as in flight, until [`complete`](Self::complete).
    pub(crate) fn charge(&self, flows: &Flows, flow: Flow, bytes: usize, now: Uptime) -> Charge {
        let cost = bytes + self.request_cost;
        let own = flows.0[flow as usize].fetch_add(cost, SeqCst) + cost;
        self.windows[flow.direction()].in_flight.fetch_add(cost, Relaxed);
        let has_rivals = [0, 1].map(|direction| {
            let own = if direction == flow.direction() { own } else { 0 };
            self.windows[direction].in_flight.load(Relaxed).saturating_sub(own) > LIGHT_BYTES
        });
        let is_light = own <= LIGHT_BYTES;
        if !is_light {
            self.windows[flow.direction()].last_heavy.set(now);
        }
        let is_loaded = |&at: &usize| {
            has_rivals[at] || self.windows[at].last_heavy.get().is_within(FLOOD_TERM, now)
        };
        let loaded = [0, 1].into_iter().filter(is_loaded).map(|at| &self.windows[at]);
        let was_store_idle = loaded.clone().count() == 0;
        let are_rivals_at_minimum = loaded.into_iter().all(|it| it.bytes(now) == it.min_bytes);
        Charge { flow, cost, is_light, has_rivals, are_rivals_at_minimum, was_store_idle }
    }

    /// A request is no longer in flight. `time` is how long the store took, if that says anything of
    /// its queue.
    pub(crate) fn complete(
        &self,
        flows: &Flows,
        charge: Charge,
        time: Option<Duration>,
        now: Uptime,
    ) {
        let direction = charge.flow.direction();
        flows.0[charge.flow as usize].fetch_sub(charge.cost, SeqCst);
        self.windows[direction].in_flight.fetch_sub(charge.cost, Relaxed);
        let Some(time) = time.filter(|_| charge.is_light) else { return };
        let mut usual_times = self.usual_times.lock();
        let is_slow = usual_times[direction].judge(time, &charge, now);
        for (window, _) in self.windows.iter().zip(charge.has_rivals).filter(|(_, it)| *it) {
            window.adjust(is_slow, now);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use super::*;

    const MIB: usize = 1 << 20;

    /// A flood of write-backs, and a guest that commits once a millisecond.
    struct Host {
        queue: StoreQueue,
        flood: Flows,
        flood_requests: Vec<Charge>,
        opened: Instant,
        elapsed: Duration,
    }

    impl Host {
        fn new() -> Self {
            Self {
                queue: StoreQueue::with_sizes([8 * MIB, 24 * MIB], 0),
                flood: Flows::default(),
                flood_requests: Vec::new(),
                opened: Instant::now(),
                elapsed: Duration::ZERO,
            }
        }

        fn now(&self) -> Uptime {
            Uptime::at(self.opened + self.elapsed, self.opened)
        }

        /// Completes the flood's requests, sends as many new ones as fit, and returns their MiB.
        fn refill(&mut self) -> usize {
            let (now, flow) = (self.now(), Flow::WriteBacks);
            let Self { queue, flood, flood_requests, .. } = self;
            flood_requests.drain(..).for_each(|charge| queue.complete(flood, charge, None, now));
            while queue.has_room(flood, flow, now) {
                flood_requests.push(queue.charge(flood, flow, MIB, now));
            }
            flood_requests.len()
        }

        fn commit(&mut self, millis: usize) {
            let (guest, time) = (Flows::default(), Duration::from_millis(millis as u64));
            let charge = self.queue.charge(&guest, Flow::WriteBacks, 4096, self.now());
            self.elapsed += Duration::from_millis(1);
            self.queue.complete(&guest, charge, Some(time), self.now());
        }

        /// The most MiB that the flood has in flight, once the window has settled. `commit_millis` is
        /// the time of a commit behind so many MiB.
        fn settle(&mut self, commit_millis: fn(usize) -> usize) -> usize {
            let mut step = |_| {
                let depth = self.refill();
                self.commit(commit_millis(depth));
                depth
            };
            (0..200).map(&mut step).skip(100).max().unwrap()
        }
    }

    #[test]
    fn a_flood_gives_way_where_commits_queue_behind_it_and_only_while_they_come() {
        let mut host = Host::new();
        host.commit(1);
        assert_eq!(host.refill(), 21);
        assert_eq!(host.settle(|depth| 1 + 3 * depth) * MIB, MIN_WINDOW_BYTES[1]);
        host.elapsed += WINDOW_TERM;
        assert_eq!(host.refill(), 21);
    }

    #[test]
    fn a_flood_keeps_its_depth_on_a_store_that_is_only_far_away() {
        for has_seen_idle_store in [false, true] {
            let mut host = Host::new();
            if has_seen_idle_store {
                host.commit(5);
            }
            assert_eq!(host.settle(|_| 5), 21);
            let longest = |host: &Host| host.queue.max_request_bytes(Flow::WriteBacks, host.now());
            assert_eq!(longest(&host), SHARED_REQUEST_BYTES);
            host.elapsed += WINDOW_TERM;
            assert_eq!(longest(&host), usize::MAX);
        }
    }

    #[test]
    fn a_flood_that_came_first_is_not_taken_for_the_usual_load() {
        assert!(Host::new().settle(|depth| 1 + 3 * depth) <= 6);
    }
}
