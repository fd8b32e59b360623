//! File calls on an [`Image`], which can be made to fail, to hang, or to be the caller's last.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex, MutexGuard};
use rustix::io::{Errno, Result};
use xseg::Data;

use super::image::{Image, Inode, ROOT};
use crate::files::{Advice, Lock, Node, Open, Stat};

/// Reads, writes and copies stop short after this many bytes.
const STRIDE: usize = 100;
const BLOCK_BYTES: u64 = 4096;

/// What befalls one call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mishap {
    Fail(Errno),
    /// A sync does its work, and fails all the same.
    FailLate,
    /// Neither this call nor any later one is made.
    Kill,
    /// A sync succeeds, and does nothing.
    Lie,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Call {
    SyncData,
    SyncDirectory,
    Other,
}

#[derive(Debug)]
pub(super) struct State {
    pub(super) image: Image,
    /// It has no marks, and can neither punch nor copy.
    pub(super) is_primitive: bool,
    /// It has no inode or block to give, and another program takes whatever is freed.
    pub(super) is_full: bool,
    /// The calls so far that could have gone wrong.
    pub(super) calls: Vec<Call>,
    /// Counts those calls from 0.
    pub(super) mishap: Option<(usize, Mishap)>,
    /// Syncs of this kind hang, after they have done their work.
    pub(super) hanging: Option<Call>,
    /// What the syncs of this kind answer, when they begin.
    pub(super) failing: Option<(Call, Errno)>,
    pub(super) hung: usize,
    pub(super) waiting_for_locks: usize,
    /// Each locked byte, its holder, and whether it is shared.
    locks: Vec<(u64, usize, bool)>,
    handles: usize,
}

#[derive(Clone, Debug)]
pub(super) struct Disk(Arc<(Mutex<State>, Condvar)>);

impl Disk {
    pub(super) fn new(image: Image) -> Self {
        let state = State {
            image,
            is_primitive: false,
            is_full: false,
            calls: Vec::new(),
            mishap: None,
            hanging: None,
            failing: None,
            hung: 0,
            waiting_for_locks: 0,
            locks: Vec::new(),
            handles: 0,
        };
        Self(Arc::new((Mutex::new(state), Condvar::new())))
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        self.0.0.lock()
    }

    pub(super) fn root(&self) -> Handle {
        Handle { disk: self.clone(), inode: ROOT, id: 0 }
    }

    pub(super) fn resume(&self) {
        self.state().hanging = None;
        self.0.1.notify_all();
    }
}

impl State {
    /// Counts a call, and says whether the disk is honest about it.
    fn begin(&mut self, call: Call) -> Result<bool> {
        let index = self.calls.len();
        self.calls.push(call);
        match (self.mishap, self.failing) {
            (Some((at, Mishap::Kill)), _) if at <= index => Err(Errno::OWNERDEAD),
            (Some((at, Mishap::Fail(errno))), _) if at == index => Err(errno),
            (_, Some((kind, errno))) if kind == call => Err(errno),
            (mishap, _) => Ok(mishap != Some((index, Mishap::Lie))),
        }
    }

    fn entry(&self, directory: usize, name: &str) -> Result<usize> {
        assert!(!name.contains('/') && !matches!(name, "" | ".."), "{name:?} is no plain name");
        let entries = &self.image.0[directory].entries.live;
        if name == "." { Ok(directory) } else { entries.get(name).copied().ok_or(Errno::NOENT) }
    }

    fn link(&mut self, directory: usize, name: &str, inode: Option<usize>) {
        self.image.0[directory].entries.set(name.to_owned(), inode);
    }

    fn create(&mut self, directory: usize, name: &str, is_directory: bool) -> Result<usize> {
        if self.entry(directory, name).is_ok() {
            return Err(Errno::EXIST);
        }
        if self.is_full {
            return Err(Errno::NOSPC);
        }
        self.begin(Call::Other)?;
        let number = self.image.0.len();
        self.image.0.push(Inode::new(is_directory));
        self.link(directory, name, Some(number));
        Ok(number)
    }

