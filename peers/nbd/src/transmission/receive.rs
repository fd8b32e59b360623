//! Taking requests and their payloads off the socket, and submitting writes and commands.
//!
//! A write gets a piece only for bytes that have arrived, and submits it at once. So a client that
//! stalls in the middle of a payload holds no buffer of the segment.

use std::collections::VecDeque;

use gateway::IoClass;
use vlmcd::{Baseline, Command, Disk};

use super::block_status::BlockStatus;
use super::disconnect::{Client, InputPosition};
use super::in_flight::{BATCH_BYTES, InFlight};
use super::reads::Reads;
use super::slots::Slots;
use crate::driver::{Driver, PAGE_BYTES, piece_len};
use crate::limits;
use crate::protocol::reply::{Code, Failure};
use crate::protocol::request::{Action, Export, HEADER_BYTES, Request};
use crate::socket::{INPUT_BYTES, Socket};

/// A write of this length or more bypasses the socket's input buffer where possible. It is
/// submitted in pieces of at least this length as they arrive.
const LONG_WRITE_BYTES: u64 = INPUT_BYTES as u64 / 2;
/// For less than this, copying through the input buffer is cheaper than asking the kernel how much
/// it has and receiving straight into the piece.
const DIRECT_RECEIVE_BYTES: u64 = 16 << 10;

/// Allocated zeroes that are shorter than this are written like any data, so that they need not wait
/// for the store.
const SHORT_ZEROES_BYTES: u64 = 64 << 10;
/// Zeroing data waits for the store. It beats a write, which the cache absorbs, from about this length.
const FAST_ZEROES_BYTES: u64 = 1 << 20;

/// The other parts of a connection that receiving a request acts on.
pub(super) struct Context<'a> {
    pub(super) socket: &'a mut Socket,
    pub(super) driver: &'a mut Driver,
    pub(super) client: &'a mut Client,
    pub(super) reads: &'a mut Reads,
    pub(super) in_flight: &'a mut InFlight,
}

/// What the receiver is in the middle of. A state with a slot is a pending part of that request.
#[derive(Clone, Copy, Debug)]
enum State {
    /// Waiting for the next request's header.
    Header,
    Write(Write),
    /// Discarding the payload of a write that was refused.
    Skip {
        slot: usize,
        remaining: u64,
    },
    /// Waiting until the send queue has room for the reply to a block status request.
    BlockStatus {
        slot: usize,
        max_extents: usize,
    },
    /// No more requests will be taken.
    Ended {
        /// Whether the reason is `NBD_CMD_DISC`.
        by_disconnect_request: bool,
    },
}

/// The part of a write that has not been submitted.
#[derive(Clone, Copy, Debug)]
struct Write {
    slot: usize,
    offset: u64,
    fua: bool,
    /// Whether the data comes from the socket. If not, it is zeros.
    has_payload: bool,
}

/// Why the receiver cannot go on.
enum Stall {
    /// It needs more input. So many bytes of a payload come before the next header.
    NeedsInput { payload_left: u64 },
    /// It needs a slot, a piece, room for a reply or admission to the volume, or it has ended. The
    /// connection is served again when what it needs is there.
    Blocked,
}

/// The outcome of one step: its work, counted in bytes towards [`BATCH_BYTES`].
type Step = Result<u64, Stall>;

#[derive(Debug)]
pub(super) struct Receiver {
    state: State,
    /// Flushes, trims, zeroes and prefetches that have not been submitted, each with its slot.
    commands: VecDeque<(usize, Command)>,
    /// Whether the last request was a long write, so that the next is likely to be one too.
    expects_long_write: bool,
    is_shutting_down: bool,
    /// The snapshot that block status requests compare the volume with.
    baseline: Option<Baseline>,
}

