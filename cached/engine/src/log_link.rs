//! What the threads share about the commit log, beside the log itself.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use writeback::CommitList;
use xcache::Handle;
use xseg::{Request, Waker};

use crate::commit_log::Barrier;
use crate::options::{Limits, Options};
use crate::task::Task;
use crate::unlogged::Unlogged;

/// What waits at a barrier.
#[derive(Debug)]
pub(crate) enum Held {
    /// A flush, or a write with FUA, that is otherwise ready to be answered.
    Answer(Task),
    /// An object's request to the store. The object counts it as in flight.
    Request(Request),
}

/// Readies a change that is about to go to the store. The peer below may be a cache too, and must not
/// acknowledge it from its own pool.
///
/// A change that is still held must keep its token. After a power cut it is delivered again, and the new
/// cache would otherwise store it, and then replay older records over it.
pub(crate) fn for_store(mut request: Request) -> Request {
    request.require_durability();
    request.remove_cache_token();
    request
}

/// Tells the workers that the log has to be polled.
#[derive(Debug, Default)]
pub(crate) struct LogSignal {
    is_raised: AtomicBool,
    /// Wakes the worker that last polled the log.
    waker: Mutex<Option<Waker>>,
}

impl LogSignal {
    /// For a worker, which polls again before it sleeps.
    #[inline]
    pub(crate) fn raise(&self) {
        self.is_raised.store(true, SeqCst);
    }

    /// For any other thread.
    pub(crate) fn raise_and_wake(&self) {
        self.raise();
        self.waker.lock().iter().for_each(Waker::wake);
    }

    /// Whether it has been raised. Only one thread gets each signal.
    #[inline]
    pub(crate) fn take(&self) -> bool {
        self.is_raised.load(Relaxed) && self.is_raised.swap(false, SeqCst)
    }

    pub(crate) fn set_waker(&self, waker: Waker) {
        *self.waker.lock() = Some(waker);
    }
}

/// A cache has this only if its second copy has a [`CommitLog`](crate::CommitLog).
pub(crate) struct LogLink {
    is_durable: bool,
    signal: Arc<LogSignal>,
    unlogged: Unlogged,
    commits: Mutex<CommitList<Handle>>,
    /// It is locked only under the second copy's lock, so that no verdict changes between a check and
    /// the wait that follows from it.
    held: Mutex<Vec<(Barrier, Held)>>,
    /// By request id: when each waiting flush arrived.
    arrivals: Mutex<Box<[Option<Instant>]>>,
}

impl LogLink {
    pub(crate) fn new(is_durable: bool, options: &Options, limits: &Limits) -> Self {
        let (objects, requests) = (options.capacity.object_records(), limits.all_requests);
        Self {
            is_durable,
            signal: Arc::default(),
            unlogged: Unlogged::new(objects, options.object_bytes),
            commits: Mutex::new(CommitList::new(objects, options.capacity.volumes(), requests)),
            held: Mutex::new(Vec::with_capacity(requests)),
            arrivals: Mutex::new(vec![None; requests].into()),
        }
    }

    #[inline]
    pub(crate) fn is_durable(&self) -> bool {
        self.is_durable
    }

    #[inline]
    pub(crate) fn signal(&self) -> &Arc<LogSignal> {
        &self.signal
    }

    #[inline]
    pub(crate) fn unlogged(&self) -> &Unlogged {
        &self.unlogged
    }

    /// Gives the commit list an event, and has it polled if a flush waits. As with the dirty list, the
    /// closure may not evict an object or drop its last reference.
    pub(crate) fn update_commits<R>(&self, event: impl FnOnce(&mut CommitList<Handle>) -> R) -> R {
        let mut list = self.commits.lock();
        let result = event(&mut list);
        if list.has_flushes() {
            self.signal.raise();
        }
        result
    }

    /// The commit list, to poll it.
    pub(crate) fn commits(&self) -> MutexGuard<'_, CommitList<Handle>> {
        self.commits.lock()
    }

    pub(crate) fn held(&self) -> MutexGuard<'_, Vec<(Barrier, Held)>> {
        self.held.lock()
    }

    pub(crate) fn note_arrival(&self, id: u32, now: Instant) {
        self.arrivals.lock()[id as usize] = Some(now);
    }

    /// How long ago the flush with this id arrived.
    pub(crate) fn latency(&self, id: u32, now: Instant) -> Duration {
        now.saturating_duration_since(self.arrivals.lock()[id as usize].unwrap_or(now))
    }
}
