//! Where a gateway checks for input in each poll, so that a request costs few system calls.
//!
//! Skipping a check is safe: the runner does not sleep while epoll has an event to report.

use std::time::Duration;

use crate::driver::ConnectionId;

/// After so many events in a row from one connection, its socket is read without asking epoll.
const BUSY_STREAK: u32 = 8;
/// Even then, one check in so many asks epoll, for the other connections and the listeners.
const CHECKS_PER_EPOLL: u32 = 8;
/// The longest that a connection's request goes unseen because of another's. A count of polls is no
/// such bound: one that copies long requests takes a thousand times as long as an idle one.
const MAX_UNSEEN_TIME: Duration = Duration::from_micros(100);

/// Where to check for input.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Check {
    Skip,
    /// Read this connection's socket.
    Socket(ConnectionId),
    Epoll,
}

#[derive(Debug, Default)]
pub(crate) struct PollPolicy {
    /// How many polls in a row have skipped their check.
    skipped: u32,
    /// Counts the checks, modulo [`CHECKS_PER_EPOLL`].
    checks: u32,
    /// The connection that epoll reported last.
    last_reported: ConnectionId,
    /// How many of epoll's events in a row were for `last_reported`, up to [`BUSY_STREAK`].
    streak: u32,
}

impl PollPolicy {
    /// The check for this poll. `has_replied` says whether the poll has just sent replies.
    /// `unseen_time` is the time since epoll was asked, or zero if there is only one connection.
    ///
    /// Clients have had no time to act on those replies, so this poll skips its check. The next
    /// poll does too, and after that one a thread that does not spin goes to sleep.
    pub(crate) fn next_check(&mut self, has_replied: bool, unseen_time: Duration) -> Check {
        if unseen_time >= MAX_UNSEEN_TIME {
            return Check::Epoll;
        }
        let is_first_skip = self.skipped == 0 && has_replied;
        let is_second_skip = self.skipped == 1;
        if is_first_skip || is_second_skip {
            self.skipped += 1;
            return Check::Skip;
        }
        self.skipped = 0;
        self.checks = (self.checks + 1) % CHECKS_PER_EPOLL;
        let (has_busy_connection, is_epoll_due) = (self.streak == BUSY_STREAK, self.checks == 0);
        if has_busy_connection && !is_epoll_due {
            Check::Socket(self.last_reported)
        } else {
            Check::Epoll
        }
    }

    /// Records that epoll has reported an event for `connection`.
    pub(crate) fn record_event(&mut self, connection: ConnectionId) {
        let is_same = connection == self.last_reported;
        self.streak = if is_same { BUSY_STREAK.min(self.streak + 1) } else { 1 };
        self.last_reported = connection;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_busy_connection_hides_no_other() {
        let mut policy = PollPolicy::default();
        (0..BUSY_STREAK).for_each(|_| policy.record_event(5));
        let checks: Vec<_> =
            (0..3 * CHECKS_PER_EPOLL).map(|_| policy.next_check(true, Duration::ZERO)).collect();
        let count = |wanted| checks.iter().filter(|&&check| check == wanted).count() as u32;
        assert_eq!((count(Check::Socket(5)), count(Check::Epoll)), (CHECKS_PER_EPOLL - 1, 1));

        policy.record_event(6);
        assert!(
            (0..CHECKS_PER_EPOLL).all(|_| policy.next_check(false, Duration::ZERO) == Check::Epoll)
        );
    }

    #[test]
    fn every_long_poll_is_followed_by_a_look_at_the_other_connections() {
        let mut policy = PollPolicy::default();
        (0..BUSY_STREAK).for_each(|_| policy.record_event(5));
        for has_replied in [true, false, true, true] {
            assert_eq!(policy.next_check(has_replied, MAX_UNSEEN_TIME), Check::Epoll);
        }
    }
}
