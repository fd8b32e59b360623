//! The store's copy of a volume's commit log: reading its head, replaying it, and deleting it.

use std::collections::{BTreeMap, VecDeque};

use commitlog::{Cancels, Change, Head, Record};
use xseg::payload::Extents;
use xseg::view::{CopyObject, WriteExtents};
use xseg::{Data, Epoch, Fault, Flags, Header, Namespace, ObjectName, Op, VolumeId};

use crate::Error;
use crate::context::{Context, InFlightRequest, Resource};

const READ: &str = "read the store's copy of the journal";
const REPLAY: &str = "replay the store's copy of the journal";
const SECTOR_BYTES: usize = 512;
/// How much of the log is merged in memory before it is written. An object is written once for each.
const MERGED_BYTES: usize = 128 << 20;
const MAX_IN_FLIGHT: usize = 32;

/// How many requests one command may have in flight, and how many bytes their buffers may take.
fn port_share(context: &Context) -> (usize, usize) {
    let geometry = context.segment.geometry();
    let requests = MAX_IN_FLIGHT.min(geometry.requests_per_port().div_ceil(4));
    (requests, (geometry.buffer_bytes_per_port() / 2).min(4 << 20))
}

fn damaged(object: &ObjectName) -> Error {
    Error::LogDamaged { object: object.to_string() }
}

/// The head of volume `id`'s log, if the store has one.
pub(super) async fn read_head(context: &Context, id: VolumeId) -> Result<Option<Head>, Error> {
    take_head(ask_for_head(context, id).await, id).await
}

/// The same for many volumes, several at a time.
pub(super) async fn read_heads(
    context: &Context,
    ids: &[VolumeId],
) -> Vec<Result<Option<Head>, Error>> {
    let _guard = context.lock(Resource::Batches).await;
    let mut heads = Vec::new();
    for batch in ids.chunks(port_share(context).0.min(port_share(context).1 / 4096).max(1)) {
        let mut in_flight = Vec::new();
        for &id in batch {
            in_flight.push((ask_for_head(context, id).await, id));
        }
        for (request, id) in in_flight {
            heads.push(take_head(request, id).await);
        }
    }
    heads
}

async fn ask_for_head(context: &Context, id: VolumeId) -> InFlightRequest<'_> {
    let header = Header::new(Op::Read).range(0, Head::BYTES as u32);
    context.submit(header, &Head::object(id), Head::BYTES, |_| ()).await
}

async fn take_head(request: InFlightRequest<'_>, id: VolumeId) -> Result<Option<Head>, Error> {
    let reply = request.checked_reply(READ).await?;
    Head::decode(&reply.request.data().read_array()).map_err(|_| damaged(&Head::object(id)))
}

/// Deletes the sections of a log whose session no lease names. Returns whether they are all gone.
pub(super) async fn delete_sections(
    context: &Context,
    id: VolumeId,
    head: &Head,
    epoch: Option<Epoch>,
) -> bool {
    for number in head.sections() {
        if !delete(context, (id, epoch), &head.section(id, number)).await {
            return false;
        }
    }
    true
}

/// Deletes such a log, head and all. What a failure leaves, the volume's next session deletes. Without
/// an `epoch`, the volume must have been removed: a new session could otherwise lose its head.
pub(super) async fn delete_log(context: &Context, id: VolumeId, head: &Head, epoch: Option<Epoch>) {
    if delete_sections(context, id, head, epoch).await {
        delete(context, (id, epoch), &Head::object(id)).await;
    }
}

/// Deletes the log of a volume that has been removed, if it has left one.
pub(super) async fn delete_leftovers(context: &Context, id: VolumeId) {
    if let Ok(Some(head)) = read_head(context, id).await {
        delete_log(context, id, &head, None).await;
    }
}

async fn delete(
    context: &Context,
    (id, epoch): (VolumeId, Option<Epoch>),
    object: &ObjectName,
) -> bool {
    let header = Header::new(Op::Delete).under(epoch.and(Some(id)), epoch);
    context.call("delete a log", header, Some(object)).await.is_ok()
}

/// Puts the log's live records in place, under the lease with `epoch`. It may be cut short and repeated.
pub(super) async fn replay(
    context: &Context,
    (id, epoch): (VolumeId, Epoch),
    mut head: Head,
) -> Result<(), Error> {
    // The first pass also verifies the whole log, so damage leaves the volume and its journal as they are.
    let (mut cancels, mut offset) = (Cancels::default(), head.tail);
    while offset < head.end {
        offset = read_section(context, id, &head, offset, |record| cancels.note(record)).await?;
    }
    // This replay may put old sectors over new ones that only the journal's own cancels protect. So
    // the journal must never be replayed after it.
    head.journal = 0;
    let header = Header::new(Op::Write).under(Some(id), Some(epoch)).range(0, Head::BYTES as u32);
    let object = Head::object(id);
    let mark = context
        .submit(header.flags(Flags::FUA), &object, Head::BYTES, |data| data.write(&head.encode()));
    mark.await.checked_reply(REPLAY).await?;

    let (mut merged, mut offset) = (Merged::default(), head.tail);
    while offset < head.end {
        let add = |record: &Record<'_>| _ = cancels.is_live(record).then(|| merged.add(record));
        offset = read_section(context, id, &head, offset, add).await?;
        if offset == head.end || merged.bytes >= MERGED_BYTES {
            std::mem::take(&mut merged).store(context, (id, epoch)).await?;
        }
    }
    Ok(())
}

