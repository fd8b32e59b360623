//! Why a pool cannot be used.

use std::path::{Path, PathBuf};

/// A failure to open or remove a pool. None of them changes a pool that has dirty data.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The pool cannot be created, opened or removed.
    #[error("{}: {cause}", path.display())]
    Pool {
        /// The pool's file.
        path: PathBuf,
        /// What is wrong.
        cause: bucketpool::Error,
    },
    /// The pool does not suit the caller, and cannot be replaced because it has dirty data.
    #[error("{} holds dirty data {problem}", path.display())]
    Dirty {
        /// The pool's file.
        path: PathBuf,
        /// How much is dirty.
        dirty_bytes: u64,
        /// Why it cannot be used, and what to do.
        problem: String,
    },
}

impl Error {
    /// Turns bucketpool's errors into errors about the pool at `path`.
    pub(crate) fn at(path: &Path) -> impl Fn(bucketpool::Error) -> Self {
        move |cause| Self::Pool { path: path.to_owned(), cause }
    }
}
