//! A standby's dealings with the store: taking a volume over, and finding out that it never will.

use std::time::Instant;

use bucketpool::MAX_POSITIONS;
use runtime::Notice;
use xseg::payload::{Extents, Lease};
use xseg::{Fault, Flags, Header, Namespace, ObjectName, Op, Outcome, Reply, Request};

use super::{Phase, SILENCE, Standby};
use crate::batch::{pack, plan};

/// As many as a table of one page holds.
const EXTENTS: usize = 512;
const WRITES_AT_ONCE: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Step {
    TakeLease,
    /// Tells a primary that is still alive to stop serving what it has cached.
    Announce,
    /// From this replica and position on.
    Store(usize, u32),
    Release,
    Done,
}

/// The promotion of one volume. It can be repeated, so one that fails or is killed loses nothing.
#[derive(Debug)]
pub(super) struct Promotion {
    request: Request,
    pub(super) volume: u64,
    session: u64,
    /// Of the lease that it has taken.
    epoch: u64,
    next: Step,
    out: usize,
    outcome: Outcome,
}

impl Standby {
    pub(super) fn promote(&mut self, request: Request) {
        let volume = request.header().volume;
        let session = match self.sessions.iter().find(|session| session.volume == volume) {
            _ if self.promotion.is_some() => Err(Fault::Busy),
            Some(session) if session.is(Phase::Stale) => Err(Fault::Conflict),
            found => found.map(|session| session.number).ok_or(Fault::NotFound),
        };
        match session {
            Ok(session) => {
                let (epoch, next, out, outcome) = (0, Step::TakeLease, 0, Ok(0));
                self.promotion =
                    Some(Promotion { request, volume, session, epoch, next, out, outcome });
            }
            Err(fault) => self.endpoint.reply(request, Err(fault)),
        }
    }

    pub(super) fn advance_promotion(&mut self) {
        let Some(mut promotion) = self.promotion.take() else { return };
        while promotion.outcome.is_ok() && self.step(&mut promotion).is_some() {}
        if promotion.out == 0 && (promotion.next == Step::Done || promotion.outcome.is_err()) {
            self.endpoint.reply(promotion.request, promotion.outcome);
        } else {
            self.promotion = Some(promotion);
        }
    }

    /// Returns `None` if the promotion has to wait for a reply.
    fn step(&mut self, promotion: &mut Promotion) -> Option<()> {
        let Promotion { volume, session, next, out, .. } = *promotion;
        let header = |op| Header::new(op).lease(volume, 0);
        promotion.next = match next {
            Step::TakeLease if out == 0 => {
                self.ask(header(Op::Acquire).flags(Flags::TAKE_OVER | Flags::FORCE), session)?;
                promotion.out += 1;
                return None;
            }
            Step::Announce => {
                let mut request = self.endpoint.alloc(Notice::BYTES)?;
                let notice = Notice::Takeover(promotion.epoch ^ volume);
                let (header, object) = notice.locate(Op::Write);
                request.set(header, &object);
                request.data().write(&notice.encode());
                self.endpoint.submit(request, self.blocker, session);
                promotion.out += 1;
                Step::Store(0, 0)
            }
            Step::Store(slot, position) if out < WRITES_AT_ONCE => {
                self.store(promotion, slot, position)?
            }
            Step::Release if out == 0 => {
                self.ask(header(Op::Release), session)?;
                promotion.out += 1;
                Step::Done
            }
            _ => return None,
        };
        Some(())
    }

