//! Opening a journal, and replaying it or the store's copy of its log.
//!
//! An input is flags, a checkpoint, a head, bits to flip, and records. The same records go into the
//! journal's batches and the store's sections, with checksums that hold unless a flip hits them.

use std::fs;
use std::sync::{Arc, LazyLock, Mutex};

use commitlog::{Change, Head, Record};
use conformance::{Call, name};
use vlmcd::Command;
use xseg::{SessionId, VolumeId};

use crate::host::{Device, Host, OBJECT_BYTES, cache_config};
use crate::input::{Reader, Writer};
use crate::store::{IDENTITY, Store};

const BLOCK_BYTES: usize = 4096;
const RING_START: usize = 2 * BLOCK_BYTES;
const BATCH_HEADER_BYTES: usize = 32;
const MAX_RECORDS: usize = 64;
/// Each section takes a request to delete, so a head that claims more is only decoded.
const MAX_SECTIONS: usize = 256;
const WRITE: u8 = 1;
const COPY_UP: u8 = 2;
const CANCEL: u8 = 3;

/// What a server has left that stopped dead in a journal's session.
struct Crash {
    store: Store,
    pool: Vec<u8>,
    volume: VolumeId,
    head: Head,
    /// What the names of the snapshot's objects and the volume's begin with.
    layers: [String; 2],
}

static CRASH: LazyLock<Crash> = LazyLock::new(|| {
    let mut host = Host::new(Store::default());
    host.start_cache(cache_config(), Some(Arc::default())).unwrap();
    let volumes = host.start_vlmcd("host", 2);
    let id = host.wait(volumes.create("disk", 4 * OBJECT_BYTES)).unwrap().id;
    let top = |host: &Host| {
        format!("{:016x}.", host.store.top_layer(id).unwrap().parse::<u64>().unwrap())
    };
    let (disk, below) = (host.wait(volumes.open("disk")).unwrap(), top(&host));
    host.io(&disk, (0, 4096), Some(1)).unwrap();
    host.wait(volumes.snapshot("disk", "snapshot")).unwrap();
    let volume = VolumeId::new(id).unwrap();
    let head = host.until(|host| {
        host.io(&disk, (OBJECT_BYTES, 512), Some(2)).unwrap();
        host.command(&disk, Command::Flush).unwrap();
        let bytes = host.call("blocker", Call::read(&Head::object(volume), 0, Head::BYTES)).1;
        let report = host.cache.as_ref().unwrap().0.report(host.now);
        let head = Head::decode(bytes.as_array().unwrap()).unwrap();
        head.filter(|_| report.dirty_bytes > 0)
    });
    let (pool, layers) = (fs::read(host.path("pool")).unwrap(), [below, top(&host)]);
    Crash { store: host.store.clone(), pool, volume, head, layers }
});

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for flags in [[false, false], [true, false], [false, true]] {
        // The second ring wraps around within its batches.
        for tail_block in [0, 15] {
            let mut seed = Writer::default();
            seed.flags(&flags).put(&[0, 0, tail_block, 2, 16]);
            seed.put(&[0, 0, 0, 0, 0, 0, 4, 0, 0]).byte(1).put(&[0; 3]).byte(0);
            for (ends_batch, kind, object, operand, len) in [
                (false, WRITE, 5, 0, 1),
                (true, COPY_UP, 4, 0, 0),
                (false, WRITE, 4, 2, 8),
                (true, WRITE, 6, 1, 1),
                (false, CANCEL, 6, 9, 0),
                (true, WRITE, 7, 31, 1),
            ] {
                seed.flags(&[ends_batch]).put(&[kind, object, operand, len]);
            }
            seeds.push(seed.0);
        }
    }
    seeds
}

/// One of the snapshot's four objects, one of the volume's, or any other name.
fn object_name(input: &mut Reader<'_>) -> Vec<u8> {
    match usize::from(input.byte()) {
        index @ ..8 => format!("{}{:08x}", CRASH.layers[index / 4], index % 4).into(),
        _ => input.bytes().iter().take(255).copied().collect(),
    }
}

