//! Sending each request and reply to where it is dealt with: an object's work queue, the ledger,
//! or the blocker.

use xseg::payload::{Presence, PresenceMap};
use xseg::{Fault, Flags, Header, Namespace, ObjectName, Op, Outcome, Reply, Request};

use crate::accounts::AccountId;
use crate::ahead::Ahead;
use crate::engine::{Entry, Mode, Shortage, Waiter};
use crate::ledger::Scope;
use crate::mirror::Standing;
use crate::object::data_name;
use crate::slots::{Awaits, Task};
use crate::visit::{Job, Visit};
use crate::worker::Turn;

/// Why the cache sent a request.
pub(crate) struct Tag;

impl Tag {
    /// It is only passing through.
    const PASSING: u64 = 0;
    /// It has a [`Flight`](crate::slots::Flight) to the store.
    pub(crate) const FLYING: u64 = 1;
    /// It has one to the standby, unless that was given up.
    pub(crate) const MIRRORED: u64 = 2;
    /// It begins, keeps up or ends a mirroring session.
    pub(crate) const SESSION: u64 = 3;
    /// It is the notice that the cache has drained.
    pub(crate) const DRAINED: u64 = 4;
    /// It checks a lease for a flush, whose request id is added to this.
    pub(crate) const LEASE_CHECK: u64 = 1 << 32;
}

/// The source that a copy names.
pub(crate) fn copy_source(request: &Request) -> ObjectName {
    let name = &mut [0; ObjectName::MAX_BYTES][..request.header().len as usize];
    request.data().read(name);
    data_name(name)
}

impl<'a> Turn<'a> {
    #[inline]
    pub(crate) fn accept(&mut self, request: Request) {
        let (engine, header) = (self.engine, *request.header());
        let object = request.object();
        let is_cached = object.namespace() == Namespace::DATA;
        match header.op {
            Op::Status => self.report(request),
            _ if engine.mode() == Mode::Bypassing => self.pass(request),
            Op::Configure => self.configure(request),
            Op::Flush if engine.token.refuses(&header) => {
                self.local.endpoint.reply(request, Err(Fault::Conflict));
            }
            Op::Acquire | Op::Release if !self.end_session(header.volume) => {
                self.wait(Shortage::DirtyRoom, Task::new(request));
            }
            Op::Flush | Op::Release => {
                match (header.volume, engine.shared().accounts.find(header.volume)) {
                    (0, _) => self.flush(request, Scope::All),
                    (_, Some(account)) if self.is_flushed_by_standby(&header, account) => {
                        self.flushed(Task::new(request), Ok(0));
                    }
                    (_, Some(account)) => self.flush(request, Scope::Volume(account)),
                    (_, None) => self.flushed(Task::new(request), Ok(0)),
                }
            }
            Op::Scan if is_cached && !header.flags.contains(Flags::FUA) => {
                self.scan(request, &object)
            }
            Op::Info if is_cached => self.flush_object(request, &object),
            Op::Copy if is_cached && header.len > 0 && !header.flags.contains(Flags::FROZEN) => {
                let source = copy_source(&request);
                self.flush_object(request, &source);
            }
            Op::Read | Op::Prefetch | Op::Write | Op::WriteExtents | Op::Zero if is_cached => {
                self.route_to(&object, Task::new(request));
            }
            Op::Copy | Op::Delete | Op::Swap if is_cached => {
                self.route_to(&object, Task::new(request))
            }
            // Maps are shared with other hosts, under no lease, so they are never cached.
            _ => self.pass(request),
        }
    }

    pub(crate) fn land(&mut self, reply: Reply) {
        match reply.tag {
            Tag::FLYING => self.visit_flight(reply.request.id() as u32, Job::Land(reply)),
            Tag::MIRRORED => self.land_from_standby(reply),
            Tag::SESSION => self.land_session(reply),
            Tag::DRAINED => self.engine.token.land_notice(reply.outcome),
            tag @ Tag::LEASE_CHECK.. => {
                let outcome = reply.outcome;
                drop(reply);
                self.engine.shared().relieve();
                self.land_lease_check((tag - Tag::LEASE_CHECK) as u32, outcome);
            }
            _ => self.pass_back(reply),
        }
    }

