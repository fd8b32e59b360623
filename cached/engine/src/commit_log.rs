//! All that the engine knows of a second copy that keeps commits in order, such as a journal.

use std::time::{Duration, Instant};

use commitlog::{Change, Head};
use serde::{Deserialize, Serialize};
use writeback::Logged;
use xseg::{Data, Epoch, Fault, Header, ObjectName, Outcome, VolumeId};

/// The part of a [`SecondCopy`](crate::SecondCopy) that takes each flush's data, and so lets the
/// engine answer the flush before the store has that data.
///
/// Like the rest of the second copy it is a state machine that never blocks, and is called under the
/// same lock. Whoever completes I/O for it calls [`Engine::log_waker`](crate::Engine::log_waker).
/// `docs/journal.md` gives the rules that the two keep together.
pub trait CommitLog {
    /// Whether the log outlasts a power cut. If not, it only keeps the store in order.
    fn is_durable(&self) -> bool;

    /// Does what is due. The engine calls this after any other call that may have left work, when it
    /// is woken, and at the [`deadline`](Self::deadline).
    fn advance(&mut self, now: Instant, host: &mut dyn LogHost);

    /// When to call [`advance`](Self::advance) at the latest.
    fn deadline(&self) -> Option<Instant>;

    /// Takes in the reply to a request that was [sent](LogHost::send) with `tag`.
    fn store_replied(&mut self, tag: u32, buffer: Data<'_>, outcome: Outcome, now: Instant);

    /// Whether [`append`](Self::append) is worth trying. If not, it will be after the next wake-up or
    /// deadline.
    fn has_room(&mut self, now: Instant) -> bool;

    /// Adds all of `changes` to the log, or none.
    fn append(
        &mut self,
        object: LoggedObject<'_>,
        changes: &mut dyn Iterator<Item = Change<'_>>,
        now: Instant,
    ) -> Logged;

    /// Whether the log has records of the object at `index` that a replay would apply.
    fn has_records(&self, index: usize) -> bool;

    /// A write-back of `object` has begun.
    fn write_back_began(&mut self, object: LoggedObject<'_>);

    /// It has ended.
    fn write_back_ended(&mut self, object: LoggedObject<'_>, stored: Stored, now: Instant);

    /// Marks the present end of `volume`'s log, or of all logs.
    fn barrier(&mut self, volume: Option<VolumeId>, goal: Goal, now: Instant) -> Barrier;

    /// Says whether the log has reached `barrier`, and works towards it if not.
    fn check(&mut self, barrier: &Barrier) -> Verdict;

    /// Notes how long a flush, or a write with FUA, has taken.
    fn commit_answered(&mut self, latency: Duration, now: Instant);

    /// The epoch of `volume`'s session, if that can go on while a sender asks for its lease again.
    fn lasting_session(&self, volume: VolumeId) -> Option<Epoch>;

    /// Answers an [`Op::Recover`](xseg::Op::Recover). `None` means that it has to ask again when
    /// the volume's state has changed. `open_session` takes an `Absent` volume to `Recovering`.
    fn recover(
        &mut self,
        lease: (VolumeId, Epoch),
        head: Head,
        open_session: &mut dyn FnMut() -> bool,
    ) -> Option<Outcome>;

    /// The least volume above `after` that has records which wait for [`recover`](Self::recover).
    fn next_to_recover(&self, after: Option<VolumeId>) -> Option<VolumeId>;

    /// Offers `take` the next thing to replay, if there is one now. If `take` returns true, the
    /// engine will answer with [`replayed`](Self::replayed).
    fn next_replay(&mut self, now: Instant, take: &mut dyn FnMut(Replay<'_>) -> bool);

    /// The last replay of `volume` has made the object at this index dirty, or has failed.
    fn replayed(&mut self, volume: VolumeId, result: Result<usize, Fault>, now: Instant);

    /// Whether a stop should wait for it, though no session is open.
    fn is_busy(&self) -> bool;

    /// Its state at `now`. This allocates.
    fn report(&self, now: Instant) -> JournalReport;
}

/// What a [`CommitLog`] may ask of the engine.
pub trait LogHost {
    /// Sends the store a request with a buffer of `bytes`, which `fill` prepares. Returns false if the
    /// port has no such request now.
    fn send(
        &mut self,
        bytes: usize,
        tag: u32,
        fill: &mut dyn FnMut(Data<'_>) -> (Header, ObjectName),
    ) -> bool;

    /// Has the object at `index` written back soon, because its records take up the log's space.
    fn expedite(&mut self, index: usize);

    /// Whether the cache is stopping, or for another reason makes no more dirty data.
    fn is_stopping(&self) -> bool;

    /// Whether the store has every write to `volume` that the cache has taken.
    fn is_clean(&self, volume: VolumeId) -> bool;

    /// Whether the store is known to refuse this lease.
    fn is_fenced(&self, volume: VolumeId, epoch: Epoch) -> bool;
}

/// A dirty object, as a [`CommitLog`] is told of it.
#[derive(Clone, Copy, Debug)]
pub struct LoggedObject<'a> {
    /// A number below [`Capacity::object_records`](records::Capacity::object_records), which stays
    /// the same while the object is dirty.
    pub index: usize,
    /// Its name.
    pub name: &'a [u8],
    /// The volume that it belongs to.
    pub volume: VolumeId,
    /// The lease that it was written under.
    pub epoch: Epoch,
}

/// How much of an object a write-back has stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stored {
    /// It has failed.
    Nothing,
    /// The writes from before it began. The object is still dirty.
    EarlierWrites,
    /// The object is clean.
    Everything,
    /// The lease is lost, so the data has gone to the `aside` namespace.
    Aside,
}

/// What waits at a [`Barrier`], and so how far the log has to get.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Goal {
    /// A flush. The journal must have every record so far.
    Commit,
    /// A write-back. The store must have the log up to the last commit, or it would have data from
    /// after commits that it lacks.
    WriteBack,
    /// A direct change, or a flush with FUA. The store must have every record so far, so that no
    /// replay undoes what it has in place.
    Store,
}

/// A point in a log. Only the log that made it reads it.
#[derive(Clone, Copy, Debug)]
pub struct Barrier {
    /// The volume, or `None` for all.
    pub volume: Option<VolumeId>,
    /// What waits.
    pub goal: Goal,
    /// Where the last record that it waits for is, if it waits for any.
    pub position: Option<u64>,
    /// Tells the store's failures before it from those after.
    pub serial: u64,
}

/// How things stand at a [`Barrier`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// What waits may go on.
    Passed,
    /// It must wait.
    Pending,
    /// The store has refused the log, in a try that began after the barrier was made.
    Failed(Fault),
    /// The session is ending or recovering. What waits must start over when that is done.
    Retry,
}

/// One step of bringing a volume back from its log.
#[derive(Clone, Copy, Debug)]
pub struct Replay<'a> {
    /// The volume.
    pub volume: VolumeId,
    /// The lease to make the change under.
    pub epoch: Epoch,
    /// The object.
    pub object: &'a [u8],
    /// What to do with it.
    pub step: ReplayStep<'a>,
}

/// What a [`Replay`] does. Either way the object is dirty afterwards, so that a write-back will cancel
/// its record.
#[derive(Clone, Copy, Debug)]
pub enum ReplayStep<'a> {
    /// The pool has been lost, so make this write or copy-up.
    Apply(Change<'a>),
    /// The pool is intact, and the log has a live record of these bytes, or of the copy-up if they are
    /// none. If those have been stored, the kill has lost their cancel, and no flush may be answered
    /// until there is another.
    Compare {
        /// Where in the object.
        offset: u32,
        /// How many bytes.
        len: u32,
    },
}

/// The state of a cache's journal.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct JournalReport {
    /// Its file or device.
    pub path: String,
    /// Whether it outlasts a power cut. The one that `--mirror-flush` keeps in memory does not.
    pub durable: bool,
    /// Its room for records.
    pub size_bytes: u64,
    /// How much of that is in use.
    pub used_bytes: u64,
    /// The records that the store's copy of the log lacks.
    pub lag_bytes: u64,
    /// The age of the oldest commit that the store's copy lacks.
    pub lag_ms: u64,
    /// What that age should stay below.
    pub lag_limit_ms: u64,
    /// How many volumes' flushes it takes.
    pub volumes: u64,
    /// The volumes, by id, whose commits wait in it until they are opened.
    pub unrecovered_volumes: Vec<u64>,
    /// The flushes and FUA writes answered since the start.
    pub commits: u64,
    /// The syncs that those have shared.
    pub syncs: u64,
    /// The bytes written to it since the start.
    pub written_bytes: u64,
    /// How long the commits of the last minute or two took, or the last ones that there were.
    pub flush_latency: Percentiles,
    /// For how many seconds its disk has had work and completed none.
    pub stalled_seconds: u64,
    /// Why it is not in use, if it has failed.
    pub error: Option<String>,
    /// Why the store refuses the log, while it does.
    pub store_error: Option<String>,
}

/// Percentiles of a latency, in microseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Percentiles {
    /// The median.
    pub p50_us: u64,
    /// The 99th.
    pub p99_us: u64,
    /// The 99.9th.
    pub p999_us: u64,
}
