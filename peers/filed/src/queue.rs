//! Which worker serves which request next.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use arrayvec::ArrayVec;
use parking_lot::{Condvar, Mutex};
use xseg::{Op, Request};

use crate::objects::is_in_place;
use crate::place::{Key, Place};

/// The most workers. There are fewer under a low limit on open files.
const WORKERS: usize = 32;
/// The most requests behind one sync.
pub(crate) const BATCH: usize = 64;

pub(crate) type Batch = ArrayVec<Request, BATCH>;

/// How many workers this process can afford the descriptors for.
pub(crate) fn workers() -> usize {
    runtime::DescriptorUse::StoreThreads.max().min(WORKERS)
}

/// What a worker is busy with.
#[derive(Clone, Copy, Debug)]
struct Assignment {
    /// The file that it changes, or none if it reads.
    file: Option<Key>,
    since: Instant,
}

#[derive(Debug)]
struct State {
    reads: VecDeque<Request>,
    /// A change waits here, not on a worker, while its file is busy. That is how batches form.
    changes: VecDeque<(Key, Request)>,
    assignments: [Option<Assignment>; WORKERS],
    /// The workers that sleep. The last is woken first: its stack is still in the processor's caches.
    idle: ArrayVec<usize, WORKERS>,
    /// The most workers that reads, or changes, may take. The rest stay free for the other kind.
    share: usize,
    /// The two kinds alternate when both wait.
    reads_first: bool,
    closed: bool,
}

/// A look at the queue.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Load {
    pub(crate) queued: usize,
    pub(crate) running: usize,
    pub(crate) longest: Duration,
}

/// Its lock is never held across a file call, so the thread that pushes never waits for the disk.
#[derive(Debug)]
pub(crate) struct Queue {
    state: Mutex<State>,
    /// One for each worker.
    work: [Condvar; WORKERS],
}

impl Queue {
    /// With room for every request of the segment.
    pub(crate) fn new(capacity: usize) -> Self {
        let state = State {
            reads: VecDeque::with_capacity(capacity),
            changes: VecDeque::with_capacity(capacity),
            assignments: [None; _],
            idle: ArrayVec::new(),
            share: workers() * 3 / 4,
            reads_first: true,
            closed: false,
        };
        Self { state: Mutex::new(state), work: [const { Condvar::new() }; _] }
    }

    pub(crate) fn push(&self, request: Request) {
        let file = match request.header().op {
            Op::Read | Op::ReadStored | Op::Info | Op::Scan => None,
            Op::Acquire | Op::Release => Some(Place::lease(request.header().volume).key()),
            _ => Some(Place::object(&request.object()).key()),
        };
        let mut state = self.state.lock();
        match file {
            _ if state.closed => return,
            None => push_compactly(&mut state.reads, request),
            Some(key) => push_compactly(&mut state.changes, (key, request)),
        }
        let runnable = state.has_room(file.is_some()) && file.is_none_or(|key| state.is_free(key));
        let sleeper = runnable.then(|| state.idle.pop()).flatten();
        drop(state);
        self.wake(sleeper);
    }

    fn wake(&self, sleeper: Option<usize>) {
        if let Some(worker) = sleeper {
            self.work[worker].notify_one();
        }
    }

    /// Ends `worker`'s assignment, and waits for its next. Returns `None` once the queue is closed.
    pub(crate) fn next(&self, worker: usize) -> Option<Batch> {
        let mut state = self.state.lock();
        state.assignments[worker] = None;
        while !state.closed {
            let (read, change) = (state.can_read(), state.next_change());
            let (file, batch) = match change.filter(|_| !(read && state.reads_first)) {
                Some(index) => (Some(state.changes[index].0), state.take_changes(index)),
                None if read => (None, state.reads.pop_front().into_iter().collect()),
                None => {
                    // parking_lot never wakes a thread by itself, so only its waker takes it off.
                    state.idle.push(worker);
                    self.work[worker].wait(&mut state);
                    continue;
                }
            };
            state.reads_first = file.is_some();
            state.assignments[worker] = Some(Assignment { file, since: Instant::now() });
            // The assignment that just ended may have made way for more than this worker takes.
            if state.can_read() || state.next_change().is_some() {
                self.wake(state.idle.pop());
            }
            return Some(batch);
        }
        None
    }

    /// Lets go of the waiting requests, and stops each worker when its assignment ends.
    pub(crate) fn close(&self) {
        let mut state = self.state.lock();
        state.closed = true;
        state.reads.clear();
        state.changes.clear();
        state.idle.drain(..).for_each(|worker| self.wake(Some(worker)));
    }

    pub(crate) fn load(&self, now: Instant) -> Load {
        let state = self.state.lock();
        let oldest = state.assignments().map(|assignment| assignment.since).min().unwrap_or(now);
        Load {
            queued: state.reads.len() + state.changes.len(),
            running: state.assignments().count(),
            longest: now.saturating_duration_since(oldest),
        }
    }
}

/// Starts over at the front of an empty ring, so that only as much memory is touched as is needed.
fn push_compactly<T>(ring: &mut VecDeque<T>, item: T) {
    if ring.is_empty() {
        ring.clear();
    }
    ring.push_back(item);
}

impl State {
    fn assignments(&self) -> impl Iterator<Item = &Assignment> {
        self.assignments.iter().flatten()
    }

    fn has_room(&self, for_change: bool) -> bool {
        self.assignments().filter(|assignment| assignment.file.is_some() == for_change).count()
            < self.share
    }

    fn is_free(&self, file: Key) -> bool {
        self.assignments().all(|assignment| assignment.file != Some(file))
    }

    fn can_read(&self) -> bool {
        !self.reads.is_empty() && self.has_room(false)
    }

    fn next_change(&self) -> Option<usize> {
        if self.changes.is_empty() || !self.has_room(true) {
            return None;
        }
        let busy: ArrayVec<_, WORKERS> =
            self.assignments().filter_map(|assignment| assignment.file).collect();
        self.changes.iter().position(|(file, _)| !busy.contains(file))
    }

    /// The change at `index`, and the later ones that can share its sync.
    fn take_changes(&mut self, mut index: usize) -> Batch {
        let (file, first) = self.changes.remove(index).expect("the index was just found");
        let (header, name) = (*first.header(), first.object());
        let mut batch = Batch::from_iter([first]);
        while is_in_place(header.op)
            && !batch.is_full()
            && let Some((key, request)) = self.changes.get(index)
        {
            let other = request.header();
            if *key == file
                && is_in_place(other.op)
                && (other.volume, other.epoch) == (header.volume, header.epoch)
                && request.object() == name
            {
                batch.extend(self.changes.remove(index).map(|(_, request)| request));
            } else {
                index += 1;
            }
        }
        batch
    }
}
