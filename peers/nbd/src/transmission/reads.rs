//! Reads: they are cut into pieces, sent in order, and restarted if the client is too slow.
//!
//! A structured reply sends each piece as a chunk, as soon as the pieces before it have gone. A
//! simple reply is one header and then all the data, and cannot report an error after the header.
//! So it normally waits until all its pieces are here. One that is long, or runs short of pieces,
//! is *streamed* instead: it starts early, and has the socket to itself until it ends. A read with
//! `DF` is answered like a simple reply, under the header of one chunk. A final chunk follows, which can
//! report an error.

use std::cmp::Reverse;
use std::collections::VecDeque;

use gateway::IoClass;
use vlmcd::{Disk, Piece};

use super::in_flight::{BATCH_BYTES, InFlight};
use super::send_queue::{Body, Frame, READ_PIECE_BYTES};
use super::slots::Slot;
use crate::driver::{Driver, piece_len};
use crate::limits::REQUESTS_IN_FLIGHT;
use crate::protocol::Negotiated;
use crate::protocol::reply::{Code, Failure, ReplyHeader};
use crate::socket::Socket;

/// A simple reply is streamed once it holds this much data.
const STREAM_AFTER_BYTES: u64 = 2 << 20;

#[derive(Debug)]
pub(super) struct Reads {
    /// The slots of the reads that have pieces left to submit, oldest first.
    unsubmitted: VecDeque<usize>,
    /// Pieces that have been read but cannot be queued for sending yet, each with its slot.
    held_pieces: Vec<(usize, Piece)>,
}

impl Reads {
    pub(super) fn new(max_pieces: usize) -> Self {
        Self {
            unsubmitted: VecDeque::with_capacity(REQUESTS_IN_FLIGHT),
            held_pieces: Vec::with_capacity(max_pieces),
        }
    }

    /// Adds the read in slot `index`, for the next [`submit`](Self::submit).
    pub(super) fn push(&mut self, index: usize) {
        self.unsubmitted.push_back(index);
    }

    /// Submits pieces, oldest read first, unless the socket is full. Returns true if it stopped
    /// only because it had submitted a whole batch.
    pub(super) fn submit(
        &mut self,
        socket: &Socket,
        disk: &Disk,
        in_flight: &mut InFlight,
        driver: &mut Driver,
    ) -> bool {
        if socket.is_hung_up() {
            while let Some(&index) = self.unsubmitted.front() {
                self.fail(index, Failure(Code::Io, "the client has gone"), in_flight, driver);
            }
        }
        if socket.is_full() {
            return false;
        }
        let connection = in_flight.connection();
        let mut submitted_bytes = 0;
        while let Some(&index) = self.unsubmitted.front() {
            if submitted_bytes >= BATCH_BYTES {
                return true;
            }
            let slot = in_flight.slots[index];
            if slot.submitted_to - slot.queued_to >= STREAM_AFTER_BYTES {
                self.try_start_streaming(index, in_flight);
            }
            let max_len = driver.max_piece_bytes(IoClass::Read).min(READ_PIECE_BYTES);
            let offset = slot.submitted_to;
            let len = piece_len(offset, slot.end() - offset, max_len);
            let Some(piece) = driver.piece(connection, IoClass::Read, disk, offset, len) else {
                // Send the pieces that this read holds: waiting for more with them could deadlock.
                self.try_start_streaming(index, in_flight);
                break;
            };
            let slot = &mut in_flight.slots[index];
            submitted_bytes += piece.len() as u64;
            slot.submitted_to += piece.len() as u64;
            slot.pending_parts += 1;
            if slot.submitted_to == slot.end() {
                self.unsubmitted.pop_front();
            }
            driver.read(connection, piece, in_flight.slots.id(index));
        }
        false
    }

    /// Starts a simple reply with the data that is here, if that is possible now.
    fn try_start_streaming(&mut self, index: usize, in_flight: &mut InFlight) {
        let slots = &in_flight.slots;
        let has_one_header = !is_chunked(&slots[index], in_flight.negotiated());
        let is_socket_free = in_flight.send_queue.streaming_slot().is_none();
        let has_data = slots[index].submitted_to > slots[index].queued_to;
        if !(has_one_header && is_socket_free && has_data) {
            return;
        }
        // An earlier read that completed later would keep its pieces behind this reply, which may
        // need those very pieces to go on.
        let has_jobs_in_flight = slots.unfinished_reads().any(|it| slots[it].pending_parts > 0);
        if !has_jobs_in_flight {
            in_flight.send_queue.start_streaming(index);
            self.queue_held_pieces(index, in_flight);
        }
    }

