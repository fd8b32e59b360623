//! The index of objects, and the accounts that follow each object's life.

use std::sync::atomic::Ordering::{AcqRel, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicUsize};
use std::time::Duration;

use bucketpool::{Counts, PrefetchHint, State};
use records::ObjectRecord;
use waiting::{Resource, Waits};
use writeback::Urgency;
use xcache::{Cache, Hooks, NodeIndex};
use xworkq::WorkQueue;

use crate::dirty::SharedDirtyList;
use crate::job::Waiter;
use crate::object::Object;
use crate::uptime::{AtomicUptime, Uptime};
use crate::volumes::{VolumeSlot, Volumes};

const NO_VOLUME: u16 = u16::MAX;

/// Objects by name, in LRU order as second chances approximate it.
pub(crate) type Index = Cache<Accounts>;
/// A counted reference to an object in the index.
pub(crate) type Entry<'a> = xcache::Ref<'a, Accounts>;

/// How many of these buckets are neither dirty nor loading.
pub(crate) fn evictable(counts: Counts) -> usize {
    counts.of(State::Valid) + counts.of(State::Invalid)
}

/// What the index keeps for one object.
#[derive(Default)]
pub(crate) struct Node {
    queue: WorkQueue<Object>,
    is_release_queued: AtomicBool,
    was_reinserted: AtomicBool,
    prefetch_hint: PrefetchHint,
}

impl Node {
    /// The only way to the object's state.
    #[inline]
    pub(crate) fn queue(&self) -> &WorkQueue<Object> {
        &self.queue
    }

    #[inline]
    pub(crate) fn prefetch_hint(&self) -> &PrefetchHint {
        &self.prefetch_hint
    }

    /// Returns whether the caller may submit a job to release the object's clean buckets. One such
    /// job is queued at a time, so that evictions cannot fill the pool of jobs.
    pub(crate) fn begin_release(&self) -> bool {
        !self.is_release_queued.swap(true, AcqRel)
    }

    /// Whether the object has come back from eviction since this was last asked.
    pub(crate) fn take_reinserted(&self) -> bool {
        self.was_reinserted.load(Relaxed) && self.was_reinserted.swap(false, Relaxed)
    }

    /// The job to release clean buckets has begun to run.
    pub(crate) fn end_release(&self) {
        self.is_release_queued.store(false, Release);
    }
}

/// Who has what: each volume's buckets, the dirty objects, and those who wait for either to go.
///
/// These are the index's hooks, because they must follow an object out of the index.
pub(crate) struct Accounts {
    volumes: Volumes,
    dirty: SharedDirtyList,
    waits: Waits<Waiter>,
    /// Each node's volume, so that a victim can be chosen without entering its work queue.
    node_volumes: Box<[AtomicU16]>,
    /// Likewise, whether the last record that each node took has a long label.
    node_has_long_label: Box<[AtomicBool]>,
    /// Likewise, when a request last came for each, to a second. It is "never" after a scan.
    node_last_used: Box<[AtomicUptime]>,
    /// How many objects are in the dirty list, and of how many volumes. These need no lock.
    dirty_objects: AtomicUsize,
    dirty_volumes: AtomicUsize,
}

impl Accounts {
    pub(crate) fn new(
        volumes: Volumes,
        dirty: SharedDirtyList,
        waits: Waits<Waiter>,
        nodes: usize,
    ) -> Self {
        let node_volumes = (0..nodes).map(|_| AtomicU16::new(NO_VOLUME)).collect();
        let node_has_long_label = (0..nodes).map(|_| AtomicBool::new(false)).collect();
        let node_last_used = (0..nodes).map(|_| AtomicUptime::default()).collect();
        let (dirty_objects, dirty_volumes) = Default::default();
        Self {
            volumes,
            dirty,
            waits,
            node_volumes,
            node_has_long_label,
            node_last_used,
            dirty_objects,
            dirty_volumes,
        }
    }

    #[inline]
    pub(crate) fn volumes(&self) -> &Volumes {
        &self.volumes
    }

    #[inline]
    pub(crate) fn dirty(&self) -> &SharedDirtyList {
        &self.dirty
    }

    #[inline]
    pub(crate) fn waits(&self) -> &Waits<Waiter> {
        &self.waits
    }

    /// Accounts for a change to the buckets of one of `volume`'s objects, and wakes those who can use
    /// what it has freed. Every change to an object's buckets comes through here.
    #[inline]
    pub(crate) fn buckets_changed(&self, volume: VolumeSlot, before: Counts, after: Counts) {
        self.volumes.get(volume).quota().account(before, after);
        let has_fallen = |count: fn(&Counts) -> usize| count(&after) < count(&before);
        // A bucket that is no longer dirty or loading can be evicted.
        if has_fallen(Counts::claimed) || has_fallen(|it| it.unstored() + it.of(State::Loading)) {
            self.waits.released(Resource::Buckets);
        }
        // The pool's total can count a bucket twice while it goes from being written to being dirty
        // again. A writer that was turned away by that must get another try.
        if has_fallen(Counts::unstored) || has_fallen(|it| it.of(State::Writing)) {
            self.waits.released(Resource::DirtyRoom);
        }
    }

