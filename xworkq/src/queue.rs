//! One word that is both the lock on the state and the list of jobs that wait for it.
//!
//! The word is zero while the queue is idle. Otherwise it holds the id of the runner's pool and the
//! slot of the newest waiting job. A job joins the list only by a compare-and-swap from a busy word,
//! and the runner leaves only by one from an empty list, so no job can be left behind.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::{fmt, iter};

use crate::panics;
use crate::pool::{END, Full, JobPool};
use crate::sync::{AtomicU64, UnsafeCell};

const IDLE: u64 = 0;

fn busy<J>(pool: &JobPool<J>, newest: u32) -> u64 {
    u64::from(pool.id()) << 32 | u64::from(newest)
}

/// What became of a submitted job.
///
/// # Examples
/// ```
/// use xworkq::{JobPool, Outcome, WorkQueue};
///
/// let (queue, pool) = (WorkQueue::new(Vec::new()), JobPool::new(1));
/// let outcome = queue.submit(&pool, 1, |ran, job| {
///     if job == 1 {
///         // The queue is busy with this very job.
///         assert_eq!(queue.submit(&pool, 2, |_, _| ()), Ok(Outcome::Queued));
///     }
///     ran.push(job);
/// });
/// assert_eq!((outcome, queue.into_inner()), (Ok(Outcome::Ran), vec![1, 2]));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Outcome {
    /// The caller ran it, and then every job that arrived meanwhile.
    Ran,
    /// The thread that was running the queue will run it, or already has.
    Queued,
}

/// State that jobs get to change one at a time, with a handler that each caller brings along.
///
/// **A job may run with another caller's handler**, so prefer a [`JobQueue`](crate::JobQueue), whose
/// handler is part of its type. This queue is for a handler that borrows from the running thread,
/// such as that thread's own connection. Call [`submit`](Self::submit) in one place only.
///
/// # Examples
/// ```
/// use std::io::Write;
/// use xworkq::{JobPool, WorkQueue};
///
/// /// Whichever thread runs a job reports it in its own `log`.
/// fn deposit(balance: &WorkQueue<u64>, pool: &JobPool<u64>, amount: u64, log: &mut impl Write) {
///     let submitted = balance.submit(pool, amount, |balance, amount| {
///         *balance += amount;
///         writeln!(log, "the balance is {balance}").unwrap();
///     });
///     submitted.expect("the pool has a slot for every thread");
/// }
///
/// let (balance, pool, mut log) = (WorkQueue::new(10), JobPool::new(1), Vec::new());
/// deposit(&balance, &pool, 5, &mut log);
/// assert_eq!(log, b"the balance is 15\n");
/// ```
pub struct WorkQueue<T> {
    word: AtomicU64,
    state: UnsafeCell<T>,
}

// SAFETY: a shared queue gives out its state only in `run_all`, to one thread at a time, as a mutex
// does. That moves the use of `T` between threads but never shares it.
unsafe impl<T: Send> Sync for WorkQueue<T> {}

static_assertions::assert_impl_all!(WorkQueue<core::cell::Cell<u8>>: Send, Sync);
static_assertions::assert_not_impl_any!(WorkQueue<*const u8>: Send, Sync);
#[cfg(not(archip_loom))]
static_assertions::assert_eq_size!(WorkQueue<()>, u64);

impl<T> WorkQueue<T> {
    /// An idle queue that guards `state`.
    pub fn new(state: T) -> Self {
        Self { word: AtomicU64::new(IDLE), state: UnsafeCell::new(state) }
    }

