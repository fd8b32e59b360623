//! What each operation does in RADOS.

use std::cell::Cell;
use std::ffi::CStr;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use runtime::Notice;
use xseg::payload::{Census, Extents, Lease, Presence};
use xseg::{Data, Fault, Flags, Header, MAX_OBJECT_BYTES, Namespace, ObjectName, Op, Request};

use crate::error::{ATTEMPTS, Failure};
use crate::index::{self, Entry};
use crate::oid::Oid;
use crate::overwrite::Former;
use crate::rados::{BLOCKLISTED, Change, Connection, Room};
use crate::server::SLOTS;
use crate::session::Session;
use crate::space::Space;
use crate::wait::{Bell, Buffers, Turn, Turns};

/// An attribute that is [`YES`] on an object that may hold data. A write on that condition cannot
/// change the object's [`Presence`], and so need not touch the index.
const HAS_DATA: &CStr = c"archip.data";
const YES: &[u8] = b"1";
const NO: &[u8] = b"0";

/// A write this long asks whether its object has data, rather than risk being sent twice.
const LONG_WRITE_BYTES: usize = 256 << 10;
/// How many copies run at once, and how many readers of the index.
const BUFFERS: usize = 16;
const COPY_READ_BYTES: usize = 4 << 20;
/// A copy leaves a hole for each block of zeros this long.
const COPY_BLOCK_BYTES: usize = 64 << 10;

/// Asks the object itself. The question is sent at once.
pub(crate) fn presence<'a>(
    connection: &'a Connection,
    oid: &Oid,
) -> impl Future<Output = rustix::io::Result<Presence>> + use<'a> {
    let answer = connection.has_attribute(oid, HAS_DATA, YES);
    async {
        Ok(match answer.await? {
            None => Presence::Absent,
            Some(false) => Presence::Empty,
            Some(true) => Presence::Data,
        })
    }
}

/// What the requests in flight have to share.
#[derive(Debug)]
pub(crate) struct Commons {
    /// By a hash of the name: the right to change an object's presence. The index is safe without
    /// it, but two such changes at once would leave the entry contested.
    turns: Turns,
    hasher: RandomState,
    copies: Buffers,
    pages: Buffers,
    pub(crate) space: Space,
}

impl Commons {
    pub(crate) fn new(bell: &Arc<Bell>) -> Self {
        Self {
            turns: Turns::new(SLOTS, bell.clone()),
            hasher: RandomState::new(),
            copies: Buffers::new(BUFFERS, COPY_READ_BYTES, bell.clone()),
            pages: Buffers::new(BUFFERS, index::PAGE_BYTES, bell.clone()),
            space: Space::new(bell),
        }
    }
}

/// One attempt at a request, over one connection.
pub(crate) struct Task<'a> {
    commons: &'a Commons,
    session: &'a Session,
    connection: &'a Connection,
    header: &'a Header,
    data: Data<'a>,
    name: ObjectName,
    oid: Oid,
    /// Whether an attempt lost its connection while the object's index entry was its to settle.
    left_unsettled: &'a Cell<bool>,
}

impl<'a> Task<'a> {
    pub(crate) fn new(
        commons: &'a Commons,
        session: &'a Session,
        request: &'a Request,
        left_unsettled: &'a Cell<bool>,
    ) -> Self {
        let (header, data, name) = (request.header(), request.data(), request.object());
        let (connection, oid) = (&*session.connection, Oid::object(&name));
        Self { commons, session, connection, header, data, name, oid, left_unsettled }
    }

    pub(crate) async fn run(&self) -> Result<u64, Failure> {
        if self.left_unsettled.take() {
            self.settle(None).await;
        }
        match self.header.op {
            Op::Read => self.read().await.map(|()| 0),
            Op::Info => {
                Ok(self.connection.stat(&self.oid).await?.ok_or(Fault::NotFound)?.len as u64)
            }
            Op::Scan => self.scan().await.map(|()| 0),
            Op::Acquire => self.session.acquire(self.header, Lease(self.data)).await,
            Op::Release => self.session.release(self.header, Lease(self.data)).await,
            _ => self.change().await.map(|()| 0),
        }
    }

    async fn change(&self) -> Result<(), Failure> {
        let _pass = self.session.admit(self.header).await?;
        if self.room() == Room::Needed {
            self.commons.space.require(self.connection).await?;
        }
        match self.header.op {
            Op::Write | Op::WriteExtents => self.write().await,
            Op::Zero => self.zero().await,
            Op::Copy => self.copy().await,
            Op::Swap => self.swap().await,
            Op::Delete => self.delete().await,
            _ => Err(Fault::Unsupported.into()),
        }
    }

