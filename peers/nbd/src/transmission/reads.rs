//! Reads: cut into pieces, sent in order, and started over if the client is too slow for them.

use std::cmp::Reverse;

use vlmcd::Piece;

use super::outbox::{Body, Frame};
use super::{Slot, TURN_BYTES, Transmission, cut, next_serial};
use crate::budget::Kind;
use crate::engine::Engine;
use crate::protocol::reply::{Code, Failure, Head};
use crate::socket::Socket;

/// Each connection keeps private room for one such piece.
pub(super) const READ_PIECE_BYTES: u64 = 128 << 10;
/// A simple reply cannot report an error once it has started, so it waits for this much data.
const GATHER_BYTES: u64 = 2 << 20;

impl Slot {
    /// Whether it is a read with data that the outbox has yet to get.
    fn is_reading(&self) -> bool {
        self.serial != 0 && self.request.is_read() && self.framed < self.end()
    }
}

impl Transmission {
    /// Says whether the turn ended with more to do.
    pub(super) fn start_reads(&mut self, socket: &Socket, engine: &mut Engine) -> bool {
        if socket.is_hung_up() {
            while let Some(&index) = self.reads.front() {
                self.fail_read(index, Failure(Code::Io, "the client has gone"), engine);
            }
        }
        let max = engine.max_piece_bytes(Kind::Read).min(READ_PIECE_BYTES);
        let mut spent = 0;
        while let Some(&index) = self.reads.front().filter(|_| !socket.is_full()) {
            let slot = self.slots[index];
            if spent >= TURN_BYTES {
                return true;
            }
            if slot.issued - slot.framed >= GATHER_BYTES {
                self.start_stream(index);
            }
            let len = cut(slot.issued, slot.end() - slot.issued, max);
            let Some(piece) =
                engine.piece(self.seat, Kind::Read, self.client.disk(), slot.issued, len)
            else {
                // To wait for pieces while holding others could deadlock.
                self.start_stream(index);
                break;
            };
            let slot = &mut self.slots[index];
            spent += piece.len() as u64;
            slot.issued += piece.len() as u64;
            slot.pending += 1;
            if slot.issued == slot.end() {
                self.reads.pop_front();
            }
            engine.read(piece, self.ticket(index));
        }
        false
    }

    /// Starts a simple reply with the data that is here. Earlier reads must have landed, or their
    /// pieces would wait behind a reply that needs them to go on.
    fn start_stream(&mut self, index: usize) {
        let slot = &self.slots[index];
        if !self.terms.structured
            && self.outbox.stream().is_none()
            && slot.issued > slot.framed
            && !self.slots.iter().any(|slot| slot.is_reading() && slot.pending > 0)
        {
            self.outbox.open_stream(index);
            self.frame_early(index);
        }
    }

    pub(super) fn land_read(
        &mut self,
        index: usize,
        piece: Piece,
        failure: Option<Failure>,
        engine: &mut Engine,
    ) {
        if let Some(failure) = failure {
            self.broken |= self.outbox.stream() == Some(index);
            engine.release(self.seat, piece);
            return self.fail_read(index, failure, engine);
        }
        let slot = &mut self.slots[index];
        slot.pending -= 1;
        let whole = slot.pending == 0 && slot.issued == slot.end();
        let may_send = whole || self.terms.structured || self.outbox.stream() == Some(index);
        if may_send && piece.offset() == slot.framed {
            self.frame(index, piece);
        } else {
            self.early.push((index, piece));
        }
        if may_send {
            self.frame_early(index);
        }
    }

    fn frame_early(&mut self, index: usize) {
        while let Some(at) = self.early.iter().position(|(owner, piece)| {
            *owner == index && piece.offset() == self.slots[index].framed
        }) {
            let (_, piece) = self.early.swap_remove(at);
            self.frame(index, piece);
        }
    }

    fn frame(&mut self, index: usize, piece: Piece) {
        let slot = &mut self.slots[index];
        slot.framed += piece.len() as u64;
        let (cookie, last) = (slot.request.cookie, slot.framed == slot.end());
        let head = match self.terms.structured {
            true => Head::data(cookie, piece.offset(), piece.len(), last),
            false if piece.offset() == slot.request.offset => Head::simple(cookie, None),
            false => Head::default(),
        };
        self.outbox.push(Frame { slot: index, last, head, body: Body::Piece(piece) });
    }

    /// Answers at once. The read's other jobs find its serial changed when they land.
    fn fail_read(&mut self, index: usize, failure: Failure, engine: &mut Engine) {
        self.reads.retain(|&read| read != index);
        for (_, piece) in self.early.extract_if(.., |(owner, _)| *owner == index) {
            engine.release(self.seat, piece);
        }
        self.slots[index].failure = Some(failure);
        self.answer(index);
    }

    /// Gives back every piece. What has not been sent is read again when the client makes room:
    /// a read that is still in flight may see any write made meanwhile.
    pub(crate) fn shed(&mut self, engine: &mut Engine) {
        self.outbox.shed(|piece, withdrawn| {
            if let Some(slot) = withdrawn.map(|index| &mut self.slots[index]) {
                slot.framed = slot.framed.min(piece.offset());
            }
            engine.release(self.seat, piece);
        });
        self.early.drain(..).for_each(|(_, piece)| engine.release(self.seat, piece));

        let has_socket = |slot: &Slot| !self.terms.structured && slot.framed > slot.request.offset;
        self.reads.clear();
        self.reads.extend((0..self.slots.len()).filter(|&index| self.slots[index].is_reading()));
        let age = |slot: &Slot| Reverse(self.serials.wrapping_sub(slot.serial));
        let order = |&index: &usize| (!has_socket(&self.slots[index]), age(&self.slots[index]));
        self.reads.make_contiguous().sort_unstable_by_key(order);
        for &index in &self.reads {
            let slot = &mut self.slots[index];
            self.serials = next_serial(self.serials);
            (slot.serial, slot.pending, slot.issued) = (self.serials, 0, slot.framed);
            if has_socket(slot) {
                self.outbox.reopen_stream(index);
            }
        }
    }
}
