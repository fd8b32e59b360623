//! Deciding whether the pool that a run directory holds may be used.

use std::ffi::CString;
use std::fs;
use std::num::NonZeroU32;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bucketpool::{Geometry, Owner, Pool};
use runtime::format_size;

use crate::Error;
use crate::label::Label;
use crate::object::Base;

/// The words of the pool's tag.
const STORE: usize = 0;
const BOOT: usize = 1;
const MAX_OBJECTS: usize = 2;
const LABELS: usize = 3;
/// Of the labels and notes, which bucketpool's own version does not cover. It is the low half of
/// its word. The high half is 0 for a cache, and a random number for a standby.
const LABELS_VERSION: u32 = 1;

/// The pool of the cache at port `port`.
pub fn pool_path(run_dir: impl AsRef<Path>, port: &str) -> PathBuf {
    run_dir.as_ref().join(format!("{port}.pool"))
}

/// What a pool holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct PoolReport {
    /// The identity of its store.
    pub store: u64,
    /// All buckets.
    pub size_bytes: u64,
    /// The buckets in use.
    pub used_bytes: u64,
    /// Those that hold data which the store may lack.
    pub dirty_bytes: u64,
    /// Objects with changes that the store may lack.
    pub dirty_objects: u64,
}

struct Found {
    pool: Pool,
    owners: Vec<Owner>,
    report: PoolReport,
}

pub(crate) fn pool_error(path: &Path) -> impl Fn(bucketpool::Error) -> Error {
    move |cause| Error::Pool { path: path.to_owned(), cause }
}

pub(crate) fn remove(path: &Path) -> Result<(), Error> {
    let failed = |cause| bucketpool::Error::Io { action: "remove the pool", cause };
    fs::remove_file(path).map_err(failed).map_err(pool_error(path))
}

/// Tells a pool's file from any other that comes to have its path.
#[derive(Clone, Debug)]
pub(crate) struct FileIdentity {
    path: CString,
    device_and_inode: (u64, u64),
}

impl FileIdentity {
    pub(crate) fn of(path: &Path) -> Result<Self, Error> {
        let look = || {
            let status = rustix::fs::stat(path)?;
            let path = CString::new(path.as_os_str().as_bytes())?;
            Ok(Self { path, device_and_inode: (status.st_dev, status.st_ino) })
        };
        let failed = |cause| bucketpool::Error::Io { action: "inspect the pool", cause };
        look().map_err(failed).map_err(pool_error(path))
    }

    /// Whether a successor would not find this pool. It does not allocate.
    pub(crate) fn is_gone(&self) -> bool {
        match rustix::fs::stat(&self.path) {
            Ok(status) => (status.st_dev, status.st_ino) != self.device_and_inode,
            Err(errno) => matches!(errno, rustix::io::Errno::NOENT | rustix::io::Errno::NOTDIR),
        }
    }
}