impl Receiver {
    pub(super) fn new(baseline: Option<Baseline>) -> Self {
        Self {
            state: State::Header,
            commands: VecDeque::with_capacity(limits::REQUESTS_IN_FLIGHT),
            expects_long_write: false,
            is_shutting_down: false,
            baseline,
        }
    }

    /// Finishes the request that is being received, and takes none after it.
    pub(super) fn shut_down(&mut self) {
        self.is_shutting_down = true;
    }

    pub(super) fn has_ended(&self) -> bool {
        matches!(self.state, State::Ended { .. })
    }

    pub(super) fn takes_no_more_requests(&self) -> bool {
        self.is_shutting_down || self.has_ended()
    }

    /// Where the next header is in the input that has not been consumed.
    pub(super) fn position(&self, slots: &Slots) -> InputPosition {
        let payload_left = match self.state {
            State::Write(write) if write.has_payload => slots[write.slot].end() - write.offset,
            State::Skip { remaining, .. } => remaining,
            State::Header | State::Write(_) | State::BlockStatus { .. } => 0,
            State::Ended { by_disconnect_request } => {
                return InputPosition::Ended { by_disconnect_request };
            }
        };
        InputPosition::Open { payload_left }
    }

    /// Takes requests until it stalls. Returns true if it stopped only because it had done a whole
    /// batch.
    pub(super) fn receive(&mut self, mut cx: Context<'_>) -> bool {
        // The export's size is looked up once for the whole batch.
        let mut export = None;
        let mut done_bytes = 0;
        while done_bytes < BATCH_BYTES {
            let step = match self.state {
                State::Header => self.take_header(&mut export, &mut cx),
                State::Write(write) => self.submit_write_piece(write, &mut cx),
                State::Skip { slot, remaining } => self.skip_payload(slot, remaining, &mut cx),
                State::BlockStatus { slot, max_extents } => {
                    self.answer_block_status(slot, max_extents, &mut cx)
                }
                State::Ended { .. } => Err(Stall::Blocked),
            };
            match step {
                Ok(bytes) => done_bytes += bytes,
                Err(Stall::Blocked) => return false,
                Err(Stall::NeedsInput { payload_left }) => {
                    if !self.fill_input(cx.socket, payload_left) {
                        if cx.socket.has_ended() {
                            self.end_at_eof(cx.in_flight);
                        }
                        return false;
                    }
                }
            }
        }
        true
    }

    /// Submits the queued commands in order, until the driver refuses one.
    pub(super) fn submit_commands(
        &mut self,
        disk: &Disk,
        in_flight: &InFlight,
        driver: &mut Driver,
    ) {
        while let Some(&(slot, command)) = self.commands.front()
            && driver.command(in_flight.connection(), disk, command, in_flight.slots.id(slot))
        {
            self.commands.pop_front();
        }
    }

    /// Reads the socket without asking epoll first, and returns whether there was input or its end.
    /// Returns `None`, and reads nothing, if the connection waits for more than its next request.
    pub(super) fn try_receive(&mut self, socket: &mut Socket) -> Option<bool> {
        let is_between_requests = matches!(self.state, State::Header) && socket.input.is_empty();
        if !is_between_requests || socket.is_full() {
            return None;
        }
        socket.assume_readable();
        let has_input = self.fill_input(socket, 0);
        if socket.has_ended() {
            self.state = State::Ended { by_disconnect_request: false };
        }
        Some(has_input || socket.has_ended())
    }

    /// Receives into the socket's input buffer, and returns whether anything came.
    fn fill_input(&self, socket: &mut Socket, payload_left: u64) -> bool {
        // Stopping after the next header leaves that request's payload in the kernel, from where it
        // can be received straight into a piece.
        let to_next_payload = payload_left as usize + HEADER_BYTES - socket.input.len();
        socket.receive(if self.expects_long_write { to_next_payload } else { usize::MAX }) > 0
    }

