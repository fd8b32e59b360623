//! The frames that wait to be sent on one connection.

use std::collections::VecDeque;

use arrayvec::ArrayVec;
use xseg::Data;

use crate::frame::Outgoing;
use crate::slot::Slot;
use crate::transport::MAX_SEND_PIECES;
use crate::wire::no_data;

/// A frame for each slot, and a hello, a welcome and a heartbeat.
const CAPACITY: usize = Slot::COUNT + 3;
/// A frame is two pieces: its prefix and its payload.
const FRAMES_PER_BATCH: usize = MAX_SEND_PIECES / 2;

/// Frames in the order in which they are sent. A send may stop at any byte.
#[derive(Debug)]
pub(crate) struct SendQueue {
    frames: VecDeque<Outgoing>,
    /// How many bytes have been sent, counted from the start of the first frame.
    sent_bytes: usize,
}

impl SendQueue {
    pub(crate) fn new() -> Self {
        Self { frames: VecDeque::with_capacity(CAPACITY), sent_bytes: 0 }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.frames.is_empty()
    }

    pub(crate) fn push(&mut self, frame: Outgoing) {
        assert!(self.frames.len() < CAPACITY, "a slot has more than one frame queued");
        self.frames.push_back(frame);
    }

    /// The next unsent bytes, as pieces of which none is empty. `buffer_of` returns the buffer of
    /// the request in a slot, if the slot has a request.
    pub(crate) fn next_batch<'a, 'buffer: 'a>(
        &'a mut self,
        buffer_of: impl Fn(Slot) -> Option<Data<'buffer>>,
    ) -> ArrayVec<Data<'a>, MAX_SEND_PIECES> {
        let mut batch = ArrayVec::new();
        let mut skip = self.sent_bytes;
        for frame in self.frames.iter_mut().take(FRAMES_PER_BATCH) {
            let buffer = frame.slot().and_then(&buffer_of).unwrap_or(no_data());
            for piece in frame.pieces(buffer) {
                if skip < piece.len() {
                    batch.push(piece.slice(skip..));
                }
                skip = skip.saturating_sub(piece.len());
            }
        }
        batch
    }

    /// Notes that the first `count` bytes of the last batch have been sent.
    pub(crate) fn advance(&mut self, count: usize) {
        self.sent_bytes += count;
    }

    /// Removes fully sent frames up to the first call or answer, and returns that frame's slot.
    pub(crate) fn pop_sent(&mut self) -> Option<Slot> {
        loop {
            self.sent_bytes = self.sent_bytes.checked_sub(self.frames.front()?.len())?;
            if let Some(slot) = self.frames.pop_front()?.slot() {
                return Some(slot);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::slot::CallId;

    fn contents(piece: &Data<'_>) -> Vec<u8> {
        let mut bytes = vec![0; piece.len()];
        piece.read(&mut bytes);
        bytes
    }

    #[test]
    fn a_send_resumes_at_any_byte_and_frees_a_slot_only_after_the_last() {
        let slot = Slot::new(7).unwrap();
        let mut buffer = *b"payload, and the rest of the buffer";
        let buffer = Data::from_slice(&mut buffer);
        let unsent = |queue: &mut SendQueue| -> Vec<u8> {
            queue.next_batch(|_| Some(buffer)).iter().flat_map(contents).collect()
        };
        let mut queue = SendQueue::new();
        queue.push(Outgoing::heartbeat());
        queue.push(Outgoing::answer(CallId { slot, serial: 1 }, Ok(0), 7));
        let all = unsent(&mut queue);
        assert_eq!(&all[128..], b"payload");

        for sent in 1..=all.len() {
            queue.advance(1);
            assert_eq!(queue.pop_sent(), (sent == all.len()).then_some(slot));
            assert_eq!(unsent(&mut queue), all[sent..]);
        }
        assert!(queue.is_empty());
    }
}
