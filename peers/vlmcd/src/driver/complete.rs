//! Applying the reply to one of a job's requests, to the job and to its volume.

use xseg::payload::CacheToken;
use xseg::{Fault, Flags, Outcome, Reply, Request};

use super::job::{Job, Kind, Purpose, RequestTag};
use super::masks;
use crate::Disk;
use crate::context::Context;
use crate::map::Slot;
use crate::migration::Tenure;
use crate::volume::State;

/// How often a job may start over before it fails. Each refused request counts, so a command with
/// several requests in flight uses up several restarts at once.
const MAX_RESTARTS: u8 = 100;

/// Completes the request that `reply` answers. The caller then advances the job.
#[inline]
pub(super) fn complete(context: &Context, disk: &Disk, job: &mut Job, reply: Reply) {
    let Reply { request, mut outcome, tag, .. } = reply;
    let RequestTag { purpose, object: number, map_version, .. } = RequestTag::unpack(tag);
    let mut state = disk.volume().state.lock();

    // A conflict means that the request's cache token was refused: the pool with the volume's
    // writes is gone. The job runs again once the manager has recovered the volume.
    let mut must_restart = outcome == Err(Fault::Conflict);
    if must_restart {
        state.pool.note_refused_token();
    }
    let is_outdated = purpose.is_read() && state.end_read(context, map_version);
    match (purpose, outcome) {
        // A shrink has cut the range off, and may have deleted its data. The restart fails the job.
        _ if is_outdated && job.end > state.size_bytes => must_restart = true,
        (Purpose::Read | Purpose::ReadMask, Err(Fault::NotFound)) => {
            must_restart = prepare_to_read_again(job, &state, &request, number);
        }
        (Purpose::Prefetch, Err(Fault::NotFound)) => outcome = Ok(0),
        (Purpose::Flush, Ok(_)) => state.note_flushed(job.writes_covered),
        _ if purpose.is_change() => {
            update_map(&mut state, purpose, number, outcome.is_ok());
            disk.end_change(&mut state);
            count_change(&mut state, purpose, &request, outcome);
            if std::mem::take(&mut state.has_blocked_jobs) {
                context.wake_drivers();
            }
        }
        _ => {}
    }
    if must_restart {
        job.restarts = job.restarts.saturating_add(1);
        job.cursor = job.start;
        outcome = if job.restarts > MAX_RESTARTS { Err(Fault::Io) } else { Ok(0) };
    } else {
        state.stalls.end_wait(&mut job.waiting_since);
    }
    state.lease_lost |= outcome == Err(Fault::Fenced);
    state.in_flight -= 1;
    let ends_wait_for_pause =
        state.is_paused && (is_outdated || !purpose.is_read()) && state.has_only_current_reads();
    let ends_wait_for_idle =
        state.in_flight == 0 && (state.pool.needs_recovery() || state.tenure == Tenure::Leaving);
    if ends_wait_for_pause || ends_wait_for_idle {
        context.notify_manager();
    }
    drop(state);

    job.in_flight -= 1;
    job.result = job.result.and(outcome.map(drop).map_err(Into::into));
    match purpose {
        Purpose::Read | Purpose::Write => {
            if let Some(mask) = job.mask.take() {
                masks::apply(mask.data(), job.start, request.data());
            }
            job.buffer = Some(request);
        }
        Purpose::ReadMask if !must_restart && job.result.is_ok() => job.mask = Some(request),
        _ => {}
    }
}

/// Handles a read that did not find its object or mask in a sealed layer. Returns whether reading again
/// can help.
///
/// Such an object is reclaimed once the volume's own copy hides it and nothing else can read it.
fn prepare_to_read_again(job: &mut Job, state: &State, read: &Request, number: u32) -> bool {
    let slot = state.map.slot(number);
    let is_hole = slot.level == 0;
    let mask = state.map.mask_layer(number).map(|layer| layer.mask(number));
    let has_moved = is_hole
        || state.map.layer(slot.level).object(number) != read.object()
            && mask != Some(read.object());
    if has_moved {
        // The object was hidden and reclaimed while the read was in flight. The map is up to date.
        return true;
    }
    // A copy that was reported as failed may have been made all the same, and then the map points
    // at the reclaimed source. Copying again succeeds in that case, and corrects the map. The store may
    // also have made a copy whose reply is still on its way, and the read then waits for that.
    let may_have_been_copied = (state.map_in_doubt || slot.busy) && state.map.is_inherited(slot);
    if may_have_been_copied {
        job.kind = Kind::Read { copy_first: true };
    }
    may_have_been_copied
}

/// Records in the map that a change to object `number` is no longer in flight.
#[inline]
fn update_map(state: &mut State, purpose: Purpose, number: u32, succeeded: bool) {
    let slot = state.map.slot(number);
    if matches!(purpose, Purpose::Write | Purpose::Zero) {
        return state.map.set(number, Slot { writers: slot.writers - 1, ..slot });
    }
    state.map.set(number, Slot { busy: false, ..slot });
    match (purpose, succeeded) {
        (Purpose::MakeMask, true) => state.map.move_mask_to_top(number),
        (Purpose::Delete, true) => state.map.set(number, Slot::default()),
        (_, true) => state.move_to_top(number, purpose == Purpose::Hide),
        (Purpose::MakeMask | Purpose::Delete, false) => {}
        (_, false) => state.map.doubt(number),
    }
}

/// Records whether a completed change needs a flush, and which cache's pool holds it until then.
#[inline]
fn count_change(state: &mut State, purpose: Purpose, request: &Request, outcome: Outcome) {
    // A cache answers with its token when the change is so far only in its pool.
    let cached_in = outcome.ok().and_then(CacheToken::from_bits);
    let is_buffered_write =
        purpose == Purpose::Write && !request.header().flags.contains(Flags::FUA);
    if is_buffered_write || cached_in.is_some() {
        state.writes_completed += 1;
    }
    if let Some(token) = cached_in {
        state.pool.note_cached_write(token, state.writes_completed);
    }
    state.map_in_doubt |= outcome.is_err();
}
