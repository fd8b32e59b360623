//! Memory is plain bytes that hold little-endian numbers: no pointers, and no need for alignment.

use std::fmt;

use crate::Error;

pub(crate) const CACHE_LINE_BYTES: usize = 64;

/// Zeroed heap memory that starts on a cache line.
pub struct Owned {
    bytes: Vec<u8>,
    start: usize,
}

impl Owned {
    /// Allocates `len` bytes, or fails with [`Error::TooLarge`].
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
