#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

// The modules are in layers. Each imports only from its own group and the groups before it.

// Plain data.
mod backlog;
mod error;
mod latency;
mod options;
mod pins;

// The ring of batches on the device.
mod disk;

// Each volume's log, and its copy in the store.
mod stream;
mod streams;
mod unrecovered;

// What the engine sees.
mod journal;
mod log;

pub use disk::{Device, DeviceIo, Inspection, inspect};
pub use error::{Error, Problem};
pub use journal::{Journal, Opened};
pub use options::Options;
