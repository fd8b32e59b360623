//! The names by which this server's clients know their volumes.
//!
//! A client that loses its server asks for the same name again, so that name must not pass to
//! another volume meanwhile. Also, a snapshot has no lease to show other hosts that it is being
//! read. For both reasons the catalog has a [`ClientRecord`] for a client
//!
//! - of a snapshot,
//! - of the default export, whose name is empty,
//! - of a volume that has been renamed while the client was connected,
//! - that asked by name for a volume that is also [exported](crate::Volumes::set_exported),
//! - of a volume that was closed before any client had been told of lost writes, and
//! - of any volume, from a stop or a crash of its server, or a takeover, until the client is back.
//!
//! Every update of the catalog also brings this server's records up to date.
//!
//! A *predecessor* is an earlier server that ran under this server's holder name, or at its site.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use xseg::VolumeId;

use crate::catalog::{Catalog, ClientRecord, id_of_name};
use crate::{Config, Error};

/// How long after its start a server waits for a predecessor's clients of snapshots and of the
/// default export. Their records block other commands, so they expire. Any other client is waited
/// for until it comes or an operator frees the name: QEMU reconnects only when its guest next uses
/// the disk.
const RECONNECT_TIME: Duration = Duration::from_secs(600);

/// How many records of other servers are kept for one name of one writable volume. One is enough to
/// keep the name. Without a limit, containers that get a new host name at each start would fill the
/// catalog.
const MAX_OTHERS_PER_BINDING: usize = 8;

/// The name that a client asked for, and the id of the volume that it got.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Binding {
    name: String,
    /// `None` only if the binding is inherited from a [`ClientRecord`] that names no volume.
    volume: Option<VolumeId>,
}

impl Binding {
    pub(crate) fn new(name: &str, volume: VolumeId) -> Self {
        Self { name: name.to_owned(), volume: Some(volume) }
    }

    /// Whether the client asked for the volume's id, which needs no name kept for it.
    fn is_by_id(&self) -> bool {
        id_of_name(&self.name).is_some()
    }

    /// Whether `catalog` lists the volume under the name that the client asked for.
    fn is_listed_in(&self, catalog: &Catalog) -> bool {
        catalog.volumes.get(&self.name).is_some_and(|record| Some(record.id) == self.volume)
    }

    /// Whether the binding must be recorded even while its server is running. If not, the volume is
    /// writable and has that name, and its lease shows that it is in use.
    fn always_needs_record(&self, catalog: &Catalog) -> bool {
        if self.is_by_id() {
            let volume = self.volume.and_then(|id| catalog.by_id(id));
            return volume.is_some_and(|(_, record)| catalog.is_snapshot(record));
        }
        !self.is_listed_in(catalog) || catalog.is_snapshot(&catalog.volumes[&self.name])
    }
}

/// This server's clients, present and expected, and what the catalog says of them.
#[derive(Debug, Default)]
pub(crate) struct Clients {
    /// How many connected clients each binding has.
    connected: BTreeMap<Binding, usize>,
    /// The bindings of clients that may reconnect, each with the time that it expires, if it does.
    expected: BTreeMap<Binding, Option<Instant>>,
    /// The bindings of expected clients that have reconnected. Their names keep leading to the same
    /// volumes until they leave.
    reconnected: BTreeSet<Binding>,
    /// The holder names of the predecessors whose records this server has inherited, and must
    /// remove from the catalog. `None` until it has read a catalog.
    predecessors: Option<BTreeSet<String>>,
    /// This server's records that the catalog has, or is about to have.
    recorded: BTreeSet<Binding>,
    /// The volumes that lost writes and were closed before any client had been told.
    unreported_losses: BTreeSet<Option<VolumeId>>,
    /// The volumes whose lease is no sign of a client that knows their name.
    exported: BTreeSet<Option<VolumeId>>,
    /// The clients that are expected for a lease alone, until the exported volumes are known.
    guessed_from_leases: Option<Vec<Binding>>,
    /// The server is stopping, so clients that are disconnected from now on will reconnect.
    is_stopping: bool,
    /// Counts the events that make the catalog's records out of date.
    version: u64,
    /// The `version` that the stored catalog reflects.
    stored_version: u64,
}

