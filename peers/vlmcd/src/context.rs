//! What the manager's commands wait on: replies, names, and time.
//!
//! A command is a future, so that it reads top to bottom and a slow one holds no other up. There
//! is no executor to speak of: the manager polls them all whenever anything has happened.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use executor::{LockGuard, Locks, race, wait_for};
use parking_lot::Mutex;
use xseg::{Data, Endpoint, Header, Namespace, ObjectName, PortId, Reply, Segment, Waker};

use crate::clients::Clients;
use crate::presence::Presence;
use crate::volume::Volume;
use crate::{Config, Error};

/// How long `status` tells of writes that may have been lost.
const LOSS_REPORT_TIME: Duration = Duration::from_secs(3600);

pub(crate) type Task = Pin<Box<dyn Future<Output = ()> + Send>>;

/// The locks are taken in this order: `open`, a volume's state, and then any one of the others.
pub(crate) type NameWatcher = dyn Fn(&str, bool) + Send + Sync;

pub(crate) struct Context {
    pub(crate) config: Config,
    pub(crate) segment: Segment,
    pub(crate) target: PortId,
    pub(crate) manager: Waker,
    pub(crate) name_watchers: Mutex<Vec<Weak<NameWatcher>>>,
    pub(crate) drivers: Mutex<Vec<(PortId, Waker)>>,
    pub(crate) open: Mutex<BTreeMap<String, Arc<Volume>>>,
    pub(crate) clients: Arc<Mutex<Clients>>,
    pub(crate) presence: Mutex<Presence>,
    /// By volume: why it may have lost writes, and until when that is reported.
    pub(crate) losses: Mutex<BTreeMap<String, (String, Instant)>>,
    /// Commands that the manager has yet to take up; `None` once it is gone.
    pub(crate) inbox: Mutex<Option<Vec<Task>>>,
    pub(crate) desk: Mutex<Desk>,
    pub(crate) stopping: AtomicBool,
    /// Set by whatever may let a waiting command go on.
    pub(crate) stirred: Arc<AtomicBool>,
    pub(crate) name_locks: Locks<String>,
}

/// What only the manager's thread touches.
pub(crate) struct Desk {
    pub(crate) sender: Endpoint,
    /// By tag; `None` while the request is out.
    pub(crate) replies: BTreeMap<u64, Option<Reply>>,
    pub(crate) now: Option<Instant>,
    pub(crate) alarm: Option<Instant>,
    /// The token of the last catalog that the store failed to take, but may show all the same.
    pub(crate) doubtful_token: Option<u64>,
    next_tag: u64,
    random: fastrand::Rng,
}

impl Desk {
    pub(crate) fn new(sender: Endpoint, seed: Option<u64>) -> Self {
        // The standard hasher's keys come from the kernel, unlike fastrand's own seed.
        let entropy = || std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), 0);
        Self {
            sender,
            replies: BTreeMap::new(),
            now: None,
            alarm: None,
            doubtful_token: None,
            next_tag: 0,
            random: fastrand::Rng::with_seed(seed.unwrap_or_else(entropy)),
        }
    }

    pub(crate) fn wake_at(&mut self, when: Instant) {
        self.alarm = Some(self.alarm.map_or(when, |alarm| alarm.min(when)));
    }
}

/// A request that is out.
pub(crate) struct Ticket<'a>(&'a Context, u64);

impl Ticket<'_> {
    pub(crate) async fn reply(self) -> Reply {
        wait_for(|| self.0.desk.lock().replies.get_mut(&self.1)?.take()).await
    }

    pub(crate) async fn succeed(self, action: &'static str) -> Result<Reply, Error> {
        let reply = self.reply().await;
        reply.outcome.map_err(|fault| Error::Store { action, fault })?;
        Ok(reply)
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        self.0.desk.lock().replies.remove(&self.1);
        // Its buffer is about to be free.
        self.0.stirred.store(true, SeqCst);
    }
}

/// The sole right to act on a name.
pub(crate) type NameLock<'a> = LockGuard<'a, String>;

impl Context {
    /// Sends a request with a buffer of `bytes`, which `fill` prepares.
    pub(crate) async fn send(
        &self,
        header: Header,
        object: &ObjectName,
        bytes: usize,
        fill: impl FnOnce(Data<'_>),
    ) -> Ticket<'_> {
        let mut request = wait_for(|| self.desk.lock().sender.alloc(bytes)).await;
        request.set(header, object);
        fill(request.data());
        let mut desk = self.desk.lock();
        desk.next_tag += 1;
        let tag = desk.next_tag;
        desk.replies.insert(tag, None);
        desk.sender.submit(request, self.target, tag);
        Ticket(self, tag)
    }

    /// Sends a request that has no buffer, and waits for it to succeed.
    pub(crate) async fn call(
        &self,
        action: &'static str,
        header: Header,
        object: Option<&ObjectName>,
    ) -> Result<u64, Error> {
        let none = ObjectName::empty(Namespace::DATA);
        let ticket = self.send(header, object.unwrap_or(&none), 0, |_| ()).await;
        ticket.reply().await.outcome.map_err(|fault| Error::Store { action, fault })
    }

    pub(crate) async fn lock(&self, name: &str) -> NameLock<'_> {
        self.name_locks.lock(name.to_owned()).await
    }

    pub(crate) fn now(&self) -> Instant {
        self.desk.lock().now.expect("commands run only within a poll")
    }

    pub(crate) async fn sleep(&self, time: Duration) {
        let end = self.now() + time;
        wait_for(|| {
            let mut desk = self.desk.lock();
            if desk.now >= Some(end) {
                return Some(());
            }
            desk.wake_at(end);
            None
        })
        .await;
    }

    /// Gives `work` up if it takes longer than `time`. It must be safe to cut short, as a read is.
    pub(crate) async fn within<T>(
        &self,
        time: Duration,
        work: impl Future<Output = T>,
    ) -> Option<T> {
        let timer = async {
            self.sleep(time).await;
            None
        };
        race(async { Some(work.await) }, timer).await
    }

    /// Tells the operator that `volume` may have lost writes that were not flushed.
    pub(crate) fn report_loss(&self, volume: &str, why: &str) {
        let message =
            format!("writes to volume {volume:?} that were not flushed may be gone: {why}");
        tracing::warn!("{message}");
        let until = self.now() + LOSS_REPORT_TIME;
        self.losses.lock().insert(volume.to_owned(), (message, until));
    }

    /// An id or a token. It is never 0, and is exact as a JSON number.
    pub(crate) fn random(&self) -> u64 {
        self.desk.lock().random.u64(1..1 << 53)
    }

    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        if let Some(inbox) = &mut *self.inbox.lock() {
            inbox.push(Box::pin(task));
        }
        self.stir();
    }

    /// Makes the manager poll its commands.
    pub(crate) fn stir(&self) {
        self.stirred.store(true, SeqCst);
        self.manager.wake();
    }

    /// Tells the watchers that a command has added `name` to the catalog, or taken it out.
    pub(crate) fn tell_name_watchers(&self, name: &str, exists: bool) {
        let tell = |watcher: &Weak<NameWatcher>| watcher.upgrade().map(|it| it(name, exists));
        self.name_watchers.lock().retain(|watcher| tell(watcher).is_some());
    }

    pub(crate) fn wake_drivers(&self) {
        self.drivers.lock().iter().for_each(|(_, waker)| waker.wake());
    }
}
