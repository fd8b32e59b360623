//! A connection's first phase: the handshake joined to a socket, the volumes and the time.

use std::time::{Duration, Instant};

use vlmcd::Attachment;
use xseg::Gather;

use crate::connection::Turn;
use crate::exports::{Exports, Outcome, Search};
use crate::limits;
use crate::protocol::Terms;
use crate::protocol::handshake::{Handshake, Next, Reason, Refusal};
use crate::socket::Socket;

/// How many messages and reads make one turn.
const STEPS: usize = 16;

#[derive(Debug)]
pub(crate) struct Negotiation {
    handshake: Handshake,
    /// No option is read until these replies are sent, so they cannot pile up.
    out: Vec<u8>,
    sent: usize,
    next: Next,
    /// With the time that the client had left when it began: its clock stands still meanwhile.
    search: Option<(Search, Duration)>,
    client: Option<Attachment>,
    pub(crate) deadline: Instant,
}

impl Negotiation {
    pub(crate) fn new(refusal: Option<Refusal>, now: Instant) -> Self {
        let mut out = Vec::new();
        let mut handshake = Handshake::new(&mut out);
        if let Some(refusal) = refusal {
            handshake.turn_away(refusal);
        }
        let deadline = now + limits::HANDSHAKE_TIME;
        Self { handshake, out, sent: 0, next: Next::Receive, search: None, client: None, deadline }
    }

    pub(crate) fn is_searching(&self) -> bool {
        self.search.is_some()
    }

    /// The attached client and the terms, once the last reply has been sent.
    pub(crate) fn conclusion(&mut self) -> Option<(Attachment, Terms)> {
        match self.next {
            Next::Transmit(terms) if self.out.is_empty() => Some((self.client.take()?, terms)),
            _ => None,
        }
    }

    pub(crate) fn serve(&mut self, socket: &mut Socket, exports: &Exports, now: Instant) -> Turn {
        if let Some((search, _)) = self.search.as_ref().filter(|_| now >= self.deadline) {
            self.resume(Err(search.timeout()), now);
        }
        if now >= self.deadline || socket.is_hung_up() {
            return Turn::Close;
        }
        for _ in 0..STEPS {
            if !self.send(socket) {
                return Turn::Wait;
            }
            match &self.next {
                Next::Close => return Turn::Close,
                Next::Transmit(_) => return Turn::Again,
                Next::Look(lookup) => {
                    if self.search.is_none() {
                        self.search = Some((exports.start(lookup), self.deadline - now));
                        self.deadline = now + limits::LOOKUP_TIME;
                    }
                    if !self.poll_search(exports, now) {
                        return Turn::Wait;
                    }
                }
                Next::Receive => {
                    if let Some(turn) = self.receive(socket) {
                        return turn;
                    }
                }
            }
        }
        Turn::Again
    }

    /// Says how the turn ends, if it does.
    fn receive(&mut self, socket: &mut Socket) -> Option<Turn> {
        match self.handshake.receive(socket.inbox.bytes(), &mut self.out) {
            Some((used, next)) => {
                socket.inbox.consume(used);
                self.next = next;
                None
            }
            None if socket.receive(usize::MAX) > 0 => None,
            None => Some(if socket.has_ended() { Turn::Close } else { Turn::Wait }),
        }
    }

    /// Says whether everything has been sent.
    fn send(&mut self, socket: &mut Socket) -> bool {
        let unsent = &self.out[self.sent..];
        if !unsent.is_empty() && !socket.is_full() {
            let mut parts = Gather::<1>::default();
            parts.push_bytes(unsent);
            self.sent += socket.send(&parts, unsent.len());
        }
        if self.sent == self.out.len() {
            (self.out, self.sent) = (Vec::new(), 0);
        }
        self.out.is_empty()
    }

    /// Says whether the lookup has just ended.
    pub(crate) fn poll_search(&mut self, exports: &Exports, now: Instant) -> bool {
        let outcome = self.search.as_mut().and_then(|(search, _)| exports.poll(search));
        outcome.map(|outcome| self.resume(outcome, now)).is_some()
    }

    fn resume(&mut self, outcome: Outcome, now: Instant) {
        let Some((_, time_left)) = self.search.take() else { return };
        self.deadline = now + time_left;
        let found = outcome.map(|(found, client)| {
            self.client = client;
            found
        });
        self.next = self.handshake.resume(found, &mut self.out);
    }

    pub(crate) fn shut_down(&mut self, now: Instant) {
        let refusal = Refusal::new(Reason::Shutdown, "the server is shutting down");
        if let Next::Look(_) = self.next {
            self.search = None;
            self.next = self.handshake.resume(Err(refusal.clone()), &mut self.out);
        }
        self.handshake.turn_away(refusal);
        self.deadline = self.deadline.min(now + limits::SHUTDOWN_HANDSHAKE_TIME);
    }
}
