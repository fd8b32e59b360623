//! Keeping a second copy of dirty data in a [`Standby`](crate::Standby).
//!
//! A standby cannot know by itself that its primary has gone on without it, so each volume's lease
//! names the session whose standby may take over. Two rules make that safe:
//!
//! - While the lease endorses a session, every acknowledged write is in the store or the standby,
//!   and the standby has no sector that is older than an acknowledged one.
//! - The endorsement ends only once the store has every acknowledged write.

mod link;
mod numbers;
mod sessions;

use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};

use parking_lot::Mutex;
use xseg::payload::CacheToken;
use xseg::{PortId, Segment};

use self::link::{Link, Trouble};
pub(crate) use self::numbers::primary_of;
use self::sessions::Sessions;
use crate::Config;
use crate::accounts::Account;

/// A volume's footing with the standby.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    /// No standby may write to it. If one was asked for, writes go through to the store.
    Alone,
    /// Its lease, which has `epoch`, endorses `session`.
    Mirrored { session: u64, epoch: u64 },
    /// Its lease may still endorse a standby that is no longer kept up. Writers wait.
    Leaving,
}

struct State {
    link: Link,
    sessions: Sessions,
}

pub(crate) struct Mirror {
    is_configured: bool,
    port: OnceLock<PortId>,
    state: Mutex<State>,
    /// There is a standby to watch, or a session to end.
    is_active: AtomicBool,
    changed: AtomicBool,
    /// The pages of the requests at the standby. A dead link keeps those for a long time, so they
    /// must leave loads enough.
    pages_out: AtomicUsize,
    most_pages: usize,
    /// What each request counts for at least, which bounds their number too.
    least_pages: usize,
    /// The largest write to the standby.
    pub(crate) most_bytes: usize,
}

impl Mirror {
    /// `loads` is the memory of the port's ordinary requests.
    pub(crate) fn new(config: &Config, segment: &Segment, loads: usize, token: CacheToken) -> Self {
        let most_pages = loads / 2 / link::PAGE_BYTES;
        Self {
            is_configured: config.mirror.is_some(),
            port: OnceLock::new(),
            state: Mutex::new(State {
                link: Link::default(),
                sessions: Sessions::new(config, token),
            }),
            is_active: AtomicBool::new(config.mirror.is_some()),
            changed: AtomicBool::new(true),
            pages_out: AtomicUsize::new(0),
            most_pages,
            least_pages: most_pages.div_ceil(segment.geometry().requests_per_port().div_ceil(4)),
            most_bytes: (most_pages / 16).max(1) * link::PAGE_BYTES,
        }
    }

    #[inline]
    pub(crate) fn is_configured(&self) -> bool {
        self.is_configured
    }

    /// Says that some session may be able to take its next step.
    pub(crate) fn poke(&self) {
        if self.is_active.load(Relaxed) {
            self.changed.store(true, SeqCst);
        }
    }

    /// Whether the volume's dirty data ought to have a second copy, and has none.
    pub(crate) fn lacks_copy(&self, account: &Account) -> bool {
        match account.standing() {
            Standing::Alone => self.is_configured,
            Standing::Mirrored { .. } => false,
            Standing::Leaving => true,
        }
    }

    pub(crate) fn has_sessions(&self) -> bool {
        !self.state.lock().sessions.is_empty()
    }

    /// Whether buffers that will not come back soon may lie all over the port's memory.
    pub(crate) fn may_strand_requests(&self) -> bool {
        self.pages_out.load(Relaxed) > 0 && self.trouble().is_some()
    }

    pub(crate) fn trouble(&self) -> Option<Trouble> {
        self.state.lock().link.trouble.filter(|_| self.is_configured)
    }
}
