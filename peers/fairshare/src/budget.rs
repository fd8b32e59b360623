//! The accounts of what each client holds, and the rule for who may have more.

use std::collections::VecDeque;

use crate::Cost;

/// A capacity that a fixed number of clients share by the rule in the [crate's docs](crate).
///
/// Every method that takes a `client` panics if that number is out of range.
#[derive(Debug)]
pub struct Budget {
    capacity: Cost,
    alpha: usize,
    /// The sum of what all clients hold. First requests can take it past `capacity`.
    used: Cost,
    accounts: Box<[Account]>,
    /// How many accounts have `is_backlogged` set.
    backlogged: usize,
    /// The clients that were within their share but found the port short, oldest first.
    queue: VecDeque<usize>,
}

#[derive(Clone, Copy, Debug, Default)]
struct Account {
    held: Cost,
    /// Whether the client has been refused since it last held nothing.
    is_backlogged: bool,
    /// Whether the client is in the budget's queue.
    is_queued: bool,
}

impl Budget {
    /// Shares `capacity` among the clients `0..clients`. Each may hold `alpha` times what it leaves
    /// free.
    pub fn new(capacity: Cost, clients: usize, alpha: usize) -> Self {
        Self {
            capacity,
            alpha,
            used: Cost::ZERO,
            accounts: vec![Account::default(); clients].into(),
            backlogged: 0,
            queue: VecDeque::with_capacity(clients),
        }
    }

    /// What there is to share.
    #[inline]
    pub fn capacity(&self) -> Cost {
        self.capacity
    }

    /// What `client` has been charged and has not released.
    #[inline]
    pub fn held(&self, client: usize) -> Cost {
        self.accounts[client].held
    }

    /// Whether `client` would be within its share if it held `cost` more. Nothing is charged.
    ///
    /// A client that is refused counts as backlogged until it has released all that it holds.
    #[inline]
    pub fn admit(&mut self, client: usize, cost: Cost) -> bool {
        let Account { held, is_backlogged, .. } = self.accounts[client];
        if held == Cost::ZERO {
            return true;
        }
        let wanted = held + cost;
        let left_free = self.capacity - (self.used + cost);
        let is_below_threshold = wanted.fits_in(left_free.times(self.alpha));

        // An equal share is `capacity * alpha / parts`. Multiplying both sides avoids the division.
        let contenders = self.backlogged + usize::from(!is_backlogged);
        let parts = contenders.saturating_mul(self.alpha).saturating_add(1);
        let is_within_equal_share = wanted.times(parts).fits_in(self.capacity.times(self.alpha));

        let is_admitted = is_below_threshold && is_within_equal_share;
        if !is_admitted {
            self.accounts[client].is_backlogged = true;
            self.backlogged = contenders;
        }
        is_admitted
    }

    /// Whether `cost` fits in the unused capacity. An unused budget has room for any cost, or a
    /// request that is larger than the capacity would wait for ever.
    #[inline]
    pub fn has_room(&self, cost: Cost) -> bool {
        self.used == Cost::ZERO || (self.used + cost).fits_in(self.capacity)
    }

    /// Records that `client` holds `cost` more. It does not check the client's share.
    #[inline]
    pub fn charge(&mut self, client: usize, cost: Cost) {
        let account = &mut self.accounts[client];
        account.held = account.held + cost;
        self.used = self.used + cost;
    }

    /// Records that `client` has given `cost` back.
    ///
    /// # Panics
    /// If the client holds less than that.
    #[inline]
    pub fn release(&mut self, client: usize, cost: Cost) {
        let account = &mut self.accounts[client];
        assert!(cost.fits_in(account.held), "a client releases only what it holds");
        account.held = account.held - cost;
        self.used = self.used - cost;
        if account.held == Cost::ZERO && std::mem::take(&mut account.is_backlogged) {
            self.backlogged -= 1;
        }
    }

    /// Calls `allocate` if `client` is within its share and no other client is queued ahead of it,
    /// and charges `cost` if that succeeds.
    ///
    /// A client that is within its share and gets `None` is queued. It keeps its place, whatever
    /// becomes of its share, until it succeeds or calls [`cancel_wait`](Self::cancel_wait).
    #[inline]
    pub fn acquire_in_order<T>(
        &mut self,
        client: usize,
        cost: Cost,
        allocate: impl FnOnce() -> Option<T>,
    ) -> Option<T> {
        if !self.accounts[client].is_queued {
            if !self.admit(client, cost) {
                return None;
            }
            self.accounts[client].is_queued = true;
            self.queue.push_back(client);
        }
        if self.queue.front() != Some(&client) {
            return None;
        }
        let allocated = allocate()?;
        self.queue.pop_front();
        self.accounts[client].is_queued = false;
        self.charge(client, cost);
        Some(allocated)
    }

    /// Takes `client` out of the queue, if it is there. What it holds stays charged.
    pub fn cancel_wait(&mut self, client: usize) {
        if std::mem::take(&mut self.accounts[client].is_queued) {
            self.queue.retain(|&other| other != client);
        }
    }
}
