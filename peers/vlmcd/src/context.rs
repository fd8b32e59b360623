//! The state that the manager, its commands and the drivers share, and what commands can wait for:
//! replies, locks and time.
//!
//! A command is a future. The manager polls all of them when a reply has arrived, a timer has
//! expired, or something has [notified](Context::notify_manager) it; see [`executor`].

use std::collections::{BTreeMap, BTreeSet};
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use executor::{LockGuard, Locks, race, wait_for, wait_until};
use lease::Notice;
use parking_lot::Mutex;
use xseg::{
    Data, Endpoint, Header, Namespace, ObjectName, Op, PortId, Reply, Request, Segment, VolumeId,
    Waker,
};

use crate::clients::Clients;
use crate::liveness::Liveness;
use crate::upkeep::Upkeep;
use crate::volume::Volume;
use crate::{Config, Error};

/// The name of the manager's port, and the prefix of the names of the drivers' ports.
pub(crate) const PORT: &str = "vlmcd";
/// The tag of a request whose reply nobody waits for. Commands' tags count up from 1.
pub(crate) const UNTRACKED_TAG: u64 = 0;
/// How long `status` reports writes that may have been lost.
const LOSS_REPORT_TIME: Duration = Duration::from_secs(3600);

pub(crate) type Task = Pin<Box<dyn Future<Output = ()> + Send>>;

/// Is called with a volume's name, and whether that name now exists.
pub(crate) type NameWatcher = dyn Fn(&str, bool) + Send + Sync;

/// Something that only one command at a time may act on.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Resource {
    /// The volume with this name: opening it, closing it, or changing its record.
    Name(String),
    /// Updating the catalog.
    Catalog,
    /// Storing or deleting this server's signs of life.
    SignsOfLife,
    /// Finding out whether the holder with this name is dead.
    Holder(String),
    /// Writing a manifest for merged layers.
    Merge,
    /// Sending requests in batches, which hold their requests until they have all been sent.
    Batches,
    /// Loading a volume's hot ranges into the cache.
    Warming,
}

pub(crate) type ResourceGuard<'a> = LockGuard<'a, Resource>;

/// What the manager, its commands and the drivers share.
///
/// Mutexes are taken in this order: `open`, a volume's state, and then any one of the others. None
/// is held across an `await`; [`lock`](Self::lock) is for that.
pub(crate) struct Context {
    pub(crate) config: Config,
    pub(crate) segment: Segment,
    /// The cache or blocker that gets all requests.
    pub(crate) target: PortId,
    pub(crate) manager_waker: Waker,
    pub(crate) manager_state: Mutex<ManagerState>,
    pub(crate) name_watchers: Mutex<Vec<Weak<NameWatcher>>>,
    pub(crate) drivers: Mutex<Vec<(PortId, Waker)>>,
    /// The open volumes, by name.
    pub(crate) open: Mutex<BTreeMap<String, Arc<Volume>>>,
    pub(crate) clients: Arc<Mutex<Clients>>,
    pub(crate) liveness: Mutex<Liveness>,
    /// By volume's name: a message about writes that may have been lost, and when it expires.
    pub(crate) loss_reports: Mutex<BTreeMap<String, (String, Instant)>>,
    /// The names of the volumes whose lease was last refused because only a standby has their writes,
    /// and when to stop reporting that. The promotion happens on another host, and is not announced.
    pub(crate) awaiting_promotion: Mutex<BTreeMap<String, Instant>>,
    pub(crate) upkeep: Mutex<Upkeep>,
    /// Each command that is sending a request for each of many objects holds a clone of this.
    pub(crate) bulk_senders: Arc<()>,
    /// By name: the volumes whose layers are being listed to open them, and since when.
    pub(crate) listing_since: Mutex<BTreeMap<String, (VolumeId, Instant)>>,
    /// The notices that were last found in this server's mailboxes.
    pub(crate) mail: Mutex<Vec<Notice>>,
    /// The commands that the manager has not started yet. `None` once the manager has been dropped.
    pub(crate) new_tasks: Mutex<Option<Vec<Task>>>,
    stopping: AtomicBool,
    /// Set by whatever may let a waiting command go on.
    needs_poll: Arc<AtomicBool>,
    locks: Locks<Resource>,
}

