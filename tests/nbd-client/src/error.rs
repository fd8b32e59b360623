//! How a call fails.

use std::io;

/// The result of a client's call.
pub type Result<T> = std::result::Result<T, Error>;

/// Why a call failed. The connection can be used again only after `Refused` and `Failed`.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The text is no URI that this client knows.
    #[error("bad NBD URI {0:?}: use nbd://HOST:PORT/EXPORT or nbd+unix:///EXPORT?socket=PATH")]
    BadUri(String),
    /// The server answered an option with an error.
    #[error("the server refused the option (reply {reply:#x}): {message}")]
    Refused {
        /// One of the [`REP_ERR_*`](crate::proto::REP_ERR_UNSUP) values.
        reply: u32,
        /// The server's words.
        message: String,
    },
    /// The server answered a request with an error.
    #[error("the request failed (error {errno}): {message}")]
    Failed {
        /// One of the protocol's [error values](crate::proto::EIO).
        errno: u32,
        /// The server's words. A simple reply has none.
        message: String,
    },
    /// The server closed the connection, or died.
    #[error("the server closed the connection")]
    Closed,
    /// The server neither sent nor took a byte for as long as the timeout.
    #[error("the server did not answer in time")]
    TimedOut,
    /// The server sent what the specification forbids.
    #[error("the server broke the protocol: {0}")]
    Protocol(&'static str),
    /// Any other failure of the socket, such as a refused connection.
    #[error(transparent)]
    Io(io::Error),
}

impl Error {
    /// The reply type of a refusal, or the error value of a failed request.
    pub fn code(&self) -> Option<u32> {
        match self {
            Self::Refused { reply: code, .. } | Self::Failed { errno: code, .. } => Some(*code),
            _ => None,
        }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        use io::ErrorKind::*;
        match error.kind() {
            UnexpectedEof | ConnectionReset | BrokenPipe => Self::Closed,
            WouldBlock | TimedOut => Self::TimedOut,
            _ => Self::Io(error),
        }
    }
}

/// Holds the server to a rule of the specification.
pub(crate) fn require(holds: bool, breach: &'static str) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::Protocol(breach)) }
}
