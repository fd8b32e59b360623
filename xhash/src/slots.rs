//! The probing that [`Index`](crate::Index) and [`Table`](crate::Table) share.
//!
//! A slot begins with a 32-bit hash; its owner decides what follows. Eight slots make a group, and
//! a probe moves from group to group by the recurrence of Python's dict. Apart from the slots, a
//! group has a one-byte tag for each, so that one word tells which are worth reading.
//!
//! Each group also counts the entries that found it full and *passed* on. A search ends at the
//! first group that nobody passed. The count does a tombstone's work, but falls again when those
//! entries leave, so a deleted slot is free at once and nothing is ever swept. One bit among the
//! tags says whether the count is above zero, so a search reads only that word.

use core::num::Wrapping;
use core::ops::Range;

use crate::error::ensure;
use crate::memory::{CACHE_LINE_BYTES, get_u32, set_u32, set_u64};
use crate::{Error, MAX_CAPACITY, Seed};

const LANES: usize = 8;
const COUNT_BYTES: usize = 4;
/// Set in the tag of every occupied slot.
const OCCUPIED: u8 = 0x80;
const LOW_BITS: u64 = u64::from_le_bytes([1; LANES]);
const HIGH_BITS: u64 = u64::from_le_bytes([OCCUPIED; LANES]);
/// Set in a group's tags while its count is above zero. The first tag has a bit fewer for it.
const PASSED: u64 = 0x40;
const PERTURB_SHIFT: u32 = 5;

// A table's length and capacity are stored in 32 bits.
static_assertions::const_assert!(MAX_CAPACITY <= u32::MAX as usize);

/// Where a slot's contents begin, after its hash.
pub(crate) const CONTENTS: usize = 4;

/// The tag in every lane. It is the high bits of the hash, since the low ones pick the group.
#[inline]
fn spread_tag(hash: u32) -> u64 {
    (LOW_BITS * u64::from(hash >> 25)) | HIGH_BITS
}

/// The slots of `group` whose byte in `word` has its high bit set.
#[inline]
fn marked(group: usize, word: u64) -> impl Iterator<Item = Slot> {
    let mut marks = word & HIGH_BITS;
    core::iter::from_fn(move || {
        let lane = (marks != 0).then(|| marks.trailing_zeros() as usize / 8)?;
        marks &= marks - 1;
        Some(Slot(group * LANES + lane))
    })
}

/// The number of a slot.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Slot(usize);

impl Slot {
    fn group(self) -> usize {
        self.0 / LANES
    }

    /// The bits of its group's word that hold its tag.
    fn tag_bits(self) -> u64 {
        0xff << (self.0 % LANES * 8) & !PASSED
    }
}

#[inline]
fn tags(memory: &[u8], group: usize) -> u64 {
    u64::from_le_bytes(memory.as_chunks().0[group])
}

/// Gives the `bits` of a group's word those of `value`.
fn set_tags(memory: &mut [u8], group: usize, bits: u64, value: u64) {
    set_u64(memory, group * LANES, tags(memory, group) & !bits | value & bits);
}

/// The layout of the groups' tags, then their counts, then the slots. Zeroed memory is empty.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Slots {
    groups: usize,
    first_at: usize,
    slot_bytes: usize,
}

impl Slots {
    /// The fewest groups that `capacity` entries fill to at most two thirds.
    pub(crate) fn new(capacity: usize, slot_bytes: usize) -> Option<Self> {
        if capacity > MAX_CAPACITY {
            return None;
        }
        let groups = (capacity * 3).div_ceil(2 * LANES).next_power_of_two();
        let first_at = (groups * (LANES + COUNT_BYTES)).next_multiple_of(CACHE_LINE_BYTES);
        // With the total in range, no offset below it can overflow.
        let bytes = (groups * LANES).checked_mul(slot_bytes)?.checked_add(first_at)?;
        isize::try_from(bytes).ok()?;
        Some(Self { groups, first_at, slot_bytes })
    }

    pub(crate) fn bytes(self) -> usize {
        self.first_at + self.groups * LANES * self.slot_bytes
    }

    fn passes_at(self, group: usize) -> usize {
        self.groups * LANES + group * COUNT_BYTES
    }

    /// Where a slot lies.
    #[inline]
    pub(crate) fn range(self, slot: Slot) -> Range<usize> {
        let start = self.first_at + slot.0 * self.slot_bytes;
        start..start + self.slot_bytes
    }

    /// The groups to try, in order. Once the hash is shifted away, `5i + 1` visits every group.
    #[inline]
    fn probe(self, hash: u32) -> impl Iterator<Item = usize> {
        let (mut next, mut perturb) = (hash as usize, hash as usize);
        (0..self.groups + u32::BITS.div_ceil(PERTURB_SHIFT) as usize).map(move |_| {
            let group = next & (self.groups - 1);
            perturb >>= PERTURB_SHIFT;
            next = group * 5 + 1 + perturb;
            group
        })
    }