    /// Runs `job` on the object that flight `id` is for.
    pub(crate) fn visit_flight(&mut self, id: u32, job: Job) {
        let engine = self.engine;
        if let Some(entry) = engine.flights.peek(id, |flight| engine.objects.get(&flight.object)) {
            self.visit(&entry, job);
        }
    }

    fn pass_back(&mut self, reply: Reply) {
        if matches!(reply.request.header().op, Op::Acquire | Op::Release) {
            self.observe_lease(&reply);
        }
        self.local.endpoint.reply(reply.request, reply.outcome);
    }

    fn pass(&mut self, request: Request) {
        self.local.endpoint.submit(request, self.engine.blocker, Tag::PASSING);
    }

    /// Takes a task to the object that its request names. One that names none starts over.
    pub(crate) fn route(&mut self, mut task: Task) {
        if matches!(task.request.header().op, Op::Acquire | Op::Release | Op::Flush) {
            return self.accept(task.request);
        }
        task.awaits = Awaits::Nothing;
        // What it knew of the source's rounds says nothing of its own object's.
        task.precedes_rounds &= task.detour.take().is_none();
        self.route_to(&task.request.object(), task);
    }

    #[inline]
    pub(crate) fn route_to(&mut self, object: &ObjectName, task: Task) {
        let op = task.request.header().op;
        match self.entry(object.as_bytes(), op) {
            Some(entry) => self.visit(&entry, Job::Run(task)),
            None if op == Op::Delete => self.wait(Shortage::EntryToDelete, task),
            None => self.wait(Shortage::Entry, task),
        }
    }

    /// Runs `job` on the object now, or leaves it to the thread that is there.
    #[inline]
    pub(crate) fn visit(&mut self, entry: &Entry<'_>, job: Job) {
        self.visit_before(None, entry, job);
    }

    /// The same, for a thread that knows which bucket it will want `next`.
    #[inline]
    pub(crate) fn visit_before(&mut self, next: Option<&Ahead<'_>>, entry: &Entry<'_>, job: Job) {
        let (engine, local) = (self.engine, &mut *self.local);
        let run =
            |object: &mut _, job| Visit::new(Turn { engine, local }, entry, object, next).run(job);
        if entry.queue.submit(&engine.jobs, job, run).is_err() {
            unreachable!("the job pool has a place for every request, round and eviction");
        }
    }

    pub(crate) fn wait(&mut self, shortage: Shortage, task: Task) {
        if task.is_read_ahead && !matches!(shortage, Shortage::Buckets) {
            return self.finish(task, Ok(0));
        }
        // A dead sender's successor must not wait for a store that is full: it may be the one to
        // make room. Nobody has been promised this request, and no sector of it is left torn.
        if task.request.is_orphan() && self.engine.shared().ledger.lock().failing() > 0 {
            return self.finish(task, Err(Fault::Dropped));
        }
        let id = task.request.id() as u32;
        self.engine.tasks.put(id, task);
        self.enqueue(shortage, Waiter::Task(id));
    }

    pub(crate) fn enqueue(&mut self, shortage: Shortage, waiter: Waiter) {
        if self.engine.waits.of(shortage).park(waiter).is_err() {
            unreachable!("a wait queue has a place for every request and round");
        }
    }

    /// Answers a task. A read-ahead's request, being the cache's own, is freed.
    #[inline]
    pub(crate) fn finish(&mut self, task: Task, outcome: Outcome) {
        self.local.endpoint.reply(task.request, outcome);
        if task.is_read_ahead {
            self.engine.read_aheads.fetch_sub(1, std::sync::atomic::Ordering::Relaxed);
            self.engine.shared().relieve();
        }
    }

    /// For a request that the store can answer only once it has all of `object`.
    fn flush_object(&mut self, request: Request, object: &ObjectName) {
        match self.engine.objects.peek(object.as_bytes()) {
            Some(entry) => self.flush(request, Scope::Object(entry.index().get())),
            None => self.flushed(Task::new(request), Ok(0)),
        }
    }

