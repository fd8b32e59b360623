//! What the cache knows of each volume: its share, its traffic, and which of its data is current.
//!
//! Data cached under one lease is good under the next only if nobody wrote in between, which the
//! store vouches for by naming the previous epoch. An account keeps the first and the last epoch
//! of its unbroken run of leases. Objects are stamped with the first, so renewing a lease touches
//! no object, and a break makes them all stale at once.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicU64};

use bucketpool::{Owner, Pool};
use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use xhash::{Shape, Table};

use crate::Error;
use crate::label::Label;
use crate::mirror::Standing;
use crate::report::Meter;
use crate::throttle::{Level, Throttle};

/// Set in a recorded epoch once the store has fenced it.
const FENCED: u64 = 1 << 63;
/// No session has this number.
const LEAVING: u64 = u64::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct AccountId(pub(crate) u16);

/// The parts that are read without the lock. Sizes are in buckets; a limit of 0 is none.
#[derive(Debug, Default)]
pub(crate) struct Account {
    pub(crate) volume: AtomicU64,
    pub(crate) quota: AtomicU32,
    pub(crate) dirty_limit: AtomicU32,
    /// The last epoch whose dirty data was set aside, or 0.
    pub(crate) fenced: AtomicU64,
    /// Its mirroring session, and that session's epoch; see [`Standing`].
    session: AtomicU64,
    session_epoch: AtomicU64,
    pub(crate) throttle: Throttle,
    pub(crate) used: CachePadded<AtomicU32>,
    pub(crate) unstored: CachePadded<AtomicU32>,
    pub(crate) meter: CachePadded<Meter>,
}

impl Account {
    /// How many more buckets it may claim.
    pub(crate) fn room(&self) -> usize {
        match self.quota.load(Relaxed) {
            0 => usize::MAX,
            quota => quota.saturating_sub(self.used.load(Relaxed)) as usize,
        }
    }

    /// Whether other volumes must leave its objects alone.
    pub(crate) fn is_protected(&self) -> bool {
        (self.used.load(Relaxed).max(1)..).contains(&self.quota.load(Relaxed))
    }

    /// `None` if it has no dirty limit of its own.
    pub(crate) fn level(&self) -> Option<Level> {
        let limit = self.dirty_limit.load(Relaxed) as usize;
        (limit != 0).then(|| Level { dirty: self.unstored.load(Relaxed) as usize, limit })
    }

    #[inline]
    pub(crate) fn standing(&self) -> Standing {
        match self.session.load(SeqCst) {
            0 => Standing::Alone,
            LEAVING => Standing::Leaving,
            session => Standing::Mirrored { session, epoch: self.session_epoch.load(Relaxed) },
        }
    }

    pub(crate) fn set_standing(&self, standing: Standing) {
        let session = match standing {
            Standing::Alone => 0,
            Standing::Leaving => LEAVING,
            Standing::Mirrored { session, epoch } => {
                self.session_epoch.store(epoch, Relaxed);
                session
            }
        };
        self.session.store(session, SeqCst);
    }

    pub(crate) fn is_fenced(&self, epoch: u64) -> bool {
        (1..=self.fenced.load(Relaxed)).contains(&epoch)
    }
}

/// An unbroken run of leases.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Run {
    pub(crate) since: u64,
    pub(crate) epoch: u64,
}

impl Run {
    /// The stamp for data cached under `epoch`.
    pub(crate) fn stamp(self, epoch: u64) -> u64 {
        if epoch == self.epoch { self.since } else { epoch }
    }

    /// The last epoch under which data with `stamp` is known to be current.
    pub(crate) fn last_epoch(self, stamp: u64) -> u64 {
        if stamp == self.since { self.epoch } else { stamp }
    }
}

#[derive(Debug, Default)]
struct Entry {
    objects: u32,
    run: Run,
    /// The last epoch that was given up through this cache, or 0.
    released: u64,
    record: Option<Owner>,
}

impl Entry {
    /// Replaces the volume's record in the pool. A kill in between makes its clean data look stale.
    fn rewrite_record(&mut self, pool: &Pool, volume: u64, note: u64) {
        self.record.take().into_iter().for_each(Owner::release);
        let label = Label::Volume { volume, since: self.run.since, released: self.released };
        self.record = pool.claim_owner(label.encode(&mut [0; _]), note);
    }

    fn is_released(&self) -> bool {
        self.record.is_some() && self.released == self.run.epoch
    }
}

struct Book {
    index: Table<u64>,
    entries: Box<[Entry]>,
    /// Where the search for an account to reuse goes on.
    hand: usize,
    /// No account that was reused had a fenced epoch above this.
    forgotten_fence: u64,
    /// An account was reused while its volume's lease may have been held.
    has_forgotten_writers: bool,
}

pub(crate) struct Accounts {
    accounts: Box<[Account]>,
    book: Mutex<Book>,
    /// How many accounts have a quota. While none has, eviction is plain LRU.
    quotas: AtomicU32,
}

