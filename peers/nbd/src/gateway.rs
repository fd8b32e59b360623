//! One thread's connections, and whose turn it is.

use std::fmt;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::{Duration, Instant};

use runtime::ClientDescriptors;
use rustix::event::{Timespec, epoll};
use vlmcd::Volumes;
use xseg::{Endpoint, Peer};

use crate::acceptor::Acceptor;
use crate::budget::Kind;
use crate::connection::{Connection, Phase, Turn};
use crate::engine::Engine;
use crate::exports::Exports;
use crate::lookout::{Look, Lookout};
use crate::roster::{Roster, SEATS, Seat};
use crate::socket::Socket;
use crate::{Control, Error, Listener, limits};

/// Room for fewer clients than this is worth a warning at the start.
const FEW_CLIENTS: usize = 64;
const EVENTS_PER_ROUND: usize = 64;
/// How long a full socket may keep pieces that others wait for. A client that reads needs less.
const PATIENCE: Duration = Duration::from_millis(5);
/// How often a driver that is short is asked again.
const RETRY: Duration = Duration::from_millis(10);
/// A busy gateway looks at the handshakes' lookups once in so many rounds.
const ROUNDS_PER_LOOK: u64 = 64;
/// A gateway with no client looks for one this often at most.
const LONELY_GAP: Duration = Duration::from_micros(50);

/// Makes one gateway for each of `threads`, to export every volume on `listeners`. The first
/// gateway accepts the clients, and gives each to the gateway that has the fewest.
pub fn gateways(
    listeners: impl IntoIterator<Item = Listener>,
    volumes: &Volumes,
    threads: usize,
) -> Result<(Vec<Gateway>, Control), Error> {
    let engines = (0..threads).map(|_| Engine::new(volumes));
    let mut engines = engines.collect::<Result<Vec<_>, _>>()?;
    let control = Control::new(engines.iter_mut().map(|engine| engine.driver.endpoint().waker()));
    let gateways = engines.into_iter().enumerate();
    let gateways = gateways.map(|(index, engine)| Gateway::new(index, engine, volumes, &control));
    let mut gateways = gateways.collect::<Result<Vec<_>, _>>()?;
    let first = gateways.first_mut().ok_or(Error::NoThreads)?;
    let listeners = listeners.into_iter().collect();
    first.acceptor = Acceptor::new(listeners, &first.epoll).map_err(Error::Watch)?;
    let room = ClientDescriptors::survey();
    if room < control.max_connections().min(FEW_CLIENTS) {
        tracing::warn!("the limit on open files leaves room for {room} clients; raise `ulimit -n`");
    }
    Ok((gateways, control))
}

/// A peer that serves NBD connections. Run it before a cache worker on the same thread: a hit is
/// then answered in the round after the one that read the request.
pub struct Gateway {
    index: usize,
    control: Control,
    epoll: OwnedFd,
    acceptor: Acceptor,
    connections: Vec<Option<Box<Connection>>>,
    engine: Engine,
    exports: Exports,
    /// Connections that can get on.
    ready: Roster,
    /// Connections whose jobs have ended in this round.
    landed: Roster,
    /// Connections that wait for a lookup.
    searching: Roster,
    /// Connections with a full socket, which may hold pieces.
    full: Roster,
    /// No connection's deadline is earlier.
    next_deadline: Option<Instant>,
    /// When a shortage of pieces needs another look.
    next_retry: Option<Instant>,
    /// When the connections that remain are closed, once shutdown has begun.
    stop_by: Option<Instant>,
    rounds: u64,
    /// How many of `connections` there are.
    seated: usize,
    /// When epoll was last asked.
    looked: Option<Instant>,
    lookout: Lookout,
}

impl Gateway {
    fn new(
        index: usize,
        mut engine: Engine,
        volumes: &Volumes,
        control: &Control,
    ) -> Result<Self, Error> {
        let epoll = epoll::create(epoll::CreateFlags::CLOEXEC);
        Ok(Self {
            index,
            control: control.clone(),
            epoll: epoll.map_err(|errno| Error::Watch(errno.into()))?,
            acceptor: Acceptor::default(),
            connections: (0..SEATS).map(|_| None).collect(),
            exports: Exports::new(volumes, engine.driver.endpoint().waker()),
            engine,
            ready: Roster::default(),
            landed: Roster::default(),
            searching: Roster::default(),
            full: Roster::default(),
            next_deadline: None,
            next_retry: None,
            stop_by: None,
            rounds: 0,
            seated: 0,
            looked: None,
            lookout: Lookout::default(),
        })
    }

