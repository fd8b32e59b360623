#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

// The modules are in layers. Each imports only from its own group and the groups before it.

// Plain data and tables.
mod commit_log;
mod error;
mod in_flight;
mod job;
mod object;
mod options;
mod second_copy;
mod slots;
mod store_queue;
mod task;
mod traffic;
mod unlogged;
mod uptime;
mod volumes;

// What the threads share.
mod copy_link;
mod dirty;
mod index;
mod log_link;
mod report;
mod restore;
mod shared;
mod token;

// One thread's access to that.
mod context;
mod copy_driver;
mod evict;
mod packing_budget;
mod prefetch;
mod routing;

// The work on one object.
mod jobs;

// Requests and replies, on their way between the port and the objects.
mod dispatch;
mod flush;
mod intake;
mod leases;
mod log_driver;
mod recovery;
mod replay;

// What callers see.
mod engine;
mod worker;

pub use commit_log::{
    Barrier, CommitLog, Goal, JournalReport, LogHost, LoggedObject, Percentiles, Replay,
    ReplayStep, Stored, Verdict,
};
pub use engine::Engine;
pub use error::Error;
pub use options::{Options, port_options};
pub use report::{Report, VolumeReport, write_report};
pub use second_copy::{Action, CacheView, CopyState, Event, Message, NoSecondCopy, SecondCopy};
pub use traffic::Traffic;
pub use worker::Worker;
