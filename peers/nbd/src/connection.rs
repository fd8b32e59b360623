//! One client's connection, from its handshake to its end.

use std::io;
use std::os::fd::OwnedFd;
use std::time::Instant;

use rustix::event::epoll::EventFlags;

use crate::control::Permit;
use crate::driver::{ConnectionId, Driver};
use crate::exports::Exports;
use crate::negotiation::Negotiation;
use crate::progress::Progress;
use crate::socket::Socket;
use crate::transmission::Transmission;

/// The two phases of the NBD protocol.
#[derive(Debug)]
enum Phase {
    Negotiation(Negotiation),
    Transmission(Transmission),
}

/// The order of the fields matters, since they drop in it. By the time a client sees its socket
/// close, its volume has been released and its connection is no longer counted.
#[derive(Debug)]
pub(crate) struct Connection {
    id: ConnectionId,
    phase: Phase,
    permit: Permit,
    socket: Socket,
    /// When the socket became too full to take a whole frame, if it still is.
    full_since: Option<Instant>,
}

impl Connection {
    /// Registers `fd` with `epoll`, under the token `id`.
    pub(crate) fn new(
        id: ConnectionId,
        fd: OwnedFd,
        permit: Permit,
        epoll: &OwnedFd,
        now: Instant,
    ) -> io::Result<Self> {
        let socket = Socket::new(fd, epoll, id)?;
        let phase =
            Phase::Negotiation(Negotiation::new(permit.refusal(), permit.scope().cloned(), now));
        Ok(Self { id, phase, permit, socket, full_since: None })
    }

    /// Whether the export that the client came through has been removed.
    pub(crate) fn is_revoked(&self) -> bool {
        self.permit.scope().is_some_and(|scope| scope.is_revoked())
    }

    /// The handshake, unless it has ended.
    pub(crate) fn negotiation(&mut self) -> Option<&mut Negotiation> {
        match &mut self.phase {
            Phase::Negotiation(negotiation) => Some(negotiation),
            Phase::Transmission(_) => None,
        }
    }

    /// The transmission phase and its socket, once the handshake has ended.
    pub(crate) fn transmission(&mut self) -> Option<(&mut Transmission, &mut Socket)> {
        match &mut self.phase {
            Phase::Negotiation(_) => None,
            Phase::Transmission(transmission) => Some((transmission, &mut self.socket)),
        }
    }

    /// When the connection has to be served even if nothing happens.
    pub(crate) fn deadline(&self) -> Option<Instant> {
        match &self.phase {
            Phase::Negotiation(negotiation) => Some(negotiation.deadline()),
            Phase::Transmission(transmission) => transmission.deadline(self.full_since),
        }
    }

    pub(crate) fn full_since(&self) -> Option<Instant> {
        self.full_since
    }

    /// Starts the clock on a socket that has just become full, and returns whether it has.
    pub(crate) fn record_if_newly_full(&mut self, now: Instant) -> bool {
        let is_newly_full = self.socket.is_full() && self.full_since.is_none();
        if is_newly_full {
            self.full_since = Some(now);
        }
        is_newly_full
    }

    /// Takes the events that epoll has reported for the socket.
    pub(crate) fn record_events(&mut self, events: EventFlags) {
        self.socket.record_events(events);
        self.full_since.take_if(|_| !self.socket.is_full());
    }

    /// Does a bounded amount of whatever the connection can do now.
    pub(crate) fn serve(
        &mut self,
        driver: &mut Driver,
        exports: &Exports,
        epoll: &OwnedFd,
        now: Instant,
    ) -> Progress {
        let progress = match &mut self.phase {
            Phase::Negotiation(negotiation) => {
                let progress = negotiation.serve(&mut self.socket, exports, now);
                if let Some((attachment, negotiated, baseline)) = negotiation.take_result() {
                    let transmission =
                        Transmission::new(self.id, attachment, (negotiated, baseline), driver);
                    self.phase = Phase::Transmission(transmission);
                }
                progress
            }
            Phase::Transmission(transmission) => {
                let progress = transmission.serve(&mut self.socket, driver, self.full_since, now);
                self.full_since.take_if(|_| !self.socket.is_full());
                progress
            }
        };
        if progress == Progress::Finished || self.socket.update_interest(epoll, self.id).is_err() {
            return Progress::Finished;
        }
        progress
    }

    pub(crate) fn shut_down(&mut self, now: Instant) {
        match &mut self.phase {
            Phase::Negotiation(negotiation) => negotiation.shut_down(now),
            Phase::Transmission(transmission) => transmission.shut_down(),
        }
        // Input that has already arrived is read, even if epoll has yet to report it.
        self.socket.assume_readable();
    }
}
