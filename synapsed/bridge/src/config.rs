//! The settings that both ends take.

use std::time::Duration;

use crate::key::Key;

/// How a link is protected. Both ends must choose the same.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Security {
    /// Both ends prove that they have this key, and all traffic is encrypted.
    Key(Key),
    /// Plain TCP. Whoever reaches the listener can read and change all that its target holds.
    Insecure,
}

/// The settings of one end.
#[derive(Clone, Debug)]
pub struct Config {
    security: Security,
    link_timeout: Duration,
    give_up: Duration,
}

impl Config {
    /// The shortest [`link_timeout`](Self::link_timeout).
    pub const MIN_LINK_TIMEOUT: Duration = Duration::from_millis(10);
    /// The longest [`link_timeout`](Self::link_timeout).
    pub const MAX_LINK_TIMEOUT: Duration = Duration::from_secs(3600);
    /// Over a century. A longer time could overflow when it is added to an `Instant`.
    const MAX_GIVE_UP: Duration = Duration::from_secs(u32::MAX as u64);

    /// A link timeout of five seconds, and a connector that gives up after a minute.
    pub fn new(security: Security) -> Self {
        Self { security, link_timeout: Duration::from_secs(5), give_up: Duration::from_secs(60) }
    }

    /// How long the other end may stay silent before the connection counts as dead. A value beyond
    /// the limits is clamped to them.
    #[must_use]
    pub fn link_timeout(self, time: Duration) -> Self {
        Self { link_timeout: time.clamp(Self::MIN_LINK_TIMEOUT, Self::MAX_LINK_TIMEOUT), ..self }
    }

    /// How long a connector lets a request wait for a link before it answers
    /// [`Fault::Unreachable`](xseg::Fault::Unreachable).
    #[must_use]
    pub fn give_up(self, time: Duration) -> Self {
        Self { give_up: time.min(Self::MAX_GIVE_UP), ..self }
    }

    pub(crate) fn security(&self) -> &Security {
        &self.security
    }

    pub(crate) fn link_times_out_after(&self) -> Duration {
        self.link_timeout
    }

    pub(crate) fn gives_up_after(&self) -> Duration {
        self.give_up
    }
}
