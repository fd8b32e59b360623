//! The error replies of the handshake.

use crate::limits;

/// The `NBD_REP_ERR_*` replies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reason {
    Unsupported = 1,
    Policy = 2,
    Invalid = 3,
    Unknown = 6,
    Shutdown = 7,
    TooBig = 9,
}

/// An error reply to an option, with a message for the client's user.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Refusal {
    reason: Reason,
    message: String,
}

impl Refusal {
    /// Cuts `message` to the protocol's limit on a string.
    pub(crate) fn new(reason: Reason, message: impl Into<String>) -> Self {
        let mut message = message.into();
        message.truncate(message.floor_char_boundary(limits::NAME_BYTES));
        Self { reason, message }
    }

    pub(super) fn reason(&self) -> Reason {
        self.reason
    }

    pub(super) fn message(&self) -> &str {
        &self.message
    }
}