impl Accounts {
    /// With `resumes`, an earlier process has used the pool, and may have reused any account.
    pub(crate) fn new(count: usize, resumes: bool) -> Result<Self, Error> {
        assert!(count < usize::from(u16::MAX), "an account's id has 16 bits, and one means none");
        let index = Shape::integers(count).and_then(Table::new);
        let index = index.map_err(|error| Error::Index(error.to_string()))?;
        let entries = (0..count).map(|_| Entry::default()).collect();
        Ok(Self {
            accounts: (0..count).map(|_| Account::default()).collect(),
            book: Mutex::new(Book {
                index,
                entries,
                hand: 0,
                forgotten_fence: if resumes { u64::MAX } else { 0 },
                has_forgotten_writers: false,
            }),
            quotas: AtomicU32::new(0),
        })
    }

    #[inline]
    pub(crate) fn get(&self, id: AccountId) -> &Account {
        &self.accounts[usize::from(id.0)]
    }

    pub(crate) fn has_quotas(&self) -> bool {
        self.quotas.load(Relaxed) > 0
    }

    /// Whether a volume with no quota, or one that is over it, has any bucket.
    pub(crate) fn has_unprotected_buckets(&self) -> bool {
        self.accounts.iter().any(|it| it.used.load(Relaxed) > 0 && !it.is_protected())
    }

    pub(crate) fn find(&self, volume: u64) -> Option<AccountId> {
        self.book.lock().index.get(&volume).map(|slot| AccountId(slot as u16))
    }

    /// The accounts in use.
    pub(crate) fn list(&self) -> Vec<AccountId> {
        self.book.lock().index.iter().map(|(_, slot)| AccountId(slot as u16)).collect()
    }

    /// The volume's account, made if need be from one that has no objects.
    pub(crate) fn open(&self, volume: u64) -> Option<AccountId> {
        self.open_in(&mut self.book.lock(), volume)
    }

    fn open_in(&self, book: &mut Book, volume: u64) -> Option<AccountId> {
        if let Some(slot) = book.index.get(&volume) {
            return Some(AccountId(slot as u16));
        }
        let count = book.entries.len();
        let slot =
            (book.hand..count).chain(0..book.hand).find(|&at| book.entries[at].objects == 0)?;
        book.hand = (slot + 1) % count;
        let (id, account) = (AccountId(slot as u16), &self.accounts[slot]);
        let former = account.volume.swap(volume, Relaxed);
        if book.index.get(&former) == Some(slot as u64) {
            book.index.remove(&former);
            book.has_forgotten_writers |= !book.entries[slot].is_released();
        }
        std::mem::take(&mut book.entries[slot]).record.into_iter().for_each(Owner::release);
        self.set_share(id, 0, 0);
        book.forgotten_fence = book.forgotten_fence.max(account.fenced.swap(0, Relaxed));
        account.meter.reset();
        book.index.insert(&volume, slot as u64).ok().map(|_| id)
    }

    /// Charges one more object to the volume. Its account stays until [`leave`](Self::leave).
    pub(crate) fn join(&self, volume: u64) -> Option<(AccountId, Run)> {
        let mut book = self.book.lock();
        let id = self.open_in(&mut book, volume)?;
        let entry = &mut book.entries[usize::from(id.0)];
        entry.objects += 1;
        Some((id, entry.run))
    }

    pub(crate) fn leave(&self, id: AccountId) {
        self.book.lock().entries[usize::from(id.0)].objects -= 1;
    }

    /// Whether `epoch` is later than the last lease on `volume` that came through this cache.
    pub(crate) fn is_invented(&self, volume: u64, epoch: u64) -> bool {
        let book = self.book.lock();
        let entry = book.index.get(&volume).map(|slot| &book.entries[slot as usize]);
        entry.is_some_and(|entry| entry.record.is_some() && epoch > entry.run.epoch)
    }

    /// Whether only the store can say if `epoch` has been fenced.
    pub(crate) fn may_have_forgotten(&self, volume: u64, epoch: u64) -> bool {
        let book = self.book.lock();
        let entry = book.index.get(&volume).map(|slot| &book.entries[slot as usize]);
        let is_known = entry.is_some_and(|it| it.record.is_some() && it.run.epoch == epoch);
        volume != 0 && !is_known && (1..=book.forgotten_fence).contains(&epoch)
    }

    /// Whether some sender may still hold a lease under which it has written to this cache.
    pub(crate) fn may_have_writers(&self) -> bool {
        let book = self.book.lock();
        let is_held = |slot: usize| {
            let account = &self.accounts[slot];
            account.volume.load(Relaxed) != 0 && !book.entries[slot].is_released()
        };
        book.has_forgotten_writers || book.index.iter().any(|(_, slot)| is_held(slot as usize))
    }

