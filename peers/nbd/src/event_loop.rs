//! The peer that serves one thread's connections, and the order in which it serves them.

use std::fmt;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use gateway::{ClientQueue, Sharing};
use runtime::ClientDescriptors;
use rustix::event::{Timespec, epoll};
use vlmcd::Volumes;
use xseg::{Endpoint, Peer};

use crate::acceptor::Acceptor;
use crate::connection::Connection;
use crate::connections::{CONNECTION_IDS, Connections};
use crate::control::Control;
use crate::driver::{ConnectionId, Driver};
use crate::error::Error;
use crate::exports::Exports;
use crate::limits;
use crate::listener::Listener;
use crate::listeners::{self, Listeners};
use crate::poll_policy::{Check, PollPolicy};
use crate::progress::Progress;

/// The server warns at its start if the limit on open files leaves room for fewer clients.
const FEW_CLIENTS: usize = 64;
const EVENTS_PER_POLL: usize = 64;
/// How long a connection with a full socket may keep pieces that others wait for. A client that is
/// reading its replies makes room sooner.
const RECLAIM_AFTER: Duration = Duration::from_millis(5);
/// A busy gateway checks on the handshakes' lookups once in so many polls.
const POLLS_PER_LOOKUP_CHECK: u64 = 64;
/// A gateway with no connection asks epoll this often at most. A system call in every poll would
/// only slow the thread's other peers.
const IDLE_EPOLL_INTERVAL: Duration = Duration::from_micros(50);

/// Makes one gateway for each of `threads`, to serve the clients of `listeners`. The first
/// gateway accepts the clients, and gives each to the gateway that has the fewest.
pub fn gateways(
    listeners: impl IntoIterator<Item = Listener>,
    volumes: &Volumes,
    threads: usize,
) -> Result<(Vec<Gateway>, Control), Error> {
    let drivers = (0..threads).map(|_| Driver::new(volumes, CONNECTION_IDS, Sharing::Partitioned));
    let mut drivers = drivers.collect::<Result<Vec<_>, _>>()?;
    let epolls = (0..threads).map(|_| epoll::create(epoll::CreateFlags::CLOEXEC).map(Arc::new));
    let epolls =
        epolls.collect::<Result<Vec<_>, _>>().map_err(|errno| Error::Watch(errno.into()))?;
    let table = Listeners::new(epolls.first().ok_or(Error::NoThreads)?.clone());
    let control = Control::new(drivers.iter_mut().map(|driver| driver.endpoint().waker()), table);
    let parts = drivers.into_iter().zip(epolls).enumerate();
    let gateways = Vec::from_iter(
        parts.map(|(index, (driver, epoll))| Gateway::new(index, driver, epoll, volumes, &control)),
    );
    listeners.into_iter().try_for_each(|listener| control.add(listener))?;
    let room = ClientDescriptors::survey();
    if room < control.max_connections().min(FEW_CLIENTS) {
        tracing::warn!("the limit on open files leaves room for {room} clients; raise `ulimit -n`");
    }
    Ok((gateways, control))
}

/// A peer that serves NBD connections. Run it before a cache worker on the same thread: a hit is
/// then answered in the poll after the one that received the request.
pub struct Gateway {
    /// This gateway's number among those of its server.
    index: usize,
    control: Control,
    epoll: Arc<OwnedFd>,
    /// Only the first gateway's acceptor hears of the listeners.
    acceptor: Acceptor,
    connections: Connections,
    driver: Driver,
    exports: Exports,
    poll_policy: PollPolicy,

    // An id stays in these queues when its connection closes. The worst that follows is that a new
    // connection with the same id is served once for nothing.
    /// Connections that may have work to do.
    runnable: ClientQueue,
    /// Connections that have had a job complete in this poll.
    completed: ClientQueue,
    /// Connections whose handshake waits for a lookup.
    looking_up: ClientQueue,
    /// Connections whose socket has become full, and which may therefore be holding pieces.
    backed_up: ClientQueue,

    /// No connection has an earlier deadline.
    next_deadline: Option<Instant>,
    /// When the next connection in `backed_up` has to give its pieces back, if others wait for
    /// them.
    next_reclaim: Option<Instant>,
    /// When the remaining connections are closed. It is set once shutdown has begun.
    stop_by: Option<Instant>,
    polls: u64,
    polled_at: Instant,
    epoll_asked_at: Option<Instant>,
}

impl Gateway {
    fn new(
        index: usize,
        mut driver: Driver,
        epoll: Arc<OwnedFd>,
        volumes: &Volumes,
        control: &Control,
    ) -> Self {
        Self {
            index,
            control: control.clone(),
            epoll,
            acceptor: Acceptor::default(),
            connections: Connections::new(),
            exports: Exports::new(volumes, driver.endpoint().waker()),
            driver,
            poll_policy: PollPolicy::default(),
            runnable: ClientQueue::new(CONNECTION_IDS),
            completed: ClientQueue::new(CONNECTION_IDS),
            looking_up: ClientQueue::new(CONNECTION_IDS),
            backed_up: ClientQueue::new(CONNECTION_IDS),
            next_deadline: None,
            next_reclaim: None,
            stop_by: None,
            polls: 0,
            polled_at: Instant::now(),
            epoll_asked_at: None,
        }
    }

