//! The requests for leases that pass through the cache, and what it learns from their answers.

use runtime::Notice;
use xseg::payload::Lease;
use xseg::{Flags, Op, Outcome, Reply};

use crate::dispatch::Tag;
use crate::engine::Shortage;
use crate::slots::Task;
use crate::worker::Turn;

impl Turn<'_> {
    /// Notes the store's answer to an `Acquire` or a `Release`, on its way back to the sender.
    pub(crate) fn observe_lease(&mut self, reply: &Reply) {
        let (shared, header) = (self.engine.shared(), reply.request.header());
        if header.op == Op::Release {
            if reply.outcome.is_ok() {
                shared.accounts.released(&shared.pool, header.volume, header.epoch);
            }
            return;
        }
        let lease = Lease(reply.request.data());
        let known = shared.accounts.held_epoch(header.volume, reply.outcome.ok());
        if let Ok(epoch) = reply.outcome {
            // Dirty data cannot pass from one lease to the next, so it breaks the run.
            let account = shared.accounts.find(header.volume);
            let is_clean = account.is_none_or(|id| shared.ledger.lock().is_clean(id));
            let previous = lease.previous_epoch();
            let previous = if is_clean || previous == epoch { previous } else { 0 };
            shared.accounts.leased(&shared.pool, header.volume, previous, epoch);
            self.want_standby(header.volume, epoch);
        }
        let names_session =
            [Flags::REGISTER_STANDBY, Flags::TAKE_OVER].map(|it| header.flags.contains(it));
        if names_session == [false; 2] {
            lease.set_cache(self.engine.token.current(), known);
        }
    }

    /// Has the store answer a flush of a volume whose account, since given to another volume, may
    /// have known that the lease was lost.
    pub(crate) fn check_lease(&mut self, flush: Task) {
        let Some(mut request) = self.local.endpoint.alloc(0) else {
            return self.wait(Shortage::Request, flush);
        };
        let (id, asked) = (flush.request.id() as u32, flush.request.header());
        let (header, object) = Notice::lease_check(asked.volume, asked.epoch);
        request.set(header, &object);
        self.engine.tasks.put(id, flush);
        self.local.endpoint.submit(request, self.engine.blocker, Tag::LEASE_CHECK + u64::from(id));
    }

    pub(crate) fn land_lease_check(&mut self, flush: u32, outcome: Outcome) {
        self.engine.tasks.take(flush).into_iter().for_each(|task| self.finish(task, outcome));
    }
}
