//! Which objects have writes that a journal lacks, and which flushes wait for those.
//!
//! An object gets a sequence number with its first unlogged write, and leaves the list when it has
//! been logged or written back. A flush waits for the objects that were listed when it arrived.

use std::time::{Duration, Instant};

use xq::{Links, List};

use crate::flushes::Sequence;

/// A flush of fewer objects than this logs them all, however much of each is new.
const MIN_BULK_OBJECTS: usize = 4;
/// How long deferred objects wait for a store that completes no write-back.
const STORE_PATIENCE: Duration = Duration::from_millis(500);

/// What the caller should do next.
#[derive(Debug, PartialEq, Eq)]
pub enum CommitAction<'a, H> {
    /// The log or the store has been given every write that the flush with this id covers.
    Covered(u32),
    /// The log cannot take what the flush with this id covers, so it has to wait for write-back.
    Refused(u32),
    /// Log the object with this handle, and report the result to [`CommitList::logged`].
    Log {
        /// The object.
        handle: &'a H,
        /// Whether it may be [deferred](Logged::Deferred).
        may_defer: bool,
    },
    /// Nothing, until the next event or this time.
    Wait(Option<Instant>),
}

/// What came of trying to log an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Logged {
    /// The log has all of its writes.
    Done,
    /// The log has no room now, and soon will.
    NotYet,
    /// Most of the object is new, so it is written back instead: logging would write it three times.
    Deferred,
    /// The log will not take it.
    Refused,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Place {
    /// In its volume's queue.
    Queued,
    /// With the caller, to be logged.
    Dispatched,
    /// In the queue of deferred objects.
    Deferred,
}

#[derive(Debug)]
struct Entry<H> {
    handle: H,
    volume: usize,
    since: Sequence,
    place: Place,
    was_deferred: bool,
}

#[derive(Debug, Default)]
struct Volume {
    queue: List,
    objects: usize,
}

#[derive(Debug)]
struct Flush {
    id: u32,
    volume: usize,
    /// The one object that a write with FUA covers.
    only: Option<usize>,
    arrived: Sequence,
    objects_left: usize,
    is_bulk: bool,
    is_refused: bool,
}

/// The objects with unlogged writes, and the flushes that wait for them.
///
/// Objects and volumes are known by their indexes, as in a [`DirtyList`](crate::DirtyList).
#[derive(Debug)]
pub struct CommitList<H> {
    entries: Box<[Option<Entry<H>>]>,
    links: Box<[Links]>,
    volumes: Box<[Volume]>,
    deferred: List,
    flushes: Vec<Flush>,
    sequence: Sequence,
    /// When the deferred objects are logged after all, unless a write-back succeeds first.
    patience_ends: Option<Instant>,
    /// Nothing is deferred until the next write-back succeeds.
    is_store_in_doubt: bool,
}

impl<H> CommitList<H> {
    /// A list with room for so many `objects`, `volumes` and waiting `flushes`.
    pub fn new(objects: usize, volumes: usize, flushes: usize) -> Self {
        Self {
            entries: (0..objects).map(|_| None).collect(),
            links: (0..objects).map(|_| Links::default()).collect(),
            volumes: (0..volumes).map(|_| Volume::default()).collect(),
            deferred: List::default(),
            flushes: Vec::with_capacity(flushes),
            sequence: Sequence::default(),
            patience_ends: None,
            is_store_in_doubt: false,
        }
    }

    /// Event: `object`, which is not listed, was written. This must come before the write is
    /// acknowledged.
    pub fn written(&mut self, object: usize, volume: usize, handle: H) {
        let (since, place) = (self.sequence.advance(), Place::Queued);
        let former = self.entries[object].replace(Entry {
            handle,
            volume,
            since,
            place,
            was_deferred: false,
        });
        assert!(former.is_none(), "an object is listed once");
        self.volumes[volume].queue.push_back(&self.links, object as u32);
        self.volumes[volume].objects += 1;
    }

    /// Event: a flush of `volume` has arrived, or a write with FUA to its object `only`.
    pub fn flush(&mut self, id: u32, volume: usize, only: Option<usize>) {
        assert!(self.flushes.len() < self.flushes.capacity(), "too many flushes wait");
        let objects_left = match only {
            Some(object) => {
                usize::from(self.entries[object].as_ref().is_some_and(|it| it.volume == volume))
            }
            None => self.volumes[volume].objects,
        };
        let (arrived, is_bulk) = (self.sequence, objects_left >= MIN_BULK_OBJECTS);
        self.flushes.push(Flush {
            id,
            volume,
            only,
            arrived,
            objects_left,
            is_bulk,
            is_refused: false,
        });
    }

