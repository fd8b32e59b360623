//! Why a connection ends.

use std::io;

/// The reason for closing a connection. It is logged, and the connector then connects again.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Disconnect {
    #[error("the other end closed the connection")]
    Closed,
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("the other end stayed silent for longer than --link-timeout")]
    ReceiveTimeout,
    #[error("the other end took no data for longer than --link-timeout")]
    SendTimeout,
    #[error("the other end is not a synapsed {expected}; check the address")]
    WrongService { expected: &'static str },
    #[error(
        "the other end speaks protocol version {theirs} and this one {ours}; upgrade the older"
    )]
    VersionMismatch { theirs: u32, ours: u32 },
    #[error("one end has --key-file and the other --insecure; give both the same")]
    SecurityMismatch,
    #[error("the other end has another key; give both ends the same --key-file")]
    WrongKey,
    #[error("a record was damaged or forged on the way")]
    Tampered,
    #[error("the handshake failed: {0}")]
    Noise(#[from] snow::Error),
    #[error("the other end broke the protocol: {0}")]
    Violation(&'static str),
    #[error("the listener serves another store than before; stop the peers that use this port")]
    OtherStore,
    #[error("the target failed a ping: {0}")]
    PingFailed(xseg::Fault),
    #[error("it connected again; if this keeps happening, two connectors share one --name")]
    Replaced,
    #[error("the connection was only to shut a predecessor out")]
    PredecessorFenced,
    #[error("the listener has too many connections")]
    TooManyConnections,
}

impl Disconnect {
    /// A frame of a kind that this end may not receive, or not yet.
    pub(crate) const UNEXPECTED_FRAME: Self = Self::Violation("a frame is out of turn");
}
