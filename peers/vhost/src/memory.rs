//! The memory that a front end shares. Every access is bounds-checked, and no Rust reference to
//! plain data in it is ever formed, since the guest can change it at any time.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use vhost_user::vhost_user::message::VhostUserMemoryRegion;
use vm_memory::{AtomicInteger, VolatileMemory, VolatileSlice};
use xseg::Data;

use crate::dirty_log::Logging;
use crate::mapping::{LossFlag, Mapping};

pub(crate) const MAX_REGIONS: usize = 256;

/// A range of a mapped file. The file stays mapped while any window on it exists.
#[derive(Clone, Debug)]
pub(crate) struct Window {
    map: Arc<Mapping>,
    start: usize,
    len: usize,
}

impl Window {
    pub(crate) fn map(file: File, offset: u64, len: u64, loss: &LossFlag) -> io::Result<Self> {
        let metadata = file.metadata()?;
        // A device file has no length to check against.
        let file_len = if metadata.is_file() { metadata.len() } else { i64::MAX as u64 };
        let end = offset.checked_add(len).filter(|&end| end <= file_len);
        let end = end.ok_or_else(|| io::Error::other("shared memory ends past its file"))?;
        // Huge pages are mapped whole, and a region may begin or end inside one.
        let whole = usize::try_from(end.next_multiple_of(metadata.blksize().max(1)));
        let map = Arc::new(Mapping::new(file, whole.map_err(io::Error::other)?, loss)?);
        Ok(Self { map, start: offset as usize, len: len as usize })
    }

    #[inline]
    pub(crate) fn loss(&self) -> &LossFlag {
        &self.map.loss
    }

    /// A window on a part of this one. `None` if the part reaches outside, or is not aligned to
    /// `align`.
    pub(crate) fn part(&self, offset: usize, len: usize, align: usize) -> Option<Self> {
        let inside = offset.checked_add(len)? <= self.len;
        let start = self.start.checked_add(offset)?;
        (inside && start.is_multiple_of(align)).then(|| Self { map: self.map.clone(), start, len })
    }

    /// The atomic integer at `offset`.
    ///
    /// # Panics
    /// If it is outside the window or misaligned. Callers rule that out when they make the window
    /// with [`part`](Self::part).
    #[inline]
    pub(crate) fn word<T: AtomicInteger>(&self, offset: usize) -> &T {
        assert!(offset + size_of::<T>() <= self.len, "a word lies inside its window");
        self.map.region.get_atomic_ref(self.start + offset).expect("a window is mapped and aligned")
    }

    /// Up to `max` bytes from `offset`. `None` if `offset` is outside the window.
    #[inline]
    fn bytes(&self, offset: u64, max: usize) -> Option<VolatileSlice<'_>> {
        let offset = usize::try_from(offset).ok().filter(|&offset| offset < self.len)?;
        self.map.region.get_slice(self.start + offset, max.min(self.len - offset)).ok()
    }
}

#[derive(Clone, Debug)]
struct Region {
    guest_address: u64,
    /// The region's address in the front end's own process.
    user_address: u64,
    window: Window,
}

/// A guest's memory. Its regions are in the order of their guest addresses, and do not overlap.
#[derive(Clone, Debug, Default)]
pub(crate) struct Memory {
    regions: Vec<Region>,
    pub(crate) loss: LossFlag,
    pub(crate) logging: Logging,
}

impl Memory {
    pub(crate) fn regions(&self) -> usize {
        self.regions.len()
    }

    /// The guest address at which the last region ends.
    pub(crate) fn end(&self) -> u64 {
        self.regions.last().map_or(0, |last| last.guest_address + last.window.len as u64)
    }

    /// Whether the guest is being migrated or saved.
    #[inline]
    pub(crate) fn is_logged(&self) -> bool {
        !matches!(self.logging, Logging::Off)
    }

    pub(crate) fn clear(&mut self) {
        self.regions.clear();
    }

    pub(crate) fn add(&mut self, region: &VhostUserMemoryRegion, file: File) -> io::Result<()> {
        let (start, len) = (region.guest_phys_addr, region.memory_size);
        let end = start.checked_add(len).filter(|_| len > 0);
        let end = end.ok_or_else(|| io::Error::other("a memory region has a bad size"))?;
        let at =
            self.regions.partition_point(|old| old.guest_address + old.window.len as u64 <= start);
        if self.regions.get(at).is_some_and(|next| next.guest_address < end) {
            return Err(io::Error::other("two memory regions overlap"));
        }
        if self.regions.len() == MAX_REGIONS {
            return Err(io::Error::other(format!("more than {MAX_REGIONS} memory regions")));
        }
        let window = Window::map(file, region.mmap_offset, len, &self.loss)?;
        self.regions
            .insert(at, Region { guest_address: start, user_address: region.user_addr, window });
        Ok(())
    }

