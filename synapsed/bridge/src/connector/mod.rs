//! The end whose port stands for a peer on another host.

mod backoff;
mod calls;

use std::io;
use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant};

use runtime::Throttle;
use xseg::{Endpoint, Event, Fault, ObjectName, Outcome, Peer, Port, PortOptions, Request};

use self::backoff::Backoff;
use self::calls::Calls;
use crate::config::Config;
use crate::disconnect::Disconnect;
use crate::error::Error;
use crate::frame::{Frame, Outgoing, answer_payload_bytes};
use crate::handshake::Role;
use crate::key::random;
use crate::link::{FRAMES_PER_POLL, Link};
use crate::slot::CallId;
use crate::transport::Network;

/// The most requests that one poll takes from the port.
const REQUESTS_PER_POLL: usize = 64;

/// Carries the requests that reach its port to a [`Listener`](crate::Listener).
///
/// It keeps each request until the answer arrives. If the link is lost, it connects again, waits for
/// the listener's welcome, and sends the unanswered requests again.
///
/// Dropping it is like a kill: the requests that it holds go to the port's next peer.
#[derive(Debug)]
pub struct Connector<N: Network> {
    endpoint: Endpoint,
    network: N,
    name: String,
    /// A predecessor's different name. The connector uses it until it is welcomed under it once.
    former_name: Option<String>,
    config: Config,
    link: Option<Box<Link<N::Stream>>>,
    /// When the welcome arrived on the current link. It says that the target has no older request
    /// of this connector.
    welcomed_at: Option<Instant>,
    backoff: Backoff,
    /// The last failure that was logged, so that a lasting one is logged once.
    last_warning: String,
    calls: Calls<Request>,
}

/// The options to bind a [`Connector`]'s port with.
pub fn connector_port_options() -> PortOptions {
    PortOptions::default().identify_later()
}

fn checked_name(name: &str) -> Result<String, Error> {
    (1..=ObjectName::MAX_BYTES).contains(&name.len()).then(|| name.to_owned()).ok_or(Error::BadName)
}

impl<N: Network> Connector<N> {
    /// A connector on `port`, which was bound with [`connector_port_options`].
    ///
    /// The listener knows it by `name`. No other connector of that listener may have this name, and
    /// every successor must have it: the listener uses the name to keep a predecessor's delayed
    /// writes from overwriting the successor's.
    pub fn new(port: &Port, network: N, name: &str, config: Config) -> Result<Self, Error> {
        let max_requests = port.segment().geometry().total_requests();
        Ok(Self {
            endpoint: port.endpoint()?,
            network,
            name: checked_name(name)?,
            former_name: None,
            config,
            link: None,
            welcomed_at: None,
            backoff: Backoff::new(),
            last_warning: String::new(),
            calls: Calls::new(max_requests, u64::from_le_bytes(random()?)),
        })
    }

    /// For a connector whose predecessor may have been called `former_name`. It first connects
    /// under that name and waits for the welcome, after which no write of the predecessor can take
    /// effect. Then it connects under its own name.
    pub fn succeeding(mut self, former_name: &str) -> Result<Self, Error> {
        self.former_name = Some(checked_name(former_name)?);
        Ok(self)
    }

    /// Whether requests are flowing to the listener, rather than waiting for a link.
    pub fn is_connected(&self) -> bool {
        self.welcomed_at.is_some()
    }

    /// Takes new requests from the port, and returns whether there were any.
    fn accept_requests(&mut self, now: Instant) -> bool {
        let mut worked = false;
        for _ in 0..REQUESTS_PER_POLL {
            // A connector submits no requests, so its port receives no replies.
            let Some(Event::Request(request)) = self.endpoint.receive() else { break };
            self.calls.push(request, now);
            worked = true;
        }
        worked
    }

    /// Tries to open a link, and returns whether there is one now.
    fn connect(&mut self, now: Instant) -> Result<bool, Disconnect> {
        if !self.backoff.may_connect(now) {
            return Ok(false);
        }
        let stream = match self.network.open() {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(false),
            result => result?,
        };
        let name = self.former_name.as_ref().unwrap_or(&self.name).as_bytes();
        self.link = Some(Box::new(Link::new(stream, Role::Connector, name, &self.config, now)?));
        Ok(true)
    }

    /// Receives answers and sends calls. Returns whether anything happened.
    fn poll_link(&mut self, link: &mut Link<N::Stream>, now: Instant) -> Result<bool, Disconnect> {
        let mut worked = false;
        for _ in 0..FRAMES_PER_POLL {
            if !self.receive_frame(link, now)? {
                break;
            }
            worked = true;
        }
        // Deliver the replies first, so that their receivers work during the system call below.
        self.endpoint.flush();
        if let Some(welcomed_at) = self.welcomed_at {
            if now >= welcomed_at + link.proven_after() {
                self.backoff.end_outage();
            }
            while let Some((id, request)) = self.calls.start_next() {
                link.queue(Outgoing::call(id, request));
            }
        }
        worked |= link.transmit(|slot| self.calls.request(slot).map(Request::data), now)?;
        while let Some(slot) = link.pop_sent() {
            self.calls.mark_sent(slot);
        }
        Ok(worked)
    }

