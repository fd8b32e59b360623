//! What a request asks for, and how it can fail.

use std::ops::{BitOr, BitOrAssign};

use crate::payload::CacheToken;
use crate::{Epoch, VolumeId};

/// No byte of an object lies at or beyond this offset.
pub const MAX_OBJECT_BYTES: u64 = 64 << 20;
/// The largest buffer of one request: 4 MiB of data and a table of extents.
pub const MAX_DATA_BYTES: usize = (4 << 20) + (64 << 10);
pub(crate) const HEADER_WORDS: usize = 5;

/// Declares an enum whose variants cross the segment as one non-zero byte.
macro_rules! coded {
    ($(#[$meta:meta])* $name:ident { $($(#[$doc:meta])* $variant:ident = $code:literal,)* }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum $name { $($(#[$doc])* $variant = $code,)* }

        impl $name {
            /// The byte that stands for it in the segment. It never changes.
            pub fn code(self) -> u8 {
                self as u8
            }

            fn decode(code: u8) -> Option<Self> {
                match code {
                    $($code => Some(Self::$variant),)*
                    _ => None,
                }
            }
        }
    };
}

coded! {
    /// An operation. Each may be delivered twice if a peer dies, and is safe to repeat. A blocker
    /// answers a change only once it is durable. Requests in flight together have no order.
    ///
    /// # Examples
    /// ```
    /// use xseg::Op;
    ///
    /// assert_eq!(Op::from_code(Op::Read.code()), Some(Op::Read));
    /// assert!(Op::Read.returns_data() && !Op::Read.sends_data());
    /// ```
    Op {
        /// Answers with the identity of the store behind the port, which is never 0.
        Ping = 1,
        /// Fills the buffer with `len` bytes from `offset`. What was never written reads as zeros,
        /// and so does an object that does not exist, unless [`Flags::EXISTING`] is set.
        Read = 2,
        /// Stores `len` bytes of the buffer at `offset`, creating the object if need be.
        Write = 3,
        /// Stores `arg` extents, laid out as [`payload::Extents`](crate::payload::Extents) says.
        WriteExtents = 4,
        /// Makes `len` bytes from `offset` read as zeros. It creates no object.
        Zero = 5,
        /// Replaces the object, whole or not at all, with the one in the same namespace whose name
        /// is the first `len` bytes of the buffer. If that one does not exist, or `len` is 0, the
        /// object exists afterwards and is empty.
        ///
        /// With [`Flags::FROZEN`], `arg` is the source's epoch, and a missing source changes
        /// nothing: the copy counts as made if the object exists, and is [`Fault::NotFound`] if not.
        Copy = 6,
        /// Removes the object, if it exists.
        Delete = 7,
        /// Answers with the object's size, or [`Fault::NotFound`]. With [`Flags::FUA`], a blocker first
        /// makes sure that the object's existence is durable.
        Info = 8,
        /// Answers once every write to `volume` (0: to any) answered before it is durable. It is
        /// [`Fault::Fenced`] if writes under `epoch` had to be given up.
        Flush = 9,
        /// Takes the lease on `volume`, and answers with its epoch; see
        /// [`payload::Lease`](crate::payload::Lease).
        Acquire = 10,
        /// Gives the lease on `volume` up, if the holder named in the
        /// [`payload::Lease`](crate::payload::Lease) has it.
        Release = 11,
        /// Reports which of `len` [numbered](crate::ObjectName::numbered) objects exist, from
        /// number `offset` on. The request's name is their prefix; see
        /// [`payload::PresenceMap`](crate::payload::PresenceMap). Of those that so far exist only in a
        /// cache, it counts the ones written under `epoch` (0: any), and none with [`Flags::FUA`].
        Scan = 12,
        /// Replaces the object, whole or not at all, with `len` bytes of the buffer, if its token
        /// is `arg` or already the new one; otherwise answers [`Fault::Conflict`]. An object's
        /// token is the little-endian `u64` that reads at `offset`.
        Swap = 13,
        /// Fills the buffer with the peer's own report, as JSON, and answers with its length.
        Status = 14,
        /// A hint that `len` bytes from `offset` will be read soon. A cache answers once it has
        /// them, and a blocker at once.
        Prefetch = 15,
        /// Gives `volume` a share of a cache: a quota of `offset` bytes, of which `arg` may be
        /// dirty (0: no limit of its own). A peer that is no cache answers at once.
        Configure = 16,
        /// Has a standby begin mirroring session `arg` for `volume`, whose lease has `epoch`; with
        /// no volume it only asks. `offset` is the store's identity. The answer changes when the
        /// standby loses its memory. The session's writes carry its number as their epoch.
        Join = 17,
        /// Has a standby drop some of an object, since the store has it. The first `len` bytes of
        /// the buffer are a table of [ranges](crate::payload::Extents::ranges).
        Forget = 18,
        /// Has a standby take `volume` over, store what it holds and let go. It answers with the
        /// bytes stored, or [`Fault::Conflict`] if the lease no longer names its session.
        Promote = 19,
        /// Has a cache bring `volume` back from its journal, under the lease with `epoch`. The first
        /// `len` bytes of the buffer are the head of the volume's commit log; the `commitlog` crate
        /// has that and the answers. With no volume, it answers with the least volume above `arg`
        /// that waits for this, or 0.
        Recover = 20,
        /// Like a [`Copy`](Self::Copy) of a [frozen](Flags::FROZEN) source, except that some sectors
        /// read as zeros afterwards; see [`view::CopyMasked`](crate::view::CopyMasked).
        CopyMasked = 21,
        /// A [`Read`](Self::Read) of what the store has now. A cache passes it on, and keeps nothing.
        ReadStored = 22,
    }
}

impl Op {
    /// The operation that a [`code`](Self::code) stands for.
    pub fn from_code(code: u8) -> Option<Self> {
        Self::decode(code)
    }

    /// Whether the target reads the buffer.
    pub fn sends_data(self) -> bool {
        self.flow().0
    }

    /// Whether the target writes the buffer.
    pub fn returns_data(self) -> bool {
        self.flow().1
    }

    /// Whether data goes towards the target, and whether it comes back.
    fn flow(self) -> (bool, bool) {
        match self {
            Self::Write | Self::WriteExtents | Self::Copy | Self::Swap | Self::Release => {
                (true, false)
            }
            Self::Forget | Self::Recover | Self::CopyMasked => (true, false),
            Self::Join | Self::Promote => (false, false),
            Self::Read | Self::ReadStored | Self::Status => (false, true),
            Self::Acquire | Self::Scan => (true, true),
            Self::Ping | Self::Zero | Self::Delete | Self::Info => (false, false),
            Self::Flush | Self::Prefetch | Self::Configure => (false, false),
        }
    }
}

coded! {
    /// Why a request failed. A change that failed may have been made in part or in full.
    ///
    /// # Examples
    /// ```
    /// use xseg::Fault;
    ///
    /// assert_eq!(Fault::NoSpace.to_string(), "the store is full");
    /// assert_eq!([0, 2, 200].map(Fault::from_code), [None, Some(Fault::NoSpace), Some(Fault::Io)]);
    /// ```
    #[derive(thiserror::Error)]
    Fault {
        /// The store failed.
        #[error("the store reported an input/output error")]
        Io = 1,
        /// The store is full.
        #[error("the store is full")]
        NoSpace = 2,
        /// There is no such object.
        #[error("no such object")]
        NotFound = 3,
        /// The request makes no sense.
        #[error("the request is malformed or out of range")]
        Invalid = 4,
        /// The peer does not do that.
        #[error("the peer does not support the operation")]
        Unsupported = 5,
        /// Somebody else holds the lease.
        #[error("another writer holds the volume's lease")]
        Busy = 6,
        /// The request's epoch is not that of a lease still held.
        #[error("the volume's lease has passed to another writer")]
        Fenced = 7,
        /// The object's token is not the expected one, or the request's [`CacheToken`] is not.
        #[error("the object was changed by somebody else")]
        Conflict = 8,
        /// The peer let go of the request without answering.
        #[error("the peer dropped the request")]
        Dropped = 9,
        /// The store does not allow it.
        #[error("the store is read-only or denies access")]
        Denied = 10,
        /// The path loops, is over seven hops long, or leads to a peer that cannot be reached.
        #[error("the peer cannot be reached")]
        Unreachable = 11,
        /// What the store keeps about itself fails its checksum or is of a newer version.
        #[error("the store's metadata is damaged or of a newer version")]
        Damaged = 12,
    }
}

impl Fault {
    /// The fault that a [`code`](Self::code) stands for: none for 0, `Io` for an unknown one.
    pub fn from_code(code: u8) -> Option<Self> {
        (code != 0).then(|| Self::decode(code).unwrap_or(Self::Io))
    }
}

/// An answer: a number whose meaning depends on the [`Op`] (otherwise 0), or a fault.
pub type Outcome = Result<u64, Fault>;

/// Modifiers of an operation. Combine them with `|`.
///
/// # Examples
/// ```
/// use xseg::Flags;
///
/// let mut flags = Flags::OWN_POLICY;
/// flags |= Flags::WRITE_AROUND;
/// assert!(flags.contains(Flags::FUA | Flags::OWN_POLICY) && !flags.contains(Flags::FORCE));
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Flags(pub u8);

impl Flags {
    /// No modifier.
    pub const NONE: Self = Self(0);
    /// The change must be durable before it is answered.
    pub const FUA: Self = Self(1);
    /// A blocker answers the read of an object that does not exist with [`Fault::NotFound`].
    pub const EXISTING: Self = Self(2);
    /// The object read, or the source of the copy, is in the store and will never change again. It
    /// implies [`EXISTING`](Self::EXISTING).
    pub const FROZEN: Self = Self(128 | 2);
    /// Take the lease even if somebody else holds it.
    pub const FORCE: Self = Self(4);
    /// A cache should not keep what this writes. It implies [`FUA`](Self::FUA).
    pub const WRITE_AROUND: Self = Self(8 | 1);
    /// The flags say all about this write's policy: a cache should not apply its own default.
    pub const OWN_POLICY: Self = Self(16);
    /// Do not take the lease, but note a [mirroring session](crate::payload::Lease::session) in it.
    pub const REGISTER_STANDBY: Self = Self(32);
    /// Take the lease only if it notes that session; otherwise answer [`Fault::Conflict`].
    pub const TAKE_OVER: Self = Self(64);

    /// The former name of [`REGISTER_STANDBY`](Self::REGISTER_STANDBY).
    #[deprecated = "use `REGISTER_STANDBY`"]
    pub const ENDORSE: Self = Self::REGISTER_STANDBY;
    /// The former name of [`TAKE_OVER`](Self::TAKE_OVER).
    #[deprecated = "use `TAKE_OVER`"]
    pub const SUCCEED: Self = Self::TAKE_OVER;

    /// Whether all of `other` is set.
    pub fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }
}

