//! Which parts of each object have been written since it was last logged.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bucketpool::{SECTOR_BYTES, Sectors};

const WORDS: usize = 16;
const BITS: usize = WORDS * u64::BITS as usize;

/// One bitmap for each object, whose bits stand for equal *granules*: 4 KiB of a 4 MiB object. In an
/// object that is larger than expected, granules share bits. A flush then logs more than it must.
///
/// Only the job that is at an object touches its bitmap. The words are atomic only so that the table
/// can be shared.
pub(crate) struct Unlogged {
    bitmaps: Box<[[AtomicU64; WORDS]]>,
    granule_shift: u32,
}

impl Unlogged {
    pub(crate) fn new(objects: usize, object_bytes: u32) -> Self {
        let granule_bytes = (object_bytes as usize / BITS).max(SECTOR_BYTES);
        let bitmaps = (0..objects).map(|_| Default::default()).collect();
        Self { bitmaps, granule_shift: granule_bytes.ilog2() }
    }

    fn granules(&self, bytes: &Range<u32>) -> Range<usize> {
        let [start, end] = [bytes.start as usize, bytes.end as usize];
        start >> self.granule_shift..end.div_ceil(1 << self.granule_shift)
    }

    fn word(&self, object: usize, granule: usize) -> (&AtomicU64, u64) {
        (&self.bitmaps[object][granule % BITS / 64], 1 << (granule % 64))
    }

    #[inline]
    pub(crate) fn mark(&self, object: usize, bytes: &Range<u32>) {
        for granule in self.granules(bytes).take(BITS) {
            let (word, bit) = self.word(object, granule);
            word.store(word.load(Relaxed) | bit, Relaxed);
        }
    }

    pub(crate) fn clear(&self, object: usize) {
        self.bitmaps[object].iter().for_each(|word| word.store(0, Relaxed));
    }

    /// The unlogged sectors of the bucket that has `bytes` of the object.
    pub(crate) fn sectors(&self, object: usize, bytes: &Range<u32>) -> Sectors {
        let marked = self.granules(bytes).filter(|&granule| {
            let (word, bit) = self.word(object, granule);
            word.load(Relaxed) & bit != 0
        });
        marked.fold(Sectors::NONE, |sectors, granule| {
            let within = |granule: usize| {
                (granule << self.granule_shift)
                    .saturating_sub(bytes.start as usize)
                    .min(bytes.len())
            };
            sectors | Sectors::touching(within(granule)..within(granule + 1))
        })
    }

    /// The runs of unlogged bytes below `end`, in order.
    pub(crate) fn runs(&self, object: usize, end: u32) -> impl Iterator<Item = Range<u32>> + '_ {
        let granules = self.granules(&(0..end)).end;
        (0..granules).step_by(64).flat_map(move |first| {
            let word = Sectors(self.word(object, first).0.load(Relaxed).into());
            word.runs().map(move |run| {
                let byte = |at: usize| ((first + at / SECTOR_BYTES) << self.granule_shift) as u32;
                byte(run.start)..byte(run.end)
            })
        })
    }
}

#[test]
fn granules_of_a_large_object_share_bits() {
    let unlogged = Unlogged::new(2, 4 << 20);
    unlogged.mark(1, &(8192 + 100..12288 + 1));
    let runs: Vec<_> = unlogged.runs(1, 8 << 20).collect();
    assert_eq!(runs, [8192..16384, (4 << 20) + 8192..(4 << 20) + 16384]);
    assert_eq!(unlogged.sectors(1, &(0..65536)), Sectors::within(8192..16384));
    assert_eq!(unlogged.sectors(1, &(12800..13312)), Sectors::within(0..512));
    assert_eq!(unlogged.runs(0, 8 << 20).count(), 0);
    unlogged.clear(1);
    assert_eq!(unlogged.runs(1, 8 << 20).count(), 0);
}
