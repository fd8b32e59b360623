//! One cached object. Only the job at the head of its work queue touches it.

use std::ops::Range;

use bucketpool::{Counts, Owner};
use xseg::{Namespace, ObjectName};

use crate::accounts::AccountId;
use crate::label::Label;
use crate::slots::Chain;
use crate::visit::Streams;

/// Where the sectors that the cache lacks are to be found. It is the owner's note in the pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Base {
    /// In the store, under the object's name.
    Own = 0,
    /// In the source of a copy that was acknowledged, and that the store has yet to make.
    CopyPending = 1,
    /// In either: the copy is made, and all that differs from the source is still cached. Reads
    /// go to the source, whose cached buckets every clone shares.
    CopyStored = 2,
}

impl Base {
    pub(crate) fn from_note(note: u64) -> Option<Self> {
        [Self::Own, Self::CopyPending, Self::CopyStored]
            .into_iter()
            .find(|&base| base as u64 == note)
    }
}

/// How far a round of write-back is. A round sweeps the object once, from start to end, with one
/// request out at a time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Round {
    #[default]
    Idle,
    /// Between two requests.
    Paused,
    /// Until the direct changes in flight have ended. No new one starts.
    Yielding,
    Sending,
    /// The store has its sectors. It waits for the writes that are on their way to the standby.
    Stored,
    /// Until the standby has dropped those sectors.
    Forgetting,
}

#[derive(Debug, Default)]
pub(crate) struct Object {
    /// Its buckets, and its record in the pool; `None` until it needs either.
    pub(crate) owner: Option<Owner>,
    pub(crate) account: Option<AccountId>,
    /// The epoch that its contents were last found to be good for.
    pub(crate) epoch: u64,
    /// The run of leases that its contents belong to; see [`accounts`](crate::accounts).
    pub(crate) stamp: u64,
    /// Its requests at the store.
    pub(crate) flights: Chain,
    /// Tasks that wait for one of those, or for a round, to end.
    pub(crate) parked: Chain,
    /// Spans the parked direct changes, which later requests to the store must not overtake.
    pub(crate) reserved: Range<u32>,
    pub(crate) round: Round,
    /// The first position that the round has not passed.
    pub(crate) sweep: u32,
    /// The ledger has a ticket for writes that no round has begun with.
    pub(crate) ticketed: bool,
    /// It was deleted after the ledger last heard of a write.
    pub(crate) deleted: bool,
    /// The store is known to have it.
    pub(crate) stored: bool,
    pub(crate) streams: Streams,
}

impl Object {
    #[inline]
    pub(crate) fn counts(&self) -> Counts {
        self.owner.as_ref().map_or_else(Counts::default, Owner::counts)
    }

    pub(crate) fn base(&self) -> Base {
        self.owner.as_ref().and_then(|owner| Base::from_note(owner.note())).unwrap_or(Base::Own)
    }

    /// The source of its copy, and the source's epoch, unless its base is its own.
    pub(crate) fn source(&self) -> Option<(ObjectName, u64)> {
        let owner = self.owner.as_ref().filter(|_| self.base() != Base::Own)?;
        match Label::decode(owner.label(&mut [0; _]))? {
            Label::Object { source, .. } => Some((data_name(source.name), source.epoch)),
            _ => None,
        }
    }

    /// Stops reading from the source. It must come before anything that makes the store's object
    /// differ from the source in a sector that the cache lacks.
    pub(crate) fn unlink_source(&mut self) {
        if self.base() == Base::CopyStored {
            self.owner.iter_mut().for_each(|owner| owner.set_note(Base::Own as u64));
        }
    }

    /// Whether the ledger holds it.
    pub(crate) fn is_in_ledger(&self) -> bool {
        self.ticketed || self.round != Round::Idle
    }
}

/// The name of a cached object, as it came out of the index or a label.
pub(crate) fn data_name(name: &[u8]) -> ObjectName {
    ObjectName::new(Namespace::DATA, name).expect("the index and labels keep to 255 bytes")
}
