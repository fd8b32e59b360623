//! Which parts of a volume its guest has read lately, and the stored list of those.
//!
//! An object is cut into 64 *chunks*, with a bit for each. The table has a fixed size, so in a large volume
//! the objects that are read most push the others out. `docs/formats.md` gives the list's layout.

use std::io::Write;
use std::ops::Range;
use std::time::{Duration, Instant};

use frame::Format;
use xseg::{Namespace, ObjectName, VolumeId};

const NAMESPACE: Namespace = Namespace(6);
/// The frame's body is the count of entries, and the entries.
const FORMAT: Format = Format::with_leading_checksum(*b"ARCHHOTS", 1);
const ENTRIES_OFFSET: usize = FORMAT.body_offset() + size_of::<u64>();
const ENTRY_BYTES: usize = 16;
const MIN_ENTRIES: u32 = 64;
const MAX_ENTRIES: u32 = 4096;
pub(crate) const MAX_LIST_BYTES: usize = ENTRIES_OFFSET + MAX_ENTRIES as usize * ENTRY_BYTES;
const CHUNKS_PER_OBJECT: u64 = u64::BITS as u64;

/// The list is stored this often at most, and only once it lacks so many chunks.
const STORE_INTERVAL: Duration = Duration::from_secs(30);
const MIN_NEW_CHUNKS: u32 = 16;
/// A chunk is forgotten when it has not been read for two generations. One of those lasts for this long
/// and for this many reads at least, so that an idle guest keeps its list.
const GENERATION_TIME: Duration = Duration::from_secs(900);
const GENERATION_READS: u64 = 1000;

#[derive(Clone, Copy, Debug, Default)]
struct Entry {
    number: u32,
    /// How many reads did not follow on from the volume's last. So a scan, as by a backup, adds none.
    heat: u32,
    /// The chunks that were read in this generation, and in the one before it.
    recent: u64,
    earlier: u64,
}

/// One object of a stored list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct HotObject {
    pub(crate) number: u32,
    heat: u32,
    chunks: u64,
}

