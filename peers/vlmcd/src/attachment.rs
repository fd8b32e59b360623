//! Ordering a volume's new client after the clients that are leaving it.

use std::sync::Arc;

use crate::Disk;
use crate::admission::{AttachedClient, Inquiries};

/// A gateway's client on a volume. It keeps the last writes of a client that has hung up from
/// overwriting those of a client that connects after it, perhaps through another gateway.
///
/// Only the gateway that serves a client can tell whether it has hung up, and that gateway may not
/// have looked yet. So a new client *asks* the gateway of each earlier client. That gateway
/// [takes the question](Self::take_questions) and looks at its connection. If its client stays, it
/// [answers](Self::answer) at once; if not, once it has finished with that client. The new client
/// is [admitted](Self::is_admitted) when all have answered. A gateway that cannot tell yet may
/// [allow reads](Self::allow_reads) meanwhile.
///
/// Dropping an attachment [abandons](Disk::abandon) its disk, and then answers every client that
/// waits for it.
#[derive(Debug)]
pub struct Attachment {
    disk: Disk,
    client: Arc<AttachedClient>,
    /// The clients that wait for this one's answer, as far as this gateway has seen them.
    waiters: Vec<Arc<AttachedClient>>,
    /// How many of `waiters`, from its start, have been allowed to read.
    reading_waiters: usize,
}

impl Attachment {
    /// Attaches the client of `disk`, and asks about each client that was attached before.
    pub fn new(disk: Disk, gateway: &Inquiries) -> Self {
        let mut attached = disk.volume().attached.lock();
        let client = AttachedClient::after(&attached, gateway);
        attached.push(client.clone());
        drop(attached);
        Self { disk, client, waiters: Vec::new(), reading_waiters: 0 }
    }

    /// The client's disk.
    #[inline]
    pub fn disk(&self) -> &Disk {
        &self.disk
    }

    /// Whether the client waits for no other, and so may both read and change the volume. Its
    /// gateway is notified when this becomes true.
    #[inline]
    pub fn is_admitted(&self) -> bool {
        self.client.may_write()
    }

    /// Whether the client may read. Its changes may still have to wait. Its gateway is notified
    /// when this becomes true.
    #[inline]
    pub fn may_read(&self) -> bool {
        self.client.may_read()
    }

    /// Collects new questions about this client, and returns whether any other client waits for it.
    /// Look at the client's connection after this call, so that the answer is newer than the
    /// questions.
    pub fn take_questions(&mut self) -> bool {
        self.client.take_askers(&mut self.waiters);
        self.is_awaited()
    }

    /// Whether a question has been collected and not yet answered.
    #[inline]
    pub fn is_awaited(&self) -> bool {
        !self.waiters.is_empty()
    }

    /// Answers the collected questions: the clients that asked them need not wait for this one.
    pub fn answer(&mut self) {
        // Changes are released before reads. A client that is woken because it may read then finds
        // that it is admitted too.
        self.waiters.iter().for_each(|waiter| waiter.end_write_wait());
        self.allow_reads();
        self.waiters.clear();
        self.reading_waiters = 0;
    }

    /// Lets the clients that wait for this one read. Their changes still wait for the answer.
    pub fn allow_reads(&mut self) {
        self.waiters[self.reading_waiters..].iter().for_each(|waiter| waiter.end_read_wait());
        self.reading_waiters = self.waiters.len();
    }

    /// Says that the client has sent its last request, and that some of its changes are still to be
    /// made. The volume's other clients are not admitted until [`answer`](Self::answer) is called.
    /// A second call does nothing.
    ///
    /// Clients that began to leave earlier are not made to wait, or two clients could wait for each
    /// other. For the same reason, call this only for a client that has been admitted at some time.
    pub fn begin_leaving(&mut self) {
        if self.client.is_leaving() {
            return;
        }
        let attached = self.disk.volume().attached.lock();
        self.client.mark_as_leaving();
        for other in attached.iter().filter(|other| !other.is_leaving()) {
            other.begin_wait();
            self.waiters.push(other.clone());
        }
    }

    /// Counts the client among the volume's writers from now on.
    #[inline]
    pub fn mark_as_writer(&self) {
        self.client.mark_as_writer();
    }

    /// How many of the volume's other clients are writers.
    pub fn other_writers(&self) -> usize {
        let attached = self.disk.volume().attached.lock();
        let others = attached.iter().filter(|other| !Arc::ptr_eq(other, &self.client));
        others.filter(|other| other.is_writer()).count()
    }
}

impl Drop for Attachment {
    fn drop(&mut self) {
        self.disk.abandon();
        self.disk.volume().attached.lock().retain(|other| !Arc::ptr_eq(other, &self.client));
        self.take_questions();
        self.answer();
    }
}
