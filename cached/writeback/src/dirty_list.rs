//! Which objects are dirty, and which of them is written back next.
//!
//! An object gets a *dirty sequence number* with its first write since its last write-back began.
//! The next write-back carries all writes from that number on. A flush waits for the numbers that
//! were given out before it arrived. So it covers every earlier write, and no later one delays it.

use std::time::{Duration, Instant};

use xseg::Fault;

use crate::flushes::{EndedWriteBack, Flushes, Scope, Sequence};
use crate::queues::{Position, Queue, Queues};

/// The most objects that are written back at once.
pub const MAX_WRITE_BACKS: usize = 64;
/// The most write-backs of one volume, and the most that start with nobody waiting for them. The
/// rest are kept free, so that one volume's flood of writes does not delay another's flush.
const SHARED_WRITE_BACKS: usize = MAX_WRITE_BACKS * 3 / 4;
/// While that many are under way, a volume may have this many that somebody waits for. So a second
/// flood does not take the rest for long.
const CONTENDED_WRITE_BACKS: usize = MAX_WRITE_BACKS - SHARED_WRITE_BACKS;
/// Up to this many in all, a volume with no write-back may start one that nobody waits for. Its dirty
/// data then drains even while another volume's write-backs hang.
const FIRST_WRITE_BACKS: usize = MAX_WRITE_BACKS * 7 / 8;
/// How long an object backs off after the store has failed it.
const BACK_OFF: Duration = Duration::from_millis(500);
/// The time between two retries while the store keeps failing, however many objects wait for one.
const RETRY_GAP: Duration = Duration::from_millis(100);

/// What the caller should do next.
#[derive(Debug, PartialEq, Eq)]
pub enum Action<'a, H> {
    /// Answer the flush with this id.
    CompleteFlush(u32, Result<(), Fault>),
    /// Write back the object with this handle. Call [`DirtyList::write_back_began`] before reading
    /// its data, and [`DirtyList::write_back_ended`] afterwards.
    WriteBack(&'a H),
    /// Nothing, until the next event or this time.
    Wait(Option<Instant>),
}

/// How badly an object is wanted in the store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    /// Its memory is wanted. If the store has just failed it, it goes on backing off.
    Evicted,
    /// A request waits for it, and will fail if the store fails again. So it is tried at once.
    Awaited,
}

/// How write-back is faring.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Health {
    /// How many objects are dirty.
    pub dirty_objects: usize,
    /// How many of those the store failed in their last write-back.
    pub failing_objects: usize,
    /// The store's last fault, while some object is still failing.
    pub fault: Option<Fault>,
}

#[derive(Debug)]
struct Entry<H> {
    handle: H,
    position: Position,
    /// The number of the oldest write that no write-back carries.
    unsent: Option<Sequence>,
    /// The numbers of the oldest write that the write-back under way carries, and of its own start.
    sending: Option<(Sequence, Sequence)>,
    /// When the `unsent` write was made, or the last write-back failed.
    waiting_since: Instant,
    /// Somebody has asked for the object while it was being written back.
    is_urgent_afterwards: bool,
    is_deleted: bool,
    has_failed: bool,
}

/// The dirty objects of a cache, and the flushes that wait for them.
///
/// Objects and volumes are known by their indexes in the caller's own tables. The list keeps one
/// handle `H` for each dirty object, and gives it back when the object is clean.
#[derive(Debug)]
pub struct DirtyList<H> {
    /// By object. An object has an entry exactly while it is in one of the queues.
    entries: Box<[Option<Entry<H>>]>,
    queues: Queues,
    flushes: Flushes,
    sequence: Sequence,
    max_age: Duration,
    failing_objects: usize,
    last_fault: Option<Fault>,
    /// The earliest time for the next retry, while retries keep failing.
    next_retry: Option<Instant>,
}

impl<H> DirtyList<H> {
    /// A list with room for so many `objects`, `volumes` and waiting `flushes`. An object that nobody
    /// waits for is written back once it has been dirty for `max_age`.
    pub fn new(objects: usize, volumes: usize, flushes: usize, max_age: Duration) -> Self {
        Self {
            entries: (0..objects).map(|_| None).collect(),
            queues: Queues::new(objects, volumes),
            flushes: Flushes::new(flushes),
            sequence: Sequence::default(),
            max_age,
            failing_objects: 0,
            last_fault: None,
            next_retry: None,
        }
    }

