//! Why the cache cannot start or stop.

use std::path::PathBuf;

use runtime::format_size;
use xseg::Fault;

/// A failure to start or to drain the cache. None of them changes a pool that has dirty data.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The [`Config`](crate::Config) is out of range.
    #[error("{0}")]
    Config(&'static str),
    /// The pool cannot be created or opened.
    #[error("{}: {cause}; {}", path.display(), way_out(cause))]
    Pool {
        /// The pool's file.
        path: PathBuf,
        /// What is wrong.
        cause: bucketpool::Error,
    },
    /// The pool has dirty data that this start could not write back.
    #[error("{} holds {} of dirty data {problem}", path.display(), format_size(*dirty_bytes))]
    Dirty {
        /// The pool's file.
        path: PathBuf,
        /// How much.
        dirty_bytes: u64,
        /// Why it cannot be used, and what to do.
        problem: String,
    },
    /// The peer below would not say which store it serves.
    #[error("the blocker does not identify its store: {0}")]
    Blocker(Fault),
    /// The store would not take the dirty data.
    #[error(
        "{why}; {} of dirty data is still in the pool, {}; mend the store and start again with the \
         same run directory",
        format_size(*dirty_bytes),
        path.display()
    )]
    Undrained {
        /// The pool's file.
        path: PathBuf,
        /// How much is left.
        dirty_bytes: u64,
        /// What the store did.
        why: String,
    },
    /// The index does not fit in memory.
    #[error("cannot build the cache's index: {0}; lower --max-objects")]
    Index(String),
    /// The journal cannot be used.
    #[error(transparent)]
    Journal(#[from] journal::Error),
    /// A port cannot be set up.
    #[error(transparent)]
    Segment(#[from] xseg::Error),
}

impl From<records::Error> for Error {
    fn from(error: records::Error) -> Self {
        match error {
            records::Error::Pool { path, cause } => Self::Pool { path, cause },
            records::Error::Dirty { path, dirty_bytes, problem } => {
                Self::Dirty { path, dirty_bytes, problem }
            }
        }
    }
}

impl From<engine::Error> for Error {
    fn from(error: engine::Error) -> Self {
        match error {
            engine::Error::PortTooSmall => {
                Self::Config("the segment's ports have too little memory for a cache")
            }
            engine::Error::Index(cause) => Self::Index(cause),
            engine::Error::Pool(error) => error.into(),
            engine::Error::Segment(error) => Self::Segment(error),
        }
    }
}

fn way_out(cause: &bucketpool::Error) -> &'static str {
    use bucketpool::Error::{Damaged, InUse, NewerVersion};
    match cause {
        InUse => "stop the cache that has it",
        NewerVersion(_) => "run the build that made it, and stop that cleanly",
        Damaged(_) => "removing it loses the writes that were not flushed, and nothing else",
        _ => "give a smaller --cache-size, or a --run-dir with room",
    }
}
