//! The pool: what all owners draw on.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use xq::Deque;

use crate::file::{self, Locked, Tag};
use crate::layout::{self, owner};
use crate::memory::Memory;
use crate::sync::{AtomicU32, Mutex};
use crate::tree::FreeNodes;
use crate::{Counts, Error, Geometry, MAX_LABEL_BYTES, Owner, SHORT_LABEL_BYTES, State};

#[derive(Debug)]
pub(crate) struct Free {
    pub(crate) buckets: Deque,
    pub(crate) owners: Deque,
    pub(crate) long_labels: Deque,
    pub(crate) nodes: FreeNodes,
}

impl Free {
    /// A record, and a long label if one of `label_len` needs it; or else neither.
    fn take_owner(&mut self, label_len: usize) -> Option<(u32, Option<u32>)> {
        let is_long = label_len > SHORT_LABEL_BYTES;
        if is_long && self.long_labels.is_empty() {
            return None;
        }
        Some((self.owners.pop_back()?, is_long.then(|| self.long_labels.pop_back()).flatten()))
    }
}

/// Changes with every claim, so it is kept off the cache lines that a hit reads.
#[derive(Debug)]
#[repr(align(128))]
pub(crate) struct Books {
    pub(crate) free: Mutex<Free>,
    /// The length of `free.buckets`, for reading without the lock.
    pub(crate) free_buckets: AtomicU32,
    /// The bucket that the next claim takes, if any is free; likewise.
    pub(crate) next_free: AtomicU32,
    counts: [AtomicU32; 5],
}

impl Books {
    /// For whoever has changed the free buckets, before it unlocks them.
    pub(crate) fn publish(&self, free: &Free) {
        self.free_buckets.store(free.buckets.len() as u32, Relaxed);
        self.next_free.store(free.buckets.back().unwrap_or(0), Relaxed);
    }

    #[inline]
    pub(crate) fn shift(&self, from: State, to: State) {
        self.counts[to as usize].fetch_add(1, Relaxed);
        self.counts[from as usize].fetch_sub(1, Relaxed);
    }

    pub(crate) fn add_all(&self, added: Counts) {
        for (total, count) in self.counts.iter().zip(added.0).filter(|&(_, count)| count > 0) {
            total.fetch_add(count, Relaxed);
        }
    }

    pub(crate) fn subtract_all(&self, removed: Counts) {
        for (total, count) in self.counts.iter().zip(removed.0).filter(|&(_, count)| count > 0) {
            total.fetch_sub(count, Relaxed);
        }
    }
}

#[derive(Debug)]
pub(crate) struct Shared {
    pub(crate) memory: Memory,
    pub(crate) books: Books,
    tag: Tag,
}

/// A fixed number of equal buckets. Clones are handles on the same pool.
///
/// The examples of this crate's methods begin with these lines, which they hide.
///
/// # Examples
/// ```
/// use bucketpool::{Geometry, Pool};
///
/// let pool = Pool::anonymous(Geometry::new(4096, 8, 2)?)?;
/// let mut owner = pool.claim_owner(b"object", 0).ok_or("too many owners")?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Pool(pub(crate) Arc<Shared>);

impl Pool {
    /// A pool that ends with the process. It has no file, so nothing else can change its memory.
    ///
    /// # Errors
    /// [`Error::Io`] if the memory cannot be mapped.
    pub fn anonymous(geometry: Geometry) -> Result<Self, Error> {
        Ok(Self::load(geometry, None, Tag::default())?.0)
    }

