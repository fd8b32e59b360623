//! Which layer each object of an open volume comes from.
//!
//! The map is never stored. An object belongs to the topmost layer in which it exists, and a copy
//! appears whole or not at all. So listing the layers gives the correct map, even after a crash.
//!
//! A trim of part of an inherited object leaves a *mask*: a small object with a byte for each sector,
//! which is not 0 if the sector reads as zeros. The topmost mask above the object applies.
//!
//! A layer's *level* is the number by which the map knows it, counted from 1.

use std::io::Write;

use xseg::{Namespace, ObjectName};

use crate::Error;
use crate::catalog::Seal;
use crate::listing::{Entry, Kind, Listing, View};

/// A mask is named like an object of the layer whose id also has this bit. No layer's own id has it.
const MASKS: u64 = 1 << 63;

/// One layer of an open volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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

    pub(crate) fn mask_prefix(&self) -> ObjectName {
        Self::new(self.id | MASKS, None).prefix()
    }

    pub(crate) fn mask(&self, number: u32) -> ObjectName {
        Self::new(self.id | MASKS, None).object(number)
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
    /// How many writes and zeroes to the object or its mask are in flight.
    pub(crate) writers: u32,
}

const LEVEL_BITS: u32 = 20;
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

    /// The slot once the object also exists in `level`, whose layer is no lower than its present one.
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

/// What is known of an inherited object beside its slot: the level of its mask, or 0 for none.
const MASK_LEVEL: u32 = MAX_LEVEL;
/// A request to replace the object has failed, so the top layer may have it after all.
const IN_DOUBT: u32 = 1 << LEVEL_BITS;
/// The levels are renumbered when there are this many, and whenever they have doubled since.
const FIRST_RENUMBERING: u32 = 4096;
const TOO_MANY_LAYERS: Error =
    Error::Limit("a volume has data from a million snapshots at most; copy it to a new one");

/// The layers of an open volume, and a [`Slot`] for each of its objects.
#[derive(Debug)]
pub(crate) struct Map {
    /// By level, less one.
    layers: Vec<Layer>,
    top_level: u32,
    /// Packed slots, by object number.
    slots: Vec<u32>,
    /// By object number: [`MASK_LEVEL`] and [`IN_DOUBT`].
    notes: Vec<u32>,
    /// Until this is set, `notes` is all zeros, and reads need not look at it.
    has_notes: bool,
    /// The number of levels at which unused ones are next dropped.
    renumber_at: u32,
}

impl Map {
    pub(crate) fn new(top: Layer, objects: u32) -> Self {
        let [slots, notes] = [(); 2].map(|()| vec![0; objects as usize]);
        let (has_notes, renumber_at) = (false, FIRST_RENUMBERING);
        Self { layers: vec![top], top_level: 1, slots, notes, has_notes, renumber_at }
    }

    /// Records what a layer holds. The layers must be added from the top down, with one `view`.
    pub(crate) fn add_below(&mut self, listing: &Listing, view: &mut View) -> Result<(), Error> {
        let is_top = |origin: &Layer| if origin.id == self.top().id { self.top_level } else { 0 };
        let mut levels = Vec::from_iter(listing.origins.iter().map(is_top));
        let end = view.end();
        for entry in listing.entries.iter().filter(|entry| entry.number < end) {
            let number = entry.number;
            if !view.meet(entry) {
                if !entry.kind.is_mask() {
                    self.set(number, Slot { shadows: true, ..self.slot(number) });
                }
                continue;
            }
            let level = &mut levels[entry.origin as usize];
            if *level == 0 {
                *level = self.add_level(*listing.origin(entry)).ok_or(TOO_MANY_LAYERS)?;
            }
            match entry.kind {
                Kind::Data | Kind::Empty => {
                    self.set(number, Slot::default().moved_to(*level, entry.kind == Kind::Empty));
                }
                _ => self.set_note(number, *level),
            }
        }
        Ok(())
    }

