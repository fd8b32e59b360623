//! The probing that [`Index`](crate::Index) and [`Table`](crate::Table) share.
//!
//! A slot holds a 32-bit hash and a `u32`. Eight slots make a group, one cache line, and a probe
//! moves from group to group by the recurrence of Python's dict.
//!
//! Each group also counts the entries that found it full and *passed* on. A search ends at the
//! first group that nobody passed. The count does a tombstone's work, but falls again when those
//! entries leave, so a deleted slot is free at once and nothing is ever swept.

use crate::Error;
use crate::error::ensure;
use crate::memory::{CACHE_LINE_BYTES, array, get_u32, set_u32};

const LANES: usize = 8;
/// A group is its eight hashes, then its eight values.
const VALUES_AT: usize = LANES * 4;
const GROUP_BYTES: usize = 2 * VALUES_AT;
const VACANT: u32 = 0;
const PERTURB_SHIFT: u32 = 5;

static_assertions::const_assert_eq!(GROUP_BYTES, CACHE_LINE_BYTES);

/// The part of a hash that a slot stores.
#[inline]
fn stored(hash: u32) -> u32 {
    hash.max(VACANT + 1)
}

/// The lanes of `group` whose hash is `wanted`, compared all at once so that no branch is missed.
#[inline]
fn lanes(group: &[u8; GROUP_BYTES], wanted: u32) -> impl Iterator<Item = usize> {
    let mut mask = 0u32;
    for lane in 0..LANES {
        mask |= u32::from(get_u32(group, lane * 4) == wanted) << lane;
    }
    std::iter::from_fn(move || {
        let lane = (mask != 0).then(|| mask.trailing_zeros() as usize % LANES);
        mask &= mask.wrapping_sub(1);
        lane
    })
}

/// Where a slot's hash lies, in bytes from the first group.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Slot(usize);

impl Slot {
    fn group(self) -> usize {
        self.0 / GROUP_BYTES
    }

    pub(crate) fn set_value(self, memory: &mut [u8], value: u32) {
        set_u32(memory, self.0 + VALUES_AT, value);
    }
}

/// The layout of an array of groups followed by their pass counts. Zeroed memory is empty.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Slots {
    groups: usize,
}

impl Slots {
    /// The fewest groups that `capacity` entries fill to at most two thirds.
    pub(crate) fn new(capacity: usize) -> Self {
        let groups = (capacity * 3).div_ceil(2 * LANES).next_power_of_two();
        Self { groups }
    }

    pub(crate) fn bytes(self) -> Option<usize> {
        self.groups.checked_mul(GROUP_BYTES + 4)
    }

