//! Reading and replacing the catalog, and finding and deleting a layer's objects.

use std::ops::Range;

use xseg::payload::{Presence, PresenceMap};
use xseg::{Fault, Flags, Header, Namespace, ObjectName, Op};

use crate::Error;
use crate::catalog::{self, Catalog, VolumeRecord};
use crate::context::Context;
use crate::map::{Layer, Map};
use crate::volume::Volume;

/// Enough for a few dozen volumes; a longer catalog takes a second read.
const FIRST_READ_BYTES: usize = 16 << 10;
const SCAN_OBJECTS: u32 = 1 << 20;
const DELETES_AT_ONCE: usize = 32;
/// Each lost race means that another writer has got ahead, so this many is a stampede.
const SWAP_ATTEMPTS: usize = 1000;

fn catalog_name() -> ObjectName {
    ObjectName::new(Namespace::MAPS, catalog::OBJECT_NAME).expect("the name is short")
}

pub(crate) async fn load(context: &Context) -> Result<Catalog, Error> {
    let catalog = read_catalog(context).await?;
    let now = context.now();
    context.clients.lock().inherit(&catalog, &context.config, now);
    Ok(catalog)
}

async fn read_catalog(context: &Context) -> Result<Catalog, Error> {
    const ACTION: &str = "read the volume catalog";
    let name = catalog_name();
    let (mut len, mut exists) = (FIRST_READ_BYTES, false);
    loop {
        // One request reads it all, since it may be replaced between two.
        let read = context.send(Header::new(Op::Read).range(0, len as u32), &name, len, |_| ());
        let mut bytes = vec![0; len];
        read.await.succeed(ACTION).await?.request.data().read(&mut bytes);
        if !exists && bytes.iter().all(|&byte| byte == 0) {
            // Zeros are a new store, or a catalog wiped by accident, which must not be replaced.
            match context.call(ACTION, Header::new(Op::Info), Some(&name)).await {
                Err(Error::Store { fault: Fault::NotFound, .. }) => return Ok(Catalog::default()),
                other => exists = other.map(|_| true)?,
            }
            continue;
        }
        match Catalog::stored_len(&bytes)? {
            stored if stored > len => len = stored,
            _ => return Catalog::decode(&bytes),
        }
    }
}

/// Applies `edit` to the newest catalog and stores the result. If the store fails, the edit may
/// have been stored all the same.
pub(super) async fn update(
    context: &Context,
    edit: impl Fn(&mut Catalog) -> Result<(), Error>,
) -> Result<Catalog, Error> {
    // A name that no volume can have: this host's commands need not race each other.
    let _turn = context.lock("/catalog").await;
    for _ in 0..SWAP_ATTEMPTS {
        let mut catalog = load(context).await?;
        // Before the edit, so that it is not refused for a client that has left; and after it, for
        // the clients that it concerns.
        let record_clients =
            |catalog: &mut Catalog| context.clients.lock().record(catalog, &context.config.holder);
        record_clients(&mut catalog);
        edit(&mut catalog)?;
        let changes = record_clients(&mut catalog);
        let expected = std::mem::replace(&mut catalog.token, context.random());
        let bytes = catalog.encode()?;
        let header = Header::new(Op::Swap).range(catalog::TOKEN_OFFSET as u64, bytes.len() as u32);
        let name = catalog_name();
        let swap = context.send(header.arg(expected), &name, bytes.len(), |to| to.write(&bytes));
        match swap.await.succeed("store the volume catalog").await {
            Err(Error::Store { fault: Fault::Conflict, .. }) => {}
            Err(error) => {
                context.desk.lock().doubtful_token = Some(catalog.token);
                return Err(error);
            }
            Ok(_) => {
                context.clients.lock().confirm(changes);
                return Ok(catalog);
            }
        }
    }
    Err(Error::Limit("other hosts keep changing the volume catalog; try again"))
}

/// Which of the objects that exist only in the cache a scan counts. Those written under a lease
/// that was lost will never reach the store.
#[derive(Clone, Copy)]
pub(super) enum Unstored {
    None,
    Under { epoch: u64 },
    All,
}