    /// The groups that an entry passed on its way to `slot`.
    fn passed(self, hash: u32, slot: Slot) -> impl Iterator<Item = usize> {
        self.probe(hash).take_while(move |&g| g != slot.group())
    }

    /// Starts to load the first slots of a probe, so that they arrive together with their tags.
    #[inline]
    pub(crate) fn prefetch(self, memory: &[u8], hash: u32) {
        let first = Slot((hash as usize & (self.groups - 1)) * LANES);
        core::hint::black_box(memory[self.range(first).start]);
    }

    /// The first slot that may have this hash, and whose bytes satisfy `is_match`.
    #[inline(always)]
    pub(crate) fn find(
        self,
        memory: &[u8],
        hash: u32,
        mut is_match: impl FnMut(&[u8]) -> bool,
    ) -> Option<(Slot, &[u8])> {
        let wanted = spread_tag(hash);
        for group in self.probe(hash) {
            // Marks each zero byte. A borrow may mark a byte of 1 too, which is an occupied slot.
            let tags = tags(memory, group);
            let difference = (tags ^ wanted) & !PASSED;
            for slot in marked(group, difference.wrapping_sub(LOW_BITS) & !difference) {
                let bytes = &memory[self.range(slot)];
                if is_match(bytes) {
                    return Some((slot, bytes));
                }
            }
            if tags & PASSED == 0 {
                break;
            }
        }
        None
    }

    /// Occupies a slot and returns its bytes. The caller keeps the load within two thirds.
    ///
    /// `None` means that the memory is damaged: it has no vacant slot, or a count at its limit.
    pub(crate) fn insert(self, memory: &mut [u8], hash: u32) -> Option<(Slot, &mut [u8])> {
        let slot = self.probe(hash).find_map(|g| marked(g, !tags(memory, g)).next())?;
        for group in self.passed(hash, slot) {
            // A count that wrapped to zero would hide the entries beyond its group.
            self.set_passes(memory, group, self.passes(memory, group).checked_add(1)?);
        }
        set_tags(memory, slot.group(), slot.tag_bits(), spread_tag(hash));
        let bytes = &mut memory[self.range(slot)];
        set_u32(bytes, 0, hash);
        Some((slot, bytes))
    }

    /// Frees an occupied slot. No other entry moves.
    pub(crate) fn vacate(self, memory: &mut [u8], slot: Slot) {
        set_tags(memory, slot.group(), slot.tag_bits(), 0);
        for group in self.passed(get_u32(memory, self.range(slot).start), slot) {
            self.set_passes(memory, group, self.passes(memory, group).saturating_sub(1));
        }
    }

    pub(crate) fn clear(self, memory: &mut [u8]) {
        memory[..self.first_at].fill(0);
    }

    fn passes(self, memory: &[u8], group: usize) -> u32 {
        get_u32(memory, self.passes_at(group))
    }

    fn set_passes(self, memory: &mut [u8], group: usize, passes: u32) {
        set_u32(memory, self.passes_at(group), passes);
        set_tags(memory, group, PASSED, if passes > 0 { PASSED } else { 0 });
    }

    /// The first occupied slot from `cursor` on. The cursor, which starts at 0, moves past it.
    pub(crate) fn next_occupied(self, memory: &[u8], cursor: &mut usize) -> Option<Slot> {
        let from_cursor = *cursor / LANES..self.groups;
        let slot = from_cursor
            .flat_map(|group| marked(group, tags(memory, group)))
            .find(|slot| slot.0 >= *cursor);
        *cursor = slot.map_or(self.groups * LANES, |slot| slot.0 + 1);
        slot
    }

    /// Every occupied slot, with its hash and its bytes.
    pub(crate) fn occupied(self, memory: &[u8]) -> impl Iterator<Item = (Slot, u32, &[u8])> {
        let slots = (0..self.groups).flat_map(|group| marked(group, tags(memory, group)));
        slots.map(move |slot| {
            let bytes = &memory[self.range(slot)];
            (slot, get_u32(bytes, 0), bytes)
        })
    }

