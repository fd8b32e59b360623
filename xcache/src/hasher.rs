//! The hash of a name: SipHash, or the user's choice.

use std::hash::{BuildHasher, Hasher};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use xhash::Seed;

use crate::InsertError;

/// An odd number with no pattern in its bits: 2^64 over the golden ratio.
const SCATTER: u64 = 0x9e37_79b9_7f4a_7c15;

type HashFunction = dyn Fn(&[u8]) -> u64 + Send + Sync;

/// The user's hasher is behind a pointer, since every hook's signature would otherwise have to name
/// its type.
#[derive(Clone)]
pub(crate) enum NameHasher {
    Sip(Seed),
    Other(Arc<HashFunction>),
}

// A hasher is only read, so a panic cannot leave it half changed.
impl UnwindSafe for NameHasher {}
impl RefUnwindSafe for NameHasher {}

impl NameHasher {
    pub(crate) fn new(hasher: impl BuildHasher + Send + Sync + 'static) -> Self {
        Self::Other(Arc::new(move |name: &[u8]| {
            let mut state = hasher.build_hasher();
            state.write(name);
            // Both halves of the hash are used, and a simple hasher may fill only one.
            let product = u128::from(state.finish()) * u128::from(SCATTER);
            product as u64 ^ (product >> 64) as u64
        }))
    }

    /// What an insert into a full shard fails with. For SipHash that is the released behaviour, and
    /// takes names that were chosen against a known seed.
    pub(crate) fn full_shard_error(&self) -> InsertError {
        match self {
            Self::Sip(_) => InsertError::NoFreeNode,
            Self::Other(_) => InsertError::Collisions,
        }
    }

    #[inline]
    pub(crate) fn hash(&self, name: &[u8]) -> u64 {
        match self {
            Self::Sip(seed) => sip_hash(seed, name),
            Self::Other(hash) => hash(name),
        }
    }
}

/// Kept out of line, so that the rest of a hit is small enough to be inlined.
#[inline(never)]
fn sip_hash(seed: &Seed, name: &[u8]) -> u64 {
    seed.hash(name)
}
