#![doc = include_str!("../README.md")]
#![deny(unsafe_code)]
#![warn(clippy::missing_errors_doc, clippy::missing_panics_doc)]

mod builder;
mod cache;
#[expect(unsafe_code, reason = "the reference count decides who may touch a node")]
mod entry;
mod error;
mod evict;
mod hasher;
mod hints;
mod hooks;
mod iter;
mod map;
#[expect(unsafe_code, reason = "names and values are shared without a lock")]
mod nodes;
mod pool;
mod refs;
mod shard;
mod sync;
mod validate;

pub use builder::{Builder, Order};
pub use cache::Cache;
pub use entry::{Handle, Ref};
pub use error::{BuildError, InsertError};
pub use hooks::Hooks;
pub use iter::Iter;
pub use map::{Item, Items, Map};
pub use nodes::NodeIndex;

/// The longest name, in bytes.
pub const MAX_NAME_BYTES: usize = 255;
/// The most nodes in one cache, spare ones included.
pub const MAX_NODES: usize = xhash::MAX_CAPACITY;
/// The most shards in one cache.
pub const MAX_SHARDS: usize = 256;

static_assertions::const_assert!(MAX_NODES <= xq::MAX_CAPACITY);
// A node keeps its shard's number and its name's length in one byte each.
static_assertions::const_assert!(MAX_SHARDS - 1 <= u8::MAX as usize);
static_assertions::const_assert!(MAX_NAME_BYTES <= u8::MAX as usize);
