//! Descriptor chains, seen as two streams of bytes: the device-readable ones, then the
//! device-writable ones.
//!
//! A chain is never copied. It is walked once to check it, and again as its bytes are needed. Every
//! walk is checked, so a guest that changes a chain meanwhile spoils only its own request.

use virtio_bindings::virtio_ring::{VRING_DESC_F_INDIRECT, VRING_DESC_F_NEXT, VRING_DESC_F_WRITE};
use xseg::Data;

use crate::memory::Memory;

pub(crate) const DESCRIPTOR_BYTES: usize = 16;
/// The most entries in a queue, and the most descriptors in a chain.
pub(crate) const MAX_QUEUE_SIZE: u16 = 4096;

/// What is wrong with a request, in words for the log.
pub(crate) type RequestError = &'static str;

const OUT_OF_BOUNDS: RequestError = "a buffer lies outside the guest's memory";

/// A table of descriptors in the guest's memory.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct DescriptorTable {
    pub(crate) address: u64,
    pub(crate) entries: u32,
}

impl DescriptorTable {
    /// The guest address of descriptor `index`.
    #[inline]
    fn address_of(self, index: u16) -> Option<u64> {
        self.address.checked_add(u64::from(index) * DESCRIPTOR_BYTES as u64)
    }

    /// Prefetches the first descriptors and the header of each chain in `heads`. The guest has just
    /// written them on another core, and fetching them together overlaps the cache misses.
    pub(crate) fn prefetch(self, memory: &Memory, heads: impl Iterator<Item = u16> + Clone) {
        for at in heads.clone().filter_map(|head| self.address_of(head)) {
            memory.prefetch(at);
        }
        for head in heads {
            let mut header = Cursor::at_head(self, head, false);
            if header.next_descriptor(memory) == Ok(true) {
                memory.prefetch(header.address);
                let next = header.next.and_then(|next| header.table.address_of(next));
                next.into_iter().for_each(|at| memory.prefetch(at));
            }
        }
    }
}

/// A position in a chain's bytes.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Cursor {
    table: DescriptorTable,
    in_indirect: bool,
    /// How many more descriptors the chain may have. This ends a chain that loops.
    descriptors_left: u32,
    next: Option<u16>,
    /// The address and length of what is left of the current buffer.
    address: u64,
    len: u32,
    writable: bool,
}

impl Cursor {
    /// A cursor just before the descriptor `head`.
    fn at_head(table: DescriptorTable, head: u16, in_indirect: bool) -> Self {
        let descriptors_left = table.entries.min(MAX_QUEUE_SIZE.into());
        Self { table, in_indirect, descriptors_left, next: Some(head), ..Self::default() }
    }

    /// Moves to the next buffer, following an indirect descriptor. Returns false at the chain's
    /// end.
    fn next_descriptor(&mut self, memory: &Memory) -> Result<bool, RequestError> {
        let Some(index) = self.next else { return Ok(false) };
        if u32::from(index) >= self.table.entries {
            return Err("a descriptor lies past the end of its table");
        }
        self.descriptors_left =
            self.descriptors_left.checked_sub(1).ok_or("its chain does not end")?;
        let bits = self.table.address_of(index).and_then(|at| memory.read_u128(at));
        let bits = bits.ok_or("a descriptor lies outside the guest's memory")?;
        // A descriptor is a 64-bit address, a 32-bit length, 16 bits of flags and a 16-bit next
        // index.
        let (address, len, next) = (bits as u64, (bits >> 64) as u32, (bits >> 112) as u16);
        let has = |flag: u32| (bits >> 96) as u32 & flag != 0;
        if has(VRING_DESC_F_INDIRECT) {
            let entry = DESCRIPTOR_BYTES as u32;
            let (is_nested, is_chained) = (self.in_indirect, has(VRING_DESC_F_NEXT));
            if is_nested || is_chained || !len.is_multiple_of(entry) {
                return Err("an indirect table is nested, chained or cut short");
            }
            *self = Self::at_head(DescriptorTable { address, entries: len / entry }, 0, true);
            return self.next_descriptor(memory);
        }
        self.next = has(VRING_DESC_F_NEXT).then_some(next);
        (self.address, self.len, self.writable) = (address, len, has(VRING_DESC_F_WRITE));
        Ok(true)
    }

