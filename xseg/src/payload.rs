//! The layouts of the buffers that carry more than plain data. Numbers are little-endian.

use crate::layout::PAGE_BYTES;
use crate::{Data, Fault, MAX_OBJECT_BYTES};

/// The buffer of an [`Op::WriteExtents`](crate::Op::WriteExtents): a table of `u32` offsets and
/// lengths, padded to a page, then each extent's bytes back to back. Extents ascend and do not
/// overlap.
///
/// As an iterator it yields each extent's offset and bytes, checked as they are read.
///
/// # Examples
/// ```
/// use xseg::{Data, payload::Extents};
///
/// let mut buffer = vec![0; Extents::table_bytes(2) + 5];
/// let data = Data::from_slice(&mut buffer);
/// Extents::describe(data, 0, 100, 2);
/// Extents::describe(data, 1, 900, 3);
/// data.slice(Extents::table_bytes(2)..).write(b"abxyz");
///
/// let (offset, bytes) = Extents::new(data, 2).last().ok_or("no extent")??;
/// assert_eq!((offset, &bytes.read_array()), (900, b"xyz"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Extents<'a> {
    table: Data<'a>,
    bytes: Data<'a>,
    floor: u64,
}

impl<'a> Extents<'a> {
    /// The most extents in one request.
    pub const MAX_COUNT: usize = 8192;
    /// The length of one entry of the table.
    pub const ENTRY_BYTES: usize = 8;

    /// How much of the buffer the table of `count` extents takes.
    pub const fn table_bytes(count: usize) -> usize {
        (count * Self::ENTRY_BYTES).next_multiple_of(PAGE_BYTES)
    }

    /// The `count` extents in `data`.
    ///
    /// # Panics
    /// If `data` is shorter than the table, which it never is in a request that was delivered.
    pub fn new(data: Data<'a>, count: usize) -> Self {
        let table = data.slice(..count * Self::ENTRY_BYTES);
        Self { table, bytes: data.slice(Self::table_bytes(count)..), floor: 0 }
    }

    /// The offsets and lengths in a bare `table`, with no bytes after it. They are not checked.
    ///
    /// # Examples
    /// ```
    /// use xseg::{Data, payload::Extents};
    ///
    /// let mut table = [0; Extents::ENTRY_BYTES];
    /// let table = Data::from_slice(&mut table);
    /// Extents::describe(table, 0, 4096, 512);
    /// assert!(Extents::ranges(table).eq([(4096, 512)]));
    /// ```
    pub fn ranges(table: Data<'a>) -> impl Iterator<Item = (u32, u32)> + use<'a> {
        (0..table.len() / Self::ENTRY_BYTES).map(move |index| {
            let entry = u64::from_le_bytes(table.slice(index * Self::ENTRY_BYTES..).read_array());
            (entry as u32, (entry >> 32) as u32)
        })
    }

    /// Writes entry `index` of the table in `data`.
    ///
    /// # Panics
    /// If `data` ends before that entry does.
    pub fn describe(data: Data<'_>, index: usize, offset: u32, len: u32) {
        let entry = u64::from(offset) | u64::from(len) << 32;
        data.slice(index * Self::ENTRY_BYTES..).write(&entry.to_le_bytes());
    }
}

impl<'a> Iterator for Extents<'a> {
    type Item = Result<(u64, Data<'a>), Fault>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.table.is_empty() {
            return None;
        }
        let entry = u64::from_le_bytes(self.table.read_array());
        let (offset, len) = (entry & u64::from(u32::MAX), entry >> 32);
        if offset < self.floor || offset + len > MAX_OBJECT_BYTES || len > self.bytes.len() as u64 {
            self.table = self.table.slice(..0);
            return Some(Err(Fault::Invalid));
        }
        let extent = self.bytes.slice(..len as usize);
        self.table = self.table.slice(Self::ENTRY_BYTES..);
        self.bytes = self.bytes.slice(len as usize..);
        self.floor = offset + len;
        Some(Ok((offset, extent)))
    }
}

/// What a [`PresenceMap`] says of one object. A later variant wins over an earlier one.
///
/// [`PresenceMap`] has an example.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Presence {
    /// It does not exist.
    Absent = 0,
    /// It exists and holds no byte.
    Empty = 1,
    /// It exists and may hold data.
    Data = 3,
}

