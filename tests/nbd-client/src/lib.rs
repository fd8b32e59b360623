#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod client;
mod error;
mod handshake;
pub mod proto;
mod reply;
mod request;
mod uri;
mod wire;

pub use client::Client;
pub use error::{Error, Result};
pub use handshake::{Export, Handshake};
pub use reply::{Extent, Reply};
pub use request::Request;
pub use wire::Wire;