    /// Event: `object` was written. This must come before the write is acknowledged. It need not be
    /// repeated until the object's next write-back has begun, or the object was deleted.
    ///
    /// # Panics
    /// If the object is already dirty, and counts for another volume.
    pub fn written(
        &mut self,
        object: usize,
        volume: usize,
        now: Instant,
        handle: impl FnOnce() -> H,
    ) {
        let unsent = Some(self.sequence.advance());
        let Some(entry) = &mut self.entries[object] else {
            self.entries[object] = Some(Entry {
                handle: handle(),
                position: self.queues.add(object, volume),
                unsent,
                sending: None,
                waiting_since: now,
                is_urgent_afterwards: false,
                is_deleted: false,
                has_failed: false,
            });
            return;
        };
        assert_eq!(entry.position.volume(), volume, "a dirty object stays with its volume");
        entry.is_deleted = false;
        if entry.unsent.is_none() {
            (entry.unsent, entry.waiting_since) = (unsent, now);
        }
    }

    /// Event: `object` was deleted from the store and the cache. If it was dirty, it leaves the list
    /// through one more write-back, which finds no data.
    pub fn deleted(&mut self, object: usize) {
        self.entries[object].iter_mut().for_each(|entry| entry.is_deleted = true);
        self.expedite(object, Urgency::Awaited);
    }

    /// Event: `object` should be written back ahead of its age, if it is dirty.
    pub fn expedite(&mut self, object: usize, urgency: Urgency) {
        let Some(entry) = &mut self.entries[object] else { return };
        match (entry.position.queue(), urgency) {
            (Queue::Writing, _) => entry.is_urgent_afterwards = true,
            (Queue::Aging, _) | (Queue::BackingOff, Urgency::Awaited) => {
                self.queues.move_to(Queue::Urgent, object, &mut entry.position);
            }
            (Queue::BackingOff, Urgency::Evicted) | (Queue::Urgent, _) => {}
        }
    }

    /// Event: a flush has arrived. [`poll`](Self::poll) gives its `id` back once the store has every
    /// earlier write in `scope`, or has failed a write-back that began after this call.
    pub fn flush(&mut self, id: u32, scope: Scope) {
        let dirty_objects = match scope {
            Scope::All => {
                for index in 0..self.queues.dirty_volumes().len() {
                    self.expedite_volume(self.queues.dirty_volumes()[index]);
                }
                self.queues.objects()
            }
            Scope::Volume(volume) => {
                self.expedite_volume(volume);
                self.queues.objects_of(volume)
            }
            Scope::Object(object) => {
                self.expedite(object, Urgency::Awaited);
                usize::from(self.entries[object].is_some())
            }
        };
        self.flushes.add(id, scope, self.sequence, dirty_objects);
    }

    fn expedite_volume(&mut self, volume: usize) {
        for queue in [Queue::BackingOff, Queue::Aging] {
            while let Some(object) = self.queues.front(volume, queue) {
                self.expedite(object, Urgency::Awaited);
            }
        }
    }

    /// Event: the write-back of `object` is about to read its data. Later writes need another one.
    ///
    /// # Panics
    /// If [`poll`](Self::poll) has not asked for this write-back.
    pub fn write_back_began(&mut self, object: usize) {
        let began = self.sequence.advance();
        let entry = self.entries[object].as_mut().expect("only a dirty object is written back");
        assert!(entry.position.queue() == Queue::Writing && entry.sending.is_none());
        let oldest_write = entry.unsent.take().expect("a queued object has an unsent write");
        entry.sending = Some((oldest_write, began));
        entry.is_urgent_afterwards = false;
    }

