use core::fmt;

use crate::MAX_CAPACITY;

/// Why an operation was refused. The table is as it was before the call.
///
/// # Examples
/// ```
/// use xhash::{Error, Shape, Table};
///
/// let mut table = Table::new(Shape::strings(1, 4)?)?;
/// assert_eq!(table.insert(b"longer", 0), Err(Error::KeyTooLong { len: 6, max: 4 }));
/// table.insert(b"one", 1)?;
/// assert_eq!(table.insert(b"two", 2), Err(Error::Full));
/// # Ok::<(), Error>(())
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Error {
    /// There is no room for another entry.
    Full,
    /// The key is longer than the table's shape allows.
    KeyTooLong {
        /// The length of the key, in bytes.
        len: usize,
        /// The longest key allowed, in bytes.
        max: usize,
    },
    /// The capacity is above [`MAX_CAPACITY`], a value has over 65,535 bytes, or the table needs more
    /// memory than can be had.
    TooLarge,
    /// The memory supplied is shorter than the table.
    MemoryTooSmall {
        /// The bytes that the table needs.
        needed: usize,
        /// The bytes supplied.
        given: usize,
    },
    /// The memory does not hold a sound table of this kind, for the reason given.
    Invalid(&'static str),
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Full => f.write_str("the hash table is full"),
            Self::KeyTooLong { len, max } => {
                write!(f, "the key is {len} bytes long; the limit is {max}")
            }
            Self::TooLarge => write!(
                f,
                "the hash table needs more memory than there is, or more than {MAX_CAPACITY} entries, \
                 or values of more than 65,535 bytes"
            ),
            Self::MemoryTooSmall { needed, given } => {
                write!(f, "the hash table needs {needed} bytes but was given {given}")
            }
            Self::Invalid(reason) => write!(f, "not a valid hash table: {reason}"),
        }
    }
}

impl core::error::Error for Error {}

/// `Ok` if an invariant holds, else [`Error::Invalid`] with `reason`.
pub(crate) fn ensure(holds: bool, reason: &'static str) -> Result<(), Error> {
    holds.then_some(()).ok_or(Error::Invalid(reason))
}
