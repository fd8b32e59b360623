//! The mapping of the records and the buckets, in huge pages where the system allows.

use std::fs::File;
use std::io;

use memmap2::{Advice, MmapOptions, MmapRaw};
use rustix::mm::{MapFlags, ProtFlags, mmap};

pub(crate) const HUGE_PAGE_BYTES: usize = 2 << 20;
/// From `linux/mman.h`, since Linux 6.1. The libc crate has it only for glibc.
const MADV_COLLAPSE: libc::c_int = 25;

pub(crate) fn anonymous(bytes: usize) -> io::Result<MmapRaw> {
    MmapOptions::new().len(bytes).no_reserve_swap().map_anon().map(MmapRaw::from)
}

/// Memory that starts on a huge page's boundary, as a file must to be mapped in such pages.
pub(crate) struct Mapping {
    /// A little larger than asked for. Dropping it unmaps the file too.
    whole: MmapRaw,
    start: usize,
    len: usize,
}

impl Mapping {
    pub(crate) fn new(len: usize, file: Option<&File>) -> io::Result<Self> {
        let whole = anonymous(len + HUGE_PAGE_BYTES)?;
        let this = Self { start: whole.as_ptr().align_offset(HUGE_PAGE_BYTES), whole, len };
        if let Some(file) = file {
            let (access, flags) =
                (ProtFlags::READ | ProtFlags::WRITE, MapFlags::SHARED | MapFlags::FIXED);
            // SAFETY: the range lies within `whole`, which is ours and has never been used.
            unsafe { mmap(this.as_ptr().cast(), len, access, flags, file, 0) }?;
        }
        // Only advice: where huge pages are off, the pool works all the same.
        let _ = this.whole.advise_range(Advice::HugePage, this.start, len);
        Ok(this)
    }

    #[inline]
    pub(crate) fn as_ptr(&self) -> *mut u8 {
        self.whole.as_mut_ptr().wrapping_add(self.start)
    }

    /// Asks for one huge page at offset `at`, and returns whether it was granted. Shared memory has no
    /// huge pages by default, but gets them when it asks in this way.
    pub(crate) fn collapse(&self, at: usize) -> bool {
        assert!(at < self.len, "the page is within the mapping");
        let len = HUGE_PAGE_BYTES.min(self.len - at);
        // SAFETY: the range is within the mapping, and keeps its contents and its address.
        unsafe { libc::madvise(self.as_ptr().add(at).cast(), len, MADV_COLLAPSE) == 0 }
    }

    /// Maps every page in. It goes in steps, since each holds a lock that other page faults need.
    pub(crate) fn prefault(&self) {
        for at in (0..self.len).step_by(HUGE_PAGE_BYTES) {
            self.collapse(at);
            // Kernels before 5.14 refuse this too, and fault each page in at its first use.
            let len = HUGE_PAGE_BYTES.min(self.len - at);
            let _ = self.whole.advise_range(Advice::PopulateWrite, self.start + at, len);
        }
    }
}

#[cfg(all(test, not(archip_loom)))]
mod tests {
    use std::fs;

    use super::*;

    /// A figure that the kernel gives for the mapping, in KiB.
    fn figure(mapping: &Mapping, name: &str) -> usize {
        let all = fs::read_to_string("/proc/self/smaps").unwrap();
        let (_, own) = all.split_once(&format!("\n{:x}-", mapping.as_ptr().addr())).unwrap();
        let (_, rest) = own.split_once(&format!("\n{name}:")).unwrap();
        rest.split_whitespace().next().unwrap().parse().unwrap()
    }

    fn of_a_new_file(len: usize) -> Mapping {
        let file = tempfile::tempfile_in("/dev/shm").unwrap();
        file.set_len(len as u64).unwrap();
        Mapping::new(len, Some(&file)).unwrap()
    }

    #[test]
    fn a_prefault_maps_every_page() {
        let len = 2 * HUGE_PAGE_BYTES + (64 << 10);
        let mapping = of_a_new_file(len);
        assert_eq!(figure(&mapping, "Rss"), 0);
        mapping.prefault();
        assert_eq!(figure(&mapping, "Rss"), len >> 10);
    }

    /// The system may refuse any huge page, and always refuses one for a hole.
    #[test]
    fn a_collapse_tells_whether_it_got_a_huge_page() {
        let mapping = of_a_new_file(HUGE_PAGE_BYTES);
        assert!(!mapping.collapse(0));
        mapping.whole.advise_range(Advice::PopulateWrite, mapping.start, 1).unwrap();
        assert_eq!(mapping.collapse(0), figure(&mapping, "ShmemPmdMapped") > 0);
    }
}
