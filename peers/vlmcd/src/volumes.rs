//! The commands on a store's volumes.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::Duration;

use executor::Locks;
use parking_lot::Mutex;
use xseg::{PortId, PortOptions, Segment};

use crate::context::{Context, Desk, NameWatcher};
use crate::presence::Presence;
use crate::{Activity, Disk, Error, Manager, Pending, Settings, VolumeInfo, catalog, ops, pending};

/// The manager's port, and the prefix of the drivers'.
pub(crate) const PORT: &str = "vlmcd";
/// A request that has got nowhere for this long is a problem.
const STUCK: Duration = Duration::from_secs(10);

/// How to run the volumes.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// Who holds the leases. A restart under the same name takes them back unaided, so the name
    /// must lead to the same cache, and be no other server's: see [`lease::instance_name`].
    pub holder: String,
    /// Where this server runs, as [`lease::holder_name`] gives it. With this, it takes back the
    /// leases of a holder that ran there and has died, as at a reboot, and shows that it is alive
    /// to any other that would.
    pub site: Option<String>,
    /// The cache is this run directory's own, and had its pool before this start. A lease that is held
    /// under the bare `site`, and whose epoch that pool has, is then this server's.
    pub resumes_pool: bool,
    /// Take leases from other holders, who lose what they had not flushed.
    pub force: bool,
    /// The object size of new volumes; 4 MiB.
    pub object_bytes: u64,
    /// How long a volume with unflushed writes stays open after its last client; 30 s.
    pub linger: Duration,
    /// Makes ids repeatable, for a simulation. Never use one twice with the same store. With an odd
    /// one, a volume's map starts as it would be after thousands of snapshots.
    pub seed: Option<u64>,
}

impl Config {
    /// The defaults, for `holder`.
    pub fn new(holder: impl Into<String>) -> Self {
        let linger = Duration::from_secs(30);
        let (holder, object_bytes) = (holder.into(), 4 << 20);
        Self {
            holder,
            site: None,
            resumes_pool: false,
            force: false,
            object_bytes,
            linger,
            seed: None,
        }
    }
}

/// A handle on the volumes of one store. Each command returns at once; the [`Manager`] runs it.
#[derive(Clone)]
pub struct Volumes(pub(crate) Arc<Context>);

impl Volumes {
    /// Binds port `vlmcd`, and keeps volumes in the cache or blocker at `target`.
    pub fn new(
        segment: &Segment,
        target: PortId,
        config: Config,
    ) -> Result<(Self, Manager), Error> {
        catalog::check_sizes(1, config.object_bytes)?;
        let buffers =
            segment.geometry().buffer_bytes_per_port().min(catalog::MAX_BYTES + (1 << 20));
        let reminders = segment.geometry().requests_per_port() / 2;
        let port =
            segment.bind(PORT, &PortOptions::default().buffers(buffers).reserve(reminders, 0))?;
        let endpoint = port.endpoint()?;
        let stirred = Arc::new(AtomicBool::new(false));
        let context = Arc::new(Context {
            desk: Mutex::new(Desk::new(port.endpoint()?, config.seed)),
            presence: Mutex::new(Presence::new(&config, segment.run_dir())),
            clients: Arc::default(),
            losses: Mutex::default(),
            config,
            segment: segment.clone(),
            target,
            manager: endpoint.waker(),
            name_watchers: Mutex::default(),
            drivers: Mutex::default(),
            open: Mutex::default(),
            inbox: Mutex::new(Some(Vec::new())),
            stopping: AtomicBool::new(false),
            stirred: stirred.clone(),
            name_locks: Locks::new(0, move || stirred.store(true, SeqCst)),
        });
        Ok((Self(context.clone()), Manager::new(context, endpoint)))
    }

    fn run<T, F>(&self, command: impl FnOnce(Arc<Context>) -> F) -> Pending<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, Error>> + Send + 'static,
    {
        let (mut promise, pending) = pending::channel();
        let (context, command) = (self.0.clone(), command(self.0.clone()));
        self.0.spawn(async move {
            ops::outlast_predecessors(&context).await;
            promise.keep(command.await);
        });
        pending
    }

    /// Every volume and snapshot, by name.
    pub fn list(&self) -> Pending<Vec<VolumeInfo>> {
        self.run(|context| async move { Ok(ops::load(&context).await?.list()) })
    }

    /// One volume or snapshot. The empty name stands for the default, as in [`open`](Self::open).
    pub fn info(&self, name: &str) -> Pending<VolumeInfo> {
        let name = name.to_owned();
        self.run(|context| async move { ops::info(&context, &name).await })
    }

    /// Takes the volume's lease, unless it is a snapshot, and reads its map.
    ///
    /// The empty name stands for the only volume. While a client may come back under a name, that
    /// name passes to no other volume, and after a restart it leads to the one that it did before.
    pub fn open(&self, name: &str) -> Pending<Disk> {
        let name = name.to_owned();
        self.run(|context| async move { ops::open(&context, &name).await })
    }

    /// Like [`open`](Self::open), for a command's own work. The [`Disk`] does not count as the return
    /// of a client for which the name, or the news of lost writes, is kept.
    pub fn open_for_command(&self, name: &str) -> Pending<Disk> {
        let name = name.to_owned();
        self.run(|context| async move { ops::open_for(&context, &name, None).await })
    }

    /// Frees `name` by force, of whatever keeps a command from it: another writer's lease, another
    /// server's readers of a snapshot, or clients that may come back. That writer loses what it has
    /// not flushed. The lease is then given up, unless the volume has clients here.
    pub fn take_over(&self, name: &str) -> Pending<()> {
        let name = name.to_owned();
        self.run(|context| async move { ops::take_over(&context, &name).await })
    }

