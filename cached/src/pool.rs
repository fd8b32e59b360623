//! A pool that no process is using.

use std::path::{Path, PathBuf};

use records::PoolReport;

use crate::error::Error;

/// The pool of the cache at port `port`.
pub fn pool_path(run_dir: impl AsRef<Path>, port: &str) -> PathBuf {
    run_dir.as_ref().join(format!("{port}.pool"))
}

/// Verifies the pool at `path`, which no cache may be using. `None` means that there is none, or
/// only one that a reboot has made worthless.
pub fn inspect_pool(path: impl AsRef<Path>) -> Result<Option<PoolReport>, Error> {
    Ok(records::inspect_pool(path.as_ref())?)
}

/// Removes the pool at `path` before traffic flows around it, which would make it stale. It fails,
/// and changes nothing, if the pool is in use or has dirty data.
pub fn discard_pool(path: impl AsRef<Path>) -> Result<(), Error> {
    Ok(records::discard_pool(path.as_ref())?)
}
