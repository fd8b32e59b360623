//! Bounding how much one poll copies into write-backs. Each 4 MiB takes over a millisecond, and the
//! thread's guests wait meanwhile.

#[derive(Debug, Default)]
pub(crate) struct PackingBudget {
    spent_bytes: usize,
    has_refused: bool,
}

impl PackingBudget {
    const BYTES: usize = 512 << 10;
    /// A write-back of up to this size is most likely a commit's, and is never refused.
    const SMALL_BYTES: usize = 64 << 10;

    /// Whether a write-back of `bytes` may be put together in this poll. A poll's first always may.
    pub(crate) fn allows(&mut self, bytes: usize) -> bool {
        let is_allowed = bytes <= Self::SMALL_BYTES || self.spent_bytes < Self::BYTES;
        self.has_refused |= !is_allowed;
        is_allowed
    }

    pub(crate) fn spend(&mut self, bytes: usize) {
        self.spent_bytes += bytes;
    }

    /// Ends a poll, and returns whether a write-back waits for the next.
    pub(crate) fn renew(&mut self) -> bool {
        std::mem::take(self).has_refused
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_poll_packs_one_large_write_back_and_any_number_of_small_ones() {
        let mut budget = PackingBudget::default();
        for _ in 0..2 {
            assert!(budget.allows(4 << 20));
            budget.spend(4 << 20);
            assert!(!budget.allows(1 << 20) && budget.allows(4096));
            assert!(budget.renew());
        }
        assert!(!budget.renew());
    }
}
