//! The commands on a store's volumes.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use xseg::{PortId, PortOptions, Segment};

use crate::context::{Context, MIN_PORT_BYTES, NameWatcher, PORT, PORT_TOO_SMALL, port_bytes};
use crate::{
    Activity, Baseline, Config, Disk, Error, Manager, MigrationStatus, Pending, Settings, Usage,
    VolumeInfo, catalog, ops, pending,
};

/// A request that has made no progress for this long is reported as a problem.
const STALL_REPORT_TIME: Duration = Duration::from_secs(10);
/// A volume whose layers take longer than this to list is slow to open.
const SLOW_LISTING_TIME: Duration = Duration::from_secs(1);

/// A handle on the volumes of one store. Each command returns at once; the [`Manager`] runs it.
#[derive(Clone)]
pub struct Volumes(Arc<Context>);

impl Volumes {
    /// Binds port `vlmcd`. All requests for the volumes go to the cache or blocker at `target`.
    pub fn new(
        segment: &Segment,
        target: PortId,
        config: Config,
    ) -> Result<(Self, Manager), Error> {
        catalog::check_sizes(1, config.object_bytes)?;
        let (geometry, buffers) = (segment.geometry(), port_bytes(segment));
        if buffers < MIN_PORT_BYTES {
            return Err(PORT_TOO_SMALL);
        }
        // Half of the requests are for the volumes' shares and lease checks, and half for commands.
        let reserve = geometry.requests_per_port() / 2;
        let port =
            segment.bind(PORT, &PortOptions::default().buffers(buffers).reserve(reserve, 0))?;
        let (receiver, sender) = (port.endpoint()?, port.endpoint()?);
        let context = Arc::new(Context::new(config, segment, target, sender, receiver.waker()));
        Ok((Self(context.clone()), Manager::new(context, receiver)))
    }

    pub(crate) fn context(&self) -> &Arc<Context> {
        &self.0
    }

