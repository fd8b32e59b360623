//! The peer: it takes requests in, and polls the futures that serve them.

use std::collections::VecDeque;
use std::os::fd::BorrowedFd;
use std::pin::Pin;
use std::time::{Duration, Instant};

use executor::{Tasks, poll_once};
use runtime::Delay;
use xseg::{Endpoint, Event, Outcome, Peer, Request};

use crate::blocker::Blocker;
use crate::server::SLOTS;
use crate::wait::Bell;

/// How many requests one poll accepts.
const POLL_REQUESTS: usize = 64;

/// How long a request runs before the pool is suspected of being full, and how often from then on.
const WATCH_INTERVAL: Duration = Duration::from_millis(500);

/// `serve` turns a request into a future of type `F`, which has no name.
pub(crate) struct Front<'a, S, F> {
    endpoint: Endpoint,
    bell: &'a Bell,
    blocker: &'a Blocker,
    /// [`Blocker::watch`], and when it was last told to look.
    watch: Pin<&'a mut dyn Future<Output = ()>>,
    watched_at: Option<Instant>,
    serve: S,
    delay: Delay<Request>,
    queued: VecDeque<Request>,
    /// Each is labelled with the time that it began. There are never more than [`SLOTS`], so
    /// starting one does not allocate.
    running: Tasks<F, Instant>,
}

impl<'a, S: Fn(Request) -> F, F: Future<Output = (Request, Outcome)>> Front<'a, S, F> {
    pub(crate) fn new(
        endpoint: Endpoint,
        delay: Duration,
        bell: &'a Bell,
        blocker: &'a Blocker,
        watch: Pin<&'a mut dyn Future<Output = ()>>,
        serve: S,
    ) -> Self {
        let capacity = endpoint.port().segment().geometry().total_requests();
        let (delay, queued) = (Delay::new(delay, capacity), VecDeque::with_capacity(capacity));
        let running = Tasks::with_capacity(SLOTS);
        Self { endpoint, bell, blocker, watch, watched_at: None, serve, delay, queued, running }
    }

    /// Lets the requests that have begun go on, and returns whether none is left.
    pub(crate) fn wind_down(&mut self, now: Instant) -> bool {
        self.keep_watch(now);
        self.advance();
        self.running.is_empty() && !self.blocker.is_watching.get()
    }

    fn next_watch(&self) -> Option<Instant> {
        let &oldest = self.running.oldest()?;
        Some(self.watched_at.map_or(oldest, |at| at.max(oldest)) + WATCH_INTERVAL)
    }

    fn keep_watch(&mut self, now: Instant) {
        if self.next_watch().is_some_and(|due| now >= due) {
            self.watched_at = Some(now);
            self.blocker.is_watching.set(true);
        }
        // It never ends.
        let _ = poll_once(self.watch.as_mut());
    }

    /// Polls every running request, and answers those that complete.
    fn advance(&mut self) {
        self.running.poll_all(|(request, outcome)| self.endpoint.reply(request, outcome));
    }

    /// Begins as many requests as there are slots for, and returns whether there was any.
    fn begin(&mut self, now: Instant) -> bool {
        let already_running = self.running.len();
        while self.running.len() < SLOTS
            && let Some(request) = self.queued.pop_front()
        {
            self.running.spawn(now, (self.serve)(request));
        }
        let began = self.running.len() > already_running;
        self.running.poll_new(|(request, outcome)| self.endpoint.reply(request, outcome));
        began
    }

    fn accept(&mut self, request: Request, now: Instant) {
        let numbers = || {
            let oldest = self.running.oldest().copied().unwrap_or(now);
            [
                ("queued", self.queued.len() as u64),
                ("running", self.running.len() as u64),
                ("longest_running_ms", now.saturating_duration_since(oldest).as_millis() as u64),
                ("reconnects", self.blocker.reconnects.get()),
                ("leases", self.blocker.session().leases() as u64),
            ]
        };
        match self.blocker.tally.answer(&request, numbers) {
            Some(outcome) => self.endpoint.reply(request, outcome),
            None => self.queued.extend(self.delay.hold(request, now)),
        }
    }
}

impl<S: Fn(Request) -> F, F: Future<Output = (Request, Outcome)>> Peer for Front<'_, S, F> {
    fn endpoint(&mut self) -> &mut Endpoint {
        &mut self.endpoint
    }

    fn poll(&mut self, now: Instant) -> bool {
        let rung = self.bell.silence();
        self.keep_watch(now);
        if rung {
            self.advance();
            // Sending copies the new requests' data, which the answers need not wait for.
            self.endpoint.flush();
        }
        self.queued.extend(std::iter::from_fn(|| self.delay.release(now)));
        let mut accepted = 0;
        // This port sends nothing, so no reply comes.
        while accepted < POLL_REQUESTS
            && let Some(Event::Request(request)) = self.endpoint.receive()
        {
            self.accept(request, now);
            accepted += 1;
        }
        self.begin(now) || accepted > 0 || rung
    }

    fn deadline(&self) -> Option<Instant> {
        self.delay.deadline().into_iter().chain(self.next_watch()).min()
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.bell.descriptor())
    }
}
