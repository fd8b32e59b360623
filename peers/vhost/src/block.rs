//! The virtio block device: its features, its configuration, and what a chain asks of it.

use std::mem::offset_of;

use virtio_bindings::virtio_blk::*;
use virtio_bindings::virtio_config::VIRTIO_F_VERSION_1;
use virtio_bindings::virtio_ring::{VIRTIO_RING_F_EVENT_IDX, VIRTIO_RING_F_INDIRECT_DESC};
use vlmcd::{Command, Disk};
use xseg::Data;

use crate::chain::{Chain, Cursor, Flaw};
use crate::memory::Memory;

/// All that the protocol's 8-bit index of a kick can name.
pub(crate) const MAX_QUEUES: usize = 256;
const SECTOR_BYTES: u64 = 512;
/// A request's header is this long, and so is the range of a discard.
const RECORD_BYTES: u64 = 16;
/// With the header and the status, these fill QEMU's default queue.
const MAX_SEGMENTS: u32 = 126;
/// One request to zero covers 1 GiB, if the driver heeds this.
const MAX_ZERO_SECTORS: u32 = 1 << 21;
const PAGE_SECTORS: u32 = 8;

/// How a request ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum Status {
    Ok = VIRTIO_BLK_S_OK as u8,
    IoError = VIRTIO_BLK_S_IOERR as u8,
    Unsupported = VIRTIO_BLK_S_UNSUPP as u8,
}

/// What a well-formed request asks.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Work {
    Read(Transfer),
    Write(Transfer),
    Command(Command),
    /// Nothing is left to start.
    Over(Status),
}

/// The part of a read or write that has not been started.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Transfer {
    pub(crate) offset: u64,
    pub(crate) len: u64,
    pub(crate) data: Cursor,
}

/// A volume as one driver sees it.
#[derive(Clone, Debug)]
pub(crate) struct Block {
    pub(crate) disk: Disk,
    /// The features that the driver took.
    pub(crate) features: u64,
    id: [u8; VIRTIO_BLK_ID_BYTES as usize],
}

impl Block {
    pub(crate) fn new(disk: Disk) -> Self {
        Self { id: serial_number(&disk.name()), disk, features: 0 }
    }

    /// `CONFIG_WCE` is left out: a restarted server would not know the mode that a driver had set.
    pub(crate) fn offered_features(&self) -> u64 {
        let always = [
            VIRTIO_F_VERSION_1,
            VIRTIO_RING_F_EVENT_IDX,
            VIRTIO_RING_F_INDIRECT_DESC,
            VIRTIO_BLK_F_BLK_SIZE,
            VIRTIO_BLK_F_FLUSH,
            VIRTIO_BLK_F_MQ,
            VIRTIO_BLK_F_SEG_MAX,
        ];
        let changes: &[u32] = match self.disk.is_read_only() {
            true => &[VIRTIO_BLK_F_RO],
            false => &[VIRTIO_BLK_F_DISCARD, VIRTIO_BLK_F_WRITE_ZEROES],
        };
        always.iter().chain(changes).map(|bit| 1 << bit).sum()
    }

    pub(crate) fn has_event_index(&self) -> bool {
        self.features & 1 << VIRTIO_RING_F_EVENT_IDX != 0
    }

    /// A driver that cannot flush counts on every write being durable.
    pub(crate) fn writes_through(&self) -> bool {
        self.features & 1 << VIRTIO_BLK_F_FLUSH == 0
    }

    pub(crate) fn sectors(&self) -> u64 {
        self.disk.size() / SECTOR_BYTES
    }

