//! A step of the party that has no lease: asking the holder, reading from the store, and taking the lease
//! once it is free.

use std::time::{Duration, Instant};

use super::{BUSY_HEARTBEAT, Follower, IDLE_INTERVAL, Next};
use crate::Error;
use crate::migration::{Agreement, Role, StoredRead, Tenure, Wish};
use crate::ops::agreements::{notify_holder, read_record, replace_agreement};
use crate::ops::lease_requests::{IfHeld, holder_of_keeping_session};
use crate::ops::notices::RollCall;
use crate::ops::stored_reads::read_stored;
use crate::ops::tenure::{inherit_loss, take_lease_locked};

/// How often the lease is looked at while a guest waits, at first and later on.
const QUICK_INTERVAL: Duration = Duration::from_millis(3);
const WATCH_INTERVAL: Duration = Duration::from_millis(50);
/// For how long a wait counts as new.
const QUICK_TIME: Duration = Duration::from_secs(1);
/// For how long after its last read a visitor has the holder keep the store current.
const READING_TIME: Duration = Duration::from_secs(10);
/// How long the visitor has to take a lease that has been given up for it.
const HANDOVER_TIME: Duration = Duration::from_secs(1);
/// How long a reader leaves a free lease to a holder that may only be restarting.
const RESTART_TIME: Duration = Duration::from_secs(30);
/// The least and the most time between two notices to a holder that does not answer. Each makes every
/// server answer a roll call.
const FIRST_NOTICE_INTERVAL: Duration = Duration::from_secs(1);
const LAST_NOTICE_INTERVAL: Duration = Duration::from_secs(8);

/// The times that a visitor keeps.
#[derive(Debug, Default)]
pub(super) struct Visit {
    handed_over_at: Option<Instant>,
    last_read: Option<Instant>,
    waiting_since: Option<Instant>,
    free_since: Option<Instant>,
    /// When the holder was last sent a notice, and how long it has to answer that.
    last_notice: Option<(Instant, Duration)>,
}

impl Visit {
    pub(super) fn note_handover(&mut self, now: Instant) {
        *self = Self { handed_over_at: Some(now), ..Self::default() };
    }

    /// Whether to take a lease that is free.
    fn wants_free_lease(&mut self, own: Wish, partner: Wish, now: Instant) -> bool {
        let free_for = now - *self.free_since.get_or_insert(now);
        match own {
            Wish::Lease => self.handed_over_at.is_none_or(|at| now >= at + HANDOVER_TIME),
            Wish::Reads => partner == Wish::Absent || free_for >= RESTART_TIME,
            Wish::Idle | Wish::Absent => false,
        }
    }

    /// Whether it is time for another notice, which is then counted as sent.
    fn take_notice_turn(&mut self, now: Instant) -> bool {
        let interval = match self.last_notice {
            None => FIRST_NOTICE_INTERVAL,
            Some((at, interval)) if now >= at + interval => LAST_NOTICE_INTERVAL.min(2 * interval),
            Some(_) => return false,
        };
        self.last_notice = Some((now, interval));
        true
    }
}

