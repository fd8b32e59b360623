//! Which layer each object of an open volume comes from.
//!
//! The map is never stored. An object belongs to the topmost layer in which it exists, and a copy
//! appears whole or not at all. So listing the layers' objects gives the correct map, even after a
//! crash.
//!
//! A layer's *level* is its position in the volume's stack, counted from 1 at the bottom.

use std::io::Write;

use xseg::payload::Presence;
use xseg::{Namespace, ObjectName};

use crate::catalog::Seal;

/// One layer of an open volume.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Layer {
    pub(crate) id: u64,
    /// `None` while the layer can still change.
    pub(crate) seal: Option<Seal>,
    /// What the names of its objects begin with: the id in hexadecimal, and a dot.
    prefix: [u8; 17],
}

impl Layer {
    pub(crate) fn new(id: u64, seal: Option<Seal>) -> Self {
        let mut prefix = [0; _];
        write!(&mut prefix[..], "{id:016x}.").expect("sixteen digits and a dot fit");
        Self { id, seal, prefix }
    }

    pub(crate) fn prefix(&self) -> ObjectName {
        ObjectName::new(Namespace::DATA, &self.prefix).expect("the prefix is short")
    }

    #[inline]
    pub(crate) fn object(&self, number: u32) -> ObjectName {
        ObjectName::numbered(Namespace::DATA, &self.prefix, number).expect("the prefix is short")
    }
}

/// The map's entry for one object, which is packed into 32 bits. A hole packs to 0, so the pages of
/// a large thin volume's map are never touched and take no memory.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Slot {
    /// The level of the topmost layer that has the object, or 0 if none has it.
    pub(crate) level: u32,
    /// The object in that layer has no bytes. It reads as zeros, and hides the lower layers'
    /// object.
    pub(crate) empty: bool,
    /// A lower layer may have the object too, so deleting it would uncover old data.
    pub(crate) shadows: bool,
    /// A request that copies, empties or deletes the object is in flight. Other changes must wait.
    pub(crate) busy: bool,
    /// How many writes and zeroes to the object are in flight.
    pub(crate) writers: u32,
}

const LEVEL_BITS: u32 = 12;
const MAX_LEVEL: u32 = (1 << LEVEL_BITS) - 1;
/// The largest `writers` that fits in the bits that the level and the three flags leave free.
pub(crate) const MAX_WRITERS: u32 = u32::MAX >> (LEVEL_BITS + 3);
const _: () = assert!(crate::catalog::MAX_DEPTH < MAX_LEVEL as usize);

impl Slot {
    pub(crate) fn has_data(self) -> bool {
        self.level != 0 && !self.empty
    }

    #[inline]
    pub(crate) fn has_change_in_flight(self) -> bool {
        self.busy || self.writers > 0
    }

    /// The slot once the object also exists in `level`, which is no lower than its present level.
    pub(crate) fn moved_to(self, level: u32, empty: bool) -> Self {
        // If the object moves up, whatever it was before is now underneath it.
        let shadows = if self.level == level { self.shadows } else { self.level != 0 };
        Self { level, empty, shadows, ..self }
    }

    /// From the lowest bit up: `level`, `empty`, `shadows`, `busy` and `writers`.
    fn unpack(bits: u32) -> Self {
        let flag = |index: u32| bits >> (LEVEL_BITS + index) & 1 == 1;
        let (level, writers) = (bits % (1 << LEVEL_BITS), bits >> (LEVEL_BITS + 3));
        Self { level, empty: flag(0), shadows: flag(1), busy: flag(2), writers }
    }

    fn pack(self) -> u32 {
        assert!(self.level <= MAX_LEVEL && self.writers <= MAX_WRITERS, "a slot overflows");
        let flags =
            u32::from(self.empty) | u32::from(self.shadows) << 1 | u32::from(self.busy) << 2;
        self.level | (flags | self.writers << 3) << LEVEL_BITS
    }
}

/// The layers of an open volume, and a [`Slot`] for each of its objects.
#[derive(Debug)]
pub(crate) struct Map {
    /// Bottom first.
    layers: Vec<Layer>,
    /// Packed slots, by object number.
    slots: Vec<u32>,
}

impl Map {
    pub(crate) fn new(layers: Vec<Layer>, objects: u32) -> Self {
        Self { layers, slots: vec![0; objects as usize] }
    }

    /// Records an object that a scan has found. The layers must be added from the bottom up.
    pub(crate) fn add_found(&mut self, level: u32, number: u32, presence: Presence) {
        self.set(number, self.slot(number).moved_to(level, presence == Presence::Empty));
    }

    #[inline]
    pub(crate) fn slot(&self, number: u32) -> Slot {
        Slot::unpack(self.slots[number as usize])
    }

