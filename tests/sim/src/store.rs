//! The model store: what every host's blocker reaches, and what no power cut touches.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use runtime::{LeaseRecord, Notice};
use xseg::payload::{Extents, Lease, Presence, PresenceMap};
use xseg::view::CopyMasked;
use xseg::{Data, ExtendedFlags, Fault, Flags, Namespace, ObjectName, Op, Outcome, Request};

pub(crate) const IDENTITY: u64 = 0x5704e;

#[derive(Clone, Debug, Default)]
pub(crate) struct Store {
    objects: BTreeMap<(Namespace, Vec<u8>), Vec<u8>>,
    leases: BTreeMap<u64, LeaseRecord>,
    /// The clock that epochs come from, in milliseconds.
    pub(crate) grants: u64,
    /// How often it has been asked for a server's sign of life, for a frozen object that is gone,
    /// and to store a cache's notice that it has drained.
    pub(crate) sign_reads: u64,
    pub(crate) vain_reads: u64,
    pub(crate) drain_notices: u64,
    pub(crate) masked_copies: u64,
}

fn bytes_of(data: Data<'_>, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    data.read(&mut bytes);
    bytes
}

fn read(object: &[u8], offset: usize, len: usize) -> Vec<u8> {
    let mut bytes = object[offset.min(object.len())..(offset + len).min(object.len())].to_vec();
    bytes.resize(len, 0);
    bytes
}

fn write(object: &mut Vec<u8>, offset: usize, data: Data<'_>) {
    object.resize(object.len().max(offset + data.len()), 0);
    data.read(&mut object[offset..offset + data.len()]);
}

pub(crate) fn is_change(op: Op) -> bool {
    matches!(op, Op::Write | Op::WriteExtents | Op::Zero | Op::Delete | Op::Swap)
        || matches!(op, Op::Copy | Op::CopyMasked)
}

impl Store {
    pub(crate) fn count(&self, namespace: Namespace) -> usize {
        self.objects.keys().filter(|(other, _)| *other == namespace).count()
    }

    pub(crate) fn names(&self, namespace: Namespace) -> impl Iterator<Item = &str> {
        let keys = self.objects.keys().filter(move |(other, _)| *other == namespace);
        keys.map(|(_, name)| str::from_utf8(name).expect("vlmcd's names are text"))
    }

    /// The catalog's JSON.
    pub(crate) fn catalog(&self) -> &str {
        let stored = self.objects.get(&(Namespace::MAPS, b"catalog".to_vec()));
        stored.map_or("", |stored| str::from_utf8(&stored[32..]).expect("it is JSON"))
    }

    /// The id of a volume's top layer, as the catalog spells it.
    pub(crate) fn top_layer(&self, volume: u64) -> Option<&str> {
        let record = self.catalog().split_once(&format!("\"id\":{volume},"))?.1;
        Some(record.split_once("\"layer\":")?.1.split_once(',')?.0)
    }

    /// Goes back to `backup`. The clock does not.
    pub(crate) fn restore(&mut self, backup: Self) {
        (self.objects, self.leases) = (backup.objects, backup.leases);
    }

    pub(crate) fn leased_volumes(&self) -> Vec<u64> {
        self.leases.keys().copied().collect()
    }

    /// Whether a server at `site` holds any lease.
    pub(crate) fn has_lease_of(&self, site: &str) -> bool {
        self.leases
            .values()
            .filter_map(LeaseRecord::holder)
            .any(|it| it.starts_with(site.as_bytes()))
    }

    /// The JSON of a migration record.
    pub(crate) fn migration(&self, object: &ObjectName) -> &str {
        let stored = self.objects.get(&(Namespace::MAPS, object.as_bytes().into()));
        stored.map_or("", |stored| str::from_utf8(&stored[24..]).expect("it is JSON"))
    }

    fn migration_of(&self, volume: u64) -> &str {
        let name = format!("{volume:016x}.migration");
        self.migration(&ObjectName::new(Namespace::MAPS, name.as_bytes()).expect("it is short"))
    }

    pub(crate) fn is_in_migration(&self, volume: u64) -> bool {
        self.migration_of(volume).starts_with('{')
    }

    /// Whether a holder has promised that the store has every acknowledged write to a volume that has not
    /// moved yet.
    pub(crate) fn is_current(&self, volume: u64) -> bool {
        let record = self.migration_of(volume);
        record.contains("\"has_moved\":false") && !record.contains("\"shared_by\":null")
    }

