//! One connection: frames in, frames out, and the timers that tell when it is dead.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use arrayvec::ArrayVec;
use xseg::{Data, ObjectName, Request};

use crate::channel::Channel;
use crate::error::Break;
use crate::frame::{Frame, Incoming, MAX_PREFIX_BYTES, Outgoing, SLOTS};
use crate::greeting::Role;
use crate::wire::nothing;
use crate::{Config, Stream};

/// The most pieces that one call sends: two for each frame.
pub(crate) const MAX_PIECES: usize = 128;
/// How many frames, or events of the port, one poll takes.
pub(crate) const POLL_BATCH: usize = 64;
/// From this length on, a system call of its own costs a payload less than a copy would.
const LONG_PAYLOAD_BYTES: usize = 32 << 10;
const HEARTBEATS_PER_TIMEOUT: u32 = 4;

/// The request in each slot, while this end has it in hand.
pub(crate) type Requests = Box<[Option<Request>]>;

pub(crate) fn no_requests() -> Requests {
    (0..SLOTS).map(|_| None).collect()
}

#[derive(Debug)]
pub(crate) struct Link<S> {
    channel: Channel<S>,
    queue: VecDeque<Outgoing>,
    /// How much of the queue has been sent.
    sent_bytes: usize,
    /// The frame being received, and how much of its payload has been.
    current: Option<Incoming>,
    received_bytes: usize,
    /// How far to read past what is needed now.
    ahead: usize,
    timeout: Duration,
    /// Known from the other end's hello on.
    their_timeout: Option<Duration>,
    heard_at: Instant,
    spoke_at: Instant,
    stalled_since: Option<Instant>,
    /// Only a listener minds a stall: it may itself stop reading, for as long as its target needs.
    minds_stalls: bool,
}

impl<S: Stream> Link<S> {
    /// Starts the greeting, and queues a hello from `name`.
    pub(crate) fn new(
        stream: S,
        role: Role,
        name: &[u8],
        config: &Config,
        now: Instant,
    ) -> Result<Self, Break> {
        // A frame for each slot, and a hello, a heartbeat and a welcome.
        let mut queue = VecDeque::with_capacity(SLOTS + 3);
        queue.push_back(Outgoing::hello(name, config.link_timeout));
        Ok(Self {
            channel: Channel::new(stream, role, &config.security)?,
            queue,
            sent_bytes: 0,
            current: None,
            received_bytes: 0,
            ahead: usize::MAX,
            timeout: config.link_timeout,
            their_timeout: None,
            heard_at: now,
            spoke_at: now,
            stalled_since: None,
            minds_stalls: role == Role::Listener,
        })
    }

    pub(crate) fn stream(&self) -> &S {
        self.channel.stream()
    }

    /// The next frame. It stays the next until [`finish`](Self::finish) says true.
    pub(crate) fn peek(&mut self) -> Result<Option<Frame>, Break> {
        while self.current.is_none() {
            match Incoming::parse(self.channel.inbox.bytes())? {
                Some(incoming) => self.begin(incoming)?,
                None if self.channel.fill(nothing(), self.ahead)?.is_none() => break,
                None => {}
            }
        }
        Ok(self.current.as_ref().map(|incoming| incoming.frame))
    }

    /// The name in the frame that [`peek`](Self::peek) has just returned.
    pub(crate) fn name(&self) -> &ObjectName {
        &self.current.as_ref().expect("a frame was peeked at").name
    }

    fn begin(&mut self, incoming: Incoming) -> Result<(), Break> {
        match (incoming.frame, self.their_timeout) {
            (Frame::Hello { link_timeout }, None) => self.their_timeout = Some(link_timeout),
            (Frame::Hello { .. }, Some(_)) | (_, None) => {
                return Err(Break::Violation("a hello comes first, and only once"));
            }
            _ => {}
        }
        // Long payloads come in runs, and what is read ahead has to be copied.
        let is_long = incoming.payload_bytes >= LONG_PAYLOAD_BYTES;
        self.ahead = if is_long { MAX_PREFIX_BYTES } else { usize::MAX };
        self.channel.inbox.consume(incoming.prefix_bytes);
        (self.current, self.received_bytes) = (Some(incoming), 0);
        Ok(())
    }

