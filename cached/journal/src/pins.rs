//! Which records a log still needs: for each dirty object, the first that no write-back has stored.

use xq::{Links, List};
use xseg::SessionId;

/// A place in one volume's log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Mark {
    /// The offset of a record in the log.
    pub(crate) offset: u64,
    /// The position in the journal of that record's batch, or of an earlier batch that comes after
    /// all of the log's earlier records or has the last of them.
    pub(crate) position: u64,
}

#[derive(Clone, Copy, Debug)]
struct Pin {
    mark: Mark,
    is_expedited: bool,
}

/// An object has two pins while it is written back: one for the records that this write-back will
/// cancel, and one for those that came after it began.
#[derive(Debug, Default)]
struct Object {
    pins: [Option<Pin>; 2],
    /// Which of them is the older.
    older: usize,
    is_being_written: bool,
    /// The session in which that write-back began, and the offset that its log had reached.
    began: Option<(SessionId, u64)>,
}

/// One log's pins, oldest first. Those whose objects have been expedited come before the others.
#[derive(Debug, Default)]
pub(crate) struct PinQueue {
    expedited: List,
    others: List,
}

impl PinQueue {
    pub(crate) fn is_empty(&self) -> bool {
        self.expedited.is_empty() && self.others.is_empty()
    }
}

/// The pins of all objects. The methods are given the queue of the object's volume.
#[derive(Debug)]
pub(crate) struct Pins {
    objects: Box<[Object]>,
    /// Two for each object.
    links: Box<[Links]>,
}

impl Pins {
    pub(crate) fn new(objects: usize) -> Self {
        Self {
            objects: (0..objects).map(|_| Object::default()).collect(),
            links: (0..2 * objects).map(|_| Links::default()).collect(),
        }
    }

    pub(crate) fn is_pinned(&self, object: usize) -> bool {
        self.objects[object].pins.iter().any(Option::is_some)
    }

    /// Notes a record of `object` at `mark`, which is after all that the queue has.
    pub(crate) fn add(&mut self, queue: &mut PinQueue, object: usize, mark: Mark) {
        let entry = &mut self.objects[object];
        let which = entry.older ^ usize::from(entry.is_being_written);
        if entry.pins[which].is_none() {
            entry.pins[which] = Some(Pin { mark, is_expedited: false });
            queue.others.push_back(&self.links, (2 * object + which) as u32);
        }
    }

    /// `began` is the volume's session and how far its log has got, if it has one.
    pub(crate) fn begin_write_back(&mut self, object: usize, began: Option<(SessionId, u64)>) {
        (self.objects[object].is_being_written, self.objects[object].began) = (true, began);
    }

    /// Returns what the write-back was [begun](Self::begin_write_back) with. One of the three methods
    /// below must follow, if the object has pins.
    pub(crate) fn end_write_back(&mut self, object: usize) -> Option<(SessionId, u64)> {
        self.objects[object].is_being_written = false;
        self.objects[object].began.take()
    }

    /// After a write-back that has failed, the older pin does for all of the object's records.
    pub(crate) fn merge(&mut self, queue: &mut PinQueue, object: usize) {
        let entry = &mut self.objects[object];
        match (entry.pins[entry.older], entry.older ^ 1) {
            (Some(_), newer) => self.remove(queue, 2 * object + newer),
            (None, newer) => entry.older = newer,
        }
    }

    pub(crate) fn release_older(&mut self, queue: &mut PinQueue, object: usize) {
        self.remove(queue, 2 * object + self.objects[object].older);
        self.objects[object].older ^= 1;
    }

    pub(crate) fn release_both(&mut self, queue: &mut PinQueue, object: usize) {
        (2 * object..2 * object + 2).for_each(|id| self.remove(queue, id));
    }

    pub(crate) fn release_all(&mut self, queue: &mut PinQueue) {
        while let Some(id) = queue.expedited.front().or(queue.others.front()) {
            self.remove(queue, id as usize);
        }
    }

    fn remove(&mut self, queue: &mut PinQueue, id: usize) {
        if let Some(pin) = self.objects[id / 2].pins[id % 2].take() {
            let list = if pin.is_expedited { &mut queue.expedited } else { &mut queue.others };
            list.remove(&self.links, id as u32);
        }
    }

    pub(crate) fn oldest(&self, queue: &PinQueue) -> Option<Mark> {
        let id = queue.expedited.front().or(queue.others.front())? as usize;
        self.objects[id / 2].pins[id % 2].map(|pin| pin.mark)
    }

    /// The next object with a pin before `position` that has yet to be expedited.
    pub(crate) fn next_to_expedite(
        &mut self,
        queue: &mut PinQueue,
        position: u64,
    ) -> Option<usize> {
        let id = queue.others.front()?;
        let pin = self.objects[id as usize / 2].pins[id as usize % 2].as_mut();
        pin.filter(|pin| pin.mark.position < position)?.is_expedited = true;
        queue.others.remove(&self.links, id);
        queue.expedited.push_back(&self.links, id);
        Some(id as usize / 2)
    }
}
