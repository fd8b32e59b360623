//! A connection's second phase: requests come in, jobs go to the driver, and replies go out.

mod departure;
mod intake;
mod outbox;
mod reads;

use std::collections::VecDeque;
use std::time::Instant;

use vlmcd::{Attachment, Command, IoError, Piece};
use xseg::Fault;

use self::departure::ClientState;
use self::intake::Intake;
use self::outbox::{Body, Frame, Outbox};
use crate::connection::Turn;
use crate::engine::{Engine, Landing, PAGE_BYTES, Ticket};
use crate::limits::REQUESTS_IN_FLIGHT;
use crate::protocol::Terms;
use crate::protocol::reply::{Code, Failure, Head};
use crate::protocol::request::Request;
use crate::roster::Seat;
use crate::socket::Socket;

/// How much a connection takes in, and how much it starts to read, in one turn. It is little
/// enough to stay in the processor's cache until the next round passes it on.
const TURN_BYTES: u64 = 512 << 10;
/// Serial numbers start just short of their wrap, so that every busy connection tests it.
const FIRST_SERIAL: u64 = u64::MAX - 50;

/// A request, from its header until its reply has been sent.
#[derive(Clone, Copy, Debug, Default)]
struct Slot {
    request: Request,
    /// Grows with the order of arrival, and wraps. 0 once the request has failed or ended.
    serial: u64,
    /// How many jobs, or other steps, it waits for.
    pending: u32,
    failure: Option<Failure>,
    /// A read has started jobs for everything before this offset,
    issued: u64,
    /// and has given the outbox everything before this one.
    framed: u64,
}

impl Slot {
    fn end(&self) -> u64 {
        self.request.offset + u64::from(self.request.len)
    }
}

#[derive(Debug)]
pub(crate) struct Transmission {
    seat: Seat,
    client: Attachment,
    client_state: ClientState,
    /// A disconnect request has been taken in.
    has_disconnected: bool,
    /// The next request is a change, and waits for another client that is leaving.
    awaits_admission: bool,
    /// The clients that were there before this one have all answered.
    was_admitted: bool,
    terms: Terms,
    slots: Box<[Slot]>,
    free: Vec<usize>,
    serials: u64,
    intake: Intake,
    /// The last request was a long write, so the next is likely to be one too.
    bulk: bool,
    /// Reads that have parts left to start, oldest first.
    reads: VecDeque<usize>,
    /// Pieces that were read before it was their turn to be sent, with their slots.
    early: Vec<(usize, Piece)>,
    commands: VecDeque<(usize, Command)>,
    outbox: Outbox,
    stopping: bool,
    /// The protocol leaves no way on but a hard disconnect.
    broken: bool,
}

impl Transmission {
    pub(crate) fn new(seat: Seat, mut client: Attachment, terms: Terms, engine: &Engine) -> Self {
        // Questions that came during the handshake are answered in the first turn.
        client.take_questions();
        Self {
            seat,
            was_admitted: client.is_admitted(),
            client,
            client_state: ClientState::Staying,
            has_disconnected: false,
            awaits_admission: false,
            terms,
            slots: vec![Slot::default(); REQUESTS_IN_FLIGHT].into(),
            free: (0..REQUESTS_IN_FLIGHT).rev().collect(),
            serials: FIRST_SERIAL,
            intake: Intake::Header,
            bulk: false,
            reads: VecDeque::with_capacity(REQUESTS_IN_FLIGHT),
            early: Vec::with_capacity(engine.max_read_pieces()),
            commands: VecDeque::with_capacity(REQUESTS_IN_FLIGHT),
            outbox: Outbox::new(engine.max_read_pieces()),
            stopping: false,
            broken: false,
        }
    }

    /// Refuses later requests, and ends the connection once it has none in flight.
    pub(crate) fn shut_down(&mut self) {
        self.stopping = true;
    }

