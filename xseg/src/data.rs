//! A request's buffer, reached only by copying.

use std::marker::PhantomData;
use std::ops::{Bound, RangeBounds};
use std::ptr::{self, NonNull};

/// A view of bytes in the segment.
///
/// A faulty peer could write to them at any time, so no reference to them is ever formed: bytes
/// are copied in and out, or handed to the kernel. Like a slice, a view panics when it is indexed
/// out of range.
///
/// # Examples
/// ```
/// let mut bytes = [0; 8];
/// let data = xseg::Data::from_slice(&mut bytes);
/// data.fill(b'.');
/// data.slice(2..).write(b"ab");
/// data.slice(6..).copy_from(data.slice(2..4));
/// assert_eq!(&data.read_array(), b"..ab..ab");
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Data<'a> {
    start: NonNull<u8>,
    len: usize,
    borrow: PhantomData<&'a [u8]>,
}

impl<'a> Data<'a> {
    /// # Safety
    /// `len` bytes from `start` must stay mapped and writable for `'a`, with no Rust reference
    /// to them.
    pub(crate) unsafe fn from_raw(start: NonNull<u8>, len: usize) -> Self {
        Self { start, len, borrow: PhantomData }
    }

    /// A view of private memory, for code that handles both kinds alike.
    pub fn from_slice(bytes: &'a mut [u8]) -> Self {
        let len = bytes.len();
        Self { start: NonNull::from(bytes).cast(), len, borrow: PhantomData }
    }

    /// The length in bytes.
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether it has no byte.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The first byte's address, for foreign calls. A request's buffer starts on a page.
    #[inline]
    pub fn as_ptr(&self) -> *mut u8 {
        self.start.as_ptr()
    }

    /// A part of the view.
    ///
    /// # Panics
    /// If the range leaves the view.
    ///
    /// # Examples
    /// ```
    /// let mut bytes = *b"headbody";
    /// let data = xseg::Data::from_slice(&mut bytes);
    /// assert_eq!(&data.slice(4..).read_array(), b"body");
    /// ```
    #[inline]
    #[must_use]
    pub fn slice(&self, range: impl RangeBounds<usize>) -> Self {
        let start = match range.start_bound() {
            Bound::Included(&start) => start,
            Bound::Excluded(&start) => start.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(&end) => end.saturating_add(1),
            Bound::Excluded(&end) => end,
            Bound::Unbounded => self.len,
        };
        assert!(start <= end && end <= self.len, "range outside the buffer");
        // SAFETY: `start` is within the view or one past its end, as just checked.
        Self { start: unsafe { self.start.add(start) }, len: end - start, borrow: PhantomData }
    }

    /// Copies the first `into.len()` bytes out.
    ///
    /// # Panics
    /// If the view is shorter than that.
    #[inline]
    pub fn read(&self, into: &mut [u8]) {
        let from = self.slice(..into.len());
        // SAFETY: both ranges have that length, and no reference covers a view, so they are
        // disjoint. Any bytes are valid `u8`s, whoever else writes them.
        unsafe { ptr::copy_nonoverlapping(from.as_ptr(), into.as_mut_ptr(), into.len()) }
    }

    /// Copies the first `N` bytes out.
    ///
    /// # Panics
    /// If the view is shorter than that.
    #[inline]
    pub fn read_array<const N: usize>(&self) -> [u8; N] {
        let mut bytes = [0; N];
        self.read(&mut bytes);
        bytes
    }

    /// Overwrites the first `from.len()` bytes.
    ///
    /// # Panics
    /// If the view is shorter than that.
    #[inline]
    pub fn write(&self, from: &[u8]) {
        let into = self.slice(..from.len());
        // SAFETY: as in `read`.
        unsafe { ptr::copy_nonoverlapping(from.as_ptr(), into.as_ptr(), from.len()) }
    }

    /// Overwrites the first `from.len()` bytes with another view's.
    ///
    /// # Panics
    /// If the view is shorter than that.
    ///
    /// # Examples
    /// ```
    /// let mut bytes = *b"headbody";
    /// let data = xseg::Data::from_slice(&mut bytes);
    /// data.copy_from(data.slice(2..));
    /// assert_eq!(&bytes, b"adbodydy");
    /// ```
    #[inline]
    pub fn copy_from(&self, from: Data<'_>) {
        let into = self.slice(..from.len);
        // SAFETY: both views have that length, and `copy` lets them overlap.
        unsafe { ptr::copy(from.as_ptr(), into.as_ptr(), from.len) }
    }

    /// Sets every byte.
    #[inline]
    pub fn fill(&self, byte: u8) {
        // SAFETY: the view is writable for its whole length.
        unsafe { self.as_ptr().write_bytes(byte, self.len) }
    }
}

/// Asks the processor to start fetching the cache line of `value`.
#[inline]
pub(crate) fn prefetch<T>(value: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch accesses no memory, and every x86-64 processor has the instruction.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(value.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = value;
}

/// Like [`prefetch`], for a line that will be written: it crosses from another core only once.
#[inline]
pub(crate) fn prefetch_to_write<T>(value: &T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch accesses no memory, and processors that lack this one ignore it.
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) value, options(nostack, readonly, preserves_flags));
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = value;
}
