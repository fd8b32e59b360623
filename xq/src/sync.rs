//! The atomics, swapped for loom's when the models run.

#[cfg(not(archip_loom))]
pub(crate) use core::sync::atomic::{AtomicU32, AtomicU64};
#[cfg(archip_loom)]
pub(crate) use loom::sync::atomic::{AtomicU32, AtomicU64};
