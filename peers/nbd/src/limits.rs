//! The limits that a client can meet. `docs/nbd.md` says what happens past each.

use std::time::Duration;

/// Over all gateways, if the process may open twice as many descriptors.
pub(crate) const CONNECTIONS: usize = 1024;
/// The most clients past the limit that are being told so. Any more are closed without a word.
pub(crate) const REFUSALS: usize = 32;

/// The protocol's own limit on a string.
pub(crate) const NAME_BYTES: usize = 4096;
pub(crate) const OPTION_BYTES: usize = 16 << 10;
/// An option that is too long is skipped if it is within this, and ends the session if not.
pub(crate) const SKIPPED_OPTION_BYTES: usize = 1 << 20;
pub(crate) const OPTIONS: usize = 64;
/// A client that lists the exports goes on to ask about each.
pub(crate) const OPTIONS_PER_EXPORT: usize = 8;
/// The client's share of a handshake: the time of lookups is not counted.
pub(crate) const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
pub(crate) const LOOKUP_TIME: Duration = Duration::from_secs(60);

pub(crate) const PREFERRED_BLOCK_BYTES: u32 = 4096;
pub(crate) const PAYLOAD_BYTES: u32 = 32 << 20;
/// A write that is too long is skipped if it is within this, and ends the session if not.
pub(crate) const SKIPPED_PAYLOAD_BYTES: u32 = 64 << 20;
/// On one connection. The protocol cannot announce it, so further requests wait in the socket.
pub(crate) const REQUESTS_IN_FLIGHT: usize = 128;
/// In one reply to a block status request.
pub(crate) const EXTENTS: usize = 1024;

/// For a client that is leaving to make room for its replies, while other clients wait for it.
pub(crate) const UNREAD_REPLY_TIME: Duration = Duration::from_secs(10);
/// For the host of a dead client to answer a reply with a TCP reset.
pub(crate) const RESET_TIME: Duration = Duration::from_millis(100);
/// For a client that may be dead to show whether it is, before new clients may read.
pub(crate) const DOUBT_TIME: Duration = Duration::from_secs(1);
/// Of silence on a TCP connection before each probe, and how many may go unanswered.
pub(crate) const KEEPALIVE_TIME: Duration = Duration::from_secs(60);
pub(crate) const KEEPALIVE_PROBES: u32 = 4;
/// For requests in flight when the server shuts down.
pub(crate) const SHUTDOWN_TIME: Duration = Duration::from_secs(5);
/// For a client in its handshake to hear that the server is shutting down.
pub(crate) const SHUTDOWN_HANDSHAKE_TIME: Duration = Duration::from_secs(1);
