//! Each volume's way into and out of a mirroring session.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

use bucketpool::Owner;
use xseg::payload::{CacheToken, Lease};
use xseg::{Fault, Flags, Header, Namespace, ObjectName, Op, Reply};

use super::link::{Link, Trouble};
use super::numbers::Numbers;
use super::{Mirror, Standing, State};
use crate::Config;
use crate::accounts::{AccountId, Accounts};
use crate::dispatch::Tag;
use crate::engine::Mode;
use crate::label::Label;
use crate::slots::Flight;
use crate::visit::Job;
use crate::worker::Turn;

/// How long a volume waits before it asks a failing store again to end its session.
const STORE_RETRY: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    /// It waits for the standby, and for the volume to be clean.
    Wanted,
    /// The standby has been asked.
    Joining,
    /// The standby has agreed, and the store is next.
    Endorsing,
    Mirrored,
    /// The volume is drained, and then the store is told.
    Leaving,
}

#[derive(Debug)]
struct Session {
    account: AccountId,
    volume: u64,
    epoch: u64,
    number: u64,
    stage: Stage,
    /// In the pool from before the store may endorse the session until it surely does not, so that
    /// the successor of a killed cache ends it.
    record: Option<Owner>,
    /// It has a request at the store.
    is_busy: bool,
    /// No other session is to follow it.
    is_last: bool,
    not_before: Option<Instant>,
}

#[derive(Debug)]
pub(super) struct Sessions {
    list: Vec<Session>,
    /// Each holds an account, and one of those is left for the other volumes to take turns with.
    most: usize,
    pub(super) numbers: Numbers,
}

impl Sessions {
    pub(super) fn new(config: &Config, token: CacheToken) -> Self {
        let most = config.accounts() - 1;
        let numbers = Numbers::new(token, config.seed().hash(b"sessions"));
        Self { list: Vec::with_capacity(most), most, numbers }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.list.is_empty()
    }

    fn of(&mut self, volume: u64) -> Option<&mut Session> {
        self.list.iter_mut().find(|session| session.volume == volume)
    }

    fn add(&mut self, accounts: &Accounts, volume: u64, epoch: u64) -> Option<&mut Session> {
        (self.list.len() < self.most).then_some(())?;
        let (account, _) = accounts.join(volume)?;
        let (stage, record, not_before) = (Stage::Wanted, None, None);
        let (number, is_busy, is_last) = (0, false, false);
        let session =
            Session { account, volume, epoch, number, stage, record, is_busy, is_last, not_before };
        Some(self.list.push_mut(session))
    }
}

impl Mirror {
    /// Takes up a session that a killed cache left behind, in order to end it.
    pub(crate) fn restore(
        &self,
        accounts: &Accounts,
        volume: u64,
        epoch: u64,
        record: Owner,
    ) -> Option<()> {
        let sessions = &mut self.state.lock().sessions;
        (volume != 0 && sessions.of(volume).is_none()).then_some(())?;
        let session = sessions.add(accounts, volume, epoch)?;
        (session.stage, session.record) = (Stage::Leaving, Some(record));
        session.is_last = !self.is_configured;
        accounts.get(session.account).set_standing(Standing::Leaving);
        self.is_active.store(true, Relaxed);
        Some(())
    }
}

