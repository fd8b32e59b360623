//! The state of one device, which its connection thread and its gateway share.
//!
//! The connection thread holds the lock only to swap values. It talks to the front end, and maps
//! and unmaps memory, with the lock released, so no front end can stall the gateway.

use std::io;
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use gateway::{Completion, IoClass};
use parking_lot::{Condvar, Mutex, MutexGuard};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;
use vlmcd::{Attachment, Disk, Inquiries};

use crate::alarm::{Alarm, Conditions};
use crate::block::MAX_QUEUES;
use crate::device_socket::DeviceSocket;
use crate::dirty_log::Logging;
use crate::doorbell::Doorbell;
use crate::listener::{Export, Listener};
use crate::memory::Memory;
use crate::queue::{Driver, JobContext, Queue, QueueId};

/// How often a connection thread that is waiting checks for a hang-up or a shutdown.
pub(crate) const CHECK_INTERVAL: Duration = Duration::from_millis(50);

/// Whether the front end has closed `connection`, even if messages are left to read.
pub(crate) fn has_hung_up(connection: &UnixStream) -> bool {
    let mut fds = [PollFd::new(connection, PollFlags::RDHUP)];
    retry_on_intr(|| poll(&mut fds, Some(&Timespec::default()))) == Ok(1)
}

fn has_other_writer(attachment: &Attachment) -> bool {
    !attachment.disk().is_read_only() && attachment.is_admitted() && attachment.other_writers() > 0
}

/// The connected front end, and what it has set up.
#[derive(Debug, Default)]
struct State {
    memory: Memory,
    /// The running rings, by index.
    queues: Vec<Option<Box<Queue>>>,
    connection: Option<Arc<UnixStream>>,
    /// The front end's place among the clients of its volume. Dropping it fails the jobs that have
    /// not been sent. It must not be dropped while the queues are here, or the guest would see
    /// those failures.
    attachment: Option<Attachment>,
    /// Whether the guest may read: the clients that were leaving the volume when it came have gone,
    /// or have allowed that. It then stays true, since a guest need not see the changes of a client
    /// that began to leave later.
    may_read: bool,
    /// Why the volume cannot be opened, while a front end waits for it.
    open_problem: Option<String>,
    /// Why it cannot be opened, while the socket refuses front ends.
    refusal: Option<String>,
    /// Wakes the connection thread while it handles the front end's messages.
    alarm: Option<Arc<Alarm>>,
    /// As the gateway last found them.
    conditions: Option<Conditions>,
    /// Set during shutdown, once no front end is in its handshake or in the socket's backlog.
    may_hang_up: bool,
    /// Whether the device had jobs in flight when the gateway last served it.
    has_jobs: bool,
}

impl State {
    fn queue(&mut self, index: usize) -> Option<(&mut Queue, &Memory)> {
        Some((self.queues.get_mut(index)?.as_deref_mut()?, &self.memory))
    }

    fn queues(&self) -> impl Iterator<Item = &Queue> {
        self.queues.iter().flatten().map(Box::as_ref)
    }

    /// The classes of I/O that need not wait for other clients that are leaving the volume.
    fn permitted_classes(&mut self) -> &'static [IoClass] {
        let is_admitted = self.attachment.as_ref().is_some_and(Attachment::is_admitted);
        self.may_read |= is_admitted || self.attachment.as_ref().is_some_and(Attachment::may_read);
        match (is_admitted, self.may_read) {
            (true, _) => &IoClass::ALL,
            (false, true) => &[IoClass::Read],
            (false, false) => &[],
        }
    }
}

#[derive(Debug)]
pub(crate) struct Device {
    /// Its place in its gateway's group.
    pub(crate) index: usize,
    pub(crate) export: Export,
    pub(crate) socket: DeviceSocket,
    state: Mutex<State>,
    doorbell: Doorbell,
    /// Whether the gateway has to look at the device, even if that is parked.
    has_changed: AtomicBool,
    inquiries: Inquiries,
    /// Signalled when the gateway has made progress with requests, or has closed the device.
    progress: Condvar,
    /// Whether the first attempt to open the volume has ended.
    started: AtomicBool,
    /// Whether shutdown has begun, so that no new request is taken. It is set under the lock.
    closing: AtomicBool,
    /// Whether the device has stopped serving altogether. It is set under the lock.
    closed: AtomicBool,
}

