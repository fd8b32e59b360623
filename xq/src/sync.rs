//! The atomics, swapped for loom's when the models run.

#[cfg(archip_loom)]
pub(crate) use loom::sync::atomic::{AtomicU32, AtomicU64};
#[cfg(not(archip_loom))]
pub(crate) use std::sync::atomic::{AtomicU32, AtomicU64};
