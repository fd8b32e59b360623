//! Making, replacing and removing files so that a power cut cannot undo it.
//!
//! A file or directory is *marked* once its entry, and every entry above it, is durable. The mark
//! is on the inode, so it speaks for other threads, other processes and the dead alike. Losing one
//! costs only work.

use std::sync::Arc;

use rustix::io::{Errno, Result};

use crate::files::{Lock, Node, Open, optional};
use crate::place::{self, Key, Place};
use crate::reserve::is_full;
use crate::syncs::DirectorySyncs;

/// What the threads that serve one store share.
#[derive(Debug)]
pub(crate) struct Tree<N> {
    root: N,
    staging: N,
    keeps_marks: bool,
    syncs: DirectorySyncs,
}

/// One thread's access to a [`Tree`]. Locks are taken in the order lease, file, reserve,
/// directory.
#[derive(Debug)]
pub(crate) struct TreeHandle<N> {
    tree: Arc<Tree<N>>,
    /// Opened for this handle alone, so that its locks exclude other threads as well as processes.
    locks: N,
}

/// A held lock.
pub(crate) struct Guard<'a, N: Node>(&'a N, Key);

impl<N: Node> Drop for Guard<'_, N> {
    fn drop(&mut self) {
        // Dropping a whole lock splits none, so the kernel has no reason to refuse.
        let _ = self.0.lock(self.1.offset()..self.1.offset() + 2, Lock::Unlock);
    }
}

fn allow_existing(made: Result<()>) -> Result<()> {
    made.or_else(|errno| if errno == Errno::EXIST { Ok(()) } else { Err(errno) })
}

impl<N: Node> Tree<N> {
    /// Readies the directory `root` for up to `threads` handles, and clears up after the dead.
    pub(crate) fn open(root: &N, threads: usize) -> Result<Arc<Self>> {
        allow_existing(root.open(place::LOCK, Open::Create).map(drop))?;
        allow_existing(root.make_dir(place::STAGING))?;
        let locks = root.open(place::LOCK, Open::Write)?;
        let staging = root.open(place::STAGING, Open::Directory)?;
        staging.list(|name| {
            let Some(key) = Key::from_staged_name(name) else { return Ok(()) };
            match locks.lock(key.offset()..key.offset() + 2, Lock::TryExclusive) {
                Err(Errno::AGAIN | Errno::ACCESS) => return Ok(()),
                locked => locked?,
            }
            let _guard = Guard(&locks, key);
            optional(staging.remove(name)).map(drop)
        })?;
        // Whether the bit stays is the answer: some file systems refuse it, and some ignore it.
        let _ = locks.set_mark(true);
        let (keeps_marks, syncs) = (locks.stat()?.marked, DirectorySyncs::new(threads));
        Ok(Arc::new(Self { root: root.open(".", Open::Directory)?, staging, keeps_marks, syncs }))
    }

    pub(crate) fn handle(self: &Arc<Self>) -> Result<TreeHandle<N>> {
        Ok(TreeHandle { tree: self.clone(), locks: self.root.open(place::LOCK, Open::Write)? })
    }
}

