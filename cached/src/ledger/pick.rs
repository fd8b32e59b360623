//! Choosing the next object to write back.

use std::time::{Duration, Instant};

use xcache::Handle;

use super::{Ledger, MAX_ROUNDS, Place, REST};
use crate::accounts::AccountId;

/// The most rounds of one volume, and the most that nobody waits for. The rest are kept free, so
/// that one volume's flood does not hold up another's flush.
const SHARE: usize = MAX_ROUNDS * 3 / 4;
const RETRY_GAP: Duration = Duration::from_millis(100);

impl Ledger {
    /// The object whose round should start now. Otherwise when to ask again, if the ledger does not
    /// change. `is_pressed` says whether a volume's objects are due whatever their age.
    pub(crate) fn pick(
        &mut self,
        now: Instant,
        age: Duration,
        is_pressed: impl Fn(AccountId) -> bool,
    ) -> Result<&Handle, Option<Instant>> {
        if self.rounds >= MAX_ROUNDS {
            return Err(None);
        }
        let node = match self.next_urgent() {
            Some(node) => node,
            None if self.rounds >= SHARE => return Err(None),
            None => self.next_due(now, age, is_pressed)?,
        };
        self.shift(node, Place::Out);
        let entry = self.entries[node].as_ref().ok_or(None)?;
        self.rounds += 1;
        self.volumes[usize::from(entry.account.0)].rounds += 1;
        Ok(&entry.object)
    }

    /// Volumes take turns.
    fn next_urgent(&mut self) -> Option<usize> {
        let (at, node) = self.dirty_volumes.iter().enumerate().find_map(|(at, &id)| {
            let volume = self.volume(id);
            Some((
                at,
                volume.lists[Place::Urgent as usize].first().filter(|_| volume.rounds < SHARE)?,
            ))
        })?;
        self.dirty_volumes.rotate_left(at + 1);
        Some(node)
    }

    fn next_due(
        &mut self,
        now: Instant,
        age: Duration,
        is_pressed: impl Fn(AccountId) -> bool,
    ) -> Result<usize, Option<Instant>> {
        let heads =
            self.dirty_volumes.iter().flat_map(|&id| [(id, Place::Aging), (id, Place::Resting)]);
        let candidates = heads.filter_map(|(id, place)| {
            let node = self.volume(id).lists[place as usize].first()?;
            let since = self.entries[node].as_ref()?.since;
            let due = match place {
                Place::Resting => self.next_retry.unwrap_or(since).max(since + REST),
                _ if is_pressed(id) => since,
                _ => since + age,
            };
            Some((due, node, place))
        });
        let (due, node, place) = candidates.min_by_key(|&(due, ..)| due).ok_or(None)?;
        if due > now {
            return Err(Some(due));
        }
        if place == Place::Resting {
            self.next_retry = Some(now + RETRY_GAP);
        }
        Ok(node)
    }
}
