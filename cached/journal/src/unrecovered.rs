//! The sessions that the journal has records of, and the pool knows nothing of.
//!
//! A power cut leaves such sessions. Their records wait until a server has made sure that the volume
//! is its own, and asks for them. If the lease stops naming a session, nobody will.

use std::time::{Duration, Instant};

use runtime::format_size;
use xseg::{Outcome, SessionId, VolumeId};

use crate::backlog::Backlog;
use crate::stream::{Kind, Sender, is_named};

/// How often the store is asked about all of them.
const CHECK_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub(crate) struct Unrecovered {
    backlogs: Vec<Backlog>,
    /// How many are still to be asked about before the next pause, from the last to the first.
    unchecked: usize,
    asking_about: Option<(VolumeId, SessionId)>,
    next_check: Option<Instant>,
}

impl Unrecovered {
    pub(crate) fn new(backlogs: Vec<Backlog>) -> Self {
        Self { backlogs, unchecked: 0, asking_about: None, next_check: None }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.backlogs.is_empty()
    }

    pub(crate) fn volumes(&self) -> impl Iterator<Item = VolumeId> {
        self.backlogs.iter().map(|backlog| backlog.volume)
    }

    /// The first batch that the ring has to keep for them.
    pub(crate) fn needed_from(&self) -> Option<u64> {
        self.backlogs.iter().map(Backlog::first_position).min()
    }

    pub(crate) fn get(&self, volume: VolumeId, session: SessionId) -> Option<&Backlog> {
        self.backlogs.iter().find(|it| (it.volume, it.session) == (volume, session))
    }

    pub(crate) fn take(&mut self, volume: VolumeId, session: SessionId) -> Option<Backlog> {
        let index =
            self.backlogs.iter().position(|it| (it.volume, it.session) == (volume, session))?;
        Some(self.backlogs.remove(index))
    }

    /// Drops a session's records for good, and says so if they held anything.
    pub(crate) fn discard(&mut self, volume: VolumeId, session: SessionId, why: &str) {
        let live_bytes = self.take(volume, session).map_or(0, |backlog| backlog.live_bytes());
        if live_bytes > 0 {
            let size = format_size(live_bytes);
            tracing::warn!(volume = volume.get(), "{size} in the journal is not replayed: {why}");
        }
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.next_check.filter(|_| !self.is_empty() && self.asking_about.is_none())
    }

    /// Asks the store about the next session, if that is due.
    pub(crate) fn check(&mut self, sender: &mut Sender<'_>) {
        if self.asking_about.is_some() {
            return;
        }
        if self.next_check.is_none_or(|due| sender.now() >= due) {
            (self.unchecked, self.next_check) =
                (self.backlogs.len(), Some(sender.now() + CHECK_INTERVAL));
        }
        let Some(index) = self.unchecked.min(self.backlogs.len()).checked_sub(1) else { return };
        let Backlog { volume, session, .. } = self.backlogs[index];
        if sender.serve(0, volume, None).probe(Kind::Check, session) {
            (self.unchecked, self.asking_about) = (index, Some((volume, session)));
        }
    }

    pub(crate) fn checked(&mut self, outcome: Outcome) {
        let (volume, session) = self.asking_about.take().expect("it has asked");
        if is_named(outcome) == Ok(false) {
            self.discard(volume, session, "the volume has been closed or taken over since");
        }
    }
}
