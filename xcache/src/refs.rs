//! A reference count that never reaches zero by accident.
//!
//! The last holder keeps its reference while `finalize` runs, so nobody else can become the last
//! meanwhile. That leaves an ABA race: others may take the entry, change it and let go before the
//! hook returns, and the count is 1 both before and after. So every release also sets a flag,
//! which the last holder clears before the hook and must find still clear after it.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::sync::AtomicU32;

const RELEASED: u32 = 1;
const ONE: u32 = 2;
/// The count of an active entry that nobody is using: only the LRU list holds it.
const IDLE: u32 = ONE | RELEASED;

pub(crate) struct RefCount(AtomicU32);

impl RefCount {
    pub(crate) fn new() -> Self {
        Self(AtomicU32::new(0))
    }

    pub(crate) fn get(&self) -> u32 {
        self.0.load(Relaxed) / ONE
    }

    /// The caller holds a reference, or the lock of the entry's shard.
    #[inline]
    pub(crate) fn acquire(&self) {
        abort_if_too_many(self.0.fetch_add(ONE, Relaxed));
    }

    /// Takes the reference of the LRU list, which is a new entry's first. The caller holds the lock
    /// of the entry's shard.
    pub(crate) fn acquire_for_list(&self) {
        // Shows the entry's name and value to `try_acquire`, whose caller has no lock.
        abort_if_too_many(self.0.fetch_add(ONE, Release));
    }

    /// Takes a reference if there is one already. The caller needs neither a reference nor a lock,
    /// and so cannot know which entry the node holds until it has looked.
    #[inline]
    pub(crate) fn try_acquire(&self) -> bool {
        // A guess, where a load would fetch the cache line once to read it and again to write it.
        let mut seen = IDLE;
        // The Acquire pairs with the Release in `acquire_for_list`.
        while let Err(now) = self.0.compare_exchange(seen, seen + ONE, Acquire, Relaxed) {
            if now < ONE {
                return false;
            }
            abort_if_too_many(now);
            seen = now;
        }
        true
    }

    /// Gives up a reference, unless it is the last: that one is kept, and the watch for other
    /// releases begins.
    #[inline]
    pub(crate) fn release_unless_last(&self) -> bool {
        // A guess again: a load would have to wait for the holder's last compare-and-swap.
        let mut seen = IDLE + ONE;
        loop {
            let last = seen / ONE == 1;
            let swapped = if last {
                // Pairs with the Release below, so the last holder sees all that the others did.
                self.0.compare_exchange(seen, ONE, Acquire, Relaxed)
            } else {
                self.0.compare_exchange(seen, (seen - ONE) | RELEASED, Release, Relaxed)
            };
            match swapped {
                Ok(_) => return !last,
                Err(now) => seen = now,
            }
        }
    }

    /// Gives up the last reference, if no other has existed since the watch began.
    ///
    /// The caller holds the shard's lock and `try_acquire` turns a count of zero down, so none can
    /// appear afterwards either.
    pub(crate) fn release_if_undisturbed(&self) -> bool {
        self.0.compare_exchange(ONE, 0, Relaxed, Relaxed).is_ok()
    }
}

/// As with `Arc`: only leaked references get this far, and wrapping would be unsound.
#[inline]
fn abort_if_too_many(count_before: u32) {
    if count_before > u32::MAX / 2 {
        std::process::abort();
    }
}

#[cfg(all(test, not(archip_loom)))]
mod tests {
    use std::os::unix::process::ExitStatusExt;
    use std::process::Command;

    use super::*;

    const MAX_REFERENCES: u32 = 1 << 30;
    const SIGABRT: i32 = 6;

    #[test]
    fn any_count_but_zero_can_be_raised_without_a_lock() {
        for (word, references) in [(0, 0), (ONE, 2), (IDLE, 2), (5 * ONE, 6)] {
            let count = RefCount(AtomicU32::new(word));
            assert_eq!((count.try_acquire(), count.get()), (references > 0, references));
        }
    }

    /// The test runs itself again, as the process that must abort.
    #[test]
    fn one_reference_too_many_aborts() {
        const IN_CHILD: &str = "XCACHE_TEST_OVERFLOWS";
        let count = RefCount(AtomicU32::new(((MAX_REFERENCES - 1) * ONE) | RELEASED));
        count.acquire();
        assert!(count.release_unless_last());
        count.acquire();
        assert_eq!(count.get(), MAX_REFERENCES);
        if std::env::var_os(IN_CHILD).is_some() {
            return count.acquire();
        }
        let child = Command::new("sh")
            .args(["-c", r#"ulimit -c 0 && exec "$0" one_reference_too_many_aborts"#])
            .arg(std::env::current_exe().unwrap())
            .env(IN_CHILD, "1")
            .output();
        assert_eq!(child.unwrap().status.signal(), Some(SIGABRT));
    }
}
