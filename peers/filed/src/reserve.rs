//! The reserve: spare files that keep leases, maps and notices writable on a full file system.
//!
//! A spare is not removed to make room, since any other program could take that room. The new
//! contents are written over its blocks, and it changes places with the file that it replaces. That
//! file is the next spare, so a full file system can take any number of such changes.
//!
//! A spare may be written only while it has no mark and one name. A replaced file arrives with its
//! mark, and loses that once a power cut can no longer put it back in its place.

use std::ops::Range;

use lease::Notice;
use rustix::io::{Errno, Result};
use xseg::{Namespace, ObjectName};

use crate::files::{Lock, Node, Open, optional};
use crate::place::{Key, Place};
use crate::tree::{Guard, TreeHandle};

/// Each spare has an object's name, since every other name in a store is taken for damage.
const NAMESPACE: Namespace = Namespace(255);
const PREFIX: &[u8] = b"spare.";

const NOTICES: Namespace = Notice::NAMESPACE;

const BLOCK_BYTES: u64 = 4096;
/// The numbers of the spares of one block.
const SMALL: Range<u8> = 0..32;
/// Those of [`MEDIUM_BYTES`].
const MEDIUM: Range<u8> = 32..34;
/// Those that are larger than any file of the maps namespace.
const LARGE: Range<u8> = 34..36;
/// As long as the longest object of notices.
const MEDIUM_BYTES: u64 = 64 << 10;
/// The large spares grow in steps of this size, and stay at least one step ahead.
const STEP_BYTES: u64 = 16 << 10;
/// How many spares one change may give up, where writing over a spare takes space too.
const SACRIFICES: usize = 3;

/// What a spare is wanted for. Each kind has spares that the others cannot use up.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Purpose {
    Lease,
    /// A change in place.
    Write,
    /// A swap, as of the catalog.
    Swap,
}

impl Purpose {
    fn spares(self, len: u64) -> Range<u8> {
        match self {
            Self::Lease => SMALL,
            Self::Write if len <= BLOCK_BYTES => SMALL,
            Self::Write if len <= MEDIUM_BYTES => MEDIUM,
            Self::Write | Self::Swap => LARGE,
        }
    }
}

/// Whether `errno` says that the file system, or the user's quota, has no block or inode left.
pub(crate) fn is_full(errno: Errno) -> bool {
    matches!(errno, Errno::NOSPC | Errno::DQUOT)
}

/// Whether `name` is a map or holds notices, and so may draw on the reserve.
pub(crate) fn is_metadata(name: &ObjectName) -> bool {
    matches!(name.namespace(), Namespace::MAPS | NOTICES)
}

/// How long to make metadata of `len` bytes that the reserve serves. Notices are scattered over
/// their object, which gets all of its blocks at once so that it needs no second spare.
pub(crate) fn padded_len(name: &ObjectName, len: u64) -> u64 {
    if name.namespace() == NOTICES && len > BLOCK_BYTES { len.max(MEDIUM_BYTES) } else { len }
}

/// Whether `name` is one that no request may change.
pub(crate) fn is_spare(name: &ObjectName) -> bool {
    name.namespace() == NAMESPACE && name.as_bytes().starts_with(PREFIX)
}

fn spare(number: u8) -> Place {
    assert!(number < 100, "a spare's number has two digits");
    let mut name = *b"spare.00";
    name[PREFIX.len()..].copy_from_slice(&[b'0' + number / 10, b'0' + number % 10]);
    Place::object(&ObjectName::new(NAMESPACE, &name).expect("the name is short"))
}

/// Held alone by whoever uses or refills the reserve.
fn users() -> Key {
    Key::of("/reserve")
}

/// See [`TreeHandle::keep_from_reuse`].
fn readers() -> Key {
    Key::of("/reserve/readers")
}

fn whole_blocks(bytes: u64) -> u64 {
    bytes.next_multiple_of(BLOCK_BYTES)
}