/// The part of the [`Context`] that only the manager's thread uses.
pub(crate) struct ManagerState {
    /// Submits the manager's requests. Their replies arrive at the manager's other endpoint.
    pub(crate) sender: Endpoint,
    /// The token of the last catalog whose swap failed. The store may return that catalog all the
    /// same, without having made it durable.
    pub(crate) doubtful_token: Option<u64>,
    /// The discarded manifests that have been deleted, and that the catalog may still list.
    pub(crate) deleted_manifests: BTreeSet<u64>,
    /// The commands' requests, by tag. The value is `None` while the request is in flight.
    replies: BTreeMap<u64, Option<Reply>>,
    last_tag: u64,
    /// The time that was passed to the manager's latest poll.
    now: Option<Instant>,
    /// The earliest time for which [`wake_at`](Self::wake_at) has been called.
    deadline: Option<Instant>,
    random: fastrand::Rng,
}

impl ManagerState {
    fn new(sender: Endpoint, seed: Option<u64>) -> Self {
        // The standard hasher's keys come from the kernel, unlike fastrand's own seed.
        let entropy = || std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), 0);
        Self {
            sender,
            doubtful_token: None,
            deleted_manifests: BTreeSet::new(),
            replies: BTreeMap::new(),
            last_tag: 0,
            now: None,
            deadline: None,
            random: fastrand::Rng::with_seed(seed.unwrap_or_else(entropy)),
        }
    }

    /// Has the manager polled at `when` or earlier. Only the earliest deadline is kept, so a caller
    /// that is still waiting must call this again at each poll.
    pub(crate) fn wake_at(&mut self, when: Instant) {
        self.deadline = Some(self.deadline.map_or(when, |deadline| deadline.min(when)));
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.deadline
    }

    /// Sets the commands' clock. Returns whether the deadline has passed, and if so clears it.
    pub(crate) fn advance_clock(&mut self, now: Instant) -> bool {
        self.now = Some(now);
        self.deadline.take_if(|deadline| now >= *deadline).is_some()
    }

    /// Keeps `reply` for the command that waits for it. If none does, the reply is dropped.
    pub(crate) fn deliver(&mut self, reply: Reply) {
        if let Some(slot) = self.replies.get_mut(&reply.tag) {
            *slot = Some(reply);
        }
    }
}

/// The least memory for buffers that the manager's port can work with.
pub(crate) const MIN_PORT_BYTES: usize = 4096;
pub(crate) const PORT_TOO_SMALL: Error = Error::Limit(
    "the volume catalog or another request is larger than a port's buffers; use a segment with larger ones",
);

/// The memory for buffers that the manager's port has. There is room for the largest catalog, and 1 MiB
/// for the other requests meanwhile, if the segment allows it.
pub(crate) fn port_bytes(segment: &Segment) -> usize {
    segment.geometry().buffer_bytes_per_port().min(crate::catalog::MAX_BYTES + (1 << 20))
}

/// A request that a command has submitted. Dropping this does not cancel the request, but its reply
/// is then discarded.
pub(crate) struct InFlightRequest<'a> {
    context: &'a Context,
    tag: u64,
}

impl InFlightRequest<'_> {
    /// Waits for the reply, whatever its outcome.
    pub(crate) async fn reply(self) -> Reply {
        wait_for(|| self.context.manager_state.lock().replies.get_mut(&self.tag)?.take()).await
    }

    /// Waits for the reply, and makes a fault an error that reads "cannot `action`".
    pub(crate) async fn checked_reply(self, action: &'static str) -> Result<Reply, Error> {
        let reply = self.reply().await;
        reply.outcome.map_err(|fault| Error::Store { action, fault })?;
        Ok(reply)
    }
}

impl Drop for InFlightRequest<'_> {
    fn drop(&mut self) {
        self.context.manager_state.lock().replies.remove(&self.tag);
        // The request's buffer is about to be freed, and another command may be waiting for one.
        self.context.request_poll();
    }
}