    /// Event: the write-back of `object` has ended. If the object is clean now, returns its handle.
    ///
    /// # Panics
    /// If no write-back of the object has begun.
    pub fn write_back_ended(
        &mut self,
        object: usize,
        result: Result<(), Fault>,
        now: Instant,
    ) -> Option<H> {
        let entry = self.entries[object].as_mut().expect("only a dirty object is written back");
        let (oldest_write, began) = entry.sending.take().expect("the write-back has begun");
        let (volume, later_write) = (entry.position.volume(), entry.unsent);
        let ended = EndedWriteBack { object, volume, oldest_write, began, later_write, result };
        let flush_needs_another = self.flushes.write_back_ended(&ended);

        self.failing_objects -= usize::from(entry.has_failed);
        entry.has_failed = result.is_err();
        self.failing_objects += usize::from(entry.has_failed);
        match result {
            Ok(()) => self.next_retry = None,
            Err(fault) => {
                (entry.unsent, entry.waiting_since) = (Some(oldest_write), now);
                self.last_fault = Some(fault);
            }
        }

        if entry.unsent.is_none() {
            let entry = self.entries[object].take()?;
            self.queues.remove(object, entry.position);
            return Some(entry.handle);
        }
        let queue = match result {
            _ if flush_needs_another => Queue::Urgent,
            Err(_) => Queue::BackingOff,
            Ok(()) if entry.is_urgent_afterwards => Queue::Urgent,
            Ok(()) => Queue::Aging,
        };
        self.queues.move_to(queue, object, &mut entry.position);
        None
    }

    /// The next thing to do. Call it after every event, until it says to wait.
    ///
    /// `is_under_pressure` says whether a volume's objects are due whatever their age. Poll again
    /// when its answer changes.
    pub fn poll(
        &mut self,
        now: Instant,
        is_under_pressure: impl Fn(usize) -> bool,
    ) -> Action<'_, H> {
        if let Some((id, result)) = self.flushes.take_complete() {
            return Action::CompleteFlush(id, result);
        }
        if self.queues.writing() >= MAX_WRITE_BACKS {
            return Action::Wait(None);
        }
        let is_contended = self.queues.writing() >= SHARED_WRITE_BACKS;
        let limit = if is_contended { CONTENDED_WRITE_BACKS } else { SHARED_WRITE_BACKS };
        let object = match self.queues.next_urgent(limit) {
            Some(object) => object,
            None if self.queues.writing() >= FIRST_WRITE_BACKS => return Action::Wait(None),
            None => match self.next_due(now, is_contended, is_under_pressure) {
                Some((due, object)) if due <= now => object,
                later => return Action::Wait(later.map(|(due, _)| due)),
            },
        };
        let entry = self.entries[object].as_mut().expect("a queued object has an entry");
        if entry.position.queue() == Queue::BackingOff {
            self.next_retry = Some(now + RETRY_GAP);
        }
        self.queues.move_to(Queue::Writing, object, &mut entry.position);
        Action::WriteBack(&entry.handle)
    }

    /// Among the objects that nobody waits for, the next to go, and when it is due. Of those that are
    /// due `now`, that is one of the volume with the fewest write-backs under way.
    fn next_due(
        &self,
        now: Instant,
        is_contended: bool,
        is_under_pressure: impl Fn(usize) -> bool,
    ) -> Option<(Instant, usize)> {
        let due_in = |volume, queue| {
            let object = self.queues.front(volume, queue)?;
            let since = self.entries[object].as_ref()?.waiting_since;
            let due = match queue {
                Queue::BackingOff => self.next_retry.unwrap_or(since).max(since + BACK_OFF),
                _ if is_under_pressure(volume) => since,
                _ => since + self.max_age,
            };
            Some((due.max(now), self.queues.writing_of(volume), due, object))
        };
        let may_start = |&&volume: &&usize| !is_contended || self.queues.writing_of(volume) == 0;
        let volumes = self.queues.dirty_volumes().iter().filter(may_start);
        let fronts = volumes
            .flat_map(|&volume| [Queue::Aging, Queue::BackingOff].map(|it| due_in(volume, it)));
        let first = fronts.flatten().min_by_key(|&(start, writing, due, _)| (start, writing, due));
        first.map(|(_, _, due, object)| (due, object))
    }

    /// Whether `volume` has no dirty object.
    pub fn is_clean(&self, volume: usize) -> bool {
        self.queues.objects_of(volume) == 0
    }

    /// How many objects are dirty, and whether the store takes them.
    pub fn health(&self) -> Health {
        Health {
            dirty_objects: self.queues.objects(),
            failing_objects: self.failing_objects,
            fault: self.last_fault.filter(|_| self.failing_objects > 0),
        }
    }

    /// The handles of the dirty objects, except those that were deleted.
    pub fn existing_objects(&self) -> impl Iterator<Item = &H> {
        let entries = self.queues.iter().filter_map(|object| self.entries[object].as_ref());
        entries.filter(|entry| !entry.is_deleted).map(|entry| &entry.handle)
    }
}
