//! A connection as a stream of plain bytes, whether or not they travel encrypted.

use runtime::Buffer;
use xseg::Data;

use crate::cipher::{Cipher, MAX_MESSAGE_BYTES};
use crate::error::Break;
use crate::greeting::{Greeting, Role};
use crate::wire::{Traffic, Wire};
use crate::{Security, Stream};

/// Room for the start of a frame and a whole record, or for dozens of small frames.
const INBOX_BYTES: usize = 2 * (MAX_MESSAGE_BYTES + 1);

#[derive(Debug)]
enum Mode {
    Greeting(Box<Greeting>),
    Plain,
    Encrypted(Box<Cipher>),
}

#[derive(Debug)]
pub(crate) struct Channel<S> {
    wire: Wire<S>,
    mode: Mode,
    /// Plain bytes that have arrived.
    pub(crate) inbox: Buffer,
}

impl<S: Stream> Channel<S> {
    pub(crate) fn new(stream: S, role: Role, security: &Security) -> Result<Self, Break> {
        let mode = Mode::Greeting(Box::new(Greeting::new(role, security)?));
        let wire = Wire { stream, traffic: Traffic::default() };
        Ok(Self { wire, mode, inbox: Buffer::new(INBOX_BYTES) })
    }

    pub(crate) fn stream(&self) -> &S {
        &self.wire.stream
    }

    /// Which ways bytes have moved since the last call.
    pub(crate) fn take_traffic(&mut self) -> Traffic {
        std::mem::take(&mut self.wire.traffic)
    }

    /// Whether bytes that [`send`](Self::send) took have yet to go.
    pub(crate) fn has_backlog(&self) -> bool {
        matches!(&self.mode, Mode::Encrypted(cipher) if cipher.has_backlog())
    }

    /// Returns how many bytes of `pieces` were taken: none until the greeting is over.
    pub(crate) fn send(&mut self, pieces: &[Data<'_>]) -> Result<usize, Break> {
        match &mut self.mode {
            Mode::Encrypted(cipher) => cipher.send(&mut self.wire, pieces),
            Mode::Plain if !pieces.is_empty() => self.wire.send(pieces),
            Mode::Plain | Mode::Greeting(_) => Ok(0),
        }
    }

    /// Receives more, or returns `None` if there is no more for now. Plain bytes go straight into
    /// `direct`, and up to `ahead` further ones into the inbox; decrypted ones all go to the inbox.
    /// Returns how many went into `direct`.
    pub(crate) fn fill(&mut self, direct: Data<'_>, ahead: usize) -> Result<Option<usize>, Break> {
        match &mut self.mode {
            Mode::Plain => {
                let count = self.wire.receive(direct, &mut self.inbox, ahead)?;
                Ok((count > 0).then_some(count.min(direct.len())))
            }
            Mode::Encrypted(cipher) => {
                Ok(cipher.receive(&mut self.wire, &mut self.inbox)?.then_some(0))
            }
            Mode::Greeting(greeting) => {
                if !greeting.advance(&mut self.wire)? {
                    return Ok(None);
                }
                let noise = greeting.noise.take().map(|noise| noise.into_transport_mode());
                self.mode = match noise.transpose().map_err(Break::Handshake)? {
                    Some(noise) => Mode::Encrypted(Box::new(Cipher::new(noise))),
                    None => Mode::Plain,
                };
                Ok(Some(0))
            }
        }
    }
}
