//! The end that serves connectors from a peer of its own segment.

mod host;
mod pulse;
mod shares;
mod slots;

use std::collections::VecDeque;
use std::fmt::Display;
use std::io;
use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant};

use runtime::Throttle;
use xseg::{Endpoint, Event, Fault, ObjectName, Peer, Port, PortId, PortOptions, Segment};

use self::host::{Desk, Host, owner_of};
use self::shares::Shares;
use crate::error::Break;
use crate::greeting::Role;
use crate::link::Link;
use crate::{Config, Error, Network, Stream};

/// Few, so that a host with 16 requests in flight has them travel in two waves, which overlap.
const REPLIES_PER_POLL: usize = 8;

/// The most connectors that are served at once, and the most that can be in their greeting.
const MAX_HOSTS: usize = 256;
/// Few enough that a flood cannot push a newcomer out before it has had its turns.
const ACCEPTS_PER_POLL: usize = 8;

/// Passes the requests of any number of [`Connector`](crate::Connector)s to one target.
///
/// A successor must bind the same port. It then serves nobody until the target has answered all
/// that this one sent.
#[derive(Debug)]
pub struct Listener<N: Network> {
    desk: Desk,
    network: N,
    config: Config,
    /// Connections that have yet to say who they are, oldest first.
    newcomers: VecDeque<Box<Link<N::Stream>>>,
    hosts: Vec<Host<N::Stream>>,
    /// One for each kind of refusal, so that a port scan hides no wrong key.
    refusals: Vec<(std::mem::Discriminant<Break>, Throttle)>,
}

/// The options to bind a [`Listener`]'s port with: it takes all the buffers that a port can have.
pub fn listener_port_options(segment: &Segment) -> PortOptions {
    PortOptions::default().buffers(segment.geometry().buffer_bytes_per_port())
}

impl<N: Network> Listener<N> {
    /// A listener that sends to `target` from `port`, which was bound with
    /// [`listener_port_options`]. The target must answer [`Op::Ping`](xseg::Op::Ping).
    pub fn new(port: &Port, network: N, target: PortId, config: Config) -> Result<Self, Error> {
        let shares = Shares::new(port.segment().geometry());
        let desk = Desk { endpoint: port.endpoint()?, target, shares };
        let (newcomers, hosts, refusals) = Default::default();
        Ok(Self { desk, network, config, newcomers, hosts, refusals })
    }

    fn collect_replies(&mut self, now: Instant) -> bool {
        let mut worked = false;
        for _ in 0..REPLIES_PER_POLL {
            match self.desk.endpoint.receive() {
                Some(Event::Reply(reply)) => {
                    self.hosts[owner_of(&reply)].land(reply, &mut self.desk, now);
                }
                Some(Event::Request(stray)) => {
                    self.desk.endpoint.reply(stray, Err(Fault::Unsupported));
                }
                None => break,
            }
            worked = true;
        }
        worked
    }

    fn accept(&mut self, now: Instant) -> bool {
        for count in 0..ACCEPTS_PER_POLL {
            let link = match self.network.open() {
                Ok(stream) => Link::new(stream, Role::Listener, &[], &self.config, now),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return count > 0,
                Err(error) => Err(error.into()),
            };
            match link {
                Ok(link) => self.newcomers.push_back(Box::new(link)),
                Err(reason) => {
                    self.refuse("a connection", &reason, now);
                    return count > 0;
                }
            }
            if self.newcomers.len() > MAX_HOSTS
                && let Some(oldest) = self.newcomers.pop_front()
            {
                self.refuse(oldest.stream(), &Break::Crowded, now);
            }
        }
        true
    }

    fn greet(&mut self, now: Instant) -> bool {
        let mut worked = false;
        for _ in 0..self.newcomers.len() {
            let Some(mut link) = self.newcomers.pop_front() else { break };
            match self.introduce(&mut link, now) {
                Ok(Introduction::Host(index)) => {
                    self.hosts[index].attach(link, &mut self.desk, now);
                    worked = true;
                }
                Ok(Introduction::Pending { moved }) => {
                    self.newcomers.push_back(link);
                    worked |= moved;
                }
                Err(reason) => self.refuse(link.stream(), &reason, now),
            }
        }
        worked
    }

    fn introduce(
        &mut self,
        link: &mut Link<impl Stream>,
        now: Instant,
    ) -> Result<Introduction, Break> {
        // A link's first frame is a hello.
        if link.peek()?.is_some() {
            return self
                .find_or_add(link.name(), now)
                .map(Introduction::Host)
                .ok_or(Break::Crowded);
        }
        let moved = link.transmit(&[], now)?;
        link.pop_sent();
        Ok(Introduction::Pending { moved })
    }

    /// If the table is full, a new host takes the place of the one that has been gone longest.
    fn find_or_add(&mut self, name: &ObjectName, now: Instant) -> Option<usize> {
        if let Some(index) = self.hosts.iter().position(|host| host.name == *name) {
            return Some(index);
        }
        let mut index = self.hosts.len();
        if index < MAX_HOSTS {
            self.hosts.push(Host::new(index, name.clone(), now));
        } else {
            let gone = self.hosts.iter().enumerate();
            (_, index) =
                gone.filter_map(|(index, host)| Some((host.gone_since()?, index))).min()?;
            self.hosts[index] = Host::new(index, name.clone(), now);
        }
        Some(index)
    }

    /// Lets each newly connected host go on to its welcome once no earlier boot of it can still write.
    fn clear_new_hosts(&mut self) {
        // A living connector sends something in each quarter of the timeout.
        let patience = self.config.link_timeout / 2;
        for index in 0..self.hosts.len() {
            let host = &self.hosts[index];
            if host.waiting_since.is_some()
                && !self.hosts.iter().any(|other| host.must_wait_for(other, patience))
            {
                self.hosts[index].stop_waiting();
            }
        }
    }

    fn refuse(&mut self, who: impl Display, reason: &Break, now: Instant) {
        let kind = std::mem::discriminant(reason);
        let known = self.refusals.iter().position(|(other, _)| *other == kind);
        let index = known.unwrap_or_else(|| {
            self.refusals.push((kind, Throttle::new(Duration::from_secs(5))));
            self.refusals.len() - 1
        });
        if let Some(suppressed) = self.refusals[index].1.admit(now) {
            tracing::warn!(suppressed, "refused {who}: {reason}");
        }
    }
}

enum Introduction {
    /// The index of the host that the connection is from.
    Host(usize),
    Pending {
        moved: bool,
    },
}

impl<N: Network> Peer for Listener<N> {
    fn endpoint(&mut self) -> &mut Endpoint {
        &mut self.desk.endpoint
    }

    fn poll(&mut self, now: Instant) -> bool {
        self.network.poll();
        let mut worked = self.collect_replies(now) | self.accept(now) | self.greet(now);
        self.clear_new_hosts();
        self.desk.shares.divide_among(self.hosts.iter().filter(|host| host.is_busy()).count());
        for host in &mut self.hosts {
            worked |= host.poll(&mut self.desk, now);
        }
        worked
    }

    fn deadline(&self) -> Option<Instant> {
        let newcomers = self.newcomers.iter().map(|link| link.deadline());
        newcomers.chain(self.hosts.iter().filter_map(Host::deadline)).min()
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        self.network.descriptor()
    }
}
