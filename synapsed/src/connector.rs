//! The end whose port stands for a peer on another host.

use std::collections::VecDeque;
use std::io;
use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant};

use runtime::Throttle;
use xseg::{Endpoint, Event, Fault, ObjectName, Outcome, Peer, Port, PortOptions, Request};

use crate::error::Break;
use crate::frame::{Frame, Outgoing, SLOTS, Ticket, answered_bytes};
use crate::greeting::Role;
use crate::link::{Link, POLL_BATCH, Requests, no_requests};
use crate::{Config, Error, Network, key};

const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// What is known of the request in a slot.
#[derive(Clone, Copy, Debug)]
struct Flight {
    serial: u64,
    arrived_at: Instant,
    /// Whether all of it has gone out on the present link.
    is_sent: bool,
}

/// A time without a working link. Links that come up and carry nothing do not end it.
#[derive(Clone, Copy, Debug)]
struct Outage {
    since: Instant,
    /// How long to wait after the next failure.
    pause: Duration,
}

/// Carries the requests that reach its port to a [`Listener`](crate::Listener).
///
/// Dropping it is like a kill: the requests that it holds go to the port's next peer.
#[derive(Debug)]
pub struct Connector<N: Network> {
    endpoint: Endpoint,
    network: N,
    name: String,
    /// A predecessor's other name, until the listener has said that nothing is left under it.
    former_name: Option<String>,
    config: Config,
    link: Option<Box<Link<N::Stream>>>,
    /// When the listener said, on the present link, that no older request is left at its target.
    welcomed_at: Option<Instant>,
    outage: Option<Outage>,
    retry_at: Option<Instant>,
    /// The last failure that was logged, so that a lasting one is logged once.
    complaint: String,
    /// Requests that have no slot yet, and when they arrived.
    waiting: VecDeque<(Request, Instant)>,
    requests: Requests,
    flights: Box<[Option<Flight>]>,
    free_slots: Vec<usize>,
    next_serial: u64,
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
    /// every successor must: that is how its predecessor's writes are kept from landing late.
    pub fn new(port: &Port, network: N, name: &str, config: Config) -> Result<Self, Error> {
        Ok(Self {
            endpoint: port.endpoint()?,
            network,
            name: checked_name(name)?,
            former_name: None,
            config,
            link: None,
            welcomed_at: None,
            outage: None,
            retry_at: None,
            complaint: String::new(),
            waiting: VecDeque::with_capacity(port.segment().geometry().total_requests()),
            requests: no_requests(),
            flights: vec![None; SLOTS].into(),
            free_slots: (0..SLOTS).rev().collect(),
            // Far from any predecessor's, whose answers the listener may remember.
            next_serial: u64::from_le_bytes(key::random()?) >> 1,
        })
    }

    /// For a connector whose predecessor may have been called `former_name`. It first connects
    /// under that name and waits for the welcome, so that the predecessor's writes cannot land
    /// late.
    pub fn succeeding(mut self, former_name: &str) -> Result<Self, Error> {
        self.former_name = Some(checked_name(former_name)?);
        Ok(self)
    }

    /// Whether requests are flowing to the listener, rather than waiting for a link.
    pub fn is_connected(&self) -> bool {
        self.welcomed_at.is_some()
    }

    fn accept(&mut self, now: Instant) -> bool {
        let mut worked = false;
        for _ in 0..POLL_BATCH {
            // This port sends nothing, so no reply comes.
            let Some(Event::Request(request)) = self.endpoint.receive() else { break };
            self.waiting.push_back((request, now));
            worked = true;
        }
        worked
    }

