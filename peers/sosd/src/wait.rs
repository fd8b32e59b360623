//! What a request can wait for.
//!
//! A request is served by a future, so that its steps read from top to bottom. Whenever the bell
//! has rung, one thread polls all the futures; see [`executor`].

use std::cell::RefCell;
use std::ops::{Deref, DerefMut};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::pin::pin;
use std::sync::{Arc, mpsc};
use std::task::Poll;
use std::time::{Duration, Instant};

use executor::{Locks, poll_once, wait_for};
use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec};
use rustix::io::{Errno, Result};

/// How often a thread that blocks looks at its deadline.
const GLANCE: Timespec = Timespec { tv_sec: 0, tv_nsec: 50_000_000 };

/// Rung by whatever may let a future go on.
#[derive(Debug)]
pub(crate) struct Bell(OwnedFd);

impl Bell {
    pub(crate) fn new() -> Result<Arc<Self>> {
        let flags = EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK;
        Ok(Arc::new(Self(rustix::event::eventfd(0, flags)?)))
    }

    pub(crate) fn ring(&self) {
        // It fails only if the count is at its limit, and then the bell is ringing.
        let _ = rustix::io::write(&self.0, &1u64.to_ne_bytes());
    }

    /// Whether it has rung since the last call.
    pub(crate) fn silence(&self) -> bool {
        rustix::io::read(&self.0, &mut [0; 8]).is_ok()
    }

    /// Readable while it rings.
    pub(crate) fn descriptor(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }

    /// A set of locks that ring this bell when they are released. It allocates only if more than
    /// `capacity` are held at once.
    pub(crate) fn locks<K: Ord + Clone>(self: &Arc<Self>, capacity: usize) -> Locks<K> {
        let bell = self.clone();
        Locks::new(capacity, move || bell.ring())
    }

    /// Blocks until `future` ends, or drops it after `limit` and fails with `ETIMEDOUT`.
    pub(crate) fn block_on<T>(
        &self,
        limit: Duration,
        future: impl Future<Output = T>,
    ) -> Result<T> {
        let (mut future, start) = (pin!(future), Instant::now());
        loop {
            let late = start.elapsed() >= limit;
            match poll_once(future.as_mut()) {
                Poll::Ready(output) => return Ok(output),
                Poll::Pending if late => return Err(Errno::TIMEDOUT),
                Poll::Pending => {}
            }
            // An interruption only brings the next look forward.
            let _ = rustix::event::poll(&mut [PollFd::new(&self.0, PollFlags::IN)], Some(&GLANCE));
            self.silence();
        }
    }

    /// Runs `work` on a thread of its own: librados talks to monitors only in calls that block.
    /// If the future is dropped, the thread goes on alone.
    pub(crate) async fn offload<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T> {
        let ((sender, receiver), bell) = (mpsc::channel(), self.clone());
        let spawned = std::thread::Builder::new().name("sosd-monitor".into()).spawn(move || {
            let _ = sender.send(work());
            bell.ring();
        });
        spawned.map_err(|error| Errno::from_io_error(&error).unwrap_or(Errno::AGAIN))?;
        let abandoned = Abandoned;
        let output = wait_for(|| receiver.try_recv().ok()).await;
        std::mem::forget(abandoned);
        Ok(output)
    }
}

/// It is dropped only if a thread is left behind in librados.
struct Abandoned;

impl Drop for Abandoned {
    fn drop(&mut self) {
        crate::rados::guard_exit();
    }
}

/// A few buffers that the futures of one thread share. Memory that is never used is never touched.
#[derive(Debug)]
pub(crate) struct Buffers {
    free: RefCell<Vec<Vec<u8>>>,
    bell: Arc<Bell>,
}

pub(crate) struct Buffer<'a>(&'a Buffers, Vec<u8>);

impl Buffers {
    pub(crate) fn new(count: usize, bytes: usize, bell: Arc<Bell>) -> Self {
        Self { free: RefCell::new((0..count).map(|_| vec![0; bytes]).collect()), bell }
    }

    pub(crate) async fn take(&self) -> Buffer<'_> {
        Buffer(self, wait_for(|| self.free.borrow_mut().pop()).await)
    }
}

impl Deref for Buffer<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.1
    }
}

impl DerefMut for Buffer<'_> {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.1
    }
}

impl Drop for Buffer<'_> {
    fn drop(&mut self) {
        self.0.free.borrow_mut().push(std::mem::take(&mut self.1));
        self.0.bell.ring();
    }
}
