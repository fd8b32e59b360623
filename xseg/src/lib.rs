#![doc = include_str!("../README.md")]
// The models leave out the file and its header.
#![cfg_attr(archip_loom, allow(dead_code))]
#![warn(clippy::missing_errors_doc, clippy::missing_panics_doc)]

mod arena;
mod control_area;
mod data;
mod endpoint;
mod error;
#[cfg_attr(archip_loom, path = "host_loom.rs")]
mod host;
mod ids;
mod layout;
mod message;
mod name;
mod outbox;
pub mod payload;
mod port;
mod port_names;
mod recover;
mod request;
mod runner;
mod segment;
#[cfg(not(archip_loom))]
mod sleep;
mod state;
#[cfg(not(archip_loom))]
mod sys;
pub mod view;
mod waker;

pub use data::Data;
pub use endpoint::{Endpoint, Event, Reply};
pub use error::Error;
pub use ids::{Epoch, SessionId, VolumeId};
pub use layout::Geometry;
pub use message::{
    ExtendedFlags, Fault, Flags, Header, MAX_DATA_BYTES, MAX_OBJECT_BYTES, Op, Outcome,
};
pub use name::{Namespace, ObjectName};
pub use port::{Port, PortOptions};
pub use request::Request;
pub use runner::{Peer, Runner};
pub use segment::{PortId, PortInfo, Segment};
#[cfg(not(archip_loom))]
pub use sys::Gather;
pub use waker::Waker;

/// The atomics that threads meet on, swapped for loom's under `cfg(archip_loom)`.
mod sync {
    #[cfg(archip_loom)]
    pub(crate) use loom::sync::atomic::{AtomicBool, AtomicU64, fence};
    #[cfg(not(archip_loom))]
    pub(crate) use std::sync::atomic::{AtomicBool, AtomicU64, fence};
}

static_assertions::assert_impl_all!(Segment: Send, Sync, Clone);
static_assertions::assert_impl_all!(Port: Send, Sync, Clone);
static_assertions::assert_impl_all!(Waker: Send, Sync, Clone);
static_assertions::assert_impl_all!(Endpoint: Send);
static_assertions::assert_impl_all!(Request: Send);
// Two threads of one process must never reach the same buffer.
static_assertions::assert_not_impl_any!(Request: Sync, Clone);
static_assertions::assert_not_impl_any!(Data<'static>: Send, Sync);
