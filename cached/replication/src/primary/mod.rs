//! The primary's end of the mirror: a session for each volume that is being written.

mod link;
mod session;

use std::fmt;
use std::time::{Duration, Instant};

use bucketpool::Pool;
use engine::{Action, CacheView, Event, Message, SecondCopy};
use records::SessionRecord;
use xseg::payload::CacheToken;
use xseg::view::Join;
use xseg::{Epoch, Fault, Header, Outcome, SessionId, VolumeId};

use self::link::{Link, Problem};
use self::session::{STORE_RETRY, Session};
use crate::numbers::SessionNumbers;

/// What a [`Mirror`] needs to know.
#[derive(Clone, Copy, Debug)]
pub struct MirrorOptions {
    /// Whether the cache has a standby. Without one, the mirror only ends leftover sessions.
    pub has_standby: bool,
    /// How long the standby may stay silent.
    pub timeout: Duration,
    /// The identity of the store, which the standby must share.
    pub store: u64,
    /// The most sessions that the engine opens at once.
    pub max_sessions: usize,
    /// Where the sessions' numbers start. It must differ from one process to the next.
    pub random: u64,
}

/// The [`SecondCopy`] that keeps dirty data in a [`Standby`](crate::Standby).
#[derive(Debug)]
pub struct Mirror {
    options: MirrorOptions,
    pool: Pool,
    link: Link,
    numbers: SessionNumbers,
    sessions: Vec<Session>,
    /// An event has come since the last pass over the sessions began.
    needs_pass: bool,
    /// The index of the session that the pass under way has reached.
    pass: Option<usize>,
    /// When the next pass is due anyway, for heartbeats and retries.
    next_pass: Option<Instant>,
}

impl Mirror {
    /// A mirror for the cache that has `pool` and `token`. It first ends the `leftover` sessions, which
    /// a killed cache had open. Returns `None` if their records make no sense.
    pub fn new(
        options: MirrorOptions,
        pool: &Pool,
        token: CacheToken,
        leftover: Vec<SessionRecord>,
    ) -> Option<Self> {
        let mut sessions = Vec::with_capacity(options.max_sessions);
        for record in leftover {
            sessions.push(Session::resume(record, !options.has_standby)?);
        }
        Some(Self {
            options,
            pool: pool.clone(),
            link: Link::new(options.timeout),
            numbers: SessionNumbers::new(token, options.random),
            sessions,
            needs_pass: true,
            pass: None,
            next_pass: None,
        })
    }

    fn session_of(&mut self, volume: Option<VolumeId>) -> Option<&mut Session> {
        self.sessions.iter_mut().find(|session| Some(session.volume()) == volume)
    }

    /// Returns whether anything has changed.
    fn copy_needed(&mut self, volume: VolumeId, epoch: Epoch) -> bool {
        match self.session_of(Some(volume)) {
            // A session runs under one lease. A later write asks again, once this one is over.
            Some(session) => session.epoch() < epoch && session.end(),
            None => {
                assert!(self.sessions.len() < self.options.max_sessions, "the engine has a limit");
                self.sessions.push(Session::new(volume, epoch));
                true
            }
        }
    }

    fn transfer_failed(&mut self, id: SessionId, problem: Problem) {
        if let Some(session) = self.sessions.iter_mut().find(|session| session.is_active_as(id)) {
            tracing::warn!(volume = session.volume().get(), "{problem}; writes go through for now");
            self.link.set_problem(problem);
            session.leave();
        }
    }

    fn message_sent(&mut self, message: Message, now: Instant) {
        match message {
            Message::Call(join) => {
                self.link.join_sent(now);
                let id = self.numbers.peek();
                if let Some(session) = self.session_of(join.volume_id()) {
                    session.join_sent(id);
                    self.numbers.advance();
                }
            }
            Message::Register(volume, ..) => {
                self.session_of(Some(volume)).expect("it has just asked").registration_sent();
            }
        }
    }

