//! The virtio-blk device: its features, its configuration space, and the parsing of its requests.

use std::mem::offset_of;

use virtio_bindings::virtio_blk::*;
use virtio_bindings::virtio_config::VIRTIO_F_VERSION_1;
use virtio_bindings::virtio_ring::{VIRTIO_RING_F_EVENT_IDX, VIRTIO_RING_F_INDIRECT_DESC};
use vlmcd::{Command, Disk};
use xseg::Data;

use crate::chain::{Chain, Cursor, RequestError};
use crate::memory::Memory;

/// The most queues of a device. `VHOST_USER_SET_VRING_KICK` has 8 bits for a queue's index.
pub(crate) const MAX_QUEUES: usize = 256;
const SECTOR_BYTES: u64 = 512;
/// The length of a request's header: its type, a reserved field and its first sector.
const HEADER_BYTES: u64 = 16;
/// The length of one range of a discard or write-zeroes: its first sector, its length and flags.
const RANGE_BYTES: u64 = 16;
/// The most data buffers in a request. With the header and the status, they fill QEMU's default
/// queue of 128 descriptors.
const MAX_SEGMENTS: u32 = 126;
/// The longest discard or write-zeroes that the guest's driver is told to send: 1 GiB.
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

/// What remains to be submitted for a request.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Work {
    Read(Transfer),
    Write(Transfer),
    Command(Command),
    /// Nothing is left to submit. The request gets this status, unless one of its jobs fails.
    Done(Status),
}

/// The part of a read or write that has not been submitted.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Transfer {
    pub(crate) offset: u64,
    pub(crate) len: u64,
    pub(crate) data: Cursor,
}

/// A volume as one guest's driver sees it.
#[derive(Clone, Debug)]
pub(crate) struct BlockDevice {
    pub(crate) disk: Disk,
    /// The features that the guest's driver has accepted.
    pub(crate) features: u64,
    id: [u8; VIRTIO_BLK_ID_BYTES as usize],
}

impl BlockDevice {
    pub(crate) fn new(disk: Disk, serial: Option<&str>) -> Self {
        Self { id: serial_number(serial.unwrap_or(&disk.name())), disk, features: 0 }
    }

    /// The feature bits to offer. `CONFIG_WCE` is not among them, since a restarted server would
    /// not know which cache mode the guest's driver had set.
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
        let by_access: &[u32] = match self.disk.is_read_only() {
            true => &[VIRTIO_BLK_F_RO],
            false => &[VIRTIO_BLK_F_DISCARD, VIRTIO_BLK_F_WRITE_ZEROES],
        };
        always.iter().chain(by_access).map(|bit| 1 << bit).sum()
    }

    pub(crate) fn has_event_index(&self) -> bool {
        self.features & 1 << VIRTIO_RING_F_EVENT_IDX != 0
    }

    /// Whether every write must be durable when it completes. A driver that has declined the flush
    /// feature relies on that.
    pub(crate) fn writes_through(&self) -> bool {
        self.features & 1 << VIRTIO_BLK_F_FLUSH == 0
    }

    pub(crate) fn sectors(&self) -> u64 {
        self.disk.size() / SECTOR_BYTES
    }

    /// Parses the request in `chain`, for a disk of `sectors`. `GET_ID` is answered here and now.
    pub(crate) fn parse(
        &self,
        chain: &Chain,
        memory: &Memory,
        sectors: u64,
    ) -> Result<Work, RequestError> {
        chain.error.map_or(Ok(()), Err)?;
        // Data goes out from the guest after the header, or comes in to it before the status byte.
        let data_out_len =
            chain.readable.len.checked_sub(HEADER_BYTES).ok_or("it has no header")?;
        let data_in_len = chain.writable.len.checked_sub(1).ok_or("it has no status byte")?;
        let (mut input, mut output) = (chain.readable.start, chain.writable.start);
        let header = input.read_u128(memory)?;
        let (kind, sector) = (header as u32, (header >> 64) as u64);
        let transfer = |work: fn(Transfer) -> Work, data, len| {
            let offset = checked_offset(sector, len, sectors)?;
            Ok(if len == 0 { Work::Done(Status::Ok) } else { work(Transfer { offset, len, data }) })
        };
        let is_change =
            matches!(kind, VIRTIO_BLK_T_OUT | VIRTIO_BLK_T_DISCARD | VIRTIO_BLK_T_WRITE_ZEROES);
        let has_data_in_wrong_direction = match kind {
            VIRTIO_BLK_T_IN => data_out_len > 0,
            _ => is_change && data_in_len > 0,
        };
        match kind {
            _ if is_change && self.disk.is_read_only() => Err("it would change a read-only disk"),
            _ if has_data_in_wrong_direction => Err("its data goes the wrong way"),
            VIRTIO_BLK_T_IN => transfer(Work::Read, output, data_in_len),
            VIRTIO_BLK_T_OUT => transfer(Work::Write, input, data_out_len),
            VIRTIO_BLK_T_FLUSH if self.disk.is_read_only() => Ok(Work::Done(Status::Ok)),
            VIRTIO_BLK_T_FLUSH => Ok(Work::Command(Command::Flush)),
            VIRTIO_BLK_T_DISCARD | VIRTIO_BLK_T_WRITE_ZEROES if data_out_len == RANGE_BYTES => {
                parse_zero_range(kind, input.read_u128(memory)?, sectors)
            }
            VIRTIO_BLK_T_DISCARD | VIRTIO_BLK_T_WRITE_ZEROES => Err("it must give just one range"),
            VIRTIO_BLK_T_GET_ID => {
                let mut id = self.id;
                let len = id.len().min(data_in_len as usize);
                output.write(memory, Data::from_slice(&mut id[..len]))?;
                Ok(Work::Done(Status::Ok))
            }
            _ => Ok(Work::Done(Status::Unsupported)),
        }
    }
}

/// The disk's serial number, which is the start of its volume's name unless the export has one. Guests find their disks by
/// it, so this rule must never change.
pub(crate) fn serial_number(name: &str) -> [u8; VIRTIO_BLK_ID_BYTES as usize] {
    let mut id = [0; _];
    for (id_byte, byte) in id.iter_mut().zip(name.bytes()) {
        *id_byte = if byte.is_ascii() { byte } else { b'_' };
    }
    id
}

/// The byte offset of `sector`, if the `len` bytes there are whole sectors within the disk. The
/// whole range is checked before any piece is submitted, so an invalid write changes nothing.
fn checked_offset(sector: u64, len: u64, sectors: u64) -> Result<u64, RequestError> {
    if !len.is_multiple_of(SECTOR_BYTES) {
        return Err("its data is not whole sectors");
    }
    match sector.checked_add(len / SECTOR_BYTES) {
        Some(end) if end <= sectors => Ok(sector * SECTOR_BYTES),
        _ => Err("it reaches past the end of the volume"),
    }
}

fn parse_zero_range(kind: u32, range: u128, sectors: u64) -> Result<Work, RequestError> {
    let (sector, count, flags) = (range as u64, (range >> 64) as u32, (range >> 96) as u32);
    let known_flags =
        if kind == VIRTIO_BLK_T_DISCARD { 0 } else { VIRTIO_BLK_WRITE_ZEROES_FLAG_UNMAP };
    if flags & !known_flags != 0 {
        return Ok(Work::Done(Status::Unsupported));
    }
    let len = u64::from(count) * SECTOR_BYTES;
    Ok(Work::Command(Command::Zero { offset: checked_offset(sector, len, sectors)?, len }))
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