/// For any thread.
impl Device {
    pub(crate) fn new(
        index: usize,
        listener: Listener,
        doorbell: &Doorbell,
        inquiries: &Inquiries,
    ) -> Self {
        Self {
            index,
            export: listener.export().clone(),
            socket: DeviceSocket::new(listener.export().access(), listener.into_socket()),
            state: Mutex::new(State { queues: Vec::with_capacity(MAX_QUEUES), ..State::default() }),
            doorbell: doorbell.clone(),
            has_changed: AtomicBool::new(false),
            inquiries: inquiries.clone(),
            progress: Condvar::new(),
            started: AtomicBool::new(false),
            closing: AtomicBool::new(false),
            closed: AtomicBool::new(false),
        }
    }

    pub(crate) fn wake_gateway(&self) {
        self.has_changed.store(true, SeqCst);
        self.doorbell.ring();
    }

    pub(crate) fn has_started(&self) -> bool {
        self.started.load(SeqCst)
    }

    /// A message for the operator, if the guest is waiting for its volume or shares it with another
    /// writer.
    pub(crate) fn problem(&self) -> Option<String> {
        let open_problem = self.state.lock().open_problem.clone();
        open_problem.or_else(|| self.sharing_problem())
    }

    pub(crate) fn sharing_problem(&self) -> Option<String> {
        let state = self.state.lock();
        let attachment = state.attachment.as_ref()?;
        has_other_writer(attachment).then(|| {
            format!(
                "volume {:?} has a guest on {:?} and another client that writes to it; two writers \
                 corrupt any file system that is not made for sharing, so stop one of them",
                attachment.disk().name(),
                self.export.path()
            )
        })
    }

    pub(crate) fn refusal(&self) -> Option<String> {
        self.state.lock().refusal.clone()
    }

    pub(crate) fn is_connected(&self) -> bool {
        self.state.lock().connection.is_some()
    }

    pub(crate) fn begin_closing(&self) {
        let state = self.state.lock();
        self.closing.store(true, SeqCst);
        state.alarm.iter().for_each(|alarm| alarm.ring());
        drop(state);
        self.socket.close();
        self.wake_gateway();
    }

    /// Closes the device for good, and returns true, unless it has a front end and `force` is not set.
    pub(crate) fn withdraw(&self, force: bool) -> bool {
        let state = self.state.lock();
        if state.connection.is_some() && !force {
            return false;
        }
        self.closing.store(true, SeqCst);
        self.socket.close();
        self.close_locked(state);
        true
    }

    pub(crate) fn is_closing(&self) -> bool {
        self.closing.load(SeqCst)
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.closed.load(SeqCst)
    }
}

/// For the gateway's thread.
impl Device {
    /// Passes a completed job to its queue. If the queue is gone, so is its front end, and the job
    /// is dropped.
    pub(crate) fn complete(&self, completion: &Completion<JobContext>) {
        if let Some((queue, memory)) = self.state.lock().queue(completion.context.queue()) {
            queue.complete(completion, memory);
        }
    }

    /// Serves a batch from each queue, and returns whether there was work.
    ///
    /// `rotation` picks the queue that goes first.
    /// `has_completions` says whether any job has completed since the last call.
    pub(crate) fn serve(
        &self,
        rotation: usize,
        has_completions: bool,
        driver: &mut Driver,
    ) -> bool {
        let (state, device) = (&mut *self.state.lock(), self.index);
        let classes = state.permitted_classes();
        let (memory, is_closing) = (&state.memory, self.is_closing());
        let count = state.queues.len();
        let first = rotation.checked_rem(count).unwrap_or(0);
        let mut has_worked = false;
        for index in (first..count).chain(0..first) {
            let Some(queue) = &mut state.queues[index] else { continue };
            // Publish first, so that the guest handles these completions while new requests are
            // taken.
            queue.ring.publish();
            if matches!(memory.logging, Logging::Awaited) {
                // The connection thread wakes the gateway when the log has come.
            } else if queue.take_recovered(memory) {
                has_worked = true;
            } else if queue.enabled && !is_closing {
                has_worked |= queue.take_new(memory);
            }
            has_worked |= queue.submit(QueueId { device, queue: index }, classes, memory, driver);
            queue.ring.publish();
        }
        state.has_jobs = driver.holds_anything(device);
        if has_worked || has_completions {
            self.progress.notify_all();
        }
        has_worked
    }

