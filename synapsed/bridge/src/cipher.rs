//! Encryption. The byte stream travels in *records*, each a length and a Noise message.
//!
//! This module does no I/O. It reads from one buffer and writes to another.

use runtime::Buffer;
use snow::TransportState;
use xseg::Data;

use crate::disconnect::Disconnect;

const LENGTH_BYTES: usize = 2;
const TAG_BYTES: usize = 16;
/// The longest message that Noise allows, with its authentication tag.
pub(crate) const MAX_MESSAGE_BYTES: usize = 65535;
pub(crate) const MAX_RECORD_BYTES: usize = LENGTH_BYTES + MAX_MESSAGE_BYTES;
/// How often the keys change. Each key then protects 4 GiB at most, far below what AES-GCM allows.
const RECORDS_PER_KEY: u64 = 1 << 16;

/// Encrypts one direction of a connection, and decrypts the other.
#[derive(Debug)]
pub(crate) struct Cipher {
    noise: TransportState,
    /// The plain text of the record being made. It is copied here because snow takes a slice, and
    /// shared memory cannot be borrowed as one.
    staging: Buffer,
}

impl Cipher {
    pub(crate) fn new(noise: TransportState) -> Self {
        Self { noise, staging: Buffer::new(MAX_MESSAGE_BYTES - TAG_BYTES) }
    }

    /// Encrypts `pieces` into `records` for as long as that has room for the longest record.
    /// Returns how many bytes of `pieces` it took.
    pub(crate) fn encrypt(
        &mut self,
        pieces: &[Data<'_>],
        records: &mut Buffer,
    ) -> Result<usize, Disconnect> {
        let mut taken = 0;
        for mut piece in pieces.iter().copied() {
            while !piece.is_empty() && records.all_room().len() >= MAX_RECORD_BYTES {
                let room = self.staging.all_room();
                let count = piece.len().min(room.len());
                let fills_record = count == room.len();
                piece.read(&mut room[..count]);
                self.staging.commit(count);
                piece = piece.slice(count..);
                taken += count;
                if fills_record {
                    self.seal_record(records)?;
                }
            }
        }
        if !self.staging.is_empty() {
            self.seal_record(records)?;
        }
        Ok(taken)
    }

    /// Turns the staged plain text into one record.
    fn seal_record(&mut self, records: &mut Buffer) -> Result<(), Disconnect> {
        let (length_field, message) = records.all_room().split_at_mut(LENGTH_BYTES);
        let len = self.noise.write_message(self.staging.bytes(), message)?;
        let length = u16::try_from(len).expect("a Noise message has at most 65,535 bytes");
        length_field.copy_from_slice(&length.to_le_bytes());
        records.commit(LENGTH_BYTES + len);
        self.staging.consume(self.staging.len());
        if self.noise.sending_nonce().is_multiple_of(RECORDS_PER_KEY) {
            self.noise.rekey_outgoing();
        }
        Ok(())
    }

    /// Decrypts the first of `records` into `plain`. Returns false if that record is incomplete.
    ///
    /// `plain` must have room for [`MAX_MESSAGE_BYTES`]: snow allocates unless the tag fits too.
    pub(crate) fn decrypt(
        &mut self,
        records: &mut Buffer,
        plain: &mut Buffer,
    ) -> Result<bool, Disconnect> {
        let Some((length, rest)) = records.bytes().split_first_chunk() else { return Ok(false) };
        let Some(message) = rest.get(..u16::from_le_bytes(*length).into()) else {
            return Ok(false);
        };
        let room = plain.all_room();
        assert!(room.len() >= MAX_MESSAGE_BYTES, "there is no room for a record's plain text");
        match self.noise.read_message(message, room) {
            // The protocol has no empty records.
            Ok(0) | Err(_) => return Err(Disconnect::Tampered),
            Ok(len) => plain.commit(len),
        }
        records.consume(LENGTH_BYTES + message.len());
        if self.noise.receiving_nonce().is_multiple_of(RECORDS_PER_KEY) {
            self.noise.rekey_incoming();
        }
        Ok(true)
    }
}

#[cfg(test)]
mod tests {
    use snow::resolvers::{DefaultResolver, FallbackResolver, RingResolver};

    use super::*;

    /// A sender and its receiver.
    fn pair() -> [Cipher; 2] {
        let builder = || {
            let resolver = FallbackResolver::new(Box::new(RingResolver), Box::new(DefaultResolver));
            let protocol = "Noise_NN_25519_AESGCM_SHA256".parse().unwrap();
            snow::Builder::with_resolver(protocol, Box::new(resolver))
        };
        let mut ends = [builder().build_initiator().unwrap(), builder().build_responder().unwrap()];
        for (from, to) in [(0, 1), (1, 0)] {
            let mut message = [0; 64];
            let len = ends[from].write_message(&[], &mut message).unwrap();
            ends[to].read_message(&message[..len], &mut []).unwrap();
        }
        ends.map(|end| Cipher::new(end.into_transport_mode().unwrap()))
    }

    #[test]
    fn pieces_are_packed_into_as_many_full_records_as_fit() {
        let [mut sender, mut receiver] = pair();
        let mut bytes: Vec<_> = (0..200_000).map(|at| (at % 251) as u8).collect();
        let mut records = Buffer::new(2 * MAX_RECORD_BYTES);
        let data = Data::from_slice(&mut bytes);
        let taken = sender.encrypt(&[data.slice(..10), data.slice(10..)], &mut records).unwrap();
        assert_eq!(taken, 2 * (MAX_MESSAGE_BYTES - TAG_BYTES));

        let mut plain = Buffer::new(2 * MAX_MESSAGE_BYTES);
        while receiver.decrypt(&mut records, &mut plain).unwrap() {}
        assert!(plain.bytes() == &bytes[..taken]);
    }

    #[test]
    fn a_record_is_accepted_only_whole_and_only_once() {
        let [mut sender, mut receiver] = pair();
        let [mut sent, mut received, mut plain] = [1, 1, 2].map(|n| Buffer::new(n << 17));
        sender.encrypt(&[Data::from_slice(&mut [7; 3])], &mut sent).unwrap();
        for &byte in sent.bytes() {
            assert!(!receiver.decrypt(&mut received, &mut plain).unwrap());
            received.push(&[byte]);
        }
        assert!(receiver.decrypt(&mut received, &mut plain).unwrap());
        assert_eq!(plain.bytes(), [7; 3]);
        assert!(matches!(receiver.decrypt(&mut sent, &mut plain), Err(Disconnect::Tampered)));
    }
}
