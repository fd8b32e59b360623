//! The top layer of a connection: frames in, frames out, heartbeats and timeouts.

use std::time::{Duration, Instant};

use xseg::{Data, ObjectName};

use crate::channel::Channel;
use crate::config::Config;
use crate::disconnect::Disconnect;
use crate::frame::{Frame, Incoming, MAX_PREFIX_BYTES, Outgoing};
use crate::handshake::Role;
use crate::keepalive::Keepalive;
use crate::send_queue::SendQueue;
use crate::slot::Slot;
use crate::transport::Stream;
use crate::wire::no_data;

/// The most frames that an end receives from one link in one poll.
pub(crate) const FRAMES_PER_POLL: usize = 64;
/// From this length on, it is cheaper to receive a payload with a system call of its own than to
/// copy it out of a buffer.
const LONG_PAYLOAD_BYTES: usize = 32 << 10;

/// One connection between a connector and a listener.
///
/// A frame is received in two steps, so that its payload can go straight into a request's buffer:
/// [`peek`](Self::peek) returns what the frame is, and
/// [`receive_payload`](Self::receive_payload) completes it.
#[derive(Debug)]
pub(crate) struct Link<S> {
    channel: Channel<S>,
    keepalive: Keepalive,
    send_queue: SendQueue,
    /// The frame being received.
    incoming: Option<Incoming>,
    /// How much of that frame's payload has been received.
    received_bytes: usize,
    /// How many bytes to read beyond those that are needed now.
    read_ahead: usize,
}

impl<S: Stream> Link<S> {
    /// Starts the handshake, and queues a hello from `name`.
    pub(crate) fn new(
        stream: S,
        role: Role,
        name: &[u8],
        config: &Config,
        now: Instant,
    ) -> Result<Self, Disconnect> {
        let timeout = config.link_times_out_after();
        let mut send_queue = SendQueue::new();
        send_queue.push(Outgoing::hello(name, timeout));
        Ok(Self {
            channel: Channel::new(stream, role, config.security())?,
            keepalive: Keepalive::new(role, timeout, now),
            send_queue,
            incoming: None,
            received_bytes: 0,
            read_ahead: usize::MAX,
        })
    }

    pub(crate) fn stream(&self) -> &S {
        self.channel.stream()
    }

    /// The next frame, if its prefix has arrived. The first is always a hello. The same frame is
    /// returned until [`receive_payload`](Self::receive_payload) has completed it.
    pub(crate) fn peek(&mut self) -> Result<Option<Frame>, Disconnect> {
        while self.incoming.is_none() {
            if let Some(incoming) = Incoming::parse(self.channel.buffered())? {
                self.start_frame(incoming)?;
            } else if self.channel.receive(no_data(), self.read_ahead)?.is_none() {
                break;
            }
        }
        Ok(self.incoming.as_ref().map(|incoming| incoming.frame))
    }

    /// The name in the frame that [`peek`](Self::peek) has returned.
    pub(crate) fn peeked_name(&self) -> &ObjectName {
        &self.peeked().name
    }

    fn peeked(&self) -> &Incoming {
        self.incoming.as_ref().expect("peek has returned a frame")
    }

    fn start_frame(&mut self, incoming: Incoming) -> Result<(), Disconnect> {
        match (incoming.frame, self.keepalive.has_seen_hello()) {
            (Frame::Hello { link_timeout }, false) => self.keepalive.note_hello(link_timeout),
            (Frame::Hello { .. }, true) | (_, false) => {
                return Err(Disconnect::Violation("a hello comes first, and only once"));
            }
            (_, true) => {}
        }
        // A long payload is usually followed by another. Whatever is read ahead has to be copied,
        // so after a long payload read no more than the next prefix.
        let is_long = incoming.payload_bytes >= LONG_PAYLOAD_BYTES;
        self.read_ahead = if is_long { MAX_PREFIX_BYTES } else { usize::MAX };
        self.channel.consume(incoming.prefix_bytes);
        self.incoming = Some(incoming);
        self.received_bytes = 0;
        Ok(())
    }

    /// Receives more of the peeked frame's payload into `buffer`, which must be long enough.
    /// Without a buffer the payload is discarded. Returns whether the frame is complete.
    pub(crate) fn receive_payload(&mut self, buffer: Option<Data<'_>>) -> Result<bool, Disconnect> {
        let total = self.peeked().payload_bytes;
        while self.received_bytes < total {
            let unfilled = buffer.map(|buffer| buffer.slice(self.received_bytes..total));
            let buffered = self.channel.buffered();
            if buffered.is_empty() {
                match self.channel.receive(unfilled.unwrap_or(no_data()), self.read_ahead)? {
                    Some(count) => self.received_bytes += count,
                    None => return Ok(false),
                }
            } else {
                let count = buffered.len().min(total - self.received_bytes);
                if let Some(unfilled) = unfilled {
                    unfilled.write(&buffered[..count]);
                }
                self.channel.consume(count);
                self.received_bytes += count;
            }
        }
        self.incoming = None;
        Ok(true)
    }

    /// Restarts the receive timeout. An end that has chosen not to read calls this in each poll,
    /// since it cannot tell whether the other end is silent.
    pub(crate) fn reset_receive_timeout(&mut self, now: Instant) {
        self.keepalive.reset_receive_timeout(now);
    }

    /// Queues a frame. Its slot must keep its request until [`pop_sent`](Self::pop_sent) has
    /// returned that slot.
    pub(crate) fn queue(&mut self, frame: Outgoing) {
        self.send_queue.push(frame);
    }

    /// Sends a batch of frames and checks the timeouts. `buffer_of` returns the buffer of the
    /// request in a slot. Returns whether any byte has moved, either way, since the last call.
    ///
    /// Call this after receiving: an end that was itself paused then sees what has arrived
    /// meanwhile, and does not time out. Follow it with [`pop_sent`](Self::pop_sent).
    pub(crate) fn transmit<'a>(
        &mut self,
        buffer_of: impl Fn(Slot) -> Option<Data<'a>>,
        now: Instant,
    ) -> Result<bool, Disconnect> {
        if self.heartbeat_due().is_some_and(|due| now >= due) {
            self.queue(Outgoing::heartbeat());
        }
        let (taken, had_frames) = {
            let batch = self.send_queue.next_batch(buffer_of);
            (self.channel.send(&batch)?, !batch.is_empty())
        };
        self.send_queue.advance(taken);

        let traffic = self.channel.take_traffic();
        let has_output = had_frames || self.channel.has_unsent_records();
        self.keepalive.update(traffic, has_output, now)?;
        Ok(traffic.sent || traffic.received || taken > 0)
    }

    /// The slot of the next call or answer that has been sent in full.
    pub(crate) fn pop_sent(&mut self) -> Option<Slot> {
        self.send_queue.pop_sent()
    }

    fn heartbeat_due(&self) -> Option<Instant> {
        let is_idle = self.send_queue.is_empty() && !self.channel.has_unsent_records();
        if is_idle { self.keepalive.heartbeat_due() } else { None }
    }

    /// When [`transmit`](Self::transmit) must be called even if there is no traffic.
    pub(crate) fn deadline(&self) -> Instant {
        let expiry = self.keepalive.expiry();
        self.heartbeat_due().map_or(expiry, |due| due.min(expiry))
    }

    /// The age at which this link is known to work in both directions.
    pub(crate) fn proven_after(&self) -> Duration {
        self.keepalive.proven_after()
    }
}
