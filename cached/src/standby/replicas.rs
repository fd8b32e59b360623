//! The sectors that a standby holds, by object. All of them are dirty.

use std::ops::Range;

use bucketpool::{Owner, Pool, SECTOR_BYTES, Sectors};
use xhash::{Shape, Table};
use xseg::{Data, Fault, MAX_OBJECT_BYTES, ObjectName};

use crate::Error;
use crate::grid::Grid;
use crate::label::{Label, Source};

#[derive(Debug)]
pub(super) struct Replica {
    pub(super) session: u64,
    pub(super) owner: Owner,
}

impl Replica {
    pub(super) fn name(&self) -> ObjectName {
        match Label::decode(self.owner.label(&mut [0; _])) {
            Some(Label::Object { name, .. }) => crate::object::data_name(name),
            _ => unreachable!("a replica has an object's label"),
        }
    }
}

#[derive(Debug)]
pub(super) struct Replicas {
    pub(super) pool: Pool,
    pub(super) grid: Grid,
    index: Table<[u8]>,
    slots: Box<[Option<Replica>]>,
    free: Vec<u32>,
}

fn sectors(offset: u64, len: u32) -> Result<Range<u32>, Fault> {
    let is_whole = (offset | u64::from(len)).is_multiple_of(SECTOR_BYTES as u64);
    let is_good = is_whole && offset + u64::from(len) <= MAX_OBJECT_BYTES;
    if is_good { Ok(offset as u32..offset as u32 + len) } else { Err(Fault::Invalid) }
}

impl Replicas {
    pub(super) fn new(pool: Pool, objects: usize) -> Result<Self, Error> {
        let index = Shape::strings(objects, ObjectName::MAX_BYTES as u16).and_then(Table::new);
        Ok(Self {
            grid: Grid(pool.geometry().bucket_bytes().ilog2()),
            pool,
            index: index.map_err(|error| Error::Index(error.to_string()))?,
            slots: (0..objects).map(|_| None).collect(),
            free: (0..objects as u32).rev().collect(),
        })
    }

    /// Returns the replica's slot, unless the name is taken or there is no room.
    pub(super) fn insert(&mut self, replica: Replica) -> Option<usize> {
        let name = replica.name();
        let slot = *self.free.last().filter(|_| self.index.get(name.as_bytes()).is_none())?;
        self.index.insert(name.as_bytes(), slot.into()).ok()?;
        self.free.pop();
        self.slots[slot as usize] = Some(replica);
        Some(slot as usize)
    }

    fn remove(&mut self, slot: usize) {
        if let Some(replica) = self.slots[slot].take() {
            self.index.remove(replica.name().as_bytes());
            self.free.push(slot as u32);
            replica.owner.release();
        }
    }

    pub(super) fn find(&mut self, name: &[u8]) -> Option<(usize, &mut Replica)> {
        let slot = self.index.get(name)? as usize;
        Some((slot, self.slots[slot].as_mut()?))
    }

    /// The first replica of `session` from slot `from` on.
    pub(super) fn next_of(&mut self, session: u64, from: usize) -> Option<(usize, &mut Replica)> {
        let mut slots = self.slots.iter_mut().enumerate().skip(from);
        slots.find_map(|(slot, it)| Some((slot, it.as_mut().filter(|it| it.session == session)?)))
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Replica> {
        self.slots.iter().flatten()
    }

    pub(super) fn drop_session(&mut self, session: u64) {
        let mut from = 0;
        while let Some((slot, _)) = self.next_of(session, from) {
            self.remove(slot);
            from = slot;
        }
    }

    pub(super) fn write(
        &mut self,
        (volume, session): (u64, u64),
        name: &[u8],
        offset: u64,
        data: Data<'_>,
    ) -> Result<(), Fault> {
        let (grid, bytes) = (self.grid, sectors(offset, data.len() as u32)?);
        if self.index.get(name).is_none() && !self.free.is_empty() {
            let label = Label::Object { volume, stamp: session, name, source: Source::default() };
            let owner =
                self.pool.claim_owner(label.encode(&mut [0; _]), 0).ok_or(Fault::NoSpace)?;
            self.insert(Replica { session, owner });
        }
        let (_, replica) = self.find(name).ok_or(Fault::NoSpace)?;
        let positions = grid.positions(&bytes);
        if replica.session != session {
            return Err(Fault::Invalid);
        }
        // What there is room for is written, since a kill may have left it half done.
        let is_whole = replica.owner.claim(positions.clone()) == positions.end;
        replica.owner.for_each_mut(positions, |position, mut bucket| {
            let at = |offset: usize| grid.start(position) as usize + offset - bytes.start as usize;
            bucket.write(grid.part(position, &bytes), |offset, into| {
                data.slice(at(offset)..).read(into)
            });
        });
        if is_whole { Ok(()) } else { Err(Fault::NoSpace) }
    }

    pub(super) fn forget(
        &mut self,
        session: u64,
        name: &[u8],
        ranges: impl Iterator<Item = (u32, u32)>,
    ) -> Result<(), Fault> {
        let grid = self.grid;
        let found = self.find(name).filter(|(_, replica)| replica.session == session);
        let Some((slot, Replica { owner, .. })) = found else { return Ok(()) };
        for (offset, len) in ranges {
            let bytes = sectors(offset.into(), len)?;
            owner.for_each_mut(grid.positions(&bytes), |position, mut bucket| {
                bucket.invalidate(Sectors::within(grid.part(position, &bytes)));
            });
            owner.release_if(grid.positions(&bytes), |masks| masks.valid.is_empty());
        }
        if owner.counts().unstored() == 0 {
            self.remove(slot);
        }
        Ok(())
    }
}