    /// Receives the next frame's payload into `request`, whose buffer is long enough, or throws it
    /// away. Returns whether all of it has come.
    pub(crate) fn finish(&mut self, request: Option<&Request>) -> Result<bool, Break> {
        let total = self.current.as_ref().map_or(0, |incoming| incoming.payload_bytes);
        while self.received_bytes < total {
            let rest = request.map(|request| request.data().slice(self.received_bytes..total));
            let inbox = &mut self.channel.inbox;
            if inbox.is_empty() {
                let direct = rest.unwrap_or(nothing());
                let Some(count) = self.channel.fill(direct, self.ahead)? else { return Ok(false) };
                self.received_bytes += count;
            } else {
                let count = inbox.len().min(total - self.received_bytes);
                rest.inspect(|rest| rest.write(&inbox.bytes()[..count]));
                inbox.consume(count);
                self.received_bytes += count;
            }
        }
        self.current = None;
        Ok(true)
    }

    /// Notes that this end has chosen not to read, so that the silence is not the other's fault.
    pub(crate) fn excuse_silence(&mut self, now: Instant) {
        self.heard_at = now;
    }

    pub(crate) fn push(&mut self, frame: Outgoing) {
        self.queue.push_back(frame);
    }

    /// Sends a batch and checks the timers. Call it after receiving, so that an end that was itself
    /// held up finds what came meanwhile, and follow it with [`pop_sent`](Self::pop_sent).
    ///
    /// Returns whether any byte has moved since the last call.
    pub(crate) fn transmit(
        &mut self,
        requests: &[Option<Request>],
        now: Instant,
    ) -> Result<bool, Break> {
        if self.next_heartbeat().is_some_and(|due| now >= due) {
            self.push(Outgoing::heartbeat());
        }
        let (taken, offered) = self.send_batch(requests)?;
        self.sent_bytes += taken;

        let traffic = self.channel.take_traffic();
        // Until the hello nothing counts as heard, so a greeting cannot be dragged out.
        let is_greeted = self.their_timeout.is_some();
        if traffic.received && is_greeted {
            self.heard_at = now;
        }
        if traffic.sent {
            self.spoke_at = now;
        }
        let is_stalled = !traffic.sent && (offered || self.channel.has_backlog());
        self.stalled_since = (is_stalled && is_greeted && self.minds_stalls)
            .then(|| self.stalled_since.unwrap_or(now));
        if now >= self.heard_at + self.timeout {
            return Err(Break::Silent);
        }
        if self.stalled_since.is_some_and(|since| now >= since + self.timeout) {
            return Err(Break::Stalled);
        }
        Ok(traffic.sent || traffic.received || taken > 0)
    }

    /// Returns how many bytes were taken, and whether any were offered.
    fn send_batch(&mut self, requests: &[Option<Request>]) -> Result<(usize, bool), Break> {
        let mut pieces = ArrayVec::<Data<'_>, MAX_PIECES>::new();
        let mut skip = self.sent_bytes;
        for frame in self.queue.iter_mut().take(MAX_PIECES / 2) {
            let request = frame.slot.and_then(|slot| requests[slot].as_ref());
            let payload = request.map_or(nothing(), Request::data).slice(..frame.payload_bytes);
            for piece in [Data::from_slice(&mut frame.prefix), payload] {
                if skip < piece.len() {
                    pieces.push(piece.slice(skip..));
                }
                skip = skip.saturating_sub(piece.len());
            }
        }
        Ok((self.channel.send(&pieces)?, !pieces.is_empty()))
    }

    /// The slot of the next frame that has gone in full, and so needs its request no longer.
    pub(crate) fn pop_sent(&mut self) -> Option<usize> {
        loop {
            self.sent_bytes = self.sent_bytes.checked_sub(self.queue.front()?.len())?;
            if let Some(slot) = self.queue.pop_front()?.slot {
                return Some(slot);
            }
        }
    }

    fn next_heartbeat(&self) -> Option<Instant> {
        let is_idle = self.queue.is_empty() && !self.channel.has_backlog();
        let timeout = self.their_timeout.filter(|_| is_idle)?;
        Some(self.spoke_at + timeout / HEARTBEATS_PER_TIMEOUT)
    }

    /// When [`transmit`](Self::transmit) is due even if nothing moves.
    pub(crate) fn deadline(&self) -> Instant {
        let oldest = self.stalled_since.map_or(self.heard_at, |since| since.min(self.heard_at));
        let dead = oldest + self.timeout;
        self.next_heartbeat().map_or(dead, |due| due.min(dead))
    }

    /// A link that has lasted this long has carried data both ways: one that cannot would have
    /// been dropped by one end and then by the other.
    pub(crate) fn probation(&self) -> Duration {
        2 * (self.timeout + self.their_timeout.unwrap_or_default())
    }
}
