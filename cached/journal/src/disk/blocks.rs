//! Memory that direct I/O accepts.

use std::ops::{Deref, DerefMut};

/// Every read and write is of whole blocks. A write never shares a block with an earlier one, so a
/// power cut cannot tear what was durable, even on a disk whose sectors are this large.
pub(crate) const BLOCK_BYTES: usize = 4096;

/// A buffer that begins on a block.
#[derive(Default)]
pub(super) struct Blocks {
    bytes: Vec<u8>,
    start: usize,
    len: usize,
}

impl Blocks {
    pub(super) fn zeroed(len: usize) -> Self {
        let bytes = vec![0; len + BLOCK_BYTES];
        let start = bytes.as_ptr().addr().wrapping_neg() % BLOCK_BYTES;
        Self { bytes, start, len }
    }
}

impl Deref for Blocks {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[self.start..self.start + self.len]
    }
}

impl DerefMut for Blocks {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[self.start..self.start + self.len]
    }
}
