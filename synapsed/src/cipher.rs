//! The encrypted form of the byte stream: records of a length and a Noise message.

use runtime::Buffer;
use snow::TransportState;
use xseg::Data;

use crate::Stream;
use crate::error::Break;
use crate::wire::{Wire, nothing};

const LENGTH_BYTES: usize = 2;
const TAG_BYTES: usize = 16;
/// Noise's limit.
pub(crate) const MAX_MESSAGE_BYTES: usize = 65535;
const MAX_RECORD_BYTES: usize = LENGTH_BYTES + MAX_MESSAGE_BYTES;
/// How many of the longest records one system call moves.
const RECORDS_PER_CALL: usize = 4;
/// Each key protects 4 GiB at most, far below what AES-GCM allows.
const RECORDS_PER_KEY: u64 = 1 << 16;

#[derive(Debug)]
pub(crate) struct Cipher {
    noise: TransportState,
    /// The next record's plain text. Shared memory cannot be lent to the library as a slice.
    gathered: Buffer,
    outbox: Buffer,
    inbox: Buffer,
}

impl Cipher {
    pub(crate) fn new(noise: TransportState) -> Self {
        let records = || Buffer::new(RECORDS_PER_CALL * MAX_RECORD_BYTES);
        let gathered = Buffer::new(MAX_MESSAGE_BYTES - TAG_BYTES);
        Self { noise, gathered, outbox: records(), inbox: records() }
    }

    /// Whether some records have not been sent in full.
    pub(crate) fn has_backlog(&self) -> bool {
        !self.outbox.is_empty()
    }

    /// Returns how many bytes of `pieces` were taken. They may stay in the backlog.
    pub(crate) fn send(
        &mut self,
        wire: &mut Wire<impl Stream>,
        pieces: &[Data<'_>],
    ) -> Result<usize, Break> {
        if !wire.drain(&mut self.outbox)? {
            return Ok(0);
        }
        let mut taken = 0;
        for mut piece in pieces.iter().copied() {
            while !piece.is_empty() && self.outbox.all_room().len() >= MAX_RECORD_BYTES {
                let room = self.gathered.all_room();
                let (count, fills) = (piece.len().min(room.len()), piece.len() >= room.len());
                piece.read(&mut room[..count]);
                self.gathered.commit(count);
                (piece, taken) = (piece.slice(count..), taken + count);
                if fills {
                    self.seal()?;
                }
            }
        }
        if !self.gathered.is_empty() {
            self.seal()?;
        }
        wire.drain(&mut self.outbox)?;
        Ok(taken)
    }

    fn seal(&mut self) -> Result<(), Break> {
        let (length, message) = self.outbox.all_room().split_at_mut(LENGTH_BYTES);
        let plain = self.gathered.bytes();
        let len = self.noise.write_message(plain, message).map_err(Break::Handshake)?;
        let packed = u16::try_from(len).expect("Noise makes no longer message");
        length.copy_from_slice(&packed.to_le_bytes());
        self.outbox.commit(LENGTH_BYTES + len);
        self.gathered.consume(plain.len());
        if self.noise.sending_nonce().is_multiple_of(RECORDS_PER_KEY) {
            self.noise.rekey_outgoing();
        }
        Ok(())
    }

    /// Adds one record's plain text to `into`, and returns whether there was one. `into` has room
    /// for the tag too, or the library would allocate.
    pub(crate) fn receive(
        &mut self,
        wire: &mut Wire<impl Stream>,
        into: &mut Buffer,
    ) -> Result<bool, Break> {
        loop {
            if let Some((length, rest)) = self.inbox.bytes().split_first_chunk()
                && let Some(message) = rest.get(..u16::from_le_bytes(*length).into())
            {
                let opened = self.noise.read_message(message, into.all_room()).ok();
                into.commit(opened.filter(|&len| len > 0).ok_or(Break::Tampered)?);
                self.inbox.consume(LENGTH_BYTES + message.len());
                if self.noise.receiving_nonce().is_multiple_of(RECORDS_PER_KEY) {
                    self.noise.rekey_incoming();
                }
                return Ok(true);
            }
            if wire.receive(nothing(), &mut self.inbox, usize::MAX)? == 0 {
                return Ok(false);
            }
        }
    }
}
