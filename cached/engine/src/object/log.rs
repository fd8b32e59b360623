//! What a commit log has of a dirty object. It starts afresh whenever the object is clean.

#[derive(Debug, Default)]
pub(crate) struct LogState {
    /// The object is in the commit list.
    is_unlogged: bool,
    /// No unlogged byte is at this offset or beyond.
    unlogged_end: u32,
    /// The log has records of the object, and so its copy-up if that is pending. A second record of
    /// the copy-up would undo the writes between the two.
    has_copy_up: bool,
    was_logged_during_write_back: bool,
    /// A write-back has begun, so a sector may be dirty though its record has been cancelled.
    has_had_write_back: bool,
    /// The log has a live record of something that has been stored since.
    lacks_cancel: bool,
}

impl LogState {
    pub(crate) fn is_unlogged(&self) -> bool {
        self.is_unlogged
    }

    pub(crate) fn unlogged_end(&self) -> u32 {
        self.unlogged_end
    }

    pub(crate) fn has_copy_up(&self) -> bool {
        self.has_copy_up
    }

    pub(crate) fn was_logged_during_write_back(&self) -> bool {
        self.was_logged_during_write_back
    }

    pub(crate) fn has_had_write_back(&self) -> bool {
        self.has_had_write_back
    }

    pub(crate) fn lacks_cancel(&self) -> bool {
        self.lacks_cancel
    }

    pub(crate) fn set_lacks_cancel(&mut self, lacks_cancel: bool) {
        self.lacks_cancel = lacks_cancel;
    }

    /// Notes a write that ends at `end`, and returns whether the commit list has to be told of it.
    #[inline]
    pub(crate) fn note_write(&mut self, end: u32) -> bool {
        self.unlogged_end = self.unlogged_end.max(end);
        !std::mem::replace(&mut self.is_unlogged, true)
    }

    /// The log has been given all of the object's writes.
    pub(crate) fn note_logged(&mut self) {
        (self.is_unlogged, self.unlogged_end) = (false, 0);
        self.note_records();
    }

    /// The log has records of the object that no write-back so far will cancel.
    pub(crate) fn note_records(&mut self) {
        (self.has_copy_up, self.was_logged_during_write_back) = (true, true);
    }

    pub(crate) fn begin_write_back(&mut self) {
        (self.was_logged_during_write_back, self.has_had_write_back) = (false, true);
    }
}
