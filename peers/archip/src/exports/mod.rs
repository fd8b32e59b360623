//! A server's exports: each is one volume on one socket.
//!
//! The list is kept in the store, under the server's host and run directory, so it outlasts a reboot.

mod access;
mod export;
mod gateways;
mod stored;
mod table;

pub(crate) use access::{Mode, Owner};
pub(crate) use export::{Export, ExportStatus, MAX_SERIAL_BYTES, Request, Socket};
pub(crate) use gateways::{Gateways, network_warning};
pub(crate) use stored::StoredList;
pub(crate) use table::Exports;
