//! Copying one volume's log from the journal to the store.
//!
//! Records go to the store in *chunks*, several at a time. They count only once the log's head says
//! that the store has them. A chunk is always the same bytes at the same place, so it may be repeated.

use std::time::Instant;

use arrayvec::ArrayVec;
use commitlog::Head;
use xseg::{Fault, Header, Op};

use super::request::{Kind, STORE_RETRY, Sender};
use crate::disk::Window;
use crate::pins::Mark;

const MAX_CHUNKS: usize = 4;
/// A chunk is cut down to this while the port has no larger buffer.
const MIN_CHUNK_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, Debug)]
struct Chunk {
    number: u8,
    end: Mark,
    serial: u64,
    result: Option<Result<(), Fault>>,
}

/// The part of the log that a head in the store stands for.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Span {
    pub(super) tail: Mark,
    pub(super) end: Mark,
}

#[derive(Debug)]
pub(super) struct Shipper {
    /// As the store has it, but for `first`, which may be further on.
    head: Head,
    stored: Span,
    /// The store has answered every chunk before this.
    answered: Mark,
    sent: Mark,
    chunks: ArrayVec<Chunk, MAX_CHUNKS>,
    chunks_sent: u8,
    /// What the head in flight says, and the serial at which it was sent.
    head_in_flight: Option<(Span, u64)>,
    is_deleting: bool,
    /// No section from this number on exists.
    sections_end: u64,
    /// Somebody waits for the records of the batches up to this position.
    wanted: Option<u64>,
    retry_at: Option<Instant>,
}

impl Shipper {
    /// For a log whose `head` is in the store, and stands for `stored`.
    pub(super) fn new(head: Head, stored: Span, may_have_sections: bool) -> Self {
        Self {
            head,
            stored,
            answered: stored.end,
            sent: stored.end,
            chunks: ArrayVec::new(),
            chunks_sent: 0,
            head_in_flight: None,
            is_deleting: false,
            sections_end: if may_have_sections { head.sections().end } else { 0 },
            wanted: None,
            retry_at: None,
        }
    }

    pub(super) fn head(&self) -> &Head {
        &self.head
    }

    pub(super) fn stored(&self) -> Span {
        self.stored
    }

    /// Where the first record is that the store may lack.
    pub(super) fn answered(&self) -> Mark {
        self.answered
    }

    pub(super) fn sections(&self) -> std::ops::Range<u64> {
        self.head.sections().start..self.sections_end
    }

    pub(super) fn is_idle(&self) -> bool {
        self.chunks.is_empty() && self.head_in_flight.is_none() && !self.is_deleting
    }

    pub(super) fn retry_at(&self) -> Option<Instant> {
        self.retry_at
    }

    pub(super) fn end_back_off(&mut self, now: Instant) {
        self.retry_at.take_if(|at| now >= *at);
    }

    pub(super) fn want(&mut self, position: u64) {
        self.wanted = self.wanted.max(Some(position));
    }

    /// Notes that the log's record at `mark` comes in that batch, or in a later one.
    pub(super) fn skip_to(&mut self, mark: Mark) {
        let Span { tail, end } = &mut self.stored;
        let in_flight =
            self.head_in_flight.iter_mut().flat_map(|(span, _)| [&mut span.tail, &mut span.end]);
        let chunks = self.chunks.iter_mut().map(|chunk| &mut chunk.end);
        for known in [tail, end, &mut self.answered, &mut self.sent]
            .into_iter()
            .chain(in_flight)
            .chain(chunks)
        {
            if known.offset == mark.offset {
                known.position = known.position.max(mark.position);
            }
        }
    }

    /// The position from which it would ship a chunk now, if it would. The log ends at `end`.
    pub(super) fn next_position(&self, end: u64, chunk_bytes: usize) -> Option<u64> {
        let is_due =
            self.wanted >= Some(self.sent.position) || end - self.sent.offset >= chunk_bytes as u64;
        let has_failed = self.chunks.iter().any(|chunk| chunk.result.is_some_and(|it| it.is_err()));
        // Whoever deletes the log finds its sections from the head alone.
        let is_within_reach = self.head.sections().contains(&self.head.locate(self.sent.offset).0);
        let may_send =
            !self.chunks.is_full() && !has_failed && self.retry_at.is_none() && is_within_reach;
        (self.sent.offset < end && is_due && may_send).then_some(self.sent.position)
    }

