//! The caches that mirror to a standby, and when each was last heard from.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use xseg::SessionId;

use crate::numbers::PrimaryId;

/// A primary that has gone silent counts for this long. Otherwise a failover that is repeated would
/// find a single primary, the healthy one, and take its volumes.
const MEMORY: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, Debug)]
struct Primary {
    /// All primaries that do not say who they are count as one, under `None`.
    id: Option<PrimaryId>,
    heard: Instant,
}

#[derive(Debug)]
pub(super) struct Primaries(Vec<Primary>);

impl Primaries {
    /// Beyond `capacity`, the one that has been silent for the longest is forgotten.
    pub(super) fn new(capacity: usize) -> Self {
        Self(Vec::with_capacity(capacity))
    }

    /// Notes a sign of life that carried the number of `session`.
    pub(super) fn heard(&mut self, session: Option<SessionId>, now: Instant) {
        let primary = Primary { id: PrimaryId::of(session), heard: now };
        if let Some(known) = self.0.iter_mut().find(|known| known.id == primary.id) {
            *known = primary;
        } else if self.0.len() < self.0.capacity() {
            self.0.push(primary);
        } else if let Some(oldest) = self.0.iter_mut().min_by_key(|known| known.heard) {
            *oldest = primary;
        }
    }

    /// How long the primary of `session` has been silent.
    pub(super) fn silence(&self, session: SessionId, now: Instant) -> Duration {
        let known = self.0.iter().find(|known| known.id == PrimaryId::of(Some(session)));
        known.map_or(MEMORY, |known| now.saturating_duration_since(known.heard))
    }

    /// How many have been heard from lately, or have one of `sessions`. This allocates.
    pub(super) fn count(&self, sessions: impl Iterator<Item = SessionId>, now: Instant) -> usize {
        let lately = self.0.iter().filter(|known| now < known.heard + MEMORY).map(|known| known.id);
        lately.chain(sessions.map(Some).map(PrimaryId::of)).collect::<BTreeSet<_>>().len()
    }
}

#[test]
fn a_full_table_forgets_the_primary_that_is_silent_for_the_longest() {
    let (mut primaries, start, second) =
        (Primaries::new(3), Instant::now(), Duration::from_secs(1));
    let session = |primary: u64| SessionId::new(primary << 40).unwrap();
    for (seconds, primary) in (0..).zip([1, 2, 3, 1, 4]) {
        primaries.heard(Some(session(primary)), start + seconds * second);
    }
    let now = start + 4 * second;
    let silences = [1, 2, 3, 4].map(|primary| primaries.silence(session(primary), now));
    assert_eq!(silences, [second, MEMORY, 2 * second, Duration::ZERO]);
    assert_eq!(primaries.count([session(2)].into_iter(), now), 4);
    assert_eq!(primaries.count([session(2)].into_iter(), now + MEMORY), 1);
}
