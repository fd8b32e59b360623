//! Scanning for objects, deleting them and writing them back.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use xseg::payload::{Presence, PresenceMap};
use xseg::view::{Scan, Unstored};
use xseg::{Fault, Flags, Header, ObjectName, Op, Outcome, VolumeId};

use crate::Error;
use crate::context::Context;

/// What an error says could not be done, if a flush fails.
pub(super) const WRITE_BACK: &str = "write dirty data back";
/// The most object numbers that one scan request covers.
const OBJECTS_PER_SCAN: usize = 1 << 20;
const MAX_IN_FLIGHT: usize = 96;

/// Whether `result` failed because the store is full.
pub(super) fn is_no_space<T>(result: &Result<T, Error>) -> bool {
    matches!(result, Err(Error::Store { fault: Fault::NoSpace, .. }))
}

/// Has the cache store its dirty data of volume `id`, whichever lease that was written under. This
/// does not notice a lost pool; `flush_volume` does.
pub(super) async fn write_back(context: &Context, id: VolumeId) -> Result<(), Error> {
    let header = Header::new(Op::Flush).under(Some(id), None).flags(Flags::FUA);
    context.call(WRITE_BACK, header, None).await.map(drop)
}

/// Like [`write_back`], for every volume.
pub(super) async fn write_back_all(context: &Context) -> Result<(), Error> {
    context.call(WRITE_BACK, Header::new(Op::Flush).flags(Flags::FUA), None).await.map(drop)
}

/// The objects that have `prefix` and one of `numbers`, in ascending order. `unstored` says which count of
/// those that so far exist only in the cache.
pub(super) async fn scan(
    context: &Context,
    prefix: &ObjectName,
    numbers: Range<u32>,
    unstored: Unstored,
) -> Result<Vec<(u32, Presence)>, Error> {
    // A presence map has four objects in a byte, and takes half of the port's buffers at most.
    let port_bytes = context.segment.geometry().buffer_bytes_per_port();
    let (per_scan, mut found) = ((2 * port_bytes).clamp(1, OBJECTS_PER_SCAN), Vec::new());
    for first in numbers.clone().step_by(per_scan) {
        let count = (numbers.end - first).min(per_scan as u32);
        let header = Scan::new(first, count, unstored).header();
        let bytes = PresenceMap::bytes(count as usize);
        let request = context.submit_large(header, prefix, bytes, |buffer| buffer.fill(0)).await?;
        let reply = request.checked_reply("list a volume's objects").await?;
        let presence_map = PresenceMap(reply.request.data());
        let entries = (0..count).map(|index| (first + index, presence_map.get(index as usize)));
        found.extend(entries.filter(|&(_, presence)| presence != Presence::Absent));
    }
    Ok(found)
}

/// Deletes `objects`, each with a request that has `header`.
///
/// A mirrored cache stores a dirty object before it deletes it, so a full store can refuse a
/// delete. The other deletes are still sent, since they make room, and the refusal is returned at
/// the end.
pub(super) async fn delete(
    context: &Context,
    header: Header,
    objects: impl Iterator<Item = ObjectName>,
) -> Result<(), Error> {
    let mut no_space = Ok(());
    let judge = |_, outcome: Outcome| {
        match outcome.map(drop).map_err(|fault| Error::Store { action: "delete an object", fault })
        {
            refused if is_no_space(&refused) => no_space = refused,
            other => return other,
        }
        Ok(())
    };
    ask_of_each(context, header, objects, judge).await.and(no_space)
}

/// Sends `header` for each of `objects`, many at a time, until `judge` fails. That is given each
/// object's place among them, and the outcome.
pub(super) async fn ask_of_each(
    context: &Context,
    header: Header,
    objects: impl Iterator<Item = ObjectName>,
    mut judge: impl FnMut(usize, Outcome) -> Result<(), Error>,
) -> Result<(), Error> {
    let port_share = context.segment.geometry().requests_per_port() * 3 / 8;
    let sharer = context.bulk_senders.clone();
    let (mut objects, mut in_flight) = (objects.peekable(), VecDeque::new());
    let (mut result, mut answered) = (Ok(()), 0);
    loop {
        // Such commands share the requests evenly, so that none waits behind another.
        let share = MAX_IN_FLIGHT.min(port_share) / (Arc::strong_count(&sharer) - 1);
        while let Some(object) = objects.peek().filter(|_| result.is_ok()) {
            // Commands that waited for a request while they held others could wait for each other.
            let request = match in_flight.len() {
                0 => Some(context.submit(header, object, 0, |_| ()).await),
                count if count < share => context.try_submit(header, object),
                _ => None,
            };
            let Some(request) = request else { break };
            in_flight.push_back(request);
            objects.next();
        }
        // Wait for every reply, even after an error. A delete that was left in flight could remove
        // an object that is written later.
        let Some(oldest) = in_flight.pop_front() else { return result };
        let outcome = oldest.reply().await.outcome;
        result = result.and(judge(answered, outcome));
        answered += 1;
    }
}
