//! One write-back of an object: it has the store make a pending copy-up, and then stores all dirty
//! sectors, in as many requests as that takes. The dirty list decides when one begins.
//!
//! Sectors become clean as the store answers each request. With a commit log they do so only at the
//! end, when the log cancels their records: until then a flush must still find them, and log them.

use std::io::Write;
use std::ops::Range;

use bucketpool::{Counts, MAX_POSITIONS, SECTOR_BYTES, State};
use records::{Batch, CopyUpSource};
use xseg::payload::Extents;
use xseg::view::CopyObject;
use xseg::{Epoch, Fault, Flags, MAX_OBJECT_BYTES, Namespace, ObjectName};

use super::context::ObjectContext;
use super::{buckets, log, transfer};
use crate::commit_log::{Goal, Stored};
use crate::context::OwnRequest;
use crate::in_flight::Purpose;
use crate::object::Phase;
use crate::store_queue::Flow;
use crate::traffic::Count;

pub(super) fn begin(cx: &mut ObjectContext<'_>) {
    cx.shared().dirty().update(|list| list.write_back_began(cx.node()));
    cx.object.write_back.begin();
    if cx.shared().log().is_some() {
        log::write_back_began(cx);
    }
}

/// Sends the write-back's next request, or ends it, or leaves it in a phase in which it waits.
pub(super) fn advance(cx: &mut ObjectContext<'_>) {
    match cx.object.write_back.phase() {
        Phase::AwaitingTransfers | Phase::Forgetting => {
            transfer::forget_stored_sectors(cx);
            if cx.object.write_back.phase() != Phase::BetweenRequests {
                return;
            }
        }
        Phase::BetweenRequests | Phase::AwaitingRequest | Phase::AwaitingDirectChanges => {}
        phase @ (Phase::Idle | Phase::Sending) => unreachable!("nothing to advance in {phase:?}"),
    }
    if cx.object.write_back.is_stored() {
        return end(cx, Ok(()));
    }
    // No eviction can reach what the earlier requests have stored of an object that is evicted already.
    if cx.object.write_back.cursor() > 0 && cx.entry().is_evicted() {
        buckets::release_clean(cx);
        cx.update_accounts();
    }
    if cx.has_in_flight(Purpose::is_direct) {
        return cx.object.write_back.enter(Phase::AwaitingDirectChanges);
    }
    cx.object.write_back.enter(Phase::BetweenRequests);
    match cx.object.contents.pending_source() {
        Some(source) if !is_fenced(cx) => send_copy_up(cx, &source),
        _ => send_sectors(cx),
    }
}

/// How many buckets have dirty sectors that are not yet on their way to the store.
fn unsent(counts: Counts) -> usize {
    counts.of(State::Dirty)
}

fn is_fenced(cx: &ObjectContext<'_>) -> bool {
    cx.volume().is_fenced(cx.object.contents.epoch())
}

/// A request for the write-back. Without one, the write-back waits. A small one may come from the
/// loads' memory, so that large write-backs do not hold up another volume's flush. With a log it may
/// not: it could be held until the log has been shipped, which needs that memory.
fn alloc<'a>(cx: &mut ObjectContext<'a>, bytes: usize) -> Option<OwnRequest<'a>> {
    let is_small = bytes <= cx.shared().limits().load_bytes / 4;
    let has_room =
        cx.has_room_at_store(Flow::WriteBacks) && cx.worker.packing_budget().allows(bytes);
    let mut request = has_room.then(|| cx.worker.alloc_reserved(bytes)).flatten();
    if request.is_none() && has_room && is_small && cx.shared().log().is_none() {
        request = cx.worker.alloc(bytes);
    }
    if request.is_none() {
        cx.object.write_back.enter(Phase::AwaitingRequest);
        cx.write_back_waits_for_request();
    }
    request
}

fn send(cx: &mut ObjectContext<'_>, request: OwnRequest<'_>, purpose: Purpose, bytes: Range<u32>) {
    cx.object.write_back.enter(Phase::Sending);
    match purpose {
        Purpose::WriteBack => {
            log::send_in_order(cx, request.into_request(), (purpose, Goal::WriteBack), bytes)
        }
        _ => cx.send(request.into_request(), purpose, bytes),
    }
}

fn send_copy_up(cx: &mut ObjectContext<'_>, source: &CopyUpSource) {
    let source_name = source.name.as_bytes();
    let Some(mut request) = alloc(cx, source_name.len()) else { return };
    let header = cx.under_lease(CopyObject::frozen(source_name.len(), source.epoch).header());
    request.set(header.flags(header.flags | Flags::FUA), &cx.name());
    request.data().write(source_name);
    send(cx, request, Purpose::CopyUp, 0..0);
}