    /// Ships the next chunk from `window`, which has its position. Returns false if there is no
    /// request for it.
    pub(super) fn send_chunk(
        &mut self,
        window: &Window,
        sender: &mut Sender<'_>,
        max_bytes: usize,
    ) -> bool {
        let (volume, session, start) = (sender.volume(), self.head.session, self.sent);
        let records = || {
            window.records(start.position).filter(move |(_, record, _)| {
                (record.volume, record.session) == (volume, session)
                    && record.offset >= start.offset
            })
        };
        let (section, offset) = self.head.locate(start.offset);
        let mut end = Mark { position: window.positions().end, ..start };
        for (position, record, _) in records() {
            assert_eq!(record.offset, end.offset, "a log has no gaps");
            if self.head.locate(record.offset).0 != section
                || record.end() - start.offset > max_bytes as u64
            {
                end.position = position;
                break;
            }
            end.offset = record.end();
        }
        let len = (end.offset - start.offset) as usize;
        if len == 0 {
            self.skip_to(end);
            return true;
        }
        let (header, object) =
            (Header::new(Op::Write).range(offset, len as u32), self.head.section(volume, section));
        let is_sent = sender.change(Kind::Chunk(self.chunks_sent), header, &object, |buffer| {
            for (_, record, bytes) in
                records().take_while(|(_, record, _)| record.offset < end.offset)
            {
                buffer.slice((record.offset - start.offset) as usize..).write(bytes);
            }
        });
        if !is_sent {
            return len / 2 >= MIN_CHUNK_BYTES && self.send_chunk(window, sender, len / 2);
        }
        self.chunks.push(Chunk {
            number: self.chunks_sent,
            end,
            serial: sender.serial(),
            result: None,
        });
        (self.sent, self.chunks_sent) = (end, self.chunks_sent.wrapping_add(1));
        self.sections_end = self.sections_end.max(section + 1);
        true
    }

    /// Stores a new head if the store has more chunks than its head says. `tail` is the first record
    /// that is needed; with `is_tail_due`, a new one is reason enough. Deletes sections behind the head.
    pub(super) fn maintain(
        &mut self,
        sender: &mut Sender<'_>,
        tail: Mark,
        is_tail_due: bool,
        durable: u64,
    ) {
        self.skip_to(tail);
        if self.retry_at.is_some() {
            return;
        }
        let has_news = self.answered.offset > self.stored.end.offset
            || (is_tail_due && tail.offset > self.stored.tail.offset);
        if has_news && self.head_in_flight.is_none() {
            let mut head = self.head;
            (head.tail, head.end, head.journal_position) =
                (tail.offset, self.answered.offset, durable);
            if sender.write_head(Kind::Head, &head) {
                self.head_in_flight = Some((Span { tail, end: self.answered }, sender.serial()));
            }
        }
        let (first, _) = self.head.locate(self.head.first);
        if first < self.head.locate(self.head.tail).0 && !self.is_deleting {
            self.is_deleting =
                sender.delete(Kind::Trim, &self.head.section(sender.volume(), first));
        }
    }

    /// Takes in a reply. An error has the fault, and the serial at which the request was sent.
    pub(super) fn replied(
        &mut self,
        kind: Kind,
        result: Result<(), Fault>,
        now: Instant,
    ) -> Result<(), (Fault, u64)> {
        let serial = match kind {
            Kind::Chunk(number) => self.chunk_replied(number, result),
            Kind::Head => {
                let (span, serial) = self.head_in_flight.take().expect("a head is in flight");
                if result.is_ok() {
                    (self.stored, self.head.tail, self.head.end) =
                        (span, span.tail.offset, span.end.offset);
                }
                serial
            }
            // Nobody waits for a delete, so its failure fails nobody.
            _ => {
                self.is_deleting = false;
                if result.is_ok() {
                    self.head.first = (self.head.locate(self.head.first).0 + 1)
                        * u64::from(self.head.section_bytes);
                }
                0
            }
        };
        result
            .inspect_err(|_| self.retry_at = Some(now + STORE_RETRY))
            .map_err(|fault| (fault, serial))
    }

    fn chunk_replied(&mut self, number: u8, result: Result<(), Fault>) -> u64 {
        let chunk = self.chunks.iter_mut().find(|it| it.number == number).expect("it is in flight");
        chunk.result = Some(result);
        let serial = chunk.serial;
        while self.chunks.first().is_some_and(|chunk| chunk.result == Some(Ok(()))) {
            self.answered = self.chunks.remove(0).end;
        }
        // The first of those that are left has failed, if all are back. Ship again from there.
        if self.chunks.iter().all(|chunk| chunk.result.is_some()) {
            self.chunks.clear();
            self.sent = self.answered;
        }
        serial
    }
}
