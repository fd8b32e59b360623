//! Descriptor chains, read as two streams of bytes: the driver's, then the device's.
//!
//! A chain is never copied. It is walked once to check it, and again as its bytes are needed. A
//! guest that changes it meanwhile spoils only its own request, since each walk is checked.

use virtio_bindings::virtio_ring::{VRING_DESC_F_INDIRECT, VRING_DESC_F_NEXT, VRING_DESC_F_WRITE};
use xseg::Data;

use crate::memory::Memory;
use crate::ring::MAX_QUEUE_SIZE;

pub(crate) const DESCRIPTOR_BYTES: usize = 16;

/// What is wrong with a request, for the log.
pub(crate) type Flaw = &'static str;

const OUTSIDE: Flaw = "a buffer lies outside the guest's memory";

/// A table of descriptors in the guest's memory.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Table {
    pub(crate) address: u64,
    pub(crate) entries: u32,
}

impl Table {
    #[inline]
    fn place(self, index: u16) -> Option<u64> {
        self.address.checked_add(u64::from(index) * DESCRIPTOR_BYTES as u64)
    }

    /// Fetches the start of each chain. The driver has just written them on another core, and this
    /// way their cache misses overlap.
    pub(crate) fn prefetch(self, memory: &Memory, heads: impl Iterator<Item = u16> + Clone) {
        for at in heads.clone().filter_map(|head| self.place(head)) {
            memory.prefetch(at);
        }
        for head in heads {
            let mut header = Cursor::before(self, head, false);
            if header.hop(memory) == Ok(true) {
                memory.prefetch(header.address);
                let next = header.next.and_then(|next| header.table.place(next));
                next.into_iter().for_each(|at| memory.prefetch(at));
            }
        }
    }
}

/// A place in a chain's bytes.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Cursor {
    table: Table,
    in_indirect: bool,
    hops_left: u32,
    next: Option<u16>,
    /// What is left of the current buffer.
    address: u64,
    len: u32,
    writable: bool,
}

impl Cursor {
    fn before(table: Table, head: u16, in_indirect: bool) -> Self {
        let hops_left = table.entries.min(MAX_QUEUE_SIZE.into());
        Self { table, in_indirect, hops_left, next: Some(head), ..Self::default() }
    }

    /// Moves to the next buffer, or returns false at the chain's end.
    fn hop(&mut self, memory: &Memory) -> Result<bool, Flaw> {
        let Some(index) = self.next else { return Ok(false) };
        if u32::from(index) >= self.table.entries {
            return Err("a descriptor lies past the end of its table");
        }
        self.hops_left = self.hops_left.checked_sub(1).ok_or("its chain does not end")?;
        let bits = self.table.place(index).and_then(|at| memory.record(at));
        let bits = bits.ok_or("a descriptor lies outside the guest's memory")?;
        let (address, len, next) = (bits as u64, (bits >> 64) as u32, (bits >> 112) as u16);
        let has = |flag: u32| (bits >> 96) as u32 & flag != 0;
        if has(VRING_DESC_F_INDIRECT) {
            let entry = DESCRIPTOR_BYTES as u32;
            if self.in_indirect || has(VRING_DESC_F_NEXT) || !len.is_multiple_of(entry) {
                return Err("an indirect table is nested, chained or cut short");
            }
            *self = Self::before(Table { address, entries: len / entry }, 0, true);
            return self.hop(memory);
        }
        self.next = has(VRING_DESC_F_NEXT).then_some(next);
        (self.address, self.len, self.writable) = (address, len, has(VRING_DESC_F_WRITE));
        Ok(true)
    }

    /// Passes `len` bytes. `each` gets the address of every run, and its range among those bytes.
    #[inline]
    fn pass(
        &mut self,
        memory: &Memory,
        len: usize,
        mut each: impl FnMut(u64, std::ops::Range<usize>) -> bool,
    ) -> Result<(), Flaw> {
        let mut done = 0;
        while done < len {
            if self.len == 0 && !self.hop(memory)? {
                return Err("its chain is too short");
            }
            let run = (len - done).min(self.len as usize);
            if !each(self.address, done..done + run) {
                return Err(OUTSIDE);
            }
            self.address = self.address.wrapping_add(run as u64);
            self.len -= run as u32;
            done += run;
        }
        Ok(())
    }

    /// The next sixteen bytes, as a little-endian number.
    #[inline]
    pub(crate) fn record(&mut self, memory: &Memory) -> Result<u128, Flaw> {
        let mut bytes = [0; size_of::<u128>()];
        if (self.len as usize) < bytes.len() {
            self.read(memory, Data::from_slice(&mut bytes))?;
            return Ok(u128::from_le_bytes(bytes));
        }
        let record = memory.record(self.address).ok_or(OUTSIDE)?;
        self.skip(memory, bytes.len()).map(|()| record)
    }

    pub(crate) fn skip(&mut self, memory: &Memory, len: usize) -> Result<(), Flaw> {
        self.pass(memory, len, |_, _| true)
    }

    pub(crate) fn read(&mut self, memory: &Memory, into: Data<'_>) -> Result<(), Flaw> {
        self.pass(memory, into.len(), |address, run| memory.read(address, into.slice(run)))
    }

    pub(crate) fn write(&mut self, memory: &Memory, from: Data<'_>) -> Result<(), Flaw> {
        self.pass(memory, from.len(), |address, run| memory.write(address, from.slice(run)))
    }
}

/// The bytes of a chain that go one way.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Stream {
    pub(crate) start: Cursor,
    pub(crate) len: u64,
}

/// What the first walk finds.
#[derive(Debug, Default)]
pub(crate) struct Chain {
    pub(crate) readable: Stream,
    pub(crate) writable: Stream,
    /// The address of the last byte, if the chain has an end and the device may write there.
    pub(crate) last_byte: Option<u64>,
    pub(crate) flaw: Option<Flaw>,
}

impl Chain {
    /// Walks on past a bad buffer, so that the request can be told of its failure.
    pub(crate) fn survey(memory: &Memory, table: Table, head: u16) -> Self {
        let mut chain = Self::default();
        let mut cursor = Cursor::before(table, head, false);
        loop {
            match cursor.hop(memory) {
                Ok(true) if cursor.len == 0 => {}
                Ok(true) => chain.count(memory, &cursor),
                Ok(false) => return chain,
                Err(flaw) => return Self { flaw: Some(flaw), ..Self::default() },
            }
        }
    }

    fn count(&mut self, memory: &Memory, buffer: &Cursor) {
        if !memory.visit(buffer.address, buffer.len as usize, |_, _| ()) {
            self.flaw = Some(OUTSIDE);
        }
        if !buffer.writable && self.writable.len > 0 {
            self.flaw = Some("a readable buffer follows a writable one");
        }
        let stream = if buffer.writable { &mut self.writable } else { &mut self.readable };
        if stream.len == 0 {
            stream.start = *buffer;
        }
        stream.len += u64::from(buffer.len);
        if self.readable.len + self.writable.len > u32::MAX.into() {
            self.flaw = Some("its chain holds 4 GiB or more");
        }
        let last_byte = buffer.address.checked_add(u64::from(buffer.len) - 1);
        self.last_byte = last_byte.filter(|_| buffer.writable);
    }
}
