//! Killing a process between any two stores to its pool.
//!
//! The code cannot be stopped in mid-call, so at the fatal store its port falls silent and its pool
//! is copied. The copy is put back when the process has been dropped.

use std::fs;
use std::path::PathBuf;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use bucketpool::Pool;
use xseg::Port;

#[derive(Debug, Default)]
struct Shared {
    stores_left: AtomicU64,
    pool_at_death: OnceLock<Option<Vec<u8>>>,
}

/// It must be dropped after the process that it watches.
#[derive(Debug)]
pub(crate) struct Fuse {
    shared: Arc<Shared>,
    path: PathBuf,
}

impl Fuse {
    pub(crate) fn new(pool: &Pool, path: PathBuf, port: Port) -> Self {
        let shared = Arc::<Shared>::default();
        let (lit, file) = (shared.clone(), path.clone());
        pool.observe(move || {
            if lit.stores_left.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)) == Ok(1) {
                port.abandon();
                lit.pool_at_death.get_or_init(|| fs::read(&file).ok());
            }
        });
        Self { shared, path }
    }

    /// Kills the process just before its `stores`th store to the pool from now.
    pub(crate) fn light(&self, stores: u64) {
        self.shared.stores_left.store(stores, Relaxed);
    }

    pub(crate) fn is_blown(&self) -> bool {
        self.shared.pool_at_death.get().is_some()
    }
}

impl Drop for Fuse {
    fn drop(&mut self) {
        if let Some(Some(bytes)) = self.shared.pool_at_death.get() {
            fs::write(&self.path, bytes).expect("the pool is put back");
        }
    }
}
