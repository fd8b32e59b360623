//! The hash of a name: SipHash, or the user's choice.

use std::fmt;
use std::hash::{BuildHasher, Hasher};
use std::panic::AssertUnwindSafe;

use xhash::Seed;

/// An odd number with no pattern in its bits: 2^64 over the golden ratio.
const SCATTER: u64 = 0x9e37_79b9_7f4a_7c15;

type HashFunction = dyn Fn(&[u8]) -> u64 + Send + Sync;

/// The user's hasher is behind a pointer, since every hook's signature would otherwise have to name
/// its type.
pub(crate) enum NameHasher {
    Sip(Seed),
    Other(AssertUnwindSafe<Box<HashFunction>>),
}

impl NameHasher {
    pub(crate) fn new(hasher: impl BuildHasher + Send + Sync + 'static) -> Self {
        Self::Other(AssertUnwindSafe(Box::new(move |name: &[u8]| {
            let mut state = hasher.build_hasher();
            state.write(name);
            // Both halves of the hash are used, and a simple hasher may fill only one.
            let product = u128::from(state.finish()) * u128::from(SCATTER);
            product as u64 ^ (product >> 64) as u64
        })))
    }

    #[inline]
    pub(crate) fn hash(&self, name: &[u8]) -> u64 {
        match self {
            Self::Sip(seed) => seed.hash(name),
            Self::Other(hash) => (hash.0)(name),
        }
    }
}

impl fmt::Debug for NameHasher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("NameHasher(..)")
    }
}
