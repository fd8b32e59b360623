//! Answering a server that asks for a volume's commits, and handing those to the engine.

use std::time::Instant;

use commitlog::{Head, Recovery};
use engine::Replay;
use xseg::{Epoch, Fault, Outcome, VolumeId};

use super::background::PORT_RETRY;
use super::state::Log;
use crate::backlog::assess;
use crate::disk::Failure;
use crate::stream::{Owner, Stream};

impl Log {
    /// See [`CommitLog::recover`](engine::CommitLog::recover).
    pub(super) fn begin_recovery(
        &mut self,
        (volume, epoch): (VolumeId, Epoch),
        head: Head,
        open_session: &mut dyn FnMut() -> bool,
    ) -> Option<Outcome> {
        self.note_change();
        if let Some(stream) = self.streams.get_mut(volume).filter(|it| it.owner() == Owner::Journal)
        {
            if stream.epoch() > epoch {
                return Some(Err(Fault::Fenced));
            } else if stream.epoch() < epoch {
                stream.fence();
            } else if stream.session() != head.session {
                stream.end();
            }
            return stream.is_open().then(|| Recovery::Resumed.outcome());
        }
        let journal = (self.around.ring.identity(), self.around.ring.progress().durable);
        let backlog = self.unrecovered.get(volume, head.session);
        match assess(&head, journal, backlog).and(backlog.ok_or(Recovery::NothingToAdd)) {
            // A replay that has been given up leaves no backlog, and must not pass for an empty one.
            Err(Recovery::NothingToAdd)
                if head.journal != 0
                    && self.failure.is_some_and(|it| !matches!(it, Failure::Write(_))) =>
            {
                Some(Err(Fault::Io))
            }
            Err(Recovery::NothingToAdd) => {
                let why = "the volume is being taken over, or the store has been restored";
                self.unrecovered.discard(volume, head.session, why);
                Some(Recovery::NothingToAdd.outcome())
            }
            Err(answer) => Some(answer.outcome()),
            Ok(_) => self.begin_replay((volume, epoch), head, open_session).err().map(Err),
        }
    }

    fn begin_replay(
        &mut self,
        (volume, epoch): (VolumeId, Epoch),
        head: Head,
        open_session: &mut dyn FnMut() -> bool,
    ) -> Result<(), Fault> {
        if !self.streams.has_room() || self.streams.get(volume).is_some() || !open_session() {
            return Err(Fault::Busy);
        }
        let backlog = self.unrecovered.take(volume, head.session).expect("it was just assessed");
        let mut stream = self
            .new_stream((volume, epoch), head.session, Owner::Journal)
            .after_power_cut(backlog, head);
        // The session has no standby any more, though its head or this cache may expect one.
        if self.options.is_mirrored || head.is_mirrored || self.has_failed() {
            stream.end();
        }
        self.streams.insert(stream);
        Ok(())
    }

    /// See [`CommitLog::next_replay`](engine::CommitLog::next_replay).
    pub(super) fn offer_replay(&mut self, now: Instant, take: &mut dyn FnMut(Replay<'_>) -> bool) {
        if !self.schedule.is_replaying {
            return;
        }
        let window = self.recovery_window.as_ref();
        match (0..self.streams.len())
            .find_map(|index| self.streams.nth(index).1.offer_replay(window, now, take))
        {
            Some(true) => {}
            Some(false) => self.schedule.next_retry = Some(now + PORT_RETRY),
            // The window follows the replay that is furthest behind, so the others share its reads.
            None => {
                let position = self.streams.iter().filter_map(Stream::replay_position).min();
                if let Some((window, position)) = self.recovery_window.as_mut().zip(position)
                    && !window.positions().contains(&position)
                {
                    window.read(position..self.first_position);
                }
            }
        }
    }
}
