//! Opening a journal: finding its checkpoint, and reading its ring to the last whole batch.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use engine::Percentiles;
use parking_lot::Mutex;
use runtime::format_size;
use serde::Serialize;

use super::batch::{self, Batch};
use super::blocks::{BLOCK_BYTES, Blocks};
use super::checkpoint::{Checkpoint, HEADER_BYTES};
use super::device::Device;
use super::file::JournalFile;
use super::io::DeviceIo;
use super::recent::Recent;
use super::ring::{Ring, ring};
use super::window::{Window, windows};
use crate::backlog::{Backlog, BacklogBuilder};
use crate::error::{Error, Problem};
use crate::options::Options;

/// A device counts as unused if this much of it is zeros. Every file system and partition table
/// has something there. A file has to be zeros throughout.
const BLANK_BYTES: u64 = 64 << 20;

/// The cache's half of an open journal.
pub(crate) struct Disk {
    pub(crate) ring: Ring,
    pub(crate) shipping_window: Window,
    pub(crate) recovery_window: Window,
    pub(crate) backlogs: Vec<Backlog>,
}

/// What a journal that no process is using holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Inspection {
    /// Its identity, which the heads of its logs in the store have.
    pub identity: u64,
    /// The identity of its store.
    pub store: u64,
    /// Its room for records.
    pub size_bytes: u64,
    /// How much of that is in use.
    pub used_bytes: u64,
    /// How much has ever been written to it.
    #[serde(skip)]
    pub position: u64,
    /// The records that a replay would apply.
    pub replay_bytes: u64,
    /// How long commits took, as of its last checkpoint.
    pub flush_latency: Percentiles,
    /// Each log that it has records of: the volume, the session, and the offset of the log's end.
    #[serde(skip)]
    pub logs: Vec<(u64, u64, u64)>,
}

/// Verifies the journal at `path`, which no process may be using. `None` means that it is blank.
pub fn inspect(path: &Path) -> Result<Option<Inspection>, Error> {
    let inspect = || {
        let file = JournalFile::open_to_read(path)?;
        let Some((mut checkpoint, _)) = read_checkpoint(&file)? else { return Ok(None) };
        let backlogs = scan(&file, &mut checkpoint);
        file.end_recovery();
        let backlogs = backlogs?;
        Ok(Some(Inspection {
            identity: checkpoint.identity,
            store: checkpoint.store,
            size_bytes: checkpoint.capacity,
            used_bytes: checkpoint.durable - checkpoint.tail,
            position: checkpoint.durable,
            replay_bytes: backlogs.iter().map(Backlog::live_bytes).sum(),
            flush_latency: checkpoint.latency,
            logs: backlogs
                .iter()
                .map(|it| (it.volume.get(), it.session.get(), it.end().offset))
                .collect(),
        }))
    };
    inspect().map_err(|problem: Problem| problem.of(path.display()))
}

/// Takes up the journal on `device`, or makes one if the device is blank.
pub(crate) fn open(
    device: Arc<dyn Device>,
    name: &str,
    options: &Options,
) -> Result<(Disk, DeviceIo), Problem> {
    assert!(options.size_bytes >= Options::MIN_BYTES, "the journal is too small");
    let capacity = Checkpoint::capacity_of(options.size_bytes);
    let (mut checkpoint, older_copy, backlogs) = match read_checkpoint(&*device)? {
        Some((mut checkpoint, older_copy)) => {
            let backlogs = scan(&*device, &mut checkpoint)?;
            (checkpoint, older_copy, backlogs)
        }
        // A file that would be cut short is somebody's blank image, and no start has made it.
        None if device.is_file() && measure(&*device)? > options.size_bytes => {
            return Err(Problem::Foreign);
        }
        None => (blank(options, capacity), 0, Vec::new()),
    };
    if backlogs.is_empty() {
        // A device that has been put to another use may still have one copy of the checkpoint.
        if read_header(&*device)?.chunks_exact(BLOCK_BYTES).any(Checkpoint::is_overwritten) {
            return Err(Problem::Foreign);
        }
        (checkpoint.store, checkpoint.capacity) = (options.store, capacity);
    } else if checkpoint.store != options.store {
        return Err(Problem::OtherStore);
    } else if checkpoint.capacity != capacity {
        let size = format_size(checkpoint.capacity + HEADER_BYTES);
        tracing::warn!(
            "the journal has records, so it keeps its size of {size} until a clean stop"
        );
    }
    store(&*device, &mut checkpoint, older_copy)?;
    let recent = Arc::new(Mutex::new(Recent::new(checkpoint.capacity, checkpoint.durable)));
    let (ring, writer) = ring(device.clone(), recent.clone(), checkpoint);
    let ([shipping_window, recovery_window], reader) = windows(device, recent, checkpoint);
    Ok((
        Disk { ring, shipping_window, recovery_window, backlogs },
        DeviceIo::new(name, writer, reader),
    ))
}

fn blank(options: &Options, capacity: u64) -> Checkpoint {
    // An identity is small enough to be exact as a JSON number.
    let identity = (xhash::Seed::fixed(options.random).hash(b"identity") >> 11).max(1);
    let (store, latency) = (options.store, Percentiles::default());
    Checkpoint { identity, store, sequence: 0, capacity, tail: 0, durable: 0, limit: 0, latency }
}