    /// A pool in a new file, which must not exist. `tag` is the caller's to define, and says for
    /// instance which store the data belongs to.
    ///
    /// # The mapped file
    /// The file is mapped into memory while the pool or an owner lives, and Rust cannot check what is
    /// done to a file. Shortening it kills this process with `SIGBUS`. Writing to it changes bytes that
    /// are borrowed as `&[u8]`, which is undefined behaviour, even from safe code. So leave the file
    /// alone meanwhile; reading, renaming or removing it does no harm to memory. It is locked against other pools,
    /// and other users get no permission to write it.
    ///
    /// # Errors
    /// [`Error::Io`] if the file exists or its space cannot be reserved, and [`Error::InUse`] if
    /// another process is creating it.
    ///
    /// # Examples
    /// ```
    /// use bucketpool::{Error, Geometry, Pool};
    ///
    /// let directory = tempfile::tempdir()?;
    /// let path = directory.path().join("pool");
    /// let pool = Pool::create(&path, Geometry::new(4096, 8, 2)?, [7, 0, 0, 0])?;
    /// assert!(matches!(Pool::open(&path), Err(Error::InUse)));
    /// assert_eq!(pool.tag()[0], 7);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn create(
        path: impl AsRef<Path>,
        geometry: Geometry,
        tag: [u64; 4],
    ) -> Result<Self, Error> {
        Ok(Self::load(geometry, Some(file::create(path.as_ref(), geometry, tag)?), tag)?.0)
    }

    /// The pool in a file and its owners, as the last process left them; `None` if there is no
    /// such file. Sectors that were loading are invalid, and those that were writing are dirty.
    ///
    /// # The mapped file
    /// Nothing else may write to the file or shorten it while the pool or an owner lives; see
    /// [`create`](Self::create). This takes the permission to write it from other users, where it can.
    ///
    /// # Errors
    /// [`Error::InUse`], [`Error::Damaged`], [`Error::NewerVersion`] or [`Error::Io`].
    ///
    /// # Examples
    /// ```
    /// # use bucketpool::{Geometry, Pool};
    /// # let directory = tempfile::tempdir()?;
    /// # let path = directory.path().join("pool");
    /// let (pool, owners) = match Pool::open(&path)? {
    ///     Some(found) => found,
    ///     None => (Pool::create(&path, Geometry::new(4096, 8, 2)?, [0; 4])?, Vec::new()),
    /// };
    /// assert_eq!((pool.free_buckets(), owners.len()), (8, 0));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn open(path: impl AsRef<Path>) -> Result<Option<(Self, Vec<Owner>)>, Error> {
        let found = file::open(path.as_ref())?;
        found.map(|(file, geometry, tag)| Self::load(geometry, Some(file), tag)).transpose()
    }

    fn load(
        geometry: Geometry,
        file: Option<Locked>,
        tag: Tag,
    ) -> Result<(Self, Vec<Owner>), Error> {
        let memory = Memory::new(geometry, file)?;
        let [buckets, owners, long_labels] =
            [geometry.buckets(), geometry.owners(), geometry.long_labels()].map(Deque::new);
        let books = Books {
            free: Mutex::new(Free { buckets, owners, long_labels, nodes: FreeNodes::default() }),
            free_buckets: AtomicU32::new(0),
            next_free: AtomicU32::new(0),
            counts: std::array::from_fn(|_| AtomicU32::new(0)),
        };
        let pool = Self(Arc::new(Shared { memory, books, tag }));
        let owners = crate::recover::recover(&pool.0)?;
        Ok((pool, owners))
    }

    /// The pool's dimensions.
    #[inline]
    pub fn geometry(&self) -> Geometry {
        self.0.memory.geometry
    }

    /// The tag that it was created with.
    pub fn tag(&self) -> [u64; 4] {
        self.0.tag
    }

    /// How many buckets are free.
    #[inline]
    pub fn free_buckets(&self) -> usize {
        self.0.books.free_buckets.load(Relaxed) as usize
    }

    /// The claimed buckets, by state. While owners are at work, it is only close.
    #[inline]
    pub fn counts(&self) -> Counts {
        Counts(self.0.books.counts.each_ref().map(|count| count.load(Relaxed)))
    }

    /// A new owner, with no buckets; `None` if there are as many as the pool allows, or as many
    /// with a long label. It appears in the file with its `label` and `note`, or not at all.
    ///
    /// # Panics
    /// If the label is longer than [`MAX_LABEL_BYTES`].
    ///
    /// # Examples
    /// ```
    #[doc = include_str!("example_owner.txt")]
    /// let second = pool.claim_owner(b"another", 42).ok_or("too many owners")?;
    /// assert_eq!((second.label(&mut [0; _]), second.note()), (&b"another"[..], 42));
    /// assert!(pool.claim_owner(b"a third", 0).is_none());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn claim_owner(&self, label: &[u8], note: u64) -> Option<Owner> {
        assert!(label.len() <= MAX_LABEL_BYTES, "the label is too long");
        let (index, long_label) = self.0.books.free.lock().take_owner(label.len())?;
        let memory = &self.0.memory;
        let record = memory.owner(index);
        let mut words = &record[owner::LABEL..];
        if let Some(long_label) = long_label {
            words[0].store(long_label.into(), Relaxed);
            words = memory.long_label(long_label);
        }
        for (word, chunk) in words.iter().zip(label.chunks(8)) {
            let mut bytes = [0; 8];
            bytes[..chunk.len()].copy_from_slice(chunk);
            word.store(u64::from_ne_bytes(bytes), Relaxed);
        }
        memory.commit(&record[owner::NOTE], note);
        memory.commit(&record[owner::SEAL], layout::seal(label));
        Some(Owner::new(self.0.clone(), index))
    }

    /// Maps every page now, so that no bucket's first use faults. It takes a while, and may run
    /// on another thread while the pool is in use.
    ///
    /// # Examples
    /// ```
    #[doc = include_str!("example_owner.txt")]
    /// let handle = pool.clone();
    /// let prefaulting = std::thread::spawn(move || handle.prefault());
    /// owner.claim(0..8);
    /// prefaulting.join().unwrap();
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn prefault(&self) {
        self.0.memory.prefault();
    }

    /// Calls `observer` at every point where a kill would leave the file in a new state, the middle
    /// of a copy included. A crash test copies the file there. Only the first observer counts.
    /// It may run with the pool's lock held, so it must not claim or release.
    ///
    /// # Examples
    /// ```
    #[doc = include_str!("example_owner.txt")]
    /// let (points, reached) = std::sync::mpsc::channel();
    /// pool.observe(move || points.send(()).unwrap());
    /// owner.set_note(1);
    /// assert_eq!(reached.try_iter().count(), 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn observe(&self, observer: impl Fn() + Send + Sync + 'static) {
        self.0.memory.observer.get_or_init(|| Box::new(observer));
    }
}
