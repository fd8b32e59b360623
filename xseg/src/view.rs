//! Typed views of the operations whose [`Header`] fields carry something other than their names say.
//!
//! A view is the header itself, so it costs nothing. `new` builds one, `of` checks the operation of
//! a header that has arrived, and `header` gives the header to send.
//!
//! ```
//! use xseg::view::Configure;
//! use xseg::{Header, Op, VolumeId};
//!
//! let volume = VolumeId::new(7);
//! let header = Configure::new(volume, Some(1 << 30), None).header();
//!
//! let received = Configure::of(header).unwrap();
//! assert_eq!((received.quota_bytes(), received.dirty_limit_bytes()), (Some(1 << 30), None));
//! assert!(Configure::of(Header::new(Op::Read)).is_none());
//! ```

use crate::{Data, Epoch, Flags, Header, Namespace, ObjectName, Op, SessionId, VolumeId};

macro_rules! view {
    ($(#[$doc:meta])* $name:ident of $op:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub struct $name(Header);

        impl $name {
            #[doc = concat!("The view of `header`, if that is an [`Op::", stringify!($op), "`].")]
            #[inline]
            pub fn of(header: Header) -> Option<Self> {
                (header.op == Op::$op).then_some(Self(header))
            }

            /// The header to send.
            #[inline]
            pub fn header(self) -> Header {
                self.0
            }
        }
    };
}

view! {
    /// Gives a volume a share of a cache.
    ///
    /// # Examples
    /// ```
    /// use xseg::{VolumeId, view::Configure};
    ///
    /// let share = Configure::new(VolumeId::new(7), Some(0), Some(1 << 20));
    /// assert_eq!((share.quota_bytes(), share.dirty_limit_bytes()), (None, Some(1 << 20)));
    /// ```
    Configure of Configure
}

impl Configure {
    /// A limit of 0 bytes is the same as `None`: no limit of the volume's own.
    pub fn new(
        volume: Option<VolumeId>,
        quota_bytes: Option<u64>,
        dirty_limit_bytes: Option<u64>,
    ) -> Self {
        let header = Header::new(Op::Configure).under(volume, None);
        Self(header.range(quota_bytes.unwrap_or(0), 0).arg(dirty_limit_bytes.unwrap_or(0)))
    }

    /// How much of the cache the volume may use.
    pub fn quota_bytes(self) -> Option<u64> {
        Some(self.0.offset).filter(|&bytes| bytes > 0)
    }

    /// How much of the volume's data may be dirty.
    pub fn dirty_limit_bytes(self) -> Option<u64> {
        Some(self.0.arg).filter(|&bytes| bytes > 0)
    }
}

view! {
    /// Replaces an object with a copy of another, whose name is in the buffer.
    ///
    /// # Examples
    /// ```
    /// use xseg::{Epoch, view::CopyObject};
    ///
    /// let copy = CopyObject::frozen(b"golden.00000000".len(), Epoch::new(3));
    /// assert!(copy.is_frozen() && copy.header().is_valid(copy.source_name_bytes()));
    /// ```
    CopyObject of Copy
}

impl CopyObject {
    /// A copy of a source that may still change. With a name of no bytes, it makes an empty object.
    pub fn new(source_name_bytes: usize) -> Self {
        Self(Header::new(Op::Copy).range(0, source_name_bytes as u32))
    }

    /// A copy of a [frozen](Flags::FROZEN) source, which was last written under `source_epoch`.
    pub fn frozen(source_name_bytes: usize, source_epoch: Option<Epoch>) -> Self {
        let header = Self::new(source_name_bytes).0;
        Self(header.flags(Flags::FROZEN).arg(Epoch::encode(source_epoch)))
    }

    /// How many bytes at the start of the buffer are the source's name.
    pub fn source_name_bytes(self) -> usize {
        self.0.len as usize
    }

    /// Whether the source will never change again.
    pub fn is_frozen(self) -> bool {
        self.0.flags.contains(Flags::FROZEN)
    }

    /// The epoch under which a frozen source was last written.
    pub fn source_epoch(self) -> Option<Epoch> {
        Epoch::new(self.0.arg)
    }
}

view! {
    /// Replaces an object with a copy of another, in which the sectors that a *mask* marks are zeros.
    ///
    /// The mask is an object too. Its byte `n` marks the 512 bytes from `512 * n` unless it is 0. The
    /// buffer has the source's name and then the mask's, which are of one length, and the store must
    /// have all writes to both. If either is missing, the copy counts as made if the object exists,
    /// and is [`Fault::NotFound`](crate::Fault::NotFound) if not.
    ///
    /// # Examples
    /// ```
    /// use xseg::{Data, Namespace, view::CopyMasked};
    ///
    /// let mut buffer = *b"base.0mask.0";
    /// let [source, mask] = CopyMasked::new(6).names(Namespace::DATA, Data::from_slice(&mut buffer));
    /// assert_eq!(format!("{source} through {mask}"), "base.0 through mask.0");
    /// ```
    CopyMasked of CopyMasked
}

impl CopyMasked {
    /// How many bytes one byte of a mask stands for.
    pub const SECTOR_BYTES: usize = 512;

    /// A copy whose two names have `name_bytes` each.
    pub fn new(name_bytes: usize) -> Self {
        Self(Header::new(Op::CopyMasked).range(0, 2 * name_bytes as u32))
    }

    /// The source and the mask that `buffer` names.
    ///
    /// # Panics
    /// If the header is not [valid](Header::is_valid) for that buffer.
    pub fn names(self, namespace: Namespace, buffer: Data<'_>) -> [ObjectName; 2] {
        let len = self.0.len as usize / 2;
        [0, len].map(|start| {
            let name = &mut [0; ObjectName::MAX_BYTES][..len];
            buffer.slice(start..).read(name);
            ObjectName::new(namespace, name).expect("it is no longer than a name")
        })
    }
}

view! {
    /// Stores several extents of an object at once.
    ///
    /// # Examples
    /// ```
    /// use xseg::{payload::Extents, view::WriteExtents};
    ///
    /// let write = WriteExtents::new(3);
    /// assert!(write.header().is_valid(Extents::table_bytes(write.count())));
    /// ```
    WriteExtents of WriteExtents
}

impl WriteExtents {
    /// A write of the `count` [extents](crate::payload::Extents) in the buffer.
    pub fn new(count: usize) -> Self {
        Self(Header::new(Op::WriteExtents).arg(count as u64))
    }

    /// How many extents the buffer has.
    pub fn count(self) -> usize {
        self.0.arg as usize
    }
}

view! {
    /// Asks which objects of a numbered series exist.
    ///
    /// # Examples
    /// ```
    /// use xseg::view::{Scan, Unstored};
    ///
    /// let scan = Scan::new(100, 50, Unstored::Excluded);
    /// assert_eq!([99, 100, 149, 150].map(|it| scan.index_of(it)), [None, Some(0), Some(49), None]);
    /// ```
    Scan of Scan
}

/// Which of the objects that so far exist only in a cache a [`Scan`] counts.
///
/// [`Scan`] has an example.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Unstored {
    /// None of them: only the store's objects count.
    Excluded,
    /// Those that were written under this epoch.
    WrittenUnder(Epoch),
    /// All of them.
    Included,
}

