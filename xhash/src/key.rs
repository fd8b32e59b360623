use crate::memory::get_u64;

/// What a [`Table`](crate::Table) can be keyed by: `u64` or `[u8]`.
///
/// # Examples
/// ```
/// use xhash::{Key, Table};
///
/// fn count<K: Key + ?Sized>(table: &mut Table<K>, key: &K) -> Result<u64, xhash::Error> {
///     Ok(table.entry(key).and_modify(|count| *count += 1).or_insert(1)?.get())
/// }
///
/// assert_eq!(count(&mut Table::new(xhash::Shape::integers(1)?)?, &7)?, 1);
/// # Ok::<(), xhash::Error>(())
/// ```
pub trait Key: Encode {}

impl Key for u64 {}
impl Key for [u8] {}

/// How a key is stored. Nobody outside can name this trait, which seals [`Key`].
pub trait Encode {
    /// Tells the kinds apart in a table's header.
    const KIND: u32;
    /// The length of every key, if they all have the same.
    const FIXED_LEN: Option<usize>;
    /// A key as iteration yields it.
    type Item<'a>;

    fn encode(&self) -> impl AsRef<[u8]>;
    fn decode(bytes: &[u8]) -> Self::Item<'_>;
}

impl Encode for u64 {
    const KIND: u32 = 1;
    const FIXED_LEN: Option<usize> = Some(8);
    type Item<'a> = u64;

    #[inline]
    fn encode(&self) -> impl AsRef<[u8]> {
        self.to_le_bytes()
    }

    fn decode(bytes: &[u8]) -> u64 {
        get_u64(bytes, 0)
    }
}

impl Encode for [u8] {
    const KIND: u32 = 2;
    const FIXED_LEN: Option<usize> = None;
    type Item<'a> = &'a [u8];

    #[inline]
    fn encode(&self) -> impl AsRef<[u8]> {
        self
    }

    fn decode(bytes: &[u8]) -> &[u8] {
        bytes
    }
}
