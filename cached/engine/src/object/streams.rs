//! Noticing sequential readers in one object, and deciding how far to read ahead of them.
//!
//! Each object follows its own few streams. So threads share no table, and a volume may have any
//! number of streams.

use std::ops::Range;

/// The window grows with the stream: quickly up to this size, and slowly beyond.
const USUAL_WINDOW_BYTES: u32 = 128 << 10;
/// A stream of this length, or of an eighth of the volume's share of the cache, is a scan.
const SCAN_BYTES: u64 = 64 << 20;

/// A guest's kernel that reads ahead by itself starts with a request of this length, or more.
const GUEST_WINDOW_BYTES: u32 = 16 << 10;
/// Such a guest's stream is taken for a short file until it has this length.
const SHORT_FILE_BYTES: u32 = 1 << 20;

#[derive(Clone, Copy, Debug, Default)]
struct Stream {
    /// Where the stream's next read will start.
    next: u32,
    /// How far it has been read ahead. That may be beyond this object's end.
    read_ahead_to: u32,
    /// How many bytes it has read, in earlier objects too. 0 marks an unused entry.
    length: u32,
    began_with_guest_window: bool,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct StreamLimits {
    pub(crate) object_bytes: u32,
    pub(crate) read_ahead_bytes: u64,
    /// The volume's quota, or the size of the cache.
    pub(crate) share_bytes: u64,
}

impl StreamLimits {
    /// Whether a run of reads or writes of this length is a scan.
    pub(crate) fn is_scan(self, bytes: u64) -> bool {
        bytes >= SCAN_BYTES.min(self.share_bytes / 8)
    }
}

/// What is worth reading ahead now.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ReadAhead {
    /// It may reach beyond this object's end.
    pub(crate) bytes: Range<u32>,
    pub(crate) stream_length: u32,
}

#[derive(Debug, Default)]
pub(crate) struct Streams {
    /// The most recently used is first.
    streams: [Stream; 3],
    /// The object was brought in by a stream's read-ahead, and nobody else has read it.
    is_only_streamed: bool,
    /// The bytes written since the object was last found to be overwritten.
    written_bytes: u32,
}

impl Streams {
    /// Takes over a stream from the object before this one. Its read-ahead has reached `end` here.
    pub(crate) fn inherit(&mut self, length: u32, end: u32, object_is_new: bool) {
        self.streams.rotate_right(1);
        self.streams[0] = Stream { next: 0, read_ahead_to: end, length, ..Stream::default() };
        self.is_only_streamed = object_is_new;
    }

    /// Notes a read, and returns whether it continues a stream. If not, it begins one.
    #[inline]
    pub(crate) fn note_read(&mut self, Range { start, end }: Range<u32>) -> bool {
        let streams = &mut self.streams;
        let Some(index) = streams.iter().position(|it| it.length > 0 && it.next == start) else {
            let (length, began_with_guest_window) =
                (end - start, end - start >= GUEST_WINDOW_BYTES);
            let stream = Stream { next: end, read_ahead_to: end, length, began_with_guest_window };
            *streams = [stream, streams[0], streams[1]];
            self.is_only_streamed = false;
            return false;
        };
        streams[..=index].rotate_right(1);
        streams[0].next = end;
        streams[0].length = streams[0].length.saturating_add(end - start);
        true
    }

    /// Notes a write, and returns whether a whole object's worth has now been written to one that
    /// nobody has read.
    #[inline]
    pub(crate) fn note_write(&mut self, bytes: u32, object_bytes: u32) -> bool {
        self.written_bytes = self.written_bytes.saturating_add(bytes);
        if self.written_bytes < object_bytes {
            return false;
        }
        self.written_bytes = 0;
        self.streams[0].length == 0
    }

    /// Whether the last read took a long scan to the end of an object that nobody else wanted.
    pub(crate) fn has_scan_passed(&self, limits: StreamLimits) -> bool {
        let Stream { next, length, .. } = self.streams[0];
        limits.is_scan(length.into()) && self.is_only_streamed && next == limits.object_bytes
    }

    /// Whether the last read is probably of a short file, which the guest reads ahead in by itself.
    pub(crate) fn is_in_short_file(&self) -> bool {
        self.streams[0].began_with_guest_window && self.streams[0].length < SHORT_FILE_BYTES
    }

    /// Extends the read-ahead of the stream that the last read continued, if it is running low.
    pub(crate) fn top_up(&mut self, limits: StreamLimits) -> Option<ReadAhead> {
        let stream = &mut self.streams[0];
        let largest = limits.read_ahead_bytes.min(limits.share_bytes / 16);
        let largest = largest.min(limits.object_bytes.into()) as u32;
        let wanted = stream.length.saturating_mul(4).min(USUAL_WINDOW_BYTES).max(stream.length / 8);
        let window = wanted.min(largest);
        // Waiting until half of the window is used gives the store few and large reads.
        let is_running_low = stream.read_ahead_to.saturating_sub(stream.next) <= window / 2;
        (window > 0 && is_running_low).then(|| {
            let bytes = stream.read_ahead_to.max(stream.next)..stream.next + window;
            stream.read_ahead_to = bytes.end;
            ReadAhead { bytes, stream_length: stream.length }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMITS: StreamLimits =
        StreamLimits { object_bytes: 4 << 20, read_ahead_bytes: 2 << 20, share_bytes: 1 << 30 };

    #[test]
    fn three_interleaved_streams_are_each_read_ahead_without_gap_or_overlap() {
        let mut streams = Streams::default();
        let starts = [0, 1 << 20, 2 << 20];
        assert!(starts.iter().all(|&start| !streams.note_read(start..start + 4096)));
        let mut read_ahead_to = starts.map(|start| start + 2 * 4096);
        for block in 1..100 {
            for (start, reached) in starts.iter().zip(&mut read_ahead_to) {
                let offset = start + block * 4096;
                assert!(streams.note_read(offset..offset + 4096));
                if let Some(ReadAhead { bytes, .. }) = streams.top_up(LIMITS) {
                    assert_eq!(bytes.start, std::mem::replace(reached, bytes.end));
                }
                assert!((offset + 2 * 4096..=offset + 4096 + USUAL_WINDOW_BYTES).contains(reached));
            }
        }
    }

    #[test]
    fn an_object_has_been_scanned_only_if_nobody_else_read_it() {
        for has_other_reader in [false, true] {
            let mut streams = Streams::default();
            streams.inherit(SCAN_BYTES as u32, 4096, true);
            assert!(!has_other_reader || !streams.note_read(512..1024));
            assert!(streams.note_read(0..LIMITS.object_bytes));
            assert_eq!(streams.has_scan_passed(LIMITS), !has_other_reader);
        }
    }
}
