//! Why a journal cannot be opened.

use std::io;

use runtime::format_size;

/// A failure to open a journal. None of them changes a journal that has records.
#[derive(Debug, thiserror::Error)]
#[error("the journal {path} {problem}")]
#[non_exhaustive]
pub struct Error {
    /// Its file or device.
    pub path: String,
    /// What is wrong, and the way out.
    pub problem: Problem,
}

/// What is wrong with a journal.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Problem {
    /// A system call has failed.
    #[error("cannot be {action}: {cause}")]
    Io {
        /// What was being done to it.
        action: &'static str,
        /// The system's error.
        cause: io::Error,
    },
    /// Another process has it.
    #[error(
        "is in use; stop the cache that has it, or give each cache a --journal of its own, on a \
         device that is not mounted"
    )]
    InUse,
    /// It is a directory, a socket or the like.
    #[error("is neither a file nor a block device; give --journal the path of one")]
    WrongKind,
    /// It has data that is no journal's.
    #[error(
        "holds something else, or both copies of its header are destroyed; give --journal a path \
         that does not exist yet, or a device whose first 64 MiB are zeros"
    )]
    Foreign,
    /// A later build has made it.
    #[error("has format version {0}, newer than this build's; upgrade")]
    NewerVersion(u32),
    /// It has records for another store.
    #[error("holds commits for another store; start with that store, or give another --journal")]
    OtherStore,
    /// The device is smaller than the size that was asked for.
    #[error("has only {}; give a --journal-size that fits", format_size(*.0))]
    TooSmall(u64),
    /// The file or the device has lost its end.
    #[error(
        "has only {} of its {}; give it its size back if it is a device, or else move it away and \
         start again",
        format_size(*.size),
        format_size(*.expected)
    )]
    CutShort {
        /// The bytes that it has.
        size: u64,
        /// The bytes that it was made with.
        expected: u64,
    },
    /// Something that was durable does not read back.
    #[error(
        "is damaged at byte {0}, before its last commit, so none of it is replayed; move it away, \
         start again, and run `archip volume takeover` for each volume that the server then names"
    )]
    Damaged(u64),
}

impl Problem {
    pub(crate) fn during(action: &'static str) -> impl Fn(io::Error) -> Self {
        move |cause| Self::Io { action, cause }
    }

    pub(crate) fn of(self, path: impl ToString) -> Error {
        Error { path: path.to_string(), problem: self }
    }
}
