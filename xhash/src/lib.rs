#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod error;
mod index;
mod key;
mod memory;
mod seed;
mod shape;
mod slots;
mod table;

pub use error::Error;
pub use index::Index;
pub use key::Key;
pub use memory::Owned;
pub use seed::Seed;
pub use shape::Shape;
pub use table::Table;

/// The most entries that a [`Table`] or an [`Index`] can hold.
pub const MAX_CAPACITY: usize = 1 << 30;

static_assertions::assert_impl_all!(Index: Send, Sync);
static_assertions::assert_impl_all!(Table<u64>: Send, Sync);
static_assertions::assert_impl_all!(Table<[u8], &'static mut [u8]>: Send, Sync);