    fn join_answered(&mut self, header: Header, outcome: Outcome, now: Instant) {
        let is_refusal = matches!(outcome, Err(Fault::Fenced | Fault::Busy));
        if is_refusal {
            self.link.join_refused();
        } else if let Err(problem) = self.link.join_answered(outcome) {
            self.lose_standby(problem);
        }
        let retry_at = is_refusal.then(|| now + self.options.timeout);
        let id = Join::of(header).and_then(Join::session).expect("the mirror's calls are joins");
        if let Some(session) = self.session_of(header.volume_id()) {
            session.join_answered(id, retry_at);
        }
    }

    fn lose_standby(&mut self, problem: Problem) {
        if self.link.set_problem(problem) {
            tracing::warn!("{problem}; writes go through to the store until it is back");
        }
        self.sessions.iter_mut().for_each(Session::leave);
    }

    /// Begins a pass over the sessions, if one is due.
    fn begin_pass(&mut self, now: Instant) -> Option<usize> {
        let is_due = self.needs_pass || self.next_pass.is_some_and(|due| now >= due);
        self.needs_pass = false;
        if is_due && self.link.has_timed_out(now) {
            self.lose_standby(Problem::Silent);
        }
        is_due.then_some(0)
    }

    /// The next action of the session at `index`. The pass stays there until the engine knows the
    /// session's state. It then moves on, whether or not the session's message can be sent.
    fn step(&mut self, index: usize, now: Instant, cache: &dyn CacheView) -> Option<Action> {
        let session = &mut self.sessions[index];
        if cache.is_stopping() || cache.is_fenced(session.volume(), session.epoch()) {
            session.end();
        }
        if let Some(update) = session.next_update() {
            if session.is_over() {
                self.sessions.remove(index);
            }
            return Some(update);
        }
        self.pass = Some(index + 1);
        if self.link.can_join() && session.wants_to_join(now, cache) {
            let (store, id) = (self.options.store, self.numbers.peek());
            let join = Join::new(store, session.volume(), Some(session.epoch()), id);
            return Some(Action::Send(Message::Call(join.header())));
        }
        session.next_registration(&self.pool, now, cache).map(Action::Send)
    }

    /// Sets the timer for the next pass, and returns the heartbeat if one is due.
    fn end_pass(&mut self, now: Instant) -> Option<Action> {
        let MirrorOptions { has_standby, timeout, store, .. } = self.options;
        let has_work = has_standby || !self.sessions.is_empty();
        self.pass = None;
        self.next_pass = has_work.then(|| now + (timeout / 8).min(STORE_RETRY));
        let heartbeat = Message::Call(Join::heartbeat(store, self.numbers.peek()).header());
        (has_standby && self.link.is_heartbeat_due(now)).then_some(Action::Send(heartbeat))
    }
}

impl SecondCopy for Mirror {
    fn handle(&mut self, event: Event, now: Instant) {
        match event {
            // These two come again with every retry, and must not cost a pass each time.
            Event::CopyNeeded(volume, epoch) => {
                self.needs_pass |= self.copy_needed(volume, epoch);
                return;
            }
            Event::LeaseChanging(volume) => {
                self.needs_pass |= self.session_of(Some(volume)).is_some_and(Session::end);
                return;
            }
            Event::Sent(message) => return self.message_sent(message, now),
            Event::CacheChanged => {}
            Event::TransferFailed(id, fault) => self.transfer_failed(id, fault.into()),
            Event::CallAnswered(header, outcome) => self.join_answered(header, outcome, now),
            Event::RegistrationAnswered(volume, named, outcome) => {
                let rest = self.options.timeout / 4;
                let session = self.session_of(Some(volume)).expect("it stays while it is asking");
                session.registration_answered(named, outcome, now, rest);
            }
        }
        self.needs_pass = true;
    }

    fn poll(&mut self, now: Instant, cache: &dyn CacheView) -> Option<Action> {
        loop {
            let index = self.pass.or_else(|| self.begin_pass(now))?;
            self.pass = Some(index);
            let is_at_end = index == self.sessions.len();
            let action = if is_at_end { self.end_pass(now) } else { self.step(index, now, cache) };
            if action.is_some() {
                return action;
            }
        }
    }

    fn deadline(&self) -> Option<Instant> {
        self.next_pass
    }

    fn problem(&self) -> Option<&dyn fmt::Display> {
        let problem = self.link.problem().filter(|_| self.options.has_standby)?;
        Some(problem)
    }
}
