//! The sectors that a standby holds, by object. All of them are dirty.

use std::ops::Range;

use bucketpool::{MAX_POSITIONS, Pool, SECTOR_BYTES, Sectors};
use engine::Error;
use records::{Batch, Grid, ObjectRecord};
use xhash::{Shape, Table};
use xseg::{Data, Fault, Header, MAX_OBJECT_BYTES, ObjectName, SessionId, VolumeId};

#[derive(Debug)]
struct Replica {
    session: SessionId,
    record: ObjectRecord,
}

/// How far a walk over a session's data has got.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Cursor {
    slot: usize,
    position: u32,
}

/// Some of one replica's sectors, as many as fit in one request.
#[derive(Clone, Debug)]
pub(super) struct ReplicaBatch {
    slot: usize,
    batch: Batch,
}

impl ReplicaBatch {
    /// Where the walk goes on after this batch.
    pub(super) fn end(&self) -> Cursor {
        Cursor { slot: self.slot, position: self.batch.positions().end }
    }
}

/// Each replica is in one slot, and `slots_by_name` has exactly the names of those.
#[derive(Debug)]
pub(super) struct Replicas {
    pool: Pool,
    grid: Grid,
    slots_by_name: Table<[u8]>,
    slots: Box<[Option<Replica>]>,
    free_slots: Vec<u32>,
}

/// The range of a write or a forget, which must be whole sectors of an object.
fn sector_range(offset: u64, len: u32) -> Result<Range<u32>, Fault> {
    let is_aligned = (offset | u64::from(len)).is_multiple_of(SECTOR_BYTES as u64);
    let is_in_object = offset + u64::from(len) <= MAX_OBJECT_BYTES;
    if is_aligned && is_in_object {
        Ok(offset as u32..offset as u32 + len)
    } else {
        Err(Fault::Invalid)
    }
}

impl Replicas {
    pub(super) fn new(pool: Pool, objects: usize) -> Result<Self, Error> {
        let table = Shape::strings(objects, ObjectName::MAX_BYTES as u16).and_then(Table::new);
        Ok(Self {
            grid: Grid::of(&pool),
            pool,
            slots_by_name: table.map_err(|error| Error::Index(error.to_string()))?,
            slots: (0..objects).map(|_| None).collect(),
            free_slots: (0..objects as u32).rev().collect(),
        })
    }

    pub(super) fn pool(&self) -> &Pool {
        &self.pool
    }

    /// Fails if the name is taken, or there is no room.
    pub(super) fn insert(&mut self, session: SessionId, record: ObjectRecord) -> Option<()> {
        let name = record.name();
        let slot = *self.free_slots.last().filter(|_| self.slot_of(name.as_bytes()).is_none())?;
        self.slots_by_name.insert(name.as_bytes(), slot.into()).ok()?;
        self.free_slots.pop();
        self.slots[slot as usize] = Some(Replica { session, record });
        Some(())
    }

    fn remove(&mut self, slot: usize) {
        let Replica { record, .. } = self.slots[slot].take().expect("the slot is in use");
        self.slots_by_name.remove(record.name().as_bytes());
        self.free_slots.push(slot as u32);
        record.release();
    }

    fn slot_of(&self, name: &[u8]) -> Option<usize> {
        self.slots_by_name.get(name).map(|slot| slot as usize)
    }

    fn replica(&mut self, slot: usize) -> &mut Replica {
        self.slots[slot].as_mut().expect("the slot is in use")
    }

    /// The first slot from `from` on that has a replica of `session`.
    fn next_slot(&self, session: SessionId, from: usize) -> Option<usize> {
        let is_wanted =
            |slot: &usize| self.slots[*slot].as_ref().is_some_and(|it| it.session == session);
        (from..self.slots.len()).find(is_wanted)
    }

    /// The size of the buckets that hold `session`'s data.
    pub(super) fn bytes_of(&self, session: SessionId) -> u64 {
        let replicas = self.slots.iter().flatten().filter(|replica| replica.session == session);
        let buckets: usize = replicas.map(|it| it.record.buckets().counts().unstored()).sum();
        (buckets * self.grid.bucket_bytes()) as u64
    }

