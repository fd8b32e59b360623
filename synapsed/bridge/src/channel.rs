//! The middle layer of a connection: a stream of plain bytes. It runs the handshake, and then
//! encrypts and decrypts if there is a key.

use runtime::Buffer;
use xseg::Data;

use crate::cipher::{Cipher, MAX_MESSAGE_BYTES, MAX_RECORD_BYTES};
use crate::config::Security;
use crate::disconnect::Disconnect;
use crate::handshake::{self, Handshake, Role};
use crate::transport::Stream;
use crate::wire::{Traffic, Wire, no_data};

/// Room for the start of a frame and a whole record's plain text, or for dozens of small frames.
const RECEIVE_BUFFER_BYTES: usize = 2 * (MAX_MESSAGE_BYTES + 1);
/// How many of the longest records one system call can move.
const RECORDS_PER_SYSTEM_CALL: usize = 4;

/// Handshake messages or encrypted records, as they come from the wire and go to it.
#[derive(Debug)]
struct WireBuffers {
    input: Buffer,
    output: Buffer,
}

impl WireBuffers {
    fn new(capacity: usize) -> Self {
        Self { input: Buffer::new(capacity), output: Buffer::new(capacity) }
    }
}

#[derive(Debug)]
enum Mode {
    Opening(Box<Handshake>, WireBuffers),
    Plain,
    Encrypted(Box<Cipher>, WireBuffers),
}

/// A connection that carries plain bytes once its handshake is finished.
#[derive(Debug)]
pub(crate) struct Channel<S> {
    wire: Wire<S>,
    mode: Mode,
    /// Plain bytes that have arrived and have not been consumed.
    received: Buffer,
}

impl<S: Stream> Channel<S> {
    pub(crate) fn new(stream: S, role: Role, security: &Security) -> Result<Self, Disconnect> {
        let mut buffers = WireBuffers::new(handshake::BUFFER_BYTES);
        let handshake = Handshake::start(role, security, &mut buffers.output)?;
        Ok(Self {
            wire: Wire::new(stream),
            mode: Mode::Opening(Box::new(handshake), buffers),
            received: Buffer::new(RECEIVE_BUFFER_BYTES),
        })
    }

    pub(crate) fn stream(&self) -> &S {
        self.wire.stream()
    }

    /// The traffic on the wire since the last call of this method.
    pub(crate) fn take_traffic(&mut self) -> Traffic {
        self.wire.take_traffic()
    }

    /// Whether some bytes that [`send`](Self::send) took are encrypted but not yet sent.
    pub(crate) fn has_unsent_records(&self) -> bool {
        matches!(&self.mode, Mode::Encrypted(_, records) if !records.output.is_empty())
    }

    /// Returns how many bytes of `pieces` were taken. None are taken during the handshake.
    pub(crate) fn send(&mut self, pieces: &[Data<'_>]) -> Result<usize, Disconnect> {
        match &mut self.mode {
            Mode::Encrypted(cipher, records) => {
                if !self.wire.flush(&mut records.output)? {
                    return Ok(0);
                }
                let taken = cipher.encrypt(pieces, &mut records.output)?;
                self.wire.flush(&mut records.output)?;
                Ok(taken)
            }
            Mode::Plain if !pieces.is_empty() => self.wire.send(pieces),
            Mode::Plain | Mode::Opening(..) => Ok(0),
        }
    }

    /// The plain bytes that have been received and not consumed.
    pub(crate) fn buffered(&self) -> &[u8] {
        self.received.bytes()
    }

    /// Drops the first `count` [buffered](Self::buffered) bytes.
    pub(crate) fn consume(&mut self, count: usize) {
        assert!(count <= self.received.len(), "more bytes are consumed than were received");
        self.received.consume(count);
    }

    /// Receives more bytes, or advances the handshake. Returns how many bytes went into `direct`,
    /// or `None` if it is no use to call again before the stream has more.
    ///
    /// Without encryption the bytes fill `direct`, which saves a copy, and up to `read_ahead` more
    /// are [buffered](Self::buffered). With encryption all of them are buffered.
    pub(crate) fn receive(
        &mut self,
        direct: Data<'_>,
        read_ahead: usize,
    ) -> Result<Option<usize>, Disconnect> {
        match &mut self.mode {
            Mode::Plain => {
                let count = self.wire.receive(direct, &mut self.received, read_ahead)?;
                Ok((count > 0).then_some(count.min(direct.len())))
            }
            Mode::Encrypted(cipher, records) => {
                while !cipher.decrypt(&mut records.input, &mut self.received)? {
                    if self.wire.receive(no_data(), &mut records.input, usize::MAX)? == 0 {
                        return Ok(None);
                    }
                }
                Ok(Some(0))
            }
            Mode::Opening(handshake, buffers) => {
                if !advance_handshake(handshake, buffers, &mut self.wire)? {
                    return Ok(None);
                }
                self.mode = match handshake.take_keys()? {
                    Some(keys) => {
                        let records = WireBuffers::new(RECORDS_PER_SYSTEM_CALL * MAX_RECORD_BYTES);
                        Mode::Encrypted(Box::new(Cipher::new(keys)), records)
                    }
                    None => Mode::Plain,
                };
                Ok(Some(0))
            }
        }
    }
}

/// Returns whether the handshake is finished. It reads no byte that comes after the handshake.
fn advance_handshake(
    handshake: &mut Handshake,
    WireBuffers { input, output }: &mut WireBuffers,
    wire: &mut Wire<impl Stream>,
) -> Result<bool, Disconnect> {
    // Each message is sent before the next is read. If the next one makes this end close the
    // connection, the other end then has what it needs to report the same mismatch.
    while wire.flush(output)? {
        let Some(expected_bytes) = handshake.expected_bytes() else { return Ok(true) };
        if wire.receive(no_data(), input, expected_bytes - input.len())? == 0 {
            break;
        }
        if let Err(reason) = handshake.receive(input, output) {
            // The handshake's error is the one to report, even if its response cannot be sent.
            let _ = wire.flush(output);
            return Err(reason);
        }
    }
    Ok(false)
}
