//! What servers and caches tell each other through the store. `docs/formats.md` gives the layout.

use frame::Format;
use xseg::payload::CacheToken;
use xseg::{Header, Namespace, ObjectName, Op};

const FORMAT: Format = Format::with_short_version(*b"ARCHNOTE", 1);
/// The body is the kind, four numbers, and zeros.
const BODY_BYTES: usize = Notice::BYTES - FORMAT.frame_len(0);
const KIND_BYTES: usize = size_of::<u16>();
/// Pools that share a slot overwrite each other's notice, and one of them then counts as lost.
const DRAINED_SLOTS: u64 = 1022;

/// A small record in a namespace of its own in the store. Each has a fixed place, and is stored
/// with one plain write. A notice is a hint: one that is lost or torn costs time or an error, and
/// no data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Notice {
    /// A lease was taken by force, so every server should check its own. The number is random.
    Takeover(u64),
    /// Every running server should rewrite its [`Server`](Self::Server). The number is random.
    RollCall(u64),
    /// The store has all that a cache acknowledged under this token.
    Drained(CacheToken),
    /// A server's sign of life. All but `nonce` are hashes.
    Server {
        /// Its name as a lease's holder.
        holder: u64,
        /// Its host's name and run directory.
        site: u64,
        /// The boot, the namespaces and the file system that it runs in, or 0.
        machine: u64,
        /// Differs each time that it is written.
        nonce: u64,
    },
    /// Another server has written a volume's migration record, and waits for its holder to read that.
    /// It is stored in the holder's *mailbox*, and a roll call makes the holder look there.
    Migration {
        /// A hash of the holder's host name and run directory.
        site: u64,
        /// The volume's id.
        volume: u64,
        /// Differs each time that it is written.
        nonce: u64,
    },
}

impl Notice {
    /// Where notices are kept. A blocker should take writes there even when its store is full.
    pub const NAMESPACE: Namespace = Namespace(3);
    /// The length of a stored notice.
    pub const BYTES: usize = 64;
    /// How many notices a mailbox holds. Two volumes that share a slot overwrite each other's, so a
    /// sender repeats its notice until it has an answer.
    pub const MAILBOX_SLOTS: usize = 32;

    /// The object that it is stored in, and a request of `op` for its place there. A roll call
    /// comes right after a takeover, so one read can fetch both.
    pub fn locate(&self, op: Op) -> (Header, ObjectName) {
        let shared = || ObjectName::new(Self::NAMESPACE, b"notices");
        let (object, slot) = match *self {
            Self::Takeover(_) => (shared(), 0),
            Self::RollCall(_) => (shared(), 1),
            Self::Drained(token) => (shared(), 2 + token.pool() % DRAINED_SLOTS),
            Self::Server { holder, .. } => {
                (ObjectName::new(Self::NAMESPACE, format!("server.{holder:016x}.v1").as_bytes()), 0)
            }
            Self::Migration { site, volume, .. } => {
                let name = format!("mailbox.{site:016x}.v1");
                let slot = volume % Self::MAILBOX_SLOTS as u64;
                (ObjectName::new(Self::NAMESPACE, name.as_bytes()), slot)
            }
        };
        let header = Header::new(op).range(slot * Self::BYTES as u64, Self::BYTES as u32);
        (header, object.expect("the name is short"))
    }

    /// The bytes to store.
    pub fn encode(&self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        bytes[FORMAT.body_offset()..][..BODY_BYTES].copy_from_slice(&self.body());
        FORMAT.seal(&mut bytes);
        bytes
    }

    fn body(&self) -> [u8; BODY_BYTES] {
        let (kind, words): (u16, _) = match *self {
            Self::Takeover(nonce) => (1, [nonce, 0, 0, 0]),
            Self::RollCall(nonce) => (2, [nonce, 0, 0, 0]),
            Self::Drained(token) => (3, [token.bits(), 0, 0, 0]),
            Self::Server { holder, site, machine, nonce } => (4, [holder, site, machine, nonce]),
            Self::Migration { site, volume, nonce } => (5, [site, volume, nonce, 0]),
        };
        let words = words.map(u64::to_le_bytes);
        let mut body = [0; BODY_BYTES];
        body[..KIND_BYTES].copy_from_slice(&kind.to_le_bytes());
        body[KIND_BYTES..][..size_of_val(&words)].copy_from_slice(words.as_flattened());
        body
    }

    /// Reads a stored notice. One that is absent, damaged or of another version is `None`.
    pub fn decode(bytes: &[u8; Self::BYTES]) -> Option<Self> {
        let body = FORMAT.decode(bytes).ok()?;
        let (&kind, words) = body.split_first_chunk()?;
        let word = |index: usize| u64::from_le_bytes(words.as_chunks().0[index]);
        let notice = match u16::from_le_bytes(kind) {
            1 => Self::Takeover(word(0)),
            2 => Self::RollCall(word(0)),
            3 => Self::Drained(CacheToken::from_bits(word(0))?),
            4 => Self::Server { holder: word(0), site: word(1), machine: word(2), nonce: word(3) },
            5 => Self::Migration { site: word(0), volume: word(1), nonce: word(2) },
            _ => return None,
        };
        // The bytes that this kind does not use must be zeros.
        (notice.body() == body).then_some(notice)
    }

    /// A request that changes nothing, and that a blocker answers with
    /// [`Fenced`](xseg::Fault::Fenced) unless `epoch` is that of `volume`'s lease.
    pub fn lease_check(volume: u64, epoch: u64) -> (Header, ObjectName) {
        let absent = ObjectName::new(Self::NAMESPACE, b"lease-check").expect("the name is short");
        (Header::new(Op::Zero).lease(volume, epoch), absent)
    }

    /// Whether `object` is one that servers poll, for notices, to check a lease or in a migration.
    /// Requests on these go on all the time, so a blocker leaves them out when it counts its work.
    pub fn is_watch(object: &ObjectName) -> bool {
        match object.namespace() {
            Self::NAMESPACE => matches!(object.as_bytes(), b"notices" | b"lease-check"),
            Namespace::MAPS => object.as_bytes().ends_with(b".migration"),
            _ => false,
        }
    }
}