    /// Carries a request out. Of many extents, only the first `extents` are written.
    pub(crate) fn execute(&mut self, request: &Request, extents: usize) -> Outcome {
        let (header, name, data) = (request.header(), request.object(), request.data());
        let key = (name.namespace(), name.as_bytes().to_vec());
        let (offset, len) = (header.offset as usize, header.len as usize);
        let frozen = header.flags.contains(Flags::FROZEN);
        if header.cache_token().is_some_and(|token| token.pool() != 0) {
            return Err(Fault::Conflict);
        }
        let lease = self.leases.get(&header.volume).cloned().unwrap_or_else(LeaseRecord::vacant);
        if is_change(header.op) && header.volume != 0 {
            lease.admit(header.epoch)?;
        }
        let object = self.objects.get(&key);
        if key.0 == Notice::NAMESPACE {
            self.sign_reads += u64::from(header.op == Op::Read && key.1.starts_with(b"server."));
            let notice =
                (header.op == Op::Write && len == Notice::BYTES).then(|| data.read_array());
            let notice = notice.as_ref().and_then(Notice::decode);
            self.drain_notices += u64::from(matches!(notice, Some(Notice::Drained(_))));
        }
        match header.op {
            Op::Ping => return Ok(IDENTITY),
            Op::Info => return object.map(|object| object.len() as u64).ok_or(Fault::NotFound),
            Op::Read | Op::ReadStored
                if header.flags.contains(Flags::EXISTING) && object.is_none() =>
            {
                self.vain_reads += u64::from(frozen);
                return Err(Fault::NotFound);
            }
            Op::Read | Op::ReadStored => {
                data.write(&read(object.map_or(&[], Vec::as_slice), offset, len))
            }
            Op::Write => write(self.objects.entry(key).or_default(), offset, data.slice(..len)),
            Op::WriteExtents => {
                for extent in Extents::new(data, header.arg as usize).take(extents) {
                    let (offset, data) = extent?;
                    write(self.objects.entry(key.clone()).or_default(), offset as usize, data);
                }
            }
            Op::Zero => {
                let bytes = self.objects.get_mut(&key).into_iter().flatten();
                bytes.skip(offset).take(len).for_each(|byte| *byte = 0);
            }
            Op::Copy => match self.objects.get(&(key.0, bytes_of(data, len))) {
                None if frozen => return object.map(|_| 0).ok_or(Fault::NotFound),
                source => drop(self.objects.insert(key, source.cloned().unwrap_or_default())),
            },
            Op::CopyMasked => {
                let names = CopyMasked::of(*header).expect("it is one").names(key.0, data);
                let found = names.map(|it| self.objects.get(&(key.0, it.as_bytes().to_vec())));
                let [Some(source), Some(mask)] = found else {
                    return object.map(|_| 0).ok_or(Fault::NotFound);
                };
                let mut copy = source.clone();
                let sectors = copy.chunks_mut(CopyMasked::SECTOR_BYTES).zip(mask);
                sectors.filter(|(_, mark)| **mark != 0).for_each(|(sector, _)| sector.fill(0));
                self.objects.insert(key, copy);
                self.masked_copies += 1;
            }
            Op::Delete => drop(self.objects.remove(&key)),
            Op::Swap => {
                let (new, token) =
                    (bytes_of(data, len), read(object.map_or(&[], Vec::as_slice), offset, 8));
                if token != header.arg.to_le_bytes() && token != new[offset..offset + 8] {
                    return Err(Fault::Conflict);
                }
                self.objects.insert(key, new);
            }
            Op::Scan => self.scan(&name, header.offset, len, PresenceMap(data)),
            Op::Acquire => {
                self.grants += 1;
                let now = SystemTime::UNIX_EPOCH + Duration::from_millis(self.grants);
                let granted = lease.acquire(Lease(data), header.flags, now)?;
                return Ok(self.leases.entry(header.volume).insert_entry(granted).get().epoch());
            }
            Op::Release => {
                self.leases.extend(lease.release(Lease(data)).map(|free| (header.volume, free)));
                if header.extended_flags.contains(ExtendedFlags::VOLUME_REMOVED) {
                    self.leases.retain(|&id, it| id != header.volume || it.holder().is_some());
                }
            }
            Op::Flush | Op::Prefetch | Op::Configure => {}
            _ => return Err(Fault::Unsupported),
        }
        Ok(0)
    }

    fn scan(&self, prefix: &ObjectName, first: u64, count: usize, presence_map: PresenceMap<'_>) {
        let from = self.objects.range((prefix.namespace(), prefix.as_bytes().to_vec())..);
        let has_prefix = |(namespace, name): &(Namespace, Vec<u8>)| {
            *namespace == prefix.namespace() && name.starts_with(prefix.as_bytes())
        };
        for ((_, name), object) in from.take_while(|(key, _)| has_prefix(key)) {
            let number = ObjectName::number_of(name, prefix.as_bytes());
            let index = number.and_then(|number| u64::from(number).checked_sub(first));
            if let Some(index) = index.filter(|&index| index < count as u64) {
                presence_map.mark(
                    index as usize,
                    if object.is_empty() { Presence::Empty } else { Presence::Data },
                );
            }
        }
    }
}
