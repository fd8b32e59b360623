//! How a connection opens: a preamble each way, then the Noise handshake if there is a key.
//!
//! This module does no I/O. It reads from one buffer and writes to another.

use runtime::Buffer;
use snow::resolvers::{DefaultResolver, FallbackResolver, RingResolver};
use snow::{Builder, HandshakeState, TransportState};
use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::config::Security;
use crate::disconnect::Disconnect;
use crate::key::Key;

const MAGIC: [u8; 8] = *b"ARCHSYNA";
const VERSION: u32 = 1;
const NOISE_PROTOCOL: &str = "Noise_NNpsk0_25519_AESGCM_SHA256";
/// The length of both Noise messages: an ephemeral key and an authentication tag.
const NOISE_MESSAGE_BYTES: usize = 48;
/// The capacity that a handshake's input and output buffers need.
pub(crate) const BUFFER_BYTES: usize = NOISE_MESSAGE_BYTES;

/// Which end of a connection this is. The numbers are those in the preamble.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Connector = 1,
    Listener = 2,
}

impl Role {
    fn opposite(self) -> Self {
        match self {
            Self::Connector => Self::Listener,
            Self::Listener => Self::Connector,
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Connector => "connector",
            Self::Listener => "listener",
        }
    }
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Preamble {
    magic: [u8; 8],
    version: U32,
    /// The sender's role. TCP can connect a socket to itself, and a connector notices that here.
    role: U16,
    encrypted: U16,
}

static_assertions::const_assert_eq!(size_of::<Preamble>(), 16);

impl Preamble {
    fn new(role: Role, encrypted: bool) -> Self {
        let (role, encrypted) = ((role as u16).into(), u16::from(encrypted).into());
        Self { magic: MAGIC, version: VERSION.into(), role, encrypted }
    }
}

/// What this end expects to receive next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Expecting {
    Preamble,
    NoiseMessage,
    Nothing,
}

/// One end's part in opening a connection.
#[derive(Debug)]
pub(crate) struct Handshake {
    role: Role,
    expecting: Expecting,
    /// `None` if there is no key.
    noise: Option<HandshakeState>,
}

impl Handshake {
    /// Writes this end's preamble to `output`.
    pub(crate) fn start(
        role: Role,
        security: &Security,
        output: &mut Buffer,
    ) -> Result<Self, Disconnect> {
        let noise = match security {
            Security::Key(key) => Some(start_noise(role, key)?),
            Security::Insecure => None,
        };
        output.push(Preamble::new(role, noise.is_some()).as_bytes());
        Ok(Self { role, expecting: Expecting::Preamble, noise })
    }

    /// The length of the message to receive next, or `None` if the handshake needs no more input.
    pub(crate) fn expected_bytes(&self) -> Option<usize> {
        match self.expecting {
            Expecting::Preamble => Some(size_of::<Preamble>()),
            Expecting::NoiseMessage => Some(NOISE_MESSAGE_BYTES),
            Expecting::Nothing => None,
        }
    }

    /// Checks `input`, which holds all or the start of the expected message. A whole message is
    /// consumed, and the response, if any, is written to `output`. There can be a response to send
    /// even after an error.
    pub(crate) fn receive(
        &mut self,
        input: &mut Buffer,
        output: &mut Buffer,
    ) -> Result<(), Disconnect> {
        let expected_bytes = self.expected_bytes().expect("the handshake expects a message");
        assert!(input.len() <= expected_bytes, "bytes beyond the handshake were read");
        if self.expecting == Expecting::Preamble {
            self.check_preamble(input.bytes())?;
        }
        if input.len() < expected_bytes {
            return Ok(());
        }
        if self.expecting == Expecting::NoiseMessage {
            self.read_noise_message(input.bytes(), output)?;
        }
        input.consume(expected_bytes);
        self.respond(output)
    }

    /// Takes the session keys out of a finished handshake. Without a key there are none.
    pub(crate) fn take_keys(&mut self) -> Result<Option<TransportState>, Disconnect> {
        assert_eq!(self.expecting, Expecting::Nothing, "the handshake is not finished");
        Ok(self.noise.take().map(HandshakeState::into_transport_mode).transpose()?)
    }

    /// Checks as much of the preamble as has arrived. Another service may send less than a preamble
    /// and then wait, so its first wrong byte is an error already.
    fn check_preamble(&self, bytes: &[u8]) -> Result<(), Disconnect> {
        let their_role = self.role.opposite();
        let wrong_service = Disconnect::WrongService { expected: their_role.name() };
        if bytes.iter().zip(&MAGIC).any(|(byte, magic)| byte != magic) {
            return Err(wrong_service);
        }
        let Ok(theirs) = Preamble::read_from_bytes(bytes) else { return Ok(()) };
        let expected = Preamble::new(their_role, self.noise.is_some());
        if theirs.version != expected.version {
            Err(Disconnect::VersionMismatch { theirs: theirs.version.get(), ours: VERSION })
        } else if theirs.role != expected.role {
            Err(wrong_service)
        } else if theirs.encrypted != expected.encrypted {
            Err(Disconnect::SecurityMismatch)
        } else {
            Ok(())
        }
    }