/// The buffer of an [`Op::Scan`](crate::Op::Scan): two bits an object. The sender zeroes it, and
/// each peer on the way adds the objects that it knows of.
///
/// # Panics
/// A method panics if `index` lies beyond the buffer.
///
/// # Examples
/// ```
/// use xseg::Data;
/// use xseg::payload::{Presence, PresenceMap};
///
/// let mut buffer = [0; PresenceMap::bytes(10)];
/// let map = PresenceMap(Data::from_slice(&mut buffer));
/// map.mark(9, Presence::Data);
/// map.mark(9, Presence::Empty); // It cannot lower an entry.
/// assert_eq!([map.get(8), map.get(9)], [Presence::Absent, Presence::Data]);
/// ```
#[derive(Clone, Copy, Debug)]
pub struct PresenceMap<'a>(pub Data<'a>);

/// The former name of [`PresenceMap`].
#[deprecated = "use `PresenceMap`"]
pub type Census<'a> = PresenceMap<'a>;

// A type alias cannot stand for a tuple struct's constructor or pattern. This import supplies those
// two. The alias above shadows it as a type, and so gives the warning.
#[doc(hidden)]
pub use former_constructors::*;

mod former_constructors {
    pub use super::PresenceMap as Census;
}

impl PresenceMap<'_> {
    /// How long a buffer for `count` objects is.
    pub const fn bytes(count: usize) -> usize {
        count.div_ceil(4)
    }

    /// Raises the entry of the scan's `index`th object to `presence`.
    pub fn mark(&self, index: usize, presence: Presence) {
        let cell = self.0.slice(index / 4..);
        let [byte] = cell.read_array();
        cell.write(&[byte | (presence as u8) << (index % 4 * 2)]);
    }

    /// The entry of the scan's `index`th object.
    pub fn get(&self, index: usize) -> Presence {
        let [byte] = self.0.slice(index / 4..).read_array();
        match byte >> (index % 4 * 2) & 3 {
            0 => Presence::Absent,
            1 => Presence::Empty,
            _ => Presence::Data,
        }
    }
}

/// Names a cache's pool, so that a sender finds out when the pool is lost.
///
/// A sender that relies on what a cache has acknowledged puts the token in its later requests; see
/// [`Header::with_cache_token`](crate::Header::with_cache_token). A cache with another pool, and a
/// blocker, refuse those with [`Fault::Conflict`]. When a request with a token is acknowledged from
/// the pool, the answer's number is the cache's own token.
///
/// A pool's token has a generation, which advances each time that the cache stops with all its data
/// stored.
///
/// # Examples
/// ```
/// use xseg::payload::CacheToken;
///
/// let answer = CacheToken::new(0xbeef, 2).bits();
/// let token = CacheToken::from_bits(answer).unwrap();
/// assert_eq!((token.pool(), token.generation()), (0xbeef, 2));
/// assert_eq!(CacheToken::from_bits(0), None);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct CacheToken(u64);

impl CacheToken {
    /// Relies on no pool yet, and asks for the token of whichever acknowledges the request.
    pub const UNKNOWN: Self = Self(Self::TAG);
    /// Tells a token from whatever else a sender has left in the field.
    const TAG: u64 = 0xca << 56;
    const POOL_MASK: u64 = (1 << 40) - 1;

    /// The token of the pool that the low 40 bits of `pool` name. With all of those clear, it is
    /// [`UNKNOWN`](Self::UNKNOWN)'s pool.
    pub fn new(pool: u64, generation: u16) -> Self {
        Self(Self::TAG | (pool & Self::POOL_MASK) << u16::BITS | u64::from(generation))
    }

    /// The token that [`bits`](Self::bits) stand for, if they are one.
    #[inline]
    pub fn from_bits(bits: u64) -> Option<Self> {
        (bits >> 56 == Self::TAG >> 56).then_some(Self(bits))
    }

    /// The token as a header or an answer carries it.
    #[inline]
    pub fn bits(self) -> u64 {
        self.0
    }

    /// The number of its pool; 0 for [`UNKNOWN`](Self::UNKNOWN).
    #[inline]
    pub fn pool(self) -> u64 {
        self.0 >> u16::BITS & Self::POOL_MASK
    }

    /// Its generation.
    pub fn generation(self) -> u16 {
        self.0 as u16
    }
}

/// The buffer of an [`Op::Acquire`](crate::Op::Acquire) or [`Op::Release`](crate::Op::Release).
///
/// A holder that asks again for a lease it still holds gets the same epoch. Any other grant has a
/// new epoch, greater than the last and never used before, even by a store restored from a backup.
///
/// # Panics
/// A method may panic if the buffer is shorter than [`BYTES`](Self::BYTES), which it never is in a
/// request that was delivered.
///
/// # Examples
/// ```
/// use xseg::{Data, payload::Lease};
///
/// let mut buffer = [0; Lease::BYTES];
/// let lease = Lease(Data::from_slice(&mut buffer));
/// lease.set_holder(b"host-b"); // The sender asks,
/// lease.set_current_holder(b"host-a"); // and the blocker says why it refuses.
/// assert_eq!(lease.current_holder(&mut [0; _]), b"host-a");
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Lease<'a>(pub Data<'a>);

