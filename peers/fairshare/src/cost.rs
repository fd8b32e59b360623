//! The two resources that clients compete for.

use std::ops::{Add, Sub};

/// A segment allocates buffers in whole pages of this size.
const PAGE_BYTES: usize = 4096;

/// An amount of a port's requests and buffer memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cost {
    /// The number of requests.
    pub requests: usize,
    /// The buffer memory.
    pub bytes: usize,
}

impl Cost {
    /// No request and no memory.
    pub const ZERO: Self = Self { requests: 0, bytes: 0 };

    /// The cost of one request with a buffer of `bytes`, which takes whole pages of 4 KiB.
    #[inline]
    pub fn request(bytes: usize) -> Self {
        Self { requests: 1, bytes: bytes.div_ceil(PAGE_BYTES).saturating_mul(PAGE_BYTES) }
    }

    /// Whether neither its requests nor its bytes exceed those of `limit`.
    #[inline]
    pub fn fits_in(self, limit: Self) -> bool {
        self.requests <= limit.requests && self.bytes <= limit.bytes
    }

    #[inline]
    pub(crate) fn times(self, factor: usize) -> Self {
        Self {
            requests: self.requests.saturating_mul(factor),
            bytes: self.bytes.saturating_mul(factor),
        }
    }
}

/// Saturates, so that an absurd cost fits nowhere.
impl Add for Cost {
    type Output = Self;

    #[inline]
    fn add(self, other: Self) -> Self {
        Self {
            requests: self.requests.saturating_add(other.requests),
            bytes: self.bytes.saturating_add(other.bytes),
        }
    }
}

/// Saturates: each resource stops at zero.
impl Sub for Cost {
    type Output = Self;

    #[inline]
    fn sub(self, other: Self) -> Self {
        Self {
            requests: self.requests.saturating_sub(other.requests),
            bytes: self.bytes.saturating_sub(other.bytes),
        }
    }
}
