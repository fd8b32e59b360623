//! Taking requests and their payloads off the socket.
//!
//! A write gets a piece only for bytes that have arrived, and passes it on in the same turn. So a
//! client that stalls in mid-payload holds nothing of the segment.

use vlmcd::Command;

use super::departure::ClientState;
use super::outbox::{Body, Frame};
use super::{Slot, TURN_BYTES, Transmission, cut, next_serial};
use crate::budget::Kind;
use crate::engine::{Engine, PAGE_BYTES};
use crate::limits;
use crate::protocol::reply::{self, Code, EXTENT_BYTES, Failure, Head};
use crate::protocol::request::{Action, Export, HEADER_BYTES, Request};
use crate::socket::{INBOX_BYTES, Socket};

/// A write this long is kept out of the inbox where possible, and is passed on in parts of at
/// least this length as they arrive.
const BULK_BYTES: u64 = INBOX_BYTES as u64 / 2;
/// Below this, copying from the inbox is cheaper than asking the kernel what it has.
const DIRECT_BYTES: u64 = 16 << 10;

/// What the connection's input is in the middle of. It counts as a pending step of its slot.
#[derive(Clone, Copy, Debug)]
pub(super) enum Intake {
    Header,
    /// A write from `offset` on, of the payload or of zeros.
    Write {
        slot: usize,
        offset: u64,
        fua: bool,
        zeros: bool,
    },
    /// The payload of a write that was refused.
    Skip {
        slot: usize,
        remaining: u64,
    },
    /// A block status request, until the outbox has room for its reply.
    Status {
        slot: usize,
        max_extents: usize,
    },
    Ended,
}

/// Why intake cannot go on.
enum Halt {
    /// It needs input, with this much of a payload to come.
    Input(u64),
    /// It needs a slot, a piece, room for a reply, or admission. Each brings another turn.
    Busy,
}

/// How many bytes' worth of work a step was.
type Step = Result<u64, Halt>;

impl Transmission {
    /// Says whether the turn ended with more to do.
    pub(super) fn take_in(&mut self, socket: &mut Socket, engine: &mut Engine) -> bool {
        let mut export = None;
        let mut spent = 0;
        while spent < TURN_BYTES {
            let step = match self.intake {
                Intake::Header => self.take_header(socket, &mut export),
                Intake::Write { slot, offset, fua, zeros } => {
                    self.take_piece(slot, offset, fua, (!zeros).then_some(socket), engine)
                }
                Intake::Skip { slot, remaining } => self.skip(slot, remaining, socket),
                Intake::Status { slot, max_extents } => self.report_status(slot, max_extents),
                Intake::Ended => Err(Halt::Busy),
            };
            match step {
                Ok(bytes) => spent += bytes,
                Err(Halt::Input(payload)) if self.refill(socket, payload) => {}
                Err(_) => return false,
            }
        }
        true
    }

    /// Says whether there is new input, if the next request is all that the connection waits for.
    pub(crate) fn probe(&mut self, socket: &mut Socket) -> Option<bool> {
        let between_requests = matches!(self.intake, Intake::Header) && socket.inbox.is_empty();
        (between_requests && !socket.is_full()).then(|| {
            socket.expect_input();
            self.refill(socket, 0) || socket.has_ended()
        })
    }

    fn refill(&mut self, socket: &mut Socket, payload: u64) -> bool {
        // Stopping after the next header leaves its payload in the kernel, for a direct read.
        let to_next_payload = payload as usize + HEADER_BYTES - socket.inbox.len();
        if socket.receive(if self.bulk { to_next_payload } else { usize::MAX }) > 0 {
            return true;
        }
        if socket.has_ended()
            && let Intake::Write { slot, .. } | Intake::Skip { slot, .. } =
                std::mem::replace(&mut self.intake, Intake::Ended)
        {
            self.step_done(slot, Some(Failure(Code::Invalid, "the payload was cut short")));
        }
        false
    }

    fn take_header(&mut self, socket: &mut Socket, export: &mut Option<Export>) -> Step {
        let &slot = self.free.last().ok_or(Halt::Busy)?;
        let header = socket.inbox.bytes().first_chunk().ok_or(Halt::Input(0))?;
        // QEMU gives `ESHUTDOWN` to its guest, but sends an unanswered request to the next server.
        let is_served = |request: &Request| !request.is_disconnect() && !self.stopping;
        let decoded = Request::decode(header);
        let Some(request) = decoded.filter(is_served) else {
            self.has_disconnected = decoded.is_some_and(|request| request.is_disconnect());
            self.intake = Intake::Ended;
            return Err(Halt::Busy);
        };
        if request.is_change() {
            self.admit_change()?;
        }
        socket.inbox.consume(HEADER_BYTES);
        self.free.pop();
        self.serials = next_serial(self.serials);
        let (serial, issued, framed) = (self.serials, request.offset, request.offset);
        self.slots[slot] = Slot { request, serial, pending: 0, failure: None, issued, framed };
        self.bulk = u64::from(request.payload_bytes()) >= BULK_BYTES;
        let export = *export.get_or_insert_with(|| Export {
            size_bytes: self.client.disk().size(),
            read_only: self.client.disk().is_read_only(),
        });
        match request.check(export, self.terms) {
            Ok(action) => self.begin(slot, action),
            Err(failure) => self.refuse(slot, failure),
        }
        Ok(HEADER_BYTES as u64)
    }