impl Scan {
    /// A scan of `count` objects, from number `first` on.
    pub fn new(first: u32, count: u32, unstored: Unstored) -> Self {
        let header = Header::new(Op::Scan).range(first.into(), count);
        Self(match unstored {
            Unstored::Excluded => header.flags(Flags::FUA),
            Unstored::WrittenUnder(epoch) => header.under(None, Some(epoch)),
            Unstored::Included => header,
        })
    }

    /// The number of the first object.
    pub fn first(self) -> u64 {
        self.0.offset
    }

    /// How many objects are asked about.
    pub fn count(self) -> usize {
        self.0.len as usize
    }

    /// The place of object `number` in the [answer](crate::payload::PresenceMap), if it has one.
    pub fn index_of(self, number: u32) -> Option<usize> {
        let index = u64::from(number).checked_sub(self.first())?;
        (index < self.0.len.into()).then_some(index as usize)
    }

    /// Which objects that are only in a cache count.
    pub fn unstored(self) -> Unstored {
        if self.0.flags.contains(Flags::FUA) {
            return Unstored::Excluded;
        }
        self.0.lease_epoch().map_or(Unstored::Included, Unstored::WrittenUnder)
    }
}

view! {
    /// Replaces an object by compare-and-swap on a token inside it.
    ///
    /// # Examples
    /// ```
    /// use xseg::view::Swap;
    ///
    /// // The token is the first 8 of 64 bytes, and was 41 when the sender read the object.
    /// let swap = Swap::new(64, 0, 41);
    /// assert_eq!((swap.token_offset(), swap.expected_token()), (0, 41));
    /// ```
    Swap of Swap
}

