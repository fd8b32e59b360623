//! Taking in the reply to one of a job's requests.

use xseg::payload::CacheToken;
use xseg::{Fault, Flags, Reply};

use super::{Driver, Kind};
use crate::map::Slot;

/// How often a job may start over before it fails. A long command's requests each count.
const MAX_RESTARTS: u8 = 100;

/// What a request was sent for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Sent {
    Read,
    Prefetch,
    Flush,
    Write,
    Zero,
    /// To bring an inherited object to the top layer.
    Copy,
    /// To hide an inherited object.
    Empty,
    Delete,
}

impl Sent {
    const ALL: [Self; 8] = {
        use Sent::*;
        [Read, Prefetch, Flush, Write, Zero, Copy, Empty, Delete]
    };

    pub(super) fn tag(self, job: u16, object: u32) -> u64 {
        (self as u64) << 48 | u64::from(job) << 32 | u64::from(object)
    }

    fn from_tag(tag: u64) -> (Self, u16, u32) {
        (Self::ALL[(tag >> 48) as usize], (tag >> 32) as u16, tag as u32)
    }
}

impl Driver {
    pub(super) fn land(&mut self, Reply { request, mut outcome, tag, .. }: Reply) {
        let (sent, index, number) = Sent::from_tag(tag);
        let Some(job) = &mut self.jobs[usize::from(index)] else { return };
        let volume = job.disk.volume();
        let mut state = volume.state.lock();
        let (slot, top) = (state.map.slot(number), state.map.top_level());
        let receipt = outcome.ok().and_then(CacheToken::from_bits);
        let mut must_restart = outcome == Err(Fault::Conflict);
        if must_restart {
            state.pool.refused();
        }
        match (sent, outcome) {
            // An inherited object is reclaimed once a copy hides it, perhaps under a slow read.
            (Sent::Read, Err(Fault::NotFound))
                if slot.level == 0
                    || state.map.layer(slot.level).object(number) != request.object() =>
            {
                must_restart = true;
            }
            // Or the copy that hides it was reported as failed. Copying again finds that out.
            (Sent::Read, Err(Fault::NotFound)) if state.map_in_doubt && slot.level != top => {
                (job.kind, must_restart) = (Kind::Read { copy_first: true }, true);
            }
            (Sent::Prefetch, Err(Fault::NotFound)) => outcome = Ok(0),
            (Sent::Read | Sent::Prefetch, _) | (Sent::Flush, Err(_)) => {}
            (Sent::Flush, Ok(_)) => state.flushed = state.flushed.max(job.covers),
            (Sent::Write | Sent::Zero, _) => {
                state.map.set(number, Slot { writers: slot.writers - 1, ..slot });
            }
            (Sent::Copy | Sent::Empty | Sent::Delete, _) => {
                let slot = match sent {
                    _ if outcome.is_err() => slot,
                    Sent::Delete => Slot::default(),
                    _ => slot.raised(top, sent == Sent::Empty),
                };
                state.map.set(number, Slot { busy: false, ..slot });
            }
        }
        if !matches!(sent, Sent::Read | Sent::Prefetch | Sent::Flush) {
            job.disk.end_change(&mut state);
            let is_plain = sent == Sent::Write && !request.header().flags.contains(Flags::FUA);
            state.written += u64::from(is_plain || receipt.is_some());
            let written = state.written;
            receipt.into_iter().for_each(|token| state.pool.acknowledged(token, written));
            state.map_in_doubt |= outcome.is_err();
            if std::mem::take(&mut state.has_waiters) {
                self.context.wake_drivers();
            }
        }
        if must_restart {
            job.restarts = job.restarts.saturating_add(1);
            job.cursor = job.start;
            outcome = if job.restarts > MAX_RESTARTS { Err(Fault::Io) } else { Ok(0) };
        } else {
            state.progress.end_wait(&mut job.waiting);
        }
        state.lease_lost |= outcome == Err(Fault::Fenced);
        state.in_flight -= 1;
        if (state.paused || state.pool.successor.is_some()) && state.in_flight == 0 {
            self.context.stir();
        }
        drop(state);
        job.out -= 1;
        job.result = job.result.and(outcome.map(drop).map_err(Into::into));
        if matches!(sent, Sent::Read | Sent::Write) {
            job.buffer = Some(request);
        } else {
            drop(request);
        }
        self.advance(index);
    }
}
