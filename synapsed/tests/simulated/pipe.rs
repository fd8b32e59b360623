//! A network in memory, whose connections can be stalled, cut and split.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::{fmt, io};

use synapsed::{Network, Stream};
use xseg::Data;

/// The lane that leads to the listener, and the listener's end.
pub(crate) const UP: usize = 0;
/// The lane that leads to the connector, and the connector's end.
pub(crate) const DOWN: usize = 1;
const LANE_BYTES: usize = 64 << 10;

#[derive(Debug, Default)]
pub(crate) struct Lane {
    pub(crate) bytes: VecDeque<u8>,
    /// Nothing arrives, not even the news that the sender has closed.
    pub(crate) stalled: bool,
    /// The end that this lane leads to gets an error, which the other end does not learn.
    pub(crate) reset: bool,
    /// The sender has let go.
    pub(crate) closed: bool,
    /// The most bytes that one call moves, if there is a limit.
    pub(crate) split: Option<usize>,
}

pub(crate) type Cable = Rc<RefCell<[Lane; 2]>>;

#[derive(Debug)]
pub(crate) struct End {
    pub(crate) cable: Cable,
    side: usize,
}

fn unless_none(count: usize) -> io::Result<usize> {
    if count == 0 { Err(io::ErrorKind::WouldBlock.into()) } else { Ok(count) }
}

impl Stream for End {
    fn send(&mut self, pieces: &[Data<'_>]) -> io::Result<usize> {
        let lane = &mut self.cable.borrow_mut()[1 - self.side];
        let room = LANE_BYTES.saturating_sub(lane.bytes.len());
        let (most, mut count) = (lane.split.map_or(room, |split| split.min(room)), 0);
        for piece in pieces {
            let mut bytes = vec![0; piece.len().min(most - count)];
            piece.read(&mut bytes);
            count += bytes.len();
            lane.bytes.extend(bytes);
        }
        unless_none(count)
    }

    fn receive(&mut self, pieces: [Data<'_>; 2]) -> io::Result<usize> {
        let lane = &mut self.cable.borrow_mut()[self.side];
        if lane.reset {
            return Err(io::ErrorKind::ConnectionReset.into());
        } else if lane.stalled {
            return unless_none(0);
        } else if lane.closed && lane.bytes.is_empty() {
            return Ok(0);
        }
        let (most, mut count) = (lane.bytes.len().min(lane.split.unwrap_or(usize::MAX)), 0);
        for piece in pieces {
            let bytes: Vec<_> = lane.bytes.drain(..piece.len().min(most - count)).collect();
            piece.write(&bytes);
            count += bytes.len();
        }
        unless_none(count)
    }
}

impl Drop for End {
    fn drop(&mut self) {
        self.cable.borrow_mut()[1 - self.side].closed = true;
    }
}

impl fmt::Display for End {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a pipe")
    }
}

/// The connections that wait for the listener.
#[derive(Clone, Debug, Default)]
pub(crate) struct Backlog(Rc<RefCell<VecDeque<End>>>);

impl Backlog {
    /// Makes a connection, and returns the connector's end.
    pub(crate) fn connect(&self) -> End {
        let cable = Cable::default();
        self.0.borrow_mut().push_back(End { cable: cable.clone(), side: UP });
        End { cable, side: DOWN }
    }
}

impl Network for Backlog {
    type Stream = End;

    fn open(&mut self) -> io::Result<End> {
        self.0.borrow_mut().pop_front().ok_or(io::ErrorKind::WouldBlock.into())
    }
}

/// One host's way to the listener.
#[derive(Debug, Default)]
pub(crate) struct Route {
    pub(crate) backlog: Backlog,
    pub(crate) refuses: bool,
    pub(crate) attempts: usize,
    /// Every connection made, oldest first.
    pub(crate) cables: Vec<Cable>,
}

#[derive(Clone, Debug)]
pub(crate) struct Dial(pub(crate) Rc<RefCell<Route>>);

impl Network for Dial {
    type Stream = End;

    fn open(&mut self) -> io::Result<End> {
        let route = &mut *self.0.borrow_mut();
        route.attempts += 1;
        if route.refuses {
            return Err(io::ErrorKind::ConnectionRefused.into());
        }
        let end = route.backlog.connect();
        route.cables.push(end.cable.clone());
        Ok(end)
    }
}
