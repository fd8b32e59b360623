//! A stream's background work: shipping its log, giving its space back, and replaying it.

use std::time::Instant;

use engine::{Replay, ReplayStep};
use xseg::Fault;

use super::replay::Replayer;
use super::request::{Kind, STORE_RETRY, Sender};
use super::state::{Owner, Stage, Stream, Surroundings};
use crate::disk::Window;
use crate::pins::Mark;

/// What one pass over the streams asks of each.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Pass {
    /// Everything so far is due in the store, because of the limit on the lag.
    pub(crate) is_tick: bool,
    /// The ring wants its space before this position back.
    pub(crate) reclaim_before: u64,
    pub(crate) durable: u64,
    pub(crate) chunk_bytes: usize,
}

/// What keeps a stream from shipping its next chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lack {
    Nothing,
    /// The batch is not durable yet.
    Sync,
    /// The window has to move to this position.
    Read(u64),
    /// There is no request for it now. The window stays meanwhile.
    Request,
}

impl Stream {
    /// The first record that a replay could need, or that the store may lack.
    fn tail(&self, around: &Surroundings) -> Mark {
        if self.has_unpinned_records {
            return self.shipper.stored().tail;
        }
        let unreplayed = self.replayer.as_ref().and_then(Replayer::current).map(|it| it.mark);
        [around.pins.oldest(&self.pins), unreplayed]
            .into_iter()
            .flatten()
            .fold(self.shipper.answered(), Mark::min)
    }

    /// Has the objects written back whose records are in the ring's way, and ships what is due.
    pub(crate) fn ship(
        &mut self,
        around: &mut Surroundings,
        window: &Window,
        sender: &mut Sender<'_>,
        pass: Pass,
    ) -> Lack {
        while let Some(object) = around.pins.next_to_expedite(&mut self.pins, pass.reclaim_before) {
            sender.host().expedite(object);
        }
        // The age of a predecessor's commits is not known, and counts from now.
        if let Some(position) = self.last_commit.filter(|_| self.lag.is_empty()) {
            self.lag.committed(position, sender.now());
        }
        if !self.is_shipping() {
            return Lack::Nothing;
        }
        let is_in_the_way =
            self.needed_from().is_some_and(|position| position < pass.reclaim_before);
        if let Some(last) = self.last_batch.filter(|_| pass.is_tick || is_in_the_way) {
            let position = if pass.is_tick { last } else { last.min(pass.reclaim_before) };
            around.ring.sync(position);
            self.shipper.want(position);
        }
        self.shipper.end_back_off(sender.now());
        // The head goes first, since that is what write-backs are waiting for.
        self.shipper.maintain(
            sender,
            self.tail(around),
            pass.is_tick || is_in_the_way,
            pass.durable,
        );
        let lack = loop {
            match self.shipper.next_position(self.end, pass.chunk_bytes) {
                None => break Lack::Nothing,
                Some(position) if position >= pass.durable => break Lack::Sync,
                Some(_) if !sender.can_afford(pass.chunk_bytes) => break Lack::Request,
                Some(position) if !window.positions().contains(&position) => {
                    break Lack::Read(position);
                }
                Some(_) if !self.shipper.send_chunk(window, sender, pass.chunk_bytes) => {
                    break Lack::Request;
                }
                Some(_) => {}
            }
        };
        let mut lag = std::mem::take(&mut self.lag);
        lag.shipped(|position| self.is_shipped(position));
        self.lag = lag;
        lack
    }

    /// Takes in the reply to one of the shipper's requests.
    pub(crate) fn shipping_replied(&mut self, kind: Kind, result: Result<(), Fault>, now: Instant) {
        match self.shipper.replied(kind, result, now) {
            Ok(()) if kind == Kind::Head => self.failure = None,
            Ok(()) => {}
            Err((Fault::Fenced, _)) => {
                self.fence();
                self.has_unpublished_fence = true;
            }
            Err(_) if kind == Kind::Trim => {}
            // The store has all of the log in place, and no room to be told so. It does have room to
            // strike the session, which lets the trims and removals through that make more.
            Err((Fault::NoSpace, _))
                if self.is_open() && self.pins.is_empty() && self.owner == Owner::Journal =>
            {
                self.end()
            }
            Err(failure) => self.failure = Some(failure),
        }
    }

    /// When it has to be looked at again, at the latest.
    pub(crate) fn retry_at(&self) -> Option<Instant> {
        let shipper = self.shipper.retry_at().filter(|_| self.is_shipping());
        [self.retry_at, shipper, self.replayer.as_ref().and_then(Replayer::retry_at)]
            .into_iter()
            .flatten()
            .min()
    }

    /// Whether the store's head has yet to say that none of the log is needed.
    pub(crate) fn needs_ticks(&self) -> bool {
        self.is_shipping() && self.needed_from().is_some()
    }

    /// The batch that its replay needs next, if it is replaying from the journal.
    pub(crate) fn replay_position(&self) -> Option<u64> {
        let replayer = self
            .replayer
            .as_ref()
            .filter(|it| self.stage == Stage::Replaying && !it.is_pool_intact())?;
        Some(replayer.current()?.mark.position)
    }

    /// Offers `take` its next record, if that is ready. Returns whether it was taken.
    pub(crate) fn offer_replay(
        &mut self,
        window: Option<&Window>,
        now: Instant,
        take: &mut dyn FnMut(Replay<'_>) -> bool,
    ) -> Option<bool> {
        let (volume, epoch, may_replay) =
            (self.volume, self.epoch, self.stage == Stage::Replaying && !self.is_order_lost);
        let replayer = self.replayer.as_mut().filter(|_| may_replay)?;
        let is_pool_intact = replayer.is_pool_intact();
        let (located, object) = replayer.ready(now)?;
        let step = match is_pool_intact {
            true => ReplayStep::Compare { offset: located.bytes.0, len: located.bytes.1.into() },
            false => ReplayStep::Apply(
                window?.record(located.mark.position, located.start as usize)?.change,
            ),
        };
        let is_taken = take(Replay { volume, epoch, object, step });
        if is_taken {
            replayer.given_out();
        }
        Some(is_taken)
    }

    /// The record that was taken has made `result`'s object dirty. Returns whether more than the next
    /// record follows from that.
    pub(crate) fn replayed(
        &mut self,
        around: &mut Surroundings,
        result: Result<usize, Fault>,
        now: Instant,
    ) -> bool {
        let replayer =
            self.replayer.as_mut().expect("a replay lasts until its last record is back");
        match result {
            Ok(object) => {
                around.pins.add(&mut self.pins, object, replayer.applied());
                return replayer.current().is_none() || self.is_order_lost;
            }
            Err(_) => replayer.retry(now + STORE_RETRY),
        }
        if matches!(result, Err(Fault::Fenced | Fault::Damaged)) {
            self.fence();
        }
        true
    }
}
