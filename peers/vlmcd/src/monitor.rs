//! Polling the store for takeovers and roll calls. This allocates only when it finds one.
//!
//! Whoever takes a lease by force leaves a [`Notice`] in the store, so one small read a second
//! covers any number of volumes. A new notice makes this server check all of its leases. The notice
//! can be missing, if its writer died first or is a program that writes none, so leases are also
//! checked at a slow rate without one.

use std::time::{Duration, Instant};

use lease::Notice;
use xseg::{Epoch, Fault, Op, Reply};

use crate::context::Context;
use crate::volume::{LeaseCheck, State, Volume};

/// How often the notices are read.
const PERIOD: Duration = Duration::from_secs(1);
/// The least time between two checks of one lease, unless there is a notice of a takeover.
const MIN_CHECK_INTERVAL: Duration = Duration::from_secs(5);
const MAX_CHECKS_IN_FLIGHT: usize = 16;

// The tags of the monitor's requests. Commands' tags count up from 1, and never reach these.
const NOTICES_TAG: u64 = u64::MAX;
const CHECK_TAG: u64 = u64::MAX - 1;

#[derive(Debug, Default)]
pub(crate) struct Monitor {
    next_period: Option<Instant>,
    is_read_due: bool,
    is_read_in_flight: bool,
    /// The bytes of the takeover notice and of the roll call notice, as they were last read.
    last_notices: Option<[[u8; Notice::BYTES]; 2]>,
    checks_in_flight: usize,
    has_roll_call: bool,
}

fn holds_lease(volume: &Volume, state: &State) -> bool {
    volume.epoch().is_some() && !state.is_fenced()
}

fn io_count(state: &State) -> u64 {
    state.activity.reads + state.activity.writes
}

impl Monitor {
    /// Whether `reply` answers one of the monitor's requests.
    pub(crate) fn owns(reply: &Reply) -> bool {
        reply.tag >= CHECK_TAG
    }

    /// Whether a roll call has been posted since the last call. The first read of the notices
    /// counts as one, since this server may have missed a roll call while it was starting.
    pub(crate) fn take_roll_call(&mut self) -> bool {
        std::mem::take(&mut self.has_roll_call)
    }

    /// Submits the requests that are due. Returns whether a new period has begun.
    pub(crate) fn poll(&mut self, context: &Context, now: Instant) -> bool {
        if context.open.lock().is_empty() && !context.liveness.lock().has_names() {
            return false;
        }
        let is_new_period = self.next_period.is_none_or(|next| now >= next);
        if is_new_period {
            (self.next_period, self.is_read_due) = (Some(now + PERIOD), true);
            Self::schedule_checks(context, now);
        }
        if self.is_read_due && !self.is_read_in_flight {
            self.submit_read(context);
        }
        self.submit_checks(context, now);
        context.manager_state.lock().wake_at(self.next_period.unwrap_or(now));
        is_new_period
    }

    /// Of the leases that have not been checked recently, schedules a check of each whose volume
    /// has had I/O since. Of the idle volumes it picks only the one that has waited longest, so
    /// that their cost to the store does not grow with their number.
    fn schedule_checks(context: &Context, now: Instant) {
        let open = context.open.lock();
        let mut oldest_idle: Option<(Instant, &Volume)> = None;
        for volume in open.values() {
            let state = &mut *volume.state.lock();
            let checked_at = *state.lease_check.submitted_at.get_or_insert(now);
            if !holds_lease(volume, state) || now < checked_at + MIN_CHECK_INTERVAL {
                continue;
            }
            let has_had_io = io_count(state) != state.lease_check.io_count;
            state.lease_check.is_due |= has_had_io;
            let is_oldest = oldest_idle.is_none_or(|(oldest, _)| checked_at < oldest);
            if !state.lease_check.is_due && is_oldest {
                oldest_idle = Some((checked_at, volume));
            }
        }
        if let Some((_, volume)) = oldest_idle {
            volume.state.lock().lease_check.is_due = true;
        }
    }

    /// Reads the takeover notice and the roll call notice, which are stored side by side.
    fn submit_read(&mut self, context: &Context) {
        let sender = &mut context.manager_state.lock().sender;
        let Some(mut request) = sender.alloc(2 * Notice::BYTES) else { return };
        let (header, object) = Notice::Takeover(0).locate(Op::Read);
        request.set(header.range(header.offset, 2 * header.len), &object);
        sender.submit(request, context.target, NOTICES_TAG);
        (self.is_read_due, self.is_read_in_flight) = (false, true);
    }

    /// Submits as many of the due checks as there are requests for. The rest stay due.
    fn submit_checks(&mut self, context: &Context, now: Instant) {
        let port_share = context.segment.geometry().requests_per_port().div_ceil(8);
        let max_in_flight = MAX_CHECKS_IN_FLIGHT.min(port_share);
        for volume in context.open.lock().values() {
            let state = &mut *volume.state.lock();
            if !state.lease_check.is_due || !holds_lease(volume, state) {
                continue;
            }
            if self.checks_in_flight >= max_in_flight {
                return;
            }
            let sender = &mut context.manager_state.lock().sender;
            let Some(mut request) = sender.alloc_reserved(0) else { return };
            let (header, object) =
                Notice::lease_check(volume.id.get(), Epoch::encode(volume.epoch()));
            request.set(header, &object);
            sender.submit(request, context.target, CHECK_TAG);
            self.checks_in_flight += 1;
            state.lease_check =
                LeaseCheck { is_due: false, submitted_at: Some(now), io_count: io_count(state) };
        }
    }

    /// Takes in a reply that the monitor [owns](Self::owns).
    pub(crate) fn complete(&mut self, context: &Context, reply: Reply) {
        match reply.tag {
            NOTICES_TAG => self.complete_read(context, &reply),
            _ => self.complete_check(context, &reply),
        }
    }

    fn complete_read(&mut self, context: &Context, reply: &Reply) {
        self.is_read_in_flight = false;
        if reply.outcome.is_err() {
            return;
        }
        let mut notices = [[0; Notice::BYTES]; 2];
        reply.request.data().read(notices.as_flattened_mut());
        // Each notice holds a random number, so any change of its bytes means a new notice.
        let previous = self.last_notices.replace(notices);
        let is_new = |slot: usize| previous.is_none_or(|previous| previous[slot] != notices[slot]);
        let (has_takeover, has_roll_call) = (is_new(0), is_new(1));
        self.has_roll_call |= has_roll_call;
        if has_takeover {
            for volume in context.open.lock().values() {
                volume.state.lock().lease_check.is_due = true;
            }
        }
    }

    fn complete_check(&mut self, context: &Context, reply: &Reply) {
        self.checks_in_flight -= 1;
        let Err(fault) = reply.outcome else { return };
        let header = reply.request.header();
        let lease = (header.volume_id(), header.lease_epoch());
        for volume in context.open.lock().values().filter(|it| (Some(it.id), it.epoch()) == lease) {
            let mut state = volume.state.lock();
            // While a recovery renews the lease, this server has given the checked epoch up itself.
            state.lease_lost |= fault == Fault::Fenced && !state.pool.is_renewing_lease;
            // Any other fault leaves the question open. A count that cannot match makes the volume
            // look as if it had had I/O, so that it is checked again soon.
            state.lease_check.io_count = u64::MAX;
        }
        context.wake_drivers();
    }
}
