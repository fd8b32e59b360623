//! Taking in the reply to one of a job's requests.

use xseg::{Fault, Flags, Reply};

use super::{Driver, Kind};
use crate::map::Slot;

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
        match (sent, outcome) {
            // An inherited object is reclaimed once a copy hides it, perhaps under a slow read.
            (Sent::Read, Err(Fault::NotFound))
                if slot.level == 0
                    || state.map.layer(slot.level).object(number) != request.object() =>
            {
                (job.cursor, outcome) = (job.start, Ok(0));
            }
            // Or the copy that hides it was reported as failed. Copying again finds that out.
            (Sent::Read, Err(Fault::NotFound)) if state.map_in_doubt && slot.level != top => {
                (job.kind, job.cursor, outcome) =
                    (Kind::Read { copy_first: true }, job.start, Ok(0));
            }
            (Sent::Prefetch, Err(Fault::NotFound)) => outcome = Ok(0),
            (Sent::Read | Sent::Prefetch, _) | (Sent::Flush, Err(_)) => {}
            (Sent::Flush, Ok(_)) => state.flushed = state.flushed.max(job.covers),
            (Sent::Write | Sent::Zero, _) => {
                state.map.set(number, Slot { writers: slot.writers - 1, ..slot });
                let durable = sent == Sent::Zero || request.header().flags.contains(Flags::FUA);
                state.written += u64::from(!durable);
                state.map_in_doubt |= outcome.is_err();
            }
            (Sent::Copy | Sent::Empty | Sent::Delete, _) => {
                let slot = match sent {
                    _ if outcome.is_err() => slot,
                    Sent::Delete => Slot::default(),
                    _ => slot.raised(top, sent == Sent::Empty),
                };
                state.map.set(number, Slot { busy: false, ..slot });
                state.map_in_doubt |= outcome.is_err();
                if std::mem::take(&mut state.has_waiters) {
                    self.context.wake_drivers();
                }
            }
        }
        state.fenced |= outcome == Err(Fault::Fenced);
        state.in_flight -= 1;
        if state.paused && state.in_flight == 0 {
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