    /// Event: the caller has tried to log `object`. Returns its handle if it has left the list.
    pub fn logged(&mut self, object: usize, result: Logged, now: Instant) -> Option<H> {
        let entry = self.entries[object].as_mut()?;
        match result {
            Logged::Done => return self.remove(object),
            Logged::NotYet => self.move_to(Place::Queued, object),
            Logged::Deferred => {
                entry.was_deferred = true;
                self.patience_ends.get_or_insert(now + STORE_PATIENCE);
                self.move_to(Place::Deferred, object);
            }
            Logged::Refused => {
                let volume = entry.volume;
                self.flushes.iter_mut().for_each(|it| it.is_refused |= it.volume == volume);
                self.move_to(Place::Queued, object);
            }
        }
        None
    }

    /// Event: a write-back of `object`, which need not be listed, has ended. Returns its handle if it
    /// has left the list, as it does if it `is_clean`.
    pub fn write_back_ended(
        &mut self,
        object: usize,
        (has_succeeded, is_clean): (bool, bool),
        now: Instant,
    ) -> Option<H> {
        self.is_store_in_doubt = !has_succeeded;
        if self.entries[object].as_ref().is_some_and(|it| it.place == Place::Deferred) {
            self.move_to(Place::Queued, object);
        }
        if has_succeeded {
            self.patience_ends = (!self.deferred.is_empty()).then(|| now + STORE_PATIENCE);
        }
        if is_clean { self.remove(object) } else { None }
    }

    /// The next thing to do. Call it after every event, until it says to wait. Objects are given out
    /// only while the log `has_room`.
    pub fn poll(&mut self, now: Instant, has_room: bool) -> CommitAction<'_, H> {
        if self.patience_ends.take_if(|end| now >= *end).is_some() {
            while let Some(object) = self.deferred.front() {
                self.is_store_in_doubt = true;
                self.move_to(Place::Queued, object as usize);
            }
        }
        if let Some(index) =
            self.flushes.iter().position(|it| it.objects_left == 0 || it.is_refused)
        {
            let Flush { id, objects_left, .. } = self.flushes.remove(index);
            return if objects_left == 0 {
                CommitAction::Covered(id)
            } else {
                CommitAction::Refused(id)
            };
        }
        let Some((index, object)) = self.next_to_log().filter(|_| has_room) else {
            return CommitAction::Wait(self.patience_ends);
        };
        // The flushes take turns, so that a large one does not hold up the others.
        let is_bulk = self.flushes[index].is_bulk;
        self.flushes[index..].rotate_left(1);
        self.move_to(Place::Dispatched, object);
        let entry = self.entries[object].as_ref().expect("a queued object has an entry");
        let may_defer = is_bulk && !entry.was_deferred && !self.is_store_in_doubt;
        CommitAction::Log { handle: &entry.handle, may_defer }
    }

    /// Whether any flush waits.
    pub fn has_flushes(&self) -> bool {
        !self.flushes.is_empty()
    }

    /// The first flush that waits for a queued object, and that object.
    fn next_to_log(&self) -> Option<(usize, usize)> {
        self.flushes.iter().enumerate().find_map(|(index, flush)| {
            let first = self.volumes[flush.volume].queue.front().map(|object| object as usize);
            let object = flush.only.or(first)?;
            let entry = self.entries[object].as_ref()?;
            (entry.place == Place::Queued && entry.since <= flush.arrived)
                .then_some((index, object))
        })
    }

    /// An object that is queued again goes in front of all younger ones, so that each volume's queue
    /// stays in order.
    fn move_to(&mut self, place: Place, object: usize) {
        let entry = self.entries[object].as_mut().expect("only a listed object moves");
        let (since, queue) = (entry.since, &mut self.volumes[entry.volume].queue);
        match std::mem::replace(&mut entry.place, place) {
            Place::Queued => queue.remove(&self.links, object as u32),
            Place::Deferred => self.deferred.remove(&self.links, object as u32),
            Place::Dispatched => {}
        }
        match place {
            Place::Queued => {
                let is_older = |other: &u32| {
                    self.entries[*other as usize].as_ref().is_some_and(|it| it.since < since)
                };
                let mut older = List::default();
                while let Some(other) = queue.front().filter(is_older) {
                    queue.remove(&self.links, other);
                    older.push_front(&self.links, other);
                }
                queue.push_front(&self.links, object as u32);
                while let Some(other) = older.pop_front(&self.links) {
                    queue.push_front(&self.links, other);
                }
            }
            Place::Deferred => self.deferred.push_back(&self.links, object as u32),
            Place::Dispatched => {}
        }
    }

    fn remove(&mut self, object: usize) -> Option<H> {
        self.entries[object].as_ref()?;
        self.move_to(Place::Dispatched, object);
        let Entry { handle, volume, since, .. } = self.entries[object].take()?;
        self.volumes[volume].objects -= 1;
        for flush in &mut self.flushes {
            let is_covered = flush.volume == volume && flush.only.is_none_or(|only| only == object);
            flush.objects_left -= usize::from(is_covered && since <= flush.arrived);
        }
        Some(handle)
    }
}
