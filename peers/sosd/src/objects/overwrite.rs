//! Copies and swaps, which replace an object's bytes in one operation that has no truncation in it.
//!
//! On an optimised erasure-coded pool, an OSD can corrupt an object that one operation both
//! truncates and writes (Ceph's pull request 69663). So old bytes are replaced by zeros, which read
//! like no bytes at all, and an object that is then too long is shortened by a second operation.

use xseg::payload::Presence;
use xseg::view::{CopyMasked, CopyObject, Swap};
use xseg::{Data, Fault, MAX_OBJECT_BYTES, ObjectName};

use super::{COPY_READ_BYTES, PresenceGuard, Task, with_presence};
use crate::error::{ATTEMPTS, Failure};
use crate::oid::Oid;
use crate::rados::{Change, Connection, Found, Room};

/// A copy leaves a hole for each block of zeros this long.
const COPY_BLOCK_BYTES: usize = 64 << 10;

/// The object as it was found, or `None` if there was none.
#[derive(Clone, Copy, Debug)]
struct Former(Option<Found>);

impl Former {
    fn size(self) -> u64 {
        self.0.map_or(0, |found| found.len as u64)
    }

    /// Adds the condition that the object is still as it was found, and zeros from `start` on.
    fn erase(self, change: Change<'_>, start: u64) -> Change<'_> {
        let Some(Found { version, .. }) = self.0 else { return change.create_new() };
        let change = change.if_exists().if_version(version);
        // An OSD turns zeros that reach the end into a truncation, so the last one is written.
        match self.size().saturating_sub(start) {
            0 => change,
            1 => change.write_slice(start, &[0]),
            len => change.zero(start, len - 1).write_slice(self.size() - 1, &[0]),
        }
    }

    /// Cuts off the zeros beyond `size`, unless the object has changed since it got `version`.
    async fn shorten(
        self,
        connection: &Connection,
        oid: &Oid,
        (size, version): (u64, u64),
    ) -> rustix::io::Result<()> {
        if size < self.size() {
            let change = connection.change().if_exists().if_version(version).truncate(size);
            change.attempt(oid, Room::Tried).await?;
        }
        Ok(())
    }
}

/// What came of reading the source of a copy.
enum Replica<'a> {
    NoSource,
    /// It changed between two reads.
    SourceChanged,
    /// The change that writes it, and its size.
    Whole(Change<'a>, u64),
}

impl<'a> Task<'a> {
    pub(super) async fn swap(&self) -> Result<(), Failure> {
        let swap = Swap::of(*self.header).expect("the request is a swap");
        let (offset, size) = (swap.token_offset(), u64::from(self.header.len));
        let tokens =
            [swap.expected_token().to_le_bytes(), self.data.slice(offset as usize..).read_array()];
        let guard = self.lock_presence().await;
        for _ in 0..ATTEMPTS {
            // The size is asked for first, so a change before the token is read fails the
            // condition.
            let former = Former(self.connection.stat(&self.oid).await?);
            let mut token = [0; 8];
            self.connection.read(&self.oid, offset, Data::from_slice(&mut token)).await?;
            if !tokens.contains(&token) {
                return Err(Fault::Conflict.into());
            }
            let change = former.erase(self.connection.change(), size).write(0, self.payload());
            if self.overwrite(&guard, change, former, size).await? {
                return Ok(());
            }
        }
        Err(Failure::Contended)
    }

    /// The C interface has no copy between OSDs, so the bytes pass through here.
    pub(super) async fn copy(&self) -> Result<(), Failure> {
        let copy = CopyObject::of(*self.header).expect("the request is a copy");
        if copy.source_name_bytes() > 0 {
            // It is kept to the end, which bounds the memory that librados holds for copies.
            let mut buffer = self.commons.copies.take().await;
            let source = &mut buffer[..copy.source_name_bytes()];
            self.data.read(source);
            let source = ObjectName::new(self.name.namespace(), source).or(Err(Fault::Invalid))?;
            if self.copy_from((&Oid::object(&source), None), &mut buffer).await? {
                return Ok(());
            }
            if copy.is_frozen() {
                return self.require_existence().await;
            }
        }
        let emptying = self.connection.change().create().truncate(0);
        self.put(&self.lock_presence().await, emptying, Presence::Empty).await
    }

