//! One thread of a cache: the peer that takes requests in and keeps the queues moving.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::time::Instant;

use xseg::{Endpoint, Peer};

use crate::Error;
use crate::accounts::AccountId;
use crate::engine::{Engine, Mode, Shortage, Waiter};
use crate::report::{COUNTS, Count};
use crate::throttle::Level;
use crate::visit::Job;

const KNOWN_ACCOUNTS: usize = 64;

/// What belongs to one thread.
pub(crate) struct Local {
    pub(crate) endpoint: Endpoint,
    pub(crate) now: Instant,
    /// When a throttle next lets a waiting writer go on.
    pub(crate) throttled_until: Option<Instant>,
    next_round: Option<Instant>,
    pub(crate) next_beat: Option<Instant>,
    /// The reliefs that this thread's waiters have all been tried since.
    reliefs_seen: u64,
    /// Counts for one volume, added to the shared meters once a poll rather than once a request.
    tally: [u64; COUNTS],
    tally_volume: u64,
    known_accounts: [Option<AccountId>; KNOWN_ACCOUNTS],
}

/// A thread's turn at the engine.
pub(crate) struct Turn<'a> {
    pub(crate) engine: &'a Engine,
    pub(crate) local: &'a mut Local,
}

/// The [`Peer`] that one thread runs for a [`Cached`](crate::Cached).
pub struct Worker {
    pub(crate) engine: Arc<Engine>,
    pub(crate) local: Local,
}

impl Worker {
    pub(crate) fn new(engine: Arc<Engine>) -> Result<Self, Error> {
        let local = Local {
            endpoint: engine.port.endpoint()?,
            now: Instant::now(),
            throttled_until: None,
            next_round: None,
            next_beat: None,
            reliefs_seen: u64::MAX,
            tally: [0; COUNTS],
            tally_volume: 0,
            known_accounts: [None; KNOWN_ACCOUNTS],
        };
        // The timers of a worker that has stopped pass to the next one.
        engine.shared().poke_ledger();
        engine.mirror.poke();
        Ok(Self { engine, local })
    }
}

impl Peer for Worker {
    fn endpoint(&mut self) -> &mut Endpoint {
        &mut self.local.endpoint
    }

    fn poll(&mut self, now: Instant) -> bool {
        self.local.now = now;
        let mut turn = Turn { engine: &self.engine, local: &mut self.local };
        if !turn.engine.is_open.load(Acquire) {
            return turn.reopen();
        }
        // Those who wait go before those who have just come.
        let mut worked = turn.resume_waiters();
        worked |= turn.take_events();
        worked |= turn.tend_sessions();
        worked |= turn.start_rounds();
        if worked {
            turn.publish_tally();
        }
        worked
    }

    fn deadline(&self) -> Option<Instant> {
        let Local { next_round, next_beat, throttled_until, .. } = self.local;
        [next_round, next_beat, throttled_until].into_iter().flatten().min()
    }
}

impl Turn<'_> {
    /// Tries again those whose shortage may have ended. A poll that parks or relieves anybody has
    /// done work, so another follows it, and no wake-up is lost between threads.
    pub(crate) fn resume_waiters(&mut self) -> bool {
        let engine = self.engine;
        let waits = &engine.waits;
        let has_node = || engine.objects.free_nodes() > 0;
        let mut resumed =
            waits.of(Shortage::EntryToDelete).signal(has_node, |waiter| self.resume(waiter));
        let has_node = || engine.has_unreserved_node();
        resumed += waits.of(Shortage::Entry).signal(has_node, |waiter| self.resume(waiter));
        let now = self.local.now;
        let time_is_up = self.local.throttled_until.take_if(|until| now >= *until).is_some();
        let reliefs = engine.shared().reliefs.load(SeqCst);
        if std::mem::replace(&mut self.local.reliefs_seen, reliefs) != reliefs || time_is_up {
            for shortage in [Shortage::Request, Shortage::Buckets, Shortage::DirtyRoom] {
                resumed += waits.of(shortage).signal(|| true, |waiter| self.resume(waiter));
            }
            // No entry may come free for a long time, and a dead sender's requests must not wait.
            if engine.shared().round_failed.swap(false, SeqCst) {
                for shortage in [Shortage::EntryToDelete, Shortage::Entry] {
                    resumed += waits.of(shortage).signal(|| true, |waiter| self.resume(waiter));
                }
            }
        }
        resumed > 0
    }

    fn resume(&mut self, waiter: Waiter) {
        let engine = self.engine;
        match waiter {
            Waiter::Task(id) => engine.tasks.take(id).into_iter().for_each(|task| self.route(task)),
            Waiter::Round(object) => self.visit(&engine.objects.attach(object), Job::ResumeRound),
        }
    }

    fn start_rounds(&mut self) -> bool {
        let (engine, shared, now) = (self.engine, self.engine.shared(), self.local.now);
        let changed =
            shared.ledger_changed.load(Relaxed) && shared.ledger_changed.swap(false, SeqCst);
        if !changed && self.local.next_round.is_none_or(|due| now < due) {
            return false;
        }
        let all_pressed = engine.mode() != Mode::Serving || engine.level().is_pressed();
        let is_pressed = |id| {
            let account = shared.accounts.get(id);
            all_pressed
                || account.level().is_some_and(Level::is_pressed)
                || engine.mirror.lacks_copy(account)
        };
        let mut started = false;
        loop {
            let mut ledger = shared.ledger.lock();
            let picked = ledger.pick(now, engine.config.dirty_age, is_pressed);
            let picked = picked.map(|object| engine.objects.get(object));
            drop(ledger);
            match picked {
                Ok(entry) => self.visit(&entry, Job::BeginRound),
                Err(due) => break self.local.next_round = due,
            }
            started = true;
        }
        started
    }

    /// Counts traffic for `volume`.
    #[inline]
    pub(crate) fn count<const N: usize>(&mut self, volume: u64, counts: [(Count, u64); N]) {
        if volume != self.local.tally_volume {
            self.publish_tally();
            self.local.tally_volume = volume;
        }
        counts.into_iter().for_each(|(count, amount)| self.local.tally[count as usize] += amount);
    }

    pub(crate) fn publish_tally(&mut self) {
        let tally = std::mem::take(&mut self.local.tally);
        if tally == [0; COUNTS] {
            return;
        }
        self.engine.meter.add(&tally);
        let (accounts, volume) = (&self.engine.shared().accounts, self.local.tally_volume);
        let known = &mut self.local.known_accounts[volume as usize % KNOWN_ACCOUNTS];
        let still_good = known.filter(|&id| accounts.get(id).volume.load(Relaxed) == volume);
        *known = still_good.or_else(|| accounts.open(volume));
        known.iter().for_each(|&id| accounts.get(id).meter.add(&tally));
    }
}

impl fmt::Debug for Worker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Worker").field("endpoint", &self.local.endpoint).finish_non_exhaustive()
    }
}
