//! A front end and a driver, written from the specifications, that can lay a chain out in any way.
//!
//! Like a real driver it kicks only when asked to and waits for calls, so a lost wake-up on either
//! side ends a test with a timeout.

use std::fs::File;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::fence;

use rustix::fs::{MemfdFlags, memfd_create};
use vhost_user::vhost_user::message::*;
use vhost_user::vhost_user::{Frontend, VhostUserFrontend};
use vhost_user::{VhostBackend, VhostUserMemoryRegionInfo, VringConfigData};
use vm_memory::{Bytes, FileOffset, MmapRegion, VolatileMemory};
use vmm_sys_util::eventfd::{EFD_NONBLOCK, EventFd};

use crate::wait_until;

pub(crate) const IN: u32 = 0;
pub(crate) const OUT: u32 = 1;
pub(crate) const FLUSH: u32 = 4;
pub(crate) const GET_ID: u32 = 8;
pub(crate) const DISCARD: u32 = 11;
pub(crate) const WRITE_ZEROES: u32 = 13;

pub(crate) const OK: u8 = 0;
pub(crate) const IOERR: u8 = 1;
pub(crate) const UNSUPP: u8 = 2;
/// What writable buffers hold at first.
pub(crate) const UNTOUCHED: u8 = 0xee;

pub(crate) const NEXT: u16 = 1;
pub(crate) const WRITE: u16 = 2;
pub(crate) const INDIRECT: u16 = 4;

pub(crate) const F_RO: u64 = 1 << 5;
pub(crate) const F_FLUSH: u64 = 1 << 9;
pub(crate) const F_LOG_ALL: u64 = 1 << 26;
pub(crate) const F_EVENT_IDX: u64 = 1 << 29;

pub(crate) const QUEUE_SIZE: u16 = 256;
pub(crate) const QUEUES: usize = 3;
pub(crate) const MEMORY_BYTES: u64 = 32 << 20;
/// The rings lie below this, and buffers above.
pub(crate) const HEAP: u64 = 1 << 16;
/// Memory is shared as two regions that meet here, off any page boundary.
pub(crate) const SEAM: u64 = HEAP + (1 << 20) + 1001;
/// Where the front end claims to have the memory mapped.
const USER_BASE: u64 = 0x7000_0000_0000;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Descriptor {
    pub(crate) address: u64,
    pub(crate) len: u32,
    pub(crate) flags: u16,
    pub(crate) next: u16,
}

impl Descriptor {
    pub(crate) fn bytes(&self) -> [u8; 16] {
        let (len, flags, next) = (self.len as u128, self.flags as u128, self.next as u128);
        (self.address as u128 | len << 64 | flags << 96 | next << 112).to_le_bytes()
    }
}

/// Chains `buffers` as the entries of a table from `first` on.
pub(crate) fn link(buffers: &[Descriptor], first: u16) -> Vec<Descriptor> {
    let linked = buffers.iter().zip(first + 1..).map(|(buffer, next)| {
        let more = usize::from(next - first) < buffers.len();
        Descriptor { flags: buffer.flags | if more { NEXT } else { 0 }, next, ..*buffer }
    });
    linked.collect()
}

pub(crate) fn header(kind: u32, sector: u64) -> [u8; 16] {
    (u128::from(kind) | u128::from(sector) << 64).to_le_bytes()
}

pub(crate) fn range(sector: u64, count: u32, flags: u32) -> [u8; 16] {
    (u128::from(sector) | u128::from(count) << 64 | u128::from(flags) << 96).to_le_bytes()
}

struct Ring {
    /// The descriptor table. The other two parts follow it.
    start: u64,
    available: u16,
    used: u16,
    kick: EventFd,
    call: EventFd,
}

impl Ring {
    fn available_at(&self, offset: u16) -> u64 {
        self.start + 0x1000 + u64::from(offset)
    }

    fn used_at(&self, offset: u16) -> u64 {
        self.start + 0x2000 + u64::from(offset)
    }

