//! Storing a volume's hot list, and warming the cache from it.

use std::collections::VecDeque;
use std::sync::Arc;

use executor::wait_for;
use serde::Deserialize;
use xseg::{Epoch, Fault, Header, Namespace, ObjectName, Op};

use crate::context::{Context, InFlightRequest, Resource};
use crate::hot_ranges::{self, HotObject};
use crate::migration::Tenure;
use crate::reads::MapVersion;
use crate::volume::Volume;

const MAX_PREFETCH_BYTES: u64 = 1 << 20;
/// How many prefetches are in flight while no guest has a request in flight, and while any has.
const DEPTH_ALONE: usize = 16;
const DEPTH_BESIDE_GUESTS: usize = 2;
/// Room for the report of a cache that holds as many volumes as it can.
const REPORT_BYTES: usize = 2 << 20;

/// Stores the list of a volume that is about to leave this server, if that is worth it. It is only a hint,
/// so a failure is ignored.
pub(super) async fn store_hot_list(context: &Context, volume: &Volume) {
    let list = {
        let (now, mut state) = (context.now(), volume.state.lock());
        if state.is_fenced() || !state.hot_ranges.is_worth_storing() {
            return;
        }
        let mut buffer = vec![0; state.hot_ranges.max_list_bytes()];
        state.hot_ranges.encode(&mut buffer, now).to_vec()
    };
    let (header, object) = (volume.header(Op::Write), hot_ranges::object(volume.id));
    let header = header.range(0, list.len() as u32);
    let write = context.submit_large(header, &object, list.len(), |data| data.write(&list));
    if let Ok(write) = write.await {
        write.reply().await;
    }
}

/// Reads the list of a volume that has got its lease and a client, and loads those ranges into the cache.
pub(crate) async fn warm(context: Arc<Context>, volume: Arc<Volume>) {
    let (len, epoch) = (volume.state.lock().hot_ranges.max_list_bytes(), volume.epoch());
    let stored = context.read("read a hot list", &hot_ranges::object(volume.id), len).await;
    let list = hot_ranges::decode(&stored.unwrap_or_default());
    volume.state.lock().hot_ranges.merge(&list);
    if list.is_empty() {
        return;
    }
    // Volumes take turns, so that each sees how much room the others have left.
    let _guard = context.lock(Resource::Warming).await;
    if let Some(room) = room_for(&context, &volume).await {
        Warming { context: &context, volume: &volume, epoch }.load(&list, room).await;
    }
}

/// The fields of a cache's report that say how full it is. A blocker's report has none of them.
#[derive(Deserialize)]
struct CacheReport {
    size_bytes: u64,
    used_bytes: u64,
    objects: u64,
    max_objects: u64,
    volumes: Vec<VolumeReport>,
}

#[derive(Deserialize)]
struct VolumeReport {
    id: u64,
    used_bytes: u64,
}

/// How many bytes and objects may be loaded.
struct Room {
    bytes: u64,
    objects: u64,
}

/// What the other volumes leave of the cache, or an even share of it if that is more. `None` if there is
/// no cache.
async fn room_for(context: &Context, volume: &Volume) -> Option<Room> {
    let len = REPORT_BYTES.min(context.segment.geometry().buffer_bytes_per_port() / 2);
    let no_object = ObjectName::empty(Namespace::DATA);
    let status = context.submit_large(Header::new(Op::Status), &no_object, len, |_| ());
    let reply = status.await.ok()?.reply().await;
    let mut json = vec![0; len.min(reply.outcome.ok()? as usize)];
    reply.request.data().read(&mut json);
    let cache: CacheReport = serde_json::from_slice(&json).ok()?;

    let own =
        cache.volumes.iter().find(|it| it.id == volume.id.get()).map_or(0, |it| it.used_bytes);
    let open = context.open.lock().len().max(1) as u64;
    let share = |all: u64, taken: u64| all.saturating_sub(taken).max(all / open);
    let quota = volume.state.lock().settings.cache_quota_bytes;
    let bytes = share(cache.size_bytes, cache.used_bytes.saturating_sub(own));
    // The guest's own reads and writes meanwhile must not push the hottest ranges out again.
    let bytes = quota.unwrap_or(bytes).min(cache.size_bytes) / 8 * 7;
    Some(Room { bytes, objects: share(cache.max_objects, cache.objects) })
}