impl<N: Node> TreeHandle<N> {
    /// For whoever opens and reads a lease or metadata without its lock: while the guard lives, the
    /// file may be replaced, but is not written over as a spare.
    pub(crate) fn keep_from_reuse(&self) -> Result<Guard<'_, N>> {
        self.lock(readers(), Lock::Shared)
    }

    /// Fails unless data may take space now. The reserve has the first claim on what becomes free.
    pub(crate) fn yield_to_reserve(&self) -> Result<()> {
        if !self.is_reserve_short()? {
            return Ok(());
        }
        // Whatever else is wrong with the reserve need not stop the data.
        self.refill_reserve().or_else(|errno| if is_full(errno) { Err(errno) } else { Ok(()) })
    }

    /// Refills the reserve if it is short, or if a map of `map_bytes` is about to outgrow it.
    pub(crate) fn tend_reserve(&self, map_bytes: u64) -> Result<()> {
        let is_outgrown = || {
            let last = self.find(&spare(LARGE.end - 1), Open::Read)?;
            let size = last.map_or(Ok(0), |file| file.stat().map(|stat| stat.size))?;
            Ok::<_, Errno>(size < map_bytes + STEP_BYTES)
        };
        if self.is_reserve_short()? || map_bytes > 0 && is_outgrown()? {
            self.refill_reserve()?;
        }
        Ok(())
    }

    /// Makes every spare that there is room for, and notes whether any is still missing.
    pub(crate) fn refill_reserve(&self) -> Result<()> {
        let _reserve = self.lock(users(), Lock::Exclusive)?;
        let refilled = self.make_spares();
        self.set_reserve_short(refilled.is_err_and(is_full)).and(refilled)
    }

    fn make_spares(&self) -> Result<()> {
        // A spare is resized below, and somebody may have opened it while it was in another's place.
        drop(self.lock(readers(), Lock::Exclusive)?);
        // The first lease, map or notice must not need a new directory.
        self.settle_directory(&Place::lease(0))?;
        let directory_of =
            |namespace| self.settle_directory(&Place::object(&ObjectName::empty(namespace)));
        directory_of(NOTICES)?;
        let maps = directory_of(Namespace::MAPS)?;
        let mut largest = 1;
        maps.list(|name| {
            largest = maps.stat_entry(name).map_or(0, |file| file.size).max(largest);
            Ok(())
        })?;
        let large_bytes = largest.next_multiple_of(STEP_BYTES) + STEP_BYTES;
        let directory = self.settle_directory(&spare(0))?;
        let kinds = [(LARGE, large_bytes), (SMALL, BLOCK_BYTES), (MEDIUM, MEDIUM_BYTES)];
        let made = kinds.map(|(mut numbers, bytes)| {
            numbers.try_for_each(|number| make_spare(&directory, spare(number).leaf(), bytes))
        });
        made.into_iter().collect()
    }

    /// Like [`replace`](Self::replace), but turns to the reserve if the file system is full. `fill`
    /// must write all of the file's `len` bytes, and do nothing else.
    pub(crate) fn replace_record(
        &self,
        place: &Place,
        (purpose, len): (Purpose, u64),
        fill: impl Fn(&N) -> Result<()>,
    ) -> Result<()> {
        match self.replace(place, &fill) {
            Err(errno) if is_full(errno) => {}
            replaced => return replaced.map(drop),
        }
        let _reserve = self.lock(users(), Lock::Exclusive)?;
        let spares = self.find_directory(&spare(0))?.ok_or(Errno::NOSPC)?;
        self.set_reserve_short(true)?;
        for _ in 0..SACRIFICES {
            let (name, file) = self.choose_spare(&spares, place, purpose, len)?;
            match self.replace_with_spare(place, (&spares, name.leaf(), &file), len, &fill) {
                Err(errno) if is_full(errno) => drop(file),
                replaced => return replaced,
            }
            // The file system copies on write, or the directory needs another block.
            optional(spares.remove(name.leaf()))?;
            match self.replace(place, &fill) {
                Err(errno) if is_full(errno) => {}
                replaced => return replaced.map(drop),
            }
        }
        Err(Errno::NOSPC)
    }

    /// The last spare of a kind, and those of other kinds, are only for a change that gives as much
    /// back. So what exists can always be changed.
    fn choose_spare(
        &self,
        spares: &N,
        place: &Place,
        purpose: Purpose,
        len: u64,
    ) -> Result<(Place, N)> {
        let old = self.find(place, Open::Read)?.map(|file| file.stat()).transpose()?;
        let gives_back = old.is_some_and(|old| whole_blocks(old.size) >= len);
        let chosen = match best_fit(spares, purpose.spares(len), len)? {
            (None, _) if gives_back => best_fit(spares, SMALL.start..LARGE.end, len)?.0,
            (best, count) => best.filter(|_| gives_back || count > 1),
        };
        chosen.ok_or(Errno::NOSPC)
    }

    fn replace_with_spare(
        &self,
        place: &Place,
        (spares, name, file): (&N, &str, &N),
        len: u64,
        fill: impl Fn(&N) -> Result<()>,
    ) -> Result<()> {
        let directory = self.settle_directory(place)?;
        // Somebody may have opened the spare while it was in another's place.
        drop(self.lock(readers(), Lock::Exclusive)?);
        let written = fill(file).and_then(|()| file.set_size(len)).and_then(|()| file.sync_data());
        file.evict();
        written?;
        let old = self.find(place, Open::Read)?;
        // Without a mark, it would look like a spare that can be written at once.
        let recycled = old.filter(|old| old.stat().is_ok_and(|stat| stat.marked));
        self.enter(place, &directory, file, || {
            match recycled.as_ref().map(|_| spares.exchange(name, &directory, place.leaf())) {
                None | Some(Err(Errno::OPNOTSUPP)) => spares.rename(name, &directory, place.leaf()),
                Some(exchanged) => exchanged,
            }
        })?;
        // If the mark stays, the next refill makes this spare anew.
        let _ = recycled.map(|old| old.set_mark(false));
        Ok(())
    }
}

/// The smallest of the spares with `numbers` that hold `len` bytes, and how many of them do.
fn best_fit<N: Node>(
    spares: &N,
    numbers: Range<u8>,
    len: u64,
) -> Result<(Option<(Place, N)>, usize)> {
    let (mut best, mut least, mut count) = (None, u64::MAX, 0);
    for name in numbers.map(spare) {
        let Some(file) = optional(spares.open(name.leaf(), Open::Write))? else { continue };
        let size = whole_blocks(file.stat()?.size);
        // A spare that was another's file may have holes.
        if size >= len && is_writable(&file)? && file.allocate(len).is_ok() {
            count += 1;
            if size < least {
                (best, least) = (Some((name, file)), size);
            }
        }
    }
    Ok((best, count))
}

/// A second name may be a backup's, as `cp -al` makes them.
fn is_writable(spare: &impl Node) -> Result<bool> {
    Ok(!spare.stat()?.marked && spare.has_one_name()?)
}

fn make_spare<N: Node>(directory: &N, name: &str, bytes: u64) -> Result<()> {
    let found = optional(directory.open(name, Open::Write))?;
    let file = match found {
        Some(file) if is_writable(&file)? => file,
        unfit => {
            drop(unfit);
            optional(directory.remove(name))?;
            directory.open(name, Open::Create)?
        }
    };
    // A copy of the store may have holes for zeros, so even a spare of the right size is filled.
    file.allocate(bytes)?;
    if file.stat()?.size > bytes { file.set_size(bytes) } else { Ok(()) }
}
