#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod admission;
mod attachment;
mod baseline;
mod catalog;
mod clients;
mod config;
mod context;
mod disk;
mod driver;
mod error;
mod hot_list_writer;
mod hot_ranges;
mod listing;
mod liveness;
mod manager;
mod manifest;
mod map;
mod migration;
mod monitor;
mod ops;
mod pending;
mod pool;
mod reads;
mod settings;
mod stall;
mod upkeep;
mod volume;
mod volumes;

pub use admission::Inquiries;
pub use attachment::Attachment;
pub use baseline::Baseline;
pub use catalog::{Usage, VolumeInfo, check_name, name_of_id};
pub use config::Config;
pub use disk::{Disk, Extent};
pub use driver::{Command, Done, Driver, MAX_PIECE_BYTES, Piece};
pub use error::{Error, IoError};
pub use manager::Manager;
pub use migration::{MigrationStatus, Role};
pub use pending::Pending;
pub use runtime::WritePolicy;
pub use settings::Settings;
pub use volume::Activity;
pub use volumes::Volumes;
