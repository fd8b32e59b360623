//! The kinds of work that wait in the cache's queues.

use xcache::Handle;
use xseg::{Outcome, Request};

use crate::task::Task;

/// Work on one object. An object's work queue runs one job at a time.
#[derive(Debug)]
pub(crate) enum Job {
    /// Serve a task, for the first time or again.
    Serve(Task),
    /// The same, for a task that has brought its object back from eviction.
    ServeReinserted(Task),
    /// Take in the store's reply to one of the object's requests.
    StoreReplied(Request, Outcome),
    /// A direct change that was held for the commit log has to start over.
    RecallDirectChange(Request),
    /// Give the commit log the object's unlogged writes.
    Log {
        may_defer: bool,
    },
    /// The second copy has returned one of the object's requests.
    SecondCopyReplied(Request),
    /// Stop waiting for the request with this id, because its second copy is lost.
    Abandon(u32),
    BeginWriteBack,
    /// The write-back was short of a request, and may get one now.
    ResumeWriteBack,
    /// The object was evicted, so give up the buckets that need no write-back.
    ReleaseCleanBuckets,
    /// Repeat the task with this id over the dirty sectors, since a kill may have cut it short.
    Replay(u32),
}

// Every hit moves a job. The compiler copies up to 128 bytes in line, and calls memcpy for more.
const _: () = assert!(size_of::<Job>() <= 128);

/// What waits for a resource.
#[derive(Debug)]
pub(crate) enum Waiter {
    /// The task with this id.
    Task(u32),
    /// The write-back of this object.
    WriteBack(Handle),
}