    #[inline]
    fn passes_at(self, group: usize) -> usize {
        self.groups * GROUP_BYTES + group * 4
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

    /// Offers the value of each slot with this hash to `accept`, until it returns something.
    #[inline]
    pub(crate) fn find<T>(
        self,
        memory: &[u8],
        hash: u32,
        mut accept: impl FnMut(u32) -> Option<T>,
    ) -> Option<(Slot, T)> {
        let hash = stored(hash);
        for g in self.probe(hash) {
            let group = array(memory, g * GROUP_BYTES);
            for lane in lanes(group, hash) {
                if let Some(found) = accept(get_u32(group, VALUES_AT + lane * 4)) {
                    return Some((Slot(g * GROUP_BYTES + lane * 4), found));
                }
            }
            if get_u32(memory, self.passes_at(g)) == 0 {
                break;
            }
        }
        None
    }

    /// The slot that holds exactly this pair.
    pub(crate) fn locate(self, memory: &[u8], hash: u32, value: u32) -> Option<Slot> {
        let found = self.find(memory, hash, |held| (held == value).then_some(()));
        found.map(|(slot, ())| slot)
    }

    /// Fills a vacant slot. The caller keeps the load within two thirds.
    pub(crate) fn insert(self, memory: &mut [u8], hash: u32, value: u32) {
        let hash = stored(hash);
        let vacancy = self.probe(hash).find_map(|g| {
            let lane = lanes(array(memory, g * GROUP_BYTES), VACANT).next()?;
            Some(Slot(g * GROUP_BYTES + lane * 4))
        });
        let slot = vacancy.expect("a third of the slots are vacant");
        set_u32(memory, slot.0, hash);
        slot.set_value(memory, value);
        self.count_passes(memory, hash, slot, 1);
    }

    pub(crate) fn vacate(self, memory: &mut [u8], slot: Slot) {
        self.count_passes(memory, get_u32(memory, slot.0), slot, -1);
        set_u32(memory, slot.0, VACANT);
    }

    fn count_passes(self, memory: &mut [u8], hash: u32, slot: Slot, change: i32) {
        for group in self.passed(hash, slot) {
            let at = self.passes_at(group);
            set_u32(memory, at, get_u32(memory, at).wrapping_add_signed(change));
        }
    }

    /// The hash and place of every occupied slot.
    fn occupied(self, memory: &[u8]) -> impl Iterator<Item = (u32, Slot)> {
        (0..self.groups * LANES)
            .map(|n| Slot(n / LANES * GROUP_BYTES + n % LANES * 4))
            .map(|slot| (get_u32(memory, slot.0), slot))
            .filter(|&(hash, _)| hash != VACANT)
    }

    pub(crate) fn values(self, memory: &[u8]) -> impl Iterator<Item = u32> {
        self.occupied(memory).map(|(_, slot)| get_u32(memory, slot.0 + VALUES_AT))
    }

    /// Checks that `len` slots are occupied and that every pass count is exact.
    pub(crate) fn validate(self, memory: &[u8], len: usize) -> Result<(), Error> {
        let occupied = self.occupied(memory).count();
        ensure(occupied == len, "the length disagrees with the slots")?;
        let mut passes = vec![0u32; self.groups];
        for (hash, slot) in self.occupied(memory) {
            for group in self.passed(hash, slot) {
                passes[group] = passes[group].wrapping_add(1);
            }
        }
        let exact = (0..self.groups).all(|g| passes[g] == get_u32(memory, self.passes_at(g)));
        ensure(exact, "a pass count disagrees with the slots")
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Seed;

    #[test]
    fn a_probe_reaches_every_group() {
        let slots = Slots::new(1000);
        for hash in [1, 31, 0x8000_0000, 0xdead_beef, u32::MAX] {
            let seen: std::collections::HashSet<_> = slots.probe(hash).collect();
            assert_eq!(seen.len(), slots.groups);
        }
    }

    #[test]
    fn churn_at_full_load_keeps_misses_short_and_leaves_nothing_behind() {
        const LIVE: u32 = 1365;
        const END: u32 = 200 * LIVE;
        let slots = Slots::new(LIVE as usize);
        assert_eq!(slots.groups * LANES * 2 / 3, LIVE as usize);
        let memory = &mut vec![0; slots.bytes().unwrap()];
        let hash = |n: u32| Seed::fixed(1).hash(&n.to_le_bytes()) as u32;
        let remove = |memory: &mut [u8], n| {
            slots.vacate(memory, slots.locate(memory, hash(n), n).unwrap());
        };
        for n in 0..END {
            if let Some(old) = n.checked_sub(LIVE) {
                remove(memory, old);
            }
            slots.insert(memory, hash(n), n);
        }

        let passed = |memory: &[u8], g| get_u32(memory, slots.passes_at(g)) != 0;
        let visits = |n| 1 + slots.probe(hash(n)).take_while(|&g| passed(memory, g)).count();
        let total: usize = (END..END + 1000).map(visits).sum();
        assert!(total < 2500, "1000 misses visited {total} groups");

        (END - LIVE..END).for_each(|n| remove(memory, n));
        assert!(!(0..slots.groups).any(|g| passed(memory, g)));
    }
}
