//! The jobs that run in an object's work queue, one at a time.
//!
//! Requests to the store never overlap where their order would matter. A load and a direct change
//! exclude others on the same sectors. A round of write-back excludes other rounds and every
//! direct change. A task that would break this is parked until a request of the object's lands.

mod direct;
mod lookahead;
mod mirror;
mod read;
mod read_ahead;
mod round;
mod write;

use std::ops::Range;
use std::sync::atomic::Ordering::{Relaxed, Release};

use bucketpool::{Counts, MAX_POSITIONS, Owner};
use xseg::{Fault, Flags, Header, Op, Reply, Request};

pub(crate) use self::read_ahead::Streams;
use crate::accounts::{Account, AccountId};
use crate::ahead::Ahead;
use crate::dispatch::Tag;
use crate::engine::{Entry, Shared, Shortage};
use crate::grid::Grid;
use crate::label::{Label, Source};
use crate::object::{Base, Object, Round};
use crate::report::Count;
use crate::slots::{Awaits, Flight, Purpose, Task};
use crate::worker::Turn;

#[derive(Debug)]
pub(crate) enum Job {
    Run(Task),
    /// The reply to one of the object's flights.
    Land(Reply),
    /// A flight has come back from the standby.
    LandMirrored(Request),
    /// The standby is lost; by the flight's request id.
    GiveUp(u32),
    BeginRound,
    ResumeRound,
    /// The object was evicted for its buckets.
    Shed,
    /// A change that a kill may have cut short, by task id; see [`reopen`](crate::reopen).
    Mend(u32),
}

/// One job's sole access to an object.
pub(crate) struct Visit<'a> {
    turn: Turn<'a>,
    entry: &'a Entry<'a>,
    object: &'a mut Object,
    /// The object's buckets as its account last heard of them.
    billed: Counts,
    /// The first bucket of the thread's next request. Its first stride is on its way.
    next: Option<&'a Ahead<'a>>,
    /// It has none yet, and the pool's next free one stands in.
    next_is_free: bool,
}

fn overlap(a: &Range<u32>, b: &Range<u32>) -> bool {
    a.start < b.end && b.start < a.end
}

fn span(a: Range<u32>, b: Range<u32>) -> Range<u32> {
    if a.is_empty() { b } else { a.start.min(b.start)..a.end.max(b.end) }
}

impl<'a> Visit<'a> {
    #[inline]
    pub(crate) fn new(
        turn: Turn<'a>,
        entry: &'a Entry<'a>,
        object: &'a mut Object,
        next: Option<&'a Ahead<'a>>,
    ) -> Self {
        Self { turn, entry, billed: object.counts(), object, next, next_is_free: false }
    }

    #[inline]
    pub(crate) fn run(mut self, job: Job) {
        match job {
            Job::Run(task) => self.serve(task),
            Job::Land(reply) => self.land(reply),
            Job::LandMirrored(request) => {
                self.land_mirrored(request.id() as u32);
                drop(request);
                self.shared().relieve();
            }
            Job::GiveUp(id) => self.give_up(id),
            Job::BeginRound => self.begin_round(),
            Job::ResumeRound => self.continue_round(),
            Job::Shed => self.shed(),
            Job::Mend(id) => drop(self.turn.engine.tasks.peek(id, |task| self.mend(&task.request))),
        }
        self.bill();
    }

    #[inline]
    fn serve(&mut self, task: Task) {
        let header = task.request.header();
        if self.turn.engine.token.refuses(header) {
            return self.turn.finish(task, Err(Fault::Conflict));
        }
        let (op, epoch) = (header.op, task.detour.map_or(header.epoch, |detour| detour.epoch));
        // Deleting needs no contents, and an object of no volume has no epoch to check.
        let is_current =
            self.object.account.is_some() && (epoch == self.object.epoch || epoch == 0);
        let Some(task) = (if is_current { Some(task) } else { self.reconcile(task, epoch) }) else {
            return;
        };
        match op {
            Op::Read | Op::Prefetch => self.read(task),
            Op::Write => self.write(task),
            Op::Copy => self.copy(task),
            _ => self.direct(task),
        }
    }

