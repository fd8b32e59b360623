//! A standby: replication's state machine, joined to a port.

use std::path::Path;
use std::time::Instant;

use bucketpool::Pool;
use replication::{PromotionAction, StandbyReport, StoreRequest};
use runtime::Shutdown;
use xseg::{Endpoint, Event, Peer, Port, PortId, Reply, Request, SessionId};

use crate::config::Config;
use crate::error::Error;
use crate::start::{identify_store, prefault};

/// The [`Peer`] that keeps a second copy of the dirty data of caches on other hosts. Its pool
/// outlives a kill as theirs do. It serves no reads, and never allocates for a write.
///
/// [`Op::Promote`](xseg::Op::Promote) makes it take a volume's lease, store what it holds and give
/// the lease up.
#[derive(Debug)]
pub struct Standby {
    standby: replication::Standby,
    endpoint: Endpoint,
    blocker: PortId,
    /// As many as the segment has requests.
    max_events_per_poll: usize,
    last_poll: Instant,
    /// The request for the promotion that is under way.
    promotion: Option<Request>,
    /// The requests that came before the standby was open.
    early: Vec<Request>,
}

impl Standby {
    /// A standby at `port`, which is bound as for a [cache](crate::Cached::port_options), beside
    /// `blocker`, whose answer to a ping is `store`. Of `config` it reads the sizes. While it is
    /// being promoted, the lease names `holder`.
    pub fn open(
        port: &Port,
        (blocker, store): (PortId, u64),
        pool: impl AsRef<Path>,
        config: &Config,
        holder: &str,
        now: Instant,
    ) -> Result<Self, Error> {
        let options = config.standby_options(store, holder, port.segment())?;
        Ok(Self {
            standby: replication::Standby::open(pool.as_ref(), options, now)?,
            endpoint: port.endpoint()?,
            blocker,
            max_events_per_poll: port.segment().geometry().total_requests(),
            last_poll: now,
            promotion: None,
            early: Vec::new(),
        })
    }

    /// [Opens](Self::open) a standby once `blocker` has said which store it serves. This blocks,
    /// and returns `None` if `shutdown` comes first.
    pub fn start(
        port: &Port,
        blocker: PortId,
        pool: &Path,
        config: &Config,
        holder: &str,
        shutdown: &Shutdown,
    ) -> Result<Option<Self>, Error> {
        let Some((store, early)) = identify_store(port, blocker, shutdown)? else {
            return Ok(None);
        };
        let opened = Self::open(port, (blocker, store), pool, config, holder, Instant::now());
        let mut this = opened.inspect_err(|_| port.abandon())?;
        prefault(this.pool(), false);
        this.early = early;
        Ok(Some(this))
    }

    /// The pool, for [observing](Pool::observe) it.
    pub fn pool(&self) -> &Pool {
        self.standby.pool()
    }

    /// What it holds.
    pub fn report(&self) -> StandbyReport {
        self.standby.report(self.last_poll)
    }

    fn serve(&mut self, request: Request, now: Instant) {
        match self.standby.handle_request(*request.header(), &request.object(), request.data(), now)
        {
            Some(outcome) => self.endpoint.reply(request, outcome),
            None => self.promotion = Some(request),
        }
    }

    /// Returns false if the port has no buffer for it now.
    fn send(&mut self, wanted: &StoreRequest) -> bool {
        let alloc = if wanted.is_write_back() { Endpoint::alloc_reserved } else { Endpoint::alloc };
        let Some(mut request) = alloc(&mut self.endpoint, wanted.buffer_bytes()) else {
            return false;
        };
        let (header, object) = self.standby.prepare(wanted, request.data());
        request.set(header, &object);
        self.endpoint.submit(request, self.blocker, wanted.session().get());
        true
    }
}

impl Peer for Standby {
    fn endpoint(&mut self) -> &mut Endpoint {
        &mut self.endpoint
    }

    fn poll(&mut self, now: Instant) -> bool {
        self.last_poll = now;
        let mut worked = !self.early.is_empty();
        std::mem::take(&mut self.early).into_iter().for_each(|request| self.serve(request, now));
        // Everything that waits is served before the store is asked anything. So a write that a kill
        // cut short has been repeated before a promotion can store it.
        for _ in 0..self.max_events_per_poll {
            match self.endpoint.receive() {
                Some(Event::Request(request)) => self.serve(request, now),
                Some(Event::Reply(Reply { request, outcome, tag, .. })) => {
                    let session = SessionId::new(tag).expect("every request is tagged with one");
                    self.standby.handle_reply(
                        session,
                        (*request.header(), request.data()),
                        outcome,
                        now,
                    );
                }
                None => break,
            }
            worked = true;
        }
        while let Some(action) = self.standby.poll_promotion() {
            match action {
                PromotionAction::Send(request) if self.send(&request) => {}
                PromotionAction::Send(_) => break,
                PromotionAction::Finish(outcome) => {
                    let request = self.promotion.take().expect("a promotion has a request");
                    self.endpoint.reply(request, outcome);
                }
            }
        }
        if let Some(check) = self.standby.poll_check(now) {
            self.send(&check);
        }
        worked
    }

    fn deadline(&self) -> Option<Instant> {
        self.standby.deadline()
    }
}

/// Requests that it still has are left for its successor, as after a kill.
impl Drop for Standby {
    fn drop(&mut self) {
        self.endpoint.port().abandon();
    }
}