impl HotObject {
    /// Its runs of hot chunks, as ranges of an object of `object_bytes`.
    pub(crate) fn ranges(self, object_bytes: u64) -> impl Iterator<Item = Range<u64>> {
        let (mut rest, chunk_bytes) = (self.chunks, object_bytes / CHUNKS_PER_OBJECT);
        std::iter::from_fn(move || {
            let first = rest.trailing_zeros();
            let end = first + rest.checked_shr(first)?.trailing_ones();
            rest &= u64::MAX.checked_shl(end).unwrap_or(0);
            Some(u64::from(first) * chunk_bytes..u64::from(end) * chunk_bytes)
        })
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Stage {
    /// The volume has no list.
    #[default]
    Off,
    Unread,
    Reading,
    /// The table includes the stored list, so it can take its place.
    Merged,
}

#[derive(Debug, Default)]
pub(crate) struct HotRanges {
    /// By object's number, modulo the length, which is a power of two.
    entries: Vec<Entry>,
    /// The size of a chunk, as a power of two.
    chunk_shift: u32,
    /// Where in the volume the last read ended.
    stream_end: u64,
    new_chunks: u32,
    stage: Stage,
    stored_at: Option<Instant>,
    /// When this generation began, and the volume's count of reads then.
    generation: Option<(Instant, u64)>,
}

pub(crate) fn object(volume: VolumeId) -> ObjectName {
    let mut name = [0; 20];
    write!(&mut name[..], "{:016x}.hot", volume.get()).expect("sixteen digits and a suffix fit");
    ObjectName::new(NAMESPACE, &name).expect("the name is short")
}

/// The objects of the list at the start of `bytes`, hottest first. A list that is absent, torn or of a later
/// version has none.
pub(crate) fn decode(bytes: &[u8]) -> Vec<HotObject> {
    let entries = || {
        let count = u64::from_le_bytes(*bytes.get(FORMAT.body_offset()..)?.first_chunk()?);
        let frame =
            bytes.get(..ENTRIES_OFFSET + count.min(MAX_ENTRIES.into()) as usize * ENTRY_BYTES)?;
        FORMAT.decode(frame).ok().map(|_| frame[ENTRIES_OFFSET..].as_chunks::<ENTRY_BYTES>().0)
    };
    let parse = |&entry| {
        let bits = u128::from_le_bytes(entry);
        HotObject { number: bits as u32, heat: (bits >> 32) as u32, chunks: (bits >> 64) as u64 }
    };
    let mut list = Vec::from_iter(entries().unwrap_or_default().iter().map(parse));
    list.sort_by_key(|it| (std::cmp::Reverse(it.heat), it.number));
    list
}

impl HotRanges {
    pub(crate) fn new(objects: u32, object_bytes: u64) -> Self {
        let len = objects.next_power_of_two().clamp(MIN_ENTRIES, MAX_ENTRIES);
        let chunk_shift = (object_bytes / CHUNKS_PER_OBJECT).trailing_zeros();
        let entries = vec![Entry::default(); len as usize];
        Self { entries, chunk_shift, stage: Stage::Unread, ..Self::default() }
    }

    /// Notes a read of `len` bytes, which is not 0, at `offset` in object `number`.
    #[inline]
    pub(crate) fn note_read(&mut self, number: u32, offset: u64, len: u32) {
        let index = number as usize & self.entries.len().wrapping_sub(1);
        let Some(entry) = self.entries.get_mut(index) else { return };
        let start = (u64::from(number) * CHUNKS_PER_OBJECT) << self.chunk_shift | offset;
        let heat =
            u32::from(std::mem::replace(&mut self.stream_end, start + u64::from(len)) != start);
        if entry.number != number {
            if entry.heat > 0 {
                entry.heat -= heat;
                return;
            }
            *entry = Entry { number, ..Entry::default() };
        }
        let [first, last] = [offset, offset + u64::from(len) - 1].map(|it| it >> self.chunk_shift);
        let chunks = u64::MAX << first & u64::MAX >> (CHUNKS_PER_OBJECT - 1 - last);
        let new = chunks & !(entry.recent | entry.earlier);
        if new != 0 {
            self.new_chunks = self.new_chunks.saturating_add(new.count_ones());
        }
        (entry.recent, entry.heat) = (entry.recent | chunks, entry.heat.saturating_add(heat));
    }

    /// Whether the stored list has yet to be read. The caller must then read it, and [merge](Self::merge) it.
    pub(crate) fn begin_reading(&mut self) -> bool {
        let is_unread = self.stage == Stage::Unread;
        if is_unread {
            self.stage = Stage::Reading;
        }
        is_unread
    }

    /// Adds what the stored list has, as the earlier generation.
    pub(crate) fn merge(&mut self, list: &[HotObject]) {
        if self.stage != Stage::Reading {
            return;
        }
        self.stage = Stage::Merged;
        let mask = self.entries.len() - 1;
        for &HotObject { number, heat, chunks } in list {
            let entry = &mut self.entries[number as usize & mask];
            if entry.number == number || entry.recent | entry.earlier == 0 {
                (entry.number, entry.earlier) = (number, entry.earlier | chunks);
                entry.heat = entry.heat.saturating_add(heat / 2);
            }
        }
    }

    /// The most bytes that the volume's list can have.
    pub(crate) fn max_list_bytes(&self) -> usize {
        ENTRIES_OFFSET + self.entries.len() * ENTRY_BYTES
    }

    /// Whether the stored list lacks enough to be worth replacing.
    pub(crate) fn is_worth_storing(&self) -> bool {
        self.stage == Stage::Merged && self.new_chunks >= MIN_NEW_CHUNKS
    }

    /// Begins a new generation if one is due, and returns whether it is time to store the list. `reads` is
    /// the volume's count of those.
    pub(crate) fn tick(&mut self, reads: u64, now: Instant) -> bool {
        let (began, reads_before) = *self.generation.get_or_insert((now, reads));
        if now >= began + GENERATION_TIME && reads - reads_before >= GENERATION_READS {
            for entry in &mut self.entries {
                let forgotten = (entry.earlier & !entry.recent).count_ones();
                self.new_chunks = self.new_chunks.saturating_add(forgotten);
                let heat = if entry.recent == 0 { 0 } else { entry.heat / 2 };
                *entry = Entry { heat, earlier: entry.recent, recent: 0, ..*entry };
            }
            self.generation = Some((now, reads));
        }
        now >= *self.stored_at.get_or_insert(now) + STORE_INTERVAL && self.is_worth_storing()
    }

    /// Writes the list to the start of `buffer`, and returns that part. It then counts as stored.
    pub(crate) fn encode<'a>(&mut self, buffer: &'a mut [u8], now: Instant) -> &'a [u8] {
        (self.new_chunks, self.stored_at) = (0, Some(now));
        let mut len = ENTRIES_OFFSET;
        for entry in self.entries.iter().filter(|entry| entry.recent | entry.earlier != 0) {
            let [number, heat] = [entry.number, entry.heat].map(u128::from);
            let bits = number | heat << 32 | u128::from(entry.recent | entry.earlier) << 64;
            buffer[len..][..ENTRY_BYTES].copy_from_slice(&bits.to_le_bytes());
            len += ENTRY_BYTES;
        }
        let count = ((len - ENTRIES_OFFSET) / ENTRY_BYTES) as u64;
        buffer[FORMAT.body_offset()..ENTRIES_OFFSET].copy_from_slice(&count.to_le_bytes());
        FORMAT.seal(&mut buffer[..len]);
        &buffer[..len]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OBJECT_BYTES: u64 = 4 << 20;
    const CHUNK: u64 = 64 << 10;

    #[test]
    fn a_list_of_version_1_is_read() {
        let [object] = decode(include_bytes!("../migration-fixtures/1/hot-list"))[..] else {
            panic!("it has one object")
        };
        let ranges = Vec::from_iter(object.ranges(OBJECT_BYTES).map(|it| (it.start, it.end)));
        assert_eq!((object.number, object.heat, ranges), (1, 1, vec![(1 << 20, 3 << 20)]));
    }

    fn merged(list: &[HotObject]) -> HotRanges {
        let mut hot = HotRanges::new(1 << 20, OBJECT_BYTES);
        assert!(hot.begin_reading() && !hot.begin_reading());
        hot.merge(list);
        hot
    }

    fn list_of(hot: &mut HotRanges) -> Vec<HotObject> {
        decode(hot.encode(&mut vec![0; MAX_LIST_BYTES], Instant::now()))
    }

    /// Each hot range of the list, as its object and its first and last chunk.
    fn chunks_of(hot: &mut HotRanges) -> Vec<(u32, u64, u64)> {
        let of_object = |it: HotObject| {
            it.ranges(OBJECT_BYTES).map(move |at| (it.number, at.start / CHUNK, at.end / CHUNK - 1))
        };
        list_of(hot).into_iter().flat_map(of_object).collect()
    }

    #[test]
    fn random_reads_come_before_a_scan_and_keep_their_place_through_it() {
        let mut hot = merged(&[]);
        (0..4).for_each(|_| hot.note_read(7, CHUNK - 1, 2));
        hot.note_read(7, OBJECT_BYTES - 1, 1);
        (8..8 + 2 * MAX_ENTRIES).for_each(|number| hot.note_read(number, 0, OBJECT_BYTES as u32));
        let chunks = chunks_of(&mut hot);
        assert_eq!(chunks[..2], [(7, 0, 1), (7, 63, 63)]);
        assert_eq!(chunks.len(), MAX_ENTRIES as usize + 1);
        assert!(chunks[2..].iter().all(|&(_, first, last)| (first, last) == (0, 63)));
    }

    #[test]
    fn a_stored_list_lasts_while_the_guest_is_idle_and_goes_once_it_reads_elsewhere() {
        let (mut old, start) = (merged(&[]), Instant::now());
        old.note_read(1, 0, 32 * CHUNK as u32);
        let mut hot = merged(&list_of(&mut old));
        hot.note_read(2, 0, 1);
        for generation in 0..10 {
            assert!(!hot.tick(
                GENERATION_READS / 20 * generation,
                start + GENERATION_TIME * generation as u32
            ));
        }
        assert_eq!(chunks_of(&mut hot).len(), 2);
        assert!(hot.tick(GENERATION_READS, start + GENERATION_TIME * 10));
        assert_eq!(chunks_of(&mut hot), [(2, 0, 0)]);
    }

    #[test]
    fn counts_stop_at_their_limits_and_a_damaged_list_is_empty() {
        let mut hot = merged(&[HotObject { number: u32::MAX, heat: u32::MAX, chunks: 1 }; 3]);
        hot.new_chunks = u32::MAX;
        hot.note_read(u32::MAX, CHUNK, 1);
        assert!(hot.is_worth_storing());
        let bytes = hot.encode(&mut vec![0; MAX_LIST_BYTES], Instant::now()).to_vec();
        assert_eq!(decode(&bytes), [HotObject { number: u32::MAX, heat: u32::MAX, chunks: 3 }]);
        for index in 0..bytes.len() {
            let mut damaged = bytes.clone();
            damaged[index] ^= 0x80;
            assert_eq!((decode(&damaged), decode(&bytes[..index])), (vec![], vec![]));
        }
    }
}
