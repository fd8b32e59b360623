//! What becomes of a client's queued requests when it goes, and who must wait for them.
//!
//! A client that has hung up without a disconnect request is dead, and its requests are dropped. One
//! that has sent that request, or has only shut its sending side, is leaving: its requests are
//! carried out, and the volume's other clients wait for the changes among them.

use std::time::Instant;

use super::Transmission;
use super::intake::Intake;
use crate::limits;
use crate::protocol::request::Backlog;
use crate::socket::Socket;

/// What is known of a client's future.
#[derive(Clone, Copy, Debug)]
pub(super) enum ClientState {
    Staying,
    /// A new client has asked, and a hang-up could be hidden.
    InDoubt(Doubt),
    /// The backlog counts the changes whose headers have not been taken in.
    Leaving(Backlog),
}

/// A hidden hang-up shows once the socket has been read or a reply has drawn a reset.
#[derive(Clone, Copy, Debug)]
pub(super) struct Doubt {
    /// When to answer: a while after a reply, or after the socket was read if it stays so.
    pub(super) due: Option<Instant>,
    has_replied: bool,
    /// When the new clients may begin to read. `None` once they may.
    reads_due: Option<Instant>,
}

impl Doubt {
    fn new(socket: &mut Socket, now: Instant) -> Self {
        socket.has_sent = false;
        Self { due: None, has_replied: false, reads_due: Some(now + limits::DOUBT_TIME) }
    }

    /// Says whether the socket now tells the truth about the client.
    fn is_settled(&mut self, socket: &mut Socket, now: Instant) -> bool {
        if self.due.is_some_and(|due| now >= due) {
            socket.refresh();
        }
        if !self.has_replied {
            let due = now + limits::RESET_TIME;
            self.has_replied = socket.has_sent;
            self.due = if self.has_replied {
                Some(due)
            } else if socket.may_hide_hang_up() {
                // A dead client's kernel goes on sending what it had queued.
                None
            } else {
                self.due.or(Some(due))
            };
        }
        self.due.is_some_and(|due| now >= due) || socket.is_ending()
    }
}

impl Transmission {
    /// Whether the connection needs a turn, now that its gateway has had inquiries.
    pub(crate) fn take_inquiries(&mut self) -> bool {
        let is_in_doubt = matches!(self.client_state, ClientState::InDoubt(_));
        std::mem::take(&mut self.awaits_admission) | (is_in_doubt || self.client.take_questions())
    }

    /// When the connection needs a turn, if its socket has been full since `full_since`.
    pub(crate) fn deadline(&self, full_since: Option<Instant>) -> Option<Instant> {
        match self.client_state {
            ClientState::InDoubt(doubt) => doubt.due.into_iter().chain(doubt.reads_due).min(),
            ClientState::Leaving(_) if self.client.is_awaited() => {
                full_since.map(|since| since + limits::UNREAD_REPLY_TIME)
            }
            _ => None,
        }
    }

    /// Whether a client that was thought to stay has given a sign of going, or been asked about.
    #[inline]
    pub(super) fn has_news(&self, socket: &Socket) -> bool {
        socket.is_ending() || matches!(self.intake, Intake::Ended) || self.client.is_awaited()
    }

    /// Brings the client's state up to date, and lets other clients go on if they can. Returns false
    /// if the client is dead.
    #[cold]
    pub(super) fn review_client(
        &mut self,
        socket: &mut Socket,
        full_since: Option<Instant>,
        now: Instant,
    ) -> bool {
        if let ClientState::InDoubt(doubt) = &mut self.client_state {
            if !doubt.is_settled(socket, now) {
                // A question must be older than the sign that answers it.
                if doubt.due.is_none() {
                    self.client.take_questions();
                }
                doubt.reads_due.take_if(|due| now >= *due);
                if doubt.reads_due.is_none() {
                    self.client.allow_reads();
                }
                return true;
            }
            self.client_state = ClientState::Staying;
            if !self.notice_departure(socket) {
                self.client.answer();
            }
        }
        self.client.take_questions();
        if let ClientState::Staying = self.client_state
            && !self.notice_departure(socket)
        {
            if self.client.is_awaited() && socket.may_hide_hang_up() {
                self.client_state = ClientState::InDoubt(Doubt::new(socket, now));
            } else {
                self.client.answer();
            }
        }
        let is_overdue = self.deadline(full_since).is_some_and(|deadline| now >= deadline);
        let ClientState::Leaving(backlog) = self.client_state else { return true };
        if socket.is_hung_up() && !backlog.disconnects {
            return false;
        }
        if !self.has_changes(backlog) {
            self.client.answer();
        } else if is_overdue && socket.is_full() {
            // Replies that nobody reads must not hold up the changes behind them for ever.
            self.client_state = ClientState::Leaving(Backlog { disconnects: true, ..backlog });
            socket.discard_output();
        }
        true
    }

    /// Looks for the end of the client's input, and says whether it has come.
    fn notice_departure(&mut self, socket: &mut Socket) -> bool {
        socket.refresh();
        let payload = match self.intake {
            Intake::Write { slot, offset, zeros: false, .. } => {
                Some(self.slots[slot].end() - offset)
            }
            Intake::Skip { remaining, .. } => Some(remaining),
            Intake::Header | Intake::Write { .. } | Intake::Status { .. } => Some(0),
            Intake::Ended => None,
        };
        let backlog = match payload {
            Some(payload) => Backlog::of(socket.peek().get(payload as usize..).unwrap_or(&[])),
            None => Backlog { changes: 0, disconnects: self.has_disconnected },
        };
        let is_leaving = backlog.disconnects || payload.is_none() || socket.is_ending();
        if is_leaving {
            self.client_state = ClientState::Leaving(backlog);
            // A client that waits for an earlier one must not make that one wait in turn. It begins
            // to leave when its first change is admitted.
            self.was_admitted |= self.client.is_admitted();
            if self.was_admitted && self.has_changes(backlog) {
                self.client.begin_leaving();
            }
        }
        is_leaving
    }

    fn has_changes(&self, backlog: Backlog) -> bool {
        backlog.changes > 0 || self.slots.iter().any(|it| it.serial != 0 && it.request.is_change())
    }
}