impl Context {
    /// `sender` is an endpoint of the manager's port, and `manager_waker` wakes the manager.
    pub(crate) fn new(
        config: Config,
        segment: &Segment,
        target: PortId,
        sender: Endpoint,
        manager_waker: Waker,
    ) -> Self {
        let needs_poll = Arc::new(AtomicBool::new(false));
        Self {
            manager_state: Mutex::new(ManagerState::new(sender, config.seed)),
            liveness: Mutex::new(Liveness::new(&config, segment.run_dir())),
            config,
            segment: segment.clone(),
            target,
            manager_waker,
            name_watchers: Mutex::default(),
            drivers: Mutex::default(),
            open: Mutex::default(),
            clients: Arc::default(),
            loss_reports: Mutex::default(),
            awaiting_promotion: Mutex::default(),
            upkeep: Mutex::default(),
            bulk_senders: Arc::default(),
            listing_since: Mutex::default(),
            mail: Mutex::default(),
            new_tasks: Mutex::new(Some(Vec::new())),
            stopping: AtomicBool::new(false),
            needs_poll: needs_poll.clone(),
            locks: Locks::new(0, move || needs_poll.store(true, SeqCst)),
        }
    }

    /// Waits for a free request with a buffer of `bytes`, has `fill` prepare the buffer, and
    /// submits the request. A buffer that the port cannot have is an error, since it would never come.
    pub(crate) async fn submit_large(
        &self,
        header: Header,
        object: &ObjectName,
        bytes: usize,
        fill: impl FnOnce(Data<'_>),
    ) -> Result<InFlightRequest<'_>, Error> {
        if bytes > port_bytes(&self.segment).min(xseg::MAX_DATA_BYTES) {
            return Err(PORT_TOO_SMALL);
        }
        let mut request = wait_for(|| self.manager_state.lock().sender.alloc(bytes)).await;
        request.set(header, object);
        fill(request.data());
        Ok(self.send(request))
    }

    /// The same for a buffer of at most `MIN_PORT_BYTES`, which every port has.
    pub(crate) async fn submit(
        &self,
        header: Header,
        object: &ObjectName,
        bytes: usize,
        fill: impl FnOnce(Data<'_>),
    ) -> InFlightRequest<'_> {
        debug_assert!(bytes <= MIN_PORT_BYTES);
        self.submit_large(header, object, bytes, fill).await.expect("the buffer is a small one")
    }

