//! What the cache learns from the store's answers about leases, as those pass through it.

use records::LeaseEvent;
use xseg::payload::Lease;
use xseg::{Epoch, Flags, Op, Reply};

use crate::context::WorkerContext;
use crate::copy_driver::request_session;

/// Looks at a reply on its way back to its sender.
pub(crate) fn observe(worker: &mut WorkerContext<'_>, reply: &Reply) {
    let (shared, header) = (worker.shared(), reply.request.header());
    match (header.op, reply.outcome, header.lease_epoch()) {
        (Op::Acquire, ..) => observe_acquire(worker, reply),
        (Op::Release, Ok(_), Some(epoch)) => {
            shared.volumes().lease_event(
                shared.pool(),
                header.volume_id(),
                LeaseEvent::Released(epoch),
            );
        }
        _ => {}
    }
}

fn observe_acquire(worker: &mut WorkerContext<'_>, reply: &Reply) {
    let (shared, header) = (worker.shared(), reply.request.header());
    let (volumes, volume, lease) =
        (shared.volumes(), header.volume_id(), Lease(reply.request.data()));
    let granted = reply.outcome.ok().and_then(Epoch::new);
    let names_session =
        header.flags.contains(Flags::REGISTER_STANDBY) || header.flags.contains(Flags::TAKE_OVER);
    // A cache that was plugged in under a lease has no record of that lease, but may have a session.
    let in_session = || shared.lasting_session(volume?).filter(|_| granted.is_none());
    let cached_epoch = volumes.held_epoch(volume, granted).or_else(in_session);
    if let Some((id, epoch)) = volume.zip(granted) {
        // Dirty data cannot pass from one lease to the next, so it breaks the run of leases.
        let is_clean = volumes.find(volume).is_none_or(|slot| shared.dirty().is_clean(slot));
        // So does a recovery: the pool is not the one that the lease had, or the store has been restored.
        let may_keep_data = is_clean && !header.flags.contains(Flags::TAKE_OVER);
        let previous =
            Epoch::new(lease.previous_epoch()).filter(|&it| may_keep_data || it == epoch);
        volumes.lease_event(shared.pool(), volume, LeaseEvent::Granted { epoch, previous });
        // Such a sender is replaying a session's log. A new session would take that one's place.
        if !names_session {
            request_session(worker, id, epoch);
        }
    }
    // The sender is told whose data this cache had. That takes the place of a session in the buffer.
    if !names_session {
        lease.set_cache(shared.token().current(), Epoch::encode(cached_epoch));
    }
}
