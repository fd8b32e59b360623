//! Opening a pool: deciding whether it may be used, and reading its records back.

use std::num::NonZeroU32;
use std::path::Path;

use bucketpool::{Owner, Pool};
use runtime::format_size;

use crate::capacity::Capacity;
use crate::error::Error;
use crate::grid::Grid;
use crate::label::Label;
use crate::lease::LeaseHistory;
use crate::object::ObjectRecord;
use crate::pool_file::{self, PoolFile};
use crate::session::{SessionPhase, SessionRecord};
use crate::token::TokenRecord;

/// The words of the pool's tag.
const STORE: usize = 0;
const BOOT: usize = 1;
const MAX_OBJECTS: usize = 2;
/// The low half is the version of the labels and notes, which bucketpool's own version does not
/// cover. The high half is a standby's incarnation, or 0 for a cache.
const VERSION_AND_ROLE: usize = 3;
const LABELS_VERSION: u32 = 1;

/// Whose pool it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// A cache's.
    Cache,
    /// A standby's.
    Standby {
        /// A random number that tells this pool from the standby's earlier ones.
        incarnation: NonZeroU32,
    },
}

impl Role {
    fn of(pool: &Pool) -> Self {
        NonZeroU32::new((pool.tag()[VERSION_AND_ROLE] >> 32) as u32)
            .map_or(Self::Cache, |incarnation| Self::Standby { incarnation })
    }

    /// A standby's incarnation, or 0.
    pub fn incarnation(self) -> u64 {
        match self {
            Self::Cache => 0,
            Self::Standby { incarnation } => incarnation.get().into(),
        }
    }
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

/// An open pool, and every record that an earlier process left in it.
#[derive(Debug)]
#[non_exhaustive]
pub struct Recovered {
    /// The pool.
    pub pool: Pool,
    /// Its file.
    pub file: PoolFile,
    /// The pool's capacity, if it has room for fewer volumes than was asked. An earlier release has
    /// then made it, from the same flags.
    pub earlier_capacity: Option<Capacity>,
    /// Whose it is. A standby's pool keeps the incarnation that it was made with.
    pub role: Role,
    /// The pool's token, if it has one.
    pub token: Option<TokenRecord>,
    /// The volumes' leases.
    pub leases: Vec<LeaseHistory>,
    /// The mirroring sessions.
    pub sessions: Vec<SessionRecord>,
    /// The objects, clean ones first. If not all fit in an LRU index, the clean ones then give way.
    pub objects: Vec<ObjectRecord>,
}

impl Recovered {
    /// Opens the pool at `path` for `store`, or makes one.
    ///
    /// A pool of another store, role or capacity is replaced if it is clean, and is an error if not.
    pub fn open(path: &Path, capacity: Capacity, store: u64, role: Role) -> Result<Self, Error> {
        let adopt_capacity = |found: Self| {
            let has_max_objects = found.pool.tag()[MAX_OBJECTS] == capacity.max_objects() as u64;
            let fits = |it: &Capacity| has_max_objects && it.geometry() == found.pool.geometry();
            let earlier = capacity.earlier().filter(|it| it.volumes() < capacity.volumes());
            Self { earlier_capacity: earlier.filter(fits), ..found }
        };
        match Self::find(path)?.map(Self::without_unfinished_replays).map(adopt_capacity) {
            Some(found) => {
                match found.mismatch(found.earlier_capacity.unwrap_or(capacity), store, role) {
                    Some(problem) => found.discard(problem)?,
                    None => {
                        let PoolReport { used_bytes, dirty_bytes, .. } = found.report();
                        let (used, dirty) = (format_size(used_bytes), format_size(dirty_bytes));
                        tracing::info!("resuming with {used} cached, of which {dirty} dirty");
                        if let Some(volumes) = found.earlier_capacity.map(|it| it.volumes()) {
                            tracing::info!(
                                "this pool is an earlier release's, and holds {volumes} volumes"
                            );
                        }
                        return Ok(found);
                    }
                }
            }
            None if path.exists() => pool_file::remove(path)?,
            None => {}
        }
        let mut tag = [0; 4];
        tag[STORE] = store;
        tag[BOOT] = pool_file::boot_id(path);
        tag[MAX_OBJECTS] = capacity.max_objects() as u64;
        tag[VERSION_AND_ROLE] = role.incarnation() << 32 | u64::from(LABELS_VERSION);
        Self::without_records(
            Pool::create(path, capacity.geometry(), tag).map_err(Error::at(path))?,
            path,
        )
    }

    /// Whether an earlier process left any record.
    pub fn has_records(&self) -> bool {
        let counts = [self.leases.len(), self.sessions.len(), self.objects.len()];
        self.token.is_some() || counts != [0; 3]
    }

    fn without_records(pool: Pool, path: &Path) -> Result<Self, Error> {
        Ok(Self {
            file: PoolFile::at(path)?,
            role: Role::of(&pool),
            pool,
            earlier_capacity: None,
            token: None,
            leases: Vec::new(),
            sessions: Vec::new(),
            objects: Vec::new(),
        })
    }

