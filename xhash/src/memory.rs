//! Memory is plain bytes that hold little-endian numbers: no pointers, and no need for alignment.

use alloc::vec::Vec;
use core::fmt;

use crate::Error;

pub(crate) const CACHE_LINE_BYTES: usize = 64;

/// Zeroed heap memory that starts on a cache line.
///
/// # Examples
/// ```
/// use xhash::{Owned, Shape, Table};
///
/// let mut table = Table::new(Shape::integers(10)?)?;
/// let larger = Shape::integers(1000)?;
/// table = table.move_into(Owned::new(larger.bytes())?, larger)?;
/// assert_eq!(table.capacity(), 1000);
/// # Ok::<(), xhash::Error>(())
/// ```
pub struct Owned {
    bytes: Vec<u8>,
    start: usize,
}

impl Owned {
    /// Allocates `len` bytes.
    ///
    /// # Errors
    /// [`Error::TooLarge`] if the memory cannot be had.
    pub fn new(len: usize) -> Result<Self, Error> {
        let mut bytes = Vec::<u8>::new();
        bytes
            .try_reserve_exact(len.saturating_add(CACHE_LINE_BYTES))
            .map_err(|_| Error::TooLarge)?;
        let start = bytes.as_ptr().addr().wrapping_neg() % CACHE_LINE_BYTES;
        bytes.resize(start + len, 0);
        Ok(Self { bytes, start })
    }
}

/// The copy starts on a cache line too. Unlike [`Owned::new`], it panics if memory is short.
impl Clone for Owned {
    fn clone(&self) -> Self {
        let mut copy = Self::new(self.as_ref().len()).expect("memory for a copy of the table");
        copy.as_mut().copy_from_slice(self.as_ref());
        copy
    }
}

impl AsRef<[u8]> for Owned {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        &self.bytes[self.start..]
    }
}

impl AsMut<[u8]> for Owned {
    #[inline]
    fn as_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[self.start..]
    }
}

impl fmt::Debug for Owned {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Owned({} bytes)", self.as_ref().len())
    }
}

#[inline]
fn array<const N: usize>(bytes: &[u8], at: usize) -> &[u8; N] {
    &bytes[at..at + N].as_chunks().0[0]
}

#[inline]
pub(crate) fn get_u32(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes(*array(bytes, at))
}

#[inline]
pub(crate) fn get_u64(bytes: &[u8], at: usize) -> u64 {
    u64::from_le_bytes(*array(bytes, at))
}

#[inline]
pub(crate) fn set_u32(bytes: &mut [u8], at: usize, value: u32) {
    bytes[at..at + 4].copy_from_slice(&value.to_le_bytes());
}

#[inline]
pub(crate) fn set_u64(bytes: &mut [u8], at: usize, value: u64) {
    bytes[at..at + 8].copy_from_slice(&value.to_le_bytes());
}
