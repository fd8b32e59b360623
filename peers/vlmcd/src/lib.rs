#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod attachment;
mod catalog;
mod clients;
mod context;
mod disk;
mod driver;
mod error;
mod manager;
mod map;
mod ops;
mod pending;
mod presence;
mod progress;
mod settings;
mod volume;
mod volumes;
mod watch;

pub use attachment::{Attachment, Inquiries};
pub use catalog::{VolumeInfo, check_name};
pub use disk::{Disk, Extent};
pub use driver::{Command, Done, Driver, MAX_PIECE_BYTES, Piece};
pub use error::{Error, IoError};
pub use manager::Manager;
pub use pending::Pending;
pub use runtime::WritePolicy;
pub use settings::Settings;
pub use volume::Activity;
pub use volumes::{Config, Volumes};
