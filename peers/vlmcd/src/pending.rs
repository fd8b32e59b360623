//! A one-shot channel that carries a command's result from the manager to the caller.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use xseg::Waker;

use crate::Error;

#[derive(Debug)]
struct Mailbox<T> {
    contents: Mutex<Contents<T>>,
    filled: Condvar,
}

#[derive(Debug)]
struct Contents<T> {
    answer: Option<Result<T, Error>>,
    waker: Option<Waker>,
}

/// A command under way. Dropping this does not cancel it.
#[derive(Debug)]
#[must_use = "a command may fail"]
pub struct Pending<T>(Arc<Mailbox<T>>);

/// The manager's end of a [`Pending`]. If it is dropped before it is fulfilled, the answer is
/// [`Error::Stopping`].
pub(crate) struct Promise<T>(Option<Arc<Mailbox<T>>>);

pub(crate) fn channel<T>() -> (Promise<T>, Pending<T>) {
    let contents = Mutex::new(Contents { answer: None, waker: None });
    let mailbox = Arc::new(Mailbox { contents, filled: Condvar::new() });
    (Promise(Some(mailbox.clone())), Pending(mailbox))
}

impl<T> Promise<T> {
    /// Delivers the answer. Only the first call does anything.
    pub(crate) fn fulfil(&mut self, answer: Result<T, Error>) {
        let Some(mailbox) = self.0.take() else { return };
        let mut contents = mailbox.contents.lock();
        contents.answer = Some(answer);
        contents.waker.iter().for_each(Waker::wake);
        mailbox.filled.notify_all();
    }
}

impl<T> Drop for Promise<T> {
    fn drop(&mut self) {
        self.fulfil(Err(Error::Stopping));
    }
}

impl<T> Pending<T> {
    /// Wakes `waker` when the answer comes, or now if it is here.
    pub fn notify(&self, waker: Waker) {
        let mut contents = self.0.contents.lock();
        if contents.answer.is_some() {
            waker.wake();
        }
        contents.waker = Some(waker);
    }

    /// The answer, if it has come. Only one call returns it.
    pub fn try_take(&self) -> Option<Result<T, Error>> {
        self.0.contents.lock().answer.take()
    }

    /// Blocks until the answer comes, or returns `None` after `limit`. Another thread must be
    /// running the manager.
    pub fn wait_for(&self, limit: Duration) -> Option<Result<T, Error>> {
        let deadline = Instant::now() + limit;
        let mut contents = self.0.contents.lock();
        self.0.filled.wait_while_until(&mut contents, |inner| inner.answer.is_none(), deadline);
        contents.answer.take()
    }

    /// Blocks until the answer comes. Another thread must be running the manager.
    pub fn wait(self) -> Result<T, Error> {
        let mut contents = self.0.contents.lock();
        loop {
            match contents.answer.take() {
                Some(answer) => return answer,
                None => self.0.filled.wait(&mut contents),
            }
        }
    }
}