/// The objects that `layer` has among `numbers`, ascending.
pub(super) async fn scan(
    context: &Context,
    layer: &Layer,
    numbers: Range<u32>,
    unstored: Unstored,
) -> Result<Vec<(u32, Presence)>, Error> {
    let mut found = Vec::new();
    let (prefix, header) = (layer.prefix(), Header::new(Op::Scan));
    let header = match unstored {
        Unstored::Under { epoch } if layer.sealed_epoch.is_none() => header.lease(0, epoch),
        Unstored::All if layer.sealed_epoch.is_none() => header,
        _ => header.flags(Flags::FUA),
    };
    for first in numbers.clone().step_by(SCAN_OBJECTS as usize) {
        let count = (numbers.end - first).min(SCAN_OBJECTS);
        let header = header.range(first.into(), count);
        let ticket =
            context.send(header, &prefix, PresenceMap::bytes(count as usize), |to| to.fill(0));
        let reply = ticket.await.succeed("list a volume's objects").await?;
        let presence_map = PresenceMap(reply.request.data());
        let entries = (0..count).map(|index| (first + index, presence_map.get(index as usize)));
        found.extend(entries.filter(|&(_, presence)| presence != Presence::Absent));
    }
    Ok(found)
}

pub(super) async fn build_map(
    context: &Context,
    catalog: &Catalog,
    record: &VolumeRecord,
    epoch: u64,
) -> Result<Map, Error> {
    let mut visible = record.objects();
    let mut layers = Vec::new();
    let mut contents = Vec::new();
    for (id, stored) in catalog.chain(record.layer) {
        let layer = Layer::new(id, stored.sealed_epoch);
        contents.push(
            scan(context, &layer, 0..visible.min(stored.objects), Unstored::Under { epoch })
                .await?,
        );
        layers.push(layer);
        visible = visible.min(stored.inherits);
    }
    layers.reverse();
    let mut map = Map::new(layers, record.objects());
    let seed = context.config.seed.filter(|seed| seed % 2 == 1);
    let unused = seed.map_or(0, |seed| map.age((seed % 3) as u32));
    for (level, objects) in (unused + 1..).zip(contents.into_iter().rev()) {
        objects.into_iter().for_each(|(number, presence)| map.found(level, number, presence));
    }
    Ok(map)
}

/// Makes the map of an open volume that has no request in flight say what the store and the cache
/// have. The caller holds the name's lock.
pub(super) async fn rebuild_map(context: &Context, volume: &Volume) -> Result<(), Error> {
    let mut catalog = load(context).await?;
    let name = volume.state.lock().name.clone();
    let record = catalog.volume_mut(&name, volume.id)?.clone();
    let map = build_map(context, &catalog, &record, volume.epoch()).await?;
    let mut state = volume.state.lock();
    (state.map, state.size_bytes, state.map_in_doubt) = (map, record.size_bytes, false);
    Ok(())
}

/// Whether a step failed only because the store is full.
pub(super) fn lacks_space<T>(result: &Result<T, Error>) -> bool {
    matches!(result, Err(Error::Store { fault: Fault::NoSpace, .. }))
}

/// Deletes objects of `layer` with requests like `header`. A mirrored cache stores a dirty object
/// before it deletes it, so a full store can refuse some deletes. The others, which make room, go on.
pub(super) async fn delete(
    context: &Context,
    header: Header,
    layer: &Layer,
    numbers: &[u32],
) -> Result<(), Error> {
    let at_once = DELETES_AT_ONCE.min(context.segment.geometry().requests_per_port().div_ceil(4));
    // A batch keeps its requests until it ends, so two at a time could starve each other.
    let _turn = context.lock("/delete").await;
    let mut refused = Ok(());
    for batch in numbers.chunks(at_once) {
        let mut tickets = Vec::new();
        for &number in batch {
            tickets.push(context.send(header, &layer.object(number), 0, |_| ()).await);
        }
        // None may be left in flight: it could land on an object that is written later.
        let mut result = Ok(());
        for ticket in tickets {
            match ticket.succeed("delete an object").await.map(drop) {
                deleted if lacks_space(&deleted) => refused = deleted,
                deleted => result = result.and(deleted),
            }
        }
        result?;
    }
    refused
}
