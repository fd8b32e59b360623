//! Making sure that an object's cached data is current under the lease that a task carries.

use records::Validity;
use waiting::Resource;
use xseg::{Epoch, Fault, Flags, Op};

use super::context::ObjectContext;
use crate::evict::evict_least_used_volume;
use crate::task::Task;

/// Returns the task if it can be served now. Otherwise it has been refused, or made to wait.
#[inline]
pub(super) fn check_lease(cx: &mut ObjectContext<'_>, task: Task) -> Option<Task> {
    let contents = &cx.object.contents;
    let epoch = task.parent_read.map_or(task.header().lease_epoch(), |parent| parent.epoch);
    // A request with no epoch needs no check: it is a delete, or for an object of no volume.
    let is_current = contents.volume().is_some() && (epoch == contents.epoch() || epoch.is_none());
    if is_current { Some(task) } else { change_epoch(cx, task, epoch) }
}

/// Moves the object to `epoch`, and drops its data if that may be stale.
#[inline(never)]
fn change_epoch(cx: &mut ObjectContext<'_>, task: Task, epoch: Option<Epoch>) -> Option<Task> {
    let (volumes, header) = (cx.shared().volumes(), *task.header());
    let is_read = matches!(header.op, Op::Read | Op::Prefetch);
    let is_frozen = task.parent_read.is_some() || (is_read && header.flags.contains(Flags::FROZEN));
    // Reject an epoch newer than any granted here: accepting it would fence the current writer.
    let is_too_new =
        || volumes.recorded_epoch(header.volume_id()).is_some_and(|it| epoch > Some(it));
    if !is_frozen && is_too_new() {
        cx.worker.finish(task, Err(Fault::Fenced));
        return None;
    }
    if let Some(slot) = cx.object.contents.volume() {
        let (stamp, is_dirty) = (cx.object.contents.stamp(), cx.object.write_back.is_listed());
        match volumes.leases(slot, |leases| leases.validity(stamp, epoch, is_frozen)) {
            // Dirty data has to be stored under the epoch that it was written under.
            Validity::Current if is_dirty => return Some(task),
            Validity::Current => {
                cx.object.contents.renew(epoch);
                return Some(task);
            }
            Validity::RequestFenced => {
                cx.worker.finish(task, Err(Fault::Fenced));
                return None;
            }
            // The old data first goes out under its own epoch, for the store to take or to fence.
            Validity::Stale if is_dirty || cx.object.backlog.has_in_flight() => {
                cx.object.backlog.reserve_all();
                cx.await_write_back(task);
                return None;
            }
            Validity::Stale => {
                cx.drop_contents();
                cx.object.contents.leave_volume();
                volumes.unpin(slot);
            }
        }
    }
    join_volume(cx, task, epoch, is_frozen)
}

/// Makes an empty object count for the task's volume.
fn join_volume(
    cx: &mut ObjectContext<'_>,
    task: Task,
    epoch: Option<Epoch>,
    is_frozen: bool,
) -> Option<Task> {
    let volumes = cx.shared().volumes();
    let slot = volumes.pin(task.header().volume_id());
    cx.shared().accounts().note_volume(cx.entry().index(), slot);
    let Some(slot) = slot else {
        // Every slot is pinned by another volume's objects. An entry is most often available, so
        // the next try comes at once.
        evict_least_used_volume(&mut cx.worker);
        cx.worker.wait_for(Resource::Entry, task);
        return None;
    };
    let stamp = volumes.leases(slot, |leases| leases.stamp(epoch, is_frozen));
    cx.object.contents.join_volume(slot, epoch, stamp);
    Some(task)
}
