//! All that the engine knows of a second copy of dirty data.

use std::fmt;
use std::time::Instant;

use bucketpool::Pool;
use records::SessionRecord;
use xseg::payload::CacheToken;
use xseg::{Epoch, Fault, Header, Outcome, SessionId, VolumeId};

use crate::commit_log::CommitLog;

/// Decides when each volume's dirty data has a second copy, such as a standby on another host.
///
/// It is a state machine that does no I/O. The engine gives it [`Event`]s, and after each one carries
/// out its [`Action`]s until there are none, all under one lock. Flushes, and writes in an active
/// session, do not take that lock: they obey the [`CopyState`] that was last set for their volume.
///
/// No data passes through this trait. That goes to a peer at [`copy_port`](crate::Options::copy_port),
/// as [`CopyState::Active`] describes, or to a [`log`](Self::log), or to both. The peer, and recovery
/// from it, are the implementer's too.
///
/// # What an implementation must do
///
/// The engine takes a volume from `Absent` to `Starting`. The implementation makes all other changes:
/// from `Starting` to any state, from `Active` to `Draining`, and from `Draining` to `Starting` or
/// `Absent`, and from `Recovering` to any state.
///
/// - With a port, begin a session, and strike one from the lease, only while the volume
///   [is clean](CacheView::is_clean).
/// - Make a [`SessionRecord`] before registering a session. Release it only when striking the session
///   has succeeded or was fenced.
/// - Make a volume `Active` only when the store has registered its session, and the port has answered.
/// - Bring a volume to `Absent` after [`Event::LeaseChanging`], and when the cache is stopping or the
///   lease is fenced. Changes of lease, and a stop, wait for that.
/// - Notice for itself that the port is silent. The engine waits for a transfer until it is answered,
///   or its volume is `Draining`.
/// - Never use a [`SessionId`] twice, even after a restart.
pub trait SecondCopy: Send {
    /// Takes in an event.
    fn handle(&mut self, event: Event, now: Instant);

    /// The next thing for the engine to do. It is done before this is called again.
    fn poll(&mut self, now: Instant, cache: &dyn CacheView) -> Option<Action>;

    /// When to be polled again, if no event comes first.
    fn deadline(&self) -> Option<Instant>;

    /// Why the second copy cannot be used, while it cannot.
    fn problem(&self) -> Option<&dyn fmt::Display>;

    /// The log that takes the data of flushes. The answer must be the same each time.
    fn log(&mut self) -> Option<&mut dyn CommitLog> {
        None
    }
}

/// How a volume stands with the second copy, and so what the engine does with its writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CopyState {
    /// The volume has no session. If the engine has a [`copy_port`](crate::Options::copy_port), a
    /// write goes through to the store, and raises [`Event::CopyNeeded`].
    Absent,
    /// A session is being set up. Writes go through to the store.
    Starting,
    /// Flushes go to the second copy's log, if it has one. If it has a port, that has every
    /// acknowledged write that the store lacks:
    ///
    /// - Before a write is acknowledged, its sectors go to the copy's port in a
    ///   [`SessionWrite`](xseg::view::SessionWrite).
    /// - After write-back, sectors stay dirty until the port has answered a
    ///   [`Forget`](xseg::view::Forget). So the copy never has a sector that is older than an
    ///   acknowledged write.
    Active {
        /// What those requests carry.
        session: SessionId,
        /// The lease that the session runs under. Writes under another go through to the store.
        epoch: Epoch,
    },
    /// The copy is no longer kept up, but somebody may still recover from it. All of the volume's
    /// dirty data is written back now, and its changes and flushes wait for the next state.
    Draining,
    /// The volume's log is being replayed. Its changes and flushes wait for the next state.
    Recovering,
}

impl CopyState {
    /// Whether the volume's changes and flushes wait for the next state.
    #[inline]
    pub(crate) fn holds_changes_back(self) -> bool {
        matches!(self, Self::Draining | Self::Recovering)
    }
}

/// What the engine tells a second copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// This lease was just granted, or a write has found no active session under it. The event repeats,
    /// in any state. If the volume was `Absent`, the engine has made it `Starting`.
    CopyNeeded(VolumeId, Epoch),
    /// The volume's lease is about to be taken or given up. That waits until its state is `Absent`.
    LeaseChanging(VolumeId),
    /// An answer of the [`CacheView`] may have changed: a write-back has ended, or the cache is
    /// stopping.
    CacheChanged,
    /// The copy's port has failed a write or a forget of this session. If the session's volume is
    /// `Active`, it must become `Draining` now, or the write would be acknowledged.
    TransferFailed(SessionId, Fault),
    /// The message of the last [`Action::Send`] is on its way. If the engine was short of a request,
    /// this event does not come before the next poll. That poll must not repeat the message, or it
    /// would spin. Try again at a [deadline](SecondCopy::deadline).
    Sent(Message),
    /// The answer to the [`Message::Call`] with this header.
    CallAnswered(Header, Outcome),
    /// The store's answer to the [`Message::Register`] of this volume and session.
    RegistrationAnswered(VolumeId, Option<SessionId>, Outcome),
}

/// What a second copy has the engine do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Changes a volume's state. The engine panics if the volume is `Absent`.
    SetState(VolumeId, CopyState),
    /// Notes that the store has refused this lease.
    Fence(VolumeId, Epoch),
    /// Sends a message, if there is a request for it.
    Send(Message),
}

/// A request that the engine sends for a second copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Message {
    /// A request with no buffer, to the copy's port. If the segment has no such port, the answer is
    /// [`Fault::Unsupported`].
    Call(Header),
    /// Has the store name this session in the volume's lease, or no session at all.
    Register(VolumeId, Epoch, Option<SessionId>),
}

/// What a second copy may ask about the cache.
pub trait CacheView {
    /// Whether the cache is stopping, or for another reason makes no more dirty data.
    fn is_stopping(&self) -> bool;

    /// Whether the store has every write to `volume` that the cache has taken.
    fn is_clean(&self, volume: VolumeId) -> bool;

    /// Whether the store is known to refuse this lease.
    fn is_fenced(&self, volume: VolumeId, epoch: Epoch) -> bool;
}

/// The second copy of a cache that has none, and so no [`copy_port`](crate::Options::copy_port).
#[derive(Clone, Copy, Debug)]
pub struct NoSecondCopy;

impl NoSecondCopy {
    /// For [`Engine::open`](crate::Engine::open). It refuses a pool that has sessions to end.
    pub fn open(
        _: &Pool,
        _: CacheToken,
        sessions: Vec<SessionRecord>,
    ) -> Option<Box<dyn SecondCopy>> {
        sessions.is_empty().then(|| Box::new(Self) as _)
    }
}

impl SecondCopy for NoSecondCopy {
    fn handle(&mut self, _: Event, _: Instant) {}

    fn poll(&mut self, _: Instant, _: &dyn CacheView) -> Option<Action> {
        None
    }

    fn deadline(&self) -> Option<Instant> {
        None
    }

    fn problem(&self) -> Option<&dyn fmt::Display> {
        None
    }
}