    /// Has the manager run the future that `command` makes, and returns the handle to its result.
    fn run<T, F>(&self, command: impl FnOnce(Arc<Context>) -> F) -> Pending<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, Error>> + Send + 'static,
    {
        let (mut promise, pending) = pending::channel();
        let (context, command) = (self.0.clone(), command(self.0.clone()));
        self.0.spawn(async move {
            ops::wait_for_predecessors(&context).await;
            promise.fulfil(command.await);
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

    /// Opens a volume for a client: takes its lease, unless it is a snapshot, and builds its map.
    ///
    /// The empty name stands for the store's only writable volume. While a client may reconnect
    /// under a name, that name is given to no other volume, and it leads to the same volume after a
    /// restart.
    pub fn open(&self, name: &str) -> Pending<Disk> {
        let name = name.to_owned();
        self.run(|context| async move { ops::open_for_client(&context, &name).await })
    }

    /// Like [`open`](Self::open), for a command's own work. The [`Disk`] does not count as a client
    /// that has reconnected. A name that is kept for such a client stays kept, and a loss of writes
    /// is still reported to that client.
    pub fn open_for_command(&self, name: &str) -> Pending<Disk> {
        let name = name.to_owned();
        self.run(|context| async move { ops::open_for_command(&context, &name).await })
    }

    /// Removes by force whatever keeps commands from using `name`: another writer's lease, the
    /// records of other servers that read a snapshot, or the records that keep a name for clients.
    ///
    /// A writer whose lease is taken loses the writes that it has not flushed. The lease is given
    /// up again, unless the volume has clients here.
    pub fn take_over(&self, name: &str) -> Pending<()> {
        let name = name.to_owned();
        self.run(|context| async move { ops::take_over(&context, &name).await })
    }

    /// Lets this server open a volume that another one holds, for a guest that is about to migrate here.
    /// The first change to it then has the lease handed over. `docs/migration.md` has the rules.
    ///
    /// It answers once the holder has stored its dirty data. If no client comes within `term` from then,
    /// it expires. It does nothing if the volume can be opened here anyway.
    pub fn receive(&self, name: &str, term: Duration) -> Pending<VolumeInfo> {
        let name = name.to_owned();
        self.run(|context| async move { ops::receive(&context, &name, term).await })
    }

    /// Takes this server's [`receive`](Self::receive) back, unless the lease has come already. With
    /// `force`, it ends any migration of the volume, and the clients of the server without the lease get
    /// only errors.
    pub fn cancel_receive(&self, name: &str, force: bool) -> Pending<VolumeInfo> {
        let name = name.to_owned();
        self.run(|context| async move { ops::cancel(&context, &name, force).await })
    }

    /// Opens a volume for a client that is expected, and keeps it open for `time`. Until that
    /// client comes, the volume is not in use, and can be removed.
    pub fn keep_open(&self, name: &str, time: Duration) -> Pending<()> {
        let name = name.to_owned();
        self.run(|context| async move {
            let disk = ops::open_for_command(&context, &name).await?;
            let until = context.now() + time;
            disk.volume().state.lock().keep_open_until = Some(until);
            Ok(())
        })
    }

    /// Says which volumes have clients that ask for them [by id](crate::name_of_id). The first call must
    /// give those that had such clients before this server started.
    ///
    /// After a crash, a volume's name is usually kept for whoever may have had it open. For these
    /// volumes it is kept only if a client did ask by name, which the catalog then records.
    pub fn set_exported(&self, ids: impl Iterator<Item = u64>) {
        self.0.clients.lock().set_exported(ids);
        self.0.notify_manager();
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
            result.inspect(|_| context.notify_name_watchers(&name, true))
        })
    }

    /// Freezes the volume as `snapshot`, with every write acknowledged so far. I/O pauses
    /// meanwhile.
    pub fn snapshot(&self, name: &str, snapshot: &str) -> Pending<VolumeInfo> {
        let pairs = [(name.to_owned(), snapshot.to_owned())];
        self.run(|context| async move { Ok(take_snapshots(&context, &pairs).await?.remove(0)) })
    }

    /// Like [`snapshot`](Self::snapshot), for pairs of a volume and a new name. The snapshots are of
    /// one instant, and all are made or none.
    pub fn snapshot_together(&self, pairs: Vec<(String, String)>) -> Pending<Vec<VolumeInfo>> {
        self.run(|context| async move { take_snapshots(&context, &pairs).await })
    }

    /// Gives a volume that has no client the contents and the size of `snapshot`, in one step. That
    /// must have been taken of the volume, or be one that it descends from. With `force`, a client that
    /// has lost its server and may reconnect is no obstacle.
    pub fn roll_back(&self, name: &str, snapshot: &str, force: bool) -> Pending<VolumeInfo> {
        let (name, snapshot) = (name.to_owned(), snapshot.to_owned());
        self.run(|context| async move { ops::roll_back(&context, (&name, &snapshot), force).await })
    }

    /// The ranges of `new` that may differ from snapshot `old`, in whole objects. No data is read.
    pub fn diff(&self, old: &str, new: &str) -> Pending<Vec<Range<u64>>> {
        let (old, new) = (old.to_owned(), new.to_owned());
        self.run(|context| async move { ops::diff(&context, &old, &new).await })
    }

    /// Readies `snapshot` for comparisons with the volume or snapshot whose id is `other`.
    pub fn baseline(&self, snapshot: &str, other: u64) -> Pending<Baseline> {
        let (snapshot, other) = (snapshot.to_owned(), xseg::VolumeId::new(other));
        self.run(|context| async move {
            ops::baseline(&context, &snapshot, other.ok_or(Error::Removed)?).await
        })
    }

    /// The space of `name`, or of every volume and snapshot.
    pub fn usage(&self, name: Option<&str>) -> Pending<Vec<Usage>> {
        let name = name.map(str::to_owned);
        self.run(|context| async move { ops::usage(&context, name.as_deref()).await })
    }

    /// One sentence for each volume or snapshot that needs an object which has gone missing from a
    /// sealed layer. It may be wrong while another server changes the store.
    pub fn find_damage(&self) -> Pending<Vec<String>> {
        self.run(|context| async move { ops::find_damage(&context).await })
    }

    /// Whether the volume that is being opened as `name` has its lease, and has been listing its
    /// objects for a second or more. This does not wait for the store.
    pub fn is_slow_to_open(&self, name: &str) -> bool {
        self.0.listing_since.lock().iter().any(|(listed, &(id, since))| {
            (listed == name || catalog::id_of_name(name) == Some(id))
                && Instant::now() >= since + SLOW_LISTING_TIME
        })
    }

    /// Creates a volume that starts as `snapshot` and shares its objects.
    pub fn clone_snapshot(&self, snapshot: &str, name: &str) -> Pending<VolumeInfo> {
        let (snapshot, name) = (snapshot.to_owned(), name.to_owned());
        self.run(|context| async move {
            let result = ops::clone(&context, &snapshot, &name).await;
            result.inspect(|_| context.notify_name_watchers(&name, true))
        })
    }

    /// Grows a volume, with zeros, or cuts its end off. The volume may have clients.
    pub fn resize(&self, name: &str, size_bytes: u64) -> Pending<VolumeInfo> {
        let name = name.to_owned();
        self.run(|context| async move { ops::resize(&context, &name, size_bytes).await })
    }

    /// Renames a volume or snapshot. It may have clients.
    pub fn rename(&self, old: &str, new: &str) -> Pending<VolumeInfo> {
        let (old, new) = (old.to_owned(), new.to_owned());
        self.run(|context| async move {
            let result = ops::rename(&context, &old, &new).await;
            result.inspect(|_| {
                context.notify_name_watchers(&old, false);
                context.notify_name_watchers(&new, true);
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

    /// Stores a note of up to 256 bytes with a volume or snapshot. The empty text removes it.
    pub fn set_label(&self, name: &str, label: &str) -> Pending<VolumeInfo> {
        let (name, label) = (name.to_owned(), label.to_owned());
        self.run(|context| async move { ops::set_label(&context, &name, &label).await })
    }

    /// Removes a volume or snapshot that no client has open, and the objects that only it needed.
    pub fn remove(&self, name: &str) -> Pending<()> {
        let name = name.to_owned();
        self.run(|context| async move {
            let result = ops::remove(&context, &name).await;
            result.inspect(|_| context.notify_name_watchers(&name, false))
        })
    }

    /// Deletes the objects that no volume or snapshot can read, and says how many there were. It also
    /// merges layers. A server does this when it starts, to finish what a crash has cut short.
    pub fn reclaim(&self) -> Pending<u64> {
        self.run(|context| async move {
            ops::reclaim(&context).await.inspect_err(|error| ops::retry_later(&context, error))
        })
    }

    /// The volumes whose lease names a journal's session, and is held by this server or by one that ran
    /// at its site. A server opens these when it starts, because their records keep the journal's
    /// space until then. This also deletes the logs that crashes and promotions have left in the store.
    pub fn find_journaled(&self) -> Pending<Vec<String>> {
        self.run(|context| async move { ops::find_journaled(&context).await })
    }

    /// Makes every acknowledged write durable. Volumes with no client then close.
    pub fn flush(&self) -> Pending<()> {
        self.run(|context| async move { ops::flush_all(&context).await })
    }

    /// Call this before disconnecting the clients for a stop. They will reconnect, so the names
    /// that they asked for are then kept for them.
    pub fn prepare_to_stop(&self) {
        self.0.clients.lock().begin_stop();
    }

    /// Flushes everything and gives up every lease of this holder. Stop the drivers first. If it
    /// fails, the leases stay held, so that the dirty data can still be written back later.
    pub fn shut_down(&self) -> Pending<()> {
        self.0.begin_stop();
        self.run(|context| async move { ops::shut_down(&context).await })
    }

    /// Whether a client that asked for `name` is connected. This does not wait for the store.
    pub fn has_client(&self, name: &str) -> bool {
        self.0.clients.lock().is_connected_as(name)
    }

    /// What is wrong with the volumes, one sentence each. This does not wait for the store.
    pub fn problems(&self) -> Vec<String> {
        let mut problems: Vec<_> =
            self.0.loss_reports.lock().values().map(|(message, _)| message.clone()).collect();
        for name in self.0.awaiting_promotion.lock().keys() {
            problems.push(Error::Mirrored(name.clone()).to_string());
        }
        for (name, volume) in &*self.0.open.lock() {
            let state = volume.state.lock();
            problems.extend(state.lease_lost.then(|| state.describe_lease_loss()));
            let waited = state.stalls.longest_wait();
            if waited >= STALL_REPORT_TIME {
                let seconds = waited.as_secs();
                let visit = state.migration.status(state.tenure).filter(|it| !it.holds_lease);
                problems.push(match visit {
                    Some(MigrationStatus { partner, .. }) => format!(
                        "a request on volume {name:?} has waited {seconds} s for its migration from {}",
                        partner.escape_debug()
                    ),
                    None => format!("a request on volume {name:?} has been stuck for {seconds} s"),
                });
            }
        }
        problems
    }

    /// The migration of the open volume `name`, if it is in one. This does not wait for the store.
    pub fn migration(&self, name: &str) -> Option<MigrationStatus> {
        let open = self.0.open.lock();
        let state = open.get(name)?.state.lock();
        state.migration.status(state.tenure)
    }

    /// The id and the I/O statistics of each open volume, by name. This does not wait for the
    /// store.
    pub fn activity(&self) -> BTreeMap<String, (u64, Activity)> {
        let open = self.0.open.lock();
        let entries = open.iter();
        entries
            .map(|(name, open)| (name.clone(), (open.id.get(), open.state.lock().activity)))
            .collect()
    }
}

async fn take_snapshots(
    context: &Context,
    pairs: &[(String, String)],
) -> Result<Vec<VolumeInfo>, Error> {
    let snapshots = ops::snapshot(context, pairs).await?;
    snapshots.iter().for_each(|snapshot| context.notify_name_watchers(&snapshot.name, true));
    Ok(snapshots)
}

impl fmt::Debug for Volumes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Volumes").field("config", &self.0.config).finish_non_exhaustive()
    }
}
