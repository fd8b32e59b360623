//! NBD's transmission phase: requests come in, jobs go to the driver, and replies go out.
//!
//! Each module here uses only those below it.
//!
//! | module | job |
//! |---|---|
//! | `receive` | takes requests off the socket, and submits writes and commands |
//! | `block_status` | answers block status requests |
//! | `reads` | submits reads, and queues their data in order |
//! | `disconnect` | decides whether the client is going, and which other clients must wait for it |
//! | `in_flight` | answers a request when all its parts are done |
//! | `slots`, `send_queue` | the table of requests, and the replies that wait for the socket |

mod block_status;
mod disconnect;
mod in_flight;
mod reads;
mod receive;
mod send_queue;
mod slots;

use std::time::Instant;

use gateway::IoClass;
use vlmcd::{Attachment, Baseline, IoError};
use xseg::Fault;

use self::disconnect::Client;
use self::in_flight::InFlight;
use self::reads::Reads;
use self::receive::{Context, Receiver};
use crate::driver::{Completion, ConnectionId, Driver};
use crate::progress::Progress;
use crate::protocol::Negotiated;
use crate::protocol::reply::{Code, Failure};
use crate::protocol::request::Request;
use crate::socket::Socket;

/// A connection that has finished its handshake.
#[derive(Debug)]
pub(crate) struct Transmission {
    client: Client,
    receiver: Receiver,
    reads: Reads,
    in_flight: InFlight,
}

impl Transmission {
    pub(crate) fn new(
        connection: ConnectionId,
        attachment: Attachment,
        (negotiated, baseline): (Negotiated, Option<Baseline>),
        driver: &Driver,
    ) -> Self {
        let max_read_pieces = driver.pool_requests(IoClass::Read);
        Self {
            client: Client::new(attachment),
            receiver: Receiver::new(baseline),
            reads: Reads::new(max_read_pieces),
            in_flight: InFlight::new(connection, negotiated, max_read_pieces),
        }
    }

    /// Takes no more requests, and ends the connection once it has none in flight.
    pub(crate) fn shut_down(&mut self) {
        self.receiver.shut_down();
    }

    /// Does a bounded amount of whatever the connection can do now. `full_since` is when the socket
    /// became full, if it is.
    pub(crate) fn serve(
        &mut self,
        socket: &mut Socket,
        driver: &mut Driver,
        full_since: Option<Instant>,
        now: Instant,
    ) -> Progress {
        let Self { client, receiver, reads, in_flight } = self;
        if client.needs_update(socket, receiver.has_ended()) {
            let position = receiver.position(&in_flight.slots);
            client.update(socket, position, &in_flight.slots, full_since, now);
            if client.is_dead(socket) {
                return Progress::Finished;
            }
        }
        let mut has_more = receiver.receive(Context { socket, driver, client, reads, in_flight });
        has_more |= reads.submit(socket, client.disk(), in_flight, driver);
        receiver.submit_commands(client.disk(), in_flight, driver);
        // A reply that is sent frees a slot or a piece, which a request may have waited for.
        has_more |= in_flight.send(socket, driver);
        has_more |= client.has_changed(socket, receiver.has_ended());

        let is_drained = receiver.takes_no_more_requests() && in_flight.slots.is_empty();
        if in_flight.is_aborted() {
            Progress::Finished
        } else if has_more {
            Progress::Runnable
        } else if is_drained {
            Progress::Finished
        } else {
            Progress::Blocked
        }
    }

    /// Takes a completed job. Any reply is only queued, so that a batch of them is sent together.
    pub(crate) fn complete(&mut self, completion: Completion, driver: &mut Driver) {
        let Completion { context: id, result, piece, .. } = completion;
        let in_flight = &mut self.in_flight;
        let failure = result.err().map(|error| failure(error, &in_flight.slots[id.slot].request));
        match piece {
            Some(piece) if in_flight.slots.is_current(id) => {
                self.reads.complete(id.slot, piece, failure, in_flight, driver);
            }
            Some(stale) => driver.release(in_flight.connection(), stale),
            None => in_flight.finish_part(id.slot, failure),
        }
    }

    /// Sends the queued replies, until the socket is full.
    pub(crate) fn send(&mut self, socket: &mut Socket, driver: &mut Driver) {
        self.in_flight.send(socket, driver);
    }

    /// See [`Receiver::try_receive`].
    pub(crate) fn try_receive(&mut self, socket: &mut Socket) -> Option<bool> {
        self.receiver.try_receive(socket)
    }

    /// See [`Reads::release_pieces`].
    pub(crate) fn release_read_pieces(&mut self, driver: &mut Driver) {
        self.reads.release_pieces(&mut self.in_flight, driver);
    }

    /// See [`Client::take_inquiries`].
    pub(crate) fn take_inquiries(&mut self) -> bool {
        self.client.take_inquiries()
    }

    /// See [`Client::deadline`].
    pub(crate) fn deadline(&self, full_since: Option<Instant>) -> Option<Instant> {
        self.client.deadline(full_since)
    }
}

/// The NBD error with which to report `error`.
fn failure(error: IoError, request: &Request) -> Failure {
    match error {
        IoError::OutOfRange => request.out_of_range(),
        IoError::ReadOnly => Failure::READ_ONLY,
        IoError::Store(Fault::NoSpace) => Failure(Code::NoSpace, "the store is full"),
        IoError::Store(Fault::Denied) => Failure(Code::Permission, "the store denies access"),
        IoError::Store(Fault::Fenced) => Failure(Code::Io, "another writer has taken the volume"),
        _ => Failure(Code::Io, "the store failed"),
    }
}
