//! Where a gateway looks for input, so that a request costs few system calls.
//!
//! A look that is left out loses nothing: the runner does not sleep while epoll has an event.

use crate::roster::Seat;

/// After so many events in a row from one connection, it is read without asking epoll.
const STREAK: u32 = 8;
/// Epoll still gets one look in so many, for the other connections and the listeners.
const LOOKS_PER_SWEEP: u32 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Look {
    Nowhere,
    /// Try this connection's socket.
    At(Seat),
    /// Ask epoll.
    Everywhere,
}

#[derive(Debug, Default)]
pub(crate) struct Lookout {
    /// How many rounds in a row have had no look.
    rests: u32,
    looks: u32,
    /// Whose event was the last, and how many in a row have been its.
    seat: Seat,
    streak: u32,
}

impl Lookout {
    /// Clients have had no time to act on replies just sent. So that round has no look, and neither
    /// has the next, after which a thread that does not spin goes to sleep.
    pub(crate) fn next(&mut self, replied: bool) -> Look {
        if matches!((self.rests, replied), (0, true) | (1, _)) {
            self.rests += 1;
            return Look::Nowhere;
        }
        self.rests = 0;
        self.looks = (self.looks + 1) % LOOKS_PER_SWEEP;
        if self.streak == STREAK && self.looks > 0 { Look::At(self.seat) } else { Look::Everywhere }
    }

    /// Epoll has reported `seat`.
    pub(crate) fn notice(&mut self, seat: Seat) {
        self.streak = if seat == self.seat { STREAK.min(self.streak + 1) } else { 1 };
        self.seat = seat;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_busy_connection_hides_no_other() {
        let mut lookout = Lookout::default();
        (0..STREAK).for_each(|_| lookout.notice(5));
        let looks: Vec<_> = (0..3 * LOOKS_PER_SWEEP).map(|_| lookout.next(true)).collect();
        let count = |wanted| looks.iter().filter(|&&look| look == wanted).count() as u32;
        assert_eq!((count(Look::At(5)), count(Look::Everywhere)), (LOOKS_PER_SWEEP - 1, 1));

        lookout.notice(6);
        assert!((0..LOOKS_PER_SWEEP).all(|_| lookout.next(false) == Look::Everywhere));
    }
}
