#![doc = include_str!("../README.md")]
#![no_std]
#![forbid(unsafe_code)]
#![warn(clippy::missing_errors_doc, clippy::missing_panics_doc)]

#[cfg(archip_loom)]
extern crate std;

mod signals;
mod sync;

use core::fmt;
use core::sync::atomic::Ordering::SeqCst;

use signals::Signals;
use sync::{ArrayQueue, fence};

/// Jobs that wait, oldest first, for a condition to hold.
///
/// # Examples
/// ```
/// use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
///
/// let (waiting, is_online) = (xwaitq::WaitQueue::new(8), AtomicBool::new(false));
/// let (sent, received) = std::sync::mpsc::channel();
/// let (condition, send) = (|| is_online.load(Relaxed), |job| sent.send(job).unwrap());
///
/// // Whichever thread comes second sends the message.
/// std::thread::scope(|scope| {
///     scope.spawn(|| waiting.submit("hello", condition, send).unwrap());
///     is_online.store(true, Relaxed);
///     waiting.signal(condition, send);
/// });
/// assert_eq!(received.try_recv(), Ok("hello"));
/// ```
pub struct WaitQueue<J> {
    jobs: ArrayQueue<J>,
    signals: Signals,
}

static_assertions::assert_impl_all!(WaitQueue<core::cell::Cell<u8>>: Send, Sync);
static_assertions::assert_not_impl_any!(WaitQueue<*const u8>: Send, Sync);

impl<J> WaitQueue<J> {
    /// Allocates room for `capacity` waiting jobs, and for one if that is zero.
    ///
    /// # Panics
    /// If that much memory cannot be addressed.
    pub fn new(capacity: usize) -> Self {
        Self { jobs: ArrayQueue::new(capacity.max(1)), signals: Signals::new() }
    }

    /// Runs `job` at once if `condition` holds and no older job waits.
    ///
    /// Otherwise it parks the job and [signals](Self::signal), since the condition may have come
    /// true meanwhile. So `run` can be given older jobs too.
    ///
    /// # Errors
    ///
    /// Hands the job back if it must wait and the queue is full. Nothing has run in that case.
    ///
    /// # Examples
    /// ```
    /// let (waiting, mut ran) = (xwaitq::WaitQueue::new(4), Vec::new());
    /// waiting.submit("first", || false, |job| ran.push(job))?;
    /// // The second job does not overtake the first.
    /// waiting.submit("second", || true, |job| ran.push(job))?;
    /// assert_eq!(ran, ["first", "second"]);
    /// # Ok::<(), xwaitq::Full<&str>>(())
    /// ```
    pub fn submit(
        &self,
        job: J,
        mut condition: impl FnMut() -> bool,
        mut run: impl FnMut(J),
    ) -> Result<(), Full<J>> {
        if self.is_empty() && condition() {
            run(job);
        } else {
            self.park(job)?;
            self.signal(condition, run);
        }
        Ok(())
    }

    /// Adds `job` at the back and runs nothing, for a caller that cannot run jobs just now.
    ///
    /// The caller must [signal](Self::signal) afterwards, because the thread that made the condition
    /// true may have come and gone. That also holds for a job parked from inside `run`: the signal
    /// that is under way does not count.
    ///
    /// # Errors
    ///
    /// Hands the job back if the queue is full.
    ///
    /// # Examples
    /// ```
    /// let waiting = xwaitq::WaitQueue::new(4);
    /// let lock = std::sync::Mutex::new(0);
    ///
    /// let guard = lock.lock().unwrap();
    /// waiting.park(5)?; // Running it now would deadlock.
    /// drop(guard);
    /// waiting.signal(|| true, |amount| *lock.lock().unwrap() += amount);
    /// assert_eq!(lock.into_inner().unwrap(), 5);
    /// # Ok::<(), xwaitq::Full<i32>>(())
    /// ```
    pub fn park(&self, job: J) -> Result<(), Full<J>> {
        self.jobs.push(job).map_err(Full)
    }

    /// Runs waiting jobs, oldest first, while `condition` holds, and returns how many it ran.
    ///
    /// Call it after every change that can make the condition true. It runs no more jobs than were
    /// waiting when it began, so it ends even if `run` parks each one again. No lock is held during
    /// either closure. With no job waiting it costs a fence and two loads, and calls neither.
    ///
    /// A job may free its resource and signal in turn, however many others wait. At most 64 signals
    /// run jobs at once, nested or on different threads. A further one returns 0, and has one of
    /// those start over before it ends. So no wake-up is lost, and the stack needs room for 64 jobs at most.
    ///
    /// # Examples
    /// ```
    /// use std::cell::Cell;
    ///
    /// let (waiting, credits) = (xwaitq::WaitQueue::new(4), Cell::new(0));
    /// ["a", "b", "c"].into_iter().try_for_each(|job| waiting.park(job))?;
    ///
    /// credits.set(2);
    /// let ran = waiting.signal(|| credits.get() > 0, |_job| credits.set(credits.get() - 1));
    /// assert_eq!((ran, waiting.len()), (2, 1));
    /// # Ok::<(), xwaitq::Full<&str>>(())
    /// ```
    #[inline]
    pub fn signal(&self, mut condition: impl FnMut() -> bool, mut run: impl FnMut(J)) -> usize {
        // One thread parks and then reads the condition; another sets the condition and then looks
        // for jobs. Both pass this fence in between, so at least one sees what the other did.
        fence(SeqCst);
        if self.is_empty() {
            return 0;
        }
        let mut ran = 0;
        self.signals.run(|| {
            let limit = ran + self.len();
            while ran < limit
                && condition()
                && let Some(job) = self.jobs.pop()
            {
                run(job);
                ran += 1;
            }
        });
        ran
    }

    /// How many jobs wait.
    pub fn len(&self) -> usize {
        self.jobs.len()
    }

    /// Whether no job waits.
    pub fn is_empty(&self) -> bool {
        self.jobs.is_empty()
    }

    /// How many jobs can wait at once.
    pub fn capacity(&self) -> usize {
        self.jobs.capacity()
    }
}

impl<J> fmt::Debug for WaitQueue<J> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("WaitQueue")
            .field("len", &self.len())
            .field("capacity", &self.capacity())
            .finish()
    }
}

/// A job that had to wait and found no room, handed back.
///
/// # Examples
/// ```
/// let waiting = xwaitq::WaitQueue::new(1);
/// assert_eq!(waiting.park("a"), Ok(()));
/// assert_eq!(waiting.park("b"), Err(xwaitq::Full("b")));
/// ```
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Full<J>(pub J);

impl<J> fmt::Debug for Full<J> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Full(..)")
    }
}

impl<J> fmt::Display for Full<J> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the wait queue is full")
    }
}

impl<J> core::error::Error for Full<J> {}