    fn is_flushed_by_standby(&self, header: &Header, account: AccountId) -> bool {
        let standing = self.engine.shared().accounts.get(account).standing();
        self.engine.config.mirror_flush
            && (header.op, header.flags.contains(Flags::FUA)) == (Op::Flush, false)
            && matches!(standing, Standing::Mirrored { epoch, .. } if epoch == header.epoch)
    }

    fn flush(&mut self, request: Request, scope: Scope) {
        let (id, shared) = (request.id() as u32, self.engine.shared());
        self.engine.tasks.put(id, Task::new(request));
        shared.ledger.lock().flush(id, scope);
        shared.poke_ledger();
        self.answer_flushes();
    }

    pub(crate) fn answer_flushes(&mut self) {
        let engine = self.engine;
        let next = || engine.shared().ledger.lock().take_flush();
        while let Some((id, outcome)) = next() {
            engine.tasks.take(id).into_iter().for_each(|task| self.flushed(task, outcome));
        }
    }

    fn flushed(&mut self, task: Task, outcome: Outcome) {
        let (header, accounts) = (*task.request.header(), &self.engine.shared().accounts);
        let account = accounts.find(header.volume).map(|id| accounts.get(id));
        let is_leaving = account.is_some_and(|account| account.standing() == Standing::Leaving);
        match (header.op, outcome) {
            // A promotion could still write to what a snapshot is about to freeze.
            (Op::Flush, Ok(_)) if is_leaving => self.wait(Shortage::DirtyRoom, task),
            (Op::Flush, Ok(_)) if account.is_some_and(|it| it.is_fenced(header.epoch)) => {
                self.finish(task, Err(Fault::Fenced));
            }
            (Op::Flush, Ok(_)) if accounts.may_have_forgotten(header.volume, header.epoch) => {
                self.check_lease(task);
            }
            (Op::Copy, Ok(_)) => self.route(task),
            (Op::Info | Op::Release, Ok(_)) => self.pass(task.request),
            _ => self.finish(task, outcome),
        }
    }

    /// Marks the dirty objects before the store looks: one that is written back in between is then
    /// seen twice, and never missed.
    fn scan(&mut self, request: Request, prefix: &ObjectName) {
        let (header, presence_map) = (request.header(), PresenceMap(request.data()));
        let ledger = self.engine.shared().ledger.lock();
        for object in ledger.objects(header.epoch) {
            let number =
                ObjectName::number_of(self.engine.objects.get(object).name(), prefix.as_bytes());
            let index = number.and_then(|number| u64::from(number).checked_sub(header.offset));
            if let Some(index) = index.filter(|&index| index < header.len.into()) {
                presence_map.mark(index as usize, Presence::Data);
            }
        }
        drop(ledger);
        self.pass(request);
    }

    fn configure(&mut self, request: Request) {
        let (header, shared) = (request.header(), self.engine.shared());
        let buckets = |bytes: u64| {
            bytes.div_ceil(self.engine.bucket_bytes() as u64).min(u32::MAX.into()) as u32
        };
        let quota = buckets(header.offset);
        // A quota has its own share of dirty data, or writes could leave it nothing to evict.
        let share =
            (u64::from(quota) * u64::from(self.engine.config.dirty_limit)).div_ceil(100) as u32;
        let dirty_limit = [share, buckets(header.arg)].into_iter().filter(|&limit| limit > 0).min();
        if let Some(id) = shared.accounts.open(header.volume) {
            shared.accounts.set_share(id, quota, dirty_limit.unwrap_or(0));
            self.enforce_quota(id);
            shared.poke_ledger();
            shared.relieve();
        }
        self.local.endpoint.reply(request, Ok(0));
    }

    fn report(&mut self, request: Request) {
        self.publish_tally();
        let outcome = crate::report::answer(&request, &self.engine.report(self.local.now));
        self.local.endpoint.reply(request, outcome);
    }
}
