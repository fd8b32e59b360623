//! Requests as plain values.

use xseg::payload::{Extents, Lease, PresenceMap};
use xseg::{Data, Flags, Header, Namespace, ObjectName, Op};

/// What fills a read's buffer when it is sent, so that zeros in the answer are the peer's.
const LITTER: u8 = 0xa5;

/// The object called `text` in the data namespace.
pub fn name(text: impl AsRef<[u8]>) -> ObjectName {
    ObjectName::new(Namespace::DATA, text.as_ref()).expect("a name of 255 bytes at most")
}

/// `len` bytes that depend on `seed`, none of them zero.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes.iter_mut().for_each(|byte| *byte = (*byte).max(1));
    bytes
}

/// A lease that was granted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grant {
    /// On which volume.
    pub volume: u64,
    /// Its epoch.
    pub epoch: u64,
}

/// A request that has yet to be sent. Each constructor makes the [`Op`] of its name.
#[derive(Clone, Debug)]
pub struct Call {
    /// What is asked.
    pub header: Header,
    /// Of which object.
    pub object: ObjectName,
    /// The whole buffer.
    pub buffer: Vec<u8>,
}

impl Call {
    /// An operation that needs no range and no buffer.
    pub fn new(op: Op, object: &ObjectName) -> Self {
        Self { header: Header::new(op), object: object.clone(), buffer: Vec::new() }
    }

    /// An operation that concerns no object.
    pub fn bare(op: Op) -> Self {
        Self::new(op, &name(""))
    }

    /// Reads `len` bytes from `offset`.
    pub fn read(object: &ObjectName, offset: usize, len: usize) -> Self {
        Self::new(Op::Read, object).range(offset, len).buffer(vec![LITTER; len])
    }

    /// Writes `bytes` at `offset`.
    pub fn write(object: &ObjectName, offset: usize, bytes: &[u8]) -> Self {
        Self::new(Op::Write, object).range(offset, bytes.len()).buffer(bytes.to_vec())
    }

    /// Writes each run of bytes at its offset.
    pub fn write_extents(object: &ObjectName, extents: &[(usize, Vec<u8>)]) -> Self {
        let mut buffer = vec![0; Extents::table_bytes(extents.len())];
        for (index, (offset, bytes)) in extents.iter().enumerate() {
            let table = Data::from_slice(&mut buffer);
            Extents::describe(table, index, *offset as u32, bytes.len() as u32);
            buffer.extend(bytes);
        }
        Self::new(Op::WriteExtents, object).arg(extents.len() as u64).buffer(buffer)
    }

    /// Zeroes `len` bytes from `offset`.
    pub fn zero(object: &ObjectName, offset: usize, len: usize) -> Self {
        Self::new(Op::Zero, object).range(offset, len)
    }

    /// Replaces `object` with `source`.
    pub fn copy(object: &ObjectName, source: &ObjectName) -> Self {
        let source = source.as_bytes();
        Self::new(Op::Copy, object).range(0, source.len()).buffer(source.to_vec())
    }

    /// Replaces `object` with `bytes`, if its token at `offset` is `expected`.
    pub fn swap(object: &ObjectName, offset: usize, expected: u64, bytes: &[u8]) -> Self {
        Self::new(Op::Swap, object).range(offset, bytes.len()).arg(expected).buffer(bytes.to_vec())
    }

    /// Looks for `count` objects numbered from `first`.
    pub fn scan(prefix: &ObjectName, first: u32, count: usize) -> Self {
        let presence_map = vec![0; PresenceMap::bytes(count)];
        Self::new(Op::Scan, prefix).range(first as usize, count).buffer(presence_map)
    }

    /// Takes the lease on `volume` for `holder`.
    pub fn acquire(volume: u64, holder: &str) -> Self {
        Self::lease(Op::Acquire, volume, holder)
    }

    /// Gives `holder`'s lease on `volume` up.
    pub fn release(volume: u64, holder: &str) -> Self {
        Self::lease(Op::Release, volume, holder)
    }

    fn lease(op: Op, volume: u64, holder: &str) -> Self {
        let mut buffer = vec![0; Lease::BYTES];
        Lease(Data::from_slice(&mut buffer)).set_holder(holder.as_bytes());
        Self::bare(op).under(Grant { volume, epoch: 0 }).buffer(buffer)
    }

    /// With the volume and epoch of `grant`.
    #[must_use]
    pub fn under(self, grant: Grant) -> Self {
        Self { header: self.header.lease(grant.volume, grant.epoch), ..self }
    }

    /// With `flags` set.
    #[must_use]
    pub fn flags(self, flags: Flags) -> Self {
        Self { header: self.header.flags(flags), ..self }
    }

    /// With `arg` set.
    #[must_use]
    pub fn arg(self, arg: u64) -> Self {
        Self { header: self.header.arg(arg), ..self }
    }

    /// With `offset` and `len` set.
    #[must_use]
    pub fn range(self, offset: usize, len: usize) -> Self {
        Self { header: self.header.range(offset as u64, len as u32), ..self }
    }

    /// With another buffer.
    #[must_use]
    pub fn buffer(self, buffer: Vec<u8>) -> Self {
        Self { buffer, ..self }
    }
}
