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
    /// A new client has asked, and a hang-up could be hidden. It shows once the socket has been read
    /// or a reply has drawn a reset. So the answer is due a while after either of those.
    InDoubt {
        due: Option<Instant>,
    },
    /// The backlog counts the changes whose headers have not been taken in.
    Leaving(Backlog),
}

impl Transmission {
    /// Whether the connection needs a turn, now that its gateway has had inquiries.
    pub(crate) fn take_inquiries(&mut self) -> bool {
        let is_in_doubt = matches!(self.client_state, ClientState::InDoubt { .. });
        std::mem::take(&mut self.awaits_admission) | (!is_in_doubt && self.client.take_questions())
    }

    /// When the connection needs a turn, if its socket has been full since `full_since`.
    pub(crate) fn deadline(&self, full_since: Option<Instant>) -> Option<Instant> {
        match self.client_state {
            ClientState::InDoubt { due } => due,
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
        if let ClientState::InDoubt { due } = &mut self.client_state {
            if due.is_none() && (socket.has_sent || !socket.may_hide_hang_up()) {
                *due = Some(now + limits::RESET_TIME);
            }
            if due.is_none_or(|due| now < due) && !socket.is_ending() {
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
                (self.client_state, socket.has_sent) = (ClientState::InDoubt { due: None }, false);
            } else {
                self.client.answer();
            }
        }
        let is_overdue = self.deadline(full_since).is_some_and(|deadline| now >= deadline);
        let ClientState::Leaving(backlog) = &mut self.client_state else { return true };
        if socket.is_hung_up() && !backlog.disconnects {
            return false;
        }
        if is_overdue && socket.is_full() {
            // Replies that nobody reads must not hold up the changes behind them for ever.
            backlog.disconnects = true;
            socket.discard_output();
        }
        let backlog = *backlog;
        if !self.has_changes(backlog) {
            self.client.answer();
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
            if self.has_changes(backlog) {
                self.client.begin_leaving();
            }
        }
        is_leaving
    }

    fn has_changes(&self, backlog: Backlog) -> bool {
        backlog.changes > 0 || self.slots.iter().any(|it| it.serial != 0 && it.request.is_change())
    }
}
