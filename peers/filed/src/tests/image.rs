//! The contents of a file system that keeps only what was synced.
//!
//! It is as unkind as POSIX allows. Each byte and each directory entry reaches the platter on its
//! own, in any order. A sync that fails counts its changes as written, so a second one succeeds
//! without them.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use crate::place::Place;

pub(super) const ROOT: usize = 0;

/// A map as programs see it, and as the platter has it.
#[derive(Clone, Debug, Default)]
pub(super) struct Layers<K, V> {
    pub(super) live: BTreeMap<K, V>,
    stored: BTreeMap<K, V>,
    dirty: BTreeSet<K>,
}

impl<K: Ord + Clone, V: Copy> Layers<K, V> {
    pub(super) fn set(&mut self, key: K, value: Option<V>) {
        assign(&mut self.live, key.clone(), value);
        self.dirty.insert(key);
    }

    /// Stores the changes that `chosen` picks, and forgets that the others were made.
    fn write_out(&mut self, mut chosen: impl FnMut() -> bool) {
        for key in std::mem::take(&mut self.dirty).into_iter().filter(|_| chosen()) {
            let value = self.live.get(&key).copied();
            assign(&mut self.stored, key, value);
        }
    }

    /// Drops what is not dirty from memory.
    pub(super) fn evict(&mut self) {
        let before = std::mem::replace(&mut self.live, self.stored.clone());
        for key in &self.dirty {
            assign(&mut self.live, key.clone(), before.get(key).copied());
        }
    }
}

fn assign<K: Ord, V>(map: &mut BTreeMap<K, V>, key: K, value: Option<V>) {
    match value {
        Some(value) => map.insert(key, value),
        None => map.remove(&key),
    };
}

/// A file or a directory.
#[derive(Clone, Debug, Default)]
pub(super) struct Inode {
    pub(super) is_directory: bool,
    pub(super) entries: Layers<String, usize>,
    /// A missing byte is a hole.
    pub(super) bytes: Layers<u64, u8>,
    pub(super) size: u64,
    stored_size: u64,
    pub(super) marked: bool,
}

impl Inode {
    /// Even an empty file needs a sync: until then, its size on the platter is wrong.
    pub(super) fn new(is_directory: bool) -> Self {
        Self { is_directory, stored_size: 1, ..Self::default() }
    }

    pub(super) fn write_out(&mut self, mut chosen: impl FnMut() -> bool) {
        self.entries.write_out(&mut chosen);
        self.bytes.write_out(&mut chosen);
        if chosen() {
            self.stored_size = self.size;
        }
    }

    pub(super) fn contents(&self) -> Vec<u8> {
        (0..self.size).map(|at| self.bytes.live.get(&at).copied().unwrap_or(0)).collect()
    }
}

/// Every inode, by number.
#[derive(Clone, Debug)]
pub(super) struct Image(pub(super) Vec<Inode>);

impl Image {
    pub(super) fn empty() -> Self {
        Self(vec![Inode::new(true)])
    }

    /// What a power cut leaves. Under seed 0 that is every mark, and nothing else unsynced.
    pub(super) fn after_power_cut(&self, seed: u64) -> Self {
        let (mut image, mut rng) = (self.clone(), Rng::with_seed(seed));
        for inode in &mut image.0 {
            inode.write_out(|| seed != 0 && rng.bool());
            inode.entries.evict();
            inode.bytes.evict();
            inode.size = inode.stored_size;
            inode.bytes.stored.split_off(&inode.size);
            inode.bytes.live.split_off(&inode.size);
            inode.marked &= seed == 0 || rng.bool();
        }
        image
    }

    pub(super) fn find<'a>(&self, mut path: impl Iterator<Item = &'a str>) -> Option<&Inode> {
        path.try_fold(&self.0[ROOT], |at, name| Some(&self.0[*at.entries.live.get(name)?]))
    }

    pub(super) fn contents(&self, place: &Place) -> Option<Vec<u8>> {
        let path = place.directories().map(|(_, name)| name).chain([place.leaf()]);
        self.find(path).map(Inode::contents)
    }
}
