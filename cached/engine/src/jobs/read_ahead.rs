//! Loading ahead of sequential readers.
//!
//! A read-ahead is a task with a prefetch request of the cache's own. When a stream nears the end of
//! a numbered object, the read-ahead crosses into the next object, and hands the stream on to it.

use std::ops::Range;

use xseg::{Flags, Header, MAX_OBJECT_BYTES, Namespace, ObjectName, Op};

use super::context::ObjectContext;
use super::scans;
use crate::object::ReadAhead;
use crate::routing::route;
use crate::shared::Mode;
use crate::task::{Origin, Task};

/// Notes a task's first arrival at the object, and says what is now worth reading ahead.
#[inline]
pub(super) fn follow_stream(cx: &mut ObjectContext<'_>, task: &Task) -> Option<ReadAhead> {
    let (header, range) = (task.header(), task.range());
    if header.op == Op::Prefetch {
        let comes_from_previous_object = task.is_read_ahead() && range.start == 0;
        if comes_from_previous_object {
            let object_is_new = cx.object.contents.buckets().is_none();
            cx.object.streams.inherit(header.arg as u32, range.end, object_is_new);
        }
        return None;
    }
    if !cx.object.streams.note_read(range) {
        return None;
    }
    // Guests boot from the short files of a shared image, and only the first guest waits for each. Reading
    // on past their ends would nearly double the store's work.
    let is_booting = header.flags.contains(Flags::FROZEN) && cx.object.streams.is_in_short_file();
    if is_booting { None } else { continue_stream(cx) }
}

fn continue_stream(cx: &mut ObjectContext<'_>) -> Option<ReadAhead> {
    let limits = scans::stream_limits(cx);
    if cx.object.streams.has_scan_passed(limits) {
        scans::demote(cx);
    }
    cx.object.streams.top_up(limits)
}

/// Starts reading ahead of `read`.
pub(super) fn start(cx: &mut ObjectContext<'_>, read: &Header, read_ahead: ReadAhead) {
    let (ReadAhead { bytes, stream_length }, name) = (read_ahead, cx.name());
    let object_bytes = cx.shared().options().object_bytes;
    // An object that is larger than expected has no known end to cross.
    let end =
        if read.offset < object_bytes.into() { object_bytes } else { MAX_OBJECT_BYTES as u32 };
    // `arg` tells the next object how long the stream has been. The request never leaves the cache.
    let header = Header::new(Op::Prefetch).arg(stream_length.into());
    let header = header.under(read.volume_id(), read.lease_epoch());
    let header = header.flags(Flags(read.flags.0 & Flags::FROZEN.0));
    submit(cx, header, &name, bytes.start..bytes.end.min(end));
    if bytes.end <= end {
        return;
    }
    // If this object is a clone's copy, the next one is most likely still inherited from the source.
    let (header, name) = cx.object.contents.source().map_or((header, name), |source| {
        (header.under(read.volume_id(), source.epoch).flags(Flags::FROZEN), source.name)
    });
    if let Some(next) = next_object(name.as_bytes()) {
        submit(
            cx,
            header,
            &next,
            bytes.start.saturating_sub(end)..(bytes.end - end).min(object_bytes),
        );
    }
}

/// Starts one read-ahead task, unless the cache is short of requests.
fn submit(cx: &mut ObjectContext<'_>, header: Header, object: &ObjectName, bytes: Range<u32>) {
    let shared = cx.shared();
    if bytes.is_empty() || shared.mode() != Mode::Serving || !shared.begin_read_ahead() {
        return;
    }
    let Some(mut request) = cx.worker.alloc(0) else { return shared.end_read_ahead() };
    request.set(header.range(bytes.start.into(), bytes.len() as u32), object);
    route(
        &mut cx.worker,
        object,
        Task { origin: Origin::ReadAhead, ..Task::new(request.into_request()) },
    );
}

/// The name that follows `name`, if it ends in a number of eight hex digits.
fn next_object(name: &[u8]) -> Option<ObjectName> {
    let prefix = &name[..name.len().checked_sub(8)?];
    let number = ObjectName::number_of(name, prefix)?.checked_add(1)?;
    ObjectName::numbered(Namespace::DATA, prefix, number).ok()
}
