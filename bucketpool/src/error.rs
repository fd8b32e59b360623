//! Why a pool cannot be made or opened.

use std::io;

/// A failure to create or open a pool. An existing file is left as it was.
///
/// # Examples
/// ```
/// let file = tempfile::NamedTempFile::new()?;
/// let error = bucketpool::Pool::open(&file).unwrap_err();
/// assert_eq!(error.to_string(), "the pool is damaged: it is cut short");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A system call failed.
    #[error("cannot {action}: {cause}")]
    Io {
        /// What was being done.
        action: &'static str,
        /// The system's answer.
        cause: io::Error,
    },
    /// A [`Geometry`](crate::Geometry) is out of range.
    #[error("{0}")]
    Limit(&'static str),
    /// Another process has the file open as a pool.
    #[error("the pool is in use")]
    InUse,
    /// The file is no pool, or not a whole one.
    #[error("the pool is damaged: {0}")]
    Damaged(&'static str),
    /// The file is of a later format.
    #[error("the pool has format version {0}, newer than this build's")]
    NewerVersion(u64),
}

pub(crate) fn failed<E: Into<io::Error>>(action: &'static str) -> impl FnOnce(E) -> Error {
    move |cause| Error::Io { action, cause: cause.into() }
}