    /// Makes the object's contents good for `epoch`, by dropping them if they may be stale.
    /// Returns the task if it can go on.
    #[inline(never)]
    fn reconcile(&mut self, task: Task, epoch: u64) -> Option<Task> {
        let (accounts, header) = (&self.shared().accounts, *task.request.header());
        let is_read = matches!(header.op, Op::Read | Op::Prefetch);
        let frozen = task.detour.is_some() || is_read && header.flags.contains(Flags::FROZEN);
        // Taken at its word, it would fence the real lease.
        if !frozen && accounts.is_invented(header.volume, epoch) {
            self.turn.finish(task, Err(Fault::Fenced));
            return None;
        }
        if let Some(id) = self.object.account {
            let (stamp, last) = (self.object.stamp, accounts.run(id).last_epoch(self.object.stamp));
            // A frozen object is final if it was last written under a lease that came through here.
            let was_fenced = (stamp..=last).contains(&accounts.get(id).fenced.load(Relaxed).max(1));
            if epoch == last && !frozen || frozen && (stamp..=last).contains(&epoch) && !was_fenced
            {
                if !self.object.is_in_ledger() {
                    self.object.epoch = epoch;
                }
                return Some(task);
            }
            if epoch < last && !frozen {
                self.turn.finish(task, Err(Fault::Fenced));
                return None;
            }
            if self.object.is_in_ledger() || !self.object.flights.is_empty() {
                // Old dirty data goes out under its own epoch, for the store to take or fence.
                self.object.reserved = 0..u32::MAX;
                self.await_round(task);
                return None;
            }
            self.drop_contents();
            self.object.account = None;
            accounts.leave(id);
        }
        let joined = accounts.join(header.volume);
        self.shared().set_account_of(self.entry.index(), joined.map(|(id, _)| id));
        match joined {
            Some((id, run)) => {
                let stamp = if frozen { epoch } else { run.stamp(epoch) };
                (self.object.account, self.object.epoch, self.object.stamp) =
                    (Some(id), epoch, stamp);
                return Some(task);
            }
            // Every account has objects. Evicting them frees one in the end.
            None if self.turn.evict_any() => self.turn.wait(Shortage::Entry, task),
            None => self.turn.wait(Shortage::Buckets, task),
        }
        None
    }

    fn land(&mut self, reply: Reply) {
        let (engine, id) = (self.turn.engine, reply.request.id() as u32);
        let Some(flight) = engine.flights.remove(&mut self.object.flights, id) else { return };
        drop(engine.objects.attach(flight.object));
        let fault = reply.outcome.err();
        if let Some(fault) =
            fault.filter(|&fault| fault != Fault::NotFound || flight.purpose != Purpose::Load)
        {
            self.complain(reply.request.header(), fault);
        }
        let ended = match flight.purpose {
            Purpose::Load => {
                self.land_load(reply, flight.range);
                Some((Awaits::Load(id), fault))
            }
            Purpose::Direct { keep } => {
                self.land_direct(reply, keep);
                None
            }
            purpose => {
                let fault = self.land_round(reply, purpose, flight.range);
                fault.map(|fault| (Awaits::Round, Some(fault)))
            }
        };
        self.go_on(ended, matches!(flight.purpose, Purpose::Copy | Purpose::WriteBack { .. }));
    }

    /// Resumes all that may have waited for a flight.
    fn go_on(&mut self, ended: Option<(Awaits, Option<Fault>)>, round_landed: bool) {
        self.wake_parked(ended);
        if matches!(self.object.round, Round::Yielding | Round::Stored)
            || round_landed && self.object.round == Round::Paused
        {
            self.continue_round();
        }
        self.bill();
        self.shared().relieve();
    }