    /// Takes all completed jobs, and then sends each connection's replies together. Returns whether
    /// any job had completed.
    fn send_replies(&mut self, now: Instant) -> bool {
        while let Some(completion) = self.driver.next_completion(now) {
            let id = completion.client;
            if let Some((transmission, _)) = self.connections.transmission(id) {
                transmission.complete(completion, &mut self.driver);
                self.completed.push(id);
            }
        }
        let has_completions = !self.completed.is_empty();
        while let Some(id) = self.completed.pop() {
            if let Some((transmission, socket)) = self.connections.transmission(id) {
                transmission.send(socket, &mut self.driver);
                self.runnable.push(id);
            }
        }
        has_completions
    }

    /// Checks for input where the poll policy says.
    fn check_for_input(&mut self, has_replied: bool, now: Instant) {
        let asked_at = self.epoll_asked_at.filter(|_| self.connections.count() > 1);
        let unseen_time = asked_at.map_or(Duration::ZERO, |asked_at| now - asked_at);
        let check = self.poll_policy.next_check(has_replied, unseen_time);
        let is_too_soon = |asked_at| now < asked_at + IDLE_EPOLL_INTERVAL;
        if self.connections.count() == 0 && self.epoll_asked_at.is_some_and(is_too_soon) {
            return;
        }
        match check {
            Check::Skip => {}
            Check::Epoll => self.take_epoll_events(now),
            Check::Socket(id) => {
                let connection = self.connections.transmission(id);
                match connection.and_then(|(it, socket)| it.try_receive(socket)) {
                    Some(true) => self.runnable.push(id),
                    Some(false) => {}
                    // The connection has closed, or waits for something that only epoll reports.
                    None => self.take_epoll_events(now),
                }
            }
        }
    }

    fn take_epoll_events(&mut self, now: Instant) {
        self.epoll_asked_at = Some(now);
        let mut events = [MaybeUninit::uninit(); EVENTS_PER_POLL];
        // Only a signal can make this fail, and the events then wait for the next poll.
        let Ok((events, _)) = epoll::wait(&self.epoll, &mut events, Some(&Timespec::default()))
        else {
            return;
        };
        for event in events {
            let token = event.data.u64();
            if let Some(index) = token.checked_sub(listeners::FIRST_TOKEN) {
                self.acceptor.mark_ready(index as usize, now);
                continue;
            }
            let id = token as ConnectionId;
            if let Some(connection) = self.connections.get(id) {
                connection.record_events(event.flags);
                self.runnable.push(id);
                self.poll_policy.record_event(id);
            }
        }
    }

    /// Adds the clients that the acceptor has assigned to this gateway. During shutdown they are
    /// closed instead.
    fn add_new_connections(&mut self, now: Instant) {
        while let Some((fd, permit)) = self.control.next_accepted(self.index) {
            let id = self.connections.unused_id();
            let Some(id) = id.filter(|_| self.stop_by.is_none()) else { continue };
            match Connection::new(id, fd, permit, &self.epoll, now) {
                Ok(connection) => {
                    self.connections.insert(id, connection);
                    self.runnable.push(id);
                }
                Err(error) => tracing::warn!("cannot watch a new NBD client: {error}"),
            }
        }
    }

    /// Makes the connections runnable that a volume's new client has asked about, and those that
    /// were waiting for a leaving client.
    fn check_inquiries(&mut self) {
        if !self.exports.take_inquiries() {
            return;
        }
        for (id, connection) in self.connections.iter() {
            if connection.transmission().is_some_and(|(it, _)| it.take_inquiries()) {
                self.runnable.push(id);
            }
        }
    }

    /// Makes the connections runnable whose lookups have completed.
    fn check_lookups(&mut self, now: Instant) {
        for _ in 0..self.looking_up.len() {
            if let Some(id) = self.looking_up.pop()
                && let Some(negotiation) =
                    self.connections.get(id).and_then(Connection::negotiation)
                && negotiation.is_looking_up()
            {
                if negotiation.poll_lookup(&self.exports, now) {
                    self.runnable.push(id);
                } else {
                    self.looking_up.push(id);
                }
            }
        }
    }

    /// Makes the connections runnable whose deadlines have passed.
    fn check_deadlines(&mut self, now: Instant) {
        if self.next_deadline.take_if(|deadline| *deadline <= now).is_none() {
            return;
        }
        for (id, connection) in self.connections.iter() {
            match connection.deadline() {
                Some(deadline) if deadline <= now => self.runnable.push(id),
                deadline => self.next_deadline = earliest([self.next_deadline, deadline]),
            }
        }
    }

    /// Serves the connections that wait for the driver, and then the runnable ones, which could
    /// otherwise take what the first have waited for. Returns whether any was runnable.
    fn serve_all(&mut self, now: Instant) -> bool {
        self.driver.schedule_retries();
        while let Some(id) = self.driver.next_retry() {
            self.serve(id, now);
        }
        // A connection that becomes runnable again waits for the next poll.
        let runnable = self.runnable.len();
        for _ in 0..runnable {
            let Some(id) = self.runnable.pop() else { break };
            self.serve(id, now);
        }
        runnable > 0
    }