    pub(crate) fn remove(&mut self, region: &VhostUserMemoryRegion) -> io::Result<()> {
        let wanted = (region.guest_phys_addr, region.memory_size);
        let at = self
            .regions
            .iter()
            .position(|old| (old.guest_address, old.window.len as u64) == wanted);
        self.regions.remove(at.ok_or_else(|| io::Error::other("no such memory region to remove"))?);
        Ok(())
    }

    /// Finds `len` bytes of a ring by their address in the front end's process. Returns their guest
    /// address and a window on them.
    pub(crate) fn find(&self, address: u64, len: usize, align: usize) -> Option<(u64, Window)> {
        self.regions.iter().find_map(|region| {
            let offset = address.checked_sub(region.user_address)?;
            let window = region.window.part(offset.try_into().ok()?, len, align)?;
            Some((region.guest_address + offset, window))
        })
    }

    /// Up to `max` bytes from a guest address, as far as they are in one region.
    #[inline]
    fn contiguous(&self, address: u64, max: usize) -> Option<VolatileSlice<'_>> {
        let after = self.regions.partition_point(|next| next.guest_address <= address);
        let region = self.regions[..after].last()?;
        region.window.bytes(address - region.guest_address, max)
    }

    /// Starts loading the cache line at a guest address into this core's cache.
    #[inline]
    pub(crate) fn prefetch(&self, address: u64) {
        self.contiguous(address, 1).into_iter().for_each(prefetch);
    }

    /// Reads sixteen little-endian bytes: a descriptor, or a request's header.
    #[inline]
    pub(crate) fn read_u128(&self, address: u64) -> Option<u128> {
        let mut bytes = [0; size_of::<u128>()];
        match self.contiguous(address, bytes.len())?.get_ref::<u128>(0) {
            Ok(whole) => Some(u128::from_le(whole.load())).filter(|_| !self.loss.is_set()),
            Err(_) => {
                self.read(address, Data::from_slice(&mut bytes)).then(|| u128::from_le_bytes(bytes))
            }
        }
    }

    /// Passes the `len` bytes at a guest address to `visitor`, one region at a time, each with the
    /// number of bytes before it.
    ///
    /// Returns false if some of the bytes are in no region, or if a mapping has been lost. In the
    /// second case the visitor may have read zeros.
    #[inline]
    pub(crate) fn visit(
        &self,
        address: u64,
        len: usize,
        mut visitor: impl FnMut(VolatileSlice<'_>, usize),
    ) -> bool {
        let mut done = 0;
        while done < len {
            // The sum cannot overflow, since the `done` bytes before it were in a region.
            let Some(bytes) = self.contiguous(address + done as u64, len - done) else {
                return false;
            };
            visitor(bytes, done);
            done += bytes.len();
        }
        !self.loss.is_set()
    }

    #[inline]
    pub(crate) fn read(&self, address: u64, into: Data<'_>) -> bool {
        let copy = |bytes: VolatileSlice<'_>, done: usize| {
            bytes.copy_to_volatile_slice(volatile(into.slice(done..)));
        };
        self.visit(address, into.len(), copy)
    }

    /// Every write to the guest's memory is made here, or by a [`Ring`](crate::ring::Ring) to its used
    /// ring. Both mark the dirty-page log.
    #[inline]
    pub(crate) fn write(&self, address: u64, from: Data<'_>) -> bool {
        let copy = |bytes: VolatileSlice<'_>, done: usize| {
            volatile(from.slice(done..)).copy_to_volatile_slice(bytes);
        };
        let is_written = self.visit(address, from.len(), copy);
        // A write that failed may have been made in part.
        if let Logging::On(log) = &self.logging {
            log.mark(address, from.len() as u64);
        }
        is_written
    }
}

#[inline]
#[allow(unsafe_code)]
fn prefetch(bytes: VolatileSlice<'_>) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch accesses no memory, and every x86-64 processor has the instruction.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(bytes.ptr_guard().as_ptr().cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = bytes;
}

#[inline]
#[allow(unsafe_code)]
fn volatile(data: Data<'_>) -> VolatileSlice<'_> {
    // SAFETY: a view's bytes are mapped and writable for its lifetime, which the slice inherits,
    // and no reference covers them.
    unsafe { VolatileSlice::new(data.as_ptr(), data.len()) }
}
