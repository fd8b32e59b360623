//! Where a socket's thread meets the gateway.
//!
//! The socket's thread holds the lock only to swap values. It talks to the front end, maps memory
//! and unmaps it with the lock released, so no front end can hold the gateway up.

use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;
use vlmcd::{Attachment, Disk, Inquiries};
use xseg::Waker;

use crate::block::MAX_QUEUES;
use crate::engine::{Engine, Lane};
use crate::entrance::Entrance;
use crate::memory::Memory;
use crate::queue::Queue;
use crate::{Export, Listener};

/// How long a wait goes on before the socket's thread looks for a hang-up or a stop.
pub(crate) const GLANCE: Duration = Duration::from_millis(50);

/// Whether the front end has closed `connection`, even if messages are left to read.
pub(crate) fn has_hung_up(connection: &UnixStream) -> bool {
    let mut fds = [PollFd::new(connection, PollFlags::RDHUP)];
    retry_on_intr(|| poll(&mut fds, Some(&Timespec::default()))) == Ok(1)
}

/// What the front end has set up.
#[derive(Debug, Default)]
pub(crate) struct State {
    pub(crate) memory: Memory,
    /// The rings that run, by index.
    queues: Vec<Option<Box<Queue>>>,
    connection: Option<Arc<UnixStream>>,
    /// The front end's place among the volume's clients. It must go no sooner than the queues, or
    /// the guest would see its abandoned requests fail.
    client: Option<Attachment>,
    /// Whether the clients that were leaving when this one came have gone, or let it read.
    may_read: bool,
    /// Why the front end is kept waiting for its volume.
    wait: Option<String>,
    /// The server stops, and no front end is in its handshake or in the backlog.
    may_hang_up: bool,
    /// Whether jobs were out at the end of the gateway's last turn.
    has_jobs: bool,
}

impl State {
    pub(crate) fn queue(&mut self, index: usize) -> Option<(&mut Queue, &Memory)> {
        Some((self.queues.get_mut(index)?.as_deref_mut()?, &self.memory))
    }

    pub(crate) fn queues(&self) -> impl Iterator<Item = &Queue> {
        self.queues.iter().flatten().map(Box::as_ref)
    }
}

#[derive(Debug)]
pub(crate) struct Device {
    pub(crate) export: Export,
    pub(crate) entrance: Entrance,
    pub(crate) state: Mutex<State>,
    /// The gateway's.
    pub(crate) waker: Waker,
    inquiries: Inquiries,
    progress: Condvar,
    /// The first try to open the volume has ended.
    started: AtomicBool,
    /// No new request is taken. It is set under the lock.
    closing: AtomicBool,
    /// No request is served. It is set under the lock.
    closed: AtomicBool,
}

/// What both sides do.
impl Device {
    pub(crate) fn new(listener: Listener, waker: Waker, inquiries: &Inquiries) -> Self {
        Self {
            export: listener.export().clone(),
            entrance: Entrance::new(listener.socket),
            state: Mutex::new(State { queues: Vec::with_capacity(MAX_QUEUES), ..State::default() }),
            waker,
            inquiries: inquiries.clone(),
            progress: Condvar::new(),
            started: AtomicBool::new(false),
            closing: AtomicBool::new(false),
            closed: AtomicBool::new(false),
        }
    }

    pub(crate) fn has_started(&self) -> bool {
        self.started.load(SeqCst)
    }

    /// What is wrong, if the guest is waiting for its volume or shares it with a writer.
    pub(crate) fn problem(&self) -> Option<String> {
        let wait = self.state.lock().wait.clone();
        wait.or_else(|| self.sharing_problem())
    }

    pub(crate) fn sharing_problem(&self) -> Option<String> {
        let state = self.state.lock();
        let client = state.client.as_ref().filter(|it| !it.disk().is_read_only())?;
        (client.is_admitted() && client.other_writers() > 0).then(|| {
            format!(
                "volume {:?} has a guest on {:?} and another client that writes to it; two writers \
                 corrupt any file system that is not made for sharing, so stop one of them",
                client.disk().name(),
                self.export.path()
            )
        })
    }

    pub(crate) fn is_connected(&self) -> bool {
        self.state.lock().connection.is_some()
    }

    pub(crate) fn begin_closing(&self) {
        let state = self.state.lock();
        self.closing.store(true, SeqCst);
        drop(state);
        self.entrance.close();
        self.waker.wake();
    }

    pub(crate) fn is_closing(&self) -> bool {
        self.closing.load(SeqCst)
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.closed.load(SeqCst)
    }
}

/// What the gateway does.
impl Device {
    /// Gives each queue a turn, starting with a different one in each `round`. Says whether there
    /// was work. `landed` tells that jobs have ended since the last turn.
    pub(crate) fn serve(
        &self,
        index: usize,
        round: usize,
        landed: bool,
        engine: &mut Engine,
    ) -> bool {
        let State { memory, queues, has_jobs, client, may_read, .. } = &mut *self.state.lock();
        let is_admitted = client.as_ref().is_some_and(Attachment::is_admitted);
        *may_read |= is_admitted || client.as_ref().is_some_and(Attachment::may_read);
        // A guest that was here before another client began to leave need not read its changes.
        let lanes: &[Lane] = match (is_admitted, *may_read) {
            (true, _) => &Lane::ALL,
            (false, true) => &[Lane::Read],
            (false, false) => &[],
        };
        let (open, count, mut worked) = (!self.is_closing(), queues.len(), false);
        let first = round.checked_rem(count).unwrap_or(0);
        for number in (first..count).chain(0..first) {
            let Some(queue) = &mut queues[number] else { continue };
            // The driver works on these while new ones are taken.
            queue.ring.publish();
            worked |=
                queue.take_inherited(memory) || open && queue.enabled && queue.take_new(memory);
            worked |= queue.start_jobs((index, number), lanes, memory, engine);
            queue.ring.publish();
        }
        *has_jobs = !engine.is_idle(index);
        if worked || landed {
            self.progress.notify_all();
        }
        worked
    }

