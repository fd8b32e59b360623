//! The end that serves connectors from a peer of its own segment.

mod calls;
mod client;
mod liveness;
mod target;

use std::collections::VecDeque;
use std::fmt::Display;
use std::io;
use std::mem::{Discriminant, discriminant};
use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant};

use runtime::Throttle;
use xseg::{Endpoint, ObjectName, Peer, Port, PortId, PortOptions, Segment};

use self::client::Client;
use self::target::{ClientId, Received, Target};
use crate::config::Config;
use crate::disconnect::Disconnect;
use crate::error::Error;
use crate::handshake::Role;
use crate::link::Link;
use crate::transport::Network;

/// The most replies that one poll takes from the target. It is small so that a client with 16
/// requests in flight gets its answers in two batches, and can work on one while the other is sent.
const REPLIES_PER_POLL: usize = 8;
/// The most connections that may be waiting for their hello. One more closes the oldest.
const MAX_UNIDENTIFIED: usize = 256;
/// The most connections that one poll accepts. It is small so that, during a flood, each connection
/// is polled often enough to finish its handshake before it becomes the oldest.
const ACCEPTS_PER_POLL: usize = 8;

/// Passes the requests of up to 256 [`Connector`](crate::Connector)s to one target.
///
/// A successor must bind the same port. It then serves nobody until the target has answered all
/// that this one sent.
#[derive(Debug)]
pub struct Listener<N: Network> {
    target: Target,
    network: N,
    config: Config,
    /// Connections whose hello has not arrived, oldest first.
    unidentified: VecDeque<Box<Link<N::Stream>>>,
    /// Indexed by [`ClientId`].
    clients: Vec<Client<N::Stream>>,
    refusals: RefusalLog,
}

/// The options to bind a [`Listener`]'s port with: it takes all the buffers that a port can have.
pub fn listener_port_options(segment: &Segment) -> PortOptions {
    PortOptions::default().buffers(segment.geometry().buffer_bytes_per_port())
}

impl<N: Network> Listener<N> {
    /// A listener that sends to `target` from `port`, which was bound with
    /// [`listener_port_options`]. The target must answer [`Op::Ping`](xseg::Op::Ping).
    pub fn new(port: &Port, network: N, target: PortId, config: Config) -> Result<Self, Error> {
        Ok(Self {
            target: Target::new(port, target)?,
            network,
            config,
            unidentified: VecDeque::new(),
            clients: Vec::new(),
            refusals: RefusalLog::default(),
        })
    }

    /// Passes the target's replies to their clients, and returns whether anything was received.
    fn collect_replies(&mut self, now: Instant) -> bool {
        let mut worked = false;
        for _ in 0..REPLIES_PER_POLL {
            let Some(received) = self.target.receive() else { break };
            worked = true;
            let Received::Reply { origin, request, outcome } = received else { continue };
            let client = &mut self.clients[origin.client.index()];
            match origin.slot {
                Some(slot) => client.complete_call(slot, request, outcome, &mut self.target),
                None => client.complete_ping(request, outcome, &mut self.target, now),
            }
        }
        worked
    }

    /// Accepts new connections, and returns whether there were any.
    fn accept(&mut self, now: Instant) -> bool {
        let mut worked = false;
        for _ in 0..ACCEPTS_PER_POLL {
            let link = match self.network.open() {
                Ok(stream) => Link::new(stream, Role::Listener, &[], &self.config, now),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                Err(error) => Err(error.into()),
            };
            match link {
                Ok(link) => self.unidentified.push_back(Box::new(link)),
                Err(reason) => {
                    self.refusals.log("a connection", &reason, now);
                    break;
                }
            }
            worked = true;
            if self.unidentified.len() > MAX_UNIDENTIFIED
                && let Some(oldest) = self.unidentified.pop_front()
            {
                self.refusals.log(oldest.stream(), &Disconnect::TooManyConnections, now);
            }
        }
        worked
    }

