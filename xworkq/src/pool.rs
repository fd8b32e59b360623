//! The slots in which jobs wait, and the lists that are threaded through them.

use alloc::boxed::Box;
use core::fmt;
use core::sync::atomic::Ordering::Relaxed;

use crate::sync::{AtomicU32, Mutex};

/// The end of a list of slots.
pub(crate) const END: u32 = u32::MAX;

// No slot has the number `END`.
static_assertions::const_assert!(xq::MAX_CAPACITY <= END as usize);

/// The next pool's id. It is odd, so never zero, even after the counter wraps.
static NEXT_ID: core::sync::atomic::AtomicU32 = core::sync::atomic::AtomicU32::new(1);

/// Room for jobs that find their [queue](crate::JobQueue) busy, shared by any number of
/// queues.
///
/// # Examples
/// ```
/// use xworkq::{JobPool, WorkQueue};
///
/// // A slot for each request that can be in flight, however many objects there are.
/// let pool = JobPool::new(64);
/// let objects = Vec::from_iter((0..10_000).map(|_| WorkQueue::new(0_u32)));
/// objects[42].submit(&pool, 1, |writes, count| *writes += count)?;
/// # Ok::<(), xworkq::Full<u32>>(())
/// ```
pub struct JobPool<J> {
    id: u32,
    slots: Box<[Slot<J>]>,
    free: xq::Queue,
}

static_assertions::assert_impl_all!(JobPool<core::cell::Cell<u8>>: Send, Sync);
static_assertions::assert_not_impl_any!(JobPool<*const u8>: Send, Sync);

/// A slot has one owner at a time, so its lock is never contended and its link needs no ordering.
/// Ownership passes through the free queue or a work queue's word, which order these accesses.
struct Slot<J> {
    job: Mutex<Option<J>>,
    next: AtomicU32,
}

impl<J> JobPool<J> {
    /// Allocates room for exactly `capacity` waiting jobs.
    ///
    /// # Panics
    ///
    /// If `capacity` is above 2<sup>31</sup>.
    pub fn new(capacity: usize) -> Self {
        let free = xq::Queue::new(capacity);
        let slots = (0..capacity as u32).map(|index| {
            free.push(index).expect("the free queue fits every slot");
            Slot { job: Mutex::new(None), next: AtomicU32::new(END) }
        });
        Self { id: NEXT_ID.fetch_add(2, Relaxed), slots: slots.collect(), free }
    }

    /// How many jobs can wait at once, over all queues.
    pub fn capacity(&self) -> usize {
        self.slots.len()
    }

    /// Tells this pool from others. Never zero.
    pub(crate) fn id(&self) -> u32 {
        self.id
    }

    /// Puts `job` in a free slot, which the caller then owns.
    pub(crate) fn store(&self, job: J) -> Result<u32, Full<J>> {
        let Some(index) = self.free.pop() else {
            return Err(Full(job));
        };
        *self.slots[index as usize].job.lock() = Some(job);
        Ok(index)
    }

    /// Takes the job out of a slot and frees the slot.
    pub(crate) fn take(&self, index: u32) -> J {
        let job = self.slots[index as usize].job.lock().take();
        let freed = self.free.push(index);
        freed.expect("the free queue fits every slot");
        job.expect("a slot in use holds a job")
    }

    pub(crate) fn link(&self, index: u32, next: u32) {
        self.slots[index as usize].next.store(next, Relaxed);
    }

    /// Takes the jobs of the list that starts at `newest`, oldest first.
    pub(crate) fn drain(&self, mut newest: u32) -> impl Iterator<Item = J> {
        let mut oldest = END;
        while newest != END {
            let older = self.next(newest);
            self.link(newest, oldest);
            (oldest, newest) = (newest, older);
        }
        core::iter::from_fn(move || {
            let index = oldest;
            (index != END).then(|| {
                oldest = self.next(index);
                self.take(index)
            })
        })
    }

    fn next(&self, index: u32) -> u32 {
        self.slots[index as usize].next.load(Relaxed)
    }
}

impl<J> fmt::Debug for JobPool<J> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("JobPool")
            .field("free", &self.free.len())
            .field("capacity", &self.capacity())
            .finish()
    }
}

/// A job that found its queue busy and had nowhere to wait, handed back.
///
/// # Examples
/// ```
/// use xworkq::{Full, JobPool, WorkQueue};
///
/// let (queue, no_room) = (WorkQueue::new(()), JobPool::new(0));
/// queue.submit(&no_room, "outer", |(), _| {
///     assert_eq!(queue.submit(&no_room, "inner", |(), _| ()), Err(Full("inner")));
/// })?;
/// # Ok::<(), Full<&str>>(())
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
        f.write_str("the work queue is busy, and the job pool is full or not the one in use")
    }
}

impl<J> core::error::Error for Full<J> {}

#[cfg(all(test, not(archip_loom)))]
mod tests {
    use super::*;
    use crate::{Outcome, WorkQueue};

    /// With an id of zero, a busy queue whose newest job is in slot 0 would look idle.
    #[test]
    fn pools_work_on_both_sides_of_the_wrap_of_their_ids() {
        NEXT_ID.store(u32::MAX, Relaxed);
        let pools = [JobPool::new(2), JobPool::new(2)];
        assert_eq!(pools.each_ref().map(JobPool::id), [u32::MAX, 1]);
        for (pool, other) in [(&pools[0], &pools[1]), (&pools[1], &pools[0])] {
            let queue = WorkQueue::new(Vec::new());
            let outcome = queue.submit(pool, 0, |ran, job| {
                ran.push(job);
                if job == 0 {
                    assert_eq!(queue.submit(pool, 1, |_, _| ()), Ok(Outcome::Queued));
                    assert_eq!(queue.submit(pool, 2, |_, _| ()), Ok(Outcome::Queued));
                    assert_eq!(queue.submit(other, 3, |_, _| ()), Err(Full(3)));
                }
            });
            assert_eq!((outcome, queue.into_inner()), (Ok(Outcome::Ran), vec![0, 1, 2]));
        }
    }
}