    /// Lets the volume's new clients go on, unless the front end has hung up. If it has, they wait
    /// until the socket's thread has detached it.
    pub(crate) fn answer_questions(&self) {
        let State { client, connection, .. } = &mut *self.state.lock();
        if let (Some(client), Some(connection)) = (client, connection)
            && client.take_questions()
            && !has_hung_up(connection)
        {
            client.answer();
        }
    }

    /// Asks the driver to kick. Says whether requests came before it could know.
    pub(crate) fn ask_for_kicks(&self) -> bool {
        let state = self.state.lock();
        state.queues().filter(|queue| queue.enabled && !self.is_closing()).any(|queue| {
            queue.ring.ask_for_kicks();
            queue.ring.backlog().is_some_and(|backlog| backlog > 0)
        })
    }

    pub(crate) fn decline_kicks(&self) {
        self.state.lock().queues().for_each(|queue| queue.ring.decline_kicks());
    }

    /// Whether a stop would cut no request and no handshake short.
    pub(crate) fn is_idle(&self) -> bool {
        let state = self.state.lock();
        state.may_hang_up && !state.has_jobs && state.queues().all(Queue::is_idle)
    }

    /// Lets go of the rings, and only then hangs up: the front end takes them back at once.
    pub(crate) fn close(&self) {
        let mut state = self.state.lock();
        state.queues.clear();
        state.client = None;
        if let Some(connection) = state.connection.take() {
            let _ = connection.shutdown(Shutdown::Both);
        }
        self.closed.store(true, SeqCst);
        self.progress.notify_all();
    }
}

/// What the socket's thread does.
impl Device {
    /// Waits for the last front end's jobs, so that none of its writes lands on a newer one.
    /// Returns false if the device has closed.
    pub(crate) fn attach(&self, connection: Arc<UnixStream>) -> bool {
        let mut state = self.state.lock();
        self.progress.wait_while(&mut state, |state| state.has_jobs && !self.is_closed());
        state.connection = Some(connection).filter(|_| !self.is_closed());
        state.connection.is_some()
    }

    /// Makes the front end one of the clients of `disk`'s volume.
    pub(crate) fn join_volume(&self, disk: Disk) {
        // Under the lock, so that the gateway misses no question.
        let mut state = self.state.lock();
        let client = Attachment::new(disk, &self.inquiries);
        client.mark_as_writer();
        (state.client, state.may_read, state.wait) = (Some(client), false, None);
    }

    pub(crate) fn report_started(&self) {
        self.started.store(true, SeqCst);
    }

    /// The front end has to wait, since its volume could not be opened.
    pub(crate) fn report_wait(&self, cause: &vlmcd::Error) {
        let problem =
            format!("the guest on {:?} waits for its volume: {cause}", self.export.path());
        if self.state.lock().wait.replace(problem.clone()).as_ref() != Some(&problem) {
            tracing::warn!("{problem}");
        }
    }

    /// Lets a stop go on, once the requests that were taken have ended.
    pub(crate) fn allow_hang_up(&self) {
        self.state.lock().may_hang_up = true;
        self.waker.wake();
    }

    /// Nothing touches the guest's memory after this, and what its requests have not yet sent is
    /// dropped. They keep their marks, for a front end that comes back.
    pub(crate) fn detach(&self) {
        let empty = Vec::with_capacity(MAX_QUEUES);
        let mut state = self.state.lock();
        let queues = std::mem::replace(&mut state.queues, empty);
        let memory = std::mem::take(&mut state.memory);
        let client = state.client.take();
        // These hold the volume open, so the connection counts until they are gone.
        MutexGuard::unlocked(&mut state, || drop((client, queues, memory)));
        (state.connection, state.wait, state.may_hang_up) = (None, None, false);
        self.waker.wake();
    }

    pub(crate) fn set_memory(&self, memory: Memory) {
        let old = std::mem::replace(&mut self.state.lock().memory, memory);
        drop(old);
    }

    pub(crate) fn start(&self, index: usize, queue: Box<Queue>) {
        let mut state = self.state.lock();
        if !self.is_closed() {
            // The wake-up below makes the gateway look at the ring before it sleeps.
            queue.ring.decline_kicks();
            let count = state.queues.len().max(index + 1);
            state.queues.resize_with(count, || None);
            state.queues[index] = Some(queue);
        }
        self.waker.wake();
    }

    /// Changes a ring if it runs.
    pub(crate) fn adjust(&self, index: usize, change: impl FnOnce(&mut Queue)) {
        if let Some((queue, _)) = self.state.lock().queue(index) {
            change(queue);
        }
        self.waker.wake();
    }

    /// Takes a ring away once its requests have ended. `None` means that the device has closed,
    /// or that the front end has hung up meanwhile.
    pub(crate) fn stop(&self, index: usize) -> Option<Box<Queue>> {
        let mut state = self.state.lock();
        state.queue(index)?.0.enabled = false;
        while !state.queue(index)?.0.is_idle() {
            let connection = state.connection.clone()?;
            if MutexGuard::unlocked(&mut state, || has_hung_up(&connection)) {
                return None;
            }
            if !state.queue(index)?.0.is_idle() {
                self.progress.wait_for(&mut state, GLANCE);
            }
        }
        state.queues.get_mut(index)?.take()
    }
}
