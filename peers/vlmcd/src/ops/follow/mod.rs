//! The task that plays this server's part in one volume's migration.
//!
//! At each step it reads the record, does what [a holder](holder) or [a visitor](visitor) has to, and
//! stores its own wish. It may be killed at any point, since the next server reads the record when it
//! opens the volume.

mod holder;
mod visitor;

use std::sync::Arc;
use std::time::{Duration, Instant};

use executor::wait_until;

use super::agreements::update_agreement;
use crate::Error;
use crate::context::Context;
use crate::migration::{Agreement, Record, Role, Tenure, Wish};
use crate::volume::Volume;

/// How often a party shows that it is alive, while the other acts on its silence and at other times.
const BUSY_HEARTBEAT: Duration = Duration::from_secs(2);
const IDLE_HEARTBEAT: Duration = Duration::from_secs(20);
/// How often the record is read while no guest can be waiting for a change to it.
const IDLE_INTERVAL: Duration = Duration::from_millis(250);
const RETRY_INTERVAL: Duration = Duration::from_millis(50);
/// The most that one step adds to the partner's silence. A store that stalls this server's reads probably
/// stalls the partner's writes too.
const MAX_SILENCE_PER_STEP: Duration = Duration::from_secs(1);

/// What to do after a step.
enum Next {
    StepAfter(Duration),
    Stop,
}

/// For how long the store has shown the same heartbeat of a party.
#[derive(Debug, Default)]
pub(super) struct Silence {
    heartbeat: Option<(u64, Instant)>,
    time: Duration,
}

impl Silence {
    pub(super) fn observe(&mut self, heartbeat: u64, now: Instant) -> Duration {
        self.time = match self.heartbeat.replace((heartbeat, now)) {
            Some((last, at)) if last == heartbeat => self.time + MAX_SILENCE_PER_STEP.min(now - at),
            _ => Duration::ZERO,
        };
        self.time
    }
}

struct Follower<'a> {
    context: &'a Arc<Context>,
    volume: &'a Arc<Volume>,
    silence: Silence,
    last_heartbeat: Option<Instant>,
    /// The lease has been taken since this server last stored the record as its holder.
    is_lease_new: bool,
    visit: visitor::Visit,
}

/// Follows the volume's migration until that ends, or the volume closes.
pub(crate) async fn follow(context: Arc<Context>, volume: Arc<Volume>) {
    let mut follower = Follower {
        context: &context,
        volume: &volume,
        silence: Silence::default(),
        last_heartbeat: None,
        is_lease_new: false,
        visit: visitor::Visit::default(),
    };
    follower.run().await;
    let migration = &mut volume.state.lock().migration;
    (migration.is_followed, migration.pairing) = (false, None);
}

impl Follower<'_> {
    async fn run(&mut self) {
        let (context, volume) = (self.context, self.volume);
        while !context.is_stopping() {
            if !context.is_serving(volume) {
                return self.take_leave().await;
            }
            let tenure = {
                let state = &mut *volume.state.lock();
                (state.migration.is_due, state.migration.has_news) = (false, false);
                state.tenure
            };
            let next = match tenure {
                Tenure::Visitor => self.step_as_visitor().await,
                _ => self.step_as_holder().await,
            };
            let pause = match next {
                Ok(Next::StepAfter(pause)) => pause,
                Ok(Next::Stop) => return,
                Err(error) => {
                    tracing::debug!("the migration of volume {:?} waits: {error}", self.name());
                    RETRY_INTERVAL
                }
            };
            context.timeout(pause, wait_until(|| volume.state.lock().migration.has_news)).await;
        }
    }

    fn name(&self) -> String {
        self.volume.state.lock().name.clone()
    }

    fn own_name(&self) -> &str {
        &self.context.config.holder
    }

    /// Notes who the partner is, and returns its role and for how long it has been silent.
    fn observe_partner(&mut self, agreement: &Agreement) -> (Role, Duration) {
        let role = agreement.partner_of(self.own_name());
        let partner = agreement.party(role);
        let pairing = agreement.role_of(self.own_name()).map(|own| (own, partner.holder.clone()));
        self.volume.state.lock().migration.pairing = pairing;
        (role, self.silence.observe(partner.heartbeat, self.context.now()))
    }

    /// Enters this server's `wish` in the agreement, with a heartbeat if one is due.
    fn state_wish(&mut self, agreement: &mut Agreement, wish: Wish) {
        let Some(role) = agreement.role_of(self.own_name()) else { return };
        let is_busy = agreement.has_moved
            || agreement.source.wish.max(agreement.destination.wish) >= Wish::Reads;
        let (interval, now) =
            (if is_busy { BUSY_HEARTBEAT } else { IDLE_HEARTBEAT }, self.context.now());
        let party = agreement.party_mut(role);
        // The heartbeat is 0 in an agreement that this server has not answered yet.
        let is_due =
            party.heartbeat == 0 || self.last_heartbeat.is_none_or(|at| now >= at + interval);
        if is_due || party.wish != wish {
            party.wish = wish;
            party.beat(self.context.random());
            self.last_heartbeat = Some(now);
        }
    }

    /// The wish of a party that needs nothing. A source that has had no client yet has just been started,
    /// and its guest may be about to reconnect. So may a client that a stop has sent away.
    fn resting_wish(&self, agreement: &Agreement) -> Wish {
        let role = agreement.role_of(self.own_name());
        let had_client = role.is_some_and(|role| agreement.party(role).wish != Wish::Absent);
        let is_stopping = self.context.clients.lock().is_stopping();
        let state = self.volume.state.lock();
        let expects_client = (role == Some(Role::Source) && !state.migration.has_had_client)
            || (is_stopping && had_client);
        if state.has_live_clients() || expects_client { Wish::Idle } else { Wish::Absent }
    }

    /// Tells the partner that the volume has closed here. If that fails, the partner finds out from this
    /// server's silence.
    async fn take_leave(&self) {
        let (context, volume) = (self.context, self.volume);
        let (name, _guard) = context.lock_name_of(volume).await;
        // A command may have had the volume out of the table for a while, or opened it anew.
        if context.open.lock().get(&name).is_some_and(|open| open.id == volume.id) {
            volume.state.lock().migration.is_due = context.is_serving(volume);
            return;
        }
        let has_expired = volume.state.lock().migration.invited_until.is_some();
        let leave = |record: Record| {
            let Some(mut agreement) = record.agreement else { return Ok(None) };
            let role = agreement.role_of(self.own_name());
            if has_expired && role == Some(Role::Destination) && !agreement.has_moved {
                tracing::info!("volume {name} was received, and no client has come for it in time");
                return Ok(None);
            }
            let wish = self.resting_wish(&agreement);
            role.inspect(|&it| agreement.party_mut(it).wish = wish);
            Ok::<_, Error>(Some(agreement))
        };
        if let Err(error) = update_agreement(context, volume.id, leave).await {
            tracing::debug!(
                "the migration of volume {name:?} is not told that it has closed: {error}"
            );
        }
    }
}
