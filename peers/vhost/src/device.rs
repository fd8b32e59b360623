//! Where a socket's thread meets the gateway.
//!
//! The socket's thread holds the lock only to swap values. It talks to the front end, maps memory
//! and unmaps it with the lock released, so no front end can hold the gateway up.

use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::{Condvar, Mutex, MutexGuard};
use xseg::Waker;

use crate::block::MAX_QUEUES;
use crate::engine::Engine;
use crate::memory::Memory;
use crate::queue::Queue;

/// What the front end has set up.
#[derive(Debug, Default)]
pub(crate) struct State {
    pub(crate) memory: Memory,
    /// The rings that run, by index.
    queues: Vec<Option<Box<Queue>>>,
    connection: Option<Arc<UnixStream>>,
    /// Whether jobs were out at the end of the gateway's last turn.
    has_jobs: bool,
}

impl State {
    pub(crate) fn queue(&mut self, index: usize) -> Option<(&mut Queue, &Memory)> {
        Some((self.queues.get_mut(index)?.as_deref_mut()?, &self.memory))
    }

    pub(crate) fn queues(&self) -> impl Iterator<Item = &Queue> {
        self.queues.iter().flatten().map(Box::as_ref)
    }
}

#[derive(Debug)]
pub(crate) struct Device {
    pub(crate) volume: String,
    pub(crate) state: Mutex<State>,
    /// The gateway's.
    pub(crate) waker: Waker,
    progress: Condvar,
    /// No new request is taken. It is set under the lock.
    closing: AtomicBool,
    /// No request is served. It is set under the lock.
    closed: AtomicBool,
}

/// What both sides do.
impl Device {
    pub(crate) fn new(volume: String, waker: Waker) -> Self {
        let state = State { queues: Vec::with_capacity(MAX_QUEUES), ..State::default() };
        let (closing, closed) = Default::default();
        Self { volume, state: Mutex::new(state), waker, progress: Condvar::new(), closing, closed }
    }

    pub(crate) fn is_connected(&self) -> bool {
        self.state.lock().connection.is_some()
    }

    pub(crate) fn begin_closing(&self) {
        let _state = self.state.lock();
        self.closing.store(true, SeqCst);
        self.waker.wake();
    }

    pub(crate) fn is_closing(&self) -> bool {
        self.closing.load(SeqCst)
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.closed.load(SeqCst)
    }
}

/// What the gateway does.
impl Device {
    /// Gives each queue a turn, starting with a different one in each `round`. Says whether there
    /// was work. `landed` tells that jobs have ended since the last turn.
    pub(crate) fn serve(
        &self,
        index: usize,
        round: usize,
        landed: bool,
        engine: &mut Engine,
    ) -> bool {
        let State { memory, queues, has_jobs, .. } = &mut *self.state.lock();
        let (open, count, mut worked) = (!self.is_closing(), queues.len(), false);
        let first = round.checked_rem(count).unwrap_or(0);
        for number in (first..count).chain(0..first) {
            let Some(queue) = &mut queues[number] else { continue };
            // The driver works on these while new ones are taken.
            queue.ring.publish();
            worked |=
                queue.take_inherited(memory) || open && queue.enabled && queue.take_new(memory);
            worked |= queue.start_jobs((index, number), memory, engine);
            queue.ring.publish();
        }
        *has_jobs = !engine.is_idle(index);
        if worked || landed {
            self.progress.notify_all();
        }
        worked
    }

    /// Asks the driver to kick. Says whether requests came before it could know.
    pub(crate) fn ask_for_kicks(&self) -> bool {
        let state = self.state.lock();
        state.queues().filter(|queue| queue.enabled && !self.is_closing()).any(|queue| {
            queue.ring.ask_for_kicks();
            queue.ring.backlog().is_some_and(|backlog| backlog > 0)
        })
    }

    pub(crate) fn decline_kicks(&self) {
        self.state.lock().queues().for_each(|queue| queue.ring.decline_kicks());
    }

    pub(crate) fn is_idle(&self) -> bool {
        let state = self.state.lock();
        !state.has_jobs && state.queues().all(Queue::is_idle)
    }

    /// Lets go of the rings, and only then hangs up: the front end takes them back at once.
    pub(crate) fn close(&self) {
        let mut state = self.state.lock();
        state.queues.clear();
        if let Some(connection) = state.connection.take() {
            let _ = connection.shutdown(Shutdown::Both);
        }
        self.closed.store(true, SeqCst);
        self.progress.notify_all();
    }
}

/// What the socket's thread does.
impl Device {
    /// Waits for the last front end's jobs, so that none of its writes lands on a newer one.
    /// Returns false if the device has closed.
    pub(crate) fn attach(&self, connection: Arc<UnixStream>) -> bool {
        let mut state = self.state.lock();
        self.progress.wait_while(&mut state, |state| state.has_jobs && !self.is_closed());
        state.connection = Some(connection).filter(|_| !self.is_closed());
        state.connection.is_some()
    }

    /// Nothing touches the guest's memory after this. Requests in flight keep their marks.
    pub(crate) fn detach(&self) {
        let empty = Vec::with_capacity(MAX_QUEUES);
        let mut state = self.state.lock();
        let queues = std::mem::replace(&mut state.queues, empty);
        let memory = std::mem::take(&mut state.memory);
        // The queues hold the volume open, so the connection counts until they are gone.
        MutexGuard::unlocked(&mut state, || drop((queues, memory)));
        state.connection = None;
    }

    pub(crate) fn set_memory(&self, memory: Memory) {
        let old = std::mem::replace(&mut self.state.lock().memory, memory);
        drop(old);
    }

    pub(crate) fn start(&self, index: usize, queue: Box<Queue>) {
        let mut state = self.state.lock();
        if !self.is_closed() {
            // The wake-up below makes the gateway look at the ring before it sleeps.
            queue.ring.decline_kicks();
            let count = state.queues.len().max(index + 1);
            state.queues.resize_with(count, || None);
            state.queues[index] = Some(queue);
        }
        self.waker.wake();
    }

    /// Changes a ring if it runs.
    pub(crate) fn adjust(&self, index: usize, change: impl FnOnce(&mut Queue)) {
        if let Some((queue, _)) = self.state.lock().queue(index) {
            change(queue);
        }
        self.waker.wake();
    }

    /// Takes a ring away once its requests have ended. `None` means that the device has closed.
    pub(crate) fn stop(&self, index: usize) -> Option<Box<Queue>> {
        let mut state = self.state.lock();
        state.queue(index)?.0.enabled = false;
        let is_busy = |state: &mut State| state.queue(index).is_some_and(|(it, _)| !it.is_idle());
        self.progress.wait_while(&mut state, is_busy);
        state.queues.get_mut(index)?.take()
    }
}
