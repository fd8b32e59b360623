//! How a port is divided among classes of I/O and among clients, and who waits for a part of it.

use fairshare::{Budget, Cost};
use vlmcd::{Command, MAX_PIECE_BYTES};
use xseg::Geometry;

use crate::client_queue::ClientQueue;

/// The unit of segment memory, and the size of the smallest object that a volume can have.
const PAGE_BYTES: usize = 4096;
/// The most requests that vlmcd's driver has in flight for one command.
const MAX_REQUESTS_PER_COMMAND: u64 = 16;

/// The kinds of I/O that are accounted apart, so that one that waits for the store does not stop
/// the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IoClass {
    /// A piece of a read.
    Read,
    /// A piece of a write.
    Write,
    /// A flush, zero or prefetch, which has no buffer.
    Command,
}

impl IoClass {
    /// Every class. Each one's index here is its value `as usize`.
    pub const ALL: [Self; 3] = [Self::Read, Self::Write, Self::Command];
}

/// How the classes of I/O share a port. The [crate's docs](crate#sharing) compare the two.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Sharing {
    /// Each class has a fixed part of the port, which the clients share.
    Partitioned,
    /// Each class of each client competes for the whole port.
    Pooled,
}

/// A part of the port, with the clients that wait for it.
#[derive(Debug)]
struct Pool {
    budget: Budget,
    /// The clients that were refused, oldest first.
    waiters: ClientQueue,
    /// Whether anything has been released since retries were last scheduled.
    has_released: bool,
    /// How many of `waiters`, from the front, are still to be retried in this poll.
    retries_left: usize,
}

impl Pool {
    fn new(budget: Budget, clients: usize) -> Self {
        Self { budget, waiters: ClientQueue::new(clients), has_released: false, retries_left: 0 }
    }
}

/// All the pools of one port: one for each class, or a single one.
#[derive(Debug)]
pub(crate) struct Pools {
    sharing: Sharing,
    pools: Box<[Pool]>,
}

impl Pools {
    pub(crate) fn new(port: Geometry, clients: usize, sharing: Sharing) -> Self {
        let (requests, bytes) = (port.requests_per_port(), port.buffer_bytes_per_port());
        let pools: Box<[Pool]> = match sharing {
            // A write to a clone can take a second request, for its copy-up. Even so, stuck writes
            // and commands hold three quarters of the requests at most, and reads get the rest.
            Sharing::Partitioned => Box::new(IoClass::ALL.map(|class| {
                let parts = if class == IoClass::Read { 2 } else { 4 };
                let capacity = Cost { requests: requests.div_ceil(parts), bytes: bytes / parts };
                Pool::new(Budget::new(capacity, clients, 3), clients)
            })),
            // vlmcd's driver keeps an eighth of the requests for itself.
            Sharing::Pooled => {
                let shared = requests - requests / 8;
                let capacity = Cost { requests: shared, bytes: bytes / requests * shared };
                let accounts = clients * IoClass::ALL.len();
                Box::new([Pool::new(Budget::new(capacity, accounts, 1), clients)])
            }
        };
        Self { sharing, pools }
    }

    /// The index of the pool that `class` draws on.
    #[inline]
    fn pool_of(&self, class: IoClass) -> usize {
        match self.sharing {
            Sharing::Partitioned => class as usize,
            Sharing::Pooled => 0,
        }
    }

    /// The pool that `class` draws on, and the client's account in that pool's budget.
    #[inline]
    fn locate(&self, client: usize, class: IoClass) -> (usize, usize) {
        let account = match self.sharing {
            Sharing::Partitioned => client,
            Sharing::Pooled => client * IoClass::ALL.len() + class as usize,
        };
        (self.pool_of(class), account)
    }

    #[inline]
    pub(crate) fn capacity(&self, class: IoClass) -> Cost {
        self.pools[self.pool_of(class)].budget.capacity()
    }