    /// Checks that `len` slots are occupied, and that their tags and the pass counts agree with them.
    ///
    /// Counting the passes anew would need memory. So each group gets an odd 64-bit weight, and two
    /// sums of weights are compared. One wrong count always shows, and several all but always.
    pub(crate) fn validate(self, memory: &[u8], len: usize) -> Result<(), Error> {
        let occupied = self.occupied(memory).count();
        ensure(occupied == len, "the length disagrees with the slots")?;
        let weight = |group: usize| Seed::fixed(0).hash(&group.to_le_bytes()) | 1;
        let (mut passed, mut counted) = (Wrapping(0), Wrapping(0));
        for (slot, hash, _) in self.occupied(memory) {
            let difference = tags(memory, slot.group()) ^ spread_tag(hash);
            ensure(difference & slot.tag_bits() == 0, "a tag disagrees with its slot")?;
            self.passed(hash, slot).for_each(|group| passed += weight(group));
        }
        for group in 0..self.groups {
            let passes = self.passes(memory, group);
            let is_marked = tags(memory, group) & PASSED != 0;
            ensure(is_marked == (passes > 0), "a group's mark disagrees with its pass count")?;
            if is_marked {
                counted += weight(group).wrapping_mul(passes.into());
            }
        }
        ensure(passed == counted, "a pass count disagrees with the slots")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_probe_reaches_every_group() {
        let slots = Slots::new(1000, 8).unwrap();
        for hash in [1, 31, 0x8000_0000, 0xdead_beef, u32::MAX] {
            let seen: std::collections::HashSet<_> = slots.probe(hash).collect();
            assert_eq!(seen.len(), slots.groups);
        }
    }

    /// Stored tables depend on this order. Each step is `5 * group + 1`, plus five bits fewer of the hash.
    #[test]
    fn a_probe_keeps_its_order() {
        let slots = Slots::new(1000, 8).unwrap();
        assert_eq!(slots.groups, 256);
        assert_eq!(Vec::from_iter(slots.probe(0x843).take(4)), [67, 146, 221, 82]);
    }

    #[test]
    fn a_search_reads_no_slot_with_another_tag() {
        let slots = Slots::new(4, 8).unwrap();
        let mut memory = vec![0; slots.bytes()];
        slots.insert(&mut memory, 0x1000_0000).unwrap();
        assert!(slots.find(&memory, 0x1000_0000, |_| true).is_some());
        assert!(slots.find(&memory, 0x6000_0000, |_| true).is_none());
    }

    #[test]
    fn a_walk_that_has_ended_stays_ended() {
        let slots = Slots::new(100, 8).unwrap();
        let (mut memory, mut cursor) = (vec![0; slots.bytes()], 0);
        slots.insert(&mut memory, 31).unwrap();
        let steps = [(); 3].map(|()| slots.next_occupied(&memory, &mut cursor).is_some());
        assert_eq!(steps, [true, false, false]);
    }

    #[test]
    fn a_wrong_count_is_found_in_every_group() {
        let slots = Slots::new(100, 8).unwrap();
        for group in 0..slots.groups {
            let mut memory = vec![0; slots.bytes()];
            slots.set_passes(&mut memory, group, 1);
            assert!(slots.validate(&memory, 0).is_err());
        }
    }

    #[test]
    fn churn_at_full_load_keeps_misses_short_and_leaves_nothing_behind() {
        const LIVE: u32 = 1365;
        const END: u32 = 200 * LIVE;
        let slots = Slots::new(LIVE as usize, 8).unwrap();
        assert_eq!(slots.groups * LANES * 2 / 3, LIVE as usize);
        let memory = &mut vec![0; slots.bytes()];
        let hash = |n: u32| Seed::fixed(1).hash(&n.to_le_bytes()) as u32;
        let remove = |memory: &mut [u8], n| {
            let (slot, _) = slots.find(memory, hash(n), |s| get_u32(s, CONTENTS) == n).unwrap();
            slots.vacate(memory, slot);
        };
        for n in 0..END {
            if let Some(old) = n.checked_sub(LIVE) {
                remove(memory, old);
            }
            set_u32(slots.insert(memory, hash(n)).unwrap().1, CONTENTS, n);
        }

        let passed = |memory: &[u8], g| tags(memory, g) & PASSED != 0;
        let visits = |n| 1 + slots.probe(hash(n)).take_while(|&g| passed(memory, g)).count();
        let total: usize = (END..END + 1000).map(visits).sum();
        assert!(total < 2500, "1000 misses visited {total} groups");

        (END - LIVE..END).for_each(|n| remove(memory, n));
        assert!(!(0..slots.groups).any(|g| passed(memory, g)));
    }

    /// A table whose group 0 is full, and says that `passes` entries have passed it.
    fn with_passes(passes: u32) -> (Slots, Vec<u8>) {
        let slots = Slots::new(100, 8).unwrap();
        let mut memory = vec![0; slots.bytes()];
        (0..LANES).for_each(|_| _ = slots.insert(&mut memory, 0));
        set_u32(&mut memory, slots.passes_at(0), passes);
        (slots, memory)
    }

    #[test]
    fn a_pass_count_never_saturates_and_falls_back_exactly() {
        for start in [u8::MAX.into(), u16::MAX.into(), i32::MAX as u32, u32::MAX - 3] {
            let (slots, mut memory) = with_passes(start);
            for n in 1..=3 {
                set_u32(slots.insert(&mut memory, 0).unwrap().1, CONTENTS, n);
                assert_eq!(get_u32(&memory, slots.passes_at(0)), start + n);
            }
            for n in 1..=3 {
                let (slot, _) = slots.find(&memory, 0, |s| get_u32(s, CONTENTS) == n).unwrap();
                slots.vacate(&mut memory, slot);
            }
            assert_eq!(get_u32(&memory, slots.passes_at(0)), start);
        }
    }

    #[test]
    fn a_pass_count_does_not_wrap_to_zero() {
        let (slots, mut memory) = with_passes(u32::MAX);
        assert!(slots.insert(&mut memory, 0).is_none());
        assert_eq!(slots.passes(&memory, 0), u32::MAX);
    }
}