    /// What this change may do in a full pool.
    fn room(&self) -> Room {
        match (self.header.op, self.header.len) {
            _ if matches!(self.name.namespace(), Namespace::MAPS | Notice::NAMESPACE) => {
                Room::Taken
            }
            // An empty object stands for one that was trimmed.
            (Op::Copy, 0) => Room::Taken,
            (Op::Delete, _) | (Op::Zero, 0) => Room::Tried,
            // An erasure-coded pool stores zeros like any other bytes.
            (Op::Zero, _) if !self.connection.is_erasure_coded => Room::Tried,
            _ => Room::Needed,
        }
    }

    /// The first `len` bytes of the buffer.
    fn payload(&self) -> Data<'a> {
        self.data.slice(..self.header.len as usize)
    }

    async fn read(&self) -> Result<(), Failure> {
        match self.connection.read(&self.oid, self.header.offset, self.payload()).await? {
            None if self.header.flags.contains(Flags::EXISTING) => {
                return Err(Fault::NotFound.into());
            }
            found => self.payload().slice(found.map_or(0, |found| found.len)..).fill(0),
        }
        Ok(())
    }

    async fn scan(&self) -> Result<(), Failure> {
        let numbers = (self.header.offset, self.header.len as usize);
        let mut page = self.commons.pages.take().await;
        Ok(index::scan(self.connection, &self.name, numbers, Census(self.data), &mut page).await?)
    }

    /// What a write of either kind stores.
    fn extents(&self) -> impl Iterator<Item = Result<(u64, Data<'a>), Fault>> {
        let one = (self.header.op == Op::Write).then(|| Ok((self.header.offset, self.payload())));
        let many = one.is_none().then(|| Extents::new(self.data, self.header.arg as usize));
        // In RADOS a write of no bytes would lengthen the object.
        let all = one.into_iter().chain(many.into_iter().flatten());
        all.filter(|extent| !extent.is_ok_and(|(_, bytes)| bytes.is_empty()))
    }

    fn with_extents<'c>(&self, change: Change<'c>) -> Result<Change<'c>, Fault> {
        self.extents().try_fold(change, |change, extent| {
            extent.map(|(offset, bytes)| change.write(offset, bytes))
        })
    }

    async fn write(&self) -> Result<(), Failure> {
        let lens = self.extents().map(|extent| extent.map(|(_, bytes)| bytes.len()));
        let len = lens.sum::<Result<usize, _>>()?;
        if len == 0 {
            let change = self.connection.change().create();
            return self.reshape(&self.turn().await, change, None).await.map(drop);
        }
        for _ in 0..ATTEMPTS {
            if len < LONG_WRITE_BYTES || self.presence().await? == Presence::Data {
                let change = self.connection.change().if_exists().if_attribute(HAS_DATA, YES);
                if self.with_extents(change)?.attempt(&self.oid, self.room()).await?.is_some() {
                    return Ok(());
                }
            }
            if let Some(turn) = self.commons.turns.try_take(self.key()) {
                let change = self.with_extents(self.connection.change())?;
                return self.put(&turn, change, Presence::Data).await;
            }
            // Most likely another write is creating the object.
            drop(self.turn().await);
        }
        Err(Failure::Contended)
    }

    async fn zero(&self) -> Result<(), Failure> {
        if self.header.len > 0 {
            let change = self.connection.change().if_exists();
            let change = change.zero(self.header.offset, self.header.len.into());
            change.attempt(&self.oid, self.room()).await?;
        } else if self.header.volume != 0 {
            // The sender asks whether it still has its lease, and only an OSD knows of a takeover.
            self.connection.stat(&Oid::lease(self.header.volume)).await?;
        }
        Ok(())
    }

    async fn delete(&self) -> Result<(), Failure> {
        let change = self.connection.change().remove();
        self.reshape(&self.turn().await, change, Some(Presence::Absent)).await?;
        if let Some(entry) = Entry::of(self.connection, &self.name) {
            entry.sweep(&mut self.commons.pages.take().await).await?;
        }
        Ok(())
    }

    async fn swap(&self) -> Result<(), Failure> {
        let (offset, size) = (self.header.offset, u64::from(self.header.len));
        let tokens =
            [self.header.arg.to_le_bytes(), self.data.slice(offset as usize..).read_array()];
        let turn = self.turn().await;
        for _ in 0..ATTEMPTS {
            // The size is asked for first, so a change before the token is read fails the condition.
            let former = Former(self.connection.stat(&self.oid).await?);
            let mut token = [0; 8];
            self.connection.read(&self.oid, offset, Data::from_slice(&mut token)).await?;
            if !tokens.contains(&token) {
                return Err(Fault::Conflict.into());
            }
            let change = former.erase(self.connection.change(), size).write(0, self.payload());
            if self.overwrite(&turn, change, former, size).await? {
                return Ok(());
            }
        }
        Err(Failure::Contended)
    }

    /// The C interface has no copy between OSDs, so the bytes pass through here.
    async fn copy(&self) -> Result<(), Failure> {
        if self.header.len > 0 {
            // It is kept to the end, which bounds the memory that librados holds for copies.
            let mut buffer = self.commons.copies.take().await;
            let source = &mut buffer[..self.payload().len()];
            self.data.read(source);
            let source = ObjectName::new(self.name.namespace(), source).or(Err(Fault::Invalid))?;
            if self.copy_from(&Oid::object(&source), &mut buffer).await? {
                return Ok(());
            }
            if self.header.flags.contains(Flags::FROZEN) {
                let exists = self.presence().await? != Presence::Absent;
                return if exists { Ok(()) } else { Err(Fault::NotFound.into()) };
            }
        }
        let emptying = self.connection.change().create().truncate(0);
        self.put(&self.turn().await, emptying, Presence::Empty).await
    }

    /// Returns false, and changes nothing, if `source` does not exist.
    async fn copy_from(&self, source: &Oid, buffer: &mut [u8]) -> Result<bool, Failure> {
        let turn = self.turn().await;
        // Most copies make a new object, so the first attempt does not ask.
        let mut former = Former(None);
        for _ in 0..ATTEMPTS {
            let change = former.erase(self.connection.change(), 0);
            match self.replica(change, source, buffer).await? {
                Replica::NoSource => return Ok(false),
                Replica::SourceChanged => {}
                Replica::Whole(change, size) => {
                    if self.overwrite(&turn, change, former, size).await? {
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
        source: &Oid,
        buffer: &mut [u8],
    ) -> Result<Replica<'a>, Failure> {
        let (mut size, mut written, mut version) = (0, 0, None);
        while size <= MAX_OBJECT_BYTES {
            let read = self.connection.read(source, size, Data::from_slice(buffer));
            let Some(found) = read.await? else { return Ok(Replica::NoSource) };
            if *version.get_or_insert(found.version) != found.version {
                return Ok(Replica::SourceChanged);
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
        turn: &Turn<'_>,
        change: Change<'_>,
        former: Former,
        size: u64,
    ) -> Result<bool, Failure> {
        let after = if size == 0 { Presence::Empty } else { Presence::Data };
        let applied = self.reshape(turn, with_presence(change, after), Some(after)).await?;
        let Some(version) = applied else { return Ok(false) };
        former.shorten(self.connection, &self.oid, (size, version)).await?;
        Ok(true)
    }

    async fn presence(&self) -> rustix::io::Result<Presence> {
        presence(self.connection, &self.oid).await
    }

    fn key(&self) -> u64 {
        self.commons.hasher.hash_one(&*self.oid)
    }

    async fn turn(&self) -> Turn<'a> {
        self.commons.turns.take(self.key()).await
    }

    /// Applies a change that has no condition, and leaves the object in existence.
    async fn put(
        &self,
        turn: &Turn<'_>,
        change: Change<'_>,
        after: Presence,
    ) -> Result<(), Failure> {
        let applied = self.reshape(turn, with_presence(change, after), Some(after)).await?;
        applied.map(drop).ok_or(Fault::Io.into())
    }

    /// Attempts a change that may alter the object's presence, to `after` if that is known. Gives
    /// the object's new version, or `None` if a condition does not hold.
    async fn reshape(
        &self,
        _turn: &Turn<'_>,
        change: Change<'_>,
        after: Option<Presence>,
    ) -> Result<Option<u64>, Failure> {
        // Even the mark for a removal may lengthen the index.
        let mark_room = if self.room() == Room::Needed { Room::Needed } else { Room::Taken };
        let must_settle = match Entry::of(self.connection, &self.name) {
            Some(entry) => entry.unsettle(mark_room).await?,
            None => false,
        };
        let applied = change.attempt(&self.oid, self.room()).await;
        match applied {
            _ if !must_settle => {}
            Err(BLOCKLISTED) => self.left_unsettled.set(true),
            Ok(Some(_)) => self.settle(after).await,
            Ok(None) | Err(_) => self.settle(None).await,
        }
        Ok(applied?)
    }

    /// Enters `known` in the index, or else what the object says. An entry that stays unsettled
    /// only slows scans down, so a failure is not the request's.
    async fn settle(&self, known: Option<Presence>) {
        let presence = match known {
            Some(known) => Ok(known),
            None => self.presence().await,
        };
        if let (Some(entry), Ok(presence)) = (Entry::of(self.connection, &self.name), presence) {
            let _ = entry.settle(presence).await;
        }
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

fn with_presence(change: Change<'_>, presence: Presence) -> Change<'_> {
    change.set_attribute(HAS_DATA, if presence == Presence::Data { YES } else { NO })
}