impl BitOr for Flags {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for Flags {
    fn bitor_assign(&mut self, other: Self) {
        *self = *self | other;
    }
}

/// Sixteen more modifiers, since every bit of [`Flags`] is taken.
///
/// A peer that predates a bit ignores it, and may clear it when it passes the request on. So a bit
/// here must be a hint, which it is safe to lose. What a target must either obey or refuse needs a
/// new [`Op`], which older peers answer with [`Fault::Unsupported`].
///
/// # Examples
/// ```
/// use xseg::{ExtendedFlags, Flags, Header, Op};
///
/// let commit = Header::new(Op::Write).flags(Flags::FUA).extended_flags(ExtendedFlags::JOURNAL_SUFFICES);
/// assert!(commit.extended_flags.contains(ExtendedFlags::JOURNAL_SUFFICES));
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct ExtendedFlags(pub u16);

impl ExtendedFlags {
    /// A cache's journal is durable enough for this write's [`FUA`](Flags::FUA).
    pub const JOURNAL_SUFFICES: Self = Self(1);
    /// The sender of this [`Acquire`](Op::Acquire) can go on in a journal's session with
    /// [`Op::Recover`], so a cache need not end that session first.
    pub const KEEP_SESSION: Self = Self(2);
    /// No object with the prefix of this [`Delete`](Op::Delete)'s numbered one will be made again. A
    /// blocker may drop what it keeps about the series, and a scan may list the object until all such
    /// deletes have been answered.
    pub const ENDS_SERIES: Self = Self(4);
    /// The volume of this [`Release`](Op::Release) is gone, so a blocker may delete its free lease.
    pub const VOLUME_REMOVED: Self = Self(8);

