//! NBD's handshake phase: connects the protocol's state machine to a socket, the volumes and the
//! time.

use std::sync::Arc;
use std::time::{Duration, Instant};

use vlmcd::{Attachment, Baseline};
use xseg::Gather;

use crate::exports::{Exports, LookupResult, Obtained, PendingLookup};
use crate::limits;
use crate::progress::Progress;
use crate::protocol::Negotiated;
use crate::protocol::handshake::{Handshake, Next};
use crate::protocol::refusal::{Reason, Refusal};
use crate::scope::Scope;
use crate::socket::Socket;

/// How many steps a handshake takes each time that it is served. A step handles one message or
/// receives once.
const STEPS_PER_SERVE: usize = 16;

#[derive(Debug)]
pub(crate) struct Negotiation {
    handshake: Handshake,
    /// The one export that the client may reach, if it is limited to one.
    scope: Option<Arc<Scope>>,
    /// The replies to send. No option is read until they have all gone, so they cannot pile up.
    output: Vec<u8>,
    sent_bytes: usize,
    next: Next,
    /// The lookup in progress, and the time that the handshake had left when it began. The lookup
    /// has its own time limit, and does not count against the handshake.
    lookup: Option<(PendingLookup, Duration)>,
    /// The client's attachment to the volume that it has opened.
    attachment: Option<Attachment>,
    /// The snapshot that the client has last selected, and the id of the volume to compare it with.
    baseline: Option<(Baseline, u64)>,
    /// When the lookup in progress times out, or else the handshake.
    deadline: Instant,
}

impl Negotiation {
    /// With a `refusal`, the server is full, and gives that error to every option.
    pub(crate) fn new(refusal: Option<Refusal>, scope: Option<Arc<Scope>>, now: Instant) -> Self {
        let mut output = Vec::new();
        let mut handshake = Handshake::new(&mut output);
        if let Some(refusal) = refusal {
            handshake.refuse_all_options(refusal);
        }
        handshake.set_description(scope.as_ref().and_then(|it| it.export.description.clone()));
        let deadline = now + limits::HANDSHAKE_TIME;
        Self {
            handshake,
            scope,
            output,
            sent_bytes: 0,
            next: Next::Receive,
            lookup: None,
            attachment: None,
            baseline: None,
            deadline,
        }
    }

    pub(crate) fn deadline(&self) -> Instant {
        self.deadline
    }

    pub(crate) fn is_looking_up(&self) -> bool {
        self.lookup.is_some()
    }

    /// What the transmission phase needs, once the handshake's last reply has been sent.
    pub(crate) fn take_result(&mut self) -> Option<(Attachment, Negotiated, Option<Baseline>)> {
        match self.next {
            Next::Transmit(negotiated) if self.output.is_empty() => {
                let attachment = self.attachment.take()?;
                // The export's name may have passed to another volume since the selection.
                let baseline = self.baseline.take().filter(|(_, id)| *id == attachment.disk().id());
                Some((attachment, negotiated, baseline.map(|(baseline, _)| baseline)))
            }
            _ => None,
        }
    }

    pub(crate) fn serve(
        &mut self,
        socket: &mut Socket,
        exports: &Exports,
        now: Instant,
    ) -> Progress {
        if let Some((lookup, _)) = self.lookup.as_ref().filter(|_| now >= self.deadline) {
            self.resume(Err(lookup.timeout()), now);
        }
        if now >= self.deadline || socket.is_hung_up() {
            return Progress::Finished;
        }
        for _ in 0..STEPS_PER_SERVE {
            if !self.send(socket) {
                return Progress::Blocked;
            }
            match &self.next {
                Next::Close => return Progress::Finished,
                Next::Transmit(_) => return Progress::Runnable,
                Next::LookUp(question) => {
                    if self.lookup.is_none() {
                        let lookup =
                            exports.start(question, self.scope.as_ref().map(|it| &it.export));
                        self.lookup = Some((lookup, self.deadline - now));
                        self.deadline = now + limits::LOOKUP_TIME;
                    }
                    if !self.poll_lookup(exports, now) {
                        return Progress::Blocked;
                    }
                }
                Next::Receive => {
                    if let Some(progress) = self.receive(socket) {
                        return progress;
                    }
                }
            }
        }
        Progress::Runnable
    }

    /// Handles one message, or receives more input. Returns `Some` if it could do neither.
    fn receive(&mut self, socket: &mut Socket) -> Option<Progress> {
        match self.handshake.receive(socket.input.bytes(), &mut self.output) {
            Some((used, next)) => {
                socket.input.consume(used);
                self.next = next;
                None
            }
            None if socket.receive(usize::MAX) > 0 => None,
            None => Some(if socket.has_ended() { Progress::Finished } else { Progress::Blocked }),
        }
    }

    /// Sends the pending replies, and returns whether they have all gone.
    fn send(&mut self, socket: &mut Socket) -> bool {
        let unsent = &self.output[self.sent_bytes..];
        if !unsent.is_empty() && !socket.is_full() {
            let mut iovecs = Gather::<1>::default();
            iovecs.push_bytes(unsent);
            self.sent_bytes += socket.send(&iovecs, unsent.len());
        }
        if self.sent_bytes == self.output.len() {
            (self.output, self.sent_bytes) = (Vec::new(), 0);
        }
        self.output.is_empty()
    }

    /// Checks on the lookup in progress, and returns whether it has just completed.
    pub(crate) fn poll_lookup(&mut self, exports: &Exports, now: Instant) -> bool {
        let only = self.scope.as_ref().map(|scope| &scope.export);
        let result = self.lookup.as_mut().and_then(|(lookup, _)| exports.poll(lookup, only));
        result.map(|result| self.resume(result, now)).is_some()
    }

    /// Ends the lookup in progress with `result`, and restarts the handshake's clock.
    fn resume(&mut self, result: LookupResult, now: Instant) {
        let Some((_, time_left)) = self.lookup.take() else { return };
        self.deadline = now + time_left;
        let found = result.map(|(found, obtained)| {
            match obtained {
                Some(Obtained::Attachment(attachment)) => self.attachment = Some(attachment),
                Some(Obtained::Baseline(baseline, id)) if self.handshake.is_selecting() => {
                    self.baseline = Some((baseline, id));
                }
                _ => {}
            }
            found
        });
        self.next = self.handshake.resume(found, &mut self.output);
    }

    /// Fails the lookup in progress, if any, and every later option.
    pub(crate) fn shut_down(&mut self, now: Instant) {
        let refusal = Refusal::new(Reason::Shutdown, "the server is shutting down");
        if let Next::LookUp(_) = self.next {
            self.lookup = None;
            self.next = self.handshake.resume(Err(refusal.clone()), &mut self.output);
        }
        self.handshake.refuse_all_options(refusal);
        self.deadline = self.deadline.min(now + limits::SHUTDOWN_HANDSHAKE_TIME);
    }
}