    fn complain(&mut self, header: &Header, fault: Fault) {
        self.turn.count(header.volume, [(Count::StoreErrors, 1)]);
        if let Some(suppressed) = self.turn.engine.complaints.admit(self.turn.local.now) {
            let (object, op) = (self.entry.name().escape_ascii(), header.op);
            tracing::warn!(
                suppressed,
                volume = header.volume,
                "{op:?} of object {object} failed: {fault}"
            );
        }
    }

    /// Serves the parked tasks again, oldest first. `ended` is a load that has completed or a round
    /// that has failed, and its fault: the tasks that awaited it fail with that.
    ///
    /// A task remembers what it awaits for as long as that is under way. If it forgot, it would miss
    /// the failure and try again, perhaps for ever.
    fn wake_parked(&mut self, ended: Option<(Awaits, Option<Fault>)>) {
        let mut parked = std::mem::take(&mut self.object.parked);
        self.object.reserved = 0..0;
        while let Some(mut task) = self.turn.engine.tasks.pop(&mut parked) {
            let result = ended.filter(|&(it, _)| it == task.awaits).map(|(_, fault)| fault);
            match (task.awaits, result) {
                (Awaits::Load(_), None) => self.park(task),
                (Awaits::Load(_), Some(Some(Fault::NotFound))) => self.source_is_gone(task),
                (_, Some(Some(fault))) => self.turn.finish(task, Err(fault)),
                (Awaits::Round, None) if self.object.round != Round::Idle => self.serve(task),
                _ => {
                    task.awaits = Awaits::Nothing;
                    self.serve(task);
                }
            }
        }
    }

    fn shed(&mut self) {
        self.entry.shed_queued.store(false, Release);
        let counts = self.object.counts();
        if counts.claimed() > counts.unstored() {
            self.object.unlink_source();
            self.release_where(0..MAX_POSITIONS, |masks| (masks.dirty | masks.loading).is_empty());
        }
    }

    fn release_where(
        &mut self,
        positions: Range<u32>,
        unwanted: impl FnMut(&bucketpool::Masks) -> bool,
    ) {
        if self.object.owner.as_mut().is_some_and(|owner| owner.release_if(positions, unwanted) > 0)
        {
            self.bill();
            self.shared().relieve();
        }
    }

    /// Forgets all of the object's data, dirty or not, in one step as far as a kill can tell.
    fn drop_contents(&mut self) {
        if let Some(owner) = self.object.owner.take() {
            owner.release();
            self.bill();
            self.shared().relieve();
        }
        self.object.stored = false;
    }

    /// Gives the object its record in the pool. There is one for every node and account, so this
    /// fails only for a long label, while all others that have one are being written back.
    fn record(&mut self, source: Source<'_>, base: Base) -> Option<&mut Owner> {
        let (volume, stamp) = (self.account().volume.load(Relaxed), self.object.stamp);
        let label = Label::Object { volume, stamp, name: self.entry.name(), source };
        let (shared, bytes) = (self.shared(), &mut [0; _]);
        let label = label.encode(bytes);
        loop {
            if let Some(owner) = shared.pool.claim_owner(label, base as u64) {
                shared.note_label(self.entry.index(), &owner);
                return Some(self.object.owner.insert(owner));
            }
            self.turn.evict_long_label().then_some(())?;
        }
    }

    /// Claims buckets for `positions`, evicting if need be. Returns the first position left without.
    fn claim(&mut self, positions: Range<u32>) -> u32 {
        self.bill();
        let mut owner = self.object.owner.as_ref();
        let lacks = |&position: &u32| owner.is_none_or(|owner| owner.get(position).is_none());
        let lacking = positions.clone().filter(lacks).count();
        if lacking == 0 {
            return positions.end;
        }
        let room = self.turn.make_room(self.account_id(), lacking);
        owner = self.object.owner.as_ref();
        let lacks = |&position: &u32| owner.is_none_or(|owner| owner.get(position).is_none());
        let end = if room < lacking { positions.clone().filter(lacks).nth(room) } else { None };
        let positions = positions.start..end.unwrap_or(positions.end);
        let reached = match &mut self.object.owner {
            Some(owner) => owner.claim(positions.clone()),
            None if room == 0 => positions.start,
            None => match self.record(Source::default(), Base::Own) {
                Some(owner) => owner.claim(positions.clone()),
                None => return positions.start,
            },
        };
        // Another thread took the buckets first. A task that waits now must soon evict for itself.
        if reached < positions.end {
            self.shared().relieve();
        }
        self.object.owner.iter().for_each(|owner| self.entry.signpost.point_at(owner));
        reached
    }

