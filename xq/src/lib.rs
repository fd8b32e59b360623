#![doc = include_str!("../README.md")]
#![no_std]
#![forbid(unsafe_code)]
#![warn(clippy::missing_errors_doc, clippy::missing_panics_doc)]

extern crate alloc;

mod deque;
mod error;
mod list;
mod queue;
mod sync;

pub use deque::{Deque, IntoIter, Iter, deque_words};
pub use error::LayoutError;
pub use list::{Links, List};
pub use queue::{Queue, queue_words};

/// The most indexes that a [`Deque`] or a [`Queue`] can hold.
pub const MAX_CAPACITY: usize = 1 << 31;
