#![doc = include_str!("../README.md")]
#![warn(clippy::missing_errors_doc, clippy::missing_panics_doc)]

mod bucket;
mod error;
mod file;
mod layout;
mod mapping;
mod memory;
mod owner;
mod pool;
mod prefetch;
mod recover;
mod sectors;
mod sync;
mod tree;

pub use bucket::{Bucket, BucketMut};
pub use error::Error;
pub use layout::{Geometry, MAX_LABEL_BYTES, MAX_POSITIONS, SHORT_LABEL_BYTES};
pub use owner::Owner;
pub use pool::Pool;
#[expect(deprecated, reason = "released names")]
pub use prefetch::{Guess, Signpost};
pub use prefetch::{PrefetchHint, PrefetchTarget};
pub use sectors::{Counts, Masks, SECTOR_BYTES, Sectors, State};

static_assertions::assert_impl_all!(Pool: Send, Sync, Clone);
static_assertions::assert_impl_all!(Owner: Send, Sync);
// An owner is the proof of sole access to its buckets.
static_assertions::assert_not_impl_any!(Owner: Clone);