    fn dial(&mut self, now: Instant) -> Result<bool, Break> {
        self.outage.get_or_insert(Outage { since: now, pause: FIRST_PAUSE });
        self.retry_at.take_if(|at| now >= *at);
        if self.retry_at.is_some() {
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

    /// One turn on the link.
    fn converse(&mut self, link: &mut Link<N::Stream>, now: Instant) -> Result<bool, Break> {
        let mut worked = false;
        for _ in 0..POLL_BATCH {
            if !self.receive(link, now)? {
                break;
            }
            worked = true;
        }
        // The senders can get on with their answers while this end is in its system call.
        self.endpoint.flush();
        if let Some(welcomed_at) = self.welcomed_at {
            self.outage.take_if(|_| now >= welcomed_at + link.probation());
            self.launch(link);
        }
        worked |= link.transmit(&self.requests, now)?;
        while let Some(slot) = link.pop_sent() {
            self.flights[slot].iter_mut().for_each(|flight| flight.is_sent = true);
        }
        Ok(worked)
    }

    /// Takes one frame, and returns whether there was a whole one.
    fn receive(&mut self, link: &mut Link<N::Stream>, now: Instant) -> Result<bool, Break> {
        let Some(frame) = link.peek()? else { return Ok(false) };
        match frame {
            Frame::Answer { ticket, outcome, payload_bytes } => {
                let request = self.awaiting(ticket)?;
                let is_refusal = outcome.is_err() && payload_bytes == 0;
                if payload_bytes != answered_bytes(request, outcome) && !is_refusal {
                    return Err(Break::Violation("an answer's payload has the wrong length"));
                }
                if !link.finish(Some(request))? {
                    return Ok(false);
                }
                self.outage = None;
                self.conclude(ticket.slot, outcome);
                return Ok(true);
            }
            Frame::Welcome { .. } if self.former_name.is_some() => return Err(Break::Renamed),
            Frame::Welcome { store } if !self.is_connected() => self.resume(link, store, now)?,
            Frame::Hello { .. } | Frame::Heartbeat => {}
            Frame::Welcome { .. } | Frame::Call(_) => {
                return Err(Break::Violation("a frame is out of turn"));
            }
        }
        link.finish(None)
    }

    fn awaiting(&self, ticket: Ticket) -> Result<&Request, Break> {
        let flight = self.flights[ticket.slot];
        let is_due = flight.is_some_and(|it| it.is_sent && it.serial == ticket.serial);
        let request = self.requests[ticket.slot].as_ref().filter(|_| is_due);
        request.ok_or(Break::Violation("an answer matches no call"))
    }

    fn conclude(&mut self, slot: usize, outcome: Outcome) {
        if let Some(request) = self.requests[slot].take() {
            self.flights[slot] = None;
            self.free_slots.push(slot);
            self.endpoint.reply(request, outcome);
        }
    }

    /// Sends every unanswered request again, oldest first.
    fn resume(
        &mut self,
        link: &mut Link<N::Stream>,
        store: u64,
        now: Instant,
    ) -> Result<(), Break> {
        self.endpoint.port().identify(store).map_err(|_| Break::OtherStore)?;
        let slots = self.flights.iter().zip(&self.requests).enumerate();
        let unanswered = slots.filter_map(|(slot, (flight, request))| {
            Some((Ticket { slot, serial: flight.as_ref()?.serial }, request.as_ref()?))
        });
        let mut unanswered: Vec<_> = unanswered.collect();
        unanswered.sort_unstable_by_key(|(ticket, _)| ticket.serial);
        tracing::info!(sent_again = unanswered.len(), "connected to {}", link.stream());
        for (ticket, request) in unanswered {
            link.push(Outgoing::call(ticket, request));
        }
        self.welcomed_at = Some(now);
        self.complaint.clear();
        Ok(())
    }

    /// Gives the free slots to the requests that have waited longest.
    fn launch(&mut self, link: &mut Link<N::Stream>) {
        while let Some(&slot) = self.free_slots.last()
            && let Some((request, arrived_at)) = self.waiting.pop_front()
        {
            self.free_slots.pop();
            let serial = self.next_serial;
            self.next_serial = serial.checked_add(1).expect("serials start below 2^63");
            link.push(Outgoing::call(Ticket { slot, serial }, &request));
            self.flights[slot] = Some(Flight { serial, arrived_at, is_sent: false });
            self.requests[slot] = Some(request);
        }
    }

    fn back_off(&mut self, reason: &Break, now: Instant) {
        self.welcomed_at = None;
        self.flights.iter_mut().flatten().for_each(|flight| flight.is_sent = false);
        let outage = self.outage.get_or_insert(Outage { since: now, pause: FIRST_PAUSE });
        self.retry_at = Some(now + outage.pause);
        outage.pause = LONGEST_PAUSE.min(2 * outage.pause);
        let complaint = reason.to_string();
        if complaint != self.complaint {
            tracing::warn!("no link to the listener, trying again: {complaint}");
            self.complaint = complaint;
        }
    }

    /// When a request that arrived at `arrived_at` fails, unless a link comes first.
    ///
    /// None fails while there is a link: a copy on it could then be overtaken by the sender's next
    /// write. Copies on older links cannot, since a welcome waits for them.
    fn expiry(&self, arrived_at: Instant) -> Option<Instant> {
        let outage = self.outage.filter(|_| !self.is_connected())?;
        Some(outage.since.max(arrived_at) + self.config.give_up)
    }

    /// Fails the requests that have waited too long, and returns whether there were any.
    fn give_up(&mut self, now: Instant) -> bool {
        static FAILURES: Throttle = Throttle::new(Duration::from_secs(5));
        let is_late = |this: &Self, arrived_at| this.expiry(arrived_at).is_some_and(|at| now >= at);
        let mut failed = false;
        for slot in 0..SLOTS {
            if self.flights[slot].is_some_and(|flight| is_late(self, flight.arrived_at)) {
                self.conclude(slot, Err(Fault::Unreachable));
                failed = true;
            }
        }
        while self.waiting.front().is_some_and(|&(_, arrived_at)| is_late(self, arrived_at))
            && let Some((request, _)) = self.waiting.pop_front()
        {
            self.endpoint.reply(request, Err(Fault::Unreachable));
            failed = true;
        }
        if failed && FAILURES.admit(now).is_some() {
            tracing::error!("failing requests that waited {:?} for a link", self.config.give_up);
        }
        failed
    }
}

impl<N: Network> Peer for Connector<N> {
    fn endpoint(&mut self) -> &mut Endpoint {
        &mut self.endpoint
    }

    fn poll(&mut self, now: Instant) -> bool {
        self.network.poll();
        let mut worked = self.accept(now);
        let result = match self.link.take() {
            Some(mut link) => self.converse(&mut link, now).inspect(|_| self.link = Some(link)),
            None => self.dial(now),
        };
        worked |= result.unwrap_or_else(|reason| {
            match reason {
                Break::Renamed => self.former_name = None,
                _ => self.back_off(&reason, now),
            }
            true
        });
        worked | (!self.is_connected() && self.give_up(now))
    }

    fn deadline(&self) -> Option<Instant> {
        let timer = self.link.as_ref().map(|link| link.deadline()).or(self.retry_at);
        if self.is_connected() {
            return timer;
        }
        let in_slots = self.flights.iter().flatten().map(|flight| flight.arrived_at);
        let oldest = in_slots.chain(self.waiting.front().map(|&(_, arrived_at)| arrived_at)).min();
        timer.into_iter().chain(oldest.and_then(|at| self.expiry(at))).min()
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