/// A record that would begin at `offset`, and whether it ends its batch. A write's data is `mark`.
fn record(input: &mut Reader<'_>, offset: u64, mark: u8) -> (Vec<u8>, bool) {
    let [ends_batch, is_in_bytes, has_place] = input.flags();
    let (kind, object, operand) = (input.byte(), object_name(input), input.number());
    let unit = if is_in_bytes { 1 } else { 512 };
    let payload = match kind {
        COPY_UP => object_name(input),
        CANCEL if !is_in_bytes => input.number().to_le_bytes().to_vec(),
        _ => vec![mark; (input.number().wrapping_mul(unit) % 5120) as usize],
    };
    let place = [CRASH.volume.get(), CRASH.head.session.get(), offset];
    let place = place.map(|word| if has_place { word ^ input.number() } else { word });
    let mut record = Writer::default();
    record.put(&[0, 0, 0, 0, kind, object.len() as u8]).put(&(payload.len() as u16).to_le_bytes());
    record.put(place.map(u64::to_le_bytes).as_flattened());
    record.put(&operand.wrapping_mul(unit).to_le_bytes()).put(&object).put(&payload);
    let checksum = crc32fast::hash(&record.0[4..]);
    record.0[..4].copy_from_slice(&checksum.to_le_bytes());

    if let Some(decoded) = Record::decode(&record.0) {
        let mut encoded = vec![0; decoded.bytes()];
        decoded.encode(&mut encoded);
        assert!(encoded == record.0 && encoded.len() <= Record::MAX_BYTES);
    }
    (record.0, ends_batch)
}

/// A journal with a checkpoint from `numbers`, and with the `records` from its tail on.
fn image(numbers: [u64; 5], records: &[(Vec<u8>, bool)]) -> Vec<u8> {
    let mut image = vec![0; cache_config().journal_size as usize];
    let (ring_bytes, identity) = ((image.len() - RING_START) as u64, CRASH.head.journal);
    let [sequence, blocks @ ..] = numbers;
    let [shortfall, tail, durable, limit] = blocks.map(|it| it.rotate_left(BLOCK_BYTES.ilog2()));
    let [durable, limit] = [durable, limit].map(|it| tail.wrapping_add(it));
    let words = [identity, IDENTITY, sequence, ring_bytes ^ shortfall, tail, durable, limit];
    let mut checkpoint =
        [b"ARCHJRNL\x01\0\0\0", words.map(u64::to_le_bytes).as_flattened()].concat();
    checkpoint.resize(508, 0);
    checkpoint.extend(crc32fast::hash(&checkpoint).to_le_bytes());
    for copy in image[..RING_START].chunks_mut(BLOCK_BYTES) {
        copy[..checkpoint.len()].copy_from_slice(&checkpoint);
    }

    let mut position = tail;
    for batch in records.split_inclusive(|(_, ends_batch)| *ends_batch) {
        let body = Vec::from_iter(batch.iter().map(|(bytes, _)| &bytes[..])).concat();
        let filled = (BATCH_HEADER_BYTES + body.len()) as u32;
        let place = [identity, position].map(u64::to_le_bytes);
        let checked = [&filled.to_le_bytes(), place.as_flattened(), &body].concat();
        let batch = [b"ARCHBTCH", &crc32fast::hash(&checked).to_le_bytes()[..], &checked].concat();
        for block in batch.chunks(BLOCK_BYTES) {
            let start = RING_START + (position % ring_bytes) as usize / BLOCK_BYTES * BLOCK_BYTES;
            image[start..][..block.len()].copy_from_slice(block);
            position = position.wrapping_add(BLOCK_BYTES as u64);
        }
    }
    image
}

/// A head from `numbers`. Its tail and its end are each a record's index, and a distance from there.
fn head(numbers: [u64; 9], offsets: &[u64], is_mirrored: bool) -> Head {
    let [session, journal, position, first, tail, past_tail, end, past_end, section] = numbers;
    let offset = |index: u64, past| offsets[index as usize % offsets.len()].wrapping_add(past);
    let mut head = CRASH.head;
    head.session = SessionId::new(head.session.get() ^ session).unwrap_or(head.session);
    head.journal = if journal == 1 { 0 } else { head.journal ^ journal };
    (head.journal_position, head.first) = (position, offsets[0].wrapping_sub(first));
    (head.tail, head.end) = (offset(tail, past_tail), offset(end, past_end));
    (head.section_bytes, head.is_mirrored) = (4096 ^ section as u32, is_mirrored);
    head
}