    pub(crate) fn serve(
        &mut self,
        socket: &mut Socket,
        engine: &mut Engine,
        full_since: Option<Instant>,
        now: Instant,
    ) -> Turn {
        let is_staying = matches!(self.client_state, ClientState::Staying);
        if (!is_staying || self.has_news(socket)) && !self.review_client(socket, full_since, now) {
            return Turn::Close;
        }
        let mut more = self.take_in(socket, engine);
        more |= self.start_reads(socket, engine);
        while let Some(&(slot, command)) = self.commands.front()
            && engine.start(self.client.disk(), command, self.ticket(slot))
        {
            self.commands.pop_front();
        }
        // Sending makes room for requests and reads that had to wait.
        more |= self.send(socket, engine);
        more |= match self.client_state {
            ClientState::Staying => self.has_news(socket),
            ClientState::InDoubt(doubt) => doubt.due.is_none() && !socket.may_hide_hang_up(),
            ClientState::Leaving(backlog) => socket.is_hung_up() && !backlog.disconnects,
        };
        let last_request = self.stopping || matches!(self.intake, Intake::Ended);
        match more {
            _ if self.broken => Turn::Close,
            true => Turn::Again,
            false if last_request && self.free.len() == REQUESTS_IN_FLIGHT => Turn::Close,
            false => Turn::Wait,
        }
    }

    /// Says whether any frame has gone.
    pub(crate) fn send(&mut self, socket: &mut Socket, engine: &mut Engine) -> bool {
        let mut any = false;
        if self.broken {
            return false;
        }
        self.outbox.send(socket, |Frame { slot, last, body, .. }| {
            any = true;
            if let Body::Piece(piece) = body {
                engine.release(self.seat, piece);
            }
            if last {
                self.slots[slot].serial = 0;
                self.free.push(slot);
            }
        });
        any
    }

    pub(crate) fn land(&mut self, Landing { ticket, result, piece }: Landing, engine: &mut Engine) {
        let slot = &mut self.slots[ticket.slot];
        let failure = result.err().map(|error| failure(error, &slot.request));
        match piece {
            Some(piece) if slot.serial != ticket.serial => engine.release(self.seat, piece),
            Some(piece) => self.land_read(ticket.slot, piece, failure, engine),
            None => self.step_done(ticket.slot, failure),
        }
    }

    fn ticket(&self, slot: usize) -> Ticket {
        Ticket { seat: self.seat, slot, serial: self.slots[slot].serial }
    }

    /// A change is answered only when all its jobs have ended, even if one failed: none of them
    /// may land on top of what the client writes next.
    fn step_done(&mut self, index: usize, failure: Option<Failure>) {
        let slot = &mut self.slots[index];
        slot.failure = slot.failure.or(failure);
        slot.pending -= 1;
        if slot.pending == 0 {
            self.answer(index);
        }
    }

    /// Ends a request with a reply that has no data.
    fn answer(&mut self, index: usize) {
        let Slot { request, failure, .. } = self.slots[index];
        let (head, text) = match (self.terms.structured, failure) {
            (true, Some(failure)) => (Head::error(request.cookie, failure), failure.1),
            (true, None) if request.is_read() => (Head::none(request.cookie), ""),
            _ => (Head::simple(request.cookie, failure.map(|failure| failure.0)), ""),
        };
        self.slots[index].serial = 0;
        self.outbox.push(Frame { slot: index, last: true, head, body: Body::Text(text) });
    }
}

fn failure(error: IoError, request: &Request) -> Failure {
    match error {
        IoError::OutOfRange => request.out_of_range(),
        IoError::ReadOnly => Failure::READ_ONLY,
        IoError::Store(Fault::NoSpace) => Failure(Code::NoSpace, "the store is full"),
        IoError::Store(Fault::Denied) => Failure(Code::Permission, "the store denies access"),
        IoError::Store(Fault::Fenced) => Failure(Code::Io, "another writer has taken the volume"),
        _ => Failure(Code::Io, "the store failed"),
    }
}

/// The serial number after `last`. It is never 0.
fn next_serial(last: u64) -> u64 {
    last.wrapping_add(1).max(1)
}

/// How much of a range makes a piece of at most `max` bytes. A range is cut only between pages, so
/// that no sector is torn and no cut makes the cache read from the store.
fn cut(offset: u64, remaining: u64, max: u64) -> u64 {
    if remaining <= max { remaining } else { max - (offset + max) % PAGE_BYTES }
}