    fn addresses(&self, is_logged: bool) -> VringConfigData {
        VringConfigData {
            queue_max_size: QUEUE_SIZE,
            queue_size: QUEUE_SIZE,
            desc_table_addr: USER_BASE + self.start,
            avail_ring_addr: USER_BASE + self.available_at(0),
            used_ring_addr: USER_BASE + self.used_at(0),
            flags: if is_logged { VhostUserVringAddrFlags::VHOST_VRING_F_LOG.bits() } else { 0 },
            log_addr: is_logged.then(|| self.used_at(0)),
        }
    }
}

pub(crate) struct Guest {
    pub(crate) front: Frontend,
    pub(crate) features: u64,
    /// The queue that the methods below work on.
    pub(crate) queue: usize,
    /// Where the next buffer goes.
    pub(crate) heap: u64,
    memory: MmapRegion,
    rings: Vec<Ring>,
    inflight: Option<(VhostUserInflight, File)>,
    is_logging: bool,
}

/// Connects, and agrees on every protocol feature and on the virtio features in `wanted`.
pub(crate) fn greet(socket: &Path, wanted: u64) -> vhost_user::Result<(Frontend, u64)> {
    let mut front = Frontend::connect(socket, 1024)?;
    front.set_owner()?;
    let features = front.get_features()? & wanted;
    front.set_features(features)?;
    let protocol = front.get_protocol_features()?;
    front.set_protocol_features(protocol)?;
    front.set_hdr_flags(VhostUserHeaderFlag::NEED_REPLY);
    Ok((front, features))
}

impl Guest {
    pub(crate) fn connect(socket: &Path) -> Self {
        Self::with_features(socket, u64::MAX)
    }

    pub(crate) fn with_features(socket: &Path, wanted: u64) -> Self {
        let mut this = Self::stopped(socket, wanted, 0);
        this.start_rings();
        this
    }

    /// A guest whose rings have yet to start, from `index`.
    pub(crate) fn stopped(socket: &Path, wanted: u64, index: u16) -> Self {
        let file = File::from(memfd_create("guest", MemfdFlags::CLOEXEC).unwrap());
        file.set_len(MEMORY_BYTES).unwrap();
        let memory = MmapRegion::from_file(FileOffset::new(file, 0), MEMORY_BYTES as usize);
        let rings = (0..QUEUES as u64).map(|queue| {
            let [kick, call] = [(); 2].map(|()| EventFd::new(EFD_NONBLOCK).unwrap());
            Ring { start: queue * 0x4000, available: index, used: index, kick, call }
        });
        let (front, features) = greet(socket, wanted).unwrap();
        let (memory, rings) = (memory.unwrap(), rings.collect());
        let this = Self {
            front,
            features,
            queue: 0,
            heap: HEAP,
            memory,
            rings,
            inflight: None,
            is_logging: false,
        };
        for ring in &this.rings {
            this.store(ring.available_at(2), index);
            this.store(ring.used_at(2), index);
        }
        this
    }

    pub(crate) fn region(&self, start: u64, end: u64) -> VhostUserMemoryRegionInfo {
        VhostUserMemoryRegionInfo {
            guest_phys_addr: start,
            memory_size: end - start,
            userspace_addr: USER_BASE + start,
            mmap_offset: start,
            mmap_handle: self.memory_file().as_raw_fd(),
        }
    }

    /// As QEMU does, it gives each ring's used index as the base.
    pub(crate) fn start_rings(&mut self) {
        let shape = VhostUserInflight::new(0, 0, QUEUES as u16, QUEUE_SIZE);
        let get = || self.front.get_inflight_fd(&shape).unwrap();
        let (shape, file) = self.inflight.get_or_insert_with(get);
        self.front.set_inflight_fd(shape, file.as_raw_fd()).unwrap();
        self.front.set_mem_table(&[self.region(SEAM, MEMORY_BYTES), self.region(0, SEAM)]).unwrap();
        for (index, ring) in self.rings.iter().enumerate() {
            let addresses = ring.addresses(self.is_logging);
            self.front.set_vring_num(index, QUEUE_SIZE).unwrap();
            self.front.set_vring_base(index, self.load(ring.used_at(2))).unwrap();
            self.front.set_vring_addr(index, &addresses).unwrap();
            self.front.set_vring_kick(index, &ring.kick).unwrap();
            self.front.set_vring_call(index, &ring.call).unwrap();
            self.front.set_vring_enable(index, true).unwrap();
        }
    }

