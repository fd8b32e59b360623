//! A stream: one session's log, from its first record to its last, and the session's own life.

mod lag;
mod progress;
mod replay;
mod request;
mod session;
mod shipper;
mod state;

pub(crate) use self::progress::{Lack, Pass};
pub(crate) use self::request::{Budget, Kind, Sender, decode_tag, is_named};
pub(crate) use self::state::{Owner, Stream, Surroundings};
