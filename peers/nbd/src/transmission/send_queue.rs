//! Replies that wait for the socket. Many are sent in one system call.

use std::collections::VecDeque;

use runtime::Buffer;
use vlmcd::Piece;
use xseg::Gather;

use crate::limits;
use crate::protocol::reply::{EXTENT_BYTES, ReplyHeader};
use crate::socket::Socket;

/// The longest piece of a read. Each send queue has private memory for a copy of one.
pub(super) const READ_PIECE_BYTES: u64 = 128 << 10;
/// The most buffers in one system call. A frame takes three at most: its header, body and trailer.
const IOVECS_PER_SEND: usize = 192;
/// The extents of the longest reply to a block status request.
const MAX_EXTENTS_BYTES: usize = limits::EXTENTS * EXTENT_BYTES;

/// What follows a frame's header.
#[derive(Debug)]
pub(super) enum Body {
    /// An error message, or nothing.
    Text(&'static str),
    /// Data of a read, which is sent straight from the segment.
    Piece(Piece),
    /// Nothing: the header says that this piece is a hole. The frame keeps the piece, so that the
    /// queue never has more frames than there are pieces.
    Hole(Piece),
    /// The next so many bytes of the queue's extent buffer.
    Extents(usize),
    /// The first so many bytes of the queue's bounce buffer.
    Bounced(usize),
}

/// A simple reply, a chunk of a structured reply, or a later piece of a simple reply's data. The
/// last kind has an empty header.
#[derive(Debug)]
pub(super) struct Frame {
    /// The slot of the request that it answers.
    pub(super) slot: usize,
    /// Whether it is that request's last frame.
    pub(super) is_last: bool,
    pub(super) header: ReplyHeader,
    pub(super) body: Body,
    /// The final chunk, after the last data of a read with `DF`. Otherwise it is empty.
    pub(super) trailer: ReplyHeader,
}

impl Frame {
    /// A frame with no trailer.
    pub(super) fn new(slot: usize, is_last: bool, header: ReplyHeader, body: Body) -> Self {
        Self { slot, is_last, header, body, trailer: ReplyHeader::default() }
    }

    fn body_len(&self) -> usize {
        match &self.body {
            Body::Text(text) => text.len(),
            Body::Piece(piece) => piece.len(),
            Body::Hole(_) => 0,
            Body::Extents(len) | Body::Bounced(len) => *len,
        }
    }

    fn len(&self) -> usize {
        self.header.as_bytes().len() + self.body_len() + self.trailer.as_bytes().len()
    }
}

/// A simple reply that has started before all its data was read. No other frame may come between
/// its pieces, so the frames of other requests wait behind it.
#[derive(Clone, Copy, Debug)]
struct StreamedReply {
    slot: usize,
    /// How many frames, from the front of the queue, may be sent. The reply's next piece is
    /// inserted after them.
    sendable_frames: usize,
}

#[derive(Debug)]
pub(super) struct SendQueue {
    frames: VecDeque<Frame>,
    /// How many bytes of the first frame have been sent.
    sent_bytes: usize,
    streamed: Option<StreamedReply>,
    /// The bodies of the queued block status replies, in order.
    extent_buffer: Buffer,
    /// A copy of the first frame's data, if its piece was taken back when the frame was partly
    /// sent.
    bounce_buffer: Box<[u8]>,
}

impl SendQueue {
    pub(super) fn new(max_pieces: usize) -> Self {
        Self {
            // A block status reply has up to two frames.
            frames: VecDeque::with_capacity(2 * limits::REQUESTS_IN_FLIGHT + max_pieces + 1),
            sent_bytes: 0,
            streamed: None,
            extent_buffer: Buffer::new(2 * MAX_EXTENTS_BYTES),
            bounce_buffer: vec![0; READ_PIECE_BYTES as usize].into(),
        }
    }

    pub(super) fn push(&mut self, frame: Frame) {
        match self.streamed {
            Some(StreamedReply { slot, sendable_frames }) if slot == frame.slot => {
                let continued = StreamedReply { slot, sendable_frames: sendable_frames + 1 };
                self.streamed = (!frame.is_last).then_some(continued);
                self.frames.insert(sendable_frames, frame);
            }
            _ => self.frames.push_back(frame),
        }
    }

    /// The slot whose reply has the socket to itself, if any.
    pub(super) fn streaming_slot(&self) -> Option<usize> {
        self.streamed.map(|reply| reply.slot)
    }