    fn stat(&self, number: usize) -> Stat {
        let Inode { size, marked, .. } = self.image.0[number];
        Stat { id: (1, number as u64), size, marked }
    }
}

/// An open file or directory.
#[derive(Debug)]
pub(super) struct Handle {
    disk: Disk,
    inode: usize,
    id: usize,
}

impl Handle {
    fn begin(&self) -> Result<MutexGuard<'_, State>> {
        let mut state = self.disk.state();
        state.begin(Call::Other).map(|_| state)
    }

    fn with<T>(&self, call: impl FnOnce(&mut Inode) -> T) -> Result<T> {
        Ok(call(&mut self.begin()?.image.0[self.inode]))
    }

    fn refuse_if_primitive(&self) -> Result<()> {
        if self.disk.state().is_primitive { Err(Errno::OPNOTSUPP) } else { Ok(()) }
    }

    fn require_blocks_up_to(&self, end: u64) -> Result<()> {
        let state = self.disk.state();
        let has_them = end <= state.image.0[self.inode].size.next_multiple_of(BLOCK_BYTES);
        if state.is_full && !has_them { Err(Errno::NOSPC) } else { Ok(()) }
    }

    fn sync(&self, call: Call) -> Result<()> {
        let mut state = self.disk.state();
        let result = state.begin(call);
        if result == Ok(true) {
            state.image.0[self.inode].write_out(|| true);
        }
        if state.mishap == Some((state.calls.len() - 1, Mishap::FailLate)) {
            return Err(Errno::IO);
        }
        state.hung += 1;
        self.disk.0.1.wait_while(&mut state, |state| state.hanging == Some(call));
        state.hung -= 1;
        if result.is_err_and(|errno| errno != Errno::OWNERDEAD) {
            state.image.0[self.inode].write_out(|| false);
        }
        result.map(drop)
    }
}

impl Node for Handle {
    fn open(&self, name: &str, how: Open) -> Result<Self> {
        let mut state = self.disk.state();
        let inode = match how {
            Open::Create => state.create(self.inode, name, false)?,
            _ => state.entry(self.inode, name)?,
        };
        assert_eq!(state.image.0[inode].is_directory, how == Open::Directory);
        state.handles += 1;
        Ok(Self { disk: self.disk.clone(), inode, id: state.handles })
    }

    fn stat_entry(&self, name: &str) -> Result<Stat> {
        let state = self.disk.state();
        state.entry(self.inode, name).map(|inode| state.stat(inode))
    }

    fn list(&self, mut visit: impl FnMut(&str) -> Result<()>) -> Result<()> {
        let entries = self.disk.state().image.0[self.inode].entries.live.clone();
        entries.keys().try_for_each(|name| visit(name))
    }

    fn make_dir(&self, name: &str) -> Result<()> {
        self.disk.state().create(self.inode, name, true).map(drop)
    }

    fn remove_dir(&self, name: &str) -> Result<()> {
        self.remove(name)
    }

    fn remove(&self, name: &str) -> Result<()> {
        let mut state = self.disk.state();
        if !state.image.0[state.entry(self.inode, name)?].entries.live.is_empty() {
            return Err(Errno::NOTEMPTY);
        }
        state.begin(Call::Other).map(|_| state.link(self.inode, name, None))
    }

    fn rename(&self, name: &str, to: &Self, new_name: &str) -> Result<()> {
        let mut state = self.begin()?;
        let inode = state.entry(self.inode, name)?;
        state.link(self.inode, name, None);
        state.link(to.inode, new_name, Some(inode));
        Ok(())
    }

    fn exchange(&self, name: &str, with: &Self, other_name: &str) -> Result<()> {
        self.refuse_if_primitive()?;
        let mut state = self.begin()?;
        let (mine, theirs) = (state.entry(self.inode, name)?, state.entry(with.inode, other_name)?);
        state.link(self.inode, name, Some(theirs));
        state.link(with.inode, other_name, Some(mine));
        Ok(())
    }