/// The bytes of a request's table of extents, and the bytes of data after it. They are estimated from
/// the number of dirty buckets, so that a write-back that then has to wait has done little work.
fn buffer_sizes(dirty_buckets: usize, bucket_bytes: usize, max_bytes: usize) -> (usize, usize) {
    let dirty_bytes = dirty_buckets * bucket_bytes;
    // At worst every other sector is dirty, and each of those is an extent.
    let worst_case = dirty_bytes.min(max_bytes / 2).div_ceil(2 * SECTOR_BYTES).max(dirty_buckets);
    let fit_in_a_quarter = max_bytes / 4 / Extents::ENTRY_BYTES;
    let table_bytes =
        Extents::table_bytes(worst_case.min(Extents::MAX_COUNT).min(fit_in_a_quarter));
    (table_bytes, dirty_bytes.min(max_bytes - table_bytes))
}

/// Sends the next batch of dirty sectors, or ends the write-back if there is none.
fn send_sectors(cx: &mut ObjectContext<'_>) {
    let (grid, dirty_buckets) = (cx.grid(), unsent(cx.object.contents.counts()));
    if dirty_buckets == 0 {
        return succeed(cx);
    }
    let max_bytes = cx.max_request_bytes(Flow::WriteBacks, cx.shared().limits().write_back_bytes);
    let (table_bytes, data_bytes) = buffer_sizes(dirty_buckets, grid.bucket_bytes(), max_bytes);
    let Some(mut request) = alloc(cx, table_bytes + data_bytes) else { return };

    let (cursor, max_extents) = (cx.object.write_back.cursor(), table_bytes / Extents::ENTRY_BYTES);
    let buckets = cx.object.contents.buckets_mut().expect("dirty sectors are in buckets");
    let Some(batch) = Batch::plan(buckets, grid, cursor, data_bytes, max_extents) else {
        // The dirty buckets are all behind the cursor, and so belong to the next write-back.
        drop(request);
        return succeed(cx);
    };
    let header = batch.pack(buckets, grid, request.data());
    cx.worker.packing_budget().spend(data_bytes);
    // If this batch has everything, do not chase later writes. They get a write-back of their own.
    let has_everything = unsent(buckets.counts()) == 0;
    cx.object.write_back.set_cursor(if has_everything {
        MAX_POSITIONS
    } else {
        batch.positions().end
    });

    let purpose = if is_fenced(cx) {
        request.set(header, &aside_name(cx.entry().name(), cx.object.contents.epoch()));
        Purpose::SetAside
    } else {
        request.set(cx.under_lease(header), &cx.name());
        Purpose::WriteBack
    };
    send(cx, request, purpose, grid.bytes(&batch.positions()));
}

/// Where the data of a lost lease is kept: under the object's name, cut to fit, and the lost epoch.
fn aside_name(name: &[u8], epoch: Option<Epoch>) -> ObjectName {
    const SUFFIX_BYTES: usize = 17;
    let mut bytes = [0; ObjectName::MAX_BYTES];
    let len = name.len().min(bytes.len() - SUFFIX_BYTES);
    bytes[..len].copy_from_slice(&name[..len]);
    write!(&mut bytes[len..], "@{:016x}", Epoch::encode(epoch)).expect("there is room for it");
    ObjectName::new(Namespace::ASIDE, &bytes[..len + SUFFIX_BYTES]).expect("it was cut to fit")
}

/// Takes in the store's answer to the write-back's request for `bytes`. Returns an error if that has
/// ended the write-back.
pub(super) fn complete(
    cx: &mut ObjectContext<'_>,
    purpose: Purpose,
    bytes: Range<u32>,
    result: Result<(), Fault>,
) -> Result<(), Fault> {
    assert_eq!(cx.object.write_back.phase(), Phase::Sending);
    let sent_bytes = end_writing(cx, &bytes, result.is_ok());
    if result.is_err() && cx.shared().log().is_some() {
        end_writing(cx, &(0..MAX_OBJECT_BYTES as u32), false);
    }
    let volume = cx.volume().id();
    match (result, cx.object.contents.epoch()) {
        (Ok(()), _) if purpose == Purpose::SetAside => {
            cx.worker.count(volume, [(Count::SetAsideBytes, sent_bytes)]);
        }
        (Ok(()), _) => {
            if purpose == Purpose::CopyUp {
                cx.object.contents.mark_copy_up_stored();
            }
            cx.object.contents.mark_in_store();
            cx.worker
                .count(volume, [(Count::StoreWrites, 1), (Count::StoreWriteBytes, sent_bytes)]);
        }
        (Err(Fault::Fenced), Some(epoch)) if purpose != Purpose::SetAside => lease_lost(cx, epoch),
        (Err(fault), _) => {
            end(cx, Err(fault));
            return Err(fault);
        }
    }
    Ok(())
}

