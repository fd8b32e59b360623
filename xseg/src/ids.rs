//! The numbers that name volumes, leases and mirroring sessions.
//!
//! The segment and the stored formats write 0 for "none". In a program that is `None`.

use std::fmt;
use std::num::NonZeroU64;

macro_rules! identifier {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        ///
        /// # Examples
        /// ```
        #[doc = concat!("use xseg::", stringify!($name), " as Id;")]
        ///
        /// assert_eq!(Id::new(0), None);
        /// assert_eq!([Id::new(7), None].map(Id::encode), [7, 0]);
        /// ```
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(NonZeroU64);

        impl $name {
            /// Reads the number from a header or a stored format, where 0 means none.
            #[inline]
            pub const fn new(number: u64) -> Option<Self> {
                match NonZeroU64::new(number) {
                    Some(number) => Some(Self(number)),
                    None => None,
                }
            }

            /// The number, which is not 0.
            #[inline]
            pub const fn get(self) -> u64 {
                self.0.get()
            }

            /// The number to put in a header or a stored format: 0 for `None`.
            #[inline]
            pub fn encode(id: Option<Self>) -> u64 {
                id.map_or(0, Self::get)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

identifier! {
    /// Names a volume for its whole life, whatever it is renamed to.
    VolumeId
}

identifier! {
    /// Names one grant of a volume's lease. A later grant has a greater epoch.
    Epoch
}

identifier! {
    /// Names one mirroring session: a stretch of time in which a standby has a copy of all of one
    /// volume's dirty data.
    SessionId
}