    /// Brings the account up to date with the object's buckets.
    #[inline]
    fn bill(&mut self) {
        let counts = self.object.counts();
        if counts != self.billed {
            let (account, before) = (self.account(), std::mem::replace(&mut self.billed, counts));
            account.used.fetch_add(counts.claimed().wrapping_sub(before.claimed()) as u32, Relaxed);
            account
                .unstored
                .fetch_add(counts.unstored().wrapping_sub(before.unstored()) as u32, Relaxed);
        }
    }

    fn park(&mut self, task: Task) {
        self.turn.engine.tasks.push(&mut self.object.parked, task.request.id() as u32, task);
    }

    /// Has the object written back now, and parks the task. If a round that began after the task
    /// fails, so does the task.
    fn await_round(&mut self, mut task: Task) {
        self.shared().urge(self.entry.index(), true);
        task.precedes_rounds |= self.object.round == Round::Idle;
        task.awaits = if task.precedes_rounds { Awaits::Round } else { Awaits::Nothing };
        self.park(task);
    }

    /// Parks the task, and keeps later ones from overtaking it on `bytes`.
    fn park_ahead(&mut self, task: Task, bytes: Range<u32>) {
        self.object.reserved = span(self.object.reserved.clone(), bytes);
        self.park(task);
    }

    fn fly(&mut self, request: Request, purpose: Purpose, range: Range<u32>) {
        self.note_flight(&request, purpose, range);
        self.turn.local.endpoint.submit(request, self.turn.engine.blocker, Tag::FLYING);
    }

    fn note_flight(&mut self, request: &Request, purpose: Purpose, range: Range<u32>) {
        let (engine, object) = (self.turn.engine, self.entry.clone().detach());
        let flight =
            Flight { object, purpose, range, sent: self.turn.local.now, is_stranded: false };
        engine.flights.push(&mut self.object.flights, request.id() as u32, flight);
    }

    fn flights(&self) -> impl Iterator<Item = (Purpose, Range<u32>)> + use<'a> {
        let flights = &self.turn.engine.flights;
        let look = |flight: &Flight| (flight.purpose, flight.range.clone());
        flights.ids(&self.object.flights).filter_map(move |id| flights.peek(id, look))
    }

    /// The first byte of `range` that a load or a direct change may not concern just now.
    fn first_conflict(&self, range: &Range<u32>) -> Option<u32> {
        let exclusive = |purpose| matches!(purpose, Purpose::Load | Purpose::Direct { .. });
        let taken =
            self.flights().filter(|&(purpose, _)| exclusive(purpose)).map(|(_, taken)| taken);
        let taken = taken.chain([self.object.reserved.clone()]);
        taken.filter(|taken| overlap(taken, range)).map(|taken| taken.start.max(range.start)).min()
    }

    #[inline]
    fn shared(&self) -> &'a Shared {
        self.turn.engine.shared()
    }

    #[inline]
    fn account_id(&self) -> AccountId {
        self.object.account.expect("an object is reconciled before it has buckets or tasks")
    }

    #[inline]
    fn account(&self) -> &'a Account {
        self.shared().accounts.get(self.account_id())
    }

    /// A header for a request that concerns the object, under its lease.
    fn header(&self, op: Op) -> Header {
        Header::new(op).lease(self.account().volume.load(Relaxed), self.object.epoch)
    }

    #[inline]
    fn grid(&self) -> Grid {
        Grid(self.turn.engine.bucket_shift)
    }
}