    /// Collects the jobs that have ended, then sends each connection's replies together.
    fn send_replies(&mut self, now: Instant) -> bool {
        while let Some(landing) = self.engine.poll(now) {
            let seat = landing.ticket.seat;
            if let Some(Connection { phase: Phase::Transmission(transmission), .. }) =
                self.connections[seat].as_deref_mut()
            {
                transmission.land(landing, &mut self.engine);
                self.landed.push(seat);
            }
        }
        let any = !self.landed.is_empty();
        while let Some(seat) = self.landed.pop() {
            if let Some(Connection { phase: Phase::Transmission(transmission), socket, .. }) =
                self.connections[seat].as_deref_mut()
            {
                transmission.send(socket, &mut self.engine);
                self.ready.push(seat);
            }
        }
        any
    }

    /// Tries a socket of which epoll has said nothing. False if only epoll can help it on.
    fn probe(&mut self, seat: Seat) -> bool {
        let Some(Connection { phase: Phase::Transmission(transmission), socket, .. }) =
            self.connections[seat].as_deref_mut()
        else {
            return false;
        };
        let found = transmission.probe(socket);
        if found == Some(true) {
            self.ready.push(seat);
        }
        found.is_some()
    }

    fn take_events(&mut self, now: Instant) {
        self.looked = Some(now);
        let mut events = [MaybeUninit::uninit(); EVENTS_PER_ROUND];
        // Only a signal can make this fail, and the events then wait for the next round.
        let Ok((events, _)) = epoll::wait(&self.epoll, &mut events, Some(&Timespec::default()))
        else {
            return;
        };
        for event in events {
            let token = event.data.u64();
            if !self.acceptor.notice(token, now)
                && let Some(connection) = &mut self.connections[token as usize]
            {
                connection.socket.notice(event.flags);
                if !connection.socket.is_full() {
                    connection.full_since = None;
                }
                self.ready.push(token as usize);
                self.lookout.notice(token as usize);
            }
        }
    }

    fn take_arrivals(&mut self, now: Instant) {
        self.acceptor.poll(&self.control, now);
        while let Some((socket, admission)) = self.control.next_arrival(self.index) {
            let seat = self.connections.iter().position(Option::is_none);
            let Some(seat) = seat.filter(|_| self.stop_by.is_none()) else { continue };
            match Socket::new(socket, &self.epoll, seat) {
                Ok(socket) => {
                    self.connections[seat] = Some(Connection::new(socket, admission, now).into());
                    self.seated += 1;
                    self.ready.push(seat);
                }
                Err(error) => tracing::warn!("cannot watch a new NBD client: {error}"),
            }
        }
    }

    /// Gives a turn to the connections that a new client has asked about, or that have waited for a
    /// leaving one.
    fn take_inquiries(&mut self) {
        if !self.exports.inquiries.take() {
            return;
        }
        for (seat, connection) in self.connections.iter_mut().enumerate() {
            if let Some(Connection { phase: Phase::Transmission(transmission), .. }) =
                connection.as_deref_mut()
                && transmission.take_inquiries()
            {
                self.ready.push(seat);
            }
        }
    }

    fn take_lookups(&mut self, now: Instant) {
        for _ in 0..self.searching.len() {
            if let Some(seat) = self.searching.pop()
                && let Some(Connection { phase: Phase::Negotiation(negotiation), .. }) =
                    self.connections[seat].as_deref_mut()
                && negotiation.is_searching()
            {
                let ended = negotiation.poll_search(&self.exports, now);
                if ended { &mut self.ready } else { &mut self.searching }.push(seat);
            }
        }
    }

    fn take_deadlines(&mut self, now: Instant) {
        if self.next_deadline.take_if(|deadline| *deadline <= now).is_none() {
            return;
        }
        for (seat, connection) in self.connections.iter().enumerate() {
            match connection.as_ref().and_then(|connection| connection.deadline()) {
                Some(deadline) if deadline <= now => self.ready.push(seat),
                deadline => self.next_deadline = earliest([self.next_deadline, deadline]),
            }
        }
    }

    /// Gives a turn to the connections that wait for a piece, before any other can take it, and
    /// then to those that are ready. Says whether any was.
    fn serve_all(&mut self, now: Instant) -> bool {
        for (kind, turns) in Kind::ALL.into_iter().zip(self.engine.take_turns()) {
            for _ in 0..turns {
                let Some(seat) = self.engine.next_waiting(kind) else { break };
                self.serve(seat, now);
            }
        }
        let turns = self.ready.len();
        for _ in 0..turns {
            let Some(seat) = self.ready.pop() else { break };
            self.serve(seat, now);
        }
        turns > 0
    }