impl<N: Node> TreeHandle<N> {
    /// The kernel lets sharers overtake a thread that waits to be alone, for ever if they overlap.
    /// So a key's first byte is a gate, which sharers only pass through and such a thread shuts.
    pub(crate) fn lock(&self, key: Key, kind: Lock) -> Result<Guard<'_, N>> {
        let (gate, guard) = (key.offset(), Guard(&self.locks, key));
        if kind == Lock::Shared {
            self.locks.lock(gate..gate + 2, kind)?;
            self.locks.lock(gate..gate + 1, Lock::Unlock)?;
        } else {
            self.locks.lock(gate..gate + 1, kind)?;
            self.locks.lock(gate + 1..gate + 2, kind)?;
        }
        Ok(guard)
    }

    /// Whether a spare is missing. The lock file's size says so: all processes see that, and it can
    /// change when no block is free.
    pub(crate) fn is_reserve_short(&self) -> Result<bool> {
        Ok(self.locks.stat()?.size > 0)
    }

    pub(crate) fn set_reserve_short(&self, is_short: bool) -> Result<()> {
        if self.is_reserve_short()? == is_short {
            Ok(())
        } else {
            self.locks.set_size(is_short.into())
        }
    }

    /// The directory that `place` lies in, if it exists.
    pub(crate) fn find_directory(&self, place: &Place) -> Result<Option<N>> {
        let mut names = place.directories().map(|(_, name)| name);
        let root = &self.tree.root;
        let Some(top) = optional(root.open(names.next().unwrap_or("."), Open::Directory))? else {
            // A store that has been removed must not pass for one that is empty.
            return root.stat_entry(place::HEADER).map(|_| None);
        };
        optional(names.try_fold(top, |parent, name| parent.open(name, Open::Directory)))
    }

    pub(crate) fn find(&self, place: &Place, how: Open) -> Result<Option<N>> {
        if let Some(file) = self.tree.root.open_path(place.path(), how) {
            return Ok(Some(file));
        }
        let Some(directory) = self.find_directory(place)? else { return Ok(None) };
        optional(directory.open(place.leaf(), how))
    }

    /// The directory that `place` lies in, made if need be, and durable.
    pub(crate) fn settle_directory(&self, place: &Place) -> Result<N> {
        let root = self.tree.root.open(".", Open::Directory)?;
        place.directories().try_fold(root, |parent, (path, name)| {
            if let Some(directory) = marked_directory(&parent, name)? {
                return Ok(directory);
            }
            let _guard = self.lock(Key::of(path), Lock::Exclusive)?;
            marked_directory(&parent, name)?.map_or_else(|| self.make_directory(&parent, name), Ok)
        })
    }

    fn make_directory(&self, parent: &N, name: &str) -> Result<N> {
        let failures_before = self.tree.syncs.failure_count();
        if self.tree.keeps_marks {
            // Nothing is put in a directory before it is marked. So an empty one may have been
            // through a failed sync, and is made anew; any other has merely lost its mark.
            match parent.remove_dir(name) {
                Ok(()) | Err(Errno::NOENT | Errno::NOTEMPTY | Errno::EXIST | Errno::BUSY) => {}
                Err(errno) => return Err(errno),
            }
        }
        allow_existing(parent.make_dir(name))?;
        let directory = parent.open(name, Open::Directory)?;
        self.tree.syncs.sync(parent, failures_before)?;
        self.mark(&directory).map(|()| directory)
    }

    fn mark(&self, node: &N) -> Result<()> {
        if self.tree.keeps_marks { node.set_mark(true) } else { Ok(()) }
    }

    /// Opens the file, if it exists, and sees to it that its entry is durable. This and the
    /// methods below are for whoever holds the lock of `place`.
    pub(crate) fn settle(&self, place: &Place) -> Result<Option<N>> {
        let Some(file) = self.find(place, Open::Write)? else { return Ok(None) };
        if !self.tree.keeps_marks {
            let failures_before = self.tree.syncs.failure_count();
            file.sync_data()?;
            self.tree.syncs.sync(&self.settle_directory(place)?, failures_before)?;
        } else if !file.stat()?.marked {
            // Its maker died, or failed to sync. Only a new entry is sure to be written out.
            return self.replace(place, |copy| copy.copy(&file)).map(Some);
        }
        Ok(Some(file))
    }

    /// Makes it durable that there is no such file: a dead thread may have just removed it.
    pub(crate) fn settle_absence(&self, place: &Place) -> Result<()> {
        let failures_before = self.tree.syncs.failure_count();
        let directory = self.find_directory(place)?;
        directory.map_or(Ok(()), |directory| self.tree.syncs.sync(&directory, failures_before))
    }

    /// Makes a file where there is none, and lets `change` write and sync it.
    pub(crate) fn create(
        &self,
        place: &Place,
        change: impl FnOnce(&N) -> Result<()>,
    ) -> Result<()> {
        let directory = self.settle_directory(place)?;
        let failures_before = self.tree.syncs.failure_count();
        let file = directory.open(place.leaf(), Open::Create)?;
        change(&file)?;
        self.tree.syncs.sync(&directory, failures_before)?;
        self.mark(&file)
    }

    /// Puts the file that `fill` writes in `place`, whole or not at all.
    pub(crate) fn replace(&self, place: &Place, fill: impl FnOnce(&N) -> Result<()>) -> Result<N> {
        let (staging, staged) = (&self.tree.staging, place.key().staged_name());
        let directory = self.settle_directory(place)?;
        optional(staging.remove(&staged))?;
        let file = staging.open(&staged, Open::Create)?;
        let entered = fill(&file).and_then(|()| file.sync_data()).and_then(|()| {
            file.evict();
            self.enter(place, &directory, &file, || {
                staging.rename(&staged, &directory, place.leaf())
            })
        });
        entered.inspect_err(|_| _ = staging.remove(&staged)).map(|()| file)
    }

    /// Lets `rename` move `file`, which is synced, to `place` in `directory`, and makes that
    /// durable.
    pub(crate) fn enter(
        &self,
        place: &Place,
        directory: &N,
        file: &N,
        rename: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        // Some file systems move a replaced entry, and a scan under way would miss it.
        let scans = self.lock(place.directory_key(), Lock::Exclusive)?;
        let failures_before = self.tree.syncs.failure_count();
        rename()?;
        drop(scans);
        self.tree.syncs.sync(directory, failures_before)?;
        self.mark(file)
    }

    /// Removes the file, if it exists.
    pub(crate) fn remove(&self, place: &Place) -> Result<()> {
        let Some(file) = self.find(place, Open::Read)? else { return self.settle_absence(place) };
        let (staging, staged) = (&self.tree.staging, place.key().staged_name());
        let directory = self.settle_directory(place)?;
        let failures_before = self.tree.syncs.failure_count();
        match directory.rename(place.leaf(), staging, &staged) {
            // A new entry may need a block, and a removal needs none.
            Err(errno) if is_full(errno) => {
                directory.remove(place.leaf())?;
                return self.tree.syncs.sync(&directory, failures_before);
            }
            moved => moved?,
        }
        if let Err(errno) = self.tree.syncs.sync(&directory, failures_before) {
            // A second try must find something to remove, or its sync would have nothing to write.
            let _ = file.set_mark(false);
            let _ = staging.rename(&staged, &directory, place.leaf());
            return Err(errno);
        }
        staging.remove(&staged)
    }

    /// Removes the directory of a numbered object's series, if that is empty. It may come back after
    /// a power cut, and does no harm then.
    pub(crate) fn remove_empty_shard(&self, place: &Place) {
        let mut names = place.directories().map(|(_, name)| name).peekable();
        let mut parent = self.tree.root.open(".", Open::Directory);
        while let (Ok(directory), Some(name)) = (&parent, names.next()) {
            if names.peek().is_some() {
                parent = directory.open(name, Open::Directory);
            } else if name.ends_with('+') {
                let _ = directory.remove_dir(name);
            }
        }
    }
}

fn marked_directory<N: Node>(parent: &N, name: &str) -> Result<Option<N>> {
    let Some(directory) = optional(parent.open(name, Open::Directory))? else { return Ok(None) };
    Ok(directory.stat()?.marked.then_some(directory))
}
