//! How far an object's write-back is, and what the dirty list knows of the object.

/// A write-back goes through the object once, from start to end, with one request out at a time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Phase {
    /// No write-back is under way.
    #[default]
    Idle,
    /// It has no request out, and goes on before the job that is running ends.
    BetweenRequests,
    /// It is in the queue for a request of the cache's port.
    AwaitingRequest,
    /// It waits for the direct changes in flight to complete. No new one starts.
    AwaitingDirectChanges,
    /// It has a request at the store.
    Sending,
    /// The store has the sectors. It waits for the writes that are on their way to the second copy.
    AwaitingTransfers,
    /// It waits for the second copy to drop the sectors that the store now has, or for a request with
    /// which to ask for that.
    Forgetting,
}

#[derive(Debug, Default)]
pub(crate) struct WriteBackState {
    phase: Phase,
    /// The first bucket position that the write-back has not passed.
    cursor: u32,
    /// The store has answered its last request, and only the sectors have yet to become clean.
    is_stored: bool,
    /// The dirty list knows of a write that no write-back has begun with.
    has_unsent_write: bool,
    /// The dirty list was told that the object is deleted, and has heard of no write since.
    is_deleted: bool,
}

impl WriteBackState {
    #[inline]
    pub(crate) fn phase(&self) -> Phase {
        self.phase
    }

    /// Whether the object is in the dirty list.
    pub(crate) fn is_listed(&self) -> bool {
        self.has_unsent_write || self.phase != Phase::Idle
    }

    pub(crate) fn has_unsent_write(&self) -> bool {
        self.has_unsent_write
    }

    /// Notes a write, and returns whether the dirty list has to be told of it.
    #[inline]
    pub(crate) fn note_write(&mut self) -> bool {
        let is_news = !self.has_unsent_write || self.is_deleted;
        if is_news {
            (self.has_unsent_write, self.is_deleted) = (true, false);
        }
        is_news
    }

    /// Notes that the object is deleted, and returns whether the dirty list has to be told of it.
    pub(crate) fn note_delete(&mut self) -> bool {
        self.is_deleted |= self.is_listed();
        self.is_listed()
    }

    pub(crate) fn begin(&mut self) {
        assert_eq!(self.phase, Phase::Idle, "an object has one write-back at a time");
        assert!(self.has_unsent_write, "only a listed object is written back");
        (self.phase, self.cursor, self.has_unsent_write) = (Phase::BetweenRequests, 0, false);
    }

    /// Moves the write-back that is under way to another phase.
    pub(crate) fn enter(&mut self, phase: Phase) {
        assert!(self.phase != Phase::Idle && phase != Phase::Idle, "{:?} to {phase:?}", self.phase);
        self.phase = phase;
    }

    /// If the write-back `has_failed`, its writes count as unsent again.
    pub(crate) fn end(&mut self, has_failed: bool) {
        assert_ne!(self.phase, Phase::Idle, "a write-back ends once");
        (self.phase, self.is_stored) = (Phase::Idle, false);
        self.has_unsent_write |= has_failed;
    }

    pub(crate) fn is_stored(&self) -> bool {
        self.is_stored
    }

    pub(crate) fn note_stored(&mut self) {
        self.is_stored = true;
    }

    pub(crate) fn cursor(&self) -> u32 {
        self.cursor
    }

    pub(crate) fn set_cursor(&mut self, position: u32) {
        self.cursor = position;
    }
}
