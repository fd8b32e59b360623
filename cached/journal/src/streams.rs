//! The table of streams. A volume has one at most.

use xseg::VolumeId;

use crate::stream::Stream;

/// A stream keeps its slot for life, so that replies can find it.
pub(crate) struct Streams {
    slots: Box<[Option<Stream>]>,
    /// The slots in use, in the order of their volumes.
    by_volume: Vec<(VolumeId, usize)>,
}

impl Streams {
    pub(crate) fn new(capacity: usize) -> Self {
        Self {
            slots: (0..capacity).map(|_| None).collect(),
            by_volume: Vec::with_capacity(capacity),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.by_volume.len()
    }

    pub(crate) fn has_room(&self) -> bool {
        self.len() < self.slots.len()
    }

    fn search(&self, volume: VolumeId) -> Result<usize, usize> {
        self.by_volume.binary_search_by_key(&volume, |&(volume, _)| volume)
    }

    /// # Panics
    /// If there is no room, or the volume has a stream.
    pub(crate) fn insert(&mut self, stream: Stream) {
        let index = self.search(stream.volume()).expect_err("a volume has one stream");
        let slot = self.slots.iter().position(Option::is_none).expect("there is room");
        self.by_volume.insert(index, (stream.volume(), slot));
        self.slots[slot] = Some(stream);
    }

    pub(crate) fn get(&self, volume: VolumeId) -> Option<&Stream> {
        self.slots[self.by_volume[self.search(volume).ok()?].1].as_ref()
    }

    pub(crate) fn get_mut(&mut self, volume: VolumeId) -> Option<&mut Stream> {
        self.slots[self.by_volume[self.search(volume).ok()?].1].as_mut()
    }

    pub(crate) fn in_slot(&mut self, slot: usize) -> &mut Stream {
        self.slots[slot].as_mut().expect("a stream stays until its requests are back")
    }

    /// Stream number `index`, and its slot.
    pub(crate) fn nth(&mut self, index: usize) -> (usize, &mut Stream) {
        let (_, slot) = self.by_volume[index];
        (slot, self.in_slot(slot))
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Stream> {
        self.by_volume.iter().filter_map(|&(_, slot)| self.slots[slot].as_ref())
    }

    pub(crate) fn for_each(&mut self, mut change: impl FnMut(&mut Stream)) {
        (0..self.len()).for_each(|index| change(self.nth(index).1));
    }

    /// Drops the streams that are over. Returns whether there were any.
    pub(crate) fn sweep(&mut self) -> bool {
        let before = self.len();
        self.by_volume.retain(|&(_, slot)| self.slots[slot].take_if(|it| it.is_over()).is_none());
        self.len() < before
    }
}
