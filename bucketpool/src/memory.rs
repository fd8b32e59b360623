//! The mappings behind a pool, and the order of the stores to them.

use std::fmt;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicU64, compiler_fence};

use memmap2::{Advice, MmapRaw};

use crate::error::failed;
use crate::file::Locked;
use crate::layout::{LONG_LABEL_WORDS, bucket, owner};
use crate::mapping::{self, Mapping};
use crate::{Error, Geometry, tree};

pub(crate) type Observer = Box<dyn Fn() + Send + Sync>;

pub(crate) struct Memory {
    pub(crate) geometry: Geometry,
    pub(crate) observer: OnceLock<Observer>,
    data_start: usize,
    /// The records and the buckets.
    lasting: Mapping,
    /// The loading and writing masks, and the owners' trees: sized for the worst case, but
    /// anonymous, so only the pages in use cost memory.
    passing: MmapRaw,
    nodes: MmapRaw,
    /// Declared last, so that the lock outlasts the mapping.
    _file: Option<Locked>,
}

/// # Safety
/// `T` must be an atomic integer, and nothing but such slices may reach the mapping.
#[inline]
unsafe fn atomics<T>(map: &MmapRaw) -> &[T] {
    // SAFETY: a mapping starts on a page and stays while it is borrowed. Any bits are a valid
    // atomic integer.
    unsafe { std::slice::from_raw_parts(map.as_ptr().cast(), map.len() / size_of::<T>()) }
}

impl Memory {
    pub(crate) fn new(geometry: Geometry, file: Option<Locked>) -> Result<Self, Error> {
        let lasting = Mapping::new(geometry.total_bytes(), file.as_ref().map(|file| &file.0));
        let anonymous = |bytes| mapping::anonymous(bytes).map_err(failed("map the pool"));
        let nodes = anonymous(tree::max_nodes(geometry.buckets()) * tree::FAN_OUT * 4)?;
        // Nodes are used from the start on, so this wastes one huge page at most.
        if geometry.total_bytes() >= 256 << 20 {
            let _ = nodes.advise(Advice::HugePage);
        }
        Ok(Self {
            geometry,
            observer: OnceLock::new(),
            data_start: geometry.data_start(),
            lasting: lasting.map_err(failed("map the pool"))?,
            passing: anonymous(geometry.buckets() * geometry.mask_words() * 8)?,
            nodes,
            _file: file,
        })
    }

    pub(crate) fn prefault(&self) {
        self.lasting.prefault();
    }

    #[inline]
    fn records(&self) -> &[AtomicU64] {
        // SAFETY: the mapping starts on a page and stays while `self` is borrowed. The buckets,
        // which alone are reached in another way, begin at `data_start` within it.
        unsafe { std::slice::from_raw_parts(self.lasting.as_ptr().cast(), self.data_start / 8) }
    }

    pub(crate) fn owner(&self, index: u32) -> &[AtomicU64] {
        &self.records()[self.geometry.owner_record(index as usize)..][..owner::WORDS]
    }

    pub(crate) fn long_label(&self, index: u32) -> &[AtomicU64] {
        &self.records()[self.geometry.long_label(index as usize)..][..LONG_LABEL_WORDS]
    }

    #[inline]
    pub(crate) fn bucket(&self, index: u32) -> &[AtomicU64] {
        let words = bucket::MASKS + self.geometry.mask_words();
        &self.records()[self.geometry.bucket_record(index as usize)..][..words]
    }

    /// Loading bits in the low half and writing bits in the high half of each word.
    #[inline]
    pub(crate) fn passing(&self, bucket: u32) -> &[AtomicU64] {
        let words = self.geometry.mask_words();
        // SAFETY: this is the only way to that mapping.
        let all = unsafe { atomics(&self.passing) };
        &all[bucket as usize * words..][..words]
    }

    #[inline]
    pub(crate) fn node(&self, index: u32) -> &[AtomicU32] {
        // SAFETY: this is the only way to that mapping.
        let all = unsafe { atomics(&self.nodes) };
        &all[index as usize * tree::FAN_OUT..][..tree::FAN_OUT]
    }

    /// The address of a bucket's `bucket_bytes`, all within the mapping.
    #[inline]
    pub(crate) fn data(&self, bucket: u32) -> *mut u8 {
        assert!((bucket as usize) < self.geometry.buckets());
        let offset = self.data_start + bucket as usize * self.geometry.bucket_bytes();
        self.lasting.as_ptr().wrapping_add(offset)
    }

    /// Stores a word of a record after all that the code before it stores, and before all that
    /// follows. A kill stops a thread between two instructions and loses none of its earlier
    /// stores, so only the compiler has to be kept from reordering them.
    #[inline]
    pub(crate) fn commit(&self, word: &AtomicU64, value: u64) {
        self.observe();
        // No model can tell: loom and the observer both run the stores in the order that the compiler
        // has chosen. Without the fences it would be free to choose another, but need not.
        compiler_fence(SeqCst);
        word.store(value, Relaxed);
        // No model can tell: as for the fence above.
        compiler_fence(SeqCst);
    }

    #[inline]
    pub(crate) fn observe(&self) {
        if let Some(observer) = self.observer.get() {
            observer();
        }
    }
}

impl fmt::Debug for Memory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Memory").field("geometry", &self.geometry).finish_non_exhaustive()
    }
}
