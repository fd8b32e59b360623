//! The timers of one connection: when to send a heartbeat, and when the connection is dead.

use std::time::{Duration, Instant};

use crate::disconnect::Disconnect;
use crate::handshake::Role;
use crate::wire::Traffic;

const HEARTBEATS_PER_TIMEOUT: u32 = 4;

#[derive(Debug)]
pub(crate) struct Keepalive {
    role: Role,
    timeout: Duration,
    /// The other end's timeout, once its hello has arrived.
    their_timeout: Option<Duration>,
    last_received: Instant,
    last_sent: Instant,
    /// Since when a listener has had bytes to send, and the stream has taken none.
    blocked_since: Option<Instant>,
}

impl Keepalive {
    pub(crate) fn new(role: Role, timeout: Duration, now: Instant) -> Self {
        Self {
            role,
            timeout,
            their_timeout: None,
            last_received: now,
            last_sent: now,
            blocked_since: None,
        }
    }

    pub(crate) fn has_seen_hello(&self) -> bool {
        self.their_timeout.is_some()
    }

    pub(crate) fn note_hello(&mut self, their_timeout: Duration) {
        self.their_timeout = Some(their_timeout);
    }

    /// Restarts the receive timeout, for an end that has chosen not to read.
    pub(crate) fn reset_receive_timeout(&mut self, now: Instant) {
        self.last_received = now;
    }

    /// Notes the `traffic` of one poll, and fails if a timeout has passed. `has_output` says that
    /// this end had bytes to send.
    pub(crate) fn update(
        &mut self,
        traffic: Traffic,
        has_output: bool,
        now: Instant,
    ) -> Result<(), Disconnect> {
        // Bytes before the hello do not restart the timeout. Otherwise anybody could keep a
        // connection open by sending the handshake slowly.
        if traffic.received && self.has_seen_hello() {
            self.last_received = now;
        }
        if traffic.sent {
            self.last_sent = now;
        }
        // A connector has no send timeout, because a listener stops reading for as long as its
        // target is slow.
        let has_send_timeout = self.role == Role::Listener && self.has_seen_hello();
        let is_blocked = has_output && !traffic.sent;
        self.blocked_since =
            (has_send_timeout && is_blocked).then(|| self.blocked_since.unwrap_or(now));

        if now >= self.last_received + self.timeout {
            return Err(Disconnect::ReceiveTimeout);
        }
        if self.blocked_since.is_some_and(|since| now >= since + self.timeout) {
            return Err(Disconnect::SendTimeout);
        }
        Ok(())
    }

    /// When an end with nothing else to send must send a heartbeat. None is due before the hello.
    pub(crate) fn heartbeat_due(&self) -> Option<Instant> {
        Some(self.last_sent + self.their_timeout? / HEARTBEATS_PER_TIMEOUT)
    }

    /// When [`update`](Self::update) will fail if there is no more traffic.
    pub(crate) fn expiry(&self) -> Instant {
        let blocked_since = self.blocked_since.unwrap_or(self.last_received);
        blocked_since.min(self.last_received) + self.timeout
    }

    /// The age at which a connection is known to work in both directions. If one direction were
    /// dead, its receiver would have timed out by then, and after that the other end.
    pub(crate) fn proven_after(&self) -> Duration {
        2 * (self.timeout + self.their_timeout.unwrap_or_default())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TIMEOUT: Duration = Duration::from_secs(4);
    const RECEIVED: Traffic = Traffic { sent: false, received: true };

    #[test]
    fn only_bytes_after_the_hello_restart_the_receive_timeout() {
        let start = Instant::now();
        let mut timers = Keepalive::new(Role::Listener, TIMEOUT, start);
        timers.update(RECEIVED, false, start + TIMEOUT / 4).unwrap();
        assert_eq!(timers.expiry(), start + TIMEOUT);

        timers.note_hello(TIMEOUT);
        timers.update(RECEIVED, false, start + TIMEOUT / 2).unwrap();
        assert_eq!(timers.expiry(), start + TIMEOUT / 2 + TIMEOUT);
        let result = timers.update(Traffic::default(), false, timers.expiry());
        assert!(matches!(result, Err(Disconnect::ReceiveTimeout)));
    }

    #[test]
    fn heartbeats_follow_the_other_ends_timeout() {
        let start = Instant::now();
        let mut timers = Keepalive::new(Role::Connector, TIMEOUT, start);
        assert_eq!(timers.heartbeat_due(), None);
        timers.note_hello(8 * TIMEOUT);
        assert_eq!(timers.heartbeat_due(), Some(start + 2 * TIMEOUT));
    }

    #[test]
    fn only_a_listener_has_a_send_timeout() {
        let blocked_for_a_timeout = |role| {
            let start = Instant::now();
            let mut timers = Keepalive::new(role, TIMEOUT, start);
            timers.note_hello(TIMEOUT);
            timers.update(RECEIVED, true, start).unwrap();
            timers.update(RECEIVED, true, start + TIMEOUT)
        };
        assert!(matches!(blocked_for_a_timeout(Role::Listener), Err(Disconnect::SendTimeout)));
        assert!(blocked_for_a_timeout(Role::Connector).is_ok());
    }
}
