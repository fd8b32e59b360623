//! The names by which this server's clients know their volumes.
//!
//! A client that loses its server asks for the same name again, so that name must not pass to
//! another volume meanwhile. And a snapshot has no lease to show other hosts that it is being read.
//! The catalog therefore has a [`ClientRecord`] for a client
//!
//! - of a snapshot,
//! - of the default export, whose name is empty,
//! - of a volume that has been renamed under it,
//! - of a volume that has closed before any client was told of lost writes, and
//! - of any volume, from a stop or a crash of its server, or a takeover, until it is back.
//!
//! Each change of the catalog brings this server's records up to date.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use crate::catalog::{Catalog, ClientRecord};
use crate::{Config, Error, presence};

/// How long after a start a predecessor's clients of snapshots and of the default export are waited
/// for, since their records get in others' way. Any other is waited for until it comes or an operator
/// says otherwise: QEMU reconnects only when its guest next uses the disk.
const RETURN_TIME: Duration = Duration::from_secs(600);

/// How many other servers' records of one name and writable volume stay. One is enough to keep the
/// name, and containers that get a new host name at each start would leave them without end.
const OTHERS_PER_BINDING: usize = 8;

/// The name that a client asked for, and the id of the volume that it got.
pub(crate) type Binding = (String, u64);

#[derive(Debug, Default)]
pub(crate) struct Clients {
    /// How many clients each binding has.
    connected: BTreeMap<Binding, usize>,
    /// The bindings of a predecessor's clients, and until when they may come back.
    expected: BTreeMap<Binding, Option<Instant>>,
    /// Those that have come back. Their names lead to the same volumes until they leave.
    returned: BTreeSet<Binding>,
    /// The holders whose records this server has taken over; `None` before it has seen a catalog.
    predecessors: Option<BTreeSet<String>>,
    /// What the catalog has, or is about to have, of this server.
    recorded: BTreeSet<Binding>,
    /// The volumes whose clients have yet to be told of lost writes, across a close or a restart.
    untold: BTreeSet<u64>,
    /// The server is stopping, so clients that are disconnected from now on will come back.
    is_stopping: bool,
    /// Counts the events that outdate the records, and how many of those the catalog reflects.
    changes: u64,
    stored: u64,
}

impl Clients {
    pub(crate) fn connect(&mut self, binding: &Binding) {
        *self.connected.entry(binding.clone()).or_default() += 1;
        if self.expected.remove(binding).is_some() {
            self.returned.insert(binding.clone());
        }
    }

    pub(crate) fn disconnect(&mut self, binding: &Binding) {
        let Some(count) = self.connected.get_mut(binding).filter(|_| !self.is_stopping) else {
            return;
        };
        *count -= 1;
        if *count == 0 {
            self.connected.remove(binding);
            self.returned.remove(binding);
            self.changes += u64::from(self.recorded.contains(binding));
        }
    }

    pub(crate) fn begin_stop(&mut self) {
        self.is_stopping = true;
        self.changes += u64::from(!self.connected.is_empty());
    }

    /// Notes that the volume was open when a predecessor died, so a client of it may come back.
    pub(crate) fn expect(&mut self, binding: Binding) {
        if !self.connected.contains_key(&binding) {
            self.expected.entry(binding).or_insert(None);
        }
    }

    /// Whether a client of the volume may come back, and the catalog does not tell of it.
    pub(crate) fn expects_unrecorded(&self, volume: u64) -> bool {
        self.expected.keys().any(|it| it.1 == volume && !self.recorded.contains(it))
    }

    /// Leaves it to the volume's next opening, here or by the next server, to fail a flush.
    pub(crate) fn defer_loss(&mut self, binding: Binding) {
        self.untold.insert(binding.1);
        // Only a client's record carries the loss through a restart.
        self.expect(binding);
        self.changes += 1;
    }

    /// Whether that has been left to this opening.
    pub(crate) fn take_loss(&mut self, volume: u64) -> bool {
        self.untold.remove(&volume)
    }

    /// Whether a stop has anything to store.
    pub(crate) fn is_outdated_at_stop(&mut self, now: Instant) -> bool {
        self.is_outdated(now) || self.expected.keys().any(|it| !self.recorded.contains(it))
    }

    /// Says that the catalog may lack a record, or have one too many.
    pub(crate) fn outdate(&mut self) {
        self.changes += 1;
    }

    /// Whether `binding` has a client that the catalog does not tell of.
    pub(crate) fn lacks_record(&self, binding: &Binding) -> bool {
        self.connected.contains_key(binding) && !self.recorded.contains(binding)
    }

    pub(crate) fn is_connected_as(&self, name: &str) -> bool {
        self.connected.keys().any(|binding| binding.0 == name)
    }

    pub(crate) fn is_connected_to(&self, volume: u64) -> bool {
        self.connected.keys().any(|binding| binding.1 == volume)
    }

    pub(crate) fn has_records(&self) -> bool {
        !self.recorded.is_empty()
    }

    /// Gives up on the clients whose time is over, and says whether the catalog needs to change.
    pub(crate) fn is_outdated(&mut self, now: Instant) -> bool {
        let count = self.expected.len();
        self.expected.retain(|_, until| until.is_none_or(|until| now < until));
        self.changes += u64::from(self.expected.len() < count);
        self.changes != self.stored
    }

