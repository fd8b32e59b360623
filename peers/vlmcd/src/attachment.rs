//! Putting a volume's new client after the clients that are leaving it, across threads and gateways.
//!
//! Only the gateway that serves a client can tell whether it has hung up, and that gateway may not
//! have looked yet. So a new client asks each earlier one's gateway, and starts no I/O until every
//! one has either answered that its client stays, or has finished with that client. A gateway
//! that cannot tell may let the new client read meanwhile.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};

use parking_lot::Mutex;
use xseg::Waker;

use crate::Disk;

/// Tells one gateway that some of its [`Attachment`]s have been asked about, or admitted.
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

    /// Whether any have come since the last call.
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

/// What a volume knows of one attached client.
#[derive(Debug)]
pub(crate) struct Entry {
    gateway: Inquiries,
    /// The later clients whose question this client's gateway has not taken up yet.
    askers: Mutex<Vec<Arc<Entry>>>,
    /// How many other clients this one waits for.
    awaited: AtomicUsize,
    /// How many of those hold up its reads too.
    awaited_for_reads: AtomicUsize,
    is_writer: AtomicBool,
    is_leaving: AtomicBool,
}

impl Entry {
    fn count_down(&self, awaited: &AtomicUsize) {
        if awaited.fetch_sub(1, SeqCst) == 1 {
            self.gateway.notify();
        }
    }
}

/// A gateway's client on a volume. Dropping it [abandons](Disk::abandon) the disk, and then lets
/// the clients that wait for this one go on.
#[derive(Debug)]
pub struct Attachment {
    disk: Disk,
    entry: Arc<Entry>,
    /// The later clients whose question has been taken up, and not answered.
    waiting: Vec<Arc<Entry>>,
    /// How many of `waiting`, from its start, have been allowed to read.
    readers: usize,
}

impl Attachment {
    /// Attaches the client of `disk`, and asks about each client that was there before.
    pub fn new(disk: Disk, gateway: &Inquiries) -> Self {
        let (askers, awaited, awaited_for_reads, is_writer, is_leaving) = Default::default();
        let gateway = gateway.clone();
        let entry =
            Arc::new(Entry { gateway, askers, awaited, awaited_for_reads, is_writer, is_leaving });
        let mut attached = disk.volume().attached.lock();
        entry.awaited.store(attached.len(), SeqCst);
        entry.awaited_for_reads.store(attached.len(), SeqCst);
        for earlier in attached.iter() {
            earlier.askers.lock().push(entry.clone());
            earlier.gateway.notify();
        }
        attached.push(entry.clone());
        drop(attached);
        Self { disk, entry, waiting: Vec::new(), readers: 0 }
    }

    /// The client's disk.
    #[inline]
    pub fn disk(&self) -> &Disk {
        &self.disk
    }

    /// Whether the client waits for no other. Its gateway is notified when this turns true.
    #[inline]
    pub fn is_admitted(&self) -> bool {
        self.entry.awaited.load(SeqCst) == 0
    }

    /// Whether at most the client's changes have to wait. Its gateway is notified when this turns
    /// true.
    #[inline]
    pub fn may_read(&self) -> bool {
        self.entry.awaited_for_reads.load(SeqCst) == 0
    }

    /// Takes up the questions that have come, and says whether any later client waits. Look at the
    /// client's connection after this call, so that the answer is newer than the questions.
    pub fn take_questions(&mut self) -> bool {
        self.waiting.append(&mut self.entry.askers.lock());
        self.is_awaited()
    }

    /// Whether a question has been taken up and not answered.
    #[inline]
    pub fn is_awaited(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// Answers the questions taken up: the later clients need not wait for this one.
    pub fn answer(&mut self) {
        // Changes first, so that a client that sees only this answer finds itself admitted.
        self.waiting.iter().for_each(|other| other.count_down(&other.awaited));
        self.allow_reads();
        self.waiting.clear();
        self.readers = 0;
    }

    /// Lets the clients that wait for this one read. Their changes wait for the answer.
    pub fn allow_reads(&mut self) {
        for other in &self.waiting[self.readers..] {
            other.count_down(&other.awaited_for_reads);
        }
        self.readers = self.waiting.len();
    }

    /// Says that the client has sent its last request, and that some of its changes are still to be
    /// made. The other clients are not admitted until [`answer`](Self::answer) is called. Those that
    /// began to leave earlier go on, so no two clients wait for each other. For the same reason,
    /// call it only for a client that has been admitted at some time. A second call does nothing.
    pub fn begin_leaving(&mut self) {
        if self.entry.is_leaving.load(SeqCst) {
            return;
        }
        let attached = self.disk.volume().attached.lock();
        self.entry.is_leaving.store(true, SeqCst);
        for other in attached.iter().filter(|other| !other.is_leaving.load(SeqCst)) {
            other.awaited.fetch_add(1, SeqCst);
            other.awaited_for_reads.fetch_add(1, SeqCst);
            self.waiting.push(other.clone());
        }
    }

    /// Counts the client among the volume's writers from now on.
    #[inline]
    pub fn mark_as_writer(&self) {
        self.entry.is_writer.store(true, Relaxed);
    }

    /// How many of the volume's other clients are writers.
    pub fn other_writers(&self) -> usize {
        let attached = self.disk.volume().attached.lock();
        let others = attached.iter().filter(|entry| !Arc::ptr_eq(entry, &self.entry));
        others.filter(|entry| entry.is_writer.load(Relaxed)).count()
    }
}

impl Drop for Attachment {
    fn drop(&mut self) {
        self.disk.abandon();
        self.disk.volume().attached.lock().retain(|entry| !Arc::ptr_eq(entry, &self.entry));
        self.take_questions();
        self.answer();
    }
}