    pub(super) async fn copy_masked(&self) -> Result<(), Failure> {
        let copy = CopyMasked::of(*self.header).expect("the request is a masked copy");
        let [source, mask] =
            copy.names(self.name.namespace(), self.data).map(|it| Oid::object(&it));
        let mut buffer = self.commons.copies.take().await;
        match self.copy_from((&source, Some(&mask)), &mut buffer).await? {
            true => Ok(()),
            false => self.require_existence().await,
        }
    }

    /// A copy whose frozen source is gone counts as made if the object exists.
    async fn require_existence(&self) -> Result<(), Failure> {
        let exists = self.presence().await? != Presence::Absent;
        if exists { Ok(()) } else { Err(Fault::NotFound.into()) }
    }

    /// Zeroes the sectors of `bytes`, which begin at `offset`, that `mask` marks. Returns whether the
    /// mask exists.
    async fn apply_mask(&self, mask: &Oid, offset: u64, bytes: &mut [u8]) -> Result<bool, Failure> {
        const SECTOR_BYTES: usize = CopyMasked::SECTOR_BYTES;
        let mut marks = self.commons.pages.take().await;
        let marks = &mut marks[..COPY_READ_BYTES / SECTOR_BYTES];
        let read =
            self.connection.read(mask, offset / SECTOR_BYTES as u64, Data::from_slice(marks));
        let Some(found) = read.await? else { return Ok(false) };
        let sectors = bytes.chunks_mut(SECTOR_BYTES).zip(&marks[..found.len]);
        sectors.filter(|(_, mark)| **mark != 0).for_each(|(sector, _)| sector.fill(0));
        Ok(true)
    }

    /// Returns false, and changes nothing, if the source or its mask does not exist.
    async fn copy_from(
        &self,
        source: (&Oid, Option<&Oid>),
        buffer: &mut [u8],
    ) -> Result<bool, Failure> {
        let guard = self.lock_presence().await;
        // Most copies make a new object, so the first attempt does not ask.
        let mut former = Former(None);
        for _ in 0..ATTEMPTS {
            let change = former.erase(self.connection.change(), 0);
            match self.replica(change, source, buffer).await? {
                Replica::NoSource => return Ok(false),
                Replica::SourceChanged => {}
                Replica::Whole(change, size) => {
                    if self.overwrite(&guard, change, former, size).await? {
                        return Ok(true);
                    }
                    former = Former(self.connection.stat(&self.oid).await?);
                }
            }
        }
        Err(Failure::Contended)
    }

    /// Adds the bytes of `source` to a change that has left nothing but zeros in the object.
    async fn replica(
        &self,
        mut change: Change<'a>,
        (source, mask): (&Oid, Option<&Oid>),
        buffer: &mut [u8],
    ) -> Result<Replica<'a>, Failure> {
        let (mut size, mut written, mut version) = (0, 0, None);
        while size <= MAX_OBJECT_BYTES {
            let read = self.connection.read(source, size, Data::from_slice(buffer));
            let Some(found) = read.await? else { return Ok(Replica::NoSource) };
            if *version.get_or_insert(found.version) != found.version {
                return Ok(Replica::SourceChanged);
            }
            if let Some(mask) = mask
                && !self.apply_mask(mask, size, &mut buffer[..found.len]).await?
            {
                return Ok(Replica::NoSource);
            }
            for block in buffer[..found.len].chunks(COPY_BLOCK_BYTES) {
                if block != &[0; COPY_BLOCK_BYTES][..block.len()] {
                    change = change.write_slice(size, block);
                    written = size + block.len() as u64;
                }
                size += block.len() as u64;
            }
            if found.len < buffer.len() {
                let change =
                    if written < size { change.write_slice(size - 1, &[0]) } else { change };
                return Ok(Replica::Whole(change, size));
            }
        }
        Err(Fault::Damaged.into())
    }

    /// Attempts a change that puts `size` bytes in the place of `former`.
    async fn overwrite(
        &self,
        guard: &PresenceGuard<'_>,
        change: Change<'_>,
        former: Former,
        size: u64,
    ) -> Result<bool, Failure> {
        let after = if size == 0 { Presence::Empty } else { Presence::Data };
        let applied = self.reshape(guard, with_presence(change, after), Some(after)).await?;
        let Some(version) = applied else { return Ok(false) };
        former.shorten(self.connection, &self.oid, (size, version)).await?;
        Ok(true)
    }
}