/// The list's ranges, cut to the size of a prefetch. Each is an object's number, an offset and a length.
fn pieces(list: &[HotObject], object_bytes: u64) -> Vec<(u32, u64, u64)> {
    let mut pieces = Vec::new();
    for object in list {
        for range in object.ranges(object_bytes) {
            let piece = |start| (object.number, start, MAX_PREFETCH_BYTES.min(range.end - start));
            pieces.extend(range.clone().step_by(MAX_PREFETCH_BYTES as usize).map(piece));
        }
    }
    pieces
}

struct Warming<'a> {
    context: &'a Context,
    volume: &'a Volume,
    /// The lease that the list was read under.
    epoch: Option<Epoch>,
}

/// A prefetch counts as one of the volume's reads in flight, under this version of its map.
type Prefetch<'a> = (InFlightRequest<'a>, MapVersion);

impl<'a> Warming<'a> {
    /// Loads the hottest ranges first, until the room is used up, the clients have left or the store fails.
    async fn load(&self, list: &[HotObject], mut room: Room) {
        let list = &list[..list.len().min(room.objects as usize)];
        let mut pieces = pieces(list, self.volume.object_bytes).into_iter().peekable();
        let (mut in_flight, mut has_failed) = (VecDeque::new(), false);
        loop {
            while let Some(&(number, offset, len)) = pieces.peek()
                && len <= room.bytes
                && !has_failed
                && in_flight.len() < self.depth(in_flight.len())
            {
                let attempt = || self.try_prefetch(number, offset, len as u32);
                // Commands that waited for a request while they held others could wait for each other.
                let submitted =
                    if in_flight.is_empty() { Some(wait_for(attempt).await) } else { attempt() };
                let Some(prefetch) = submitted else { break };
                room.bytes -= if prefetch.is_some() { len } else { 0 };
                in_flight.extend(prefetch);
                pieces.next();
            }
            let Some(oldest) = in_flight.pop_front() else { return };
            has_failed |= !self.complete(oldest).await;
        }
    }

    /// How many prefetches may be in flight, of which `own` are. It is 0 once there is no use in more.
    fn depth(&self, own: usize) -> usize {
        if self.context.is_stopping()
            || !self.context.is_serving(self.volume)
            || !self.volume.state.lock().has_live_clients()
        {
            return 0;
        }
        let open = self.context.open.lock();
        let in_flight: u32 = open.values().map(|volume| volume.state.lock().in_flight).sum();
        if in_flight as usize > own { DEPTH_BESIDE_GUESTS } else { DEPTH_ALONE }
    }

    /// `None` means that no request is free, and `Some(None)` that there is nothing to load there.
    fn try_prefetch(&self, number: u32, offset: u64, len: u32) -> Option<Option<Prefetch<'a>>> {
        let (volume, state) = (self.volume, &mut *self.volume.state.lock());
        let start = u64::from(number) * volume.object_bytes + offset;
        let has_map = volume.epoch() == self.epoch
            && state.tenure == Tenure::Holder
            && !state.may_have_stale_map();
        if !has_map || start >= state.size_bytes || !state.map.slot(number).has_data() {
            return Some(None);
        }
        let (header, object) = volume.locate(&state.map, Op::Prefetch, number);
        let request = self.context.try_submit(header.range(offset, len), &object)?;
        state.reads.begin();
        state.in_flight += 1;
        Some(Some((request, state.reads.version())))
    }

    /// Returns whether the store has done its part.
    async fn complete(&self, (request, version): Prefetch<'_>) -> bool {
        let reply = request.reply().await;
        let mut state = self.volume.state.lock();
        state.end_read(self.context, version);
        state.in_flight -= 1;
        if reply.outcome.is_ok() {
            state.activity.warmed_bytes += u64::from(reply.request.header().len);
        }
        matches!(reply.outcome, Ok(_) | Err(Fault::NotFound))
    }
}