    /// The input has ended. A write that was still being received fails.
    fn end_at_eof(&mut self, in_flight: &mut InFlight) {
        if let State::Write(Write { slot, .. }) | State::Skip { slot, .. } = self.state {
            in_flight.finish_part(slot, Some(Failure(Code::Invalid, "the payload was cut short")));
        }
        self.state = State::Ended { by_disconnect_request: false };
    }

    fn take_header(&mut self, export: &mut Option<Export>, cx: &mut Context<'_>) -> Step {
        if cx.in_flight.slots.is_full() {
            return Err(Stall::Blocked);
        }
        let header = cx.socket.input.bytes().first_chunk();
        let request = match Request::decode(header.ok_or(Stall::NeedsInput { payload_left: 0 })?) {
            Some(request) if !request.is_disconnect() && !self.is_shutting_down => request,
            // A server that shuts down leaves the request unanswered. QEMU would pass `ESHUTDOWN`
            // on to its guest, but sends an unanswered request again to the next server.
            last => {
                let by_disconnect_request = last.is_some_and(|request| request.is_disconnect());
                self.state = State::Ended { by_disconnect_request };
                return Err(Stall::Blocked);
            }
        };
        if request.is_change() && !cx.client.admit_change() {
            return Err(Stall::Blocked);
        }
        cx.socket.input.consume(HEADER_BYTES);
        let slot = cx.in_flight.slots.insert(request);
        self.expects_long_write = u64::from(request.payload_bytes()) >= LONG_WRITE_BYTES;
        let disk = cx.client.disk();
        let export = *export.get_or_insert_with(|| Export {
            size_bytes: disk.size(),
            read_only: disk.is_read_only(),
        });
        match request.check(export, cx.in_flight.negotiated()) {
            Ok(action) => self.start(slot, action, cx),
            Err(failure) => self.refuse(slot, failure, cx.in_flight),
        }
        Ok(HEADER_BYTES as u64)
    }

    /// Starts on a valid request.
    fn start(&mut self, slot: usize, action: Action, cx: &mut Context<'_>) {
        let request = cx.in_flight.slots[slot].request;
        let (offset, len) = (request.offset, request.len.into());
        let write = |fua, has_payload| State::Write(Write { slot, offset, fua, has_payload });
        match action {
            Action::Flush => self.commands.push_back((slot, Command::Flush)),
            _ if len == 0 => return cx.in_flight.answer(slot),
            Action::Read => return cx.reads.push(slot),
            _ if request.must_be_fast() && !is_fast(action, offset, len, cx.client.disk()) => {
                let failure = Failure(Code::NotSupported, "a write of this range is as quick");
                return self.refuse(slot, failure, cx.in_flight);
            }
            // Punching a hole is always durable, so the FUA flag adds nothing.
            Action::PunchHole => self.commands.push_back((slot, Command::Zero { offset, len })),
            Action::Cache => self.commands.push_back((slot, Command::Prefetch { offset, len })),
            Action::Write { fua } => self.state = write(fua, true),
            Action::WriteZeroes { fua } if len < SHORT_ZEROES_BYTES => {
                self.state = write(fua, false)
            }
            Action::WriteZeroes { .. } => {
                self.commands.push_back((slot, Command::ZeroAllocated { offset, len }));
            }
            Action::BlockStatus { max_extents } => {
                self.state = State::BlockStatus { slot, max_extents };
            }
        }
        cx.in_flight.slots[slot].pending_parts = 1;
    }

    /// Fails an invalid request.
    fn refuse(&mut self, slot: usize, failure: Failure, in_flight: &mut InFlight) {
        in_flight.slots[slot].failure = Some(failure);
        match in_flight.slots[slot].request.payload_bytes() {
            0 => in_flight.answer(slot),
            // Clients do not expect a reply while they are still sending the payload.
            payload @ ..=limits::SKIPPED_PAYLOAD_BYTES => {
                in_flight.slots[slot].pending_parts = 1;
                self.state = State::Skip { slot, remaining: payload.into() };
            }
            _ => {
                in_flight.answer(slot);
                self.state = State::Ended { by_disconnect_request: false };
            }
        }
    }