    fn has_one_name(&self) -> Result<bool> {
        let state = self.disk.state();
        let entries = state.image.0.iter().flat_map(|inode| inode.entries.live.values());
        Ok(entries.filter(|&&inode| inode == self.inode).count() == 1)
    }

    fn allocate(&self, len: u64) -> Result<()> {
        self.require_blocks_up_to(len)?;
        self.with(|inode| inode.size = inode.size.max(len))
    }

    fn sync_dir(&self) -> Result<()> {
        self.sync(Call::SyncDirectory)
    }

    fn stat(&self) -> Result<Stat> {
        Ok(self.disk.state().stat(self.inode))
    }

    fn set_mark(&self, marked: bool) -> Result<()> {
        self.refuse_if_primitive()?;
        self.with(|inode| inode.marked = marked)
    }

    fn lock(&self, bytes: Range<u64>, kind: Lock) -> Result<()> {
        let (mut state, shared) = (self.disk.state(), kind == Lock::Shared);
        let is_blocked = |state: &mut State| {
            let mut others = state.locks.iter().filter(|lock| lock.1 != self.id);
            others.any(|&(byte, _, theirs)| bytes.contains(&byte) && !(shared && theirs))
        };
        if kind == Lock::Unlock {
            state.locks.retain(|(byte, holder, _)| *holder != self.id || !bytes.contains(byte));
            self.disk.0.1.notify_all();
            return Ok(());
        }
        if kind == Lock::TryExclusive && is_blocked(&mut state) {
            return Err(Errno::AGAIN);
        }
        state.waiting_for_locks += 1;
        self.disk.0.1.wait_while(&mut state, is_blocked);
        state.waiting_for_locks -= 1;
        state.locks.extend(bytes.map(|byte| (byte, self.id, shared)));
        Ok(())
    }

    fn read_some(&self, into: Data<'_>, offset: u64) -> Result<usize> {
        let contents = self.with(|inode| inode.contents())?;
        let rest = contents.get(offset as usize..).unwrap_or_default();
        let count = rest.len().min(into.len()).min(STRIDE);
        into.write(&rest[..count]);
        Ok(count)
    }

    fn write_some(&self, from: Data<'_>, offset: u64) -> Result<usize> {
        let mut bytes = vec![0; from.len().min(STRIDE)];
        from.read(&mut bytes);
        self.require_blocks_up_to(offset + bytes.len() as u64)?;
        self.with(|inode| {
            (offset..).zip(&bytes).for_each(|(at, &byte)| inode.bytes.set(at, Some(byte)));
            inode.size = inode.size.max(offset + bytes.len() as u64);
            bytes.len()
        })
    }

    fn copy_some(&self, source: &Self, range: Range<u64>) -> Result<usize> {
        self.refuse_if_primitive()?;
        let mut contents = self.disk.state().image.0[source.inode].contents();
        let run = &mut contents[range.start as usize..range.end as usize];
        self.write_some(Data::from_slice(run), range.start)
    }

    fn next_data(&self, offset: u64) -> Result<Option<Range<u64>>> {
        let state = self.disk.state();
        let bytes = &state.image.0[self.inode].bytes.live;
        let start = bytes.range(offset..).next().map(|(&start, _)| start);
        Ok(start.and_then(|start| Some(start..(start..).find(|at| !bytes.contains_key(at))?)))
    }

    fn punch(&self, range: Range<u64>) -> Result<()> {
        self.refuse_if_primitive()?;
        self.with(|inode| {
            (range.start..range.end.min(inode.size)).for_each(|at| inode.bytes.set(at, None));
        })
    }

    fn set_size(&self, size: u64) -> Result<()> {
        self.with(|inode| {
            inode.bytes.live.split_off(&size);
            inode.size = size;
        })
    }

    fn sync_data(&self) -> Result<()> {
        self.sync(Call::SyncData)
    }

    fn advise(&self, _: Range<u64>, advice: Advice) {
        if matches!(advice, Advice::Evict) {
            self.disk.state().image.0[self.inode].bytes.evict();
        }
    }
}
