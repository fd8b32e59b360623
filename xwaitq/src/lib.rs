#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod sync;

use std::fmt;
use std::sync::atomic::Ordering::SeqCst;

use sync::{ArrayQueue, fence};

/// Jobs that wait, oldest first, for a condition to hold.
pub struct WaitQueue<J> {
    jobs: ArrayQueue<J>,
}

static_assertions::assert_impl_all!(WaitQueue<std::cell::Cell<u8>>: Send, Sync);
static_assertions::assert_not_impl_any!(WaitQueue<std::rc::Rc<u8>>: Send, Sync);

impl<J> WaitQueue<J> {
    /// Allocates room for `capacity` waiting jobs, and for one if that is zero.
    pub fn new(capacity: usize) -> Self {
        Self { jobs: ArrayQueue::new(capacity.max(1)) }
    }

    /// Runs `job` at once if `condition` holds and no older job waits.
    ///
    /// Otherwise it parks the job and [signals](Self::signal), since the condition may have come
    /// true meanwhile. So `run` can be given older jobs too.
    ///
    /// # Errors
    ///
    /// Hands the job back if it must wait and the queue is full. Nothing has run in that case.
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
    pub fn park(&self, job: J) -> Result<(), Full<J>> {
        self.jobs.push(job).map_err(Full)
    }

    /// Runs waiting jobs, oldest first, while `condition` holds, and returns how many it ran.
    ///
    /// Call it after every change that can make the condition true. It runs no more jobs than were
    /// waiting when it began, so it ends even if `run` parks each one again. No lock is held during
    /// either closure. With no job waiting it costs a fence and two loads, and calls neither.
    #[inline]
    pub fn signal(&self, mut condition: impl FnMut() -> bool, mut run: impl FnMut(J)) -> usize {
        // One thread parks and then reads the condition; another sets the condition and then looks
        // for jobs. Both pass this fence in between, so at least one sees what the other did.
        fence(SeqCst);
        if self.is_empty() {
            return 0;
        }
        let waiting = self.len();
        let mut ran = 0;
        while ran < waiting
            && condition()
            && let Some(job) = self.jobs.pop()
        {
            run(job);
            ran += 1;
        }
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
#[derive(Clone, Copy, PartialEq, Eq)]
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

impl<J> std::error::Error for Full<J> {}