    /// Handles the next frame, and returns whether all of it had arrived.
    fn receive_frame(
        &mut self,
        link: &mut Link<N::Stream>,
        now: Instant,
    ) -> Result<bool, Disconnect> {
        match link.peek()? {
            None => Ok(false),
            Some(Frame::Answer { id, outcome, payload_bytes }) => {
                self.receive_answer(link, id, outcome, payload_bytes)
            }
            Some(Frame::Welcome { .. }) if self.former_name.is_some() => {
                Err(Disconnect::PredecessorFenced)
            }
            Some(Frame::Welcome { store }) if !self.is_connected() => {
                self.receive_welcome(link, store, now)?;
                link.receive_payload(None)
            }
            Some(Frame::Hello { .. } | Frame::Heartbeat) => link.receive_payload(None),
            Some(Frame::Welcome { .. } | Frame::Call(_)) => Err(Disconnect::UNEXPECTED_FRAME),
        }
    }

    /// Receives an answer's payload. Once that is complete, replies to the request and returns true.
    fn receive_answer(
        &mut self,
        link: &mut Link<N::Stream>,
        id: CallId,
        outcome: Outcome,
        payload_bytes: usize,
    ) -> Result<bool, Disconnect> {
        let request = self.calls.awaiting_answer(id);
        let request = request.ok_or(Disconnect::Violation("an answer matches no call"))?;
        // A listener that rejects a call sends no payload, whatever the operation.
        let is_rejection = outcome.is_err() && payload_bytes == 0;
        if payload_bytes != answer_payload_bytes(request, outcome) && !is_rejection {
            return Err(Disconnect::Violation("an answer's payload has the wrong length"));
        }
        if !link.receive_payload(Some(request.data()))? {
            return Ok(false);
        }
        self.backoff.end_outage();
        self.endpoint.reply(self.calls.complete(id.slot), outcome);
        Ok(true)
    }

    /// Checks that the listener serves the same store as before, and queues every unanswered call
    /// again.
    fn receive_welcome(
        &mut self,
        link: &mut Link<N::Stream>,
        store: u64,
        now: Instant,
    ) -> Result<(), Disconnect> {
        self.endpoint.port().identify(store).map_err(|_| Disconnect::OtherStore)?;
        let unanswered = self.calls.unanswered();
        tracing::info!(sent_again = unanswered.len(), "connected to {}", link.stream());
        for (id, request) in unanswered {
            link.queue(Outgoing::call(id, request));
        }
        self.welcomed_at = Some(now);
        self.last_warning.clear();
        Ok(())
    }

    /// Prepares the next attempt, after a link was closed or could not be opened.
    fn handle_disconnect(&mut self, reason: &Disconnect, now: Instant) {
        if matches!(reason, Disconnect::PredecessorFenced) {
            self.former_name = None;
            return;
        }
        self.welcomed_at = None;
        self.calls.mark_all_unsent();
        self.backoff.note_failure(now);
        let warning = reason.to_string();
        if warning != self.last_warning {
            tracing::warn!("no link to the listener, trying again: {warning}");
            self.last_warning = warning;
        }
    }

    /// The start of the outage, if requests may expire now.
    ///
    /// No request expires while there is a welcomed link. Its call could still be on that link, and
    /// take effect after the sender's next write. Calls on earlier links cannot do that, because
    /// the listener sends its welcome only when they are done.
    fn disconnected_since(&self) -> Option<Instant> {
        self.backoff.outage_start().filter(|_| !self.is_connected())
    }

    /// Fails the requests that have waited too long for a link, and returns whether there were any.
    fn fail_expired_requests(&mut self, now: Instant) -> bool {
        static FAILURES: Throttle = Throttle::new(Duration::from_secs(5));
        let Some(since) = self.disconnected_since() else { return false };
        let give_up = self.config.gives_up_after();
        let mut failed = false;
        self.calls.expire(
            |arrived_at| now >= expiry(arrived_at, since, give_up),
            |request| {
                self.endpoint.reply(request, Err(Fault::Unreachable));
                failed = true;
            },
        );
        if failed && FAILURES.admit(now).is_some() {
            tracing::error!("failing requests that waited {give_up:?} for a link");
        }
        failed
    }

    fn next_expiry(&self) -> Option<Instant> {
        let since = self.disconnected_since()?;
        Some(expiry(self.calls.oldest_arrival()?, since, self.config.gives_up_after()))
    }
}

/// When a request fails: once it has spent `give_up` in the outage.
fn expiry(arrived_at: Instant, outage_start: Instant, give_up: Duration) -> Instant {
    arrived_at.max(outage_start) + give_up
}

impl<N: Network> Peer for Connector<N> {
    fn endpoint(&mut self) -> &mut Endpoint {
        &mut self.endpoint
    }

    fn poll(&mut self, now: Instant) -> bool {
        self.network.poll();
        let mut worked = self.accept_requests(now);
        // After an error the link is not put back, which closes it.
        let result = match self.link.take() {
            Some(mut link) => self.poll_link(&mut link, now).inspect(|_| self.link = Some(link)),
            None => self.connect(now),
        };
        worked |= result.unwrap_or_else(|reason| {
            self.handle_disconnect(&reason, now);
            true
        });
        worked | self.fail_expired_requests(now)
    }

    fn deadline(&self) -> Option<Instant> {
        let timer = self.link.as_ref().map(|link| link.deadline()).or(self.backoff.retry_at());
        timer.into_iter().chain(self.next_expiry()).min()
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        self.network.descriptor()
    }
}

impl<N: Network> Drop for Connector<N> {
    fn drop(&mut self) {
        self.endpoint.port().abandon();
    }
}