impl Turn<'_> {
    /// Asks for a session under the lease that has `epoch`.
    pub(crate) fn want_standby(&mut self, volume: u64, epoch: u64) {
        let (mirror, accounts) = (&self.engine.mirror, &self.engine.shared().accounts);
        if !mirror.is_configured || volume == 0 || self.engine.mode() != Mode::Serving {
            return;
        }
        let sessions = &mut mirror.state.lock().sessions;
        match sessions.of(volume) {
            Some(session) if session.epoch >= epoch => return,
            Some(session) => {
                session.is_last = true;
                self.leave(session);
            }
            None => drop(sessions.add(accounts, volume, epoch)),
        }
        mirror.poke();
    }

    /// Ends the volume's session, since its lease is to change. Returns whether it is over.
    pub(crate) fn end_session(&mut self, volume: u64) -> bool {
        let sessions = &mut self.engine.mirror.state.lock().sessions;
        let Some(session) = sessions.of(volume) else { return true };
        if !std::mem::replace(&mut session.is_last, true) {
            self.leave(session);
            self.engine.mirror.poke();
        }
        false
    }

    pub(super) fn fail_session(&mut self, state: &mut State, number: u64, trouble: Trouble) {
        let is_it = |it: &&mut Session| (it.number, it.stage) == (number, Stage::Mirrored);
        if let Some(session) = state.sessions.list.iter_mut().find(is_it) {
            tracing::warn!(volume = session.volume, "{trouble}; writes go through for now");
            state.link.trouble = Some(trouble);
            self.leave(session);
        }
    }

    pub(super) fn leave_all(&mut self, state: &mut State) {
        state.sessions.list.iter_mut().for_each(|session| self.leave(session));
    }

    fn leave(&mut self, session: &mut Session) {
        let shared = self.engine.shared();
        if session.record.is_none() {
            session.stage = Stage::Wanted;
        } else if session.stage != Stage::Leaving {
            session.stage = Stage::Leaving;
            shared.accounts.get(session.account).set_standing(Standing::Leaving);
            self.engine.mirror.poke();
            shared.poke_ledger();
            shared.relieve();
        }
    }

    /// Lets each session take its next step, if anything has changed or a heartbeat is due.
    #[inline]
    pub(crate) fn tend_sessions(&mut self) -> bool {
        let mirror = &self.engine.mirror;
        let changed = mirror.changed.load(Relaxed) && mirror.changed.swap(false, SeqCst);
        let is_due = changed || self.local.next_beat.is_some_and(|beat| self.local.now >= beat);
        if is_due {
            self.step_all();
        }
        is_due
    }

    #[inline(never)]
    fn step_all(&mut self) {
        let (engine, mirror) = (self.engine, &self.engine.mirror);
        let mut state = mirror.state.lock();
        let State { link, sessions: Sessions { list, numbers, .. } } = &mut *state;
        list.retain_mut(|session| {
            let stays = self.step(session, link, numbers);
            if !stays {
                engine.shared().accounts.leave(session.account);
                engine.shared().relieve();
            }
            stays
        });
        let is_leaving = list.iter().any(|session| session.stage == Stage::Leaving);
        let is_active = mirror.is_configured || !list.is_empty();
        self.beat(&mut state);
        drop(state);
        mirror.is_active.store(is_active, Relaxed);
        let pause = (engine.config.mirror_timeout / 8).min(STORE_RETRY);
        self.local.next_beat = is_active.then(|| self.local.now + pause);
        if is_leaving && mirror.pages_out.load(Relaxed) > 0 {
            self.give_flights_up();
        }
    }

    /// Returns whether the session stays.
    fn step(&mut self, session: &mut Session, link: &mut Link, numbers: &mut Numbers) -> bool {
        let (engine, shared) = (self.engine, self.engine.shared());
        let is_fenced = shared.accounts.get(session.account).is_fenced(session.epoch);
        if (engine.mode() != Mode::Serving || is_fenced) && !session.is_last {
            session.is_last = true;
            self.leave(session);
        }
        let is_ready = || {
            session.not_before.is_none_or(|time| self.local.now >= time)
                && shared.ledger.lock().is_clean(session.account)
        };
        match session.stage {
            _ if session.is_busy => {}
            Stage::Wanted if session.is_last => return false,
            Stage::Wanted if link.trouble.is_none() && is_ready() => {
                let number = numbers.peek();
                let header = Header::new(Op::Join).lease(session.volume, session.epoch).arg(number);
                if self.send_join(link, header).is_some() {
                    (session.stage, session.number) = (Stage::Joining, number);
                    numbers.advance();
                }
            }
            Stage::Endorsing => {
                let Session { volume, epoch, number, .. } = *session;
                let label = Label::Session { volume, epoch, session: number };
                if session.record.is_none() {
                    session.record = shared.pool.claim_owner(label.encode(&mut [0; _]), 0);
                }
                self.endorse(session, number);
            }
            Stage::Leaving if is_ready() => self.endorse(session, 0),
            _ => {}
        }
        true
    }

    fn endorse(&mut self, session: &mut Session, number: u64) {
        let request = self.local.endpoint.alloc(Lease::BYTES);
        let Some(mut request) = request.filter(|_| session.record.is_some()) else { return };
        let header =
            Header::new(Op::Acquire).lease(session.volume, 0).flags(Flags::REGISTER_STANDBY);
        request.set(header.arg(number), &ObjectName::empty(Namespace::DATA));
        Lease(request.data()).set_holder(b"");
        Lease(request.data()).set_session(session.epoch, number);
        self.local.endpoint.submit(request, self.engine.blocker, Tag::SESSION);
        session.is_busy = true;
    }

    /// Nothing of a volume that is leaving may wait for the standby.
    fn give_flights_up(&mut self) {
        let (engine, shared) = (self.engine, self.engine.shared());
        let strand = |flight: &mut Flight| {
            let account = shared.account_of(engine.objects.get(&flight.object).index());
            flight.purpose.is_for_standby()
                && account.is_some_and(|id| shared.accounts.get(id).standing() == Standing::Leaving)
                && !std::mem::replace(&mut flight.is_stranded, true)
        };
        for id in engine.flights.all_ids() {
            if engine.flights.update(id, strand) == Some(true) {
                self.visit_flight(id, Job::GiveUp(id));
            }
        }
    }

    /// Takes in the standby's answer to a `Join`, or the store's to an endorsement.
    pub(crate) fn land_session(&mut self, Reply { request, outcome, .. }: Reply) {
        let (engine, shared, header) = (self.engine, self.engine.shared(), *request.header());
        let state = &mut *engine.mirror.state.lock();
        engine.mirror.poke();
        shared.relieve();
        // A standby that refuses one volume may still serve the others.
        let is_refusal = matches!(outcome, Err(Fault::Fenced | Fault::Busy));
        match header.op {
            Op::Join if is_refusal => state.link.is_busy = false,
            Op::Join => self.hear(state, outcome),
            _ => {}
        }
        let Some(session) = state.sessions.of(header.volume) else { return };
        let (account, pause) = (shared.accounts.get(session.account), engine.config.mirror_timeout);
        if header.op == Op::Join {
            if (session.stage, session.number) == (Stage::Joining, header.arg) {
                session.stage = if is_refusal { Stage::Wanted } else { Stage::Endorsing };
                session.not_before = is_refusal.then(|| self.local.now + pause);
            }
            return;
        }
        session.is_busy = false;
        match (outcome, header.arg) {
            (Ok(_), 1..) if session.stage == Stage::Endorsing => {
                session.stage = Stage::Mirrored;
                let Session { number, epoch, .. } = *session;
                account.set_standing(Standing::Mirrored { session: number, epoch });
            }
            (Ok(_), 1..) => {}
            (Ok(_) | Err(Fault::Fenced), _) => {
                if outcome.is_err() {
                    shared.accounts.fence(&shared.pool, session.account, session.epoch);
                }
                session.record.take().into_iter().for_each(Owner::release);
                (session.stage, session.not_before) =
                    (Stage::Wanted, Some(self.local.now + pause / 4));
                account.set_standing(Standing::Alone);
                shared.relieve();
            }
            // The store may have made the change all the same.
            (Err(_), _) => {
                session.not_before = Some(self.local.now + STORE_RETRY);
                self.leave(session);
            }
        }
    }
}