    /// Whether all of `other` is set.
    #[inline]
    pub fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }
}

impl BitOr for ExtendedFlags {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// The fixed fields of a request. [`Op`] says which of them each operation reads. Where an operation
/// gives a field another meaning, its [view](crate::view) names it.
///
/// # Examples
/// ```
/// use xseg::{Epoch, Header, Op, VolumeId};
///
/// let header = Header::new(Op::Write).range(8192, 512).under(VolumeId::new(3), Epoch::new(9));
/// assert_eq!((header.offset, header.len, header.volume, header.epoch), (8192, 512, 3, 9));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Header {
    /// What to do.
    pub op: Op,
    /// How.
    pub flags: Flags,
    /// Hints that a peer may ignore.
    pub extended_flags: ExtendedFlags,
    /// Where in the object, in bytes.
    pub offset: u64,
    /// How many bytes.
    pub len: u32,
    /// The volume that the request serves, or 0 for none.
    pub volume: u64,
    /// The epoch of the lease under which the object is, or last was, written. A blocker fences a
    /// change to a volume unless this is the epoch of a lease still held.
    pub epoch: u64,
    /// One more operand.
    pub arg: u64,
}

impl Header {
    /// A header for `op`, with every other field zero.
    pub fn new(op: Op) -> Self {
        let (flags, extended_flags) = (Flags::NONE, ExtendedFlags::default());
        Self { op, flags, extended_flags, offset: 0, len: 0, volume: 0, epoch: 0, arg: 0 }
    }