    fn add_level(&mut self, layer: Layer) -> Option<u32> {
        (self.levels() < MAX_LEVEL).then(|| self.layers.push(layer)).map(|()| self.levels())
    }

    fn levels(&self) -> u32 {
        self.layers.len() as u32
    }

    /// Takes every object to hide another, so that a trim empties it and does not delete it.
    pub(crate) fn assume_shadows(&mut self) {
        for bits in self.slots.iter_mut().filter(|bits| **bits != 0) {
            *bits = Slot { shadows: true, ..Slot::unpack(*bits) }.pack();
        }
    }

    #[inline]
    pub(crate) fn slot(&self, number: u32) -> Slot {
        Slot::unpack(self.slots[number as usize])
    }

    #[inline]
    pub(crate) fn set(&mut self, number: u32, slot: Slot) {
        self.slots[number as usize] = slot.pack();
    }

    #[inline]
    fn note(&self, number: u32) -> u32 {
        if self.has_notes { self.notes[number as usize] } else { 0 }
    }

    fn set_note(&mut self, number: u32, note: u32) {
        if self.note(number) != note {
            (self.notes[number as usize], self.has_notes) = (note, true);
        }
    }

    /// The layer whose mask lies over object `number`, if that is inherited, has data and has a mask.
    #[inline]
    pub(crate) fn mask_layer(&self, number: u32) -> Option<&Layer> {
        let level = self.note(number) & MASK_LEVEL;
        let applies = |slot: Slot| slot.has_data() && self.is_inherited(slot);
        (level != 0 && applies(self.slot(number))).then(|| self.layer(level))
    }

    /// Records that the top layer has a mask for object `number`.
    pub(crate) fn move_mask_to_top(&mut self, number: u32) {
        self.set_note(number, self.note(number) & IN_DOUBT | self.top_level);
    }

    /// Records that object `number` is no longer inherited.
    pub(crate) fn forget_mask(&mut self, number: u32) {
        self.set_note(number, 0);
    }

    /// Records that the top layer may have object `number` after all. A mask would then have no effect.
    pub(crate) fn doubt(&mut self, number: u32) {
        self.set_note(number, self.note(number) | IN_DOUBT);
    }

    pub(crate) fn is_in_doubt(&self, number: u32) -> bool {
        self.note(number) & IN_DOUBT != 0
    }

    /// The ids of the layers that object `number` and its mask come from, or `None` if it is zeros.
    pub(crate) fn source(&self, number: u32) -> Option<(u64, Option<u64>)> {
        let slot = self.slot(number);
        let level = if self.is_in_doubt(number) { self.top_level } else { slot.level };
        slot.has_data().then(|| (self.layer(level).id, self.mask_layer(number).map(|it| it.id)))
    }

    #[inline]
    pub(crate) fn top_level(&self) -> u32 {
        self.top_level
    }

    pub(crate) fn layer(&self, level: u32) -> &Layer {
        &self.layers[level as usize - 1]
    }

    pub(crate) fn top(&self) -> &Layer {
        self.layer(self.top_level)
    }

    /// Whether `slot`'s object, which must exist, comes from a layer below the top one.
    #[inline]
    pub(crate) fn is_inherited(&self, slot: Slot) -> bool {
        slot.level != self.top_level
    }

    /// What the top layer holds that can be read.
    pub(crate) fn list_top(&self) -> Listing {
        let entry = |(number, _): (u32, _)| {
            let slot = self.slot(number);
            let kind = match self.is_inherited(slot) {
                true => {
                    self.mask_layer(number).filter(|it| *it == self.top()).map(|_| Kind::Mask)?
                }
                false if slot.empty => Kind::Empty,
                false => Kind::Data,
            };
            Some(Entry::new(number, kind, 0))
        };
        let used = (0..).zip(&self.slots).filter(|(_, bits)| **bits != 0);
        Listing::of(*self.top(), used.filter_map(entry).collect())
    }

