use std::fmt;
use std::hash::{BuildHasher, RandomState};

use siphasher::sip::SipHasher13;

/// The secret 128-bit key of the hash function, SipHash-1-3.
///
/// Whoever does not know the seed cannot choose names that collide.
#[derive(Clone, Copy)]
pub struct Seed(pub(crate) [u64; 2]);

impl Seed {
    /// An unpredictable seed, different at each call.
    pub fn random() -> Self {
        // The standard library keys this from the operating system's generator.
        let state = RandomState::new();
        Self([state.hash_one(0u8), state.hash_one(1u8)])
    }

    /// A seed that gives the same hashes in every run, for tests and simulations.
    pub const fn fixed(seed: u64) -> Self {
        Self([seed, !seed])
    }

    /// Hashes `bytes`. The result depends on neither the process nor the build.
    #[inline]
    pub fn hash(&self, bytes: &[u8]) -> u64 {
        SipHasher13::new_with_keys(self.0[0], self.0[1]).hash(bytes)
    }
}

/// Keeps the secret out of logs.
impl fmt::Debug for Seed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Seed(..)")
    }
}
