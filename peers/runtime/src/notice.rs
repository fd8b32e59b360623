//! What servers and caches tell each other through the store. `docs/formats.md` gives the layout.

use xseg::payload::CacheToken;
use xseg::{Header, Namespace, ObjectName, Op};

const MAGIC: &[u8; 8] = b"ARCHNOTE";
const VERSION: u16 = 1;
/// The magic number, the version and the kind.
const HEAD_BYTES: usize = 12;
const CHECKSUM_AT: usize = Notice::BYTES - size_of::<u32>();
/// Pools that share a slot overwrite each other's notice, and one of them then counts as lost.
const DRAINED_SLOTS: u64 = 1022;

/// A small record in a namespace of its own in the store. Each has a fixed place, and is stored with one
/// plain write. A notice is a hint: one that is lost or torn costs time or an error, and no data.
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
}

impl Notice {
    /// Where notices are kept. A blocker should take writes there even when its store is full.
    pub const NAMESPACE: Namespace = Namespace(3);
    /// The length of a stored notice.
    pub const BYTES: usize = 64;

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
        };
        let header = Header::new(op).range(slot * Self::BYTES as u64, Self::BYTES as u32);
        (header, object.expect("the name is short"))
    }

    /// The bytes to store.
    pub fn encode(&self) -> [u8; Self::BYTES] {
        let (kind, words): (u16, _) = match *self {
            Self::Takeover(nonce) => (1, [nonce, 0, 0, 0]),
            Self::RollCall(nonce) => (2, [nonce, 0, 0, 0]),
            Self::Drained(token) => (3, [token.bits(), 0, 0, 0]),
            Self::Server { holder, site, machine, nonce } => (4, [holder, site, machine, nonce]),
        };
        let mut bytes = [0; Self::BYTES];
        bytes[..8].copy_from_slice(MAGIC);
        bytes[8..HEAD_BYTES].copy_from_slice([VERSION, kind].map(u16::to_le_bytes).as_flattened());
        bytes[HEAD_BYTES..][..32].copy_from_slice(words.map(u64::to_le_bytes).as_flattened());
        let checksum = crc32fast::hash(&bytes[..CHECKSUM_AT]);
        bytes[CHECKSUM_AT..].copy_from_slice(&checksum.to_le_bytes());
        bytes
    }

    /// Reads a stored notice. One that is absent, damaged or of another version is `None`.
    pub fn decode(bytes: &[u8; Self::BYTES]) -> Option<Self> {
        let (words, _) = bytes[HEAD_BYTES..].as_chunks();
        let word = |index: usize| u64::from_le_bytes(words[index]);
        let notice = match bytes[10] {
            1 => Self::Takeover(word(0)),
            2 => Self::RollCall(word(0)),
            3 => Self::Drained(CacheToken::from_bits(word(0))?),
            4 => Self::Server { holder: word(0), site: word(1), machine: word(2), nonce: word(3) },
            _ => return None,
        };
        (notice.encode() == *bytes).then_some(notice)
    }

    /// A request that changes nothing, and that a blocker answers with
    /// [`Fenced`](xseg::Fault::Fenced) unless `epoch` is that of `volume`'s lease.
    pub fn lease_check(volume: u64, epoch: u64) -> (Header, ObjectName) {
        let absent = ObjectName::new(Self::NAMESPACE, b"lease-check").expect("the name is short");
        (Header::new(Op::Zero).lease(volume, epoch), absent)
    }

    /// Whether a request on `object` only keeps watch, and so is no sign that work gets done.
    pub(crate) fn is_watch(object: &ObjectName) -> bool {
        object.namespace() == Self::NAMESPACE
            && matches!(object.as_bytes(), b"notices" | b"lease-check")
    }
}
