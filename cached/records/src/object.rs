//! The record of one object: its name, where its data came from, and its buckets.

use bucketpool::{Owner, Pool};
use xseg::{Epoch, MAX_OBJECT_BYTES, Namespace, ObjectName, SessionId, VolumeId};

use crate::grid::Grid;
use crate::label::Label;
use crate::lease::Stamp;

/// Whether an object is a copy of a frozen one, and so where the sectors that it lacks come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CopyUpStatus {
    /// Missing sectors come from the store, under the object's own name.
    Independent = 0,
    /// The cache has acknowledged a copy that the store has yet to make. Missing sectors come from
    /// the copy's source.
    Pending = 1,
    /// The store has made the copy, and every sector that differs from the source is still cached.
    /// Missing sectors still come from the source, because all clones share its cached buckets.
    Stored = 2,
}

impl CopyUpStatus {
    fn from_note(note: u64) -> Option<Self> {
        [Self::Independent, Self::Pending, Self::Stored].into_iter().find(|&it| it as u64 == note)
    }
}

/// The frozen object that a cached one is a copy of.
#[derive(Clone, Debug)]
pub struct CopyUpSource {
    /// Its name.
    pub name: ObjectName,
    /// The epoch under which it was last written.
    pub epoch: Option<Epoch>,
}

impl CopyUpSource {
    /// Whether a record has room for this source beside an object's `name`.
    pub fn fits_beside(&self, name: &[u8]) -> bool {
        Label::fits(name, self.name.as_bytes())
    }
}

/// An object's record and buckets. Dropping it leaves both in the pool, for the next process.
#[derive(Debug)]
pub struct ObjectRecord(Owner);

impl ObjectRecord {
    /// Makes the record of a cached object. With a `source`, the object is a pending copy-up of that.
    ///
    /// There is a record for every object, so this fails only if the names need a long label and
    /// all of those are taken.
    pub fn create(
        pool: &Pool,
        volume: Option<VolumeId>,
        stamp: Stamp,
        name: &[u8],
        source: Option<&CopyUpSource>,
    ) -> Option<Self> {
        let label = Label::Object {
            volume: VolumeId::encode(volume),
            stamp: Epoch::encode(stamp.0),
            name,
            source: source.map_or(&[], |source| source.name.as_bytes()),
            source_epoch: Epoch::encode(source.and_then(|source| source.epoch)),
        };
        let status = source.map_or(CopyUpStatus::Independent, |_| CopyUpStatus::Pending);
        label.claim(pool, status as u64).map(Self)
    }

    /// Makes the record of an object in a standby, where its session takes the place of a stamp.
    pub fn create_replica(
        pool: &Pool,
        volume: VolumeId,
        session: SessionId,
        name: &[u8],
    ) -> Option<Self> {
        Self::create(pool, Some(volume), Stamp(Epoch::new(session.get())), name, None)
    }

    /// Takes up an owner with an object's label, if its note and its buckets make sense.
    pub(crate) fn resume(owner: Owner, grid: Grid) -> Option<Self> {
        let beyond_any_object = grid.position(MAX_OBJECT_BYTES as u32)..u32::MAX;
        let is_in_range = owner.iter(beyond_any_object).next().is_none();
        (is_in_range && CopyUpStatus::from_note(owner.note()).is_some()).then_some(Self(owner))
    }

    /// Gives the record and all of its buckets back to the pool. A kill cannot split this step.
    pub fn release(self) {
        self.0.release();
    }

    /// The object's buckets.
    #[inline]
    pub fn buckets(&self) -> &Owner {
        &self.0
    }

    /// The object's buckets, to change them.
    #[inline]
    pub fn buckets_mut(&mut self) -> &mut Owner {
        &mut self.0
    }

    /// The object's name.
    pub fn name(&self) -> ObjectName {
        self.read_label(|label| data_name(label.name))
    }

    /// The volume that the object counts for.
    pub fn volume(&self) -> Option<VolumeId> {
        self.read_label(|label| VolumeId::new(label.volume))
    }

    /// The run of leases that a cached object's data belongs to.
    pub fn stamp(&self) -> Stamp {
        self.read_label(|label| Stamp(Epoch::new(label.stamp)))
    }

    /// The session that a [replica](Self::create_replica) belongs to.
    pub fn session(&self) -> Option<SessionId> {
        self.read_label(|label| SessionId::new(label.stamp))
    }

    /// Whether the object has changes that the store may lack.
    pub fn is_dirty(&self) -> bool {
        self.0.counts().unstored() > 0 || self.copy_up_status() == CopyUpStatus::Pending
    }

    /// Where the sectors that the object lacks come from.
    pub fn copy_up_status(&self) -> CopyUpStatus {
        CopyUpStatus::from_note(self.0.note()).expect("a record's note is checked in recovery")
    }

    /// The source of the object's copy, unless the object is independent.
    pub fn source(&self) -> Option<CopyUpSource> {
        (self.copy_up_status() != CopyUpStatus::Independent).then(|| {
            self.read_label(|label| CopyUpSource {
                name: data_name(label.source),
                epoch: Epoch::new(label.source_epoch),
            })
        })
    }

    /// Notes that the store has made the pending copy-up.
    pub fn mark_copy_up_stored(&mut self) {
        assert_eq!(self.copy_up_status(), CopyUpStatus::Pending, "only a pending copy-up is sent");
        self.0.set_note(CopyUpStatus::Stored as u64);
    }

    /// Stops reading from the source of a stored copy. Call this before the store's object comes to
    /// differ from the source in a sector that is not cached.
    pub fn detach_from_source(&mut self) {
        if self.copy_up_status() == CopyUpStatus::Stored {
            self.0.set_note(CopyUpStatus::Independent as u64);
        }
    }

    fn read_label<T>(&self, read: impl FnOnce(ObjectLabel<'_>) -> T) -> T {
        match Label::of(&self.0, &mut [0; _]) {
            Some(Label::Object { volume, stamp, name, source, source_epoch }) => {
                read(ObjectLabel { volume, stamp, name, source, source_epoch })
            }
            _ => unreachable!("an object's record has an object's label"),
        }
    }
}

struct ObjectLabel<'a> {
    volume: u64,
    stamp: u64,
    name: &'a [u8],
    source: &'a [u8],
    source_epoch: u64,
}

fn data_name(name: &[u8]) -> ObjectName {
    ObjectName::new(Namespace::DATA, name).expect("a label keeps a name's length in one byte")
}