    #[inline]
    pub(crate) fn max_piece_bytes(&self, class: IoClass) -> usize {
        let quarter = self.capacity(class).bytes / 4;
        quarter.next_multiple_of(PAGE_BYTES).clamp(PAGE_BYTES, MAX_PIECE_BYTES)
    }

    /// A command takes one request for each object that it touches, but the size of a volume's
    /// objects is not known here.
    pub(crate) fn command_cost(&self, command: Command) -> Cost {
        let object_bytes = match self.sharing {
            // A hard limit must hold in the worst case.
            Sharing::Partitioned => PAGE_BYTES as u64,
            // Objects are seldom smaller than this.
            Sharing::Pooled => 1 << 20,
        };
        let objects = match command {
            Command::Zero { offset, len }
            | Command::ZeroAllocated { offset, len }
            | Command::Prefetch { offset, len } => {
                len.saturating_add(offset % object_bytes).div_ceil(object_bytes)
            }
            _ => 1,
        };
        Cost { requests: objects.clamp(1, MAX_REQUESTS_PER_COMMAND) as usize, bytes: 0 }
    }

    /// Whether `client` may start a job of `cost`.
    #[inline]
    pub(crate) fn admit(&mut self, client: usize, class: IoClass, cost: Cost) -> bool {
        let (pool, account) = self.locate(client, class);
        let budget = &mut self.pools[pool].budget;
        match self.sharing {
            Sharing::Partitioned => budget.admit(account, cost) && budget.has_room(cost),
            // Several queues of one device feed this account, in no common order. If the answer
            // depended on the job's size, one queue's small jobs could take every release, and
            // another queue's large job would wait for ever.
            Sharing::Pooled => budget.admit(account, Cost::request(0)),
        }
    }

    #[inline]
    pub(crate) fn held(&self, client: usize, class: IoClass) -> Cost {
        let (pool, account) = self.locate(client, class);
        self.pools[pool].budget.held(account)
    }

    #[inline]
    pub(crate) fn charge(&mut self, client: usize, class: IoClass, cost: Cost) {
        let (pool, account) = self.locate(client, class);
        self.pools[pool].budget.charge(account, cost);
    }

    /// Everything that is given back passes through here, so no waiter misses a release.
    #[inline]
    pub(crate) fn release(&mut self, client: usize, class: IoClass, cost: Cost) {
        let (pool, account) = self.locate(client, class);
        self.pools[pool].budget.release(account, cost);
        self.pools[pool].has_released = true;
    }

    pub(crate) fn add_waiter(&mut self, client: usize, class: IoClass) {
        self.pools[self.pool_of(class)].waiters.push(client);
    }

    #[inline]
    pub(crate) fn has_waiters(&self, class: IoClass) -> bool {
        !self.pools[self.pool_of(class)].waiters.is_empty()
    }

    /// Schedules the waiters of each pool that has had a release, or with `all`, of every pool.
    #[inline]
    pub(crate) fn schedule_retries(&mut self, all: bool) {
        for pool in &mut self.pools {
            let is_due = std::mem::take(&mut pool.has_released) || all;
            pool.retries_left = if is_due { pool.waiters.len() } else { 0 };
        }
    }

    #[inline]
    pub(crate) fn next_retry(&mut self) -> Option<usize> {
        let has_hard_limit = self.sharing == Sharing::Partitioned;
        for pool in self.pools.iter_mut().filter(|pool| pool.retries_left > 0) {
            if has_hard_limit && !pool.budget.has_room(Cost::request(0)) {
                // The pool is full again. The other waiters keep their places for the next release.
                pool.retries_left = 0;
            } else {
                pool.retries_left -= 1;
                return pool.waiters.pop();
            }
        }
        None
    }

    #[inline]
    pub(crate) fn has_retries_to_schedule(&self) -> bool {
        self.pools.iter().any(|pool| pool.has_released && !pool.waiters.is_empty())
    }
}
