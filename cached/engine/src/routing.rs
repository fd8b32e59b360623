//! Taking a task to its object, which may mean entering the object in the index first.

use waiting::Resource;
use xseg::{ObjectName, Op, VolumeId};

use crate::context::WorkerContext;
use crate::evict::evict_any;
use crate::index::Entry;
use crate::job::Job;
use crate::task::{Awaits, Task};
use crate::volumes::Shortage;

/// Takes a task that has waited, or has been reading from a clone's source, back to its own object.
pub(crate) fn route_again(worker: &mut WorkerContext<'_>, mut task: Task) {
    task.awaits = Awaits::Nothing;
    if task.parent_read.take().is_some() {
        // That flag was about the source's write-backs, and says nothing of this object's.
        task.precedes_write_backs = false;
    }
    route(worker, &task.request.object(), task);
}

/// Has `object` serve the task, or has the task wait for an entry in the index.
#[inline]
pub(crate) fn route(worker: &mut WorkerContext<'_>, object: &ObjectName, task: Task) {
    let is_delete = task.header().op == Op::Delete;
    match find_or_insert(worker, object.as_bytes(), task.header().volume_id(), is_delete) {
        Some(entry) if entry.take_reinserted() => {
            worker.submit_job(&entry, Job::ServeReinserted(task))
        }
        Some(entry) => worker.submit_job(&entry, Job::Serve(task)),
        None if is_delete => worker.wait_for(Resource::EntryForDelete, task),
        None => worker.wait_for(Resource::Entry, task),
    }
}

#[inline]
fn find_or_insert<'a>(
    worker: &mut WorkerContext<'a>,
    name: &[u8],
    volume: Option<VolumeId>,
    is_delete: bool,
) -> Option<Entry<'a>> {
    let (shared, index) = (worker.shared(), worker.shared().index());
    // With only reserved entries left, go on only if the object has an entry already. Holding that
    // entry keeps it from going away, so the insert below cannot need another.
    let may_take_entry = is_delete || shared.is_available(Resource::Entry);
    let _existing = if may_take_entry { None } else { Some(index.peek(name)?) };
    let has_rules = shared.volumes().is_shared() || shared.volumes().has_quotas();
    if has_rules && index.len() == index.capacity() {
        // The insert would evict the least recently used object, whoever has it.
        if let Some(entry) = index.lookup(name) {
            return Some(entry);
        }
        evict_any(worker, Shortage::Entries, shared.volumes().find(volume));
    }
    index.insert(name).ok()
}
