//! The state of one cached object. Only the job that runs in its work queue can reach it.

mod backlog;
mod contents;
mod log;
mod streams;
mod write_back;

pub(crate) use self::backlog::{Backlog, overlap, span};
pub(crate) use self::contents::Contents;
pub(crate) use self::log::LogState;
pub(crate) use self::streams::{ReadAhead, StreamLimits, Streams};
pub(crate) use self::write_back::{Phase, WriteBackState};

/// Five independent parts, each of which keeps its own rules.
#[derive(Debug, Default)]
pub(crate) struct Object {
    pub(crate) contents: Contents,
    pub(crate) backlog: Backlog,
    pub(crate) write_back: WriteBackState,
    pub(crate) log: LogState,
    pub(crate) streams: Streams,
}