    /// Opens and checks the pool. One from an earlier boot counts as absent, and is left in place.
    fn find(path: &Path) -> Result<Option<Self>, Error> {
        let Some((pool, owners)) = Pool::open(path).map_err(Error::at(path))? else {
            return Ok(None);
        };
        let tag = pool.tag();
        let version = tag[VERSION_AND_ROLE] as u32;
        if version > LABELS_VERSION {
            return Err(Error::at(path)(bucketpool::Error::NewerVersion(version.into())));
        }
        if tag[BOOT] != 0 && tag[BOOT] != pool_file::boot_id(path) {
            tracing::warn!("{} is from before a reboot, and cannot be trusted", path.display());
            return Ok(None);
        }
        let mut found = Self::without_records(pool, path)?;
        for owner in owners {
            if found.add(owner).is_none() {
                return Err(found.file.damaged("an object's record makes no sense"));
            }
        }
        found.objects.sort_by_key(ObjectRecord::is_dirty);
        Ok(Some(found))
    }

    /// Drops all that a killed process had replayed of a journal. The journal still has it, and the
    /// volume is recovered from the start.
    fn without_unfinished_replays(mut self) -> Self {
        for session in self.sessions.extract_if(.., |it| it.is(SessionPhase::Replaying)) {
            let history = self.leases.iter().find(|it| it.volume() == Some(session.volume()));
            let is_replayed = |object: &mut ObjectRecord| {
                let epoch = history.map_or(object.stamp().0, |it| it.last_epoch_of(object.stamp()));
                object.volume() == Some(session.volume()) && epoch == session.epoch()
            };
            self.objects.extract_if(.., is_replayed).for_each(ObjectRecord::release);
            session.release();
        }
        self
    }

    /// Files `owner` under its kind of record. Returns `None` if it makes no sense.
    fn add(&mut self, owner: Owner) -> Option<()> {
        match Label::of(&owner, &mut [0; _])? {
            Label::Object { .. } => {
                self.objects.push(ObjectRecord::resume(owner, Grid::of(&self.pool))?);
            }
            // Only objects have buckets.
            _ if owner.counts().claimed() > 0 => return None,
            Label::Leases { volume, first_epoch, released_epoch } => {
                self.leases.push(LeaseHistory::resume(volume, first_epoch, released_epoch, owner));
            }
            // Released standbys recorded a join that named no session. No lease can name that.
            Label::Session { session: 0, .. } if self.role != Role::Cache => {}
            Label::Session { volume, epoch, session } => {
                self.sessions.push(SessionRecord::resume(volume, epoch, session, owner)?);
            }
            Label::Token { .. } if self.token.is_some() => return None,
            Label::Token { pool } => self.token = Some(TokenRecord::resume(pool, owner)?),
        }
        Some(())
    }

    fn report(&self) -> PoolReport {
        let (geometry, counts) = (self.pool.geometry(), self.pool.counts());
        let bytes = |buckets: usize| buckets as u64 * geometry.bucket_bytes() as u64;
        let dirty_objects = self.objects.iter().filter(|object| object.is_dirty()).count();
        // Only the cache that began a session may end it, so its record must not be thrown away.
        let open_sessions = if self.role == Role::Cache { self.sessions.len() } else { 0 };
        PoolReport {
            store: self.pool.tag()[STORE],
            size_bytes: bytes(geometry.buckets()),
            used_bytes: bytes(counts.claimed()),
            dirty_bytes: bytes(counts.unstored()),
            dirty_objects: (dirty_objects + open_sessions) as u64,
        }
    }

    /// Why the pool does not suit a caller, and what the operator can do if it is dirty.
    fn mismatch(&self, capacity: Capacity, store: u64, role: Role) -> Option<String> {
        let (tag, geometry) = (self.pool.tag(), self.pool.geometry());
        let flags = format!(
            "--cache-size {} --bucket-size {} --max-objects {}",
            self.report().size_bytes,
            geometry.bucket_bytes(),
            tag[MAX_OBJECTS],
        );
        let problem = match (self.role, role) {
            _ if tag[STORE] != store => {
                "of another store; start with that store, or use another --run-dir".to_owned()
            }
            (Role::Cache, Role::Standby { .. }) => {
                "of a cache's own; give the standby another --port".to_owned()
            }
            (Role::Standby { .. }, Role::Cache) => {
                "that a standby keeps for another host; use another --port".to_owned()
            }
            _ if geometry == capacity.geometry() => return None,
            (Role::Cache, _) => {
                format!("laid out for other flags; start once with {flags}, and stop with SIGTERM")
            }
            // A stop does not empty a standby's pool.
            (Role::Standby { .. }, _) => format!(
                "laid out for other flags; start with {flags}, or remove the pool once every \
                 primary is running, writes through and has no dirty data"
            ),
        };
        Some(problem)
    }

    /// Removes the pool if it is clean. Otherwise it is an error, with `problem` as its reason.
    fn discard(self, problem: String) -> Result<(), Error> {
        let PoolReport { dirty_objects, dirty_bytes, .. } = self.report();
        match dirty_objects {
            0 => self.file.remove(),
            _ => Err(Error::Dirty { path: self.file.path().to_owned(), dirty_bytes, problem }),
        }
    }
}

/// Verifies the pool at `path`, which no process may be using. `None` means that there is none, or
/// only one that a reboot has made worthless.
pub fn inspect_pool(path: &Path) -> Result<Option<PoolReport>, Error> {
    Ok(Recovered::find(path)?.map(|found| found.report()))
}

/// Removes the pool at `path` before traffic flows around it, which would make it stale. It fails,
/// and changes nothing, if the pool is in use or has dirty data.
pub fn discard_pool(path: &Path) -> Result<(), Error> {
    let problem = "that nothing may bypass; start with the cache once, and stop it with SIGTERM";
    Recovered::find(path)?.map_or(Ok(()), |found| found.discard(problem.to_owned()))
}