    fn serve(&mut self, seat: Seat, now: Instant) {
        let Some(connection) = &mut self.connections[seat] else { return };
        let turn = connection.serve(seat, &mut self.engine, &self.exports, now);
        if turn == Turn::Close || connection.socket.watch(&self.epoll, seat).is_err() {
            return self.close(seat);
        }
        if turn == Turn::Again {
            self.ready.push(seat);
        }
        match &mut connection.phase {
            Phase::Negotiation(negotiation) if negotiation.is_searching() => {
                self.searching.push(seat);
            }
            Phase::Transmission(transmission) if self.stop_by.is_some() => transmission.shut_down(),
            _ => {}
        }
        if connection.socket.is_full() && connection.full_since.is_none() {
            connection.full_since = Some(now);
            self.full.push(seat);
        }
        self.next_deadline = earliest([self.next_deadline, connection.deadline()]);
    }

    fn close(&mut self, seat: Seat) {
        if self.connections[seat].take().is_some() {
            self.seated -= 1;
            self.engine.forget(seat);
        }
    }

    /// Takes pieces that others wait for from connections whose clients do not read. These get no
    /// new ones while their sockets are full, so each is asked once.
    fn reclaim(&mut self, now: Instant) {
        self.next_retry = self.engine.is_short().then(|| now + RETRY);
        if !self.engine.wants_pieces_back() {
            return;
        }
        for _ in 0..self.full.len() {
            let Some(seat) = self.full.pop() else { break };
            let Some(Connection {
                phase: Phase::Transmission(transmission),
                full_since: Some(since),
                ..
            }) = self.connections[seat].as_deref_mut()
            else {
                continue;
            };
            if now >= *since + PATIENCE {
                transmission.shed(&mut self.engine);
            } else {
                self.next_retry = earliest([self.next_retry, Some(*since + PATIENCE)]);
                self.full.push(seat);
            }
        }
    }

    fn begin_shutdown(&mut self, now: Instant) {
        self.stop_by = Some(now + limits::SHUTDOWN_TIME);
        self.acceptor = Acceptor::default();
        for (seat, connection) in self.connections.iter_mut().enumerate() {
            if let Some(connection) = connection {
                connection.shut_down(now);
                // Input that has arrived is looked at, even if epoll has yet to report it.
                connection.socket.expect_input();
                self.ready.push(seat);
            }
        }
    }

    fn finish_shutdown(&mut self, now: Instant) {
        let Some(stop_by) = self.stop_by else { return };
        let quiet = self.connections.iter().all(Option::is_none) && self.engine.driver.is_idle();
        if quiet || now >= stop_by {
            (0..SEATS).for_each(|seat| self.close(seat));
            self.control.report_stopped(self.index);
        }
    }
}

impl Peer for Gateway {
    fn endpoint(&mut self) -> &mut Endpoint {
        self.engine.driver.endpoint()
    }

    fn poll(&mut self, now: Instant) -> bool {
        self.rounds = self.rounds.wrapping_add(1);
        if self.stop_by.is_none() && self.control.is_stopping() {
            self.begin_shutdown(now);
        }
        let replied = self.send_replies(now);
        match self.lookout.next(replied) {
            // With no client, a system call in every round would only slow the thread's other peers.
            _ if self.seated == 0 && self.looked.is_some_and(|then| now < then + LONELY_GAP) => {}
            Look::Nowhere => {}
            Look::At(seat) if self.probe(seat) => {}
            Look::At(_) | Look::Everywhere => self.take_events(now),
        }
        self.take_arrivals(now);
        self.take_inquiries();
        self.take_deadlines(now);
        if self.ready.is_empty() || self.rounds.is_multiple_of(ROUNDS_PER_LOOK) {
            self.take_lookups(now);
        }
        let served = self.serve_all(now);
        self.reclaim(now);
        self.finish_shutdown(now);
        served || !self.ready.is_empty() || self.engine.has_turns()
    }

    fn deadline(&self) -> Option<Instant> {
        let stop_by = self.stop_by.filter(|_| !self.control.has_stopped(self.index));
        let driver = self.engine.driver.deadline();
        earliest([driver, self.acceptor.due, self.next_deadline, self.next_retry, stop_by])
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.epoll.as_fd())
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        self.connections.clear();
        self.control.report_stopped(self.index);
        while self.control.next_arrival(self.index).is_some() {}
    }
}

impl fmt::Debug for Gateway {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let connections = self.connections.iter().flatten().count();
        f.debug_struct("Gateway").field("connections", &connections).finish_non_exhaustive()
    }
}

fn earliest<const N: usize>(times: [Option<Instant>; N]) -> Option<Instant> {
    times.into_iter().flatten().min()
}