    /// Stops waiting for a predecessor's clients of `name`.
    pub(crate) fn forget(&mut self, name: &str) {
        self.expected.retain(|binding, _| binding.0 != name);
    }

    /// Takes over what the first catalog that this server sees says of its predecessors' clients.
    pub(crate) fn inherit(&mut self, catalog: &Catalog, config: &Config, now: Instant) {
        if self.predecessors.is_some() {
            return;
        }
        let predecessors = self.predecessors.insert(BTreeSet::new());
        for record in &catalog.clients {
            let volume = catalog.by_id(record.volume);
            let is_snapshot = volume.is_some_and(|(_, volume)| catalog.is_snapshot(volume));
            // A namesake may be a live twin, whose snapshots must stay protected.
            let is_namesake = !is_snapshot && presence::names_site(&record.holder, config);
            if record.holder != config.holder && !is_namesake {
                continue;
            }
            let is_renamed = volume.is_some_and(|(name, _)| name != record.name);
            let expires = record.name.is_empty() || is_snapshot && !is_renamed;
            self.untold.extend(record.writes_lost.then_some(record.volume));
            let binding = (record.name.clone(), record.volume);
            predecessors.insert(record.holder.clone());
            self.recorded.insert(binding.clone());
            self.expected.insert(binding, expires.then(|| now + RETURN_TIME));
        }
    }

    /// The present name of the volume that a client gets when it asks for `name`.
    pub(crate) fn resolve<'a>(
        &self,
        catalog: &'a Catalog,
        name: &'a str,
    ) -> Result<&'a str, Error> {
        let mut known = self.expected.keys().chain(&self.returned);
        let former = known.find(|binding| binding.0 == name).map(|it| catalog.by_id(it.1));
        match former {
            _ if catalog.volumes.contains_key(name) => Ok(name),
            Some(Some((present, _))) => Ok(present),
            Some(None) if name.is_empty() => Err(Error::DefaultRemoved),
            None if name.is_empty() => catalog.default_name(),
            _ => Err(Error::NotFound(name.to_owned())),
        }
    }

    /// Brings this server's records in `catalog` up to date. Pass what it returns to
    /// [`confirm`](Self::confirm) once that catalog is stored.
    pub(crate) fn record(&mut self, catalog: &mut Catalog, holder: &str) -> u64 {
        let is_named = |(name, id): &Binding| catalog.volumes.get(name).filter(|it| it.id == *id);
        let needs_record = |binding: &&Binding| {
            self.is_stopping || is_named(binding).is_none_or(|volume| catalog.is_snapshot(volume))
        };
        for (binding, until) in &mut self.expected {
            if !binding.0.is_empty() && is_named(binding).is_none() {
                *until = None;
            }
        }
        let ids: BTreeSet<_> = catalog.volumes.values().map(|volume| volume.id).collect();
        // The empty name's record outlives its volume, since that name passes on by itself.
        let matters = |name: &str, volume| name.is_empty() || ids.contains(&volume);
        self.expected.retain(|(name, volume), _| matters(name, *volume));
        let wanted = self.connected.keys().filter(needs_record).chain(self.expected.keys());
        self.recorded = wanted.filter(|(name, id)| matters(name, *id)).cloned().collect();
        let mut counts = BTreeMap::new();
        let others = catalog.clients.iter().filter(|&record| {
            if record.holder == holder || !matters(&record.name, record.volume) {
                return false;
            }
            if catalog.by_id(record.volume).is_some_and(|(_, it)| catalog.is_snapshot(it)) {
                return true;
            }
            if self.predecessors.iter().any(|all| all.contains(&record.holder)) {
                return false;
            }
            let count = counts.entry((&record.name, record.volume)).or_insert(0);
            *count += 1;
            *count <= OTHERS_PER_BINDING || record.writes_lost
        });
        let own = self.recorded.iter().cloned();
        let own = own.map(|(name, volume)| ClientRecord {
            holder: holder.to_owned(),
            name,
            volume,
            writes_lost: self.untold.contains(&volume),
        });
        catalog.clients = others.cloned().chain(own).collect();
        self.changes
    }

    pub(crate) fn confirm(&mut self, changes: u64) {
        self.stored = changes;
        self.predecessors.iter_mut().for_each(BTreeSet::clear);
    }
}

#[test]
fn records_of_servers_that_never_return_do_not_fill_the_catalog() {
    use crate::catalog::VolumeRecord;

    let mut catalog = Catalog::default();
    let settings = crate::Settings::default();
    let volume = VolumeRecord { id: 1, size_bytes: 4096, object_bytes: 4096, layer: 2, settings };
    catalog.add_layer(volume.layer, None, 1).unwrap();
    catalog.add_volume("db", volume).unwrap();
    for container in 0..100 {
        let mut clients = Clients::default();
        clients.connect(&("db".to_owned(), 1));
        clients.begin_stop();
        let holder = format!("container-{container}");
        clients.record(&mut catalog, &holder);
        assert!(catalog.clients.iter().any(|record| record.holder == holder));
    }
    assert_eq!(catalog.clients.len(), OTHERS_PER_BINDING + 1);
}