    #[inline]
    pub(crate) fn set(&mut self, number: u32, slot: Slot) {
        self.slots[number as usize] = slot.pack();
    }

    pub(crate) fn top_level(&self) -> u32 {
        self.layers.len() as u32
    }

    pub(crate) fn layer(&self, level: u32) -> &Layer {
        &self.layers[level as usize - 1]
    }

    pub(crate) fn top(&self) -> &Layer {
        self.layer(self.top_level())
    }

    /// Whether `slot`'s object, which must exist, comes from a layer below the top one.
    #[inline]
    pub(crate) fn is_inherited(&self, slot: Slot) -> bool {
        slot.level != self.top_level()
    }

    /// Seals the top layer with `seal`, and puts the new layer `id` on it. Every object is now
    /// inherited.
    pub(crate) fn push_layer(&mut self, id: u64, seal: Seal) {
        let top = self.layers.len() - 1;
        self.layers[top].seal = Some(seal);
        if self.top_level() == MAX_LEVEL {
            self.drop_unused_layers();
        }
        self.layers.push(Layer::new(id, None));
    }

    /// For the simulation: puts unused layers under a map that has no object yet, until only
    /// `free_levels` are left. Returns how many layers it has added.
    pub(crate) fn use_up_levels(&mut self, free_levels: u32) -> u32 {
        let added = (MAX_LEVEL - self.top_level()).saturating_sub(free_levels);
        self.layers.splice(
            ..0,
            std::iter::repeat_n(Layer::new(0, Some(Seal { epoch: None })), added as usize),
        );
        added
    }

    /// Drops the layers that no object comes from, and renumbers the levels.
    ///
    /// Each snapshot of an open volume adds a level, even if it is removed again, so the levels can
    /// run out. This always frees some: a layer that an object comes from is still in the catalog,
    /// and the catalog allows fewer layers under a volume than there are levels.
    fn drop_unused_layers(&mut self) {
        let mut is_used = vec![false; self.layers.len() + 1];
        self.slots.iter().for_each(|&bits| is_used[Slot::unpack(bits).level as usize] = true);
        let mut new_levels = vec![0; is_used.len()];
        for (level, layer) in (1..).zip(std::mem::take(&mut self.layers)) {
            if is_used[level] {
                self.layers.push(layer);
                new_levels[level] = self.top_level();
            }
        }
        // Holes are skipped, so that their pages stay untouched.
        for bits in self.slots.iter_mut().filter(|bits| **bits != 0) {
            let slot = Slot::unpack(*bits);
            *bits = Slot { level: new_levels[slot.level as usize], ..slot }.pack();
        }
    }

    pub(crate) fn resize(&mut self, objects: u32) {
        // Holes are skipped, so that their pages stay untouched.
        let mut slots = vec![0; objects as usize];
        for (new, &old) in slots.iter_mut().zip(&self.slots).filter(|(_, old)| **old != 0) {
            *new = old;
        }
        self.slots = slots;
    }

    /// The first object after `from` that differs from it in having data, or `limit` if none before
    /// that does.
    pub(crate) fn run_end(&self, from: u32, limit: u32) -> u32 {
        let has_data = self.slot(from).has_data();
        (from..limit).find(|&number| self.slot(number).has_data() != has_data).unwrap_or(limit)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn objects_stay_in_their_layers_through_any_number_of_snapshots() {
        let (mut map, mut layers) = (Map::new(vec![Layer::new(0, None)], 100), [None; 100]);
        for id in 0..3 * u64::from(MAX_LEVEL) {
            // The last object stays a hole, and the first stays in the first layer.
            let number = if id == 0 { 0 } else { 1 + id as u32 % 98 };
            map.set(number, map.slot(number).moved_to(map.top_level(), number % 2 == 1));
            layers[number as usize] = Some(id);
            map.push_layer(id + 1, Seal { epoch: None });
            for (number, layer) in (0..).zip(layers) {
                let slot = map.slot(number);
                assert_eq!((slot.level != 0).then(|| map.layer(slot.level).id), layer);
                assert_eq!(slot.has_data(), layer.is_some() && number % 2 == 0);
            }
        }
    }

    #[test]
    fn a_full_slot_keeps_its_fields_apart_and_one_more_is_refused() {
        let full = Slot { level: MAX_LEVEL, writers: MAX_WRITERS, ..Slot::default() };
        let found = Slot::unpack(full.pack());
        assert_eq!((found.level, found.writers), (MAX_LEVEL, MAX_WRITERS));
        assert!(!found.empty && !found.shadows && !found.busy);
        for over in
            [Slot { level: MAX_LEVEL + 1, ..full }, Slot { writers: MAX_WRITERS + 1, ..full }]
        {
            assert!(std::panic::catch_unwind(|| over.pack()).is_err());
        }
    }
}