    /// Tells the volume's new clients that they need not wait for this one, unless the front end
    /// has hung up. In that case they wait until the connection thread has detached it.
    pub(crate) fn answer_questions(&self) {
        let State { attachment, connection, .. } = &mut *self.state.lock();
        if let (Some(attachment), Some(connection)) = (attachment, connection)
            && attachment.take_questions()
            && !has_hung_up(connection)
        {
            attachment.answer();
        }
    }

    /// Asks the guest to kick every enabled queue. Returns true if a queue has requests already,
    /// for which no kick may come.
    pub(crate) fn enable_kicks(&self) -> bool {
        let state = self.state.lock();
        let takes_requests =
            !self.is_closing() && !matches!(state.memory.logging, Logging::Awaited);
        state.queues().filter(|queue| queue.enabled && takes_requests).any(|queue| {
            queue.ring.enable_kicks();
            queue.ring.pending().is_some_and(|pending| pending > 0)
        })
    }

    /// Wakes the connection thread if something has changed that it must act on.
    pub(crate) fn check_conditions(&self) {
        let State { attachment: Some(attachment), alarm: Some(alarm), conditions, memory, .. } =
            &mut *self.state.lock()
        else {
            return;
        };
        let found = Conditions {
            size_bytes: attachment.disk().size(),
            has_lost_memory: memory.loss.is_set(),
            has_other_writer: has_other_writer(attachment),
        };
        if conditions.replace(found) != Some(found) {
            alarm.ring();
        }
    }

    /// Whether another thread has changed the device since the last call.
    pub(crate) fn take_change(&self) -> bool {
        self.has_changed.swap(false, SeqCst)
    }

    /// If the device has no request, asks its guest to kick for the next one, and returns true.
    pub(crate) fn try_to_park(&self) -> bool {
        let is_busy = |state: &State| state.has_jobs || !state.queues().all(Queue::is_idle);
        !is_busy(&self.state.lock()) && !self.enable_kicks()
    }

    pub(crate) fn disable_kicks(&self) {
        self.state.lock().queues().for_each(|queue| queue.ring.disable_kicks());
    }

    /// Whether closing now would interrupt no request and no handshake.
    pub(crate) fn is_idle(&self) -> bool {
        let state = self.state.lock();
        state.may_hang_up && !state.has_jobs && state.queues().all(Queue::is_idle)
    }

    /// Stops using the rings, and then hangs up. The order matters, since a front end takes its
    /// rings back as soon as it sees the hang-up.
    pub(crate) fn close(&self) {
        self.close_locked(self.state.lock());
    }

    fn close_locked(&self, mut state: MutexGuard<'_, State>) {
        state.queues.clear();
        state.attachment = None;
        if let Some(connection) = state.connection.take() {
            let _ = connection.shutdown(Shutdown::Both);
        }
        self.closed.store(true, SeqCst);
        self.progress.notify_all();
    }
}

/// For the connection thread.
impl Device {
    /// Makes `connection` the device's front end. First waits for the previous front end's jobs, so
    /// that none of its writes overwrites a newer one. Returns false if the device has closed.
    pub(crate) fn attach(&self, connection: Arc<UnixStream>) -> bool {
        let mut state = self.state.lock();
        self.progress.wait_while(&mut state, |state| state.has_jobs && !self.is_closed());
        state.connection = Some(connection).filter(|_| !self.is_closed());
        state.connection.is_some()
    }

