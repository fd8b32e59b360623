//! A set of running futures.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

/// Polls `future` with a waker that does nothing.
pub fn poll_once<F: Future + ?Sized>(future: Pin<&mut F>) -> Poll<F::Output> {
    future.poll(&mut Context::from_waker(Waker::noop()))
}

/// Pinned memory for one future. It is reused when that future has completed.
type Slot<F> = Pin<Box<Option<F>>>;

/// Running futures of type `F`, each with a label of type `L`, such as the time that it started.
/// They are polled in the order in which they were spawned. To mix futures of several types, box
/// them.
pub struct Tasks<F, L = ()> {
    /// Oldest first. Every slot here holds a future.
    running: Vec<(L, Slot<F>)>,
    /// How many of `running`, from its start, have been polled at least once.
    polled: usize,
    free: Vec<Slot<F>>,
}

impl<F: Future, L> Tasks<F, L> {
    /// An empty set, with memory for `capacity` futures.
    pub fn with_capacity(capacity: usize) -> Self {
        let free = (0..capacity).map(|_| Box::pin(None)).collect();
        Self { running: Vec::with_capacity(capacity), polled: 0, free }
    }

    /// Adds `future` without polling it. This allocates only if the set is past its capacity.
    pub fn spawn(&mut self, label: L, future: F) {
        let mut slot = self.free.pop().unwrap_or_else(|| Box::pin(None));
        slot.set(Some(future));
        self.running.push((label, slot));
    }

    /// Polls every future once. Each that completes has its output passed to `on_complete`, and is
    /// dropped before the next is polled.
    pub fn poll_all(&mut self, on_complete: impl FnMut(F::Output)) {
        self.poll_from(0, on_complete);
    }

    /// Like [`poll_all`](Self::poll_all), for only the futures that have never been polled.
    pub fn poll_new(&mut self, on_complete: impl FnMut(F::Output)) {
        self.poll_from(self.polled, on_complete);
    }

    fn poll_from(&mut self, first: usize, mut on_complete: impl FnMut(F::Output)) {
        let completed = self.running.extract_if(first.., |(_, slot)| {
            let future = slot.as_mut().as_pin_mut().expect("a running slot holds a future");
            let Poll::Ready(output) = poll_once(future) else { return false };
            on_complete(output);
            slot.set(None);
            true
        });
        self.free.extend(completed.map(|(_, slot)| slot));
        self.polled = self.running.len();
    }

    /// The label of the future that has been running the longest.
    pub fn oldest(&self) -> Option<&L> {
        self.running.first().map(|(label, _)| label)
    }

    /// How many futures are running.
    pub fn len(&self) -> usize {
        self.running.len()
    }

    /// Whether no future is running.
    pub fn is_empty(&self) -> bool {
        self.running.is_empty()
    }
}

impl<F, L> fmt::Debug for Tasks<F, L> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tasks").field("running", &self.running.len()).finish_non_exhaustive()
    }
}
