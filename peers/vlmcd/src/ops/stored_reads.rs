//! Reading a volume from the store alone, for a visitor, while its holder goes on changing it.
//!
//! The holder may copy an object up, take a snapshot or reclaim a layer between any two requests here. So
//! each object's place is looked up before and after its read, and the read counts only if both agree.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use xseg::view::Unstored;
use xseg::{Data, Fault, Flags, Header, ObjectName, Op};

use super::listings::{Numbers, list, on_newest_catalog};
use crate::Error;
use crate::catalog::Catalog;
use crate::context::Context;
use crate::driver::{apply_mask, mask_range};
use crate::listing::View;
use crate::map::{Layer, Map};
use crate::migration::StoredRead;
use crate::volume::Volume;

const MAX_IN_FLIGHT: usize = 16;
/// How often an object may be missing from the place where two look-ups have found it. A trim and a
/// write between them can do that once; a snapshot's lost object does it each time.
const MAX_MISSES: usize = 4;

/// Where some of a volume's objects were, at about one time.
#[derive(Debug)]
struct Places {
    /// The layers, from the top down. A look-up that spans a snapshot or a merge may be wrong.
    layers: Vec<u64>,
    /// By number: as [`Map::source`] gives it. A number past the volume's end has no entry.
    sources: BTreeMap<u32, Option<(u64, Option<u64>)>>,
}

/// Answers `reads`, which must have been asked for before the store was last known to be current. Those
/// whose objects have moved meanwhile stay unanswered.
pub(super) async fn read_stored(context: &Context, volume: &Volume, reads: &[StoredRead]) {
    let answer =
        |read: &StoredRead, answer| volume.state.lock().migration.reads.answer(read.id, answer);
    let (flushes, mut reads): (Vec<StoredRead>, _) = reads.iter().partition(|read| read.len == 0);
    flushes.iter().for_each(|flush| answer(flush, Ok(Vec::new())));
    if !flushes.is_empty() {
        context.wake_drivers();
    }
    for attempt in 1..=MAX_MISSES {
        if reads.is_empty() {
            break;
        }
        let outcomes = match read_once(context, volume, &reads).await {
            Ok(outcomes) => outcomes,
            Err(error) => vec![Some(Err(error.fault())); reads.len()],
        };
        for (read, outcome) in std::mem::take(&mut reads).into_iter().zip(outcomes) {
            match outcome {
                Some(Err(Fault::NotFound)) if attempt < MAX_MISSES => reads.push(read),
                Some(outcome) => answer(&read, outcome),
                None => {}
            }
        }
        context.wake_drivers();
    }
}

/// The outcome of each read, or `None` if its object has moved.
async fn read_once(
    context: &Context,
    volume: &Volume,
    reads: &[StoredRead],
) -> Result<Vec<Option<Result<Vec<u8>, Fault>>>, Error> {
    let number = |read: &StoredRead| volume.split(read.offset).0;
    let numbers = BTreeSet::from_iter(reads.iter().map(number));
    let before = look_up(context, volume, &numbers).await?;
    let (mut mask_reads, mut data_reads) = (Vec::new(), Vec::new());
    for read in reads {
        let (number, offset) = volume.split(read.offset);
        let source = before.sources.get(&number).copied().flatten();
        let (first, marks) = mask_range(offset, read.len);
        let mask = source.and_then(|(_, mask)| mask);
        mask_reads.push(mask.map(|id| (Layer::new(id, None).mask(number), first, marks)));
        data_reads
            .push(source.map(|(id, _)| (Layer::new(id, None).object(number), offset, read.len)));
    }
    // The masks are read before the data, as on the holder.
    let (masks, data) =
        (read_each(context, mask_reads).await, read_each(context, data_reads).await);
    let after = look_up(context, volume, &numbers).await?;

    let outcome = |(read, (marks, data)): (&StoredRead, (Fetched, Fetched))| {
        let [old, new] = [&before, &after].map(|it| (&it.layers, it.sources.get(&number(read))));
        let combine = || {
            let mut bytes = data.transpose()?.unwrap_or_else(|| vec![0; read.len as usize]);
            if let Some(mut marks) = marks.transpose()? {
                apply_mask(Data::from_slice(&mut marks), read.offset, Data::from_slice(&mut bytes));
            }
            Ok(bytes)
        };
        (old == new).then(combine)
    };
    Ok(reads.iter().zip(masks.into_iter().zip(data)).map(outcome).collect())
}

/// Finds the objects with `numbers` in the store, and brings the volume's size up to date.
async fn look_up(
    context: &Context,
    volume: &Volume,
    numbers: &BTreeSet<u32>,
) -> Result<Places, Error> {
    let find = |catalog: Catalog| async move {
        let record = catalog.by_id(volume.id).ok_or(Error::Removed)?.1;
        let (top, objects) = (Layer::new(record.layer, None), record.objects());
        let (mut map, mut view) = (Map::new(top, objects), View::new(objects));
        for layer in catalog.chain(record.layer) {
            let listing = list(context, layer, Numbers::Only(numbers), Unstored::Excluded).await?;
            map.add_below(&listing, &mut view)?;
            view.cut(layer.1.inherits);
        }
        volume.state.lock().size_bytes = record.size_bytes;
        Ok(Places {
            layers: catalog.chain(record.layer).map(|(id, _)| id).collect(),
            sources: numbers.range(..objects).map(|&it| (it, map.source(it))).collect(),
        })
    };
    on_newest_catalog(context, find).await
}

/// What has come of a read, if one was to be made.
type Fetched = Option<Result<Vec<u8>, Fault>>;

/// Reads each range, given as an object, an offset and a length, past any cache.
async fn read_each(context: &Context, ranges: Vec<Option<(ObjectName, u64, u32)>>) -> Vec<Fetched> {
    let mut fetched = vec![None; ranges.len()];
    let ranges = ranges.into_iter().enumerate().filter_map(|(index, range)| Some((index, range?)));
    let (mut ranges, mut in_flight) = (ranges.peekable(), VecDeque::new());
    loop {
        while let Some(&(index, (ref object, offset, len))) = ranges.peek() {
            let header = Header::new(Op::ReadStored).range(offset, len).flags(Flags::EXISTING);
            // Commands that waited for a request while they held others could wait for each other.
            let request = match in_flight.len() {
                0 => match context.submit_large(header, object, len as usize, |_| ()).await {
                    Ok(request) => Some(request),
                    Err(_) => {
                        fetched[index] = Some(Err(Fault::Invalid));
                        ranges.next();
                        continue;
                    }
                },
                count if count < MAX_IN_FLIGHT => context.try_submit(header, object),
                _ => None,
            };
            let Some(request) = request else { break };
            in_flight.push_back((index, request));
            ranges.next();
        }
        let Some((index, oldest)) = in_flight.pop_front() else { return fetched };
        let reply = oldest.reply().await;
        let mut bytes = vec![0; reply.request.header().len as usize];
        reply.request.data().read(&mut bytes);
        fetched[index] = Some(reply.outcome.map(|_| bytes));
    }
}
