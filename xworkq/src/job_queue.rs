//! A queue whose handler is part of its type, so that a job means the same on every thread.

use core::fmt;

use crate::{Full, JobPool, Outcome, WorkQueue};

/// State that knows how to run its jobs.
///
/// # Examples
/// ```
/// struct HighScore(u32);
///
/// impl xworkq::Handler for HighScore {
///     type Job = u32;
///
///     fn run(&mut self, score: u32) {
///         self.0 = self.0.max(score);
///     }
/// }
/// ```
pub trait Handler {
    /// What can be asked of it. Use an enum for several kinds of job.
    type Job;

    /// Runs one job, on whichever thread has the queue.
    fn run(&mut self, job: Self::Job);
}

/// A [`Handler`] that is given its jobs one at a time, in the order they arrived.
///
/// The [crate's own page](crate) has an example with threads.
#[derive(Default)]
pub struct JobQueue<H>(WorkQueue<H>);

impl<H: Handler> JobQueue<H> {
    /// An idle queue in front of `handler`.
    pub fn new(handler: H) -> Self {
        Self(WorkQueue::new(handler))
    }

    /// Runs `job` now if the queue is idle, or else leaves it for the thread that is running it.
    ///
    /// A caller that finds the queue idle also runs every job that arrives before it can leave. A
    /// job may submit to this queue, which queues the new job, or to any other.
    ///
    /// # Errors
    /// Hands the job back if the queue is busy and either `pool` is full, or the running thread
    /// came with another pool and so could not find the job.
    ///
    /// # Panics
    /// If a job panics, the remaining jobs still run, on the handler as it was left. The first panic
    /// resumes once the queue is idle. Without `std`, a second panic aborts.
    ///
    /// # Examples
    /// ```
    /// use std::sync::mpsc::{Sender, channel};
    /// use xworkq::{Handler, JobPool, JobQueue};
    ///
    /// struct Tickets(u32);
    ///
    /// impl Handler for Tickets {
    ///     /// A job may run after `submit` has returned, so it carries the place for its reply.
    ///     type Job = Sender<u32>;
    ///
    ///     fn run(&mut self, reply: Sender<u32>) {
    ///         self.0 += 1;
    ///         _ = reply.send(self.0);
    ///     }
    /// }
    ///
    /// let (tickets, pool) = (JobQueue::new(Tickets(0)), JobPool::new(8));
    /// let (reply, ticket) = channel();
    /// tickets.submit(&pool, reply)?;
    /// assert_eq!(ticket.recv()?, 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[inline]
    pub fn submit(&self, pool: &JobPool<H::Job>, job: H::Job) -> Result<Outcome, Full<H::Job>> {
        self.0.submit(pool, job, H::run)
    }

    /// The handler, which no job can be using while the queue is borrowed exclusively.
    pub fn get_mut(&mut self) -> &mut H {
        self.0.get_mut()
    }

    /// Gives the handler back.
    pub fn into_inner(self) -> H {
        self.0.into_inner()
    }
}

impl<H: Handler> From<H> for JobQueue<H> {
    fn from(handler: H) -> Self {
        Self::new(handler)
    }
}

impl<H> fmt::Debug for JobQueue<H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("JobQueue").field(&self.0).finish()
    }
}
