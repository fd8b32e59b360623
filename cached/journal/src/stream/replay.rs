//! Going through a backlog's live records, one at a time, so that they are applied in order.

use std::time::Instant;

use crate::backlog::{Backlog, Located};
use crate::pins::Mark;

#[derive(Debug)]
pub(super) struct Replayer {
    backlog: Backlog,
    /// The pool has the records' data already, so they are only compared with it, and pinned.
    is_pool_intact: bool,
    next: usize,
    /// The engine has the record at `next`.
    is_out: bool,
    retry_at: Option<Instant>,
}

impl Replayer {
    /// Begins with the backlog's record number `first`.
    pub(super) fn new(backlog: Backlog, first: usize, is_pool_intact: bool) -> Self {
        let mut this = Self { backlog, is_pool_intact, next: first, is_out: false, retry_at: None };
        this.skip();
        this
    }

    pub(super) fn is_pool_intact(&self) -> bool {
        self.is_pool_intact
    }

    pub(super) fn live_bytes(&self) -> u64 {
        self.backlog.live_bytes()
    }

    pub(super) fn is_out(&self) -> bool {
        self.is_out
    }

    pub(super) fn retry_at(&self) -> Option<Instant> {
        self.retry_at
    }

    /// The first record that has yet to be applied, if there is one.
    pub(super) fn current(&self) -> Option<&Located> {
        self.backlog.records().get(self.next)
    }

    /// That record and the name of its object, if it may be given to the engine now.
    pub(super) fn ready(&mut self, now: Instant) -> Option<(Located, &[u8])> {
        self.retry_at.take_if(|at| now >= *at);
        let located = *self.current().filter(|_| !self.is_out && self.retry_at.is_none())?;
        Some((located, self.backlog.name(located.object)))
    }

    pub(super) fn given_out(&mut self) {
        self.is_out = true;
    }

    pub(super) fn retry(&mut self, at: Instant) {
        (self.is_out, self.retry_at) = (false, Some(at));
    }

    /// The engine has applied the current record. Returns where that is.
    pub(super) fn applied(&mut self) -> Mark {
        let mark = self.current().expect("the engine had a record").mark;
        (self.next, self.is_out) = (self.next + 1, false);
        self.skip();
        mark
    }

    fn skip(&mut self) {
        self.next +=
            self.backlog.records()[self.next..].iter().take_while(|it| !it.is_live).count();
    }
}
