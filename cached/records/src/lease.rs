//! One volume's leases, as far as they decide which cached data is still current.
//!
//! Data that was cached under one lease is good under the next only if nobody else wrote in between.
//! The store vouches for that by naming the previous epoch with each grant. So the cache records the
//! first and the last epoch of its unbroken *run* of leases, and stamps each object with the first.
//! Renewing a lease then touches no object, and a break in the run makes them all stale at once.

use bucketpool::{Owner, Pool};
use xseg::{Epoch, VolumeId};

use crate::label::Label;

/// The bit of the record's note that says that the store has fenced the note's epoch.
const FENCED: u64 = 1 << 63;

/// Says which run of leases an object's data was cached under.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stamp(pub(crate) Option<Epoch>);

/// What the cache has learnt from the store about a volume's lease.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LeaseEvent {
    /// The store has granted the lease.
    Granted {
        /// The epoch of the grant.
        epoch: Epoch,
        /// The epoch before it, whose data may be kept. `None` breaks the run.
        previous: Option<Epoch>,
    },
    /// The holder has given up the lease with this epoch.
    Released(Epoch),
    /// The store has refused a change under this epoch, because another writer has the lease.
    Fenced(Epoch),
}

/// What to do with an object's cached data when a request arrives for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Validity {
    /// Use the data.
    Current,
    /// Drop the data: somebody else may have changed the object.
    Stale,
    /// Refuse the request: its lease is older than the one that the data belongs to.
    RequestFenced,
}

/// The leases of one volume that have come through a cache. It keeps its own record in the pool.
#[derive(Debug, Default)]
pub struct LeaseHistory {
    /// `None` stands for the objects of no volume, which have no lease and get no record.
    volume: Option<VolumeId>,
    /// The first and the last epoch of the present run.
    first: Option<Epoch>,
    last: Option<Epoch>,
    /// The last epoch that was given up through this cache.
    released: Option<Epoch>,
    /// The greatest epoch that the store is known to refuse.
    fenced: Option<Epoch>,
    record: Option<Owner>,
}

impl LeaseHistory {
    /// The history of a volume that this cache knows nothing of yet.
    pub fn new(volume: Option<VolumeId>) -> Self {
        Self { volume, ..Self::default() }
    }

    /// Takes up the record that an earlier process left.
    pub(crate) fn resume(volume: u64, first: u64, released: u64, record: Owner) -> Self {
        let last = Epoch::new(record.note() & !FENCED);
        Self {
            volume: VolumeId::new(volume),
            first: Epoch::new(first).min(last),
            last,
            released: Epoch::new(released),
            fenced: last.filter(|_| record.note() & FENCED != 0),
            record: Some(record),
        }
    }

    /// Removes the record from the pool. The volume must have no objects there.
    pub fn forget(self) {
        self.record.into_iter().for_each(Owner::release);
    }

    /// Takes in an event, and brings the record up to date. A kill at any point in this can only make
    /// clean data look stale.
    pub fn handle(&mut self, pool: &Pool, event: LeaseEvent) {
        match event {
            LeaseEvent::Granted { epoch, previous } => self.on_grant(pool, epoch, previous),
            LeaseEvent::Released(epoch) => self.on_release(pool, epoch),
            LeaseEvent::Fenced(epoch) => self.on_fence(pool, epoch),
        }
    }

    fn on_grant(&mut self, pool: &Pool, epoch: Epoch, previous: Option<Epoch>) {
        // Data that was set aside is marked clean. It must not pass into the next lease as if it
        // were what the store has.
        let may_keep_data = previous.is_some() && !self.is_fenced(previous);
        let is_repeated_grant = previous == Some(epoch);
        let was_released = self.is_released();
        let Some(record) = &mut self.record else {
            // With no record, each object is stamped with its own epoch. So the objects that were
            // cached under `previous` are current if the run starts there.
            let first = previous.filter(|_| may_keep_data).unwrap_or(epoch);
            return self.start_run(pool, first, epoch, epoch.get());
        };
        if self.last == Some(epoch) {
            // A lease that was given up can be held again only if the store was restored from a
            // backup. The cache may then have later data than the store, and must keep none of it.
            if was_released {
                self.on_fence(pool, epoch);
            }
        } else if is_repeated_grant && Some(epoch) < self.last {
            // A restored store has gone back to an older lease. The next grant will not follow this
            // run's last epoch, and so will break the run.
        } else if may_keep_data && previous == self.last {
            record.set_note(epoch.get());
            self.last = Some(epoch);
        } else {
            self.start_run(pool, epoch, epoch, epoch.get());
        }
    }