    /// Reserves the socket for the reply of `slot`, after the frames that are queued now.
    pub(super) fn start_streaming(&mut self, slot: usize) {
        self.streamed = Some(StreamedReply { slot, sendable_frames: self.frames.len() });
    }

    /// After [`take_pieces`](Self::take_pieces), reserves the socket for a reply that is partly
    /// sent.
    pub(super) fn resume_streaming(&mut self, slot: usize) {
        let sendable_frames = usize::from(self.sent_bytes > 0);
        self.streamed = Some(StreamedReply { slot, sendable_frames });
    }

    /// Whether the extents of the longest block status reply would fit.
    pub(super) fn has_room_for_extents(&mut self) -> bool {
        self.extent_buffer.room().len() >= MAX_EXTENTS_BYTES
    }

    /// The buffer for those extents.
    pub(super) fn extents(&mut self) -> &mut Buffer {
        &mut self.extent_buffer
    }

    /// Sends until the socket is full, and passes each frame that is completely sent to `on_sent`.
    pub(super) fn send(&mut self, socket: &mut Socket, mut on_sent: impl FnMut(Frame)) {
        while self.sendable_frames() > 0 && !socket.is_full() {
            self.sent_bytes += self.send_once(socket);
            while let Some(frame) = self.frames.pop_front_if(|it| it.len() <= self.sent_bytes) {
                self.sent_bytes -= frame.len();
                if let Some(reply) = &mut self.streamed {
                    reply.sendable_frames -= 1;
                }
                if let Body::Extents(len) = frame.body {
                    self.extent_buffer.consume(len);
                }
                on_sent(frame);
            }
        }
    }

    fn sendable_frames(&self) -> usize {
        self.streamed.map_or(self.frames.len(), |reply| reply.sendable_frames)
    }

    /// Makes one system call, and returns how many bytes it sent.
    fn send_once(&self, socket: &mut Socket) -> usize {
        let mut iovecs = Gather::<IOVECS_PER_SEND>::default();
        let mut total_bytes = 0;
        let mut extents = self.extent_buffer.bytes();
        // Only the first frame can be partly sent.
        let mut already_sent = self.sent_bytes;
        for frame in self.frames.iter().take(self.sendable_frames().min(IOVECS_PER_SEND / 3)) {
            total_bytes += frame.len() - already_sent;
            let header = frame.header.as_bytes();
            if already_sent < header.len() {
                iovecs.push_bytes(&header[already_sent..]);
            }
            let from = std::mem::take(&mut already_sent).saturating_sub(header.len());
            let trailer = &frame.trailer.as_bytes()[from.saturating_sub(frame.body_len())..];
            match &frame.body {
                _ if from >= frame.body_len() => true,
                Body::Hole(_) => true,
                Body::Text(text) => iovecs.push_bytes(&text.as_bytes()[from..]),
                Body::Piece(piece) => iovecs.push_data(piece.data().slice(from..)),
                Body::Bounced(len) => iovecs.push_bytes(&self.bounce_buffer[from..*len]),
                Body::Extents(len) => {
                    let own;
                    (own, extents) = extents.split_at(*len);
                    iovecs.push_bytes(&own[from..])
                }
            };
            if !trailer.is_empty() {
                iovecs.push_bytes(trailer);
            }
        }
        socket.send(&iovecs, total_bytes)
    }

    /// Takes every piece out of the queue, and passes it to `on_taken`.
    ///
    /// The piece's frame is removed too, and `on_taken` gets the frame's slot, whose data must be
    /// read again. The exception is a frame that is partly sent: it stays, with a copy of its data
    /// in the bounce buffer, and `on_taken` gets `None`.
    pub(super) fn take_pieces(&mut self, mut on_taken: impl FnMut(Piece, Option<usize>)) {
        self.streamed = None;
        let mut is_first = true;
        self.frames.retain_mut(|frame| {
            let is_partly_sent = std::mem::take(&mut is_first) && self.sent_bytes > 0;
            match std::mem::replace(&mut frame.body, Body::Text("")) {
                Body::Piece(piece) if is_partly_sent => {
                    piece.data().read(&mut self.bounce_buffer[..piece.len()]);
                    frame.body = Body::Bounced(piece.len());
                    on_taken(piece, None);
                }
                Body::Hole(piece) if is_partly_sent => on_taken(piece, None),
                Body::Piece(piece) | Body::Hole(piece) => {
                    on_taken(piece, Some(frame.slot));
                    return false;
                }
                other => frame.body = other,
            }
            true
        });
    }
}
