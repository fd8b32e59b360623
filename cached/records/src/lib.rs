#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod batch;
mod capacity;
mod error;
mod grid;
mod label;
mod lease;
mod object;
mod pool_file;
mod recovery;
mod session;
mod token;

pub use batch::Batch;
pub use capacity::Capacity;
pub use error::Error;
pub use grid::{Grid, whole_sectors};
pub use lease::{LeaseEvent, LeaseHistory, Stamp, Validity};
pub use object::{CopyUpSource, CopyUpStatus, ObjectRecord};
pub use pool_file::PoolFile;
pub use recovery::{PoolReport, Recovered, Role, discard_pool, inspect_pool};
pub use session::{SessionPhase, SessionRecord};
pub use token::TokenRecord;
