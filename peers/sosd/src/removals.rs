//! Striking many removed objects out of the index with one change.
//!
//! RADOS applies the changes to one object in turn, and a page of the index is one object. So a change
//! for each removed object would limit a removal to the rate of a single writer.

use std::cell::RefCell;
use std::sync::Arc;

use arrayvec::ArrayVec;
use executor::Locks;
use rustix::io::Result;

use crate::index::Entry;
use crate::server::SLOTS;
use crate::wait::{Bell, Buffers};

#[derive(Debug)]
pub(crate) struct Removals {
    /// The hash of the page's name, and the offset, of each entry that is yet to be struck out.
    waiting: RefCell<ArrayVec<(u64, u64), SLOTS>>,
    /// By that hash: the right to strike the waiting entries out.
    page_locks: Locks<u64>,
}

/// Takes its entry off the list, however its request ends.
struct Waiter<'a>(&'a Removals, (u64, u64));

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        self.0.waiting.borrow_mut().retain(|waiting| *waiting != self.1);
    }
}

impl Removals {
    pub(crate) fn new(bell: &Arc<Bell>) -> Self {
        Self { waiting: RefCell::default(), page_locks: bell.locks(SLOTS) }
    }

    /// Strikes out the entry of an object that is gone for good, and removes its page if that was the
    /// last. `page` is a hash of the page's name. The caller has the object's presence lock.
    pub(crate) async fn strike(
        &self,
        entry: &Entry<'_>,
        page: u64,
        buffers: &Buffers,
    ) -> Result<()> {
        let waiter = Waiter(self, (page, entry.offset));
        self.waiting.borrow_mut().push(waiter.1);
        let _guard = self.page_locks.lock(page).await;
        let mut batch = self.waiting.borrow().clone();
        batch.retain(|(other, _)| *other == page);
        if !batch.contains(&waiter.1) {
            return Ok(());
        }
        batch.sort_unstable();
        entry.strike_all(batch.iter().map(|&(_, offset)| offset)).await?;
        self.waiting.borrow_mut().retain(|waiting| !batch.contains(waiting));
        // Whoever strikes the page's last entries out removes it.
        if self.waiting.borrow().iter().any(|(other, _)| *other == page) {
            return Ok(());
        }
        entry.sweep(&mut buffers.take().await).await
    }
}
