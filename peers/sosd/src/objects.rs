//! What each operation does in RADOS.

use std::ffi::CStr;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use xseg::payload::{Census, Extents, Lease, Presence};
use xseg::{Data, Fault, Flags, Header, MAX_OBJECT_BYTES, ObjectName, Op, Request};

use crate::error::Failure;
use crate::index::{self, Entry};
use crate::oid::Oid;
use crate::rados::{Change, Connection, Room};
use crate::server::SLOTS;
use crate::session::Session;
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
}

impl Commons {
    pub(crate) fn new(bell: &Arc<Bell>) -> Self {
        Self {
            turns: Turns::new(SLOTS, bell.clone()),
            hasher: RandomState::new(),
            copies: Buffers::new(BUFFERS, COPY_READ_BYTES, bell.clone()),
            pages: Buffers::new(BUFFERS, index::PAGE_BYTES, bell.clone()),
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
}

impl<'a> Task<'a> {
    pub(crate) fn new(commons: &'a Commons, session: &'a Session, request: &'a Request) -> Self {
        let (header, data, name) = (request.header(), request.data(), request.object());
        let (connection, oid) = (&*session.connection, Oid::object(&name));
        Self { commons, session, connection, header, data, name, oid }
    }

    pub(crate) async fn run(&self) -> Result<u64, Failure> {
        match self.header.op {
            Op::Read => self.read().await.map(|()| 0),
            Op::Info => Ok(self.connection.size(&self.oid).await?.ok_or(Fault::NotFound)?),
            Op::Scan => self.scan().await.map(|()| 0),
            Op::Acquire => self.session.acquire(self.header, Lease(self.data)).await,
            Op::Release => self.session.release(self.header, Lease(self.data)).await,
            _ => self.change().await.map(|()| 0),
        }
    }

    async fn change(&self) -> Result<(), Failure> {
        let _pass = self.session.admit(self.header).await?;
        match self.header.op {
            Op::Write | Op::WriteExtents => self.write().await,
            Op::Zero => self.zero().await,
            Op::Copy => self.copy().await,
            Op::Swap => self.swap().await,
            Op::Delete => self.delete().await,
            _ => Err(Fault::Unsupported.into()),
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
            return self.reshape(self.turn().await, change, None).await.map(drop);
        }
        loop {
            if len < LONG_WRITE_BYTES || self.presence().await? == Presence::Data {
                let change = self.connection.change().if_exists().if_attribute(HAS_DATA, YES);
                if self.with_extents(change)?.attempt(&self.oid, Room::Needed).await? {
                    return Ok(());
                }
            }
            if let Some(turn) = self.commons.turns.try_take(self.key()) {
                let change = self.with_extents(self.connection.change())?;
                return self.put(turn, change, Presence::Data).await;
            }
            // Most likely another write is creating the object.
            drop(self.turn().await);
        }
    }

    async fn zero(&self) -> Result<(), Failure> {
        if self.header.len > 0 {
            let change = self.connection.change().if_exists();
            let change = change.zero(self.header.offset, self.header.len.into());
            change.attempt(&self.oid, Room::Needed).await?;
        }
        Ok(())
    }

    async fn delete(&self) -> Result<(), Failure> {
        let change = self.connection.change().remove();
        self.reshape(self.turn().await, change, Some(Presence::Absent)).await?;
        if let Some(entry) = Entry::of(self.connection, &self.name) {
            entry.sweep(&mut self.commons.pages.take().await).await?;
        }
        Ok(())
    }

    async fn swap(&self) -> Result<(), Failure> {
        let new_token = self.data.slice(self.header.offset as usize..).read_array();
        for token in [self.header.arg.to_le_bytes(), new_token] {
            let change = self.connection.change().if_bytes(self.header.offset, &token);
            let change = change.truncate(0).write(0, self.payload()).set_attribute(HAS_DATA, YES);
            if self.reshape(self.turn().await, change, Some(Presence::Data)).await? {
                return Ok(());
            }
        }
        Err(Fault::Conflict.into())
    }

    /// The C interface has no copy between OSDs, so the bytes pass through here.
    async fn copy(&self) -> Result<(), Failure> {
        if self.header.len > 0 {
            // It is kept to the end, which bounds the memory that librados holds for copies.
            let mut buffer = self.commons.copies.take().await;
            let source = &mut buffer[..self.payload().len()];
            self.data.read(source);
            let source = ObjectName::new(self.name.namespace(), source).or(Err(Fault::Invalid))?;
            if let Some((change, after)) = self.replica(&Oid::object(&source), &mut buffer).await? {
                return self.put(self.turn().await, change, after).await;
            }
            if self.header.flags.contains(Flags::FROZEN) {
                let exists = self.presence().await? != Presence::Absent;
                return if exists { Ok(()) } else { Err(Fault::NotFound.into()) };
            }
        }
        self.put(self.turn().await, self.emptying(), Presence::Empty).await
    }

    fn emptying(&self) -> Change<'a> {
        self.connection.change().create().truncate(0)
    }

    /// One change that makes any object what `source` is, or `None` if that does not exist.
    async fn replica(
        &self,
        source: &Oid,
        buffer: &mut [u8],
    ) -> Result<Option<(Change<'a>, Presence)>, Failure> {
        let (mut change, mut size, mut version) = (self.emptying(), 0, None);
        while size <= MAX_OBJECT_BYTES {
            let read = self.connection.read(source, size, Data::from_slice(buffer));
            let Some(found) = read.await? else { return Ok(None) };
            if *version.get_or_insert(found.version) != found.version {
                // It changed between two reads.
                (change, size, version) = (self.emptying(), 0, None);
                continue;
            }
            for block in buffer[..found.len].chunks(COPY_BLOCK_BYTES) {
                if block != &[0; COPY_BLOCK_BYTES][..block.len()] {
                    change = change.write_slice(size, block);
                }
                size += block.len() as u64;
            }
            if found.len < buffer.len() {
                let after = if size == 0 { Presence::Empty } else { Presence::Data };
                return Ok(Some((change.truncate(size), after)));
            }
        }
        Err(Fault::Damaged.into())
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
        turn: Turn<'_>,
        change: Change<'_>,
        after: Presence,
    ) -> Result<(), Failure> {
        let change = change.set_attribute(HAS_DATA, if after == Presence::Data { YES } else { NO });
        let applied = self.reshape(turn, change, Some(after)).await?;
        if applied { Ok(()) } else { Err(Fault::Io.into()) }
    }

    /// Attempts a change that may alter the object's presence, to `after` if that is known.
    async fn reshape(
        &self,
        _turn: Turn<'_>,
        change: Change<'_>,
        after: Option<Presence>,
    ) -> Result<bool, Failure> {
        let entry = match Entry::of(self.connection, &self.name) {
            Some(entry) => entry.unsettle().await?.then_some(entry),
            None => None,
        };
        let applied = change.attempt(&self.oid, Room::Needed).await;
        if let Some(entry) = entry {
            let after = match after.filter(|_| applied == Ok(true)) {
                Some(after) => Ok(after),
                None => self.presence().await,
            };
            // An entry that stays unsettled only slows scans down, so the outcome is the change's.
            if let Ok(after) = after {
                let _ = entry.settle(after).await;
            }
        }
        Ok(applied?)
    }
}
