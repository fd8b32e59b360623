//! What each operation does in RADOS.

mod overwrite;

use std::cell::Cell;
use std::ffi::CStr;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use executor::{LockGuard, Locks};
use lease::Notice;
use xseg::payload::{Extents, Lease, Presence, PresenceMap};
use xseg::view::{Scan, WriteExtents};
use xseg::{Data, ExtendedFlags, Fault, Flags, Header, Namespace, ObjectName, Op, Request};

use crate::error::{ATTEMPTS, Failure};
use crate::index::{self, Entry};
use crate::oid::Oid;
use crate::rados::{BLOCKLISTED, Change, Connection, Room};
use crate::removals::Removals;
use crate::server::SLOTS;
use crate::session::Session;
use crate::space::Space;
use crate::wait::{Bell, Buffers};

/// An attribute that is [`YES`] on an object that may hold data. A write on that condition cannot
/// change the object's [`Presence`], and so need not touch the index.
const HAS_DATA: &CStr = c"archip.data";
pub(crate) const YES: &[u8] = b"1";
pub(crate) const NO: &[u8] = b"0";

/// A write this long asks whether its object has data, rather than risk being sent twice.
const LONG_WRITE_BYTES: usize = 256 << 10;
/// How many copies run at once, and how many readers of the index.
const BUFFERS: usize = 16;
const COPY_READ_BYTES: usize = 4 << 20;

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

/// The right to change one object's presence.
type PresenceGuard<'a> = LockGuard<'a, u64>;

/// What the requests in flight have to share.
#[derive(Debug)]
pub(crate) struct Commons {
    /// By a hash of the name: the right to change an object's presence. The index is safe without
    /// it, but two such changes at once would leave the entry contested.
    presence_locks: Locks<u64>,
    hasher: RandomState,
    copies: Buffers,
    pages: Buffers,
    removals: Removals,
    pub(crate) space: Space,
}

impl Commons {
    pub(crate) fn new(bell: &Arc<Bell>) -> Self {
        Self {
            presence_locks: bell.locks(SLOTS),
            hasher: RandomState::new(),
            copies: Buffers::new(BUFFERS, COPY_READ_BYTES, bell.clone()),
            pages: Buffers::new(BUFFERS, index::PAGE_BYTES, bell.clone()),
            removals: Removals::new(bell),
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
            Op::Read | Op::ReadStored => self.read().await.map(|()| 0),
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
            Op::CopyMasked => self.copy_masked().await,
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
        let scan = Scan::of(*self.header).expect("the request is a scan");
        let numbers = (scan.first(), scan.count());
        let mut page = self.commons.pages.take().await;
        Ok(index::scan(self.connection, &self.name, numbers, PresenceMap(self.data), &mut page)
            .await?)
    }

    /// What a write of either kind stores.
    fn extents(&self) -> impl Iterator<Item = Result<(u64, Data<'a>), Fault>> {
        let one = (self.header.op == Op::Write).then(|| Ok((self.header.offset, self.payload())));
        let many =
            WriteExtents::of(*self.header).map(|write| Extents::new(self.data, write.count()));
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
            return self.reshape(&self.lock_presence().await, change, None).await.map(drop);
        }
        for _ in 0..ATTEMPTS {
            if len < LONG_WRITE_BYTES || self.presence().await? == Presence::Data {
                let change = self.connection.change().if_exists().if_attribute(HAS_DATA, YES);
                if self.with_extents(change)?.attempt(&self.oid, self.room()).await?.is_some() {
                    return Ok(());
                }
            }
            if let Some(guard) = self.commons.presence_locks.try_lock(self.key()) {
                let change = self.with_extents(self.connection.change())?;
                return self.put(&guard, change, Presence::Data).await;
            }
            // Most likely another write is creating the object.
            drop(self.lock_presence().await);
        }
        Err(Failure::Contended)
    }

    async fn zero(&self) -> Result<(), Failure> {
        if self.header.len > 0 {
            let change = self.connection.change().if_exists();
            let change = change.zero(self.header.offset, self.header.len.into());
            change.attempt(&self.oid, self.room()).await?;
        } else if let Some(volume) = self.header.volume_id() {
            // The sender asks whether it still has its lease, and only an OSD knows of a takeover.
            self.connection.stat(&Oid::lease(volume.get())).await?;
        }
        Ok(())
    }

    async fn delete(&self) -> Result<(), Failure> {
        let change = self.connection.change().remove();
        let Commons { removals, hasher, pages, .. } = self.commons;
        if self.header.extended_flags.contains(ExtendedFlags::ENDS_SERIES)
            && let Some(entry) = Entry::of(self.connection, &self.name)
            && let Some(removal) = removals.begin(hasher.hash_one(&*entry.page))
        {
            removal.mark_page(&entry, &self.name, pages).await?;
            let _guard = self.lock_presence().await;
            change.attempt(&self.oid, self.room()).await?;
            return Ok(removal.finish(&entry, pages).await?);
        }
        self.reshape(&self.lock_presence().await, change, Some(Presence::Absent)).await?;
        if let Some(entry) = Entry::of(self.connection, &self.name) {
            entry.sweep(&mut self.commons.pages.take().await).await?;
        }
        Ok(())
    }

    async fn presence(&self) -> rustix::io::Result<Presence> {
        presence(self.connection, &self.oid).await
    }

    fn key(&self) -> u64 {
        self.commons.hasher.hash_one(&*self.oid)
    }

    async fn lock_presence(&self) -> PresenceGuard<'a> {
        self.commons.presence_locks.lock(self.key()).await
    }

    /// Applies a change that has no condition, and leaves the object in existence.
    async fn put(
        &self,
        guard: &PresenceGuard<'_>,
        change: Change<'_>,
        after: Presence,
    ) -> Result<(), Failure> {
        let applied = self.reshape(guard, with_presence(change, after), Some(after)).await?;
        applied.map(drop).ok_or(Fault::Io.into())
    }

    /// Attempts a change that may alter the object's presence, to `after` if that is known. Gives
    /// the object's new version, or `None` if a condition does not hold.
    async fn reshape(
        &self,
        _guard: &PresenceGuard<'_>,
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

fn with_presence(change: Change<'_>, presence: Presence) -> Change<'_> {
    change.set_attribute(HAS_DATA, if presence == Presence::Data { YES } else { NO })
}