    fn skip_payload(&mut self, slot: usize, remaining: u64, cx: &mut Context<'_>) -> Step {
        let skipped = remaining.min(cx.socket.input.len() as u64);
        if skipped == 0 {
            return Err(Stall::NeedsInput { payload_left: remaining });
        }
        cx.socket.input.consume(skipped as usize);
        match remaining - skipped {
            0 => self.finish_payload(slot, cx.in_flight),
            remaining => self.state = State::Skip { slot, remaining },
        }
        Ok(skipped)
    }

    fn submit_write_piece(&mut self, write: Write, cx: &mut Context<'_>) -> Step {
        let Write { slot, offset, fua, has_payload } = write;
        let connection = cx.in_flight.connection();
        let remaining = cx.in_flight.slots[slot].end() - offset;
        let mut len = piece_len(offset, remaining, cx.driver.max_piece_bytes(IoClass::Write));
        if has_payload {
            let arrived = arrived_len(cx.socket, offset, len);
            len = arrived.ok_or(Stall::NeedsInput { payload_left: remaining })?;
        }
        let piece = cx.driver.piece(connection, IoClass::Write, cx.client.disk(), offset, len);
        let piece = piece.ok_or(Stall::Blocked)?;
        if !has_payload {
            piece.data().fill(0);
        } else if cx.socket.receive_exact(piece.data()).is_err() {
            cx.in_flight.abort();
        }
        if cx.in_flight.is_aborted() {
            return Err(Stall::Blocked);
        }
        // The piece is shorter than was asked if it reaches the end of an object.
        let len = piece.len() as u64;
        cx.in_flight.slots[slot].pending_parts += 1;
        cx.driver.write(connection, piece, fua, cx.in_flight.slots.id(slot));
        self.state = State::Write(Write { offset: offset + len, ..write });
        if len == remaining {
            self.finish_payload(slot, cx.in_flight);
        }
        Ok(len)
    }

    fn finish_payload(&mut self, slot: usize, in_flight: &mut InFlight) {
        self.state = State::Header;
        in_flight.finish_part(slot, None);
    }

    fn answer_block_status(
        &mut self,
        slot: usize,
        max_extents: usize,
        cx: &mut Context<'_>,
    ) -> Step {
        let request = cx.in_flight.slots[slot].request;
        let (disk, negotiated) = (cx.client.disk(), cx.in_flight.negotiated());
        let send_queue = &mut cx.in_flight.send_queue;
        let mut reply = BlockStatus { send_queue, slot, request, max_extents };
        let len = reply.queue(disk, negotiated, self.baseline.as_ref()).ok_or(Stall::Blocked)?;
        self.state = State::Header;
        // Searching the volume's map is about as much work as copying a page.
        Ok(PAGE_BYTES + len as u64)
    }
}

/// Whether zeroing a range is quicker than writing it.
fn is_fast(action: Action, offset: u64, len: u64, disk: &Disk) -> bool {
    let is_hole_already = || {
        let extent = disk.extent(offset, len);
        extent.len == len && !extent.allocated
    };
    len >= FAST_ZEROES_BYTES || (action == Action::PunchHole && is_hole_already())
}

/// How many of the `wanted` payload bytes for `offset` have arrived. `None` if they are too few to
/// be worth a piece.
fn arrived_len(socket: &mut Socket, offset: u64, wanted: u64) -> Option<u64> {
    let mut arrived = socket.input.len() as u64;
    if arrived < wanted && wanted >= DIRECT_RECEIVE_BYTES {
        arrived += socket.bytes_in_kernel() as u64;
    }
    let shortest_piece = piece_len(offset, wanted, LONG_WRITE_BYTES);
    (arrived >= shortest_piece).then(|| piece_len(offset, wanted, arrived))
}