    /// Opens a volume for a client that is expected, and keeps it open for `time`. Until that
    /// client comes, the volume is not in use, and can be removed.
    pub fn keep_open(&self, name: &str, time: Duration) -> Pending<()> {
        let name = name.to_owned();
        self.run(|context| async move {
            let disk = ops::open_for(&context, &name, None).await?;
            let until = context.now() + time;
            disk.volume().state.lock().kept_until = Some(until);
            Ok(())
        })
    }

    /// Calls `watcher` with a name, and whether it now exists, when a command of this process has
    /// added or removed it. The call comes before the command's answer, and must not block.
    pub fn watch_names(&self, watcher: Weak<NameWatcher>) {
        self.0.name_watchers.lock().push(watcher);
    }

    /// Creates a volume that reads as zeros and takes no space.
    pub fn create(&self, name: &str, size_bytes: u64) -> Pending<VolumeInfo> {
        let name = name.to_owned();
        self.run(|context| async move {
            let result = ops::create(&context, &name, size_bytes).await;
            result.inspect(|_| context.tell_name_watchers(&name, true))
        })
    }

    /// Freezes the volume as `snapshot`, with every write acknowledged so far. I/O pauses meanwhile.
    pub fn snapshot(&self, name: &str, snapshot: &str) -> Pending<VolumeInfo> {
        let (name, snapshot) = (name.to_owned(), snapshot.to_owned());
        self.run(|context| async move {
            let result = ops::snapshot(&context, &name, &snapshot).await;
            result.inspect(|_| context.tell_name_watchers(&snapshot, true))
        })
    }

    /// Creates a volume that starts as `snapshot` and shares its objects.
    pub fn clone_snapshot(&self, snapshot: &str, name: &str) -> Pending<VolumeInfo> {
        let (snapshot, name) = (snapshot.to_owned(), name.to_owned());
        self.run(|context| async move {
            let result = ops::clone(&context, &snapshot, &name).await;
            result.inspect(|_| context.tell_name_watchers(&name, true))
        })
    }

    /// Grows a volume with zeros, or cuts its end off. It may be open.
    pub fn resize(&self, name: &str, size_bytes: u64) -> Pending<VolumeInfo> {
        let name = name.to_owned();
        self.run(|context| async move { ops::resize(&context, &name, size_bytes).await })
    }

    /// Renames a volume or snapshot. It may be open.
    pub fn rename(&self, old: &str, new: &str) -> Pending<VolumeInfo> {
        let (old, new) = (old.to_owned(), new.to_owned());
        self.run(|context| async move {
            let result = ops::rename(&context, &old, &new).await;
            result.inspect(|_| {
                context.tell_name_watchers(&old, false);
                context.tell_name_watchers(&new, true);
            })
        })
    }

    /// Edits the volume's settings. They are stored, and take effect at once.
    pub fn configure(
        &self,
        name: &str,
        edit: impl Fn(&mut Settings) + Send + Sync + 'static,
    ) -> Pending<VolumeInfo> {
        let name = name.to_owned();
        self.run(|context| async move { ops::configure(&context, &name, edit).await })
    }

    /// Removes a volume or snapshot that no client has open, and the objects that only it needed.
    pub fn remove(&self, name: &str) -> Pending<()> {
        let name = name.to_owned();
        self.run(|context| async move {
            let result = ops::remove(&context, &name).await;
            result.inspect(|_| context.tell_name_watchers(&name, false))
        })
    }

    /// Deletes the objects that no volume or snapshot can read, and says how many there were.
    /// A server does this when it starts, to finish a removal that a crash cut short.
    pub fn reclaim(&self) -> Pending<u64> {
        self.run(|context| async move { ops::reclaim(&context).await })
    }

    /// Makes every acknowledged write durable. Volumes with no client then close.
    pub fn flush(&self) -> Pending<()> {
        self.run(|context| async move { ops::flush_all(&context).await })
    }

    /// Says that the clients are about to be disconnected for a stop, and so may come back. Their
    /// volumes' names stay theirs.
    pub fn prepare_to_stop(&self) {
        self.0.clients.lock().begin_stop();
    }

    /// Flushes everything and gives up every lease of this holder. Stop the drivers first. If it
    /// fails, the leases stay, and with them the right to write the dirty data back later.
    pub fn shut_down(&self) -> Pending<()> {
        self.0.stopping.store(true, SeqCst);
        self.run(|context| async move { ops::shut_down(&context).await })
    }

    /// Whether a client that asked for `name` is connected. This does not wait for the store.
    pub fn has_client(&self, name: &str) -> bool {
        self.0.clients.lock().is_connected_as(name)
    }

    /// What is wrong with the volumes, one sentence each. This does not wait for the store.
    pub fn problems(&self) -> Vec<String> {
        let mut problems: Vec<_> = self.0.losses.lock().values().map(|it| it.0.clone()).collect();
        for (name, volume) in &*self.0.open.lock() {
            let state = volume.state.lock();
            problems.extend(state.lease_lost.then(|| state.describe_lease_loss()));
            let waited = state.progress.longest_wait();
            if waited >= STUCK {
                let seconds = waited.as_secs();
                problems
                    .push(format!("a request on volume {name:?} has been stuck for {seconds} s"));
            }
        }
        problems
    }

    /// The open volumes, by name, with their ids. This does not wait for the store.
    pub fn activity(&self) -> BTreeMap<String, (u64, Activity)> {
        let open = self.0.open.lock();
        let entries = open.iter();
        entries.map(|(name, open)| (name.clone(), (open.id, open.state.lock().activity))).collect()
    }
}

impl fmt::Debug for Volumes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Volumes").field("config", &self.0.config).finish_non_exhaustive()
    }
}
