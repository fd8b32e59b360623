//! Write-back: one round stores an object's pending copy, and then all of its dirty sectors.

use std::io::Write;
use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;

use bucketpool::{MAX_POSITIONS, SECTOR_BYTES, State};
use xseg::payload::Extents;
use xseg::{Fault, Flags, Header, Namespace, ObjectName, Op, Reply, Request};

use super::Visit;
use crate::batch::{pack, plan};
use crate::engine::{Shortage, Waiter};
use crate::mirror::Standing;
use crate::object::{Base, Round, data_name};
use crate::report::Count;
use crate::slots::Purpose;

/// Where fenced data is kept: under the object's name, cut to fit, and the lost epoch.
fn aside_name(name: &[u8], epoch: u64) -> ObjectName {
    const SUFFIX_BYTES: usize = 17;
    let mut bytes = [0; ObjectName::MAX_BYTES];
    let len = name.len().min(bytes.len() - SUFFIX_BYTES);
    bytes[..len].copy_from_slice(&name[..len]);
    write!(&mut bytes[len..], "@{epoch:016x}").expect("room was left for the suffix");
    ObjectName::new(Namespace::ASIDE, &bytes[..len + SUFFIX_BYTES]).expect("it was cut to fit")
}

impl Visit<'_> {
    pub(super) fn begin_round(&mut self) {
        self.shared().ledger.lock().begin(self.entry.index().get());
        (self.object.ticketed, self.object.sweep) = (false, 0);
        self.continue_round();
    }

    /// Sends the round's next request, or ends the round.
    pub(super) fn continue_round(&mut self) {
        if matches!(self.object.round, Round::Stored | Round::Forgetting) && !self.forget() {
            return;
        }
        if self.flights().any(|(purpose, _)| matches!(purpose, Purpose::Direct { .. })) {
            self.object.round = Round::Yielding;
            return;
        }
        self.object.round = Round::Paused;
        match self
            .object
            .source()
            .filter(|_| self.object.base() == Base::CopyPending && !self.is_fenced())
        {
            Some((source, epoch)) => self.send_copy(&source, epoch),
            None => self.send_data(),
        }
        // Direct changes that stood back for the round need not wait for its buffer too.
        if self.object.round != Round::Sending {
            self.wake_parked(None);
        }
    }

    fn is_fenced(&self) -> bool {
        self.account().is_fenced(self.object.epoch)
    }

    /// A request for the round; without one, the round waits. A small one may come from the loads'
    /// memory, so that large rounds do not hold up another volume's flush.
    fn round_request(&mut self, bytes: usize) -> Option<Request> {
        let (endpoint, is_small) =
            (&mut self.turn.local.endpoint, bytes <= self.turn.engine.load_bytes / 4);
        let request =
            endpoint.alloc_reserved(bytes).or_else(|| is_small.then(|| endpoint.alloc(bytes))?);
        match request {
            Some(_) => self.object.round = Round::Sending,
            None => {
                self.turn.enqueue(Shortage::Request, Waiter::Round(self.entry.clone().detach()))
            }
        }
        request
    }

    fn send_copy(&mut self, source: &ObjectName, epoch: u64) {
        let source = source.as_bytes();
        let Some(mut request) = self.round_request(source.len()) else { return };
        let header = self.header(Op::Copy).range(0, source.len() as u32).arg(epoch);
        request.set(header.flags(Flags::FROZEN | Flags::FUA), &data_name(self.entry.name()));
        request.data().write(source);
        self.fly(request, Purpose::Copy, 0..0);
    }

    fn send_data(&mut self) {
        let (engine, grid, aside) = (self.turn.engine, self.grid(), self.is_fenced());
        let dirty_bytes = self.object.counts().of(State::Dirty) * engine.bucket_bytes();
        if dirty_bytes == 0 {
            return self.end_round(None);
        }
        // The buffer is sized from the counts, so that a round that has to wait has cost little.
        let most_extents = dirty_bytes.min(engine.round_bytes / 2).div_ceil(2 * SECTOR_BYTES);
        let most_extents =
            most_extents.max(self.object.counts().of(State::Dirty)).min(Extents::MAX_COUNT);
        let most_extents = most_extents.min(engine.round_bytes / 32);
        let table_bytes = Extents::table_bytes(most_extents);
        let most_bytes = dirty_bytes.min(engine.round_bytes - table_bytes);
        let Some(mut request) = self.round_request(table_bytes + most_bytes) else { return };
        let (header, name) = match aside {
            true => {
                (Header::new(Op::WriteExtents), aside_name(self.entry.name(), self.object.epoch))
            }
            false => (self.header(Op::WriteExtents), data_name(self.entry.name())),
        };
        let sweep = self.object.sweep;
        let planned = self.object.owner.as_mut().and_then(|owner| {
            Some((plan(owner, grid, sweep, most_bytes, table_bytes / 8)?, owner))
        });
        let Some((batch, owner)) = planned else {
            drop(request);
            self.shared().relieve();
            return self.end_round(None);
        };
        pack(owner, grid, &batch, &request);
        // What becomes dirty from now on has a ticket of its own.
        self.object.sweep =
            if owner.counts().of(State::Dirty) == 0 { MAX_POSITIONS } else { batch.positions.end };
        request.set(header.arg(batch.extents as u64).flags(Flags::FUA), &name);
        self.fly(
            request,
            Purpose::WriteBack { aside },
            grid.start(batch.positions.start)..grid.start(batch.positions.end),
        );
    }

    /// Returns the fault, if the round has failed.
    pub(super) fn land_round(
        &mut self,
        reply: Reply,
        purpose: Purpose,
        bytes: Range<u32>,
    ) -> Option<Fault> {
        let (grid, shared, header) = (self.grid(), self.shared(), self.header(Op::WriteExtents));
        let (stored, mut written) = (reply.outcome.is_ok(), 0);
        // Sectors that a standby has stay dirty until it has dropped them.
        let lingers = stored && matches!(self.account().standing(), Standing::Mirrored { .. });
        self.object.round = if lingers { Round::Stored } else { Round::Paused };
        if let Some(owner) = &mut self.object.owner {
            owner.for_each_mut(grid.positions(&bytes), |_, mut bucket| {
                written += bucket.masks().writing.runs().map(|run| run.len() as u64).sum::<u64>();
                if !lingers {
                    bucket.end_write_back(stored);
                }
            });
            if stored && purpose == Purpose::Copy {
                owner.set_note(Base::CopyStored as u64);
            }
        }
        match (reply.outcome, purpose) {
            (Ok(_), Purpose::WriteBack { aside: true }) => {
                self.turn.count(header.volume, [(Count::SetAsideBytes, written)])
            }
            (Ok(_), _) => {
                self.object.stored = true;
                self.turn.count(
                    header.volume,
                    [(Count::StoreWrites, 1), (Count::StoreWriteBytes, written)],
                );
            }
            (Err(Fault::Fenced), _)
                if header.epoch != 0 && purpose != (Purpose::WriteBack { aside: true }) =>
            {
                if !self.is_fenced() {
                    tracing::error!(
                        volume = header.volume,
                        "another writer has taken the volume; its dirty data here goes to the store's \
                         `aside` namespace, as OBJECT@{:016x}",
                        header.epoch
                    );
                }
                shared.accounts.fence(&shared.pool, self.account_id(), header.epoch);
                self.object.sweep = 0;
            }
            (Err(fault), _) => {
                self.end_round(Some(fault));
                return Some(fault);
            }
        }
        None
    }

    fn end_round(&mut self, fault: Option<Fault>) {
        let (engine, shared) = (self.turn.engine, self.shared());
        if fault.is_none() && self.is_fenced() && !self.object.ticketed {
            // What looks clean now is not what the store has. Loads in flight find nothing to fill.
            self.drop_contents();
        }
        self.object.round = Round::Idle;
        self.object.ticketed |= fault.is_some();
        if fault.is_some() {
            shared.round_failed.store(true, SeqCst);
        }
        self.bill();
        let hold =
            shared.ledger.lock().finish(self.entry.index().get(), fault, self.turn.local.now);
        drop(hold.map(|hold| engine.objects.attach(hold)));
        shared.poke_ledger();
        engine.mirror.poke();
        self.turn.answer_flushes();
    }
}