    /// Makes the front end one of the clients of `disk`'s volume.
    pub(crate) fn join_volume(&self, disk: Disk) {
        // Attach under the lock. Otherwise the gateway could be told of a new client's question
        // before the attachment is stored here, and would never answer it.
        let mut state = self.state.lock();
        let attachment = Attachment::new(disk, &self.inquiries);
        if !attachment.disk().is_read_only() {
            attachment.mark_as_writer();
        }
        (state.attachment, state.may_read, state.open_problem) = (Some(attachment), false, None);
    }

    /// The alarm that wakes the thread for the present front end.
    pub(crate) fn new_alarm(&self) -> io::Result<Arc<Alarm>> {
        let (alarm, mut state) = (Arc::new(Alarm::new()?), self.state.lock());
        (state.alarm, state.conditions) = (Some(alarm.clone()), None);
        Ok(alarm)
    }

    /// Records the end of an attempt to open the volume and listen, and why it failed if it did.
    pub(crate) fn report_started(&self, refusal: Option<String>) {
        self.state.lock().refusal = refusal;
        self.started.store(true, SeqCst);
    }

    /// Records why the front end has to wait for its volume, and logs each new cause.
    pub(crate) fn report_open_failure(&self, cause: &vlmcd::Error) {
        let problem =
            format!("the guest on {:?} waits for its volume: {cause}", self.export.path());
        if self.state.lock().open_problem.replace(problem.clone()).as_ref() != Some(&problem) {
            tracing::warn!("{problem}");
        }
    }

    /// Lets a shutdown close the device, once the requests that were taken have completed.
    pub(crate) fn allow_hang_up(&self) {
        self.state.lock().may_hang_up = true;
        self.wake_gateway();
    }

    /// Forgets the front end. Nothing touches the guest's memory after this, and the jobs that have
    /// not been sent are dropped. Their requests stay marked as in flight, for a front end that
    /// reconnects.
    pub(crate) fn detach(&self) {
        let empty = Vec::with_capacity(MAX_QUEUES);
        let mut state = self.state.lock();
        let queues = std::mem::replace(&mut state.queues, empty);
        let memory = std::mem::take(&mut state.memory);
        let attachment = state.attachment.take();
        // These keep the volume open, so the front end counts as connected until they are dropped.
        MutexGuard::unlocked(&mut state, || drop((attachment, queues, memory)));
        (state.connection, state.open_problem, state.may_hang_up) = (None, None, false);
        state.alarm = None;
        self.wake_gateway();
    }

    pub(crate) fn set_memory(&self, memory: Memory) {
        let old = std::mem::replace(&mut self.state.lock().memory, memory);
        // Any unmapping happens here, after the lock has been released.
        drop(old);
        self.wake_gateway();
    }

    /// Hands a ring to the gateway.
    pub(crate) fn start_queue(&self, index: usize, queue: Box<Queue>) {
        let mut state = self.state.lock();
        if !self.is_closed() {
            // No kick is needed: the wake-up below makes the gateway poll the ring.
            queue.ring.disable_kicks();
            let count = state.queues.len().max(index + 1);
            state.queues.resize_with(count, || None);
            state.queues[index] = Some(queue);
        }
        self.wake_gateway();
    }

    /// Applies `change` to queue `index`, if it is running.
    pub(crate) fn update_queue(&self, index: usize, change: impl FnOnce(&mut Queue)) {
        if let Some((queue, _)) = self.state.lock().queue(index) {
            change(queue);
        }
        self.wake_gateway();
    }

    /// Takes a ring back from the gateway, once its requests have completed. Returns `None` if the
    /// device closes or the front end hangs up meanwhile.
    pub(crate) fn stop_queue(&self, index: usize) -> Option<Box<Queue>> {
        let mut state = self.state.lock();
        state.queue(index)?.0.enabled = false;
        self.wake_gateway();
        while !state.queue(index)?.0.is_idle() {
            let connection = state.connection.clone()?;
            if MutexGuard::unlocked(&mut state, || has_hung_up(&connection)) {
                return None;
            }
            if !state.queue(index)?.0.is_idle() {
                self.progress.wait_for(&mut state, CHECK_INTERVAL);
            }
        }
        state.queues.get_mut(index)?.take()
    }
}
