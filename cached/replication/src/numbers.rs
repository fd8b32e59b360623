//! The numbers of mirroring sessions, which also tell a standby whose sessions they are.
//!
//! From the top, a number has a clear bit, 24 bits for the primary, 38 for a count, and a clear bit.
//! A primary that sets the lowest bit draws the others at random, and does not say who it is.

use std::num::NonZeroU64;

use xseg::SessionId;
use xseg::payload::CacheToken;

const COUNT_BITS: u32 = 38;
const PRIMARY_BITS: u32 = 24;
const PRIMARY_SHIFT: u32 = COUNT_BITS + 1;

/// Tells one cache that mirrors to a standby from another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct PrimaryId(NonZeroU64);

impl PrimaryId {
    /// The primary that a session's number names, if it names one.
    pub(crate) fn of(session: Option<SessionId>) -> Option<Self> {
        let number = session.map(SessionId::get).filter(|number| number & 1 == 0)?;
        NonZeroU64::new(number >> PRIMARY_SHIFT).map(Self)
    }
}

/// Gives out one primary's session numbers.
#[derive(Debug)]
pub(crate) struct SessionNumbers {
    primary: u64,
    count: u64,
}

impl SessionNumbers {
    /// A primary is known by its pool, so it stays the same across a kill. The count starts from
    /// `random`, and so is most unlikely to repeat a number that the killed process used.
    pub(crate) fn new(token: CacheToken, random: u64) -> Self {
        let primary = (token.pool() >> 1 & ((1 << PRIMARY_BITS) - 1)).max(1);
        Self { primary, count: random % (1 << COUNT_BITS) }
    }

    /// The number for the next session. A heartbeat carries it too.
    pub(crate) fn peek(&self) -> SessionId {
        assert!(self.primary < 1 << PRIMARY_BITS && self.count < 1 << COUNT_BITS);
        SessionId::new(self.primary << PRIMARY_SHIFT | self.count << 1).expect("a primary is not 0")
    }

    pub(crate) fn advance(&mut self) {
        self.count = (self.count + 1) % (1 << COUNT_BITS);
    }
}

#[test]
fn the_count_wraps_without_touching_the_primary() {
    let mut numbers = SessionNumbers::new(CacheToken::new(u64::MAX, 0), (1 << COUNT_BITS) - 2);
    let mut seen = std::collections::BTreeSet::new();
    for _ in 0..4 {
        let number = numbers.peek();
        assert_eq!(PrimaryId::of(Some(number)).unwrap().0.get(), (1 << PRIMARY_BITS) - 1);
        assert!(number.get() < u64::MAX && seen.insert(number));
        numbers.advance();
    }
}
