//! One connection: a pipe in each direction, and a socket at each end.

use std::cell::{RefCell, RefMut};
use std::collections::VecDeque;
use std::rc::Rc;
use std::{fmt, io};

use bridge::Stream;
use xseg::Data;

use crate::conditions::Conditions;

/// One end of a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    /// The end that connected.
    Connector,
    /// The end that accepted.
    Listener,
}

impl Side {
    fn opposite(self) -> Self {
        match self {
            Self::Connector => Self::Listener,
            Self::Listener => Self::Connector,
        }
    }
}

/// One direction of a connection. A test may change any field at any time.
#[derive(Debug, Default)]
pub struct Pipe {
    /// What has been sent and not received. It still arrives after the sender has closed.
    pub bytes: VecDeque<u8>,
    /// Nothing arrives, not even the sender's close. Sends succeed until the pipe is full.
    pub stalled: bool,
    /// Every send and receive of the socket that this pipe leads to fails.
    pub reset: bool,
    /// The sender has closed its socket.
    pub closed: bool,
    /// The receiver never learns that the sender has closed.
    pub loses_close: bool,
    /// The most bytes that one send or receive moves, if there is a limit.
    pub split: Option<usize>,
}

impl Pipe {
    fn limit(&self, bytes: usize) -> usize {
        self.split.map_or(bytes, |split| split.min(bytes))
    }
}

/// A test's handle on a connection. It does not keep the connection open.
#[derive(Clone, Debug, Default)]
pub struct Connection(Rc<[RefCell<Pipe>; 2]>);

impl Connection {
    /// The pipe that leads to `side`. Drop the guard before the bridge runs again.
    pub fn pipe_to(&self, side: Side) -> RefMut<'_, Pipe> {
        self.0[side as usize].borrow_mut()
    }

    /// Resets the socket at `side`. The other end is not told, and only receives no more.
    pub fn cut(&self, side: Side) {
        self.pipe_to(side).reset = true;
        self.pipe_to(side.opposite()).loses_close = true;
    }

    /// Stalls both pipes, or lets both flow.
    pub fn set_stalled(&self, stalled: bool) {
        self.0.iter().for_each(|pipe| pipe.borrow_mut().stalled = stalled);
    }
}

/// The [`Stream`] at one end of a connection. Dropping it closes that end.
#[derive(Debug)]
pub struct Socket {
    connection: Connection,
    side: Side,
    conditions: Rc<RefCell<Conditions>>,
}

impl Socket {
    /// The connector's and the listener's socket of a new connection.
    pub(crate) fn pair(conditions: &Rc<RefCell<Conditions>>) -> [Self; 2] {
        let connection = Connection::default();
        [Side::Connector, Side::Listener].map(|side| Self {
            connection: connection.clone(),
            side,
            conditions: conditions.clone(),
        })
    }

    /// The connection that this socket is an end of.
    pub fn connection(&self) -> &Connection {
        &self.connection
    }

    fn check_reset(&self) -> io::Result<()> {
        let is_reset = self.connection.pipe_to(self.side).reset;
        if is_reset { Err(io::ErrorKind::ConnectionReset.into()) } else { Ok(()) }
    }
}

fn total_len(pieces: &[Data<'_>]) -> usize {
    pieces.iter().map(Data::len).sum()
}

impl Stream for Socket {
    fn send(&mut self, pieces: &[Data<'_>]) -> io::Result<usize> {
        self.check_reset()?;
        let mut pipe = self.connection.pipe_to(self.side.opposite());
        let mut conditions = self.conditions.borrow_mut();
        let room = conditions.window_bytes.saturating_sub(pipe.bytes.len());
        let count = conditions.transfer_bytes(pipe.limit(total_len(pieces).min(room)))?;
        let mut left = count;
        for piece in pieces {
            let mut bytes = vec![0; piece.len().min(left)];
            piece.read(&mut bytes);
            left -= bytes.len();
            pipe.bytes.extend(bytes);
        }
        Ok(count)
    }

    fn receive(&mut self, pieces: [Data<'_>; 2]) -> io::Result<usize> {
        self.check_reset()?;
        let mut pipe = self.connection.pipe_to(self.side);
        if pipe.stalled {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        if pipe.bytes.is_empty() && pipe.closed && !pipe.loses_close {
            return Ok(0);
        }
        let possible = pipe.limit(total_len(&pieces).min(pipe.bytes.len()));
        let count = self.conditions.borrow_mut().transfer_bytes(possible)?;
        let bytes: Vec<_> = pipe.bytes.drain(..count).collect();
        let (first, second) = bytes.split_at(count.min(pieces[0].len()));
        pieces[0].write(first);
        pieces[1].write(second);
        Ok(count)
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.connection.pipe_to(self.side.opposite()).closed = true;
    }
}

impl fmt::Display for Socket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a simulated socket")
    }
}