/// Makes the sectors of `bytes` that were being written clean if they `are_stored`, and plain dirty if
/// not. Returns how many bytes they are.
fn end_writing(cx: &mut ObjectContext<'_>, bytes: &Range<u32>, are_stored: bool) -> u64 {
    // Sectors that the second copy has stay marked until it has dropped them.
    let waits_for_end = are_stored && cx.shared().log().is_some();
    let must_forget = are_stored && !waits_for_end && cx.is_mirrored();
    let phase = if must_forget { Phase::AwaitingTransfers } else { Phase::BetweenRequests };
    cx.object.write_back.enter(phase);
    let (positions, mut sent_bytes) = (cx.grid().positions(bytes), 0);
    if let Some(buckets) = cx.object.contents.buckets_mut() {
        buckets.for_each_mut(positions, |_, mut bucket| {
            sent_bytes += bucket.masks().writing.runs().map(|run| run.len() as u64).sum::<u64>();
            if !must_forget && !waits_for_end {
                bucket.end_write_back(are_stored);
            }
        });
    }
    // Parked tasks run next, and may make other buckets dirty. That must not hide this change.
    cx.update_accounts();
    sent_bytes
}

/// Another writer has the volume. The write-back starts over, and sets the dirty data aside.
fn lease_lost(cx: &mut ObjectContext<'_>, epoch: Epoch) {
    let volume = cx.volume().id();
    if !is_fenced(cx) {
        tracing::error!(
            volume = xseg::VolumeId::encode(volume),
            "another writer has taken the volume; its dirty data here goes to the store's `aside` \
             namespace, as OBJECT@{:016x}",
            epoch.get()
        );
    }
    cx.shared().fence(volume, epoch);
    cx.object.write_back.set_cursor(0);
}

/// The store has answered the write-back's last request.
fn succeed(cx: &mut ObjectContext<'_>) {
    if let Some(link) = cx.shared().log() {
        log::keep_relogged_sectors_dirty(cx, link);
        cx.object.write_back.note_stored();
        cx.object.write_back.enter(Phase::AwaitingTransfers);
        transfer::forget_stored_sectors(cx);
        if cx.object.write_back.phase() != Phase::BetweenRequests {
            return;
        }
    }
    end(cx, Ok(()));
}

fn end(cx: &mut ObjectContext<'_>, result: Result<(), Fault>) {
    let shared = cx.shared();
    let has_set_everything_aside =
        result.is_ok() && is_fenced(cx) && !cx.object.write_back.has_unsent_write();
    if has_set_everything_aside {
        // What was set aside is marked clean, but it is not what the store has. Loads that are in
        // flight will find nothing to fill.
        cx.drop_contents();
    }
    cx.object.write_back.end(result.is_err());
    cx.update_accounts();
    if let Some(link) = shared.log() {
        let stored = match result {
            Err(_) => Stored::Nothing,
            Ok(()) if is_fenced(cx) => Stored::Aside,
            Ok(()) if cx.object.write_back.is_listed() => Stored::EarlierWrites,
            Ok(()) => Stored::Everything,
        };
        log::write_back_ended(cx, link, stored);
    }
    let now_clean = shared.dirty().update(|list| {
        let now_clean = list.write_back_ended(cx.node(), result, cx.worker.now());
        now_clean.inspect(|_| shared.accounts().object_cleaned(cx.slot(), cx.entry().index()))
    });
    assert_eq!(now_clean.is_some(), !cx.object.write_back.is_listed(), "the dirty list agrees");
    if let Some(object) = now_clean {
        // A flush is about to be told that the store has this object's writes.
        assert_eq!(cx.object.contents.counts().unstored(), 0, "dirty data is always listed");
        drop(shared.index().attach(object.handle));
    }
    shared.copy_link().note_cache_changed();
    if result.is_err() {
        // Retry every waiter, so that `wait_for` fails the orphans now that the store is failing.
        shared.waits().rules_changed();
    }
}