    /// Polls each unidentified connection, and hands it to its client once its hello has arrived.
    /// Returns whether anything happened.
    fn identify(&mut self, now: Instant) -> bool {
        let mut worked = false;
        for _ in 0..self.unidentified.len() {
            let Some(mut link) = self.unidentified.pop_front() else { break };
            match self.poll_unidentified(&mut link, now) {
                Ok(Identity::Known(id)) => {
                    self.clients[id.index()].connect(link, &mut self.target, now);
                    worked = true;
                }
                Ok(Identity::Unknown { had_traffic }) => {
                    self.unidentified.push_back(link);
                    worked |= had_traffic;
                }
                Err(reason) => self.refusals.log(link.stream(), &reason, now),
            }
        }
        worked
    }

    fn poll_unidentified(
        &mut self,
        link: &mut Link<N::Stream>,
        now: Instant,
    ) -> Result<Identity, Disconnect> {
        // A link's first frame is always a hello, which carries the connector's name.
        if link.peek()?.is_some() {
            let id = self.find_or_add_client(link.peeked_name(), now);
            return id.map(Identity::Known).ok_or(Disconnect::TooManyConnections);
        }
        let had_traffic = link.transmit(|_| None, now)?;
        assert!(link.pop_sent().is_none(), "no call is answered before the hello");
        Ok(Identity::Unknown { had_traffic })
    }

    /// The client called `name`. If the table is full, a new client replaces the one that has been
    /// gone longest. Returns `None` if none can be replaced.
    fn find_or_add_client(&mut self, name: &ObjectName, now: Instant) -> Option<ClientId> {
        if let Some(known) = self.clients.iter().find(|client| client.name() == name) {
            return Some(known.id());
        }
        if let Some(id) = ClientId::new(self.clients.len()) {
            self.clients.push(Client::new(id, name.clone(), now));
            return Some(id);
        }
        let evictable = self
            .clients
            .iter()
            .filter_map(|client| Some((client.evictable_since(&self.target)?, client.id())));
        let (_, id) = evictable.min_by_key(|&(since, _)| since)?;
        self.clients[id.index()] = Client::new(id, name.clone(), now);
        Some(id)
    }

    /// Admits each newly connected client that has no predecessor left that could still write.
    fn admit_clients(&mut self) {
        // A live connector sends something in each quarter of the timeout, so half is enough.
        let twin_margin = self.config.link_times_out_after() / 2;
        for index in 0..self.clients.len() {
            let client = &self.clients[index];
            let is_in_the_way = |other| client.must_wait_for(other, &self.target, twin_margin);
            if client.awaits_admission() && !self.clients.iter().any(is_in_the_way) {
                self.clients[index].admit();
            }
        }
    }
}

/// Whose an unidentified connection is, after it has been polled.
enum Identity {
    Known(ClientId),
    Unknown { had_traffic: bool },
}

/// Logs refused connections. Each kind of reason has a throttle of its own, so that a port scan
/// does not hide the message about a wrong key.
#[derive(Debug, Default)]
struct RefusalLog(Vec<(Discriminant<Disconnect>, Throttle)>);

impl RefusalLog {
    fn log(&mut self, who: impl Display, reason: &Disconnect, now: Instant) {
        let kind = discriminant(reason);
        let index = self.0.iter().position(|(other, _)| *other == kind).unwrap_or_else(|| {
            self.0.push((kind, Throttle::new(Duration::from_secs(5))));
            self.0.len() - 1
        });
        if let Some(suppressed) = self.0[index].1.admit(now) {
            tracing::warn!(suppressed, "refused {who}: {reason}");
        }
    }
}

impl<N: Network> Peer for Listener<N> {
    fn endpoint(&mut self) -> &mut Endpoint {
        self.target.endpoint()
    }

    fn poll(&mut self, now: Instant) -> bool {
        self.network.poll();
        let mut worked = self.collect_replies(now);
        worked |= self.accept(now);
        worked |= self.identify(now);
        self.admit_clients();
        for client in &mut self.clients {
            worked |= client.poll(&mut self.target, now);
        }
        worked
    }

    fn deadline(&self) -> Option<Instant> {
        let unidentified = self.unidentified.iter().map(|link| link.deadline());
        unidentified.chain(self.clients.iter().filter_map(Client::deadline)).min()
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        self.network.descriptor()
    }
}
