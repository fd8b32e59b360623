//! A network for the bridge that splits, stalls and cuts its connections.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::{Rc, Weak};
use std::{fmt, io};

use synapsed::{Network, Stream};
use xseg::Data;

/// How much one direction of a connection holds.
const WINDOW: usize = 40_000;

#[derive(Debug, Default)]
struct Connection {
    /// What each end has yet to receive. It still arrives after the other end has gone.
    bytes: [VecDeque<u8>; 2],
    is_reset: [bool; 2],
}

#[derive(Debug)]
struct Wire {
    rng: fastrand::Rng,
    is_stalled: bool,
    unaccepted: VecDeque<End>,
    last: Weak<RefCell<Connection>>,
}

/// The way between one connector and one listener.
#[derive(Clone, Debug)]
pub(crate) struct Pipe {
    wire: Rc<RefCell<Wire>>,
    dials: bool,
}

impl Pipe {
    /// The listener's side.
    pub(crate) fn new(seed: u64) -> Self {
        let rng = fastrand::Rng::with_seed(seed);
        let wire = Wire { rng, is_stalled: false, unaccepted: VecDeque::new(), last: Weak::new() };
        Self { wire: Rc::new(wire.into()), dials: false }
    }

    pub(crate) fn dialer(&self) -> Self {
        Self { dials: true, ..self.clone() }
    }

    pub(crate) fn stall(&self, is_stalled: bool) {
        self.wire.borrow_mut().is_stalled = is_stalled;
    }

    /// Resets the latest connection at one end. The other end only hears no more.
    pub(crate) fn cut(&self, side: usize) {
        if let Some(connection) = self.wire.borrow().last.upgrade() {
            connection.borrow_mut().is_reset[side] = true;
        }
    }
}

impl Network for Pipe {
    type Stream = End;

    fn open(&mut self) -> io::Result<End> {
        let mut wire = self.wire.borrow_mut();
        if !self.dials {
            return wire.unaccepted.pop_front().ok_or(io::ErrorKind::WouldBlock.into());
        }
        let connection = Rc::<RefCell<Connection>>::default();
        let end =
            |side| End { connection: connection.clone(), wire: Rc::downgrade(&self.wire), side };
        wire.last = Rc::downgrade(&connection);
        wire.unaccepted.push_back(end(1));
        Ok(end(0))
    }
}

#[derive(Debug)]
pub(crate) struct End {
    connection: Rc<RefCell<Connection>>,
    wire: Weak<RefCell<Wire>>,
    side: usize,
}

impl End {
    /// How many of `available` bytes move in one call.
    fn ration(&self, available: usize) -> io::Result<usize> {
        let wire = self.wire.upgrade().filter(|_| !self.connection.borrow().is_reset[self.side]);
        let wire = wire.ok_or(io::ErrorKind::ConnectionReset)?;
        let mut wire = wire.borrow_mut();
        if wire.is_stalled || available == 0 || wire.rng.u8(..4) == 0 {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        Ok(if wire.rng.bool() { available } else { wire.rng.usize(1..=available) })
    }
}

impl Stream for End {
    fn send(&mut self, pieces: &[Data<'_>]) -> io::Result<usize> {
        let room = WINDOW - self.connection.borrow().bytes[1 - self.side].len();
        let count = self.ration(pieces.iter().map(Data::len).sum::<usize>().min(room))?;
        let mut left = count;
        for piece in pieces {
            let mut bytes = vec![0; piece.len().min(left)];
            piece.read(&mut bytes);
            left -= bytes.len();
            self.connection.borrow_mut().bytes[1 - self.side].extend(bytes);
        }
        Ok(count)
    }

    fn receive(&mut self, pieces: [Data<'_>; 2]) -> io::Result<usize> {
        let waiting = self.connection.borrow().bytes[self.side].len();
        let is_closed = Rc::strong_count(&self.connection) == 1
            && !self.connection.borrow().is_reset[1 - self.side];
        if waiting == 0 && is_closed {
            return Ok(0);
        }
        let count = self.ration(waiting.min(pieces[0].len() + pieces[1].len()))?;
        let bytes: Vec<_> = self.connection.borrow_mut().bytes[self.side].drain(..count).collect();
        let (first, second) = bytes.split_at(count.min(pieces[0].len()));
        pieces[0].write(first);
        pieces[1].write(second);
        Ok(count)
    }
}

impl fmt::Display for End {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the pipe")
    }
}
