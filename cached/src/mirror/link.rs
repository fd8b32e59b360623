//! The way to the standby: its heartbeat, and the requests that are out there.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use xseg::{Fault, Header, Namespace, ObjectName, Op, Outcome, Reply, Request};

use super::{Mirror, State};
use crate::dispatch::Tag;
use crate::visit::Job;
use crate::worker::Turn;

pub(super) const PAGE_BYTES: usize = 4096;
/// However long the timeout, the standby must hear often enough to tell a live primary from a lost one.
const MAX_BEAT_GAP: Duration = Duration::from_millis(400);

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Trouble {
    #[error("the standby has yet to answer")]
    Unheard,
    #[error("the standby does not answer")]
    Silent,
    #[error("the standby has lost its memory")]
    Restarted,
    #[error("the standby is full; give it the --cache-size and --max-objects of this cache")]
    Full,
    #[error("the standby serves another store")]
    OtherStore,
    #[error("the --mirror port leads to no `cached --standby`")]
    NoStandby,
    #[error("the standby refuses a request: {0}")]
    Refused(Fault),
}

impl From<Fault> for Trouble {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Unreachable => Self::Silent,
            Fault::NoSpace => Self::Full,
            Fault::Denied => Self::OtherStore,
            Fault::Unsupported => Self::NoStandby,
            other => Self::Refused(other),
        }
    }
}

#[derive(Debug)]
pub(super) struct Link {
    pub(super) trouble: Option<Trouble>,
    /// The standby's last answer, which changes when it loses its memory.
    incarnation: Option<u64>,
    last_sent: Option<Instant>,
    /// One `Join` is out at a time, so that a late one cannot undo a later session.
    pub(super) is_busy: bool,
}

impl Default for Link {
    fn default() -> Self {
        Self { trouble: Some(Trouble::Unheard), incarnation: None, last_sent: None, is_busy: false }
    }
}

impl Mirror {
    fn pages(&self, bytes: usize) -> usize {
        bytes.div_ceil(PAGE_BYTES).max(self.least_pages)
    }
}

impl Turn<'_> {
    /// A request for an object's flight to the standby, unless too many are out.
    pub(crate) fn standby_request(&mut self, bytes: usize) -> Option<Request> {
        let mirror = &self.engine.mirror;
        let (request, pages) = (self.local.endpoint.alloc(bytes)?, mirror.pages(bytes));
        let more = |out| (out == 0 || out + pages <= mirror.most_pages).then_some(out + pages);
        mirror.pages_out.fetch_update(Relaxed, Relaxed, more).is_ok().then_some(request)
    }

    pub(crate) fn send_to_standby(&mut self, request: Request, tag: u64) {
        let port = self.engine.mirror.port.get().expect("no session begins before it is found");
        self.local.endpoint.submit(request, *port, tag);
    }

    pub(crate) fn land_from_standby(&mut self, Reply { request, outcome, .. }: Reply) {
        let (mirror, header) = (&self.engine.mirror, request.header());
        if let Err(fault) = outcome {
            self.fail_session(&mut mirror.state.lock(), header.epoch, fault.into());
        }
        mirror.pages_out.fetch_sub(mirror.pages(header.len as usize), Relaxed);
        self.visit_flight(request.id() as u32, Job::LandMirrored(request));
        self.engine.shared().relieve();
    }

    /// Sends a `Join` for `header`'s volume and session, or for none as a heartbeat.
    pub(super) fn send_join(&mut self, link: &mut Link, header: Header) -> Option<()> {
        let engine = self.engine;
        let mut request = self.local.endpoint.alloc(0).filter(|_| !link.is_busy)?;
        request.set(header.range(engine.store, 0), &ObjectName::empty(Namespace::DATA));
        (link.is_busy, link.last_sent) = (true, Some(self.local.now));
        self.send_to_standby(request, Tag::SESSION);
        Some(())
    }

    /// Sends a heartbeat if one is due, and notices if the last has had no answer.
    pub(super) fn beat(&mut self, state: &mut State) {
        let (engine, timeout) = (self.engine, self.engine.config.mirror_timeout);
        if engine.mirror.port.get().is_none() {
            let Some(name) = &engine.config.mirror else { return };
            let Some(found) = engine.port.segment().find(name) else {
                return self.lose_standby(state, Trouble::NoStandby);
            };
            engine.mirror.port.get_or_init(|| found);
        }
        let silence =
            state.link.last_sent.map(|sent| self.local.now.saturating_duration_since(sent));
        if state.link.is_busy && silence >= Some(timeout) {
            self.lose_standby(state, Trouble::Silent);
        } else if silence.is_none_or(|silence| silence >= (timeout / 8).min(MAX_BEAT_GAP)) {
            let heartbeat = Header::new(Op::Join).arg(state.sessions.numbers.peek());
            self.send_join(&mut state.link, heartbeat);
        }
    }

    /// Takes in the answer to a `Join`.
    pub(super) fn hear(&mut self, state: &mut State, outcome: Outcome) {
        state.link.is_busy = false;
        let incarnation = match outcome {
            Ok(incarnation) => incarnation,
            Err(fault) => return self.lose_standby(state, fault.into()),
        };
        if state.link.incarnation.replace(incarnation).is_some_and(|known| known != incarnation) {
            self.lose_standby(state, Trouble::Restarted);
        } else if state.link.trouble.take().is_some() {
            tracing::info!("the standby answers");
        }
    }

    fn lose_standby(&mut self, state: &mut State, trouble: Trouble) {
        if state.link.trouble.replace(trouble) != Some(trouble) {
            tracing::warn!("{trouble}; writes go through to the store until it is back");
        }
        self.leave_all(state);
    }
}
