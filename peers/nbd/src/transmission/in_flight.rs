//! A connection's requests in flight and their replies: what reads, writes and commands all use.

use super::send_queue::{Body, Frame, SendQueue};
use super::slots::{Slot, Slots};
use crate::driver::{ConnectionId, Driver};
use crate::protocol::Negotiated;
use crate::protocol::reply::{Failure, ReplyHeader};
use crate::socket::Socket;

/// How many bytes a connection receives, and how many it starts to read, each time that it is
/// served. So few stay in the processor's cache until the next poll passes them on.
pub(super) const BATCH_BYTES: u64 = 512 << 10;

#[derive(Debug)]
pub(super) struct InFlight {
    pub(super) slots: Slots,
    pub(super) send_queue: SendQueue,
    connection: ConnectionId,
    negotiated: Negotiated,
    is_aborted: bool,
}

impl InFlight {
    pub(super) fn new(
        connection: ConnectionId,
        negotiated: Negotiated,
        max_read_pieces: usize,
    ) -> Self {
        let (slots, send_queue) = (Slots::new(), SendQueue::new(max_read_pieces));
        Self { slots, send_queue, connection, negotiated, is_aborted: false }
    }

    pub(super) fn connection(&self) -> ConnectionId {
        self.connection
    }

    pub(super) fn negotiated(&self) -> Negotiated {
        self.negotiated
    }

    /// Gives up on the connection, where the protocol leaves no way on but a hard disconnect.
    /// Nothing more is sent.
    pub(super) fn abort(&mut self) {
        self.is_aborted = true;
    }

    pub(super) fn is_aborted(&self) -> bool {
        self.is_aborted
    }

    /// Records that one part of a write or command is done, and answers the request after the last.
    ///
    /// Even a request that has failed waits for all its parts. Otherwise one of them could
    /// overwrite what the client writes after the reply.
    pub(super) fn finish_part(&mut self, index: usize, failure: Option<Failure>) {
        let slot = &mut self.slots[index];
        slot.failure = slot.failure.or(failure);
        slot.pending_parts -= 1;
        if slot.pending_parts == 0 {
            self.answer(index);
        }
    }

    /// Queues a request's final reply, which carries its error, if any, and no data.
    pub(super) fn answer(&mut self, index: usize) {
        let Slot { request, failure, .. } = self.slots[index];
        let cookie = request.cookie;
        let (header, message) = match (self.negotiated.structured_replies, failure) {
            (true, Some(failure)) => (ReplyHeader::error(cookie, failure), failure.1),
            // Once structured replies are negotiated, a read must not get a simple one.
            (true, None) if request.is_read() => (ReplyHeader::none(cookie), ""),
            _ => (ReplyHeader::simple(cookie, failure.map(|failure| failure.0)), ""),
        };
        self.slots.retire(index);
        let body = Body::Text(message);
        self.send_queue.push(Frame::new(index, true, header, body));
    }

    /// Sends queued replies until the socket is full, and frees their pieces and slots. Returns
    /// whether any frame was sent to its end.
    pub(super) fn send(&mut self, socket: &mut Socket, driver: &mut Driver) -> bool {
        if self.is_aborted {
            return false;
        }
        let mut has_sent = false;
        self.send_queue.send(socket, |Frame { slot, is_last, body, .. }| {
            has_sent = true;
            if let Body::Piece(piece) | Body::Hole(piece) = body {
                driver.release(self.connection, piece);
            }
            if is_last {
                self.slots.remove(slot);
            }
        });
        has_sent
    }
}
