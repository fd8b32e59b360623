//! The flushes that wait for write-back.

use xseg::Fault;

/// Orders writes, write-backs and flushes: a later event has a greater number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Sequence(u64);

impl Sequence {
    /// Moves on to the next number, and returns it.
    pub(crate) fn advance(&mut self) -> Self {
        self.0 = self.0.saturating_add(1);
        *self
    }
}

/// Which objects a flush covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// Every object.
    All,
    /// The objects of this volume.
    Volume(usize),
    /// This object.
    Object(usize),
}

/// A write-back that has ended, as far as flushes care.
pub(crate) struct EndedWriteBack {
    pub(crate) object: usize,
    pub(crate) volume: usize,
    /// The sequence number of the oldest write that it carried.
    pub(crate) oldest_write: Sequence,
    /// The sequence number of its start.
    pub(crate) began: Sequence,
    /// The sequence number of the object's first write after that start, if there was one.
    pub(crate) later_write: Option<Sequence>,
    pub(crate) result: Result<(), Fault>,
}

#[derive(Debug)]
struct Flush {
    id: u32,
    scope: Scope,
    /// It covers the writes up to this number.
    arrived: Sequence,
    /// How many objects still have such a write that the store lacks.
    objects_left: usize,
    result: Result<(), Fault>,
}

impl Flush {
    fn waits_for(&self, ended: &EndedWriteBack) -> bool {
        let is_in_scope = match self.scope {
            Scope::All => true,
            Scope::Volume(volume) => volume == ended.volume,
            Scope::Object(object) => object == ended.object,
        };
        is_in_scope && ended.oldest_write <= self.arrived
    }

    fn is_complete(&self) -> bool {
        self.objects_left == 0 || self.result.is_err()
    }
}

/// The waiting flushes, oldest first.
#[derive(Debug)]
pub(crate) struct Flushes(Vec<Flush>);

impl Flushes {
    pub(crate) fn new(capacity: usize) -> Self {
        Self(Vec::with_capacity(capacity))
    }

    /// Adds a flush that waits for the `dirty_objects` that are in its scope now.
    pub(crate) fn add(&mut self, id: u32, scope: Scope, arrived: Sequence, dirty_objects: usize) {
        assert!(self.0.len() < self.0.capacity(), "more flushes wait than there is room for");
        self.0.push(Flush { id, scope, arrived, objects_left: dirty_objects, result: Ok(()) });
    }

    /// Tells the flushes that a write-back has ended. Returns whether one of them needs another
    /// write-back of the same object.
    pub(crate) fn write_back_ended(&mut self, ended: &EndedWriteBack) -> bool {
        let mut needs_another = false;
        for flush in self.0.iter_mut().filter(|flush| flush.waits_for(ended)) {
            let covers_later_write = ended.later_write.is_some_and(|write| write <= flush.arrived);
            match ended.result {
                Ok(()) if covers_later_write => needs_another = true,
                Ok(()) => flush.objects_left -= 1,
                Err(fault) if ended.began > flush.arrived => flush.result = Err(fault),
                // The store may have recovered since it refused a write-back from before the flush.
                Err(_) => needs_another = true,
            }
        }
        needs_another
    }

    /// Removes the oldest flush that can be answered.
    pub(crate) fn take_complete(&mut self) -> Option<(u32, Result<(), Fault>)> {
        let flush = self.0.remove(self.0.iter().position(Flush::is_complete)?);
        Some((flush.id, flush.result))
    }
}
