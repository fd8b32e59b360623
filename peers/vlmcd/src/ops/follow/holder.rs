//! A step of the party that has the lease: keeping the store current for the visitor, and handing over.

use std::time::Duration;

use super::{Follower, IDLE_INTERVAL, Next};
use crate::Error;
use crate::liveness::hash;
use crate::migration::{Agreement, Role, Sharing, Wish};
use crate::ops::agreements::{read_record, replace_agreement};
use crate::ops::tenure::{hand_over, start_sharing};

/// How often the record is read while the guest may switch at any moment. Its pause includes this.
const SHARING_INTERVAL: Duration = Duration::from_millis(10);
/// A visitor that is silent for this long is taken for dead, and writes are cached again.
const MAX_SILENCE: Duration = Duration::from_secs(20);

impl Follower<'_> {
    pub(super) async fn step_as_holder(&mut self) -> Result<Next, Error> {
        let (context, volume) = (self.context, self.volume);
        let record = read_record(context, volume.id).await?;
        let sharing = volume.state.lock().migration.sharing;
        let agreement = record.agreement.clone().and_then(|it| self.revise(it, sharing));
        let wish = agreement.as_ref().map_or(Wish::Absent, |it| self.granted_wish(it));
        let is_shared = agreement.as_ref().is_some_and(|it| it.is_shared_by(&volume.holder()));
        let has_ended = agreement.is_none();
        if !replace_agreement(context, volume.id, &record, agreement).await? {
            return Ok(Next::StepAfter(Duration::ZERO));
        }
        self.is_lease_new = false;

        // The record that was just read or stored says whether a promise stands.
        let pause = match sharing {
            Sharing::Starting => {
                volume.state.lock().migration.writes_through &= wish >= Wish::Reads;
                IDLE_INTERVAL
            }
            _ if wish < Wish::Reads => {
                volume.state.lock().migration.stop_sharing();
                return Ok(if has_ended { Next::Stop } else { Next::StepAfter(IDLE_INTERVAL) });
            }
            Sharing::Ready if wish == Wish::Lease && is_shared => {
                self.visit.note_handover(context.now());
                hand_over(context, volume).await?;
                tracing::info!("handed volume {} over", self.name());
                Duration::ZERO
            }
            Sharing::Ready => SHARING_INTERVAL,
            Sharing::Off | Sharing::Failed(_) => {
                if sharing != Sharing::Off {
                    context.sleep(IDLE_INTERVAL).await;
                }
                volume.state.lock().migration.sharing = Sharing::Starting;
                context.spawn(start_sharing(context.clone(), volume.clone()));
                IDLE_INTERVAL
            }
        };
        Ok(Next::StepAfter(pause))
    }

    /// What this server will do for the visitor. One that is no party, and has the lease by chance, has
    /// agreed to nothing. It makes way only while it has no client.
    fn granted_wish(&self, agreement: &Agreement) -> Wish {
        let is_party = agreement.role_of(self.own_name()).is_some();
        match is_party || !self.volume.state.lock().has_live_clients() {
            true => agreement.party(agreement.partner_of(self.own_name())).wish,
            false => Wish::Idle,
        }
    }

    /// The agreement as this server would have it now, or `None` if it has ended.
    fn revise(&mut self, mut agreement: Agreement, sharing: Sharing) -> Option<Agreement> {
        // The lease may be held under the name of a predecessor of the first release.
        if agreement.source.holder == self.volume.holder() {
            self.own_name().clone_into(&mut agreement.source.holder);
        }
        let role = agreement.role_of(self.own_name());
        let (partner, silence) = self.observe_partner(&agreement);
        // Only a write shows where the guest is. A server may also have the lease because that was free.
        let (has_written, has_guest) = {
            let state = self.volume.state.lock();
            let has_completed = state.activity.writes != state.migration.writes_before_lease;
            (state.migration.wants_lease || has_completed, state.has_guest())
        };
        let is_over = match role {
            // The guest has gone back.
            Some(Role::Source) => has_written,
            Some(Role::Destination) => silence > MAX_SILENCE,
            // The destination has rebooted, and its guest has been started again.
            None => {
                has_guest && self.context.config.is_named_after_site(&agreement.destination.holder)
            }
        };
        if (agreement.has_moved && is_over) || silence > agreement.term_of(partner) {
            return None;
        }
        let partner = agreement.party_mut(partner);
        if silence > MAX_SILENCE {
            partner.wish = partner.wish.min(Wish::Idle);
        } else if self.is_lease_new {
            // A visitor that has not taken the lease when it was free may be dead. If not, it asks again.
            partner.wish = partner.wish.min(Wish::Reads);
        }
        let wish = self.resting_wish(&agreement);
        self.state_wish(&mut agreement, wish);
        self.state_promise(&mut agreement, sharing);
        let is_only_guest = has_guest && agreement.source.wish == Wish::Absent;
        agreement.has_moved |= role == Some(Role::Destination) && (has_written || is_only_guest);
        Some(agreement).filter(|agreement| !agreement.is_fulfilled())
    }

    /// Makes, keeps or withdraws the promise that the store is current.
    fn state_promise(&self, agreement: &mut Agreement, sharing: Sharing) {
        let (is_wanted, holder) =
            (self.granted_wish(agreement) >= Wish::Reads, self.volume.holder());
        let state = &mut *self.volume.state.lock();
        let is_kept = agreement.is_shared_by(&holder) && state.migration.writes_through;
        agreement.shared_by =
            (is_wanted && (sharing == Sharing::Ready || is_kept)).then(|| hash(&holder));
        agreement.fault = match sharing {
            Sharing::Failed(fault) => fault.code(),
            Sharing::Starting => agreement.fault,
            Sharing::Off | Sharing::Ready => 0,
        };
        let has_loss = state.pool.losses > state.pool.losses_reported;
        agreement.loss = has_loss.then(|| agreement.loss.unwrap_or_else(|| self.context.random()));
        state.migration.known_loss = agreement.loss.or(state.migration.known_loss);
    }
}
