//! The state through which a volume's clients wait for each other, across threads and gateways.
//! [`Attachment`](crate::Attachment) describes the protocol.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};

use parking_lot::Mutex;
use xseg::Waker;

/// Notifies one gateway that some of its [`Attachment`](crate::Attachment)s need attention: a new
/// client has asked about one of them, or one of them may now start I/O.
#[derive(Clone, Debug)]
pub struct Inquiries {
    pending: Arc<AtomicBool>,
    waker: Waker,
}

impl Inquiries {
    /// For the gateway that `waker` wakes.
    pub fn new(waker: Waker) -> Self {
        Self { pending: Arc::default(), waker }
    }

    /// Whether the gateway has been notified since the last call.
    #[inline]
    pub fn take(&self) -> bool {
        self.pending.load(Relaxed) && self.pending.swap(false, SeqCst)
    }

    fn notify(&self) {
        if !self.pending.swap(true, SeqCst) {
            self.waker.wake();
        }
    }
}

/// The part of one attached client that the volume's other clients can reach.
#[derive(Debug)]
pub(crate) struct AttachedClient {
    gateway: Inquiries,
    /// The later clients that have asked about this one, and that its gateway has not seen yet.
    new_askers: Mutex<Vec<Arc<AttachedClient>>>,
    /// How many other clients this one must wait for before it changes the volume.
    write_waits: AtomicUsize,
    /// How many other clients this one must wait for before it reads.
    read_waits: AtomicUsize,
    is_writer: AtomicBool,
    is_leaving: AtomicBool,
}

impl AttachedClient {
    /// A client of `gateway` that waits for each of `earlier`, and asks their gateways about them.
    pub(crate) fn after(earlier: &[Arc<Self>], gateway: &Inquiries) -> Arc<Self> {
        let this = Arc::new(Self {
            gateway: gateway.clone(),
            new_askers: Mutex::default(),
            write_waits: AtomicUsize::new(earlier.len()),
            read_waits: AtomicUsize::new(earlier.len()),
            is_writer: AtomicBool::new(false),
            is_leaving: AtomicBool::new(false),
        });
        for other in earlier {
            other.new_askers.lock().push(this.clone());
            other.gateway.notify();
        }
        this
    }

    /// Moves the clients that have asked about this one to the end of `into`.
    pub(crate) fn take_askers(&self, into: &mut Vec<Arc<Self>>) {
        into.append(&mut self.new_askers.lock());
    }

    #[inline]
    pub(crate) fn may_write(&self) -> bool {
        self.write_waits.load(SeqCst) == 0
    }

    #[inline]
    pub(crate) fn may_read(&self) -> bool {
        self.read_waits.load(SeqCst) == 0
    }

    /// Makes this client's reads and changes wait for one more client.
    pub(crate) fn begin_wait(&self) {
        self.write_waits.fetch_add(1, SeqCst);
        self.read_waits.fetch_add(1, SeqCst);
    }

    pub(crate) fn end_write_wait(&self) {
        self.end_wait(&self.write_waits);
    }

    pub(crate) fn end_read_wait(&self) {
        self.end_wait(&self.read_waits);
    }

    fn end_wait(&self, waits: &AtomicUsize) {
        let was_last = waits.fetch_sub(1, SeqCst) == 1;
        if was_last {
            self.gateway.notify();
        }
    }

    #[inline]
    pub(crate) fn mark_as_writer(&self) {
        self.is_writer.store(true, Relaxed);
    }

    pub(crate) fn is_writer(&self) -> bool {
        self.is_writer.load(Relaxed)
    }

    pub(crate) fn mark_as_leaving(&self) {
        self.is_leaving.store(true, SeqCst);
    }

    pub(crate) fn is_leaving(&self) -> bool {
        self.is_leaving.load(SeqCst)
    }
}