impl Clients {
    pub(crate) fn connect(&mut self, binding: &Binding) {
        *self.connected.entry(binding.clone()).or_default() += 1;
        if self.expected.remove(binding).is_some() {
            self.reconnected.insert(binding.clone());
        }
        if self.shares_exported_volume(binding) {
            self.mark_outdated();
        }
    }

    fn shares_exported_volume(&self, binding: &Binding) -> bool {
        !binding.is_by_id() && self.exported.contains(&binding.volume)
    }

    /// See [`Volumes::set_exported`](crate::Volumes::set_exported).
    pub(crate) fn set_exported(&mut self, ids: impl Iterator<Item = u64>) {
        let former = std::mem::replace(&mut self.exported, ids.map(VolumeId::new).collect());
        // These were exported before this server started, so their leases were no such sign either.
        for guess in self.guessed_from_leases.take().into_iter().flatten() {
            if self.exported.contains(&guess.volume)
                && !self.unreported_losses.contains(&guess.volume)
            {
                self.expected.remove(&guess);
                self.mark_outdated();
            }
        }
        let is_news =
            |it: &Binding| self.shares_exported_volume(it) && !former.contains(&it.volume);
        if self.connected.keys().chain(self.expected.keys()).any(is_news) {
            self.mark_outdated();
        }
    }

    /// Notes that a predecessor has died with the lease of `binding`'s volume.
    pub(crate) fn expect_for_lease(&mut self, binding: Binding) {
        if !self.exported.contains(&binding.volume) && !self.expected.contains_key(&binding) {
            self.guessed_from_leases.iter_mut().for_each(|all| all.push(binding.clone()));
            self.expect(binding);
        }
    }

    /// During a stop this does nothing: the client stays listed, so that its name is kept for it.
    pub(crate) fn disconnect(&mut self, binding: &Binding) {
        if self.is_stopping {
            return;
        }
        let Some(count) = self.connected.get_mut(binding) else { return };
        *count -= 1;
        if *count == 0 {
            self.connected.remove(binding);
            self.reconnected.remove(binding);
            if self.recorded.contains(binding) {
                self.mark_outdated();
            }
        }
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.is_stopping
    }

    /// From now on every connected client needs a record.
    pub(crate) fn begin_stop(&mut self) {
        self.is_stopping = true;
        if !self.connected.is_empty() {
            self.mark_outdated();
        }
    }

    /// Notes that a client may reconnect under `binding`.
    fn expect(&mut self, binding: Binding) {
        if !self.connected.contains_key(&binding) {
            self.expected.entry(binding).or_insert(None);
        }
    }

    /// Stops waiting for clients that know a volume as `name`.
    pub(crate) fn stop_expecting(&mut self, name: &str) {
        self.expected.retain(|binding, _| binding.name != name);
    }

    /// Stops waiting for the clients of `volume`, whatever they call it.
    pub(crate) fn give_up_on(&mut self, volume: VolumeId) {
        self.expected.retain(|binding, _| binding.volume != Some(volume));
    }

    /// Whether a client of `volume` may reconnect that has no record in the catalog.
    pub(crate) fn expects_unrecorded(&self, volume: VolumeId) -> bool {
        self.unrecorded_expected().any(|binding| binding.volume == Some(volume))
    }

    fn unrecorded_expected(&self) -> impl Iterator<Item = &Binding> {
        self.expected.keys().filter(|binding| !self.recorded.contains(binding))
    }

    /// Notes that a volume is closing with a loss of writes that no client has been told of. The
    /// next client to open it, through this server or its successor, then gets a failed flush.
    pub(crate) fn defer_loss(&mut self, binding: Binding) {
        self.unreported_losses.insert(binding.volume);
        // Only a client's record can carry the loss across a restart, so make sure that there is
        // one.
        self.expect(binding);
        self.mark_outdated();
    }

