//! Having the objects that a scan has passed evicted first, so that it leaves the working set alone.

use super::context::ObjectContext;
use crate::object::StreamLimits;
use crate::uptime::Uptime;

pub(super) fn stream_limits(cx: &ObjectContext<'_>) -> StreamLimits {
    let options = cx.shared().options();
    let all_buckets = options.capacity.geometry().buckets();
    let share = cx.volume().quota().size_limit().map_or(all_buckets, |it| it.min(all_buckets));
    StreamLimits {
        object_bytes: options.object_bytes,
        read_ahead_bytes: options.read_ahead_bytes,
        share_bytes: (share * cx.grid().bucket_bytes()) as u64,
    }
}

/// Has the object evicted before all others, unless it is used again first.
pub(super) fn demote(cx: &ObjectContext<'_>) {
    cx.shared().index().demote(cx.entry());
    cx.shared().accounts().last_used(cx.entry().index()).set(Uptime::default());
}

/// Notes a write of `bytes`. A long run of writes that cover whole objects is a scan, in whatever order
/// they come.
#[inline]
pub(super) fn follow_writes(cx: &mut ObjectContext<'_>, bytes: u32) {
    let object_bytes = cx.shared().options().object_bytes;
    if cx.object.streams.note_write(bytes, object_bytes) {
        let run_bytes = cx.volume().bulk_writes().note_object(object_bytes, cx.worker.uptime());
        if stream_limits(cx).is_scan(run_bytes) {
            demote(cx);
        }
    }
}
