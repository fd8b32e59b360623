//! Taking events from the port in batches, so that a hit seldom waits for memory.
//!
//! The buckets of a whole batch are looked for at once. Then, while one request is served, the next
//! one's bytes are on their way.

use arrayvec::ArrayVec;
use xseg::{Event, Namespace, Op, Request};

use crate::ahead::Ahead;
use crate::engine::{Entry, Mode};
use crate::slots::{Task, bytes_of};
use crate::visit::Job;
use crate::worker::Turn;

/// How many events one poll takes, so that the thread's other peers get their turn.
const EVENTS_PER_POLL: usize = 16;
/// So that a sender prepares more requests while the rest of its batch is served.
const EVENTS_PER_FLUSH: usize = 4;

enum Arrival<'a> {
    /// A read or write of an object that is in the index.
    Known(Request, Entry<'a>),
    Other(Event),
}

impl<'a> Turn<'a> {
    /// Says whether there were any.
    #[inline]
    pub(crate) fn take_events(&mut self) -> bool {
        let mut batch = ArrayVec::<_, EVENTS_PER_POLL>::new();
        while !batch.is_full()
            && let Some(arrival) = self.arrive()
        {
            batch.push(arrival);
        }
        if batch.is_empty() {
            return false;
        }
        let buckets: ArrayVec<_, EVENTS_PER_POLL> =
            batch.iter().map(|arrival| self.first_bucket(arrival)).collect();
        buckets.iter().for_each(Ahead::touch);
        for (count, arrival) in (1..).zip(batch.drain(..)) {
            self.handle(arrival, buckets.get(count));
            if count % EVENTS_PER_FLUSH == 0 {
                self.local.endpoint.flush();
            }
        }
        true
    }

    #[inline]
    fn arrive(&mut self) -> Option<Arrival<'a>> {
        let event = self.local.endpoint.receive()?;
        let Event::Request(request) = event else { return Some(Arrival::Other(event)) };
        let Some(entry) = self.find(&request) else {
            return Some(Arrival::Other(Event::Request(request)));
        };
        Ahead::prepare(self.engine, &entry, bytes_of(&request).start);
        Some(Arrival::Known(request, entry))
    }

    #[inline]
    fn find(&self, request: &Request) -> Option<Entry<'a>> {
        let name = request.object();
        let is_plain = matches!(request.header().op, Op::Read | Op::Write)
            && name.namespace() == Namespace::DATA
            && self.engine.mode() == Mode::Serving;
        is_plain.then(|| self.engine.objects.lookup(name.as_bytes()))?
    }

    #[inline]
    fn first_bucket(&self, arrival: &Arrival<'_>) -> Ahead<'a> {
        let Arrival::Known(request, entry) = arrival else { return Ahead::default() };
        Ahead::of(self.engine, entry, bytes_of(request))
    }

    #[inline]
    fn handle(&mut self, arrival: Arrival<'_>, next: Option<&Ahead<'_>>) {
        next.into_iter().for_each(|next| next.fetch_stride(0));
        match arrival {
            Arrival::Known(request, entry) => {
                self.visit_before(next, &entry, Job::Run(Task::new(request)))
            }
            Arrival::Other(Event::Request(request)) => self.accept(request),
            Arrival::Other(Event::Reply(reply)) => {
                self.land(reply);
                self.resume_waiters();
            }
        }
    }
}
