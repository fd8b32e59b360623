//! What the bench writes, and what it expects to read.
//!
//! Every word of data follows from its address and its sector's version, so none is stored.

use std::ops::Range;

use xseg::Data;

use super::SECTOR;
use super::workload::{Io, merge};

const SECTOR_WORDS: usize = SECTOR as usize / 8;
/// The version of a sector that was never written, and holds zeros.
const BLANK: u8 = 0;
const FIRST: u8 = 1;
/// The version of a sector whose write failed, and which may hold anything.
const UNKNOWN: u8 = u8::MAX;

/// How much of each buffer the bench itself touches. The peer always moves all of it.
pub(super) enum Coverage {
    /// One word in every `stride` bytes. No version changes, so requests may overlap.
    Stamps { stride: usize },
    /// Every byte, by each sector's version.
    Whole { versions: Vec<u8> },
}

pub(super) struct Payload {
    seed: u64,
    coverage: Coverage,
    /// Nothing was filled in, so a stamp may be missing.
    is_cold: bool,
}

impl Payload {
    pub(super) fn new(coverage: Coverage, is_cold: bool) -> Self {
        Self { seed: fastrand::u64(..), coverage, is_cold }
    }

    /// Whether a write must be alone on its sectors for their contents to be known.
    #[inline]
    pub(super) fn is_versioned(&self) -> bool {
        matches!(self.coverage, Coverage::Whole { .. })
    }

    #[inline]
    fn word(&self, address: u64, version: u8) -> [u8; 8] {
        let word =
            (address ^ self.seed ^ u64::from(version) << 56).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        (word ^ word >> 32).to_le_bytes()
    }

    fn sector(&self, number: usize, version: u8) -> [[u8; 8]; SECTOR_WORDS] {
        let start = number as u64 * SECTOR;
        match version {
            BLANK => [[0; 8]; _],
            _ => std::array::from_fn(|index| self.word(start + 8 * index as u64, version)),
        }
    }

    /// Generates all of a write's data.
    pub(super) fn generate(&mut self, io: Io, data: Data<'_>) {
        for (index, number) in sectors(io).enumerate() {
            let mut version = FIRST;
            if let Coverage::Whole { versions } = &mut self.coverage {
                version = next_version(versions[number]);
                versions[number] = version;
            }
            data.slice(index * SECTOR as usize..)
                .write(self.sector(number, version).as_flattened());
        }
    }

    /// Readies the buffer of a request that is about to be sent.
    #[inline]
    pub(super) fn prepare(&mut self, io: Io, data: Data<'_>) {
        match (&self.coverage, io.is_write) {
            (&Coverage::Stamps { stride }, true) => {
                for at in (0..io.len as usize).step_by(stride) {
                    data.slice(at..).write(&self.word(io.start + at as u64, FIRST));
                }
            }
            (Coverage::Stamps { .. }, false) => {}
            (Coverage::Whole { .. }, true) => self.generate(io, data),
            // Or a read that copied nothing could pass on what the last one left.
            (Coverage::Whole { .. }, false) => data.slice(..io.len as usize).fill(0xa5),
        }
    }

    /// The address of the first sector that a read got wrong.
    #[inline]
    pub(super) fn check(&self, io: Io, data: Data<'_>) -> Option<u64> {
        let wrong = match &self.coverage {
            Coverage::Stamps { .. } => {
                let stamp = data.read_array();
                let is_right =
                    stamp == self.word(io.start, FIRST) || self.is_cold && stamp == [0; 8];
                (!is_right).then_some(0)
            }
            Coverage::Whole { versions } => sectors(io).enumerate().position(|(index, number)| {
                let found: [u8; SECTOR as usize] =
                    data.slice(index * SECTOR as usize..).read_array();
                versions[number] != UNKNOWN
                    && found != self.sector(number, versions[number]).as_flattened()
            }),
        };
        wrong.map(|index| io.start + index as u64 * SECTOR)
    }

    /// Notes that a write failed.
    pub(super) fn forget(&mut self, io: Io) {
        if let Coverage::Whole { versions } = &mut self.coverage {
            versions[sectors(io)].fill(UNKNOWN);
        }
    }

    /// The bytes that have been written, if that is tracked.
    pub(super) fn written(&self) -> Vec<Range<u64>> {
        let Coverage::Whole { versions } = &self.coverage else { return Vec::new() };
        let written = (0..).zip(versions).filter(|&(_, &version)| version != BLANK);
        merge(written.map(|(number, _)| number * SECTOR..(number + 1) * SECTOR))
    }
}

/// Versions go round, and leave out [`BLANK`] and [`UNKNOWN`].
fn next_version(version: u8) -> u8 {
    version % (UNKNOWN - 1) + 1
}

fn sectors(io: Io) -> Range<usize> {
    (io.start / SECTOR) as usize..(io.range().end / SECTOR) as usize
}

/// Fills a buffer with data that does not compress.
pub(super) fn scramble(data: Data<'_>) {
    let (mut random, mut sector) = (fastrand::Rng::new(), [0; SECTOR as usize]);
    for at in (0..data.len()).step_by(sector.len()) {
        random.fill(&mut sector);
        data.slice(at..).write(&sector);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sector_stays_checked_however_often_it_is_written() {
        let payload = Payload::new(Coverage::Whole { versions: Vec::new() }, false);
        for version in 0..=u8::MAX {
            let next = next_version(version);
            assert!(![BLANK, UNKNOWN].contains(&next), "{next} follows {version}");
            assert_ne!(payload.sector(0, next), payload.sector(0, version));
        }
    }
}
