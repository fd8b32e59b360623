//! What the log keeps, and how sessions enter it.

use std::time::Instant;

use bucketpool::Pool;
use commitlog::Head;
use records::SessionRecord;
use writeback::Throttle;
use xhash::Seed;
use xseg::{Epoch, SessionId, VolumeId};

use crate::disk::{Disk, Failure, Window};
use crate::latency::Latencies;
use crate::options::Options;
use crate::pins::Pins;
use crate::stream::{Budget, Owner, Stream, Surroundings};
use crate::streams::Streams;
use crate::unrecovered::Unrecovered;

pub(crate) struct Log {
    pub(super) options: Options,
    pub(super) path: String,
    /// The host and the path, for other hosts' error messages.
    pub(super) place: String,
    pub(super) around: Surroundings,
    pub(super) streams: Streams,
    pub(super) unrecovered: Unrecovered,
    pub(super) shipping_window: Window,
    /// It goes when nothing is left to replay.
    pub(super) recovery_window: Option<Window>,
    pub(super) failure: Option<Failure>,
    sessions_begun: u64,
    /// Counts the barriers.
    pub(super) serial: u64,
    pub(super) budget: Budget,

    pub(super) throttle: Throttle,
    pub(super) throttled_until: Option<Instant>,
    /// The batch at this position has turned an object away, so nothing more is tried in it.
    pub(super) full_batch: Option<u64>,
    pub(super) latencies: Latencies,
    pub(super) first_position: u64,

    pub(super) schedule: Schedule,
}

/// When the next pass over the streams is due. A commit alone needs none.
#[derive(Debug)]
pub(super) struct Schedule {
    /// The time of the last call that gave one.
    pub(super) now: Option<Instant>,
    pub(super) needs_pass: bool,
    /// A stream waits for a batch to become durable.
    pub(super) awaits_sync: bool,
    pub(super) next_retry: Option<Instant>,
    pub(super) next_tick: Option<Instant>,
    /// How much has been appended since the last pass.
    pub(super) appended_bytes: u64,
    /// Streams may have news for the engine or the mirror.
    pub(super) has_news: bool,
    /// Some stream may be replaying.
    pub(super) is_replaying: bool,
    /// Set while the device has work.
    pub(super) stall: Option<Stall>,
    /// The stream that the next pass begins with, so that all get their turn at the budget.
    pub(super) first_stream: usize,
    /// The tail that the last checkpoint of an idle journal was asked for.
    pub(super) idle_tail: Option<u64>,
}

/// For how long the device has completed nothing. The seconds are counted one by one, so that a pause
/// of the whole process does not pass for a device that hangs.
#[derive(Clone, Copy, Debug)]
pub(super) struct Stall {
    /// Its count of syncs, and the position of the read under way.
    pub(super) reached: (u64, Option<u64>),
    pub(super) seconds: u32,
    pub(super) next_second: Instant,
}

impl Log {
    pub(crate) fn new(disk: Disk, options: Options, path: String, pool: &Pool) -> Self {
        let Disk { ring, shipping_window, recovery_window, backlogs } = disk;
        let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
        let schedule = Schedule {
            now: None,
            needs_pass: true,
            awaits_sync: false,
            next_retry: None,
            next_tick: None,
            appended_bytes: 0,
            has_news: false,
            is_replaying: false,
            stall: None,
            first_stream: 0,
            idle_tail: None,
        };
        Self {
            place: format!("{host}:{path}"),
            path,
            first_position: ring.progress().open,
            around: Surroundings {
                ring,
                pins: Pins::new(options.capacity.object_records()),
                pool: pool.clone(),
            },
            streams: Streams::new(options.capacity.volumes()),
            unrecovered: Unrecovered::new(backlogs),
            shipping_window,
            recovery_window: Some(recovery_window),
            failure: None,
            sessions_begun: 0,
            serial: 0,
            budget: Budget::new(options.max_requests, 4 * options.chunk_bytes + (64 << 10)),
            throttle: Throttle::default(),
            throttled_until: None,
            full_batch: None,
            latencies: Latencies::new(),
            options,
            schedule,
        }
    }

    pub(crate) fn is_mirrored(&self) -> bool {
        self.options.is_mirrored
    }

    pub(crate) fn has_failed(&self) -> bool {
        self.failure.is_some()
    }

    pub(crate) fn stream(&self, volume: VolumeId) -> Option<&Stream> {
        self.streams.get(volume)
    }

    /// Has `change` change the volume's stream, if it has one.
    pub(crate) fn update(&mut self, volume: VolumeId, change: impl FnMut(&mut Stream)) {
        self.streams.get_mut(volume).into_iter().for_each(change);
        self.note_change();
    }

    /// Something has happened that a stream may have been waiting for.
    pub(crate) fn note_change(&mut self) {
        (self.schedule.needs_pass, self.schedule.has_news) = (true, true);
    }

    /// The first thing that `take` finds to tell of any stream.
    pub(crate) fn next_news<T>(
        &mut self,
        mut take: impl FnMut(&mut Stream) -> Option<T>,
    ) -> Option<T> {
        if !self.schedule.has_news {
            return None;
        }
        let news = (0..self.streams.len()).find_map(|index| take(self.streams.nth(index).1));
        self.schedule.has_news = news.is_some();
        self.schedule.needs_pass |= self.streams.sweep();
        news
    }

    pub(super) fn new_stream(
        &self,
        lease: (VolumeId, Epoch),
        session: SessionId,
        owner: Owner,
    ) -> Stream {
        let mut head = Head::new(
            session,
            self.around.ring.identity(),
            &self.place,
            self.options.section_bytes,
        );
        (head.journal_position, head.is_mirrored) =
            (self.around.ring.progress().durable, owner == Owner::Mirror);
        Stream::new(lease, head, owner)
    }

    /// Begins a stream, in the mirror's `session` or in one of the journal's own. Returns whether it
    /// could.
    pub(crate) fn begin(&mut self, lease: (VolumeId, Epoch), session: Option<SessionId>) -> bool {
        if self.has_failed() || !self.streams.has_room() || self.streams.get(lease.0).is_some() {
            return false;
        }
        self.sessions_begun += 1;
        // A mirror's numbers are even.
        let number = Seed::fixed(self.options.random).hash(&self.sessions_begun.to_le_bytes()) | 1;
        let stream = match session {
            Some(session) => self.new_stream(lease, session, Owner::Mirror),
            None => {
                self.new_stream(lease, SessionId::new(number).expect("it is odd"), Owner::Journal)
            }
        };
        self.streams.insert(stream);
        self.note_change();
        true
    }

    /// Takes up a session that a killed cache had open. The journal's own has a `record`.
    pub(crate) fn resume(
        &mut self,
        lease: (VolumeId, Epoch),
        session: SessionId,
        record: Option<SessionRecord>,
    ) -> Option<()> {
        (self.streams.has_room() && self.streams.get(lease.0).is_none()).then_some(())?;
        let owner = if record.is_some() { Owner::Journal } else { Owner::Mirror };
        let backlog = self.unrecovered.take(lease.0, session);
        let mut stream = self.new_stream(lease, session, owner).after_kill(record, backlog);
        if self.options.is_mirrored {
            stream.end();
        }
        self.streams.insert(stream);
        Some(())
    }

    /// A journal in memory is trusted only together with its pool.
    pub(crate) fn forget_unrecovered_if_volatile(&mut self) {
        if !self.options.is_durable {
            self.unrecovered = Unrecovered::new(Vec::new());
        }
    }
}
