//! A queue of client numbers without duplicates.

use std::collections::VecDeque;

/// A first-in, first-out queue that holds each client at most once, and so never has to grow.
#[derive(Debug)]
pub struct ClientQueue {
    queue: VecDeque<usize>,
    is_queued: Box<[bool]>,
}

impl ClientQueue {
    /// An empty queue for the clients `0..clients`.
    pub fn new(clients: usize) -> Self {
        Self { queue: VecDeque::with_capacity(clients), is_queued: vec![false; clients].into() }
    }

    /// Adds `client` at the back. A client that is queued already keeps its place.
    ///
    /// # Panics
    /// If `client` is out of range.
    #[inline]
    pub fn push(&mut self, client: usize) {
        if !std::mem::replace(&mut self.is_queued[client], true) {
            self.queue.push_back(client);
        }
    }

    /// Takes the client that has been queued longest.
    #[inline]
    pub fn pop(&mut self) -> Option<usize> {
        self.queue.pop_front().inspect(|&client| self.is_queued[client] = false)
    }

    /// How many clients are queued.
    #[inline]
    pub fn len(&self) -> usize {
        self.queue.len()
    }

    /// Whether no client is queued.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }
}
