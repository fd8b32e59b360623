//! Guessing whether a volume's next request is a flush.
//!
//! A database's log is written and flushed in turn. If a write is made durable as soon as it arrives,
//! the disk works while the reply and the flush are on their way. A wrong guess costs one sync.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

/// A flush is expected from this score on. A flush of a single write adds 1.
const CONFIDENT: u8 = 8;
/// What a second write before the flush takes off. So the score stays up while four commits in five
/// have a single write.
const PENALTY: u8 = 4;
const MAX_SCORE: u8 = 2 * CONFIDENT;

/// Threads update it without a lock. An update that is lost changes only a guess.
#[derive(Debug, Default)]
pub(crate) struct FlushForecast {
    /// The writes since the last flush. It stops at 2, so that a guest which never flushes only reads it.
    writes: AtomicU8,
    score: AtomicU8,
}

impl FlushForecast {
    /// Whether a flush is likely to follow the next write.
    #[inline]
    pub(crate) fn expects_flush(&self) -> bool {
        self.writes.load(Relaxed) == 0 && self.score.load(Relaxed) >= CONFIDENT
    }

    #[inline]
    pub(crate) fn note_write(&self) {
        let earlier_writes = self.writes.load(Relaxed);
        if earlier_writes < 2 {
            self.writes.store(earlier_writes + 1, Relaxed);
        }
        if earlier_writes == 1 {
            self.score.store(self.score.load(Relaxed).saturating_sub(PENALTY), Relaxed);
        }
    }

    pub(crate) fn note_flush(&self) {
        if self.writes.swap(0, Relaxed) == 1 {
            self.score.store(MAX_SCORE.min(self.score.load(Relaxed) + 1), Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many flushes were expected in commits of so many writes.
    fn expected(forecast: &FlushForecast, commits: impl IntoIterator<Item = usize>) -> usize {
        let commit = |writes| {
            let mut guesses = 0;
            for _ in 0..writes {
                guesses += usize::from(forecast.expects_flush());
                forecast.note_write();
            }
            forecast.note_flush();
            guesses
        };
        commits.into_iter().map(commit).sum()
    }

    #[test]
    fn single_writes_are_learnt_and_forgotten() {
        let forecast = FlushForecast::default();
        assert_eq!(expected(&forecast, [1; 8]), 0);
        assert_eq!(expected(&forecast, [1; 1000]), 1000);
        assert_eq!(expected(&forecast, [1000; 1000]), 3);
    }

    #[test]
    fn a_flush_of_nothing_changes_no_guess() {
        let forecast = FlushForecast::default();
        assert_eq!(expected(&forecast, [0; 100]), 0);
        assert_eq!(expected(&forecast, [1, 0].repeat(100)), 92);
    }

    #[test]
    fn a_file_system_that_alternates_is_never_guessed_at() {
        assert_eq!(expected(&FlushForecast::default(), [3, 1].repeat(100)), 0);
    }
}