    /// Takes a piece that the driver has read, or failed to read, for slot `index`.
    pub(super) fn complete(
        &mut self,
        index: usize,
        piece: Piece,
        failure: Option<Failure>,
        in_flight: &mut InFlight,
        driver: &mut Driver,
    ) {
        let is_streaming = in_flight.send_queue.streaming_slot() == Some(index);
        if is_streaming && in_flight.negotiated().structured_replies && failure.is_some() {
            // The chunk's length has been promised, so it is padded.
            piece.data().fill(0);
            in_flight.slots[index].failure = failure;
        } else if let Some(failure) = failure {
            if is_streaming {
                // The reply's header has promised success.
                in_flight.abort();
            }
            driver.release(in_flight.connection(), piece);
            return self.fail(index, failure, in_flight, driver);
        }
        let is_chunked = is_chunked(&in_flight.slots[index], in_flight.negotiated());
        let slot = &mut in_flight.slots[index];
        slot.pending_parts -= 1;
        let has_all_data = slot.pending_parts == 0 && slot.submitted_to == slot.end();
        let may_send = has_all_data || is_chunked || is_streaming;
        if may_send && piece.offset() == slot.queued_to {
            queue_piece(index, piece, in_flight);
        } else {
            self.held_pieces.push((index, piece));
        }
        if may_send {
            self.queue_held_pieces(index, in_flight);
        }
    }

    /// Moves a read's held pieces to the send queue, in order, up to the first gap.
    fn queue_held_pieces(&mut self, index: usize, in_flight: &mut InFlight) {
        while let Some(position) = self.held_pieces.iter().position(|(owner, piece)| {
            *owner == index && piece.offset() == in_flight.slots[index].queued_to
        }) {
            let (_, piece) = self.held_pieces.swap_remove(position);
            queue_piece(index, piece, in_flight);
        }
    }

    /// Answers a read with an error at once. Its jobs in flight become stale.
    fn fail(
        &mut self,
        index: usize,
        failure: Failure,
        in_flight: &mut InFlight,
        driver: &mut Driver,
    ) {
        self.unsubmitted.retain(|&read| read != index);
        for (_, piece) in self.held_pieces.extract_if(.., |(owner, _)| *owner == index) {
            driver.release(in_flight.connection(), piece);
        }
        in_flight.slots[index].failure = Some(failure);
        in_flight.answer(index);
    }

    /// Gives every piece back to the driver, because the client is not reading its replies.
    ///
    /// Data that was not sent is read again when the client makes room. It may have changed by
    /// then, which NBD allows: a read that is still in flight may see any write made meanwhile.
    pub(super) fn release_pieces(&mut self, in_flight: &mut InFlight, driver: &mut Driver) {
        let connection = in_flight.connection();
        let negotiated = in_flight.negotiated();
        let InFlight { slots, send_queue, .. } = in_flight;
        send_queue.take_pieces(|piece, unsent_slot| {
            if let Some(index) = unsent_slot {
                slots[index].queued_to = slots[index].queued_to.min(piece.offset());
            }
            driver.release(connection, piece);
        });
        self.held_pieces.drain(..).for_each(|(_, piece)| driver.release(connection, piece));

        // A simple reply that is partly sent must be finished first. The others go oldest first.
        let is_partly_sent =
            |slot: &Slot| !is_chunked(slot, negotiated) && slot.queued_to > slot.request.offset;
        self.unsubmitted.clear();
        self.unsubmitted.extend(slots.unfinished_reads());
        let order = |&index: &usize| (!is_partly_sent(&slots[index]), Reverse(slots.age(index)));
        self.unsubmitted.make_contiguous().sort_unstable_by_key(order);
        for &index in &self.unsubmitted {
            slots.restart_read(index);
            if is_partly_sent(&slots[index]) {
                send_queue.resume_streaming(index);
            }
        }
    }
}

/// Whether each piece of the read in `slot` is sent as a chunk of its own.
fn is_chunked(slot: &Slot, negotiated: Negotiated) -> bool {
    negotiated.structured_replies && !slot.request.forbids_fragments()
}

/// Gives the next piece of the read in slot `index` to the send queue.
fn queue_piece(index: usize, piece: Piece, in_flight: &mut InFlight) {
    let negotiated = in_flight.negotiated();
    let slot = &mut in_flight.slots[index];
    slot.queued_to += piece.len() as u64;
    let (request, is_last) = (slot.request, slot.queued_to == slot.end());
    let (cookie, offset, is_chunked) =
        (request.cookie, piece.offset(), is_chunked(slot, negotiated));
    let is_hole_chunk = is_chunked && piece.is_hole();
    let header = if is_hole_chunk {
        ReplyHeader::hole(cookie, offset, piece.len(), is_last)
    } else if is_chunked {
        ReplyHeader::data(cookie, offset, piece.len(), is_last)
    } else if offset != request.offset {
        ReplyHeader::default()
    } else if negotiated.structured_replies {
        ReplyHeader::data(cookie, offset, request.len as usize, false)
    } else {
        ReplyHeader::simple(cookie, None)
    };
    let trailer = match slot.failure {
        _ if !is_last || is_chunked || !negotiated.structured_replies => ReplyHeader::default(),
        Some(Failure(code, _)) => ReplyHeader::error(cookie, Failure(code, "")),
        None => ReplyHeader::none(cookie),
    };
    let body = if is_hole_chunk { Body::Hole(piece) } else { Body::Piece(piece) };
    in_flight.send_queue.push(Frame { slot: index, is_last, header, body, trailer });
}