/// What tells this boot from the next, or 0 where a file cannot outlast one. A pool on a disk is
/// never synced, so after a reboot it may be older than the store.
fn boot(path: &Path) -> u64 {
    const IN_MEMORY: [u32; 2] = [0x0102_1994, 0x8584_58f6]; // tmpfs and ramfs, from statfs(2)
    let directory =
        path.parent().filter(|parent| parent != &Path::new("")).unwrap_or(Path::new("."));
    if rustix::fs::statfs(directory).is_ok_and(|found| IN_MEMORY.contains(&(found.f_type as u32))) {
        return 0;
    }
    let id = fs::read("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    xhash::Seed::fixed(0).hash(&id) | 1
}

/// The number that tells a standby's pool from its earlier ones. A cache's pool has none.
pub(crate) fn incarnation(pool: &Pool) -> Option<NonZeroU32> {
    NonZeroU32::new((pool.tag()[LABELS] >> 32) as u32)
}

/// Opens and checks the pool. One from an earlier boot counts as absent, and is left in place.
fn find(path: &Path) -> Result<Option<Found>, Error> {
    use bucketpool::Error::{Damaged, NewerVersion};
    let Some((pool, owners)) = Pool::open(path).map_err(pool_error(path))? else { return Ok(None) };
    let tag = pool.tag();
    if tag[LABELS] as u32 > LABELS_VERSION {
        return Err(pool_error(path)(NewerVersion((tag[LABELS] as u32).into())));
    }
    if tag[BOOT] != 0 && tag[BOOT] != boot(path) {
        tracing::warn!("{} is from before a reboot, and cannot be trusted", path.display());
        return Ok(None);
    }
    let bucket_bytes = pool.geometry().bucket_bytes() as u64;
    let beyond = (xseg::MAX_OBJECT_BYTES / bucket_bytes) as u32..u32::MAX;
    let mut dirty_objects = 0;
    for owner in &owners {
        match (Label::decode(owner.label(&mut [0; _])), Base::from_note(owner.note())) {
            (Some(Label::Volume { .. } | Label::Token { .. }), _)
                if owner.counts().claimed() == 0 => {}
            // A cache has to end its session, since nobody else may.
            (Some(Label::Session { .. }), _) if owner.counts().claimed() == 0 => {
                dirty_objects += u64::from(incarnation(&pool).is_none());
            }
            (Some(Label::Object { .. }), Some(base))
                if owner.iter(beyond.clone()).next().is_none() =>
            {
                dirty_objects +=
                    u64::from(base == Base::CopyPending || owner.counts().unstored() > 0);
            }
            _ => return Err(pool_error(path)(Damaged("an object's record makes no sense"))),
        }
    }
    let report = PoolReport {
        store: tag[STORE],
        size_bytes: pool.geometry().buckets() as u64 * bucket_bytes,
        used_bytes: pool.counts().claimed() as u64 * bucket_bytes,
        dirty_bytes: pool.counts().unstored() as u64 * bucket_bytes,
        dirty_objects,
    };
    Ok(Some(Found { pool, owners, report }))
}

impl Found {
    /// Removes the pool if it is clean. Otherwise it is an error, with `problem` as its reason.
    fn discard(self, path: &Path, problem: impl Into<String>) -> Result<(), Error> {
        let PoolReport { dirty_objects, dirty_bytes, .. } = self.report;
        match dirty_objects {
            0 => remove(path),
            _ => Err(Error::Dirty { path: path.to_owned(), dirty_bytes, problem: problem.into() }),
        }
    }
}

/// Verifies the pool at `path`, which no cache may be using. `None` means that there is none, or
/// only one that a reboot has made worthless.
pub fn inspect_pool(path: impl AsRef<Path>) -> Result<Option<PoolReport>, Error> {
    Ok(find(path.as_ref())?.map(|found| found.report))
}

/// Removes the pool at `path` before traffic flows around it, which would make it stale. It fails,
/// and changes nothing, if the pool is in use or has dirty data.
pub fn discard_pool(path: impl AsRef<Path>) -> Result<(), Error> {
    let problem = "that nothing may bypass; start with the cache once, and stop it with SIGTERM";
    find(path.as_ref())?.map_or(Ok(()), |found| found.discard(path.as_ref(), problem))
}

/// The pool for `store` and its owners: the one at `path` if it fits, or else a new one. A standby
/// gives the [`incarnation`] that a new one would have.
pub(crate) fn open(
    path: &Path,
    geometry: Geometry,
    objects: usize,
    store: u64,
    standby: Option<NonZeroU32>,
) -> Result<(Pool, Vec<Owner>), Error> {
    match find(path)? {
        Some(found) if found.report.store != store => {
            found.discard(
                path,
                "of another store; start with that store, or use another --run-dir",
            )?;
        }
        Some(found) if incarnation(&found.pool).is_some() != standby.is_some() => {
            let problem = match standby {
                Some(_) => "of a cache's own; give the standby another --port",
                None => "that a standby keeps for another host; use another --port",
            };
            found.discard(path, problem)?;
        }
        Some(found) if found.pool.geometry() != geometry => {
            let problem = format!(
                "laid out for other flags; start once with --cache-size {} --bucket-size {} \
                 --max-objects {}, and stop with SIGTERM",
                found.report.size_bytes,
                found.pool.geometry().bucket_bytes(),
                found.pool.tag()[MAX_OBJECTS],
            );
            found.discard(path, problem)?;
        }
        Some(found) => {
            let (used, dirty) = (found.report.used_bytes, found.report.dirty_bytes);
            let (used, dirty) = (format_size(used), format_size(dirty));
            tracing::info!("resuming with {used} cached, of which {dirty} dirty");
            return Ok((found.pool, found.owners));
        }
        None if path.exists() => remove(path)?,
        None => {}
    }
    let mut tag = [0; 4];
    (tag[STORE], tag[BOOT]) = (store, boot(path));
    tag[MAX_OBJECTS] = objects as u64;
    tag[LABELS] = u64::from(standby.map_or(0, NonZeroU32::get)) << 32 | u64::from(LABELS_VERSION);
    Ok((Pool::create(path, geometry, tag).map_err(pool_error(path))?, Vec::new()))
}
