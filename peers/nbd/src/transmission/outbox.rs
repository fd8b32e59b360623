//! Replies on their way to the socket, many to a system call.

use std::collections::VecDeque;

use runtime::Buffer;
use vlmcd::Piece;
use xseg::Gather;

use super::reads::READ_PIECE_BYTES;
use crate::limits;
use crate::protocol::reply::{EXTENT_BYTES, Head};
use crate::socket::Socket;

/// A frame takes two at most.
const PARTS_PER_SEND: usize = 128;
const STATUS_BYTES: usize = limits::EXTENTS * EXTENT_BYTES;

#[derive(Debug)]
pub(super) enum Body {
    Text(&'static str),
    Piece(Piece),
    /// The next so many bytes of the outbox's extents.
    Extents(usize),
    /// The first so many bytes of the outbox's spill.
    Spilled(usize),
}

/// A reply, a chunk, or a later part of a simple reply, which has an empty head.
#[derive(Debug)]
pub(super) struct Frame {
    pub(super) slot: usize,
    /// Whether it ends its request.
    pub(super) last: bool,
    pub(super) head: Head,
    pub(super) body: Body,
}

impl Frame {
    fn len(&self) -> usize {
        let body = match &self.body {
            Body::Text(text) => text.len(),
            Body::Piece(piece) => piece.len(),
            Body::Extents(len) | Body::Spilled(len) => *len,
        };
        self.head.as_bytes().len() + body
    }
}

#[derive(Debug)]
pub(super) struct Outbox {
    frames: VecDeque<Frame>,
    /// How much of the first frame has been sent.
    sent: usize,
    /// The slot of a simple reply that has started before all its data is here, and how many
    /// frames may be sent. Nothing can come between its parts, so the other frames wait.
    stream: Option<(usize, usize)>,
    extents: Buffer,
    /// Stands in for a piece that was taken away when part of its frame had been sent.
    spill: Box<[u8]>,
}

impl Outbox {
    pub(super) fn new(max_pieces: usize) -> Self {
        Self {
            frames: VecDeque::with_capacity(limits::REQUESTS_IN_FLIGHT + max_pieces + 1),
            sent: 0,
            stream: None,
            extents: Buffer::new(2 * STATUS_BYTES),
            spill: vec![0; READ_PIECE_BYTES as usize].into(),
        }
    }

    pub(super) fn push(&mut self, frame: Frame) {
        match self.stream {
            Some((slot, sendable)) if slot == frame.slot => {
                self.stream = (!frame.last).then_some((slot, sendable + 1));
                self.frames.insert(sendable, frame);
            }
            _ => self.frames.push_back(frame),
        }
    }

    /// The slot whose reply has the socket to itself.
    pub(super) fn stream(&self) -> Option<usize> {
        self.stream.map(|(slot, _)| slot)
    }

    /// Gives the socket to `slot`, after the frames that are here.
    pub(super) fn open_stream(&mut self, slot: usize) {
        self.stream = Some((slot, self.frames.len()));
    }

    /// After [`shed`](Self::shed), gives the socket to a reply that is partly sent.
    pub(super) fn reopen_stream(&mut self, slot: usize) {
        self.stream = Some((slot, usize::from(self.sent > 0)));
    }

    /// Where a block status reply puts its extents, if the longest would fit.
    pub(super) fn extents(&mut self) -> Option<&mut Buffer> {
        (self.extents.room().len() >= STATUS_BYTES).then_some(&mut self.extents)
    }

    /// Sends until the socket is full, and hands over each frame that has gone.
    pub(super) fn send(&mut self, socket: &mut Socket, mut gone: impl FnMut(Frame)) {
        while self.sendable() > 0 && !socket.is_full() {
            self.sent += self.send_once(socket);
            while let Some(frame) = self.frames.pop_front_if(|frame| frame.len() <= self.sent) {
                self.sent -= frame.len();
                self.stream = self.stream.map(|(slot, sendable)| (slot, sendable - 1));
                if let Body::Extents(len) = frame.body {
                    self.extents.consume(len);
                }
                gone(frame);
            }
        }
    }

    fn sendable(&self) -> usize {
        self.stream.map_or(self.frames.len(), |(_, sendable)| sendable)
    }

    fn send_once(&self, socket: &mut Socket) -> usize {
        let mut parts = Gather::<PARTS_PER_SEND>::default();
        let (mut total, mut skip, mut extents) = (0, self.sent, self.extents.bytes());
        for frame in self.frames.iter().take(self.sendable().min(PARTS_PER_SEND / 2)) {
            total += frame.len() - skip;
            let head = frame.head.as_bytes();
            if skip < head.len() {
                parts.push_bytes(&head[skip..]);
            }
            let from = std::mem::take(&mut skip).saturating_sub(head.len());
            match &frame.body {
                Body::Text("") => true,
                Body::Text(text) => parts.push_bytes(&text.as_bytes()[from..]),
                Body::Piece(piece) => parts.push_data(piece.data().slice(from..)),
                Body::Spilled(len) => parts.push_bytes(&self.spill[from..*len]),
                Body::Extents(len) => {
                    let own;
                    (own, extents) = extents.split_at(*len);
                    parts.push_bytes(&own[from..])
                }
            };
        }
        socket.send(&parts, total)
    }

    /// Gives up every piece, with its frame's slot if the frame is withdrawn as well. That is all
    /// of them but one that is partly sent, whose data moves to the spill.
    pub(super) fn shed(&mut self, mut give_up: impl FnMut(Piece, Option<usize>)) {
        self.stream = None;
        let mut begun = self.sent > 0;
        self.frames.retain_mut(|frame| {
            let begun = std::mem::take(&mut begun);
            match std::mem::replace(&mut frame.body, Body::Text("")) {
                Body::Piece(piece) if begun => {
                    piece.data().read(&mut self.spill[..piece.len()]);
                    frame.body = Body::Spilled(piece.len());
                    give_up(piece, None);
                }
                Body::Piece(piece) => {
                    give_up(piece, Some(frame.slot));
                    return false;
                }
                other => frame.body = other,
            }
            true
        });
    }
}