    fn store(&mut self, promotion: &mut Promotion, slot: usize, position: u32) -> Option<Step> {
        let (grid, bucket_bytes) = (self.replicas.grid, self.pool().geometry().bucket_bytes());
        let memory = self.endpoint.port().segment().geometry().buffer_bytes_per_port();
        let bytes = (memory / 32).clamp(bucket_bytes, 1 << 20);
        let Some((slot, replica)) = self.replicas.next_of(promotion.session, slot) else {
            return Some(Step::Release);
        };
        if position == 0 {
            // An attempt that failed has left its marks.
            replica
                .owner
                .for_each_mut(0..MAX_POSITIONS, |_, mut bucket| bucket.end_write_back(false));
        }
        let Some(batch) = plan(&replica.owner, grid, position, bytes, EXTENTS) else {
            return Some(Step::Store(slot + 1, 0));
        };
        let mut request = self.endpoint.alloc_reserved(Extents::table_bytes(EXTENTS) + bytes)?;
        pack(&mut replica.owner, grid, &batch, &request);
        let header = Header::new(Op::WriteExtents).lease(promotion.volume, promotion.epoch);
        request.set(header.arg(batch.extents as u64).flags(Flags::FUA), &replica.name());
        self.endpoint.submit(request, self.blocker, promotion.session);
        promotion.out += 1;
        Some(Step::Store(slot, batch.positions.end))
    }

    fn ask(&mut self, header: Header, session: u64) -> Option<()> {
        let mut request = self.endpoint.alloc(Lease::BYTES)?;
        request.set(header, &ObjectName::empty(Namespace::DATA));
        Lease(request.data()).set_holder(self.holder.as_bytes());
        Lease(request.data()).set_session(0, session);
        self.endpoint.submit(request, self.blocker, session);
        Some(())
    }

    /// Asks the store about one silent session. Without force, asking changes nothing.
    pub(super) fn check_silent(&mut self, now: Instant) {
        if self.next_check.is_none_or(|due| now < due) {
            return;
        }
        let silent = self.sessions.iter_mut().find(|session| now >= session.heard + SILENCE);
        let asked = silent.map(|session| {
            session.heard = now;
            (Header::new(Op::Acquire).lease(session.volume, 0), session.number)
        });
        let sent =
            asked.and_then(|(header, session)| self.ask(header.flags(Flags::TAKE_OVER), session));
        self.next_check = sent.is_none().then(|| now + SILENCE / 4);
    }

    pub(super) fn land(
        &mut self,
        Reply { request, mut outcome, tag: number, .. }: Reply,
        now: Instant,
    ) {
        let header = *request.header();
        let is_check = header.op == Op::Acquire && !header.flags.contains(Flags::FORCE);
        let phase = match (header.op, outcome) {
            (Op::Acquire, Ok(_)) => Some(Phase::Promoted),
            // The volume has been closed in good order.
            (Op::Acquire, Err(Fault::Conflict))
                if Lease(request.data()).current_holder(&mut [0; _]).is_empty() =>
            {
                outcome = Err(Fault::NotFound);
                self.end(number);
                None
            }
            (Op::Acquire, Err(Fault::Conflict)) => Some(Phase::Stale),
            (Op::Release, Ok(_)) => {
                self.end(number);
                None
            }
            _ => None,
        };
        if let Some((phase, session)) =
            phase.zip(self.sessions.iter_mut().find(|it| it.number == number))
        {
            session.record.set_note(phase as u64);
        }
        if phase == Some(Phase::Stale) {
            self.replicas.drop_session(number);
        }
        if is_check {
            self.next_check = Some(now);
        } else if let Some(promotion) = &mut self.promotion {
            promotion.out -= 1;
            if let (Op::Acquire, Ok(epoch)) = (header.op, outcome) {
                (promotion.epoch, promotion.next) = (epoch, Step::Announce);
            }
            // The notice is only a hint, and must not keep the data from the store.
            if header.op == Op::Write {
                outcome = Ok(0);
            }
            let stored = match header.op {
                Op::WriteExtents => Extents::new(request.data(), header.arg as usize)
                    .flatten()
                    .map(|(_, data)| data.len())
                    .sum(),
                _ => 0,
            };
            promotion.outcome =
                promotion.outcome.and_then(|bytes| outcome.map(|_| bytes + stored as u64));
        }
    }
}
