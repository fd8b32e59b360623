//! Trimming part of an inherited object with no copy, and reading such an object.
//!
//! Every change to a mask is in the store before it is answered, since the blocker reads the mask
//! when the object is copied at last.

use xseg::view::CopyMasked;
use xseg::{Data, Flags, Op};

use super::job::Purpose;
use super::submit::{Obstacle, Submitter};
use crate::WritePolicy;
use crate::map::Slot;
use crate::volume::Masking;

const SECTOR_BYTES: u64 = CopyMasked::SECTOR_BYTES as u64;
/// The most sectors that one request marks. Its buffer then fits in the port's reserve.
const MAX_MARKS: u32 = 4096;
const TRIMMED: u8 = 1;

impl Submitter<'_> {
    /// Whether zeroing this range is to leave a mark in the object's mask.
    pub(super) fn can_mask(
        &mut self,
        number: u32,
        offset: u64,
        len: u32,
    ) -> Result<bool, Obstacle> {
        let (slot, reaches_end) = (self.changeable_slot(number)?, self.reaches_end(offset, len));
        let is_whole_sectors = offset.is_multiple_of(SECTOR_BYTES)
            && (reaches_end || u64::from(len).is_multiple_of(SECTOR_BYTES));
        let map = &self.state.map;
        let is_inherited = slot.has_data() && map.is_inherited(slot) && !map.is_in_doubt(number);
        if self.context.config.keeps_format
            || !is_inherited
            || !is_whole_sectors
            || (offset == 0 && reaches_end)
        {
            return Ok(false);
        }
        match self.state.masking {
            Masking::Allowed => return Ok(true),
            Masking::Refused(until) if self.now < until => return Ok(false),
            Masking::Wanted | Masking::Asked => {}
            Masking::NotAsked | Masking::Refused(_) => {
                self.state.masking = Masking::Wanted;
                self.context.notify_manager();
            }
        }
        Err(Obstacle::Blocked)
    }

    /// Marks the start of a range in the top layer's mask, and returns how many bytes that covers.
    pub(super) fn mark_in_mask(
        &mut self,
        number: u32,
        offset: u64,
        len: u32,
    ) -> Result<u32, Obstacle> {
        let mask_layer = self.state.map.mask_layer(number).copied();
        if let Some(layer) = mask_layer.filter(|layer| layer.seal.is_some()) {
            let mut copy = self.volume.plain_copy(&layer, layer.mask(number));
            copy.header.flags |= Flags::FUA;
            self.submit_copy(&copy, Purpose::MakeMask, number)?;
            return Err(Obstacle::Blocked);
        }
        let len = len.min(MAX_MARKS * SECTOR_BYTES as u32);
        let marks = len.div_ceil(SECTOR_BYTES as u32);
        let request = self.alloc_request(marks as usize)?;
        request.data().fill(TRIMMED);
        let header = self.volume.header(Op::Write).range(offset / SECTOR_BYTES, marks);
        let header = header.flags(WritePolicy::WriteThrough.flags());
        if let Some(top) = mask_layer {
            let slot = self.state.map.slot(number);
            self.state.map.set(number, Slot { writers: slot.writers + 1, ..slot });
            self.disk.begin_change(self.state);
            self.submit(request, header, &top.mask(number), Purpose::Zero, number);
        } else {
            self.submit_replacement(request, header, Purpose::MakeMask, number);
        }
        Ok(len)
    }

    /// Submits the read of the object's mask, if it has one that the job lacks, and says whether it did.
    ///
    /// The mask is read before the data. Whatever is written in between, each sector of the result
    /// then has a value that it had at some time during the read.
    #[inline]
    pub(super) fn read_mask_first(
        &mut self,
        number: u32,
        offset: u64,
        len: u32,
    ) -> Result<bool, Obstacle> {
        let Some(&layer) = self.state.map.mask_layer(number) else {
            self.job.mask = None;
            return Ok(false);
        };
        if self.job.mask.is_some() {
            return Ok(false);
        }
        let (first, marks) = range(offset, len);
        let request = self.alloc_request(marks as usize)?;
        let header = self.volume.read_header(&layer, Op::Read).range(first, marks);
        self.submit(request, header, &layer.mask(number), Purpose::ReadMask, number);
        Ok(true)
    }
}

/// The offset and length of the part of a mask that covers `len` bytes at `offset` in its object.
#[inline]
pub(crate) fn range(offset: u64, len: u32) -> (u64, u32) {
    let first = offset / SECTOR_BYTES;
    (first, ((offset + u64::from(len)).div_ceil(SECTOR_BYTES) - first) as u32)
}

/// Zeroes the sectors of `data`, which was read from `offset`, that `marks` has as trimmed.
pub(crate) fn apply(marks: Data<'_>, offset: u64, data: Data<'_>) {
    let (sector_bytes, skipped) = (SECTOR_BYTES as usize, (offset % SECTOR_BYTES) as usize);
    for index in (0..marks.len()).filter(|&index| marks.slice(index..).read_array() != [0]) {
        let [start, end] = [index, index + 1].map(|it| (it * sector_bytes).saturating_sub(skipped));
        data.slice(start..end.min(data.len())).fill(0);
    }
}
