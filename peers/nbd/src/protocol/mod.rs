//! The NBD protocol as bytes in and bytes out, with no I/O and no clock. Names follow `proto.md`
//! of the NetworkBlockDevice project.

#[cfg(test)]
mod fuzz;
pub(crate) mod handshake;
mod option;
pub(crate) mod refusal;
pub(crate) mod reply;
pub(crate) mod request;

/// The protocol extensions that a client has chosen in its handshake.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Negotiated {
    /// Whether reads and errors are answered with structured replies.
    pub(crate) structured_replies: bool,
    /// Whether the client has selected the metadata context `base:allocation`.
    pub(crate) base_allocation: bool,
    /// Whether it has selected one that compares the export with a snapshot.
    pub(crate) changes: bool,
}

/// The metadata contexts, with their ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum MetaContext {
    Allocation = 1,
    Changes = 2,
}

/// Takes big-endian fields off the front of a message.
struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.bytes(N)?.try_into().ok()
    }

    fn bytes(&mut self, len: usize) -> Option<&'a [u8]> {
        self.0.split_off(..len)
    }

    fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_be_bytes)
    }

    fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_be_bytes)
    }

    fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_be_bytes)
    }

    /// A 32-bit length, and that many bytes.
    fn string(&mut self) -> Option<&'a [u8]> {
        let len = self.u32()?;
        self.bytes(len as usize)
    }
}