    /// Submits a request that sends no data, if one is free now.
    pub(crate) fn try_submit(
        &self,
        header: Header,
        object: &ObjectName,
    ) -> Option<InFlightRequest<'_>> {
        let mut request = self.manager_state.lock().sender.alloc(header.used_bytes(0))?;
        request.set(header, object);
        Some(self.send(request))
    }

    fn send(&self, request: Request) -> InFlightRequest<'_> {
        let mut manager = self.manager_state.lock();
        manager.last_tag += 1;
        let tag = manager.last_tag;
        manager.replies.insert(tag, None);
        manager.sender.submit(request, self.target, tag);
        InFlightRequest { context: self, tag }
    }

    /// Submits a request that has no buffer, and waits for its outcome. A fault becomes an error
    /// that reads "cannot `action`".
    pub(crate) async fn call(
        &self,
        action: &'static str,
        header: Header,
        object: Option<&ObjectName>,
    ) -> Result<u64, Error> {
        let no_object = ObjectName::empty(Namespace::DATA);
        let request = self.submit(header, object.unwrap_or(&no_object), 0, |_| ()).await;
        request.reply().await.outcome.map_err(|fault| Error::Store { action, fault })
    }

    /// Reads the first `len` bytes of an object that is not cached. One that does not exist is zeros.
    pub(crate) async fn read(
        &self,
        action: &'static str,
        object: &ObjectName,
        len: usize,
    ) -> Result<Vec<u8>, Error> {
        let header = Header::new(Op::Read).range(0, len as u32);
        let read = self.submit_large(header, object, len, |_| ()).await?;
        let mut bytes = vec![0; len];
        read.checked_reply(action).await?.request.data().read(&mut bytes);
        Ok(bytes)
    }

    /// Whether `volume` is the one in use for its name, and its I/O is not fenced.
    pub(crate) fn is_serving(&self, volume: &Volume) -> bool {
        let (open, state) = (self.open.lock(), volume.state.lock());
        !state.is_fenced() && open.get(&state.name).is_some_and(|it| std::ptr::eq(&**it, volume))
    }

    /// Waits until no other command of this process has `resource`, and locks it.
    pub(crate) async fn lock(&self, resource: Resource) -> ResourceGuard<'_> {
        self.locks.lock(resource).await
    }

    /// Locks the volume's name `name`.
    pub(crate) async fn lock_name(&self, name: &str) -> ResourceGuard<'_> {
        self.lock(Resource::Name(name.to_owned())).await
    }

    /// Locks the name of an open volume, and returns that name. If the volume is renamed while this
    /// waits, it locks the new name instead.
    pub(crate) async fn lock_name_of(&self, volume: &Volume) -> (String, ResourceGuard<'_>) {
        loop {
            let name = volume.state.lock().name.clone();
            let guard = self.lock_name(&name).await;
            if volume.state.lock().name == name {
                return (name, guard);
            }
        }
    }

    /// The time of the manager's current poll. Commands use no other clock, so they can be
    /// simulated.
    pub(crate) fn now(&self) -> Instant {
        self.manager_state.lock().now.expect("commands run only within a poll")
    }

    pub(crate) async fn sleep(&self, time: Duration) {
        let end = self.now() + time;
        wait_until(|| {
            let mut manager = self.manager_state.lock();
            let is_over = manager.now >= Some(end);
            if !is_over {
                manager.wake_at(end);
            }
            is_over
        })
        .await;
    }

    /// Drops `work` and returns `None` if it takes longer than `time`. `work` must be safe to stop
    /// at any point, as a read is.
    pub(crate) async fn timeout<T>(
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

    /// Tells the operator, in the log and in `status`, that `volume` may have lost unflushed
    /// writes.
    pub(crate) fn report_loss(&self, volume: &str, why: &str) {
        let message =
            format!("writes to volume {volume:?} that were not flushed may be gone: {why}");
        tracing::warn!("{message}");
        let expiry = self.now() + LOSS_REPORT_TIME;
        self.loss_reports.lock().insert(volume.to_owned(), (message, expiry));
    }

    /// Notes whether `volume` has to wait for its standby's promotion, for the list of problems.
    pub(crate) fn set_awaiting_promotion(&self, volume: &str, is_awaiting: bool) {
        if is_awaiting {
            let expiry = self.now() + LOSS_REPORT_TIME;
            self.awaiting_promotion.lock().insert(volume.to_owned(), expiry);
        } else {
            self.awaiting_promotion.lock().remove(volume);
        }
    }

    /// A random id or token. It is never 0, and is small enough to be exact as a JSON number.
    pub(crate) fn random(&self) -> u64 {
        self.manager_state.lock().random.u64(1..1 << 53)
    }

    /// The id for a new volume or snapshot.
    pub(crate) fn new_volume_id(&self) -> VolumeId {
        VolumeId::new(self.random()).expect("a random id is never 0")
    }

    /// Hands `task` to the manager. If the manager is gone, the task is dropped.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        if let Some(new_tasks) = &mut *self.new_tasks.lock() {
            new_tasks.push(Box::pin(task));
        }
        self.notify_manager();
    }

    /// Wakes the manager and has it poll its commands. Any thread may call this.
    pub(crate) fn notify_manager(&self) {
        self.request_poll();
        self.manager_waker.wake();
    }

    /// Like [`notify_manager`](Self::notify_manager), for the manager's own thread, which is awake.
    pub(crate) fn request_poll(&self) {
        self.needs_poll.store(true, SeqCst);
    }

    /// Whether a poll of the commands has been requested since the last call.
    pub(crate) fn take_poll_request(&self) -> bool {
        self.needs_poll.swap(false, SeqCst)
    }

    /// From now on no volume is opened, and commands that would retry give up.
    pub(crate) fn begin_stop(&self) {
        self.stopping.store(true, SeqCst);
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.stopping.load(SeqCst)
    }

    /// Tells the watchers that a command has added `name` to the catalog, or removed it. Watchers
    /// that have been dropped are forgotten.
    pub(crate) fn notify_name_watchers(&self, name: &str, exists: bool) {
        self.name_watchers.lock().retain(|watcher| {
            let Some(watcher) = watcher.upgrade() else { return false };
            watcher(name, exists);
            true
        });
    }

    /// Wakes every driver's thread, so that it retries its blocked jobs.
    pub(crate) fn wake_drivers(&self) {
        self.drivers.lock().iter().for_each(|(_, waker)| waker.wake());
    }
}
