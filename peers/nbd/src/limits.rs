//! The limits that a client can meet. `docs/nbd.md` says what happens past each.

use std::time::Duration;

/// The most connections over all gateways, provided that the process may open twice as many files.
pub(crate) const CONNECTIONS: usize = 1024;
/// The most connections to one export, so that its clients cannot lock the others out.
pub(crate) const CONNECTIONS_PER_EXPORT: usize = 64;
/// The most clients that are being told that the server is full. Further ones are just closed.
pub(crate) const REFUSALS: usize = 32;

/// The longest export name or message. This is the protocol's own limit on a string.
pub(crate) const NAME_BYTES: usize = 4096;
/// The most data in an option that is decoded.
pub(crate) const OPTION_BYTES: usize = 16 << 10;
/// An option that is too long is skipped and refused up to this length. A longer one closes the
/// connection.
pub(crate) const SKIPPED_OPTION_BYTES: usize = 1 << 20;
/// The most options in one handshake.
pub(crate) const OPTIONS: usize = 64;
/// The further options that are allowed for each export listed, since a client that lists the
/// exports goes on to ask about each.
pub(crate) const OPTIONS_PER_EXPORT: usize = 8;
/// How long a handshake may take, not counting the server's lookups.
pub(crate) const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
/// How long one lookup may take, including the wait for clients that are leaving the volume.
pub(crate) const LOOKUP_TIME: Duration = Duration::from_secs(60);

pub(crate) const PREFERRED_BLOCK_BYTES: u32 = 4096;
/// The longest read or write.
pub(crate) const PAYLOAD_BYTES: u32 = 32 << 20;
/// A write that is too long is skipped and refused up to this length. A longer one closes the
/// connection.
pub(crate) const SKIPPED_PAYLOAD_BYTES: u32 = 64 << 20;
/// The most requests in flight on one connection. NBD cannot announce this limit, so further
/// requests wait in the socket.
pub(crate) const REQUESTS_IN_FLIGHT: usize = 128;
/// The most extents in one reply to a block status request.
pub(crate) const EXTENTS: usize = 1024;

/// How long a leaving client may leave its socket full while other clients wait for its changes.
/// Its replies are then dropped.
pub(crate) const UNREAD_REPLY_TIME: Duration = Duration::from_secs(10);
/// How long a dead client's host is given to answer a reply with a TCP reset.
pub(crate) const RESET_TIME: Duration = Duration::from_millis(100);
/// How long a new client's reads wait for the check on whether an earlier client is alive.
pub(crate) const LIVENESS_CHECK_TIME: Duration = Duration::from_secs(1);
/// How long a TCP connection is silent before each keepalive probe.
pub(crate) const KEEPALIVE_TIME: Duration = Duration::from_secs(60);
/// How many keepalive probes may go unanswered before the connection is dropped.
pub(crate) const KEEPALIVE_PROBES: u32 = 4;
/// How long a shutdown waits for the requests in flight.
pub(crate) const SHUTDOWN_TIME: Duration = Duration::from_secs(5);
/// How long a shutdown waits for a client in its handshake to send an option, and so get the error.
pub(crate) const SHUTDOWN_HANDSHAKE_TIME: Duration = Duration::from_secs(1);
