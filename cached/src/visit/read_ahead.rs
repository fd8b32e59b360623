//! Noticing sequential readers, and loading ahead of them.
//!
//! Each object follows its own few streams, so there is no table for threads to share and no limit
//! on the streams of a volume. A stream that nears the end of a numbered object is handed on to
//! the next by the read-ahead itself.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use xseg::{Flags, Header, Namespace, ObjectName, Op};

use super::Visit;
use crate::engine::Mode;
use crate::slots::Task;

/// The window grows with the stream: quickly up to this, and slowly beyond.
const USUAL_WINDOW: u32 = 128 << 10;
/// A stream this long, or an eighth of the cache, is a scan.
const SCAN_BYTES: u64 = 64 << 20;

#[derive(Clone, Copy, Debug, Default)]
struct Stream {
    /// Where its next read starts.
    next: u32,
    /// How far it has been read ahead, which may be into the next object.
    ahead: u32,
    /// How many bytes it has read; 0 if there is no stream.
    run: u32,
}

#[derive(Debug, Default)]
pub(crate) struct Streams {
    /// The most recently used first.
    streams: [Stream; 3],
    /// Nothing but one stream has wanted the object.
    only_streamed: bool,
}

/// What to read ahead, and for how long a stream.
pub(super) struct Ahead {
    bytes: Range<u32>,
    run: u32,
}

impl Visit<'_> {
    /// Notes a task's first arrival, and says what is now worth reading ahead.
    #[inline]
    pub(super) fn follow_stream(&mut self, task: &Task) -> Option<Ahead> {
        let (header, Range { start, end }) = (task.request.header(), task.range());
        let is_empty = self.object.owner.is_none();
        let Streams { streams, only_streamed } = &mut self.object.streams;
        if header.op == Op::Prefetch {
            if task.is_read_ahead && start == 0 {
                streams.rotate_right(1);
                (streams[0], *only_streamed) =
                    (Stream { next: 0, ahead: end, run: header.arg as u32 }, is_empty);
            }
            return None;
        }
        let Some(index) = streams.iter().position(|stream| stream.run > 0 && stream.next == start)
        else {
            *streams = [Stream { next: end, ahead: end, run: header.len }, streams[0], streams[1]];
            *only_streamed = false;
            return None;
        };
        streams[..=index].rotate_right(1);
        self.advance_stream(end, header.len)
    }

    fn advance_stream(&mut self, end: u32, len: u32) -> Option<Ahead> {
        let (engine, config) = (self.turn.engine, &self.turn.engine.config);
        let quota = u64::from(self.account().quota.load(Relaxed)) << engine.bucket_shift;
        let share = if quota == 0 { config.cache_size } else { quota.min(config.cache_size) };
        let Streams { streams: [stream, ..], only_streamed } = &mut self.object.streams;
        (stream.next, stream.run) = (end, stream.run.saturating_add(len));
        // What a scan has passed goes first, so that it leaves the working set alone.
        let is_scan = u64::from(stream.run) >= SCAN_BYTES.min(share / 8);
        if is_scan && *only_streamed && u64::from(end) == config.object_size {
            engine.objects.demote(self.entry);
        }
        let most = config.read_ahead.min(share / 16).min(config.object_size) as u32;
        let window = stream.run.saturating_mul(4).min(USUAL_WINDOW).max(stream.run / 8).min(most);
        // Topped up by halves, so that the store gets few and large reads.
        (window > 0 && stream.ahead.saturating_sub(end) <= window / 2).then(|| {
            let bytes = stream.ahead.max(end)..end + window;
            stream.ahead = bytes.end;
            Ahead { bytes, run: stream.run }
        })
    }

    /// Starts reading ahead of `read`. It is dropped at any shortage but that of buckets.
    pub(super) fn read_ahead(&mut self, read: &Header, Ahead { bytes, run }: Ahead) {
        let (name, size) = (self.entry.name(), self.turn.engine.config.object_size as u32);
        // An object that is larger than expected has no known end to cross.
        let edge = if read.offset < size.into() { size } else { xseg::MAX_OBJECT_BYTES as u32 };
        let header = Header::new(Op::Prefetch).lease(read.volume, read.epoch).arg(run.into());
        let header = header.flags(Flags(read.flags.0 & Flags::FROZEN.0));
        if let Ok(this) = ObjectName::new(Namespace::DATA, name) {
            self.prefetch(header, &this, bytes.start..bytes.end.min(edge));
        }
        // What follows a copy is most likely inherited too.
        let source = self.object.source();
        let (header, name) = source.as_ref().map_or((header, name), |(source, epoch)| {
            (header.lease(read.volume, *epoch).flags(Flags::FROZEN), source.as_bytes())
        });
        if bytes.end > edge
            && let Some(next) = next_object(name)
        {
            self.prefetch(
                header,
                &next,
                bytes.start.saturating_sub(edge)..(bytes.end - edge).min(size),
            );
        }
    }

    fn prefetch(&mut self, header: Header, object: &ObjectName, bytes: Range<u32>) {
        let engine = self.turn.engine;
        // Most of the port's requests must be left for the loads that these lead to.
        let limit = engine.port.segment().geometry().requests_per_port() / 4;
        let one_more = |count| (count < limit).then_some(count + 1);
        if !bytes.is_empty()
            && engine.mode() == Mode::Serving
            && let Some(mut request) = self.turn.local.endpoint.alloc(0)
            && engine.read_aheads.fetch_update(Relaxed, Relaxed, one_more).is_ok()
        {
            request.set(header.range(bytes.start.into(), bytes.len() as u32), object);
            self.turn.route_to(object, Task { is_read_ahead: true, ..Task::new(request) });
        }
    }
}

fn next_object(name: &[u8]) -> Option<ObjectName> {
    let prefix = &name[..name.len().checked_sub(8)?];
    ObjectName::numbered(
        Namespace::DATA,
        prefix,
        ObjectName::number_of(name, prefix)?.checked_add(1)?,
    )
    .ok()
}