    /// Runs `job` now if the queue is idle, or else leaves it for the thread that is running it.
    ///
    /// A caller that finds the queue idle also passes to its `run` every job that arrives before it
    /// can leave. The `run` of any other caller is dropped unused, so all must treat a job alike.
    /// `run` may submit to this queue, which queues the job, or to any other.
    ///
    /// # Errors
    ///
    /// Hands the job back if the queue is busy and either `pool` is full, or the running thread
    /// came with another pool and so could not find the job.
    ///
    /// # Panics
    ///
    /// If `run` panics, the remaining jobs still run, on the state as it was left. The first panic
    /// resumes once the queue is idle. Without `std`, a second panic aborts.
    ///
    /// # Examples
    /// ```
    /// let (queue, pool) = (xworkq::WorkQueue::new(String::new()), xworkq::JobPool::new(1));
    /// queue.submit(&pool, "hello", String::push_str)?;
    /// assert_eq!(queue.into_inner(), "hello");
    /// # Ok::<(), xworkq::Full<&str>>(())
    /// ```
    #[inline]
    pub fn submit<J>(
        &self,
        pool: &JobPool<J>,
        mut job: J,
        run: impl FnMut(&mut T, J),
    ) -> Result<Outcome, Full<J>> {
        if let Err(word) = self.enter(pool) {
            match self.enqueue_or_enter(pool, job, word)? {
                Some(returned) => job = returned,
                None => return Ok(Outcome::Queued),
            }
        }
        // SAFETY: `enter` succeeded, here or in `enqueue_or_enter`.
        unsafe { self.run_all(pool, job, run) };
        Ok(Outcome::Ran)
    }

    /// The state, which no job can be using while the queue is borrowed exclusively.
    pub fn get_mut(&mut self) -> &mut T {
        // SAFETY: the reference lives no longer than the exclusive borrow of the queue.
        self.state.with_mut(|state| unsafe { &mut *state })
    }

    /// Gives the state back.
    pub fn into_inner(self) -> T {
        self.state.into_inner()
    }

    /// Becomes the runner, or returns the busy word. Acquires the last runner's Release in `leave`.
    #[inline]
    fn enter<J>(&self, pool: &JobPool<J>) -> Result<u64, u64> {
        self.word.compare_exchange(IDLE, busy(pool, END), Acquire, Relaxed)
    }

    /// Makes the queue idle, unless a job waits.
    #[inline]
    fn leave<J>(&self, pool: &JobPool<J>) -> bool {
        self.word.compare_exchange(busy(pool, END), IDLE, Release, Relaxed).is_ok()
    }

    /// Adds `job` to the list. If the runner leaves first, enters instead and returns the job.
    #[cold]
    fn enqueue_or_enter<J>(
        &self,
        pool: &JobPool<J>,
        job: J,
        mut word: u64,
    ) -> Result<Option<J>, Full<J>> {
        let slot = pool.store(job)?;
        loop {
            let newest = word as u32;
            let attempt = if word == IDLE {
                self.enter(pool).map(|_| Some(pool.take(slot)))
            } else if word == busy(pool, newest) {
                pool.link(slot, newest);
                self.word.compare_exchange(word, busy(pool, slot), Release, Relaxed).map(|_| None)
            } else {
                return Err(Full(pool.take(slot)));
            };
            match attempt {
                Ok(job) => return Ok(job),
                Err(changed) => word = changed,
            }
        }
    }

    /// Runs `first` and every job that arrives meanwhile, then leaves.
    ///
    /// # Safety
    ///
    /// The caller has entered the queue and not left it.
    #[inline]
    unsafe fn run_all<J>(&self, pool: &JobPool<J>, first: J, mut run: impl FnMut(&mut T, J)) {
        let mut taken = pool.drain(END);
        let waiting = iter::from_fn(|| {
            taken.next().or_else(|| {
                if self.leave(pool) {
                    return None;
                }
                // Acquires the links that were released in `enqueue_or_enter`.
                taken = pool.drain(self.word.swap(busy(pool, END), Acquire) as u32);
                Some(taken.next().expect("the runner can leave unless a job waits"))
            })
        });
        panics::run_each(iter::once(first).chain(waiting), |job| {
            // SAFETY: nobody else can enter until `leave` succeeds, not even `run` itself. That ends
            // the jobs, and the reference ends with this call.
            self.state.with_mut(|state| run(unsafe { &mut *state }, job));
        });
    }
}

impl<T: Default> Default for WorkQueue<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T> From<T> for WorkQueue<T> {
    fn from(state: T) -> Self {
        Self::new(state)
    }
}

impl<T> fmt::Debug for WorkQueue<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("WorkQueue")
            .field("busy", &(self.word.load(Relaxed) != IDLE))
            .finish_non_exhaustive()
    }
}