/// Gives `take` the records from `offset` to the end of its section. Returns where the last one ends.
async fn read_section(
    context: &Context,
    id: VolumeId,
    head: &Head,
    mut offset: u64,
    mut take: impl FnMut(&Record<'_>),
) -> Result<u64, Error> {
    let (number, start) = head.locate(offset);
    let object = head.section(id, number);
    let len =
        (head.end - offset).min(u64::from(head.section_bytes) - start + Record::MAX_BYTES as u64);
    let (mut bytes, piece_bytes) = (vec![0; len as usize], port_share(context).1 / 2);
    for (at, piece) in (start..).step_by(piece_bytes).zip(bytes.chunks_mut(piece_bytes)) {
        let header = Header::new(Op::Read).range(at, piece.len() as u32);
        let read = context.submit_large(header, &object, piece.len(), |_| ()).await?;
        read.checked_reply(READ).await?.request.data().read(piece);
    }
    let mut rest = &bytes[..];
    while offset < head.end && head.locate(offset).0 == number {
        let is_next =
            |it: &Record<'_>| (it.volume, it.session, it.offset) == (id, head.session, offset);
        let record = Record::decode(rest).filter(is_next).ok_or_else(|| damaged(&object))?;
        take(&record);
        (offset, rest) = (record.end(), &rest[record.bytes()..]);
    }
    Ok(offset)
}

/// What a stretch of the log does to each object.
#[derive(Default)]
struct Merged {
    /// An object's copy-up is the first of its live records.
    copy_ups: Vec<(Vec<u8>, Vec<u8>, Option<Epoch>)>,
    sectors: BTreeMap<Vec<u8>, BTreeMap<u32, Box<[u8]>>>,
    bytes: usize,
}

impl Merged {
    fn add(&mut self, record: &Record<'_>) {
        self.bytes += record.bytes();
        match record.change {
            Change::Write { offset, data } => {
                let sectors =
                    (offset..).step_by(SECTOR_BYTES).zip(data.chunks(SECTOR_BYTES).map(Box::from));
                self.sectors.entry(record.object.to_vec()).or_default().extend(sectors);
            }
            Change::CopyUp { source, epoch } => {
                self.copy_ups.push((record.object.to_vec(), source.to_vec(), epoch))
            }
            Change::Cancel { .. } => {}
        }
    }

    async fn store(self, context: &Context, lease: (VolumeId, Epoch)) -> Result<(), Error> {
        let _guard = context.lock(Resource::Batches).await;
        let mut changes = Changes { context, lease, in_flight: VecDeque::new(), result: Ok(()) };
        for (object, source, epoch) in &self.copy_ups {
            let header = CopyObject::frozen(source.len(), *epoch).header();
            changes.send(header, object, source.len(), |data| data.write(source)).await;
        }
        changes.wait_for_all().await;
        let max_sectors = (port_share(context).1 / 4 / SECTOR_BYTES).min(Extents::MAX_COUNT);
        for (object, sectors) in &self.sectors {
            for piece in Vec::from_iter(sectors).chunks(max_sectors) {
                let runs: Vec<_> = piece
                    .chunk_by(|(a, _), (b, _)| **a as usize + SECTOR_BYTES == **b as usize)
                    .collect();
                let table_bytes = Extents::table_bytes(runs.len());
                let fill = |data: Data<'_>| {
                    for (index, run) in runs.iter().enumerate() {
                        Extents::describe(
                            data,
                            index,
                            *run[0].0,
                            (run.len() * SECTOR_BYTES) as u32,
                        );
                    }
                    for (at, (_, sector)) in (table_bytes..).step_by(SECTOR_BYTES).zip(piece) {
                        data.slice(at..).write(sector);
                    }
                };
                let bytes = table_bytes + piece.len() * SECTOR_BYTES;
                changes.send(WriteExtents::new(runs.len()).header(), object, bytes, fill).await;
            }
        }
        changes.wait_for_all().await;
        changes.result.map_err(|fault| Error::Store { action: REPLAY, fault })
    }
}

/// A replay's changes in flight. After the first fault it sends no more, but waits for the others.
struct Changes<'a> {
    context: &'a Context,
    lease: (VolumeId, Epoch),
    /// Each with the room that its buffer takes.
    in_flight: VecDeque<(InFlightRequest<'a>, usize)>,
    result: Result<(), Fault>,
}

impl Changes<'_> {
    async fn send(
        &mut self,
        header: Header,
        object: &[u8],
        bytes: usize,
        fill: impl FnOnce(Data<'_>),
    ) {
        // A reply keeps its buffer until it is taken, and the port's free memory may be in pieces.
        let ((max_requests, max_bytes), room) =
            (port_share(self.context), bytes.next_multiple_of(4096));
        while self.in_flight.len() >= max_requests
            || (!self.in_flight.is_empty()
                && self.in_flight.iter().map(|it| it.1).sum::<usize>() + room > max_bytes / 2)
        {
            self.wait_for_oldest().await;
        }
        if self.result.is_ok() {
            let header = header
                .flags(header.flags | Flags::WRITE_AROUND)
                .under(Some(self.lease.0), Some(self.lease.1));
            let object =
                ObjectName::new(Namespace::DATA, object).expect("a record's name is short enough");
            match self.context.submit_large(header, &object, bytes, fill).await {
                Ok(request) => self.in_flight.push_back((request, room)),
                Err(_) => self.result = Err(Fault::Invalid),
            }
        }
    }

    async fn wait_for_oldest(&mut self) {
        if let Some((request, _)) = self.in_flight.pop_front() {
            self.result = self.result.and(request.reply().await.outcome.map(drop));
        }
    }

    async fn wait_for_all(&mut self) {
        while !self.in_flight.is_empty() {
            self.wait_for_oldest().await;
        }
    }
}
