//! The promotion of one volume: take its lease, store what the standby holds, and give the lease up.
//!
//! Nothing is dropped until the last step has succeeded. So a promotion that fails, or is killed, can
//! be repeated.

use xseg::payload::Extents;
use xseg::view::WriteExtents;
use xseg::{Data, Epoch, Fault, Header, Op, Outcome, SessionId, VolumeId};

use super::replicas::{Cursor, Replicas};
use super::store_request::{Kind, MAX_EXTENTS, StoreRequest};

const MAX_WRITES_IN_FLIGHT: usize = 16;

/// What a promotion wants done next.
#[derive(Clone, Debug)]
pub enum PromotionAction {
    /// Send this to the store. If there is no buffer for it now, poll again after the next reply.
    Send(StoreRequest),
    /// The promotion is over. Answer its request with this: the bytes stored, or a fault.
    Finish(Outcome),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Step {
    TakeLease,
    Announce(Epoch),
    Store(Epoch, Cursor),
    Release,
    Done,
}

#[derive(Debug)]
pub(super) struct Promotion {
    volume: VolumeId,
    session: SessionId,
    next: Step,
    in_flight: usize,
    /// The bytes stored so far, or the first fault.
    outcome: Outcome,
}

impl Promotion {
    pub(super) fn new(volume: VolumeId, session: SessionId) -> Self {
        Self { volume, session, next: Step::TakeLease, in_flight: 0, outcome: Ok(0) }
    }

    pub(super) fn volume(&self) -> VolumeId {
        self.volume
    }

    /// Returns `None` if the promotion waits for a reply. A write carries `data_bytes` at most.
    pub(super) fn poll(
        &mut self,
        replicas: &mut Replicas,
        data_bytes: usize,
    ) -> Option<PromotionAction> {
        let is_idle = self.in_flight == 0;
        if self.outcome.is_err() || self.next == Step::Done {
            return is_idle.then_some(PromotionAction::Finish(self.outcome));
        }
        let kind = match self.next {
            Step::TakeLease if is_idle => Kind::TakeLease,
            Step::Announce(epoch) => Kind::Announce(epoch),
            Step::Store(epoch, cursor) if self.in_flight < MAX_WRITES_IN_FLIGHT => {
                let Some(batch) =
                    replicas.next_batch(self.session, cursor, data_bytes, MAX_EXTENTS)
                else {
                    self.next = Step::Release;
                    return self.poll(replicas, data_bytes);
                };
                Kind::Write { epoch, batch, data_bytes }
            }
            Step::Release if is_idle => Kind::Release,
            _ => return None,
        };
        Some(PromotionAction::Send(StoreRequest::new(self.volume, self.session, kind)))
    }

    pub(super) fn request_sent(&mut self, kind: &Kind) {
        self.in_flight += 1;
        self.next = match kind {
            // The next step needs the epoch, which comes with the reply.
            Kind::TakeLease => Step::TakeLease,
            Kind::Announce(epoch) => Step::Store(*epoch, Cursor::default()),
            Kind::Write { epoch, batch, .. } => Step::Store(*epoch, batch.end()),
            Kind::Release => Step::Done,
            Kind::Check => unreachable!("a check is no part of a promotion"),
        };
    }

    pub(super) fn reply_received(&mut self, header: Header, buffer: Data<'_>, outcome: Outcome) {
        self.in_flight -= 1;
        let stored = match header.op {
            Op::Acquire => outcome.and_then(|epoch| {
                self.next = Step::Announce(Epoch::new(epoch).ok_or(Fault::Damaged)?);
                Ok(0)
            }),
            // The notice is only a hint, so its failure must not keep the data from the store.
            Op::Write => Ok(0),
            _ => outcome.map(|_| bytes_written(header, buffer)),
        };
        self.outcome = self.outcome.and_then(|total| Ok(total + stored?));
    }
}

fn bytes_written(header: Header, buffer: Data<'_>) -> u64 {
    let Some(write) = WriteExtents::of(header) else { return 0 };
    Extents::new(buffer, write.count()).flatten().map(|(_, data)| data.len() as u64).sum()
}
