//! What a layer holds, and which of that a volume above it can read.

use xseg::ObjectName;

use crate::map::Layer;

/// In a listing, masks come before objects, since a mask lies over an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Kind {
    /// It says which sectors of an object further down have been trimmed.
    Mask,
    /// A mask whose own layer has the object too. It has no effect.
    VoidMask,
    Data,
    /// An object with no bytes. It reads as zeros, and hides the objects below it.
    Empty,
}

impl Kind {
    pub(crate) fn is_mask(self) -> bool {
        matches!(self, Self::Mask | Self::VoidMask)
    }
}

/// One stored object of a layer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Entry {
    pub(crate) number: u32,
    pub(crate) kind: Kind,
    /// The layer that it was written to and is named after, as an index of [`Listing::origins`].
    pub(crate) origin: u32,
    /// The layer's manifest has it, and the store does not. That is damage if anybody can read it.
    pub(crate) is_missing: bool,
}

impl Entry {
    pub(crate) fn new(number: u32, kind: Kind, origin: u32) -> Self {
        Self { number, kind, origin, is_missing: false }
    }

    /// What a listing is sorted by.
    pub(crate) fn key(&self) -> (bool, u32) {
        (!self.kind.is_mask(), self.number)
    }
}

/// The contents of one layer of the catalog. Only a merged layer has several origins.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Listing {
    pub(crate) origins: Vec<Layer>,
    pub(crate) entries: Vec<Entry>,
}

impl Listing {
    /// The listing of a layer that is not merged. `entries` may be in any order.
    pub(crate) fn of(layer: Layer, mut entries: Vec<Entry>) -> Self {
        entries.sort_by_key(Entry::key);
        let first_object = entries.partition_point(|entry| entry.kind.is_mask());
        let (masks, objects) = entries.split_at_mut(first_object);
        for mask in masks {
            if objects.binary_search_by_key(&mask.number, |object| object.number).is_ok() {
                mask.kind = Kind::VoidMask;
            }
        }
        Self { origins: vec![layer], entries }
    }

    pub(crate) fn origin(&self, entry: &Entry) -> &Layer {
        &self.origins[entry.origin as usize]
    }

    pub(crate) fn object(&self, entry: &Entry) -> ObjectName {
        let origin = self.origin(entry);
        if entry.kind.is_mask() { origin.mask(entry.number) } else { origin.object(entry.number) }
    }

    /// Adds, as missing, those of `expected` that this listing of one origin lacks.
    pub(crate) fn add_missing(&mut self, expected: impl Iterator<Item = Entry>) {
        let is_there = |wanted: &Entry| {
            let found = self.entries.binary_search_by_key(&wanted.key(), Entry::key);
            found.is_ok_and(|at| wanted.kind != Kind::Data || self.entries[at].kind == Kind::Data)
        };
        let missing = expected.filter(|entry| !is_there(entry));
        let missing = Vec::from_iter(missing.map(|it| Entry { origin: 0, is_missing: true, ..it }));
        // The sort is stable, so a missing object is met before the empty one that has its place.
        self.entries.splice(..0, missing);
        self.entries.sort_by_key(Entry::key);
    }

    /// One listing for `layers`, which come from the top down, each with what it inherits. It is
    /// `None` if one of them has an entry that another hides, since nothing would delete that later.
    pub(crate) fn merge<'a>(
        objects: u32,
        layers: impl Iterator<Item = (&'a Self, u32)>,
    ) -> Option<Self> {
        let (mut merged, mut view) = (Self::default(), View::new(objects));
        for (listing, inherits) in layers {
            let mut indexes = vec![None; listing.origins.len()];
            for entry in &listing.entries {
                if entry.is_missing || !view.meet(entry) {
                    return None;
                }
                let origin = *indexes[entry.origin as usize].get_or_insert_with(|| {
                    merged.origins.push(*listing.origin(entry));
                    merged.origins.len() as u32 - 1
                });
                merged.entries.push(Entry { origin, ..*entry });
            }
            view.cut(inherits);
        }
        merged.entries.sort_by_key(Entry::key);
        Some(merged)
    }
}

/// What one volume can still see as it looks down through its layers.
pub(crate) struct View {
    /// Nothing from this number on can be seen.
    end: u32,
    /// By number: the last kind of entry that has been met.
    met: Vec<u8>,
}

const NOTHING: u8 = 0;
const MASK: u8 = 1;
const OBJECT: u8 = 2;

impl View {
    pub(crate) fn new(objects: u32) -> Self {
        Self { end: objects, met: vec![NOTHING; objects as usize] }
    }

    pub(crate) fn end(&self) -> u32 {
        self.end
    }

    /// Returns whether `entry` can be read, and has it hide what is below. An object hides every
    /// lower entry of its number. A mask hides the lower masks, whose marks it has too.
    pub(crate) fn meet(&mut self, entry: &Entry) -> bool {
        if entry.number >= self.end || entry.kind == Kind::VoidMask {
            return false;
        }
        let met = &mut self.met[entry.number as usize];
        let this = if entry.kind.is_mask() { MASK } else { OBJECT };
        let is_readable = *met < this;
        if is_readable && !entry.is_missing {
            *met = this;
        }
        is_readable
    }

    /// Goes below a layer that inherits only its parent's first `inherits` objects.
    pub(crate) fn cut(&mut self, inherits: u32) {
        self.end = self.end.min(inherits);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn listing(id: u64, entries: &[(u32, Kind)]) -> Listing {
        let entries = entries.iter().map(|&(number, kind)| Entry::new(number, kind, 0));
        Listing::of(Layer::new(id, None), entries.collect())
    }

    #[test]
    fn layers_merge_only_if_none_has_garbage() {
        let upper = listing(2, &[(0, Kind::Data), (1, Kind::Mask)]);
        let merge = |entries, inherits| {
            let lower = listing(1, entries);
            let merged = Listing::merge(4, [(&upper, inherits), (&lower, 0)].into_iter())?;
            Some(Vec::from_iter(merged.entries.iter().map(|entry| merged.object(entry))))
        };
        let [one, two] = [1, 2].map(|id| Layer::new(id, None));
        assert_eq!(
            merge(&[(1, Kind::Data), (3, Kind::Empty)], 4),
            Some(vec![two.mask(1), two.object(0), one.object(1), one.object(3)])
        );
        for garbage in
            [&[(0, Kind::Data)], &[(0, Kind::Mask)], &[(1, Kind::Mask)], &[(3, Kind::Data)]]
        {
            assert_eq!(merge(garbage, 3), None, "{garbage:?}");
        }
    }
}