    /// Begins or ends a migration, with QEMU's messages.
    pub(crate) fn set_logging(&mut self, is_logging: bool) {
        self.is_logging = is_logging;
        self.features = self.features & !F_LOG_ALL | if is_logging { F_LOG_ALL } else { 0 };
        self.front.set_features(self.features).unwrap();
        for (index, ring) in self.rings.iter().enumerate() {
            self.front.set_vring_addr(index, &ring.addresses(is_logging)).unwrap();
        }
    }

    pub(crate) fn reconnect(&mut self, socket: &Path) {
        self.front = greet(socket, self.features).unwrap().0;
        self.start_rings();
    }

    /// Ends the connection, and keeps the memory.
    pub(crate) fn hang_up(&mut self) {
        let (nobody, _) = std::os::unix::net::UnixStream::pair().unwrap();
        self.front = Frontend::from_stream(nobody, 1);
    }

    /// The connection, for a message that must not wait for its reply.
    pub(crate) fn socket(&self) -> File {
        // SAFETY: `front` keeps the descriptor open for as long as it is borrowed here.
        let socket = unsafe { BorrowedFd::borrow_raw(self.front.as_raw_fd()) };
        socket.try_clone_to_owned().unwrap().into()
    }

    pub(crate) fn memory_file(&self) -> &File {
        self.memory.file_offset().unwrap().file()
    }

    /// The file in which the back end records the requests in flight.
    pub(crate) fn inflight_file(&self) -> &File {
        &self.inflight.as_ref().unwrap().1
    }

    pub(crate) fn capacity(&mut self) -> u64 {
        let config = self.front.get_config(0, 8, VhostUserConfigFlags::empty(), &[0; 8]);
        u64::from_le_bytes(config.unwrap().1.try_into().unwrap())
    }

    fn load(&self, address: u64) -> u16 {
        u16::from_le(self.memory.as_volatile_slice().load(address as usize, SeqCst).unwrap())
    }

    fn store(&self, address: u64, value: u16) {
        self.memory.as_volatile_slice().store(value.to_le(), address as usize, SeqCst).unwrap();
    }

    pub(crate) fn write_memory(&self, address: u64, bytes: &[u8]) {
        self.memory.as_volatile_slice().write_slice(bytes, address as usize).unwrap();
    }

    pub(crate) fn read_memory(&self, buffer: Descriptor) -> Vec<u8> {
        let mut bytes = vec![0; buffer.len as usize];
        self.memory.as_volatile_slice().read_slice(&mut bytes, buffer.address as usize).unwrap();
        bytes
    }

    /// A buffer for the device to read.
    pub(crate) fn readable(&mut self, bytes: &[u8]) -> Descriptor {
        if self.heap + bytes.len() as u64 >= MEMORY_BYTES {
            self.heap = HEAP;
        }
        let address = self.heap;
        self.heap += bytes.len() as u64 + 1;
        self.write_memory(address, bytes);
        Descriptor { address, len: bytes.len() as u32, flags: 0, next: 0 }
    }

    pub(crate) fn writable(&mut self, len: usize) -> Descriptor {
        Descriptor { flags: WRITE, ..self.readable(&vec![UNTOUCHED; len]) }
    }

    /// An indirect table of `entries`, as they are.
    pub(crate) fn table(&mut self, entries: &[Descriptor]) -> Descriptor {
        let bytes: Vec<u8> = entries.iter().flat_map(Descriptor::bytes).collect();
        Descriptor { flags: INDIRECT, ..self.readable(&bytes) }
    }