    /// Whether `volume` has a [deferred](Self::defer_loss) loss. The caller must then report it.
    pub(crate) fn take_deferred_loss(&mut self, volume: VolumeId) -> bool {
        self.unreported_losses.remove(&Some(volume))
    }

    /// Notes that the catalog may lack a record, or have one too many.
    pub(crate) fn mark_outdated(&mut self) {
        self.version += 1;
    }

    /// Drops the expected clients that have expired, and returns whether the catalog's records are
    /// out of date.
    pub(crate) fn needs_storing(&mut self, now: Instant) -> bool {
        let count = self.expected.len();
        self.expected.retain(|_, expiry| expiry.is_none_or(|expiry| now < expiry));
        if self.expected.len() < count {
            self.mark_outdated();
        }
        self.version != self.stored_version
    }

    /// Like [`needs_storing`](Self::needs_storing), for a shutdown. That gives the leases up, so
    /// each expected client needs a record too.
    pub(crate) fn needs_storing_at_stop(&mut self, now: Instant) -> bool {
        self.needs_storing(now) || self.unrecorded_expected().next().is_some()
    }

    /// Whether `binding` has a connected client and no record in the catalog.
    pub(crate) fn lacks_record(&self, binding: &Binding) -> bool {
        self.connected.contains_key(binding) && !self.recorded.contains(binding)
    }

    pub(crate) fn is_connected_as(&self, name: &str) -> bool {
        self.connected.keys().any(|binding| binding.name == name)
    }

    pub(crate) fn is_connected_to(&self, volume: VolumeId) -> bool {
        self.connected.keys().any(|binding| binding.volume == Some(volume))
    }

    pub(crate) fn has_records(&self) -> bool {
        !self.recorded.is_empty()
    }

    /// Begins to expect the clients that `catalog` records for this server's predecessors. Only the
    /// first call does anything.
    pub(crate) fn inherit(&mut self, catalog: &Catalog, config: &Config, now: Instant) {
        if self.predecessors.is_some() {
            return;
        }
        self.guessed_from_leases = self.exported.is_empty().then(Vec::new);
        let predecessors = self.predecessors.insert(BTreeSet::new());
        for record in &catalog.clients {
            let volume = record.volume.and_then(|id| catalog.by_id(id));
            let is_snapshot = volume.is_some_and(|(_, volume)| catalog.is_snapshot(volume));
            let is_own = record.holder == config.holder;
            // Another holder at this site may be a live twin. Inheriting its record of a snapshot
            // would let that snapshot be removed while the twin reads it.
            let is_inherited_by_site = !is_snapshot && config.is_named_after_site(&record.holder);
            if !is_own && !is_inherited_by_site {
                continue;
            }
            let is_default_export = record.name.is_empty();
            let is_renamed = id_of_name(&record.name).is_none()
                && volume.is_some_and(|(name, _)| name != record.name);
            let expires = is_default_export || (is_snapshot && !is_renamed);
            if record.writes_lost {
                self.unreported_losses.insert(record.volume);
            }
            let binding = Binding { name: record.name.clone(), volume: record.volume };
            predecessors.insert(record.holder.clone());
            self.recorded.insert(binding.clone());
            self.expected.insert(binding, expires.then(|| now + RECONNECT_TIME));
        }
    }

