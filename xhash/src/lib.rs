#![doc = include_str!("../README.md")]
#![cfg_attr(not(any(feature = "std", test)), no_std)]
#![forbid(unsafe_code)]
#![warn(clippy::missing_errors_doc, clippy::missing_panics_doc)]

extern crate alloc;

mod entry;
mod error;
mod index;
mod iter;
mod key;
mod memory;
mod seed;
mod shape;
mod slots;
mod table;
mod value;

pub use entry::{Entry, OccupiedEntry, VacantEntry};
pub use error::Error;
pub use index::Index;
pub use iter::Iter;
pub use key::Key;
pub use memory::Owned;
pub use seed::Seed;
pub use shape::Shape;
pub use table::Table;
pub use value::Value;

/// The most entries that a [`Table`] or an [`Index`] can hold.
pub const MAX_CAPACITY: usize = 1 << 30;

static_assertions::assert_impl_all!(Index: Send, Sync);
static_assertions::assert_impl_all!(Table<u64>: Send, Sync);
static_assertions::assert_impl_all!(Table<[u8], &'static mut [u8]>: Send, Sync);
