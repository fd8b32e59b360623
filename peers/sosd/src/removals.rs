//! Striking many removed objects out of the index with one change.
//!
//! A change to a page of the index takes an OSD far longer than a delete does, and those to one page
//! take turns. So a delete leaves its entry to the other deletes in flight on that page, and the last
//! of them strikes all out. Its sender waits for them all.
//!
//! Meanwhile the page says that it is *behind*. A delete that finds it so, as after a kill, first asks
//! for each object that it lists.

use std::cell::{RefCell, RefMut};
use std::ops::Range;
use std::sync::Arc;

use arrayvec::ArrayVec;
use executor::Locks;
use rustix::io::Result;
use xseg::ObjectName;

use crate::index::{Entry, PAGE_BYTES};
use crate::wait::{Bell, Buffers};

/// On how many pages entries can be collected at once.
const PAGES: usize = 16;
const RUNS_PER_CHANGE: usize = 128;

#[derive(Debug)]
struct Page {
    /// A hash of its name.
    key: u64,
    deletes_in_flight: usize,
    /// Whether the stored page is known to say so.
    is_behind: bool,
    /// By offset: whether the entry is yet to be struck out.
    is_due: Box<[bool]>,
    /// No entry outside this is due.
    due_span: Range<usize>,
}

#[derive(Debug)]
pub(crate) struct Removals {
    pages: RefCell<[Page; PAGES]>,
    /// By index in `pages`: the right to change that page.
    slot_locks: Locks<usize>,
}

/// A delete in flight.
pub(crate) struct Removal<'a> {
    removals: &'a Removals,
    slot: usize,
}

impl Drop for Removal<'_> {
    fn drop(&mut self) {
        self.page().deletes_in_flight -= 1;
    }
}

impl Page {
    fn mark(&mut self, offset: usize) {
        let Range { start, end } =
            if self.due_span.is_empty() { offset..offset } else { self.due_span.clone() };
        (self.is_due[offset], self.due_span) = (true, start.min(offset)..end.max(offset + 1));
    }

    fn first_runs(&mut self) -> ArrayVec<Range<usize>, RUNS_PER_CHANGE> {
        let (mut start, span) = (self.due_span.start, self.due_span.clone());
        let runs = self.is_due[span].chunk_by(|a, b| a == b).filter_map(|run| {
            start += run.len();
            run[0].then_some(start - run.len()..start)
        });
        let runs: ArrayVec<_, _> = runs.take(RUNS_PER_CHANGE).collect();
        if runs.is_empty() {
            self.due_span = 0..0;
        }
        runs
    }
}

impl Removals {
    pub(crate) fn new(bell: &Arc<Bell>) -> Self {
        let page = |_| Page {
            key: 0,
            deletes_in_flight: 0,
            is_behind: false,
            is_due: vec![false; PAGE_BYTES].into(),
            due_span: 0..0,
        };
        Self { pages: RefCell::new(std::array::from_fn(page)), slot_locks: bell.locks(PAGES) }
    }

    /// Counts a delete on the page whose name has the hash `key`, unless too many pages have some.
    pub(crate) fn begin(&self, key: u64) -> Option<Removal<'_>> {
        let mut pages = self.pages.borrow_mut();
        let known = pages.iter().position(|page| page.key == key && page.deletes_in_flight > 0);
        let slot = known.or_else(|| pages.iter().position(|page| page.deletes_in_flight == 0))?;
        let page = &mut pages[slot];
        if known.is_none() {
            // What a failed delete has left here is found again, since its page is still behind.
            page.is_due[std::mem::take(&mut page.due_span)].fill(false);
            page.is_behind = false;
        }
        (page.key, page.deletes_in_flight) = (key, page.deletes_in_flight + 1);
        Some(Removal { removals: self, slot })
    }
}

impl Removal<'_> {
    fn page(&self) -> RefMut<'_, Page> {
        RefMut::map(self.removals.pages.borrow_mut(), |pages| &mut pages[self.slot])
    }

    /// Has the page say that it is behind, before the object `name` is removed.
    pub(crate) async fn mark_page(
        &self,
        entry: &Entry<'_>,
        name: &ObjectName,
        buffers: &Buffers,
    ) -> Result<()> {
        if self.page().is_behind {
            return Ok(());
        }
        let _guard = self.removals.slot_locks.lock(self.slot).await;
        if self.page().is_behind {
            return Ok(());
        }
        match entry.is_behind().await? {
            true => {
                entry.find_gone(name, &mut buffers.take().await, |at| self.page().mark(at)).await?
            }
            false => entry.fall_behind().await?,
        }
        self.page().is_behind = true;
        Ok(())
    }

    /// Has the entry of the object, which is now gone for good, struck out. The page goes with its last.
    pub(crate) async fn finish(self, entry: &Entry<'_>, buffers: &Buffers) -> Result<()> {
        self.page().mark(entry.offset as usize);
        let mut is_swept = false;
        // Other deletes may begin, and even end, while this one waits for the cluster.
        while self.page().deletes_in_flight == 1 {
            let runs = self.page().first_runs();
            match (runs.is_empty(), is_swept) {
                (true, true) => break,
                (true, false) => entry.sweep(&mut buffers.take().await).await?,
                (false, _) => self.strike(entry, &runs).await?,
            }
            is_swept = runs.is_empty();
        }
        Ok(())
    }

    async fn strike(&self, entry: &Entry<'_>, runs: &[Range<usize>]) -> Result<()> {
        // A delete that begins meanwhile waits for this lock, and then marks the page again.
        let _guard = self.removals.slot_locks.lock(self.slot).await;
        let end = runs.last().map_or(0, |run| run.end);
        let catches_up = !self.page().is_due[end..].contains(&true);
        self.page().is_behind &= !catches_up;
        entry.strike(runs, catches_up).await?;
        runs.iter().for_each(|run| self.page().is_due[run.clone()].fill(false));
        Ok(())
    }
}