    /// Serves one connection, and puts it in the queues of whatever it then waits for.
    fn serve(&mut self, id: ConnectionId, now: Instant) {
        let Some(connection) = self.connections.get(id) else { return };
        match connection.serve(&mut self.driver, &self.exports, &self.epoll, now) {
            Progress::Finished => return self.close(id),
            Progress::Runnable => self.runnable.push(id),
            Progress::Blocked => {}
        }
        if connection.negotiation().is_some_and(|negotiation| negotiation.is_looking_up()) {
            self.looking_up.push(id);
        }
        // A handshake may have ended since shutdown began.
        if self.stop_by.is_some()
            && let Some((transmission, _)) = connection.transmission()
        {
            transmission.shut_down();
        }
        if connection.record_if_newly_full(now) {
            self.backed_up.push(id);
        }
        self.next_deadline = earliest([self.next_deadline, connection.deadline()]);
    }

    fn close(&mut self, id: ConnectionId) {
        if self.connections.remove(id) {
            self.driver.disconnect(id);
        }
    }

    /// Closes the connections whose export has been removed.
    fn close_revoked(&mut self) {
        for id in 0..CONNECTION_IDS {
            if self.connections.get(id).is_some_and(|connection| connection.is_revoked()) {
                self.close(id);
            }
        }
    }

    /// If some connection waits for pieces, takes them from those whose clients are not reading.
    /// Once is enough for each, since a connection gets no new pieces while its socket is full.
    fn reclaim_pieces(&mut self, now: Instant) {
        self.next_reclaim = None;
        if !self.driver.needs_read_pieces() {
            return;
        }
        for _ in 0..self.backed_up.len() {
            let Some(id) = self.backed_up.pop() else { break };
            let Some(connection) = self.connections.get(id) else { continue };
            let Some(full_since) = connection.full_since() else { continue };
            let Some((transmission, _)) = connection.transmission() else { continue };
            let reclaim_at = full_since + RECLAIM_AFTER;
            if now >= reclaim_at {
                transmission.release_read_pieces(&mut self.driver);
            } else {
                self.next_reclaim = earliest([self.next_reclaim, Some(reclaim_at)]);
                self.backed_up.push(id);
            }
        }
    }

    fn begin_shutdown(&mut self, now: Instant) {
        self.stop_by = Some(now + limits::SHUTDOWN_TIME);
        self.control.listeners().close();
        for (id, connection) in self.connections.iter() {
            connection.shut_down(now);
            self.runnable.push(id);
        }
    }

    /// During shutdown, stops the gateway once it has nothing left to do, or no time left.
    fn finish_shutdown(&mut self, now: Instant) {
        let Some(stop_by) = self.stop_by else { return };
        let is_drained = self.connections.count() == 0 && self.driver.is_idle();
        if is_drained || now >= stop_by {
            self.close_all();
        }
    }

    fn close_all(&mut self) {
        (0..CONNECTION_IDS).for_each(|id| self.close(id));
        self.control.report_stopped(self.index);
    }
}

impl Peer for Gateway {
    fn endpoint(&mut self) -> &mut Endpoint {
        self.driver.endpoint()
    }

    fn poll(&mut self, now: Instant) -> bool {
        (self.polled_at, self.polls) = (now, self.polls.wrapping_add(1));
        if self.stop_by.is_none() && self.control.is_stopping() {
            self.begin_shutdown(now);
        }
        let has_replied = self.send_replies(now);
        self.check_for_input(has_replied, now);
        self.acceptor.poll(&self.control, now);
        // The flag is taken first, so that every client that came before the removal is seen.
        let has_revocation = self.control.take_revocation(self.index);
        self.add_new_connections(now);
        if has_revocation {
            self.close_revoked();
        }
        self.check_inquiries();
        self.check_deadlines(now);
        if self.runnable.is_empty() || self.polls.is_multiple_of(POLLS_PER_LOOKUP_CHECK) {
            self.check_lookups(now);
        }
        let has_served = self.serve_all(now);
        self.reclaim_pieces(now);
        self.finish_shutdown(now);
        has_served || !self.runnable.is_empty() || self.driver.has_retries_to_schedule()
    }

    fn deadline(&self) -> Option<Instant> {
        let stop_by = self.stop_by.filter(|_| !self.control.has_stopped(self.index));
        let driver = self.driver.deadline(self.polled_at);
        earliest([driver, self.acceptor.deadline(), self.next_deadline, self.next_reclaim, stop_by])
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.epoll.as_fd())
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        if self.index == 0 {
            self.control.listeners().close();
        }
        self.close_all();
        while self.control.next_accepted(self.index).is_some() {}
    }
}

impl fmt::Debug for Gateway {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let connections = self.connections.count();
        f.debug_struct("Gateway").field("connections", &connections).finish_non_exhaustive()
    }
}

fn earliest<const N: usize>(times: [Option<Instant>; N]) -> Option<Instant> {
    times.into_iter().flatten().min()
}