    fn on_release(&mut self, pool: &Pool, epoch: Epoch) {
        // The sender chose this epoch. One with the top bit set would be recorded as a fenced one.
        if epoch.get() >= FENCED || self.is_fenced(Some(epoch)) {
            return;
        }
        if self.record.is_none() {
            (self.first, self.last) = (Some(epoch), Some(epoch));
        }
        if self.last == Some(epoch) && !self.is_released() {
            self.released = Some(epoch);
            self.rewrite_record(pool, epoch.get());
        }
    }

    fn on_fence(&mut self, pool: &Pool, epoch: Epoch) {
        self.fenced = self.fenced.max(Some(epoch));
        match &mut self.record {
            Some(record) if self.last == Some(epoch) => record.set_note(epoch.get() | FENCED),
            Some(_) => {}
            None => self.start_run(pool, epoch, epoch, epoch.get() | FENCED),
        }
    }

    fn start_run(&mut self, pool: &Pool, first: Epoch, last: Epoch, note: u64) {
        (self.first, self.last) = (Some(first), Some(last));
        self.rewrite_record(pool, note);
    }

    /// Replaces the record, since a label cannot be changed in place.
    fn rewrite_record(&mut self, pool: &Pool, note: u64) {
        self.record.take().into_iter().for_each(Owner::release);
        let Some(volume) = self.volume else { return };
        let label = Label::Leases {
            volume: volume.get(),
            first_epoch: Epoch::encode(self.first),
            released_epoch: Epoch::encode(self.released),
        };
        self.record = label.claim(pool, note);
    }

    /// The volume that this is the history of.
    pub fn volume(&self) -> Option<VolumeId> {
        self.volume
    }

    /// The epoch of the last lease on record.
    pub fn recorded_epoch(&self) -> Option<Epoch> {
        self.last.filter(|_| self.record.is_some())
    }

    /// Whether the last lease on record was given up.
    pub fn is_released(&self) -> bool {
        self.record.is_some() && self.released == self.last
    }

    /// The greatest epoch that the store is known to refuse. It refuses all earlier ones too.
    pub fn fenced_epoch(&self) -> Option<Epoch> {
        self.fenced
    }

    fn is_fenced(&self, epoch: Option<Epoch>) -> bool {
        epoch.is_some() && epoch <= self.fenced
    }

    /// The epoch of the lease that the volume's cached data belongs to, unless that lease was given
    /// up or lost. `granted` is what the store has just answered to a request for the lease.
    pub fn held_epoch(&self, granted: Option<Epoch>, has_objects: bool) -> Option<Epoch> {
        if self.record.is_none() {
            // A cache that was plugged in under a lease has data but no record of that lease.
            granted.filter(|_| has_objects)
        } else if granted > self.last {
            // The pool never saw that lease granted, so nothing written under it has been lost.
            granted
        } else if self.is_released() || self.is_fenced(self.last) {
            None
        } else {
            self.last
        }
    }

    /// The stamp for data that is cached under `epoch`. A `frozen` object will never change again,
    /// so its data does not depend on the run.
    pub fn stamp(&self, epoch: Option<Epoch>, frozen: bool) -> Stamp {
        Stamp(if epoch == self.last && !frozen { self.first } else { epoch })
    }

    /// The last epoch under which data with `stamp` is known to be current.
    pub fn last_epoch_of(&self, stamp: Stamp) -> Option<Epoch> {
        if stamp.0 == self.first { self.last } else { stamp.0 }
    }

    /// Says whether data with `stamp` may serve a request under `epoch`. For a `frozen` object,
    /// `epoch` is the one that it was last written under.
    pub fn validity(&self, stamp: Stamp, epoch: Option<Epoch>, frozen: bool) -> Validity {
        let last = self.last_epoch_of(stamp);
        if frozen {
            // The cached data is final if its last writer came through here, and lost no write.
            let run = stamp.0..=last;
            let lost_writes = self.fenced.is_some() && run.contains(&self.fenced);
            let is_final = run.contains(&epoch) && !lost_writes;
            return if is_final { Validity::Current } else { Validity::Stale };
        }
        match epoch.cmp(&last) {
            std::cmp::Ordering::Less => Validity::RequestFenced,
            std::cmp::Ordering::Equal => Validity::Current,
            std::cmp::Ordering::Greater => Validity::Stale,
        }
    }
}