    /// What `chain` asks of a disk of `sectors`. A request for the id is answered here.
    pub(crate) fn parse(&self, chain: &Chain, memory: &Memory, sectors: u64) -> Result<Work, Flaw> {
        chain.flaw.map_or(Ok(()), Err)?;
        let sent = chain.readable.len.checked_sub(RECORD_BYTES).ok_or("it has no header")?;
        let wanted = chain.writable.len.checked_sub(1).ok_or("it has no status byte")?;
        let (mut input, mut output) = (chain.readable.start, chain.writable.start);
        let header = input.record(memory)?;
        let (kind, sector) = (header as u32, (header >> 64) as u64);
        let transfer = |work: fn(Transfer) -> Work, data, len| {
            let offset = locate(sector, len, sectors)?;
            Ok(if len == 0 { Work::Over(Status::Ok) } else { work(Transfer { offset, len, data }) })
        };
        let changes =
            matches!(kind, VIRTIO_BLK_T_OUT | VIRTIO_BLK_T_DISCARD | VIRTIO_BLK_T_WRITE_ZEROES);
        match kind {
            _ if changes && self.disk.is_read_only() => Err("it would change a snapshot"),
            _ if changes && wanted > 0 || kind == VIRTIO_BLK_T_IN && sent > 0 => {
                Err("its data goes the wrong way")
            }
            VIRTIO_BLK_T_IN => transfer(Work::Read, output, wanted),
            VIRTIO_BLK_T_OUT => transfer(Work::Write, input, sent),
            VIRTIO_BLK_T_FLUSH if self.disk.is_read_only() => Ok(Work::Over(Status::Ok)),
            VIRTIO_BLK_T_FLUSH => Ok(Work::Command(Command::Flush)),
            VIRTIO_BLK_T_DISCARD | VIRTIO_BLK_T_WRITE_ZEROES if sent == RECORD_BYTES => {
                zero(kind, input.record(memory)?, sectors)
            }
            VIRTIO_BLK_T_DISCARD | VIRTIO_BLK_T_WRITE_ZEROES => Err("it must give just one range"),
            VIRTIO_BLK_T_GET_ID => {
                let mut id = self.id;
                let len = id.len().min(wanted as usize);
                output.write(memory, Data::from_slice(&mut id[..len]))?;
                Ok(Work::Over(Status::Ok))
            }
            _ => Ok(Work::Over(Status::Unsupported)),
        }
    }
}

/// The start of a volume's name. Guests find their disks by it, so it must never change.
pub(crate) fn serial_number(name: &str) -> [u8; VIRTIO_BLK_ID_BYTES as usize] {
    let mut id = [0; _];
    for (letter, byte) in id.iter_mut().zip(name.bytes()) {
        *letter = if byte.is_ascii() { byte } else { b'_' };
    }
    id
}

/// The offset of `len` bytes at `sector`. The check comes first, so a bad write changes nothing.
fn locate(sector: u64, len: u64, sectors: u64) -> Result<u64, Flaw> {
    if !len.is_multiple_of(SECTOR_BYTES) {
        return Err("its data is not whole sectors");
    }
    match sector.checked_add(len / SECTOR_BYTES) {
        Some(end) if end <= sectors => Ok(sector * SECTOR_BYTES),
        _ => Err("it reaches past the end of the volume"),
    }
}

fn zero(kind: u32, range: u128, sectors: u64) -> Result<Work, Flaw> {
    let (sector, count, flags) = (range as u64, (range >> 64) as u32, (range >> 96) as u32);
    let known = if kind == VIRTIO_BLK_T_DISCARD { 0 } else { VIRTIO_BLK_WRITE_ZEROES_FLAG_UNMAP };
    if flags & !known != 0 {
        return Ok(Work::Over(Status::Unsupported));
    }
    let len = u64::from(count) * SECTOR_BYTES;
    Ok(Work::Command(Command::Zero { offset: locate(sector, len, sectors)?, len }))
}

/// The configuration space of a disk of `sectors`.
pub(crate) fn config(sectors: u64) -> [u8; size_of::<virtio_blk_config>()] {
    let mut space = [0; _];
    macro_rules! put {
        ($($field:ident: $value:expr,)*) => {$(
            let bytes = $value.to_le_bytes();
            space[offset_of!(virtio_blk_config, $field)..][..bytes.len()].copy_from_slice(&bytes);
        )*};
    }
    put! {
        capacity: sectors,
        seg_max: MAX_SEGMENTS,
        blk_size: SECTOR_BYTES as u32,
        num_queues: MAX_QUEUES as u16,
        max_discard_sectors: MAX_ZERO_SECTORS,
        max_discard_seg: 1u32,
        discard_sector_alignment: PAGE_SECTORS,
        max_write_zeroes_sectors: MAX_ZERO_SECTORS,
        max_write_zeroes_seg: 1u32,
        write_zeroes_may_unmap: 1u8,
    }
    space
}