    fn read_noise_message(&mut self, bytes: &[u8], output: &mut Buffer) -> Result<(), Disconnect> {
        let noise = self.noise.as_mut().expect("only an end with a key expects a Noise message");
        if noise.read_message(bytes, &mut []).is_ok() {
            return Ok(());
        }
        if self.role == Role::Listener {
            // No key decrypts a response of zeros, so the connector also reports a wrong key.
            output.push(&[0; NOISE_MESSAGE_BYTES]);
        }
        Err(Disconnect::WrongKey)
    }

    /// Writes this end's Noise message if it is due, and notes what to expect next.
    fn respond(&mut self, output: &mut Buffer) -> Result<(), Disconnect> {
        self.expecting = Expecting::Nothing;
        let Some(noise) = &mut self.noise else { return Ok(()) };
        if !noise.is_handshake_finished() && noise.is_my_turn() {
            let len = noise.write_message(&[], output.all_room())?;
            output.commit(len);
        }
        if !noise.is_handshake_finished() {
            self.expecting = Expecting::NoiseMessage;
        }
        Ok(())
    }
}

fn start_noise(role: Role, key: &Key) -> Result<HandshakeState, snow::Error> {
    // ring has the faster AES-GCM, but snow cannot use its key exchange.
    let resolver = FallbackResolver::new(Box::new(RingResolver), Box::new(DefaultResolver));
    let prologue = [Role::Connector, Role::Listener].map(|role| Preamble::new(role, true));
    let builder = Builder::with_resolver(NOISE_PROTOCOL.parse()?, Box::new(resolver));
    let builder = builder.prologue(prologue.as_bytes())?.psk(0, key.as_bytes())?;
    match role {
        Role::Connector => builder.build_initiator(),
        Role::Listener => builder.build_responder(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    type Verdict = Result<Option<TransportState>, Disconnect>;

    struct End {
        handshake: Handshake,
        input: Buffer,
        output: Buffer,
        error: Option<Disconnect>,
    }

    impl End {
        fn new(role: Role, security: &Security) -> Self {
            let (input, mut output) = (Buffer::new(BUFFER_BYTES), Buffer::new(BUFFER_BYTES));
            let handshake = Handshake::start(role, security, &mut output).unwrap();
            Self { handshake, input, output, error: None }
        }

        fn take_output(&mut self) -> Vec<u8> {
            let bytes = self.output.bytes().to_vec();
            self.output.consume(bytes.len());
            bytes
        }

        /// Delivers one byte at a time, up to the first error.
        fn deliver(&mut self, bytes: &[u8]) {
            for &byte in bytes {
                if self.error.is_none() {
                    self.input.push(&[byte]);
                    self.error = self.handshake.receive(&mut self.input, &mut self.output).err();
                }
            }
        }

        fn verdict(mut self) -> Verdict {
            self.error.map_or_else(|| self.handshake.take_keys(), Err)
        }
    }

    fn exchange(connector: &Security, listener: &Security) -> [Verdict; 2] {
        let mut ends = [End::new(Role::Connector, connector), End::new(Role::Listener, listener)];
        while ends.iter().any(|end| !end.output.is_empty()) {
            let [to_listener, to_connector] = ends.each_mut().map(End::take_output);
            ends[0].deliver(&to_connector);
            ends[1].deliver(&to_listener);
        }
        ends.map(End::verdict)
    }

    fn new_key() -> Security {
        Security::Key(Key::generate().unwrap())
    }

    #[test]
    fn ends_that_agree_get_session_keys_only_if_they_have_a_key() {
        let (key, plain) = (new_key(), Security::Insecure);
        assert!(matches!(exchange(&key, &key), [Ok(Some(_)), Ok(Some(_))]));
        assert!(matches!(exchange(&plain, &plain), [Ok(None), Ok(None)]));
    }

    #[test]
    fn both_ends_learn_why_they_disagree() {
        use Disconnect::{SecurityMismatch, WrongKey};
        assert!(matches!(exchange(&new_key(), &new_key()), [Err(WrongKey), Err(WrongKey)]));
        let verdicts = exchange(&new_key(), &Security::Insecure);
        assert!(matches!(verdicts, [Err(SecurityMismatch), Err(SecurityMismatch)]));
    }

    #[test]
    fn a_connector_refuses_other_services_other_versions_and_itself() {
        let error_after = |bytes: &[u8]| {
            let mut end = End::new(Role::Connector, &Security::Insecure);
            end.deliver(bytes);
            end.error.unwrap()
        };
        assert!(matches!(error_after(b"S"), Disconnect::WrongService { .. }));
        let own_preamble = b"ARCHSYNA\x01\0\0\0\x01\0\0\0";
        assert!(matches!(error_after(own_preamble), Disconnect::WrongService { .. }));
        let error = error_after(b"ARCHSYNA\x02\0\0\0\x02\0\0\0");
        assert!(matches!(error, Disconnect::VersionMismatch { theirs: 2, ours: 1 }));
    }
}