    /// An evicted object is back in the LRU order. While it was out, its buckets were beyond the reach
    /// of eviction, and somebody may have begun to wait for them. That goes for dirty ones too: a new
    /// write can keep them dirty, and only another eviction has them written back soon.
    pub(crate) fn object_reinserted(&self, counts: Counts) {
        if counts.claimed() > 0 {
            self.waits.released(Resource::Buckets);
        }
    }

    pub(crate) fn dirty_objects(&self) -> usize {
        self.dirty_objects.load(SeqCst)
    }

    pub(crate) fn dirty_volumes(&self) -> usize {
        self.dirty_volumes.load(Relaxed)
    }

    /// One of `volume`'s objects has entered the dirty list. The caller has that list locked.
    pub(crate) fn object_dirtied(&self, volume: VolumeSlot) {
        let is_first = self.volumes.get(volume).quota().add_dirty_object();
        self.dirty_volumes.fetch_add(is_first.into(), Relaxed);
        self.dirty_objects.fetch_add(1, SeqCst);
    }

    /// An object has left the dirty list, which the caller has locked. Evicting it would now free its
    /// record at once.
    pub(crate) fn object_cleaned(&self, volume: VolumeSlot, node: NodeIndex) {
        let was_last = self.volumes.get(volume).quota().remove_dirty_object();
        self.dirty_volumes.fetch_sub(was_last.into(), Relaxed);
        self.dirty_objects.fetch_sub(1, SeqCst);
        self.waits.released(Resource::DirtyRoom);
        if self.has_long_label(node) {
            self.waits.released(Resource::Buckets);
        }
    }

    /// Gives an object's record back to the pool, with all of its buckets, and accounts for that.
    pub(crate) fn release_record(&self, volume: VolumeSlot, record: ObjectRecord) {
        let (counts, had_long_label) =
            (record.buckets().counts(), record.buckets().has_long_label());
        record.release();
        self.buckets_changed(volume, counts, Counts::default());
        // A task that is short of a long label waits in the queue for buckets.
        if had_long_label {
            self.waits.released(Resource::Buckets);
        }
    }

    pub(crate) fn volume_of(&self, node: NodeIndex) -> Option<VolumeSlot> {
        let slot = self.node_volumes[node.get()].load(Relaxed);
        (slot != NO_VOLUME).then(|| VolumeSlot::from_index(slot.into()))
    }

    pub(crate) fn note_volume(&self, node: NodeIndex, volume: Option<VolumeSlot>) {
        let slot = volume.map_or(NO_VOLUME, |slot| slot.index() as u16);
        self.node_volumes[node.get()].store(slot, Relaxed);
    }

    pub(crate) fn last_used(&self, node: NodeIndex) -> &AtomicUptime {
        &self.node_last_used[node.get()]
    }

    /// Seldom writes, since threads at neighbouring nodes share the cache line.
    #[inline]
    pub(crate) fn note_use(&self, node: NodeIndex, now: Uptime) {
        if !self.last_used(node).get().is_within(Duration::from_secs(1), now) {
            self.last_used(node).set(now);
        }
    }

    pub(crate) fn has_long_label(&self, node: NodeIndex) -> bool {
        self.node_has_long_label[node.get()].load(Relaxed)
    }

    pub(crate) fn note_record(&self, node: NodeIndex, record: &ObjectRecord) {
        self.node_has_long_label[node.get()].store(record.buckets().has_long_label(), Relaxed);
    }
}

impl Hooks for Accounts {
    type Value = Node;

    fn node_init(&self, _: NodeIndex) -> Node {
        Node::default()
    }

    /// The dirty list's handle keeps an evicted object alive, so have it written back soon.
    fn evict(&self, entry: &Entry<'_>) {
        self.dirty.update(|list| list.expedite(entry.index().get(), Urgency::Evicted));
    }

    fn reinsert(&self, entry: &Entry<'_>) {
        entry.was_reinserted.store(true, Relaxed);
    }

    /// The last reference to an evicted object is gone.
    fn put(&self, _: &[u8], node: &mut Node) {
        let Object { mut contents, backlog, write_back, .. } = std::mem::take(node.queue.get_mut());
        assert!(backlog.is_empty() && !write_back.is_listed(), "a busy object is referenced");
        let Some(volume) = contents.volume() else { return };
        if let Some(record) = contents.take_record() {
            assert!(!record.is_dirty(), "an object leaves the cache only when the store has it");
            self.release_record(volume, record);
        }
        self.volumes.unpin(volume);
    }
}