    /// Succeeds if there is a level for [`push_layer`](Self::push_layer).
    pub(crate) fn make_room_for_layer(&mut self) -> Result<(), Error> {
        if self.levels() >= self.renumber_at {
            self.drop_unused_layers();
            self.renumber_at = (2 * self.levels()).clamp(FIRST_RENUMBERING, MAX_LEVEL);
        }
        if self.levels() < MAX_LEVEL { Ok(()) } else { Err(TOO_MANY_LAYERS) }
    }

    /// Seals the top layer with `seal`, and puts the new layer `id` on it. Every object is now
    /// inherited.
    pub(crate) fn push_layer(&mut self, id: u64, seal: Seal) {
        self.layers[self.top_level as usize - 1].seal = Some(seal);
        self.top_level = self.add_level(Layer::new(id, None)).expect("room has been made for it");
    }

    /// For the simulation: has the levels renumbered after `snapshots` more.
    pub(crate) fn renumber_after(&mut self, snapshots: u32) {
        self.renumber_at = self.levels() + snapshots;
    }

    /// Drops the lower layers that nothing comes from, and renumbers the levels. Each snapshot of an
    /// open volume adds a level, even if it is removed again.
    fn drop_unused_layers(&mut self) {
        let mut is_used = vec![false; self.layers.len() + 1];
        let words = self.slots.iter().chain(&self.notes).chain([&self.top_level]);
        words.for_each(|word| is_used[(word & MAX_LEVEL) as usize] = true);
        let mut new_levels = vec![0; is_used.len()];
        for (level, layer) in (1..).zip(std::mem::take(&mut self.layers)) {
            if is_used[level] {
                self.layers.push(layer);
                new_levels[level] = self.levels();
            }
        }
        // Holes are skipped, so that their pages stay untouched.
        let words = self.slots.iter_mut().chain(&mut self.notes).chain([&mut self.top_level]);
        for word in words.filter(|word| **word != 0) {
            *word = *word & !MAX_LEVEL | new_levels[(*word & MAX_LEVEL) as usize];
        }
    }

    pub(crate) fn resize(&mut self, objects: u32) {
        for words in [&mut self.slots, &mut self.notes] {
            // Holes are skipped, so that their pages stay untouched.
            let mut resized = vec![0; objects as usize];
            for (new, &old) in resized.iter_mut().zip(&*words).filter(|(_, old)| **old != 0) {
                *new = old;
            }
            *words = resized;
        }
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
    fn objects_and_masks_stay_in_their_layers_through_any_number_of_snapshots() {
        let (mut map, mut layers) = (Map::new(Layer::new(0, None), 100), [None; 100]);
        for id in 0..3 * u64::from(FIRST_RENUMBERING) {
            // The last object stays a hole, and the first stays in the first layer.
            let number = if id == 0 { 0 } else { 1 + id as u32 % 98 };
            map.set(number, map.slot(number).moved_to(map.top_level(), number % 2 == 1));
            layers[number as usize] = Some(id);
            if id == 5 {
                map.move_mask_to_top(0);
            }
            map.make_room_for_layer().unwrap();
            map.push_layer(id + 1, Seal { epoch: None });
            for (number, layer) in (0..).zip(layers) {
                let slot = map.slot(number);
                assert_eq!((slot.level != 0).then(|| map.layer(slot.level).id), layer);
                assert_eq!(slot.has_data(), layer.is_some() && number % 2 == 0);
            }
        }
        assert_eq!(map.source(0), Some((0, Some(5))));
        assert!(map.levels() <= FIRST_RENUMBERING);
    }

    #[test]
    fn a_map_whose_levels_are_all_used_takes_no_layer() {
        let mut map = Map::new(Layer::new(0, None), MAX_LEVEL);
        for number in 0..MAX_LEVEL - 1 {
            map.set(number, Slot::default().moved_to(map.top_level(), false));
            map.make_room_for_layer().unwrap();
            map.push_layer(u64::from(number) + 1, Seal { epoch: None });
        }
        assert!(matches!(map.make_room_for_layer(), Err(Error::Limit(_))));
        map.set(0, Slot::default());
        map.make_room_for_layer().unwrap();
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