    fn admit_change(&mut self) -> Result<(), Halt> {
        if !self.client.is_admitted() {
            self.awaits_admission = true;
            return Err(Halt::Busy);
        }
        self.was_admitted = true;
        self.client.mark_as_writer();
        if let ClientState::Leaving(backlog) = &mut self.client_state {
            self.client.begin_leaving();
            backlog.changes = backlog.changes.saturating_sub(1);
        }
        Ok(())
    }

    fn begin(&mut self, slot: usize, action: Action) {
        let request = self.slots[slot].request;
        let (offset, len) = (request.offset, request.len.into());
        match action {
            Action::Flush => self.commands.push_back((slot, Command::Flush)),
            _ if len == 0 => return self.answer(slot),
            Action::Read => return self.reads.push_back(slot),
            // A punch is always durable, so its FUA flag adds nothing.
            Action::Punch => self.commands.push_back((slot, Command::Zero { offset, len })),
            Action::Cache => self.commands.push_back((slot, Command::Prefetch { offset, len })),
            Action::Write { fua } => {
                self.intake = Intake::Write { slot, offset, fua, zeros: false }
            }
            Action::Fill { fua } => self.intake = Intake::Write { slot, offset, fua, zeros: true },
            Action::Status { max_extents } => self.intake = Intake::Status { slot, max_extents },
        }
        self.slots[slot].pending = 1;
    }

    fn refuse(&mut self, slot: usize, failure: Failure) {
        self.slots[slot].failure = Some(failure);
        match self.slots[slot].request.payload_bytes() {
            0 => self.answer(slot),
            // Clients do not expect a reply while they are still sending.
            payload @ ..=limits::SKIPPED_PAYLOAD_BYTES => {
                self.slots[slot].pending = 1;
                self.intake = Intake::Skip { slot, remaining: payload.into() };
            }
            _ => {
                self.answer(slot);
                self.intake = Intake::Ended;
            }
        }
    }

    fn skip(&mut self, slot: usize, remaining: u64, socket: &mut Socket) -> Step {
        let skipped = remaining.min(socket.inbox.len() as u64);
        socket.inbox.consume(skipped as usize);
        match remaining - skipped {
            _ if skipped == 0 => return Err(Halt::Input(remaining)),
            0 => self.end_intake(slot),
            remaining => self.intake = Intake::Skip { slot, remaining },
        }
        Ok(skipped)
    }

    /// Writes the next piece, from `source` or of zeros.
    fn take_piece(
        &mut self,
        slot: usize,
        offset: u64,
        fua: bool,
        mut source: Option<&mut Socket>,
        engine: &mut Engine,
    ) -> Step {
        let remaining = self.slots[slot].end() - offset;
        let mut len = cut(offset, remaining, engine.max_piece_bytes(Kind::Write));
        if let Some(socket) = &mut source {
            len = arrived(socket, offset, len).ok_or(Halt::Input(remaining))?;
        }
        let piece = engine.piece(self.seat, Kind::Write, self.client.disk(), offset, len);
        let piece = piece.ok_or(Halt::Busy)?;
        let (len, zeros) = (piece.len() as u64, source.is_none());
        match source {
            Some(socket) => self.broken |= socket.take(piece.data()).is_err(),
            None => piece.data().fill(0),
        }
        if self.broken {
            return Err(Halt::Busy);
        }
        self.slots[slot].pending += 1;
        engine.write(piece, fua, self.ticket(slot));
        self.intake = Intake::Write { slot, offset: offset + len, fua, zeros };
        if len == remaining {
            self.end_intake(slot);
        }
        Ok(len)
    }

    fn end_intake(&mut self, slot: usize) {
        self.intake = Intake::Header;
        self.step_done(slot, None);
    }

    fn report_status(&mut self, slot: usize, max_extents: usize) -> Step {
        let (request, end) = (self.slots[slot].request, self.slots[slot].end());
        let extents = self.outbox.extents().ok_or(Halt::Busy)?;
        let (mut offset, mut len) = (request.offset, 0);
        for descriptor in extents.room().as_chunks_mut().0.iter_mut().take(max_extents) {
            let extent = self.client.disk().extent(offset, end - offset);
            *descriptor = reply::extent(extent.len, extent.allocated);
            (offset, len) = (offset + extent.len, len + EXTENT_BYTES);
            if offset == end {
                break;
            }
        }
        extents.commit(len);
        let head = Head::status(request.cookie, len);
        self.outbox.push(Frame { slot, last: true, head, body: Body::Extents(len) });
        self.intake = Intake::Header;
        // Searching the map is about as much work as moving a page.
        Ok(PAGE_BYTES + len as u64)
    }
}

/// How many of the `wanted` bytes for `offset` can be had now, if that is enough for a piece.
fn arrived(socket: &mut Socket, offset: u64, wanted: u64) -> Option<u64> {
    let mut here = socket.inbox.len() as u64;
    if here < wanted && wanted >= DIRECT_BYTES {
        here += socket.unread() as u64;
    }
    (here >= cut(offset, wanted, BULK_BYTES)).then(|| cut(offset, wanted, here))
}
