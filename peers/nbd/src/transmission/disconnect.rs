//! What becomes of a client's queued requests when it goes, and which other clients must wait.
//!
//! - A client that has hung up without `NBD_CMD_DISC` is *dead*. Its requests are dropped.
//! - A client that has sent `NBD_CMD_DISC`, or has only shut its sending side, is *leaving*. Its
//!   requests are carried out, and the volume's other clients wait for the *changes* among them:
//!   the writes, trims and zeroes.
//!
//! A new client of a volume must not have its writes overwritten by an old one's. So it asks about
//! each earlier client, through vlmcd's [`Attachment`], and waits for the answers. This module
//! answers once its client is known to stay, or has no changes left.

use std::time::Instant;

use vlmcd::{Attachment, Disk};

use super::slots::Slots;
use crate::limits;
use crate::protocol::request::QueuedRequests;
use crate::socket::Socket;

/// How far the receiver has got in the client's input.
#[derive(Clone, Copy, Debug)]
pub(super) enum InputPosition {
    /// The next header comes after so many more bytes of a payload.
    Open { payload_left: u64 },
    /// No more requests will be taken.
    Ended { by_disconnect_request: bool },
}

#[derive(Clone, Copy, Debug)]
enum State {
    /// Nothing shows that the client is going.
    Connected,
    /// A new client has asked about this one, and TCP could be hiding a hang-up.
    Checking(LivenessCheck),
    /// The client has sent its last request. This describes those that have not been taken yet.
    Leaving(QueuedRequests),
}

/// Finds out whether a TCP client is alive while its FIN could be stuck behind unread data.
///
/// A hang-up comes to light in two ways: a reply to a dead client draws a reset, or the socket is
/// read far enough for the FIN to arrive. The client counts as alive if neither shows a hang-up
/// within [`limits::RESET_TIME`].
#[derive(Clone, Copy, Debug)]
struct LivenessCheck {
    /// When the client counts as alive. `None` while no reply has been sent and the socket is still
    /// backed up.
    alive_at: Option<Instant>,
    /// Whether a reply has been sent since the check began.
    has_replied: bool,
    /// When the new clients may read, even if the check has not ended. `None` once they may.
    allow_reads_at: Option<Instant>,
}

impl LivenessCheck {
    fn new(socket: &mut Socket, now: Instant) -> Self {
        socket.reset_has_sent();
        let allow_reads_at = Some(now + limits::LIVENESS_CHECK_TIME);
        Self { alive_at: None, has_replied: false, allow_reads_at }
    }

    /// Advances the check, and returns whether the socket now shows the client's true state.
    fn poll(&mut self, socket: &mut Socket, now: Instant) -> bool {
        if self.has_waited(now) {
            socket.refresh();
        }
        if !self.has_replied {
            let after_reset_time = now + limits::RESET_TIME;
            self.has_replied = socket.has_sent();
            self.alive_at = if self.has_replied {
                Some(after_reset_time)
            } else if socket.may_hide_hang_up() {
                // More input proves nothing: a dead client's kernel sends what it had queued.
                None
            } else {
                self.alive_at.or(Some(after_reset_time))
            };
        }
        self.has_waited(now) || socket.is_ending()
    }

    fn has_waited(&self, now: Instant) -> bool {
        self.alive_at.is_some_and(|alive_at| now >= alive_at)
    }
}

/// A connection's place among the clients of its volume.
#[derive(Debug)]
pub(super) struct Client {
    attachment: Attachment,
    state: State,
    /// Whether the next request is a change that has to wait for another client.
    awaits_admission: bool,
    /// Whether, at some time, this client has had no other client to wait for.
    was_admitted: bool,
}

impl Client {
    pub(super) fn new(mut attachment: Attachment) -> Self {
        // Questions that came during the handshake are answered when the connection is first
        // served.
        attachment.take_questions();
        let was_admitted = attachment.is_admitted();
        Self { attachment, state: State::Connected, awaits_admission: false, was_admitted }
    }

    #[inline]
    pub(super) fn disk(&self) -> &Disk {
        self.attachment.disk()
    }

    /// Whether the client's next request, which is a change, may start now. If so, it must.
    pub(super) fn admit_change(&mut self) -> bool {
        if !self.attachment.is_admitted() {
            self.awaits_admission = true;
            return false;
        }
        self.was_admitted = true;
        self.attachment.mark_as_writer();
        if let State::Leaving(queued) = &mut self.state {
            self.attachment.begin_leaving();
            queued.changes = queued.changes.saturating_sub(1);
        }
        true
    }

    /// Called when some client of the gateway has been asked about, or admitted. Returns whether it
    /// may be this one, so that its connection needs to be served.
    pub(super) fn take_inquiries(&mut self) -> bool {
        let awaited_admission = std::mem::take(&mut self.awaits_admission);
        // During a check, only `update` knows whether it is safe to take new questions.
        let is_checking = matches!(self.state, State::Checking(_));
        let is_asked_about = is_checking || self.attachment.take_questions();
        awaited_admission || is_asked_about
    }