    /// With `offset` and `len` set.
    #[must_use]
    pub fn range(self, offset: u64, len: u32) -> Self {
        Self { offset, len, ..self }
    }

    /// With `volume` and `epoch` set.
    #[must_use]
    pub fn lease(self, volume: u64, epoch: u64) -> Self {
        Self { volume, epoch, ..self }
    }

    /// With `volume` and `epoch` set, from their typed forms.
    #[must_use]
    #[inline]
    pub fn under(self, volume: Option<VolumeId>, epoch: Option<Epoch>) -> Self {
        self.lease(VolumeId::encode(volume), Epoch::encode(epoch))
    }

    /// The volume that the request serves, if any.
    #[inline]
    pub fn volume_id(&self) -> Option<VolumeId> {
        VolumeId::new(self.volume)
    }

    /// The epoch of the request's lease, if it has one.
    #[inline]
    pub fn lease_epoch(&self) -> Option<Epoch> {
        Epoch::new(self.epoch)
    }

    /// With `extended_flags` set.
    #[must_use]
    pub fn extended_flags(self, extended_flags: ExtendedFlags) -> Self {
        Self { extended_flags, ..self }
    }

    /// With `flags` set.
    #[must_use]
    pub fn flags(self, flags: Flags) -> Self {
        Self { flags, ..self }
    }

    /// With `arg` set.
    #[must_use]
    pub fn arg(self, arg: u64) -> Self {
        Self { arg, ..self }
    }

    /// With `token` in the field that the operation leaves free: `offset` for a copy or a recover, and
    /// `arg` for a read, write, zero, delete or flush. Other operations carry none.
    ///
    /// # Examples
    /// ```
    /// use xseg::{Header, Op, payload::CacheToken};
    ///
    /// let token = CacheToken::new(5, 0);
    /// assert_eq!(Header::new(Op::Read).with_cache_token(token).cache_token(), Some(token));
    /// assert_eq!(Header::new(Op::Ping).with_cache_token(token).cache_token(), None);
    /// ```
    #[must_use]
    #[inline]
    pub fn with_cache_token(mut self, token: CacheToken) -> Self {
        self.cache_token_field().into_iter().for_each(|field| *field = token.bits());
        self
    }

    /// The token that it carries.
    #[inline]
    pub fn cache_token(mut self) -> Option<CacheToken> {
        CacheToken::from_bits(*self.cache_token_field()?)
    }

    #[inline]
    pub(crate) fn cache_token_field(&mut self) -> Option<&mut u64> {
        match self.op {
            Op::Read | Op::Write | Op::Zero | Op::Delete | Op::Flush => Some(&mut self.arg),
            Op::Copy | Op::CopyMasked | Op::Recover => Some(&mut self.offset),
            _ => None,
        }
    }

