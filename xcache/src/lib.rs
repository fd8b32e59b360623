#![doc = include_str!("../README.md")]
#![deny(unsafe_code)]

mod builder;
mod cache;
#[expect(unsafe_code, reason = "the reference count decides who may touch a node")]
mod entry;
mod error;
mod evict;
mod hooks;
#[expect(unsafe_code, reason = "names and values are shared without a lock")]
mod nodes;
mod pool;
mod refs;
mod shard;
mod sync;
mod validate;

pub use builder::Builder;
pub use cache::Cache;
pub use entry::{Handle, Ref};
pub use error::{BuildError, InsertError};
pub use hooks::Hooks;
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
