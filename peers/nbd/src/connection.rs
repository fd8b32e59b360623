//! One client, from its handshake to its end.

use std::time::Instant;

use crate::control::Admission;
use crate::engine::Engine;
use crate::exports::Exports;
use crate::negotiation::Negotiation;
use crate::roster::Seat;
use crate::socket::Socket;
use crate::transmission::Transmission;

/// How a connection's turn ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Turn {
    /// Nothing more can be done until the socket, a job, a lookup or the time says so.
    Wait,
    Again,
    Close,
}

#[derive(Debug)]
pub(crate) enum Phase {
    Negotiation(Negotiation),
    Transmission(Transmission),
}

/// The fields drop in order: a client that sees its socket close has let go of its volume and is
/// no longer counted.
#[derive(Debug)]
pub(crate) struct Connection {
    pub(crate) phase: Phase,
    _admission: Admission,
    pub(crate) socket: Socket,
    /// Since when the socket has been too full to take a whole frame.
    pub(crate) full_since: Option<Instant>,
}

impl Connection {
    pub(crate) fn new(socket: Socket, admission: Admission, now: Instant) -> Self {
        let phase = Phase::Negotiation(Negotiation::new(admission.refusal(), now));
        Self { phase, _admission: admission, socket, full_since: None }
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        match &self.phase {
            Phase::Negotiation(negotiation) => Some(negotiation.deadline),
            Phase::Transmission(transmission) => transmission.deadline(self.full_since),
        }
    }

    pub(crate) fn serve(
        &mut self,
        seat: Seat,
        engine: &mut Engine,
        exports: &Exports,
        now: Instant,
    ) -> Turn {
        match &mut self.phase {
            Phase::Negotiation(negotiation) => {
                let turn = negotiation.serve(&mut self.socket, exports, now);
                if let Some((client, terms)) = negotiation.conclusion() {
                    self.phase =
                        Phase::Transmission(Transmission::new(seat, client, terms, engine));
                }
                turn
            }
            Phase::Transmission(transmission) => {
                let turn = transmission.serve(&mut self.socket, engine, self.full_since, now);
                self.full_since.take_if(|_| !self.socket.is_full());
                turn
            }
        }
    }

    pub(crate) fn shut_down(&mut self, now: Instant) {
        match &mut self.phase {
            Phase::Negotiation(negotiation) => negotiation.shut_down(now),
            Phase::Transmission(transmission) => transmission.shut_down(),
        }
    }
}