    /// Moves over `len` bytes. For each contiguous run, `visit` gets its guest address and its
    /// range among those bytes, and returns whether it could access the run.
    #[inline]
    fn advance(
        &mut self,
        memory: &Memory,
        len: usize,
        mut visit: impl FnMut(u64, std::ops::Range<usize>) -> bool,
    ) -> Result<(), RequestError> {
        let mut done = 0;
        while done < len {
            if self.len == 0 && !self.next_descriptor(memory)? {
                return Err("its chain is too short");
            }
            let run = (len - done).min(self.len as usize);
            if !visit(self.address, done..done + run) {
                return Err(OUT_OF_BOUNDS);
            }
            self.address = self.address.wrapping_add(run as u64);
            self.len -= run as u32;
            done += run;
        }
        Ok(())
    }

    /// Reads the next sixteen bytes as a little-endian number.
    #[inline]
    pub(crate) fn read_u128(&mut self, memory: &Memory) -> Result<u128, RequestError> {
        let mut bytes = [0; size_of::<u128>()];
        if (self.len as usize) < bytes.len() {
            self.read(memory, Data::from_slice(&mut bytes))?;
            return Ok(u128::from_le_bytes(bytes));
        }
        let value = memory.read_u128(self.address).ok_or(OUT_OF_BOUNDS)?;
        self.skip(memory, bytes.len()).map(|()| value)
    }

    pub(crate) fn skip(&mut self, memory: &Memory, len: usize) -> Result<(), RequestError> {
        self.advance(memory, len, |_, _| true)
    }

    pub(crate) fn read(&mut self, memory: &Memory, into: Data<'_>) -> Result<(), RequestError> {
        self.advance(memory, into.len(), |address, run| memory.read(address, into.slice(run)))
    }

    pub(crate) fn write(&mut self, memory: &Memory, from: Data<'_>) -> Result<(), RequestError> {
        self.advance(memory, from.len(), |address, run| memory.write(address, from.slice(run)))
    }
}

/// The device-readable bytes of a chain, or its device-writable ones.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Stream {
    pub(crate) start: Cursor,
    pub(crate) len: u64,
}

/// What the first walk over a chain has found.
#[derive(Debug, Default)]
pub(crate) struct Chain {
    pub(crate) readable: Stream,
    pub(crate) writable: Stream,
    /// Where the status goes: the address of the chain's last byte. `None` if the chain has no end,
    /// or that byte is not device-writable.
    pub(crate) status_address: Option<u64>,
    pub(crate) error: Option<RequestError>,
}

impl Chain {
    /// Walks the chain that starts at `head`. A bad buffer does not end the walk, since the status
    /// byte must still be found to report the error.
    pub(crate) fn inspect(memory: &Memory, table: DescriptorTable, head: u16) -> Self {
        let mut chain = Self::default();
        let mut cursor = Cursor::at_head(table, head, false);
        loop {
            match cursor.next_descriptor(memory) {
                Ok(true) if cursor.len == 0 => {}
                Ok(true) => chain.add_buffer(memory, &cursor),
                Ok(false) => return chain,
                Err(error) => return Self { error: Some(error), ..Self::default() },
            }
        }
    }

    fn add_buffer(&mut self, memory: &Memory, buffer: &Cursor) {
        if !memory.visit(buffer.address, buffer.len as usize, |_, _| ()) {
            self.error = Some(OUT_OF_BOUNDS);
        }
        if !buffer.writable && self.writable.len > 0 {
            self.error = Some("a readable buffer follows a writable one");
        }
        let stream = if buffer.writable { &mut self.writable } else { &mut self.readable };
        if stream.len == 0 {
            stream.start = *buffer;
        }
        stream.len += u64::from(buffer.len);
        if self.readable.len + self.writable.len > u32::MAX.into() {
            self.error = Some("its chain holds 4 GiB or more");
        }
        let status_address = buffer.address.checked_add(u64::from(buffer.len) - 1);
        self.status_address = status_address.filter(|_| buffer.writable);
    }
}
