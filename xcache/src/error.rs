use std::fmt;

use crate::{MAX_NAME_BYTES, MAX_NODES, MAX_SHARDS};

/// Why [`Cache::insert`](crate::Cache::insert) failed.
///
/// # Examples
/// ```
#[doc = include_str!("example_hooks.txt")]
/// use xcache::InsertError;
///
/// let cache = Cache::builder(1).build(Counters)?;
/// let _held = cache.insert(b"a")?;
/// assert_eq!(cache.insert(b"b").unwrap_err(), InsertError::NoFreeNode);
/// assert_eq!(cache.insert(&[0; 256]).unwrap_err(), InsertError::NameTooLong);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum InsertError {
    /// Every node holds an entry. Try again when [`Cache::can_insert`](crate::Cache::can_insert)
    /// says so; [`Hooks::retry_inserts`](crate::Hooks::retry_inserts) has an example.
    NoFreeNode,
    /// The name is longer than [`MAX_NAME_BYTES`].
    NameTooLong,
    /// The chosen [hasher](crate::Builder::hasher) has filled the name's shard. Waiting does not help.
    Collisions,
}

impl fmt::Display for InsertError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoFreeNode => f.write_str("every cache node is in use"),
            Self::NameTooLong => write!(f, "the name is longer than {MAX_NAME_BYTES} bytes"),
            Self::Collisions => f.write_str("the hasher puts too many names in one shard"),
        }
    }
}

impl std::error::Error for InsertError {}

/// Why [`Builder::build`](crate::Builder::build) failed.
///
/// # Examples
/// ```
/// assert_eq!(xcache::Map::<u8>::new(0).unwrap_err(), xcache::BuildError::ZeroCapacity);
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum BuildError {
    /// The capacity is zero.
    ZeroCapacity,
    /// The capacity and the spare nodes add up to more than [`MAX_NODES`].
    TooManyNodes,
    /// The number of shards is zero, or above [`MAX_SHARDS`].
    BadShardCount,
    /// The memory could not be allocated.
    OutOfMemory,
    /// This process has built as many caches as handles can tell apart, about four billion.
    TooManyCaches,
}

impl fmt::Display for BuildError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::ZeroCapacity => f.write_str("a cache needs room for at least one entry"),
            Self::TooManyNodes => write!(f, "a cache can have at most {MAX_NODES} nodes"),
            Self::BadShardCount => write!(f, "a cache needs from 1 to {MAX_SHARDS} shards"),
            Self::OutOfMemory => f.write_str("there is not enough memory for so many cache nodes"),
            Self::TooManyCaches => f.write_str("this process has built too many caches"),
        }
    }
}

impl std::error::Error for BuildError {}
