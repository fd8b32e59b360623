use core::fmt;

use siphasher::sip::SipHasher13;

/// The secret 128-bit key of the hash function, SipHash-1-3.
///
/// Whoever does not know the seed cannot choose names that collide.
///
/// # Examples
/// ```
/// use xhash::Seed;
///
/// assert_eq!(Seed::fixed(1).hash(b"name"), Seed::fixed(1).hash(b"name"));
/// assert_ne!(Seed::random().hash(b"name"), Seed::random().hash(b"name"));
/// ```
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Seed(pub(crate) [u64; 2]);

impl Seed {
    /// An unpredictable seed, different at each call.
    #[cfg(feature = "std")]
    pub fn random() -> Self {
        use std::hash::{BuildHasher, RandomState};

        // The standard library keys this from the operating system's generator.
        let state = RandomState::new();
        Self([state.hash_one(0u8), state.hash_one(1u8)])
    }

    /// An unpredictable seed, different at each call.
    ///
    /// # Panics
    /// If the operating system has no generator.
    #[cfg(all(unix, not(feature = "std")))]
    pub fn random() -> Self {
        let mut key = [0; 16];
        getrandom::fill(&mut key).expect("the operating system gives no random bytes");
        Self::from_bytes(key)
    }

    /// The seed with this key. With neither `std` nor Unix, this is the way to an unpredictable one: take
    /// the bytes from your platform's generator.
    ///
    /// # Examples
    /// ```
    /// // The key and the first message of SipHash's own test vectors, here with its 1-3 variant.
    /// let seed = xhash::Seed::from_bytes(core::array::from_fn(|index| index as u8));
    /// assert_eq!(seed.hash(b""), 0xabac_0158_050f_c4dc);
    /// ```
    pub const fn from_bytes(key: [u8; 16]) -> Self {
        let key = u128::from_le_bytes(key);
        Self([key as u64, (key >> 64) as u64])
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