    /// The present name of the volume that a client gets when it asks for `name`.
    pub(crate) fn resolve<'a>(
        &self,
        catalog: &'a Catalog,
        name: &'a str,
    ) -> Result<&'a str, Error> {
        if catalog.volumes.contains_key(name) {
            return Ok(name);
        }
        let mut kept = self.expected.keys().chain(&self.reconnected);
        let Some(binding) = kept.find(|binding| binding.name == name) else {
            return match name {
                "" => catalog.default_name(),
                _ => Err(Error::NotFound(name.to_owned())),
            };
        };
        match binding.volume.and_then(|id| catalog.by_id(id)) {
            Some((present_name, _)) => Ok(present_name),
            None if name.is_empty() => Err(Error::DefaultRemoved),
            None => Err(Error::NotFound(name.to_owned())),
        }
    }

    /// Replaces this server's records in `catalog` with current ones, and drops obsolete records of
    /// other servers. Once that catalog is stored, pass the version that this returns to
    /// [`confirm_stored`](Self::confirm_stored).
    pub(crate) fn write_records(&mut self, catalog: &mut Catalog, holder: &str) -> u64 {
        let volumes: BTreeSet<_> = catalog.volumes.values().map(|volume| volume.id).collect();
        // A record goes with its volume, except the default export's. Without that record, the
        // empty name would lead to whichever volume is the only one next.
        let is_relevant = |name: &str, volume: Option<VolumeId>| {
            name.is_empty() || volume.is_some_and(|id| volumes.contains(&id))
        };

        self.expected.retain(|binding, _| is_relevant(&binding.name, binding.volume));
        for (binding, expiry) in &mut self.expected {
            // After a rename, only this record leads the client to its volume, so it must not
            // expire.
            let is_renamed =
                !binding.name.is_empty() && !binding.is_by_id() && !binding.is_listed_in(catalog);
            if is_renamed {
                *expiry = None;
            }
        }
        let needs_record = |it: &&Binding| {
            (self.is_stopping && !it.is_by_id())
                || self.shares_exported_volume(it)
                || it.always_needs_record(catalog)
        };
        let wanted = self.connected.keys().filter(needs_record).chain(self.expected.keys());
        self.recorded = wanted.filter(|it| is_relevant(&it.name, it.volume)).cloned().collect();

        let others = catalog.clients.iter().filter(|record| record.holder != holder);
        let others = others.filter(|record| is_relevant(&record.name, record.volume));
        let mut records = self.prune(catalog, others);
        records.extend(self.recorded.iter().map(|binding| ClientRecord {
            holder: holder.to_owned(),
            name: binding.name.clone(),
            volume: binding.volume,
            writes_lost: self.unreported_losses.contains(&binding.volume),
        }));
        catalog.clients = records;
        self.version
    }

    /// Those of other servers' `records` that must stay in the catalog.
    fn prune<'a>(
        &self,
        catalog: &Catalog,
        records: impl Iterator<Item = &'a ClientRecord>,
    ) -> BTreeSet<ClientRecord> {
        let mut counts = BTreeMap::new();
        let must_stay = |&record: &&'a ClientRecord| {
            // A snapshot is protected for as long as any one of its readers is alive, so each
            // counts.
            let volume = record.volume.and_then(|id| catalog.by_id(id));
            if volume.is_some_and(|(_, it)| catalog.is_snapshot(it)) {
                return true;
            }
            let is_inherited = self.predecessors.iter().any(|all| all.contains(&record.holder));
            if is_inherited {
                return false;
            }
            let count = counts.entry((&record.name, record.volume)).or_insert(0);
            *count += 1;
            *count <= MAX_OTHERS_PER_BINDING || record.writes_lost
        };
        records.filter(must_stay).cloned().collect()
    }

    /// Notes that the records of `version` are in the store, and the predecessors' records are not.
    pub(crate) fn confirm_stored(&mut self, version: u64) {
        self.stored_version = version;
        self.predecessors.iter_mut().for_each(BTreeSet::clear);
    }
}

#[test]
fn records_of_servers_that_never_return_do_not_fill_the_catalog() {
    use crate::catalog::VolumeRecord;

    let mut catalog = Catalog::default();
    let id = VolumeId::new(1).unwrap();
    let volume = VolumeRecord::new(id, 2, 4096, 4096);
    catalog.add_layer(volume.layer, None, 1).unwrap();
    catalog.add_volume("db", volume).unwrap();
    for container in 0..100 {
        let mut clients = Clients::default();
        clients.connect(&Binding::new("db", id));
        clients.begin_stop();
        let holder = format!("container-{container}");
        clients.write_records(&mut catalog, &holder);
        assert!(catalog.clients.iter().any(|record| record.holder == holder));
    }
    assert_eq!(catalog.clients.len(), MAX_OTHERS_PER_BINDING + 1);
}