    /// Puts `entries`, as they are, in the queue's table from `head` on, and makes `head`
    /// available.
    pub(crate) fn make_available(&mut self, head: u16, entries: &[Descriptor]) {
        let ring = &self.rings[self.queue];
        for (entry, index) in entries.iter().zip(u64::from(head)..) {
            self.write_memory(ring.start + 16 * index, &entry.bytes());
        }
        self.store(ring.available_at(4 + 2 * (ring.available % QUEUE_SIZE)), head);
        self.advance(1);
    }

    /// Moves the available index, and kicks if the device wants that.
    pub(crate) fn advance(&mut self, entries: u16) {
        let old = self.rings[self.queue].available;
        self.rings[self.queue].available = old.wrapping_add(entries);
        let ring = &self.rings[self.queue];
        self.store(ring.available_at(2), ring.available);
        fence(SeqCst);
        let wanted = match self.features & F_EVENT_IDX {
            0 => self.load(ring.used_at(0)) & 1 == 0,
            _ => self.load(ring.used_at(4 + 8 * QUEUE_SIZE)).wrapping_sub(old) < entries,
        };
        if wanted {
            ring.kick.write(1).unwrap();
        }
    }

    /// How many used entries have yet to be collected.
    pub(crate) fn uncollected(&self) -> u16 {
        let ring = &self.rings[self.queue];
        self.load(ring.used_at(2)).wrapping_sub(ring.used)
    }

    /// Waits for the next used entry, and gives its head and length.
    #[track_caller]
    pub(crate) fn collect(&mut self) -> (u16, u32) {
        let ring = &self.rings[self.queue];
        self.store(ring.available_at(4 + 2 * QUEUE_SIZE), ring.used);
        fence(SeqCst);
        while self.uncollected() == 0 {
            wait_until("a call", || ring.call.read().is_ok());
        }
        let entry = ring.used_at(4 + 8 * (ring.used % QUEUE_SIZE));
        let len = u32::from(self.load(entry + 4)) | u32::from(self.load(entry + 6)) << 16;
        self.rings[self.queue].used = ring.used.wrapping_add(1);
        (self.load(entry), len)
    }

    /// Submits a request in the usual layout, behind one descriptor at `head`.
    pub(crate) fn send(&mut self, head: u16, header: [u8; 16], data: &[u8], room: usize) -> Sent {
        let (output, status) = (self.writable(room), self.writable(1));
        let buffers = [self.readable(&header), self.readable(data), output, status];
        let buffers: Vec<_> = buffers.into_iter().filter(|buffer| buffer.len > 0).collect();
        let table = self.table(&link(&buffers, 0));
        self.make_available(head, &[table]);
        Sent { output, status }
    }

    /// Runs one request to its end, at the last head, and gives its status and data.
    #[track_caller]
    pub(crate) fn ask(&mut self, header: [u8; 16], data: &[u8], room: usize) -> (u8, Vec<u8>) {
        let sent = self.send(QUEUE_SIZE - 1, header, data, room);
        assert_eq!(self.collect(), (QUEUE_SIZE - 1, room as u32 + 1));
        self.outcome(sent)
    }

    pub(crate) fn outcome(&self, sent: Sent) -> (u8, Vec<u8>) {
        (self.read_memory(sent.status)[0], self.read_memory(sent.output))
    }

    #[track_caller]
    pub(crate) fn status(&mut self, kind: u32, sector: u64, data: &[u8]) -> u8 {
        self.ask(header(kind, sector), data, 0).0
    }

    #[track_caller]
    pub(crate) fn write(&mut self, sector: u64, data: &[u8]) {
        assert_eq!(self.status(OUT, sector, data), OK);
    }

    #[track_caller]
    pub(crate) fn expect(&mut self, sector: u64, data: &[u8]) {
        let (status, read) = self.ask(header(IN, sector), &[], data.len());
        assert_eq!(status, OK);
        assert!(read == data, "wrong data at sector {sector}");
    }
}

/// Where a request's answer will be.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sent {
    pub(crate) output: Descriptor,
    status: Descriptor,
}
