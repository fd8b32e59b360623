//! The numbers of mirroring sessions, which also tell a standby whose sessions they are.
//!
//! From the top, a number has a clear bit, 24 bits for the primary, 38 for a count, and a clear
//! bit. A primary that sets the lowest bit draws the others at random, and does not say who it is.

use xseg::payload::CacheToken;

const COUNT_BITS: u32 = 38;
const PRIMARY_BITS: u32 = 24;
const PRIMARY_SHIFT: u32 = COUNT_BITS + 1;

/// The primary that a session's number or a heartbeat names, or 0 if it names none.
pub(crate) fn primary_of(number: u64) -> u64 {
    if number & 1 == 0 { number >> PRIMARY_SHIFT } else { 0 }
}

#[derive(Debug)]
pub(super) struct Numbers {
    primary: u64,
    count: u64,
}

impl Numbers {
    /// A primary is known by its pool, so it stays the same across a kill. The count starts from
    /// `random`, and so is most unlikely to meet a predecessor's.
    pub(super) fn new(token: CacheToken, random: u64) -> Self {
        let primary = (token.pool() >> 1 & ((1 << PRIMARY_BITS) - 1)).max(1);
        Self { primary, count: random % (1 << COUNT_BITS) }
    }

    /// The number for the next session. A heartbeat carries it too.
    pub(super) fn peek(&self) -> u64 {
        assert!(self.primary < 1 << PRIMARY_BITS && self.count < 1 << COUNT_BITS);
        self.primary << PRIMARY_SHIFT | self.count << 1
    }

    pub(super) fn advance(&mut self) {
        self.count = (self.count + 1) % (1 << COUNT_BITS);
    }
}

#[test]
fn the_count_wraps_without_touching_the_primary() {
    let mut numbers = Numbers::new(CacheToken::new(u64::MAX, 0), (1 << COUNT_BITS) - 2);
    let mut seen = std::collections::BTreeSet::new();
    for _ in 0..4 {
        let number = numbers.peek();
        assert_eq!(primary_of(number), (1 << PRIMARY_BITS) - 1);
        assert!((1..u64::MAX).contains(&number) && seen.insert(number));
        numbers.advance();
    }
}
