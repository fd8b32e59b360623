//! What a journal needs of its disk.

use std::io;

/// A file or a block device, or a model of one. All of it may block.
///
/// Offsets, lengths and buffers are multiples of 4 KiB. Until a sync has returned, a power cut may
/// keep any part of the writes before it.
pub trait Device: Send + Sync {
    /// Its size.
    fn bytes(&self) -> io::Result<u64>;

    /// Whether it is a file, which [`allocate`](Self::allocate) can cut short.
    fn is_file(&self) -> bool {
        false
    }

    /// Makes a file `bytes` long, with all of its blocks written. A block device stays as it is.
    fn allocate(&self, bytes: u64) -> io::Result<()>;

    /// Reads at `offset`. With `is_recovery`, the same bytes may be read again soon.
    fn read(&self, offset: u64, into: &mut [u8], is_recovery: bool) -> io::Result<()>;

    /// Writes at `offset`.
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;

    /// Makes all earlier writes durable.
    fn sync(&self) -> io::Result<()>;

    /// Says that recovery has read all that it will.
    fn end_recovery(&self) {}
}