impl Follower<'_> {
    pub(super) async fn step_as_visitor(&mut self) -> Result<Next, Error> {
        let (context, volume) = (self.context, self.volume);
        // These reads were asked for before the record and the lease are read. So if those show that the
        // store is current, it has every write that was acknowledged before any of them.
        let reads = volume.state.lock().migration.reads.unanswered();
        let record = read_record(context, volume.id).await?;
        let role = record.agreement.as_ref().and_then(|it| it.role_of(self.own_name()));
        let (Some(mut agreement), Some(role)) = (record.agreement.clone(), role) else {
            return self.end_visit().await;
        };
        let (partner, silence) = self.observe_partner(&agreement);
        let wish = self.wish(&agreement, role, &reads);
        self.state_wish(&mut agreement, wish);
        if !replace_agreement(context, volume.id, &record, Some(agreement.clone())).await? {
            return Ok(Next::StepAfter(Duration::ZERO));
        }

        let (holder, now) = (holder_of_keeping_session(context, volume.id).await?, context.now());
        let partner = agreement.party(partner);
        let has_clients = volume.state.lock().has_live_clients();
        let may_take = match &holder {
            // A release has failed, or the answer to an acquire was lost.
            Some(holder) => holder == self.own_name() || *holder == volume.holder(),
            None => has_clients && self.visit.wants_free_lease(wish, partner.wish, now),
        };
        if may_take {
            self.take_lease().await?;
            return Ok(Next::StepAfter(Duration::ZERO));
        }
        let is_current = agreement.is_store_current(holder.as_deref());
        let is_waiting = wish == Wish::Lease || (wish == Wish::Reads && !is_current);
        if let Some(holder) = &holder {
            self.visit.free_since = None;
            let is_listening =
                *holder == partner.holder && partner.heartbeat != 0 && silence < 2 * BUSY_HEARTBEAT;
            if is_waiting && !is_listening && self.visit.take_notice_turn(now) {
                notify_holder(context, holder, volume.id).await?;
            }
        }
        if is_current && !reads.is_empty() {
            if reads.iter().any(|read| read.len == 0) {
                inherit_loss(context, &mut volume.state.lock(), &agreement);
            }
            read_stored(context, volume, &reads).await;
        }
        Ok(Next::StepAfter(self.pause(wish, is_waiting)))
    }

    fn wish(&mut self, agreement: &Agreement, role: Role, reads: &[StoredRead]) -> Wish {
        let (now, resting) = (self.context.now(), self.resting_wish(agreement));
        if !reads.is_empty() {
            self.visit.last_read = Some(now);
        }
        let state = &mut *self.volume.state.lock();
        // A client that has gone took its changes with it. Those of the others ask again.
        state.migration.wants_lease &= state.has_live_clients();
        let is_reading = self.visit.last_read.is_some_and(|at| now < at + READING_TIME);
        // The store is kept current ahead of the switch, so that the guest need not wait for that.
        let awaits_guest = role == Role::Destination && !agreement.has_moved;
        let is_invited = state.migration.invited_until.is_some();
        match state.has_live_clients() {
            true if state.migration.wants_lease => Wish::Lease,
            true if is_reading || awaits_guest => Wish::Reads,
            false if is_invited && awaits_guest => Wish::Reads,
            _ => resting,
        }
    }

    fn pause(&mut self, wish: Wish, is_waiting: bool) -> Duration {
        let now = self.context.now();
        if !is_waiting {
            (self.visit.waiting_since, self.visit.last_notice) = (None, None);
        }
        let has_reads = !self.volume.state.lock().migration.reads.unanswered().is_empty();
        if has_reads && !is_waiting {
            Duration::ZERO
        } else if is_waiting && now < *self.visit.waiting_since.get_or_insert(now) + QUICK_TIME {
            QUICK_INTERVAL
        } else if wish >= Wish::Reads {
            WATCH_INTERVAL
        } else {
            IDLE_INTERVAL
        }
    }

    /// Takes the lease, unless another holder has it by now. Returns whether this server has it.
    async fn take_lease(&mut self) -> Result<bool, Error> {
        let (context, volume) = (self.context, self.volume);
        let (name, _guard) = context.lock_name_of(volume).await;
        // A command may have taken the lease meanwhile, or closed the volume.
        if volume.state.lock().tenure != Tenure::Visitor || !context.is_serving(volume) {
            return Ok(true);
        }
        match take_lease_locked(context, &name, volume, IfHeld::TakeIfDead(RollCall::Never)).await {
            Ok(()) => {
                tracing::info!("volume {name} is held here now");
                (self.is_lease_new, self.visit) = (true, Visit::default());
                Ok(true)
            }
            Err(Error::Held { .. }) => Ok(false),
            // The volume has been removed or renamed while this server was taken for dead.
            Err(Error::NotFound(_)) => {
                self.fence();
                Ok(false)
            }
            Err(error) => Err(error),
        }
    }

    /// This server is no party any more. Its clients go on only if the lease is free.
    async fn end_visit(&mut self) -> Result<Next, Error> {
        let has_clients = self.volume.state.lock().has_live_clients();
        if has_clients && self.take_lease().await? {
            return Ok(Next::StepAfter(Duration::ZERO));
        }
        // `receive` holds this lock while it makes a new agreement, and then has the record read again.
        let _guard = self.context.lock_name_of(self.volume).await;
        let is_outdated = {
            let state = self.volume.state.lock();
            state.migration.is_due || state.tenure != Tenure::Visitor
        };
        if is_outdated {
            return Ok(Next::StepAfter(Duration::ZERO));
        }
        self.fence();
        Ok(Next::Stop)
    }

    fn fence(&self) {
        let mut state = self.volume.state.lock();
        (state.lease_lost, state.is_self_fenced) = (state.has_live_clients(), true);
        state.migration.invited_until = None;
        self.context.wake_drivers();
    }
}
