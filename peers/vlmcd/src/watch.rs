//! Keeping watch on the store, for takeovers and roll calls. It allocates only when one is found.
//!
//! Whoever forces a lease leaves a [`Notice`], so one small read a second covers any number of
//! volumes. A program that leaves none, or dies first, is found out by checking the leases in use.

use std::time::{Duration, Instant};

use lease::Notice;
use xseg::{Fault, Op, Reply};

use crate::context::Context;
use crate::volume::{State, Volume};

const PERIOD: Duration = Duration::from_secs(1);
/// With no notice, a lease is checked no more often than this.
const CHECK_GAP: Duration = Duration::from_secs(5);
const CHECKS_AT_ONCE: usize = 16;

/// The tags of commands' requests count up from 1, and never get here.
const NOTICES_TAG: u64 = u64::MAX;
const CHECK_TAG: u64 = u64::MAX - 1;

/// When a volume's lease was last checked.
#[derive(Debug, Default)]
pub(crate) struct LeaseCheck {
    is_due: bool,
    last: Option<Instant>,
    /// The volume's reads and writes by then.
    requests: u64,
}

#[derive(Debug, Default)]
pub(crate) struct Watch {
    next_period: Option<Instant>,
    is_read_due: bool,
    is_reading: bool,
    /// The places of the takeover and the roll call, as they last read.
    seen: Option<[[u8; Notice::BYTES]; 2]>,
    checks_out: usize,
    /// A roll call has come, or the server has just started.
    pub(crate) is_called: bool,
}

fn holds_lease(volume: &Volume, state: &State) -> bool {
    !volume.is_read_only() && !state.is_fenced()
}

impl Watch {
    pub(crate) fn owns(reply: &Reply) -> bool {
        reply.tag >= CHECK_TAG
    }

    /// Sends what is due. Returns whether a new period has begun.
    pub(crate) fn poll(&mut self, context: &Context, now: Instant) -> bool {
        if context.open.lock().is_empty() && !context.presence.lock().has_names() {
            return false;
        }
        let is_new_period = self.next_period.is_none_or(|next| now >= next);
        if is_new_period {
            (self.next_period, self.is_read_due) = (Some(now + PERIOD), true);
            Self::choose_checks(context, now);
        }
        if self.is_read_due && !self.is_reading {
            self.read_notices(context);
        }
        self.send_checks(context, now);
        context.desk.lock().wake_at(self.next_period.unwrap_or(now));
        is_new_period
    }

    /// Makes a check due for each volume in use, and for the idle one that has waited the longest.
    fn choose_checks(context: &Context, now: Instant) {
        let open = context.open.lock();
        let idle = open.values().filter_map(|volume| {
            let state = &mut *volume.state.lock();
            let last = *state.check.last.get_or_insert(now);
            (holds_lease(volume, state) && now >= last + CHECK_GAP).then_some(())?;
            state.check.is_due |=
                state.activity.reads + state.activity.writes != state.check.requests;
            (!state.check.is_due).then_some((last, volume))
        });
        if let Some((_, volume)) = idle.min_by_key(|&(last, _)| last) {
            volume.state.lock().check.is_due = true;
        }
    }

    fn read_notices(&mut self, context: &Context) {
        let sender = &mut context.desk.lock().sender;
        let Some(mut request) = sender.alloc(2 * Notice::BYTES) else { return };
        let (header, object) = Notice::Takeover(0).locate(Op::Read);
        request.set(header.range(header.offset, 2 * header.len), &object);
        sender.submit(request, context.target, NOTICES_TAG);
        (self.is_read_due, self.is_reading) = (false, true);
    }

    fn send_checks(&mut self, context: &Context, now: Instant) {
        let most = CHECKS_AT_ONCE.min(context.segment.geometry().requests_per_port().div_ceil(8));
        for volume in context.open.lock().values() {
            let state = &mut *volume.state.lock();
            if !state.check.is_due || !holds_lease(volume, state) {
                continue;
            }
            let sender = &mut context.desk.lock().sender;
            let request = (self.checks_out < most).then(|| sender.alloc_reserved(0));
            let Some(mut request) = request.flatten() else { return };
            let (header, object) = Notice::lease_check(volume.id, volume.epoch());
            request.set(header, &object);
            sender.submit(request, context.target, CHECK_TAG);
            self.checks_out += 1;
            let requests = state.activity.reads + state.activity.writes;
            state.check = LeaseCheck { is_due: false, last: Some(now), requests };
        }
    }

    pub(crate) fn land(&mut self, context: &Context, reply: Reply) {
        match reply.tag {
            NOTICES_TAG => self.land_notices(context, &reply),
            _ => self.land_check(context, &reply),
        }
    }

    fn land_notices(&mut self, context: &Context, reply: &Reply) {
        self.is_reading = false;
        if reply.outcome.is_err() {
            return;
        }
        let mut found = [[0; Notice::BYTES]; 2];
        reply.request.data().read(found.as_flattened_mut());
        let before = self.seen.replace(found);
        let [takeover, roll_call] = [0, 1].map(|at| before.is_none_or(|it| it[at] != found[at]));
        self.is_called |= roll_call;
        if takeover {
            context.open.lock().values().for_each(|volume| volume.state.lock().check.is_due = true);
        }
    }

    fn land_check(&mut self, context: &Context, reply: &Reply) {
        self.checks_out -= 1;
        let Err(fault) = reply.outcome else { return };
        let lease = (reply.request.header().volume, reply.request.header().epoch);
        for volume in context.open.lock().values().filter(|it| (it.id, it.epoch()) == lease) {
            let mut state = volume.state.lock();
            // A volume that is recovering from a lost pool gives its old epoch up itself.
            state.lease_lost |= fault == Fault::Fenced && !state.pool.is_renewing;
            // With no answer, the volume counts as in use, and so is checked again soon.
            state.check.requests = u64::MAX;
        }
        context.wake_drivers();
    }
}