/// Gives the device the size of `checkpoint`, and stores that. A file grows before and shrinks after.
fn store(device: &dyn Device, checkpoint: &mut Checkpoint, older_copy: u64) -> Result<(), Problem> {
    let size = || measure(device);
    let wanted = checkpoint.capacity + HEADER_BYTES;
    if size()? < wanted {
        device.allocate(wanted).map_err(Problem::during("given its --journal-size"))?;
    }
    if size()? < wanted {
        return Err(Problem::TooSmall(size()?));
    }
    // A process that was killed may have written its last batch without syncing it.
    device.sync().map_err(Problem::during("synced"))?;
    let stored = checkpoint.store(device, &mut Blocks::zeroed(BLOCK_BYTES), older_copy);
    stored.and_then(|()| device.allocate(wanted)).map_err(Problem::during("written"))
}

fn measure(device: &dyn Device) -> Result<u64, Problem> {
    device.bytes().map_err(Problem::during("measured"))
}

/// The blocks of both checkpoints, or as much of them as the device has.
fn read_header(device: &dyn Device) -> Result<Blocks, Problem> {
    let mut blocks = Blocks::zeroed(measure(device)?.min(HEADER_BYTES) as usize);
    device.read(0, &mut blocks, true).map_err(Problem::during("read"))?;
    Ok(blocks)
}

/// The later checkpoint and the number of the other copy, or `None` if the device is blank.
fn read_checkpoint(device: &dyn Device) -> Result<Option<(Checkpoint, u64)>, Problem> {
    let (size, blocks) = (measure(device)?, read_header(device)?);
    let mut latest = None::<(Checkpoint, u64)>;
    for (other, block) in [1, 0].into_iter().zip(blocks.chunks_exact(BLOCK_BYTES)) {
        match Checkpoint::decode(block) {
            Err(frame::Error::NewerVersion(version)) => return Err(Problem::NewerVersion(version)),
            Ok(found) if latest.is_none_or(|(it, _)| found.sequence > it.sequence) => {
                latest = Some((found, other));
            }
            _ => {}
        }
    }
    match latest {
        Some((found, _)) if size < found.capacity + HEADER_BYTES => {
            Err(Problem::CutShort { size, expected: found.capacity + HEADER_BYTES })
        }
        None if !is_blank(device, size)? => Err(Problem::Foreign),
        latest => Ok(latest),
    }
}

fn is_blank(device: &dyn Device, size: u64) -> Result<bool, Problem> {
    let end = if device.is_file() { size } else { size.min(BLANK_BYTES) };
    let mut buffer = Blocks::zeroed(end.min(BLANK_BYTES) as usize);
    for start in (0..end).step_by(BLANK_BYTES as usize) {
        let bytes = &mut buffer[..(end - start).min(BLANK_BYTES) as usize];
        device.read(start, bytes, true).map_err(Problem::during("read"))?;
        if bytes.iter().fold(0, |all, byte| all | byte) != 0 {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Indexes the ring's records, and moves `checkpoint` on to the end of its last whole batch.
fn scan(device: &dyn Device, checkpoint: &mut Checkpoint) -> Result<Vec<Backlog>, Problem> {
    let ring = *checkpoint;
    let damaged = |position| Problem::Damaged(ring.offset(position));
    let mut buffer = Blocks::zeroed(ring.max_batch_bytes());
    let (mut builders, mut end) = (BTreeMap::new(), ring.tail);
    loop {
        let (start, bytes) = (end, read(device, &ring, end, &mut buffer)?);
        while let Some(batch) = Batch::verify(&bytes[(end - start) as usize..], ring.identity, end)
        {
            for (at, record) in batch.records() {
                let record = record.ok_or_else(|| damaged(end))?;
                let builder = builders.entry((record.volume, record.session));
                let builder = builder.or_insert_with(|| BacklogBuilder::new(&record));
                builder.add(&record, end, at).ok_or_else(|| damaged(end))?;
            }
            end += batch.bytes() as u64;
        }
        if end == start {
            break;
        }
    }
    // A batch is written only once the one before it is durable. So the batch at `end` was the last,
    // and may have been torn, unless there is a sign of a later one.
    if end < ring.durable || has_batch_after(device, &ring, end, &mut buffer)? {
        return Err(damaged(end));
    }
    (checkpoint.durable, checkpoint.limit) = (end, end);
    Ok(builders.into_values().map(BacklogBuilder::finish).collect())
}

fn has_batch_after(
    device: &dyn Device,
    ring: &Checkpoint,
    end: u64,
    buffer: &mut [u8],
) -> Result<bool, Problem> {
    for start in (end..ring.limit).step_by(buffer.len()) {
        let blocks = read(device, ring, start, buffer)?.chunks(BLOCK_BYTES);
        if blocks.filter_map(|block| batch::position_in(block, ring.identity)).any(|it| it > end) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Reads as much of the ring from `position` to its limit as fits in `buffer`.
fn read<'a>(
    device: &dyn Device,
    ring: &Checkpoint,
    position: u64,
    buffer: &'a mut [u8],
) -> Result<&'a [u8], Problem> {
    let len = (ring.limit - position).min(buffer.len() as u64) as usize;
    ring.read_ring(device, position, &mut buffer[..len], true).map_err(Problem::during("read"))?;
    Ok(&buffer[..len])
}