    /// Whether the fields agree with each other and with a buffer of `data_bytes`. No request that
    /// fails this reaches a peer.
    ///
    /// # Examples
    /// ```
    /// let read = xseg::Header::new(xseg::Op::Read).range(0, 4096);
    /// assert!(read.is_valid(4096) && !read.is_valid(512));
    /// ```
    pub fn is_valid(&self, data_bytes: usize) -> bool {
        use crate::payload::{Extents, Lease, PresenceMap};
        let len = self.len as usize;
        let end = self.offset.saturating_add(self.len.into());
        match self.op {
            Op::Read | Op::ReadStored | Op::Write => len <= data_bytes && end <= MAX_OBJECT_BYTES,
            Op::Zero | Op::Prefetch => end <= MAX_OBJECT_BYTES,
            Op::WriteExtents => {
                self.arg <= Extents::MAX_COUNT as u64
                    && Extents::table_bytes(self.arg as usize) <= data_bytes
            }
            Op::Copy => len <= data_bytes.min(crate::ObjectName::MAX_BYTES),
            Op::CopyMasked => {
                (1..=data_bytes.min(2 * crate::ObjectName::MAX_BYTES)).contains(&len)
                    && len.is_multiple_of(2)
            }
            Op::Acquire | Op::Release => self.volume != 0 && data_bytes >= Lease::BYTES,
            Op::Scan => PresenceMap::bytes(len) <= data_bytes && end <= 1 << 32,
            Op::Swap => len <= data_bytes && self.offset.saturating_add(8) <= self.len.into(),
            Op::Forget | Op::Recover => len <= data_bytes,
            Op::Ping | Op::Delete | Op::Info | Op::Flush | Op::Status | Op::Configure => true,
            Op::Join | Op::Promote => true,
        }
    }

    /// How much of a [valid](Self::is_valid) request's buffer of `data_bytes` the operation uses.
    pub fn used_bytes(&self, data_bytes: usize) -> usize {
        use crate::payload::{Lease, PresenceMap};
        match self.op {
            Op::Read | Op::ReadStored | Op::Write | Op::Copy | Op::Swap => self.len as usize,
            Op::Forget | Op::Recover | Op::CopyMasked => self.len as usize,
            Op::Acquire | Op::Release => Lease::BYTES,
            Op::Scan => PresenceMap::bytes(self.len as usize),
            op if op.sends_data() || op.returns_data() => data_bytes,
            _ => 0,
        }
    }

    /// How many bytes at the start of that buffer belong to an answer with `outcome`.
    ///
    /// # Examples
    /// ```
    /// use xseg::{Fault, Header, Op};
    ///
    /// // What a bridge has to carry back, of a buffer that is larger than the read.
    /// let read = Header::new(Op::Read).range(0, 512);
    /// assert_eq!(read.used_bytes(4096), 512);
    /// assert_eq!([Ok(0), Err(Fault::Io)].map(|outcome| read.answered_bytes(4096, outcome)), [512, 0]);
    /// ```
    pub fn answered_bytes(&self, data_bytes: usize, outcome: Outcome) -> usize {
        let used = self.used_bytes(data_bytes);
        match (self.op, outcome) {
            (op, _) if !op.returns_data() => 0,
            (Op::Status, Ok(len)) => len.min(used as u64) as usize,
            (op, Err(_)) if !op.sends_data() => 0,
            _ => used,
        }
    }

    pub(crate) fn encode(&self) -> [u64; HEADER_WORDS] {
        let packed = u64::from(self.op.code())
            | u64::from(self.flags.0) << 8
            | u64::from(self.extended_flags.0) << 16
            | u64::from(self.len) << 32;
        [packed, self.offset, self.volume, self.epoch, self.arg]
    }

    pub(crate) fn decode(
        [packed, offset, volume, epoch, arg]: [u64; HEADER_WORDS],
    ) -> Option<Self> {
        let op = Op::from_code(packed as u8)?;
        let (flags, len) = (Flags((packed >> 8) as u8), (packed >> 32) as u32);
        let extended_flags = ExtendedFlags((packed >> 16) as u16);
        Some(Self { op, flags, extended_flags, offset, len, volume, epoch, arg })
    }
}
