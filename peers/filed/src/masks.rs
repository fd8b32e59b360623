//! Copying an object without the sectors that a mask marks.

use rustix::io::Result;
use xseg::Data;
use xseg::view::CopyMasked;

use crate::files::Node;

const SECTOR_BYTES: u64 = CopyMasked::SECTOR_BYTES as u64;
const MARKS_PER_READ: usize = 8192;

/// Makes the empty `file` a copy of `source`, with a hole for each run of marked sectors.
pub(crate) fn copy<N: Node>(file: &N, source: &N, mask: &N) -> Result<()> {
    file.copy(source)?;
    let (size, mut marks) = (file.stat()?.size, [0; MARKS_PER_READ]);
    for first in (0..size.div_ceil(SECTOR_BYTES)).step_by(MARKS_PER_READ) {
        let len = mask.read(Data::from_slice(&mut marks), first)?;
        let mut start = first * SECTOR_BYTES;
        for run in marks[..len].chunk_by(|a, b| (*a == 0) == (*b == 0)) {
            let end = size.min(start + run.len() as u64 * SECTOR_BYTES);
            if run[0] != 0 && start < end {
                file.zero(start..end)?;
            }
            start = end;
        }
    }
    mask.evict();
    Ok(())
}