impl Lease<'_> {
    /// The buffer's length.
    pub const BYTES: usize = Self::SESSION + 16;
    /// The longest name of a holder. A longer one is cut off.
    pub const MAX_HOLDER_BYTES: usize = 255;
    const FIELD_BYTES: usize = 1 + Self::MAX_HOLDER_BYTES;
    const HOLDER: usize = 8;
    const CURRENT_HOLDER: usize = Self::HOLDER + Self::FIELD_BYTES;
    const SESSION: usize = Self::CURRENT_HOLDER + Self::FIELD_BYTES;

    /// Who asks.
    pub fn holder<'b>(&self, into: &'b mut [u8; Lease::MAX_HOLDER_BYTES]) -> &'b [u8] {
        self.text(Self::HOLDER, into)
    }

    /// Says who asks.
    pub fn set_holder(&self, holder: &[u8]) {
        self.set_text(Self::HOLDER, holder);
    }

    /// After [`Fault::Busy`]: who holds the lease.
    pub fn current_holder<'b>(&self, into: &'b mut [u8; Lease::MAX_HOLDER_BYTES]) -> &'b [u8] {
        self.text(Self::CURRENT_HOLDER, into)
    }

    /// Says who holds the lease.
    pub fn set_current_holder(&self, holder: &[u8]) {
        self.set_text(Self::CURRENT_HOLDER, holder);
    }

    /// The former name of [`current_holder`](Self::current_holder).
    #[deprecated = "use `current_holder`"]
    pub fn rival<'b>(&self, into: &'b mut [u8; Lease::MAX_HOLDER_BYTES]) -> &'b [u8] {
        self.current_holder(into)
    }

    /// The former name of [`set_current_holder`](Self::set_current_holder).
    #[deprecated = "use `set_current_holder`"]
    pub fn set_rival(&self, holder: &[u8]) {
        self.set_current_holder(holder);
    }

    /// After a grant: the epoch that the store had before it, or 0. What was cached under that
    /// epoch is still good, since nobody has written in between.
    pub fn previous_epoch(&self) -> u64 {
        u64::from_le_bytes(self.0.read_array())
    }

    /// Says which epoch the store had before the grant.
    pub fn set_previous_epoch(&self, epoch: u64) {
        self.0.write(&epoch.to_le_bytes());
    }

    /// With [`REGISTER_STANDBY`](crate::Flags::REGISTER_STANDBY) or [`TAKE_OVER`](crate::Flags::TAKE_OVER): the epoch
    /// under which a mirroring session runs, and the session's number. Registering 0 ends one.
    ///
    /// A holder that takes over from itself keeps its epoch only if it names that one, or 0.
    pub fn session(&self) -> (u64, u64) {
        let word = |at| u64::from_le_bytes(self.0.slice(Self::SESSION + at..).read_array());
        (word(0), word(8))
    }

    /// Says which session is meant.
    pub fn set_session(&self, epoch: u64, session: u64) {
        self.0.slice(Self::SESSION..).write([epoch, session].map(u64::to_le_bytes).as_flattened());
    }

    /// After a plain `Acquire` that passed through a cache: that cache's token, and the epoch of the
    /// lease whose data it had until then, or 0. The sender must have zeroed the buffer.
    pub fn cache(&self) -> Option<(CacheToken, u64)> {
        let (token, epoch) = self.session();
        Some((CacheToken::from_bits(token)?, epoch))
    }

    /// Says which cache the answer has passed through. It takes the place of the session.
    pub fn set_cache(&self, token: CacheToken, epoch: u64) {
        self.set_session(token.bits(), epoch);
    }

    fn text<'b>(&self, at: usize, into: &'b mut [u8; Lease::MAX_HOLDER_BYTES]) -> &'b [u8] {
        let [len] = self.0.slice(at..).read_array();
        let text = &mut into[..len.into()];
        self.0.slice(at + 1..).read(text);
        text
    }

    fn set_text(&self, at: usize, text: &[u8]) {
        let len = text.len().min(Self::MAX_HOLDER_BYTES);
        self.0.slice(at..).write(&[len as u8]);
        self.0.slice(at + 1..).write(&text[..len]);
    }
}
