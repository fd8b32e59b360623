//! The requests of the transmission phase.

use crate::proto::*;

/// A request. Its fields are open, so that a test can make a bad one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request<'a> {
    /// Such as [`CMD_READ`].
    pub command: u16,
    /// Such as [`CMD_FLAG_FUA`].
    pub flags: u16,
    /// Where its range starts.
    pub offset: u64,
    /// How long its range is.
    pub len: u32,
    /// What is sent after the header, whatever `len` says.
    pub payload: &'a [u8],
}

impl<'a> Request<'a> {
    /// Any command, with no flags and no payload.
    pub fn new(command: u16, offset: u64, len: u32) -> Self {
        Self { command, flags: 0, offset, len, payload: &[] }
    }

    /// `NBD_CMD_READ`.
    pub fn read(offset: u64, len: u32) -> Self {
        Self::new(CMD_READ, offset, len)
    }

    /// `NBD_CMD_WRITE`.
    ///
    /// # Panics
    /// If `payload` has 4 GiB or more.
    pub fn write(offset: u64, payload: &'a [u8]) -> Self {
        let len = payload.len().try_into().expect("a payload's length has 32 bits");
        Self { payload, ..Self::new(CMD_WRITE, offset, len) }
    }

    /// `NBD_CMD_FLUSH`.
    pub fn flush() -> Self {
        Self::new(CMD_FLUSH, 0, 0)
    }

    /// `NBD_CMD_TRIM`.
    pub fn trim(offset: u64, len: u32) -> Self {
        Self::new(CMD_TRIM, offset, len)
    }

    /// `NBD_CMD_WRITE_ZEROES`.
    pub fn zero(offset: u64, len: u32) -> Self {
        Self::new(CMD_WRITE_ZEROES, offset, len)
    }

    /// `NBD_CMD_CACHE`.
    pub fn cache(offset: u64, len: u32) -> Self {
        Self::new(CMD_CACHE, offset, len)
    }

    /// `NBD_CMD_BLOCK_STATUS`.
    pub fn block_status(offset: u64, len: u32) -> Self {
        Self::new(CMD_BLOCK_STATUS, offset, len)
    }

    /// Adds command flags.
    pub fn with_flags(self, flags: u16) -> Self {
        Self { flags: self.flags | flags, ..self }
    }

    /// Adds the flag that makes a change durable before it is acknowledged.
    pub fn fua(self) -> Self {
        self.with_flags(CMD_FLAG_FUA)
    }

    /// The header and the payload as they go on the wire.
    pub fn encode(&self, cookie: u64) -> Vec<u8> {
        let fields: [&[u8]; _] = [
            &REQUEST_MAGIC.to_be_bytes(),
            &self.flags.to_be_bytes(),
            &self.command.to_be_bytes(),
            &cookie.to_be_bytes(),
            &self.offset.to_be_bytes(),
            &self.len.to_be_bytes(),
            self.payload,
        ];
        fields.concat()
    }
}
