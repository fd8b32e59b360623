//! What both ends are told.

use std::time::Duration;

use crate::Key;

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
    pub(crate) security: Security,
    pub(crate) link_timeout: Duration,
    pub(crate) give_up: Duration,
}

impl Config {
    /// The shortest [`link_timeout`](Self::link_timeout).
    pub const MIN_LINK_TIMEOUT: Duration = Duration::from_millis(10);
    /// The longest [`link_timeout`](Self::link_timeout).
    pub const MAX_LINK_TIMEOUT: Duration = Duration::from_secs(3600);
    /// As good as never, and safe to add to an `Instant`.
    const MAX_GIVE_UP: Duration = Duration::from_secs(u32::MAX as u64);

    /// A link timeout of five seconds, and a connector that gives up after a minute.
    pub fn new(security: Security) -> Self {
        Self { security, link_timeout: Duration::from_secs(5), give_up: Duration::from_secs(60) }
    }

    /// How long the other end may stay silent before the connection counts as dead. A value beyond
    /// the limits stands for the nearest one.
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
}
