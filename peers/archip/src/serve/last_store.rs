//! What a run directory remembers of the directory that was last its store, so that a disk that is
//! not mounted, or a store that has been restored from a backup, does not go unnoticed.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::Context;
use serde::{Deserialize, Serialize};

use crate::store::CACHED;

const FILE: &str = "last-store";
const FORMAT: &str = "ARCHLAST 1";

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct LastStore {
    format: String,
    path: PathBuf,
    identity: u64,
    /// The inode and the time of creation of the store's header. A copy has others.
    header: (u64, Option<SystemTime>),
}

impl LastStore {
    /// The store in `directory`, which is open.
    pub(super) fn describe(directory: &Path) -> anyhow::Result<Self> {
        let identity = filed::Store::open_existing(directory)?.identity();
        let look = || {
            let header = directory.join("header").metadata()?;
            let (path, header) = (directory.canonicalize()?, (header.ino(), header.created().ok()));
            std::io::Result::Ok(Self { format: FORMAT.to_owned(), path, identity, header })
        };
        look().with_context(|| format!("cannot inspect store {}", directory.display()))
    }

    /// Compares this store with the last, before the cache takes its pool up. Returns a problem for
    /// `status` to name.
    pub(super) fn compare(&self, run_dir: &Path) -> anyhow::Result<Option<String>> {
        let (file, path) = (run_dir.join(FILE), self.path.display());
        let last = fs::read(&file).ok().and_then(|json| serde_json::from_slice::<Self>(&json).ok());
        let Some(last) = last.filter(|last| last.format == FORMAT) else { return Ok(None) };
        if last.identity != self.identity {
            return Ok((last.path == self.path).then(|| {
                format!(
                    "{path} is not the store that was there at the last start; is its disk mounted?"
                )
            }));
        }
        if last.header == self.header {
            return Ok(None);
        }
        let pool = cached::pool_path(run_dir, CACHED);
        match cached::discard_pool(&pool) {
            Err(cached::Error::Dirty { .. }) => anyhow::bail!(
                "{path} is a copy of the store that {pool} has dirty data for; if the copy lacks \
                 nothing, remove {}, and if it is a backup, remove {pool}",
                file.display(),
                pool = pool.display(),
            ),
            discarded => discarded?,
        }
        tracing::info!("{path} is a copy of the last store, so the cache starts empty");
        Ok(None)
    }

    pub(super) fn remember(&self, run_dir: &Path) {
        // A path that is not UTF-8 cannot be remembered, and a torn file counts as none.
        let stored = serde_json::to_vec(self).map_err(Into::into);
        if let Err(error) = stored.and_then(|json| fs::write(run_dir.join(FILE), json)) {
            tracing::debug!("the run directory will not remember its store: {error}");
            let _ = fs::remove_file(run_dir.join(FILE));
        }
    }
}
