//! The caches that mirror to a standby, and when each was last heard from.

use std::time::{Duration, Instant};

use crate::mirror::primary_of;

/// A primary that has gone silent counts for this long. Otherwise a failover that is repeated would
/// find a single primary, the healthy one, and take its volumes.
const MEMORY: Duration = Duration::from_secs(3600);

/// All primaries that do not say who they are count as one, number 0.
#[derive(Debug)]
pub(super) struct Primaries(Vec<(u64, Instant)>);

impl Primaries {
    /// Beyond `capacity`, the one that has been silent for the longest is forgotten.
    pub(super) fn new(capacity: usize) -> Self {
        Self(Vec::with_capacity(capacity))
    }

    /// Notes a sign of life that carried session `number`.
    pub(super) fn hear(&mut self, number: u64, now: Instant) {
        let entry = (primary_of(number), now);
        if let Some(known) = self.0.iter_mut().find(|known| known.0 == entry.0) {
            *known = entry;
        } else if self.0.len() < self.0.capacity() {
            self.0.push(entry);
        } else if let Some(oldest) = self.0.iter_mut().min_by_key(|known| known.1) {
            *oldest = entry;
        }
    }

    /// How long the primary of session `number` has been silent.
    pub(super) fn silence(&self, number: u64, now: Instant) -> Duration {
        let known = self.0.iter().find(|known| known.0 == primary_of(number));
        known.map_or(MEMORY, |known| now.saturating_duration_since(known.1))
    }

    /// How many have been heard from lately, or have one of `sessions`.
    pub(super) fn count(&self, sessions: impl Iterator<Item = u64>, now: Instant) -> usize {
        let lately = self.0.iter().filter(|known| now < known.1 + MEMORY).map(|known| known.0);
        lately.chain(sessions.map(primary_of)).collect::<std::collections::BTreeSet<_>>().len()
    }
}

#[test]
fn a_full_table_forgets_the_primary_that_is_silent_for_the_longest() {
    let (mut primaries, start) = (Primaries::new(3), Instant::now());
    let (number, second) = (|primary: u64| primary << 40, Duration::from_secs(1));
    for (turn, primary) in (0..).zip([1, 2, 3, 1, 4]) {
        primaries.hear(number(primary), start + turn * second);
    }
    let now = start + 4 * second;
    let silences = [1, 2, 3, 4].map(|primary| primaries.silence(number(primary), now));
    assert_eq!(silences, [second, MEMORY, 2 * second, Duration::ZERO]);
    assert_eq!(primaries.count([number(2)].into_iter(), now), 4);
    assert_eq!(primaries.count([number(2)].into_iter(), now + MEMORY), 1);
}
