//! Tracking which cache's pool holds a volume's unflushed writes, so that their loss is noticed.
//!
//! A cache that acknowledges a write from its pool answers with the pool's token. The volume puts
//! that token in its later requests, and a cache with any other pool refuses them. The manager then
//! recovers the volume; see `ops::recover`.

use std::time::Instant;

use xseg::Fault;
use xseg::payload::CacheToken;

/// What one open volume knows of the cache's pool.
#[derive(Debug)]
pub(crate) struct PoolState {
    /// The token of the pool that has acknowledged the volume's writes.
    pub(crate) token: CacheToken,
    /// The volume's count of completed writes at the last write that was acknowledged from the
    /// pool. Until a flush has covered that many, losing the pool loses data.
    pub(crate) last_cached_write: u64,
    /// Set when the pool of `token` turns out to be gone. It is the new pool's token, or
    /// [`CacheToken::UNKNOWN`] if a refusal was the only sign.
    pub(crate) replacement: Option<CacheToken>,
    /// The manager has a task that recovers the volume.
    pub(crate) is_recovering: bool,
    /// A recovery may have released the lease, and has not yet recorded the new lease's epoch.
    pub(crate) is_renewing_lease: bool,
    /// When the last failed attempt at recovery began, and why it failed.
    pub(crate) failed_recovery: Option<(Instant, Fault)>,
    /// How many times unflushed writes have been lost with a pool.
    pub(crate) losses: u64,
    /// How many of `losses` at least one client has been told of, by a failed flush.
    pub(crate) losses_reported: u64,
}

impl PoolState {
    pub(crate) fn new() -> Self {
        Self {
            token: CacheToken::UNKNOWN,
            last_cached_write: 0,
            replacement: None,
            is_recovering: false,
            is_renewing_lease: false,
            failed_recovery: None,
            losses: 0,
            losses_reported: 0,
        }
    }

    /// Whether the pool is gone. No request may be submitted until the manager has recovered the
    /// volume.
    #[inline]
    pub(crate) fn needs_recovery(&self) -> bool {
        self.replacement.is_some()
    }

    /// Notes that the pool of `token` has acknowledged the volume's write number `write`.
    #[inline]
    pub(crate) fn note_cached_write(&mut self, token: CacheToken, write: u64) {
        self.last_cached_write = write;
        let is_first_pool = self.token.pool() == 0;
        if !is_first_pool && token.pool() != self.token.pool() {
            self.replacement = Some(token);
        } else if is_first_pool || token.generation() > self.token.generation() {
            self.token = token;
        }
    }

    /// Notes that a request was refused because no pool on its path has the volume's token.
    pub(crate) fn note_refused_token(&mut self) {
        self.replacement.get_or_insert(CacheToken::UNKNOWN);
    }

    /// Notes that no pool has a write of the volume, which has given its lease up. If a loss has not been
    /// reported, that is left to the new holder.
    pub(crate) fn forget_pool(&mut self) {
        let losses = self.losses;
        *self = Self {
            losses,
            losses_reported: losses,
            is_recovering: self.is_recovering,
            ..Self::new()
        };
    }

    /// Ends a recovery. The volume relies on the pool of `token` from now on, if that is known.
    pub(crate) fn finish_recovery(&mut self, token: Option<CacheToken>) {
        // The new pool holds writes of this volume only if it was found by acknowledging one.
        if self.replacement == Some(CacheToken::UNKNOWN) {
            self.last_cached_write = 0;
        }
        self.token = token.unwrap_or(CacheToken::UNKNOWN);
        (self.replacement, self.failed_recovery) = (None, None);
    }
}