    /// When [`update`](Self::update) has to run even if nothing happens. `full_since` is when the
    /// socket became full, if it is.
    pub(super) fn deadline(&self, full_since: Option<Instant>) -> Option<Instant> {
        match self.state {
            State::Checking(check) => check.alive_at.into_iter().chain(check.allow_reads_at).min(),
            State::Leaving(_) if self.attachment.is_awaited() => {
                full_since.map(|since| since + limits::UNREAD_REPLY_TIME)
            }
            _ => None,
        }
    }

    /// Whether [`update`](Self::update) could have anything to do. It has not for a client that
    /// simply does I/O.
    #[inline]
    pub(super) fn needs_update(&self, socket: &Socket, has_input_ended: bool) -> bool {
        let may_be_going = socket.is_ending() || has_input_ended;
        !matches!(self.state, State::Connected) || may_be_going || self.attachment.is_awaited()
    }

    /// Whether serving the connection has brought up something for another update to act on.
    #[inline]
    pub(super) fn has_changed(&self, socket: &mut Socket, has_input_ended: bool) -> bool {
        match self.state {
            State::Connected => self.needs_update(socket, has_input_ended),
            State::Checking(check) => check.alive_at.is_none() && !socket.may_hide_hang_up(),
            State::Leaving(_) => self.is_dead(socket),
        }
    }

    /// Whether the client has hung up without a disconnect request, as of the last update.
    pub(super) fn is_dead(&self, socket: &Socket) -> bool {
        matches!(self.state, State::Leaving(queued) if socket.is_hung_up() && !queued.disconnects)
    }

    /// Brings the client's state up to date, and lets the clients that wait for it go on if they
    /// can.
    #[cold]
    pub(super) fn update(
        &mut self,
        socket: &mut Socket,
        position: InputPosition,
        slots: &Slots,
        full_since: Option<Instant>,
        now: Instant,
    ) {
        if let State::Checking(_) = self.state {
            if !self.poll_check(socket, now) {
                return;
            }
            self.state = State::Connected;
            if !self.detect_leaving(socket, position, slots) {
                self.attachment.answer();
            }
        }
        self.attachment.take_questions();
        if let State::Connected = self.state
            && !self.detect_leaving(socket, position, slots)
        {
            if self.attachment.is_awaited() && socket.may_hide_hang_up() {
                self.state = State::Checking(LivenessCheck::new(socket, now));
            } else {
                self.attachment.answer();
            }
        }

        let State::Leaving(queued) = self.state else { return };
        if self.is_dead(socket) {
            // The other clients go on when the attachment is dropped, with the requests.
            return;
        }
        let is_overdue = self.deadline(full_since).is_some_and(|deadline| now >= deadline);
        if !has_changes(queued, slots) {
            self.attachment.answer();
        } else if is_overdue && socket.is_full() {
            // Replies that nobody reads must not hold up the changes behind them for ever. Drop the
            // replies, and treat the client as one that has disconnected in good order.
            self.state = State::Leaving(QueuedRequests { disconnects: true, ..queued });
            socket.discard_output();
        }
    }

    /// Advances the liveness check, and returns whether it has ended.
    fn poll_check(&mut self, socket: &mut Socket, now: Instant) -> bool {
        let State::Checking(check) = &mut self.state else { return true };
        if check.poll(socket, now) {
            return true;
        }
        // A sign of life answers only the questions that came before it. Once the check has seen
        // one, newer questions are left for the next check.
        if check.alive_at.is_none() {
            self.attachment.take_questions();
        }
        check.allow_reads_at.take_if(|time| now >= *time);
        if check.allow_reads_at.is_none() {
            self.attachment.allow_reads();
        }
        false
    }

    /// Looks ahead in the input for the client's last request. If that has arrived, marks the
    /// client as leaving and returns true.
    fn detect_leaving(
        &mut self,
        socket: &mut Socket,
        position: InputPosition,
        slots: &Slots,
    ) -> bool {
        socket.refresh();
        let queued = match position {
            InputPosition::Open { payload_left } => {
                let input = socket.peek();
                let queued =
                    QueuedRequests::scan(input.get(payload_left as usize..).unwrap_or(&[]));
                if !queued.disconnects && !socket.is_ending() {
                    return false;
                }
                queued
            }
            InputPosition::Ended { by_disconnect_request } => {
                QueuedRequests { changes: 0, disconnects: by_disconnect_request }
            }
        };
        self.state = State::Leaving(queued);
        // A client that still waits for an earlier one must not make that one wait too, or the two
        // would deadlock. `admit_change` announces its leaving instead.
        self.was_admitted |= self.attachment.is_admitted();
        if self.was_admitted && has_changes(queued, slots) {
            self.attachment.begin_leaving();
        }
        true
    }
}

/// Whether a leaving client has changes that are queued or in flight.
fn has_changes(queued: QueuedRequests, slots: &Slots) -> bool {
    queued.changes > 0 || slots.has_unfinished_changes()
}
