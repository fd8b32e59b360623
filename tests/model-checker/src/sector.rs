//! What the checker writes: sectors that name their write and their place.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Result, ensure};

pub(crate) const BYTES: usize = 512;
const STAMP_BYTES: usize = 16;

/// The contents of a sector: zeros, or the number of the write that filled it.
pub(crate) type Value = u64;
pub(crate) const ZEROS: Value = 0;

/// A value that no write to any volume has had.
pub(crate) fn new_value() -> Value {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Relaxed)
}

/// The offset and length of `sectors` in bytes.
pub(crate) fn extent(sectors: &Range<usize>) -> (u64, u32) {
    ((sectors.start * BYTES) as u64, (sectors.len() * BYTES) as u32)
}

/// The payload that writes `value` to `sectors`.
pub(crate) fn encode(value: Value, sectors: Range<usize>) -> Vec<u8> {
    let mut payload = Vec::with_capacity(sectors.len() * BYTES);
    for index in sectors {
        let stamp = (u128::from(value) << 64 | index as u128).to_be_bytes();
        payload.extend_from_slice([stamp; BYTES / STAMP_BYTES].as_flattened());
    }
    payload
}

/// The value of the `bytes` that were read from sector `index`.
pub(crate) fn decode(index: usize, bytes: &[u8]) -> Result<Value> {
    let is_whole = bytes[STAMP_BYTES..] == bytes[..BYTES - STAMP_BYTES];
    ensure!(is_whole, "sector {index} is torn: {bytes:02x?}");
    let stamp = u128::from_be_bytes(bytes[..STAMP_BYTES].try_into()?);
    let (value, place) = ((stamp >> 64) as Value, stamp as u64);
    ensure!(
        stamp == 0 || place == index as u64,
        "sector {index} holds what write {value} put in sector {place}"
    );
    Ok(value)
}
