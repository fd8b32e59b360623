//! Striking many removed objects out of the index with one change.
//!
//! A change to a page of the index takes an OSD far longer than a delete does, and those to one page
//! take turns. So a delete leaves its entry to the other deletes in flight on that page, and the last
//! of them strikes all out. Its sender waits for them all. If this process is killed in between, the
//! page may stay, with entries of objects that nobody reads.

use std::cell::RefCell;
use std::ops::Range;

use arrayvec::ArrayVec;
use rustix::io::Result;

use crate::index::{Entry, PAGE_BYTES};
use crate::wait::Buffers;

/// On how many pages entries can be collected at once.
const PAGES: usize = 16;
const RUNS_PER_CHANGE: usize = 128;

#[derive(Debug)]
struct Page {
    /// A hash of its name.
    key: u64,
    deletes_in_flight: usize,
    /// By offset: whether the entry is yet to be struck out.
    is_due: Box<[bool]>,
    /// No entry outside this is due.
    due_span: Range<usize>,
}

#[derive(Debug)]
pub(crate) struct Removals(RefCell<[Page; PAGES]>);

/// A delete in flight.
pub(crate) struct Removal<'a> {
    removals: &'a Removals,
    /// `None` if all pages are taken, so that it must strike its entry out alone.
    slot: Option<usize>,
}

impl Drop for Removal<'_> {
    fn drop(&mut self) {
        self.slot.inspect(|&slot| self.removals.0.borrow_mut()[slot].deletes_in_flight -= 1);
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
    pub(crate) fn new() -> Self {
        let page = |_| Page {
            key: 0,
            deletes_in_flight: 0,
            is_due: vec![false; PAGE_BYTES].into(),
            due_span: 0..0,
        };
        Self(RefCell::new(std::array::from_fn(page)))
    }

    /// Counts a delete on the page whose name has the hash `key`.
    pub(crate) fn begin(&self, key: u64) -> Removal<'_> {
        let mut pages = self.0.borrow_mut();
        let known = pages.iter().position(|page| page.key == key);
        let slot = known.or_else(|| pages.iter().position(|page| page.deletes_in_flight == 0));
        if let Some(page) = slot.map(|slot| &mut pages[slot]) {
            if known.is_none() {
                // These are left from a delete that failed, whose sender will list them again.
                page.is_due[std::mem::take(&mut page.due_span)].fill(false);
            }
            (page.key, page.deletes_in_flight) = (key, page.deletes_in_flight + 1);
        }
        Removal { removals: self, slot }
    }
}

impl Removal<'_> {
    /// Has the entry of the object, which is now gone for good, struck out. The page goes with its last.
    pub(crate) async fn finish(self, entry: &Entry<'_>, buffers: &Buffers) -> Result<()> {
        let offset = entry.offset as usize;
        let Some(slot) = self.slot else {
            entry.strike(std::slice::from_ref(&(offset..offset + 1))).await?;
            return entry.sweep(&mut buffers.take().await).await;
        };
        let pages = &self.removals.0;
        pages.borrow_mut()[slot].mark(offset);
        let mut is_swept = false;
        // Other deletes may begin, and even end, while this one waits for the cluster.
        while pages.borrow()[slot].deletes_in_flight == 1 {
            let runs = pages.borrow_mut()[slot].first_runs();
            match (runs.is_empty(), is_swept) {
                (true, true) => break,
                (true, false) => entry.sweep(&mut buffers.take().await).await?,
                (false, _) => entry.strike(&runs).await?,
            }
            is_swept = runs.is_empty();
            runs.into_iter().for_each(|run| pages.borrow_mut()[slot].is_due[run].fill(false));
        }
        Ok(())
    }
}