impl Swap {
    /// A swap for the first `len` bytes of the buffer, if `expected_token` is at `token_offset`.
    pub fn new(len: u32, token_offset: u64, expected_token: u64) -> Self {
        Self(Header::new(Op::Swap).range(token_offset, len).arg(expected_token))
    }

    /// Where the token is, in both the old object and the new.
    pub fn token_offset(self) -> u64 {
        self.0.offset
    }

    /// The token that the old object must have.
    pub fn expected_token(self) -> u64 {
        self.0.arg
    }
}

view! {
    /// Has a standby begin a mirroring session or, with no volume, only asks whether it is there.
    ///
    /// # Examples
    /// ```
    /// use xseg::{SessionId, view::Join};
    ///
    /// let heartbeat = Join::heartbeat(77, SessionId::new(2).unwrap());
    /// assert_eq!((heartbeat.store(), heartbeat.header().volume_id()), (77, None));
    /// ```
    Join of Join
}

impl Join {
    /// Begins `session` for `volume`, whose lease in the store with identity `store` has `epoch`.
    pub fn new(store: u64, volume: VolumeId, epoch: Option<Epoch>, session: SessionId) -> Self {
        Self(Self::heartbeat(store, session).0.under(Some(volume), epoch))
    }

    /// Begins no session. The number of the sender's `next_session` tells the standby who sent it.
    pub fn heartbeat(store: u64, next_session: SessionId) -> Self {
        Self(Header::new(Op::Join).range(store, 0).arg(next_session.get()))
    }

    /// The identity of the sender's store.
    pub fn store(self) -> u64 {
        self.0.offset
    }

    /// The session to begin, or a heartbeat's next one.
    pub fn session(self) -> Option<SessionId> {
        SessionId::new(self.0.arg)
    }
}

view! {
    /// A write as a standby takes it: under a session, where a store has the lease's epoch.
    ///
    /// # Examples
    /// ```
    /// use xseg::{SessionId, VolumeId, view::SessionWrite};
    ///
    /// let (volume, session) = (VolumeId::new(7).unwrap(), SessionId::new(2).unwrap());
    /// assert_eq!(SessionWrite::new(volume, session, 0, 512).session(), Some(session));
    /// ```
    SessionWrite of Write
}

impl SessionWrite {
    /// A write of `len` bytes at `offset`. Both must be whole sectors.
    pub fn new(volume: VolumeId, session: SessionId, offset: u64, len: u32) -> Self {
        Self(Header::new(Op::Write).lease(volume.get(), session.get()).range(offset, len))
    }

    /// The session that the write belongs to.
    pub fn session(self) -> Option<SessionId> {
        SessionId::new(self.0.epoch)
    }
}

view! {
    /// Has a standby drop the parts of an object that the store now has.
    ///
    /// # Examples
    /// ```
    /// use xseg::{SessionId, VolumeId, payload::Extents, view::Forget};
    ///
    /// let (volume, session) = (VolumeId::new(7).unwrap(), SessionId::new(2).unwrap());
    /// let three_ranges = Forget::new(volume, session, 3 * Extents::ENTRY_BYTES as u32);
    /// assert_eq!(three_ranges.table_bytes(), 24);
    /// ```
    Forget of Forget
}

impl Forget {
    /// The first `table_bytes` of the buffer list the [ranges](crate::payload::Extents::ranges).
    pub fn new(volume: VolumeId, session: SessionId, table_bytes: u32) -> Self {
        Self(Header::new(Op::Forget).lease(volume.get(), session.get()).range(0, table_bytes))
    }

    /// The session that wrote those ranges.
    pub fn session(self) -> Option<SessionId> {
        SessionId::new(self.0.epoch)
    }

    /// The length of the table of ranges.
    pub fn table_bytes(self) -> usize {
        self.0.len as usize
    }
}
