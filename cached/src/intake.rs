//! Taking events from the port, three at a time, so that a hit seldom waits for memory.
//!
//! While one request is served, the next one's bucket is on its way, and so is the table that
//! leads to the bucket of the one after.

use xseg::{Event, Namespace, Op, Request};

use crate::engine::{Entry, Mode};
use crate::slots::Task;
use crate::visit::{Job, Visit};
use crate::worker::Turn;

/// How many events one poll takes, so that the thread's other peers get their turn.
const EVENTS_PER_POLL: usize = 32;
/// So that a sender prepares more requests while the rest of its batch is served.
const EVENTS_PER_FLUSH: usize = 4;

enum Arrival<'a> {
    /// A read or write of an object that is in the index.
    Known(Task, Entry<'a>),
    Other(Event),
}

impl<'a> Turn<'a> {
    /// Says whether there were any.
    #[inline]
    pub(crate) fn take_events(&mut self) -> bool {
        // Nothing comes before the first, so a hint would be too late for it.
        let Some(first) = self.local.endpoint.receive() else { return false };
        let (mut current, mut next) = (Arrival::Other(first), self.arrive());
        for count in 1.. {
            let has_room = next.is_some() && count + 2 <= EVENTS_PER_POLL;
            let last = if has_room { self.arrive() } else { None };
            if let Some(Arrival::Known(task, entry)) = &next {
                self.hint(entry, Job::Fetch(task.range()));
            }
            self.handle(current);
            if count % EVENTS_PER_FLUSH == 0 {
                self.local.endpoint.flush();
            }
            let Some(following) = next else { break };
            (current, next) = (following, last);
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
        let task = Task::new(request);
        self.hint(&entry, Job::Seek(task.cursor));
        Some(Arrival::Known(task, entry))
    }

    #[inline]
    fn find(&self, request: &Request) -> Option<Entry<'a>> {
        let name = request.object();
        let is_plain = matches!(request.header().op, Op::Read | Op::Write)
            && name.namespace() == Namespace::DATA
            && self.engine.mode() == Mode::Serving;
        is_plain.then(|| self.engine.objects.lookup(name.as_bytes()))?
    }

    /// Runs `job`, unless another thread is at the object.
    #[inline]
    fn hint(&mut self, entry: &Entry<'_>, job: Job) {
        let (engine, local) = (self.engine, &mut *self.local);
        let run = |object: &mut _, job| Visit::new(Turn { engine, local }, entry, object).run(job);
        let _ = entry.queue.run_if_idle(&engine.jobs, job, run);
    }

    #[inline]
    fn handle(&mut self, arrival: Arrival<'_>) {
        match arrival {
            Arrival::Known(task, entry) => self.visit(&entry, Job::Run(task)),
            Arrival::Other(Event::Request(request)) => self.accept(request),
            Arrival::Other(Event::Reply(reply)) => {
                self.land(reply);
                self.resume_waiters();
            }
        }
    }
}
