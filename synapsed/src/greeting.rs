//! How a connection opens: a preamble each way, then the Noise handshake if there is a key.

use runtime::Buffer;
use snow::resolvers::{DefaultResolver, FallbackResolver, RingResolver};
use snow::{Builder, HandshakeState};
use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::error::Break;
use crate::wire::{Wire, nothing};
use crate::{Key, Security, Stream};

const MAGIC: [u8; 8] = *b"ARCHSYNA";
pub(crate) const VERSION: u32 = 1;
const NOISE: &str = "Noise_NNpsk0_25519_AESGCM_SHA256";
/// Either handshake message: an ephemeral key and a tag.
const MESSAGE_BYTES: usize = 48;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Connector = 1,
    Listener = 2,
}

impl Role {
    fn other(self) -> (Self, &'static str) {
        match self {
            Self::Connector => (Self::Listener, "listener"),
            Self::Listener => (Self::Connector, "connector"),
        }
    }
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Preamble {
    magic: [u8; 8],
    version: U32,
    /// It tells a connector when TCP has connected it to itself.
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

#[derive(Clone, Copy, Debug)]
enum Awaiting {
    Preamble,
    Message,
    Nothing,
}

#[derive(Debug)]
pub(crate) struct Greeting {
    role: Role,
    awaiting: Awaiting,
    /// Once the greeting is over: the finished handshake, if there is a key.
    pub(crate) noise: Option<HandshakeState>,
    inbox: Buffer,
    outbox: Buffer,
}

impl Greeting {
    pub(crate) fn new(role: Role, security: &Security) -> Result<Self, Break> {
        let noise = match security {
            Security::Key(key) => Some(handshake(role, key).map_err(Break::Handshake)?),
            Security::Insecure => None,
        };
        let (inbox, mut outbox) = (Buffer::new(MESSAGE_BYTES), Buffer::new(MESSAGE_BYTES));
        outbox.push(Preamble::new(role, noise.is_some()).as_bytes());
        Ok(Self { role, awaiting: Awaiting::Preamble, noise, inbox, outbox })
    }

    /// Returns whether the greeting is over. It reads no byte beyond its own, and none before its
    /// own have gone, so an end that is about to be refused learns why.
    pub(crate) fn advance(&mut self, wire: &mut Wire<impl Stream>) -> Result<bool, Break> {
        while wire.drain(&mut self.outbox)? {
            let wanted = match self.awaiting {
                Awaiting::Preamble => size_of::<Preamble>(),
                Awaiting::Message => MESSAGE_BYTES,
                Awaiting::Nothing => return Ok(true),
            };
            let missing = wanted - self.inbox.len();
            if wire.receive(nothing(), &mut self.inbox, missing)? == 0 {
                break;
            }
            match self.awaiting {
                Awaiting::Preamble => self.read_preamble()?,
                _ => self.read_message(wire)?,
            }
        }
        Ok(false)
    }

    fn read_preamble(&mut self) -> Result<(), Break> {
        let (bytes, (role, expected)) = (self.inbox.bytes(), self.role.other());
        if !bytes.iter().zip(&MAGIC).all(|(byte, magic)| byte == magic) {
            return Err(Break::Stranger(expected));
        }
        let Ok(theirs) = Preamble::read_from_bytes(bytes) else { return Ok(()) };
        let due = Preamble::new(role, self.noise.is_some());
        if theirs.version != due.version {
            return Err(Break::Version(theirs.version.get()));
        } else if theirs.role != due.role {
            return Err(Break::Stranger(expected));
        } else if theirs.encrypted != due.encrypted {
            return Err(Break::Security);
        }
        self.inbox.consume(size_of::<Preamble>());
        self.take_turn()
    }

    fn read_message(&mut self, wire: &mut Wire<impl Stream>) -> Result<(), Break> {
        let is_whole = self.inbox.len() == MESSAGE_BYTES;
        let Some(noise) = self.noise.as_mut().filter(|_| is_whole) else { return Ok(()) };
        if noise.read_message(self.inbox.bytes(), &mut []).is_ok() {
            return self.take_turn();
        }
        if self.role == Role::Listener {
            // No key opens this answer, so the connector comes to the same verdict. The verdict
            // here stands whether or not it arrives.
            self.outbox.push(&[0; MESSAGE_BYTES]);
            let _ = wire.drain(&mut self.outbox);
        }
        Err(Break::WrongKey)
    }

    fn take_turn(&mut self) -> Result<(), Break> {
        self.awaiting = Awaiting::Nothing;
        let Some(noise) = &mut self.noise else { return Ok(()) };
        if !noise.is_handshake_finished() && noise.is_my_turn() {
            let len = noise.write_message(&[], self.outbox.all_room()).map_err(Break::Handshake)?;
            self.outbox.commit(len);
        }
        if !noise.is_handshake_finished() {
            self.awaiting = Awaiting::Message;
        }
        Ok(())
    }
}

fn handshake(role: Role, key: &Key) -> Result<HandshakeState, snow::Error> {
    // ring has the fast cipher, and no key exchange that snow can use.
    let resolver = FallbackResolver::new(Box::new(RingResolver), Box::new(DefaultResolver));
    let prologue = [Role::Connector, Role::Listener].map(|role| Preamble::new(role, true));
    let builder = Builder::with_resolver(NOISE.parse()?, Box::new(resolver));
    let builder = builder.prologue(prologue.as_bytes())?.psk(0, &key.0)?;
    match role {
        Role::Connector => builder.build_initiator(),
        Role::Listener => builder.build_responder(),
    }
}