    /// The epoch of the lease that the volume's cached data belongs to, if that is neither given up
    /// nor lost; otherwise 0. A cache that was plugged in under a lease has data and no record of
    /// it, and takes the store's word: `granted`.
    pub(crate) fn held_epoch(&self, volume: u64, granted: Option<u64>) -> u64 {
        let book = self.book.lock();
        let Some(slot) = book.index.get(&volume) else { return 0 };
        let (entry, account) = (&book.entries[slot as usize], &self.accounts[slot as usize]);
        match entry.record {
            None => granted.filter(|_| entry.objects > 0).unwrap_or(0),
            // This pool is older than that lease, whose grant never got here: nothing has been lost.
            Some(_) if granted > Some(entry.run.epoch) => granted.unwrap_or(0),
            Some(_) if entry.is_released() || account.is_fenced(entry.run.epoch) => 0,
            Some(_) => entry.run.epoch,
        }
    }

    pub(crate) fn run(&self, id: AccountId) -> Run {
        self.book.lock().entries[usize::from(id.0)].run
    }

    pub(crate) fn set_share(&self, id: AccountId, quota: u32, dirty_limit: u32) {
        let account = self.get(id);
        account.dirty_limit.store(dirty_limit, Relaxed);
        let had_quota = account.quota.swap(quota, Relaxed) != 0;
        self.quotas.fetch_add(u32::from(quota != 0).wrapping_sub(had_quota.into()), Relaxed);
    }

    /// Records that the store has granted `epoch` after `previous`. A kill before it is recorded
    /// only makes the volume's clean data look stale.
    pub(crate) fn leased(&self, pool: &Pool, volume: u64, previous: u64, epoch: u64) {
        let mut book = self.book.lock();
        let Some(id) = self.open_in(&mut book, volume) else { return };
        let entry = &mut book.entries[usize::from(id.0)];
        // Data that was set aside is marked clean, and must never pass for the store's.
        let fenced = self.get(id).is_fenced(previous);
        let was_released = entry.is_released();
        match &mut entry.record {
            // The lease was given up, and is held again: the store has been restored from a backup.
            // Nothing that is cached may pass to the next lease.
            Some(record) if entry.run.epoch == epoch && was_released => {
                self.get(id).fenced.fetch_max(epoch, Relaxed);
                record.set_note(epoch | FENCED);
            }
            Some(_) if entry.run.epoch == epoch => {}
            // Likewise with an older lease. The next one will not follow this run's last epoch.
            Some(_) if previous == epoch && epoch < entry.run.epoch => return,
            Some(record) if entry.run.epoch == previous && !fenced => record.set_note(epoch),
            record => {
                // With no record, objects are stamped with their own epoch, and those of `previous`
                // are current. With one, such a stamp may stand for later writes that a restored
                // store lacks.
                let follows = record.is_none() && previous != 0 && !fenced;
                entry.run.since = if follows { previous } else { epoch };
                entry.rewrite_record(pool, volume, epoch);
            }
        }
        entry.run.epoch = epoch;
    }

    /// Records that the holder has given the lease that has `epoch` up.
    pub(crate) fn released(&self, pool: &Pool, volume: u64, epoch: u64) {
        let mut book = self.book.lock();
        let Some(slot) = book.index.get(&volume) else { return };
        let (entry, account) = (&mut book.entries[slot as usize], &self.accounts[slot as usize]);
        if !(1..FENCED).contains(&epoch) || account.is_fenced(epoch) {
            return;
        }
        if entry.record.is_none() {
            entry.run = Run { since: epoch, epoch };
        }
        if entry.run.epoch == epoch && !entry.is_released() {
            entry.released = epoch;
            entry.rewrite_record(pool, volume, epoch);
        }
    }

    /// Records that the store has refused `epoch`, so that no flush under it can succeed.
    pub(crate) fn fence(&self, pool: &Pool, id: AccountId, epoch: u64) {
        let mut book = self.book.lock();
        let entry = &mut book.entries[usize::from(id.0)];
        let account = self.get(id);
        account.fenced.fetch_max(epoch, Relaxed);
        match &mut entry.record {
            Some(record) if entry.run.epoch == epoch => record.set_note(epoch | FENCED),
            Some(_) => {}
            None => {
                entry.run = Run { since: epoch, epoch };
                entry.rewrite_record(pool, account.volume.load(Relaxed), epoch | FENCED);
            }
        }
    }

    /// Takes a volume's record back from the pool. Returns false if there is no place for it.
    pub(crate) fn restore(&self, volume: u64, since: u64, released: u64, record: Owner) -> bool {
        let mut book = self.book.lock();
        let is_new = book.index.get(&volume).is_none() && book.index.len() < book.entries.len();
        let Some(id) = is_new.then(|| self.open_in(&mut book, volume)).flatten() else {
            return false;
        };
        let epoch = record.note() & !FENCED;
        self.get(id).fenced.store(if record.note() & FENCED == 0 { 0 } else { epoch }, Relaxed);
        let run = Run { since: since.min(epoch), epoch };
        let entry = Entry { objects: 0, run, released, record: Some(record) };
        book.entries[usize::from(id.0)] = entry;
        true
    }
}