    pub(super) fn drop_session(&mut self, session: SessionId) {
        let mut from = 0;
        while let Some(slot) = self.next_slot(session, from) {
            self.remove(slot);
            from = slot;
        }
    }

    pub(super) fn write(
        &mut self,
        (volume, session): (VolumeId, SessionId),
        name: &[u8],
        offset: u64,
        data: Data<'_>,
    ) -> Result<(), Fault> {
        let (grid, bytes) = (self.grid, sector_range(offset, data.len() as u32)?);
        if self.slot_of(name).is_none() && !self.free_slots.is_empty() {
            let record = ObjectRecord::create_replica(&self.pool, volume, session, name);
            self.insert(session, record.ok_or(Fault::NoSpace)?);
        }
        let replica = self.replica(self.slot_of(name).ok_or(Fault::NoSpace)?);
        if replica.session != session {
            return Err(Fault::Invalid);
        }
        // Write what there is room for even if that is not all: this may be the repeat of a write
        // that a kill left half done.
        let (buckets, positions) = (replica.record.buckets_mut(), grid.positions(&bytes));
        let has_room = buckets.claim(positions.clone()) == positions.end;
        buckets.for_each_mut(positions, |position, mut bucket| {
            bucket.write(grid.part(position, &bytes), |offset, into| {
                data.slice(grid.start(position) as usize + offset - bytes.start as usize..)
                    .read(into)
            });
        });
        if has_room { Ok(()) } else { Err(Fault::NoSpace) }
    }

    /// Drops the given offsets and lengths of an object, and the object if nothing is left.
    pub(super) fn forget(
        &mut self,
        session: SessionId,
        name: &[u8],
        ranges: impl Iterator<Item = (u32, u32)>,
    ) -> Result<(), Fault> {
        let (grid, Some(slot)) = (self.grid, self.slot_of(name)) else { return Ok(()) };
        let replica = self.replica(slot);
        if replica.session != session {
            return Ok(());
        }
        let buckets = replica.record.buckets_mut();
        for (offset, len) in ranges {
            let bytes = sector_range(offset.into(), len)?;
            buckets.for_each_mut(grid.positions(&bytes), |position, mut bucket| {
                bucket.invalidate(Sectors::within(grid.part(position, &bytes)));
            });
            buckets.release_if(grid.positions(&bytes), |masks| masks.valid.is_empty());
        }
        if buckets.counts().unstored() == 0 {
            self.remove(slot);
        }
        Ok(())
    }

    /// The next batch of `session`'s sectors from `cursor` on, within the limits of one request.
    pub(super) fn next_batch(
        &mut self,
        session: SessionId,
        mut cursor: Cursor,
        max_bytes: usize,
        max_extents: usize,
    ) -> Option<ReplicaBatch> {
        loop {
            let (grid, slot) = (self.grid, self.next_slot(session, cursor.slot)?);
            let buckets = self.replica(slot).record.buckets_mut();
            if cursor.position == 0 {
                // An earlier promotion that failed has left sectors marked as being written.
                buckets
                    .for_each_mut(0..MAX_POSITIONS, |_, mut bucket| bucket.end_write_back(false));
            }
            if let Some(batch) = Batch::plan(buckets, grid, cursor.position, max_bytes, max_extents)
            {
                return Some(ReplicaBatch { slot, batch });
            }
            cursor = Cursor { slot: slot + 1, position: 0 };
        }
    }

    /// Copies a batch into `buffer`, and returns the write that stores it.
    pub(super) fn pack(&mut self, batch: &ReplicaBatch, buffer: Data<'_>) -> (Header, ObjectName) {
        let grid = self.grid;
        let record = &mut self.replica(batch.slot).record;
        (batch.batch.pack(record.buckets_mut(), grid, buffer), record.name())
    }
}
