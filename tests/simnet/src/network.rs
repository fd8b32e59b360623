//! Where connections come from: a listener's backlog, and the routes to it.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io;
use std::rc::Rc;

use bridge::Network;

use crate::conditions::Conditions;
use crate::connection::{Connection, Socket};

/// The connections that wait to be accepted: a listener's [`Network`]. Clones share them, so they
/// outlast a listener that is restarted.
#[derive(Clone, Debug, Default)]
pub struct Backlog(Rc<RefCell<VecDeque<Socket>>>);

impl Backlog {
    /// Makes a connection that belongs to no route, and returns the connector's end.
    pub fn connect(&self) -> Socket {
        self.connect_under(&Rc::default())
    }

    fn connect_under(&self, conditions: &Rc<RefCell<Conditions>>) -> Socket {
        let [connector_end, listener_end] = Socket::pair(conditions);
        self.0.borrow_mut().push_back(listener_end);
        connector_end
    }
}

impl Network for Backlog {
    type Stream = Socket;

    fn open(&mut self) -> io::Result<Socket> {
        self.0.borrow_mut().pop_front().ok_or(io::ErrorKind::WouldBlock.into())
    }
}

/// One host's way to a listener: a connector's [`Network`]. Clones are handles on the same route, so
/// a test keeps one and gives another to each connector that it starts.
#[derive(Clone, Debug)]
pub struct Route {
    backlog: Backlog,
    conditions: Rc<RefCell<Conditions>>,
    dialing: Rc<RefCell<Dialing>>,
}

#[derive(Debug, Default)]
struct Dialing {
    is_refusing: bool,
    attempts: usize,
    connections: Vec<Connection>,
}

impl Route {
    /// A route without faults, whose pipes hold 64 KiB each.
    pub fn to(backlog: &Backlog) -> Self {
        Self { backlog: backlog.clone(), conditions: Rc::default(), dialing: Rc::default() }
    }

    /// Sets how many bytes each pipe holds.
    #[must_use]
    pub fn with_window(self, bytes: usize) -> Self {
        self.conditions.borrow_mut().window_bytes = bytes;
        self
    }

    /// Makes a quarter of all sends and receives block, and cuts half of the others short at a
    /// random point. The same `seed` gives the same choices.
    #[must_use]
    pub fn with_random_splits(self, seed: u64) -> Self {
        self.conditions.borrow_mut().splitter = Some(fastrand::Rng::with_seed(seed));
        self
    }

    /// While a route is stalled, no byte is sent or received on any of its connections, old or new.
    pub fn set_stalled(&self, stalled: bool) {
        self.conditions.borrow_mut().stalled = stalled;
    }

    /// While a route is refusing, each attempt to connect fails.
    pub fn set_refusing(&self, is_refusing: bool) {
        self.dialing.borrow_mut().is_refusing = is_refusing;
    }

    /// How many attempts to connect there have been, including those that were refused.
    pub fn attempts(&self) -> usize {
        self.dialing.borrow().attempts
    }

    /// Every connection that has been made, oldest first.
    pub fn connections(&self) -> Vec<Connection> {
        self.dialing.borrow().connections.clone()
    }

    /// The newest connection.
    pub fn last_connection(&self) -> Option<Connection> {
        self.dialing.borrow().connections.last().cloned()
    }
}

impl Network for Route {
    type Stream = Socket;

    fn open(&mut self) -> io::Result<Socket> {
        let mut dialing = self.dialing.borrow_mut();
        dialing.attempts += 1;
        if dialing.is_refusing {
            return Err(io::ErrorKind::ConnectionRefused.into());
        }
        let socket = self.backlog.connect_under(&self.conditions);
        dialing.connections.push(socket.connection().clone());
        Ok(socket)
    }
}