pub(crate) fn run(bytes: &[u8]) -> bool {
    let input = &mut Reader(bytes);
    let [keeps_pool, is_takeover, is_mirrored] = input.flags();
    let (checkpoint, head_numbers) =
        ([(); _].map(|()| input.number()), [(); _].map(|()| input.number()));
    let flips = Vec::from_iter((0..input.byte() % 4).map(|_| input.array::<3>()));
    let (mut offsets, mut records) = (vec![input.number()], Vec::new());
    while !input.is_empty() && records.len() < MAX_RECORDS {
        let offset = offsets[records.len()];
        let record = record(input, offset, 0x80 + records.len() as u8);
        offsets.push(offset.wrapping_add(record.0.len() as u64));
        records.push(record);
    }
    let mut image = image(checkpoint, &records);
    for &[block, at, bits] in &flips {
        let at = (usize::from(block) * BLOCK_BYTES + usize::from(at)) % image.len();
        image[at] ^= bits;
    }
    let head = head(head_numbers, &offsets, is_mirrored);

    let host = &mut Host::new(CRASH.store.clone());
    let stored = head.encode();
    host.call("blocker", Call::write(&Head::object(CRASH.volume), 0, &stored)).0.unwrap();
    if let Ok(decoded) = Head::decode(&stored) {
        assert_eq!(decoded, Some(head));
        if head.sections().count() > MAX_SECTIONS {
            return false;
        }
        for ((bytes, _), &offset) in records.iter().zip(&offsets) {
            let (number, start) = head.locate(offset);
            let section = head.section(CRASH.volume, number);
            host.call("blocker", Call::write(&section, start as usize, bytes)).0.unwrap();
        }
    }
    if keeps_pool {
        fs::write(host.path("pool"), &CRASH.pool).unwrap();
    }
    let device = Arc::new(Device(Mutex::new(image.clone())));
    if !is_takeover && let Err(error) = host.start_cache(cache_config(), Some(device.clone())) {
        let is_unchanged = *device.0.lock().unwrap() == image;
        assert!(is_unchanged || !matches!(error, cached::Error::Journal(_)), "{error}");
        return false;
    }
    let volumes = host.start_vlmcd(if is_takeover { "other" } else { "host" }, 4);
    if is_takeover && host.wait(volumes.take_over("disk")).is_err() {
        return false;
    }
    let Ok(disk) = host.wait(volumes.open("disk")) else { return false };

    if !keeps_pool && head.session == CRASH.head.session && flips.iter().all(|it| it[2] == 0) {
        check_replay(host, &disk, &head, &records);
    }
    if host.io(&disk, (3 * OBJECT_BYTES, 512), Some(3)).is_ok() {
        _ = host.command(&disk, Command::Flush);
        assert_eq!(host.io(&disk, (3 * OBJECT_BYTES, 512), None).unwrap(), [3; 512]);
    }
    true
}

/// Each write that the store's log has reads back, unless a later record has changed its object.
fn check_replay(host: &mut Host, disk: &vlmcd::Disk, head: &Head, records: &[(Vec<u8>, bool)]) {
    let records = Vec::from_iter(records.iter().filter_map(|(bytes, _)| Record::decode(bytes)));
    for number in 0..4 {
        let object = name(format!("{}{number:08x}", CRASH.layers[1]));
        let mut own = records.iter().filter(|record| record.object == object.as_bytes());
        let is_plain = own.clone().all(|record| matches!(record.change, Change::Write { .. }));
        let Some(last) = own.next_back().filter(|_| is_plain) else { continue };
        let is_in_log = (last.volume, last.session) == (CRASH.volume, head.session)
            && (head.tail..head.end).contains(&last.offset)
            && records.is_sorted_by(|a, b| a.end() == b.offset);
        if let Change::Write { offset, data } = last.change
            && is_in_log
            && u64::from(offset) < OBJECT_BYTES
        {
            let read = host.io(disk, (number * OBJECT_BYTES + u64::from(offset), 512), None);
            assert!(read.unwrap() == data[..512], "a replay has lost {:?}", (number, offset));
        }
    }
}
