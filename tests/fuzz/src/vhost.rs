//! A guest's memory, as the vhost gateway finds it when a ring starts: the rings, the descriptors and
//! the requests' headers, and the marks of requests in flight.
//!
//! An input is flags, the ring's size, base and places, the marks, and the start of the memory. The
//! parts of a ring may overlap each other and the buffers, as a guest can make them.

use std::cell::RefCell;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use vhost::{Export, Listener};
use vhost_user::vhost_user::message::*;
use vhost_user::vhost_user::{Frontend, VhostUserFrontend};
use vhost_user::{
    VhostBackend, VhostUserDirtyLogRegion, VhostUserMemoryRegionInfo, VringConfigData,
};
use vlmcd::{Command, Disk};
use vmm_sys_util::eventfd::{EFD_NONBLOCK, EventFd};

use crate::host::{Host, OBJECT_BYTES};
use crate::input::{Reader, Writer};
use crate::store::Store;

const DISK_BYTES: u64 = 4 * OBJECT_BYTES;
const PAGE_BYTES: usize = 4096;
const MEMORY_BYTES: usize = 12 * PAGE_BYTES;
/// The first two regions meet here, off any page boundary. A ring must lie in one, and ends before this.
const SEAM: usize = 2 * PAGE_BYTES + 1001;
/// This page of the file is in no region.
const HOLE: std::ops::Range<usize> = 10 * PAGE_BYTES..11 * PAGE_BYTES;
/// Where the seeds have the device put a request's status. An input counts as accepted if that is 0.
const STATUS: usize = 300;
const USER_BASE: u64 = 0x7000_0000_0000;
const MAX_QUEUE_SIZE: u16 = 64;
/// Where the first queue's state and marks begin in the inflight region.
const MARKS_OFFSET: u64 = 16;
/// A ring can feed itself for ever, by lying where the device writes. It is stopped after so many steps.
const MAX_STEPS: usize = 200;

const F_FLUSH: u64 = 1 << 9;
const F_LOG_ALL: u64 = 1 << 26;
const F_EVENT_IDX: u64 = 1 << 29;

/// A front end that is connected to a server.
struct Guest {
    front: Frontend,
    features: u64,
    memory: File,
    log: File,
    inflight: File,
    kick: EventFd,
    disk: Disk,
    host: Host,
}

thread_local! {
    /// It runs one input after another. A new one would take longer to connect than most inputs to run.
    static GUEST: RefCell<Guest> = RefCell::new(Guest::connect());
}

impl Guest {
    fn connect() -> Self {
        let mut host = Host::new(Store::default());
        let (volumes, disk) = host.start_with_disk(DISK_BYTES, 1);
        let path = host.path("vhost");
        let listener = Listener::bind(&Export::new("disk", &path).unwrap()).unwrap();
        let (mut gateways, control) = vhost::gateways([listener], &volumes, 1).unwrap();
        host.peer = Some(Box::new(gateways.remove(0)));
        host.max_leap = Duration::ZERO;
        // The connection thread needs vlmcd only to open the volume, before its first reply.
        let mut step_until = |is_done: &dyn Fn() -> bool| {
            conformance::wait_until("the volume to open", || {
                host.settle();
                is_done()
            });
        };
        step_until(&|| control.has_started());
        let greeting = std::thread::spawn(|| {
            let front = Frontend::connect(path, 1).unwrap();
            (front.get_features().unwrap(), front)
        });
        step_until(&|| greeting.is_finished());
        let (features, mut front) = greeting.join().unwrap();
        front.set_features(features).unwrap();
        let protocol = front.get_protocol_features().unwrap();
        front.set_protocol_features(protocol).unwrap();
        front.set_hdr_flags(VhostUserHeaderFlag::NEED_REPLY);

        let [memory, log] = [MEMORY_BYTES, PAGE_BYTES].map(|len| {
            let file = tempfile::tempfile().unwrap();
            file.set_len(len as u64).unwrap();
            file
        });
        let regions = [0..SEAM, SEAM..HOLE.start, HOLE.end..MEMORY_BYTES].map(|range| {
            VhostUserMemoryRegionInfo {
                guest_phys_addr: range.start as u64,
                memory_size: range.len() as u64,
                userspace_addr: USER_BASE + range.start as u64,
                mmap_offset: range.start as u64,
                mmap_handle: memory.as_raw_fd(),
            }
        });
        front.set_mem_table(&regions).unwrap();
        let (mmap_size, mmap_handle) = (PAGE_BYTES as u64, log.as_raw_fd());
        let log_region = VhostUserDirtyLogRegion { mmap_size, mmap_offset: 0, mmap_handle };
        front.set_log_base(0, Some(log_region)).unwrap();
        let shape = VhostUserInflight::new(0, 0, 1, MAX_QUEUE_SIZE);
        let (_, inflight) = front.get_inflight_fd(&shape).unwrap();
        let [kick, call] = [(); 2].map(|()| EventFd::new(EFD_NONBLOCK).unwrap());
        front.set_vring_call(0, &call).unwrap();
        Self { front, features, memory, log, inflight, kick, disk, host }
    }

    /// Runs a ring until the device has no more to do, and returns the base at which it has stopped.
    fn run_ring(&mut self, declined: u64, ring: &VringConfigData, base: u16) -> u16 {
        let Self { front, host, .. } = self;
        front.set_features(self.features & !declined).unwrap();
        front.set_vring_num(0, ring.queue_size).unwrap();
        front.set_vring_base(0, base).unwrap();
        front.set_vring_addr(0, ring).unwrap();
        front.set_vring_enable(0, true).unwrap();
        front.set_vring_kick(0, &self.kick).unwrap();
        (0..MAX_STEPS).find(|_| !host.step());
        front.set_vring_enable(0, false).unwrap();
        host.settle();
        let base = front.get_vring_base(0).unwrap();
        host.command(&self.disk, Command::Zero { offset: 0, len: DISK_BYTES }).unwrap();
        base as u16
    }
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    const NEXT: u128 = 1;
    const WRITE: u128 = 2;
    const INDIRECT: u128 = 4;
    let descriptor = |address: u128, len: u128, flags: u128, next: u128| {
        address | len << 64 | flags << 96 | next << 112
    };
    let (header_at, range_at, indirect_at) = (240, 256, 192);
    let mut seeds = Vec::new();
    // A read, a write, a flush, the serial number, a discard and zeroes.
    for (kind, address, len, access) in [
        (0, 4096, 20_480, WRITE),
        (1, 4096, 20_480, 0),
        (4, 0, 0, 0),
        (8, 4096, 20, WRITE),
        (11, range_at, 16, 0),
        (13, range_at, 16, 0),
    ] {
        let chain = [
            descriptor(header_at, 16, NEXT, 1),
            descriptor(address, len, NEXT | access, 2),
            descriptor(STATUS as u128, 1, WRITE, 0),
        ];
        let rest = [descriptor(indirect_at, 48, INDIRECT, 0), 0, 0, 0, 0];
        let (header, range) = (kind | 3 << 64, 1 | 40 << 64);
        let words = [&chain[..], &rest, &chain, &[header, range]].concat();
        let mut seed = Writer::default();
        // The ring has 4 entries, its available part is at 0, its used part at 16 and its table at 64.
        seed.byte(kind as u8).put(&[2, 0, 0, 4, 4]).bytes(&[0, 0, 0, 0, 0]);
        seed.put(&[0, 0, 2, 0, 0, 0, 3, 0]).put(&[0; 56]);
        seed.put(Vec::from_iter(words.iter().map(|word| word.to_le_bytes())).as_flattened());
        seeds.push(seed.0);
    }
    seeds
}

pub(crate) fn run(bytes: &[u8]) -> bool {
    let input = &mut Reader(bytes);
    let [has_event_index, has_flush, is_logged, was_running] = input.flags();
    let (size, base) =
        (1 << (u32::from(input.byte()) % (MAX_QUEUE_SIZE.ilog2() + 1)), input.number() as u16);
    // A front end that misaligns a part is disconnected before the ring starts.
    let [available, used, table] = [2, 4, 16].map(|align| align * u64::from(input.byte()));
    let declined = [(has_event_index, F_EVENT_IDX), (has_flush, F_FLUSH), (is_logged, F_LOG_ALL)];
    let declined = declined.iter().filter(|it| !it.0).map(|it| it.1).sum();
    let ring = VringConfigData {
        queue_max_size: size,
        queue_size: size,
        desc_table_addr: USER_BASE + table,
        avail_ring_addr: USER_BASE + available,
        used_ring_addr: USER_BASE + used,
        flags: if is_logged { VhostUserVringAddrFlags::VHOST_VRING_F_LOG.bits() } else { 0 },
        log_addr: is_logged.then_some(used),
    };
    let marks = &mut Reader(input.bytes());
    let mut marks = [(); 1 + MAX_QUEUE_SIZE as usize].map(|()| marks.number());
    let mut before = input.take(HOLE.start).to_vec();
    before.resize(MEMORY_BYTES, 0xee);
    let used_index =
        |memory: &[u8]| u16::from_le_bytes(Reader(&memory[used as usize + 2..]).array());
    // The state has the used index up to which marks are cleared. A few laps behind is as good as many.
    let cleared_to = used_index(&before).wrapping_sub(marks[0] as u16 % (4 * MAX_QUEUE_SIZE));
    marks[0] = u64::from(was_running) << 16 | u64::from(cleared_to);

    let (mut after, mut log) = (vec![0; MEMORY_BYTES], [0; 2]);
    let end = GUEST.with_borrow_mut(|guest| {
        guest.memory.write_all_at(&before, 0).unwrap();
        guest.log.write_all_at(&log, 0).unwrap();
        guest
            .inflight
            .write_all_at(marks.map(u64::to_ne_bytes).as_flattened(), MARKS_OFFSET)
            .unwrap();
        let end = guest.run_ring(declined, &ring, base);
        guest.memory.read_exact_at(&mut after, 0).unwrap();
        guest.log.read_exact_at(&mut log, 0).unwrap();
        end
    });

    assert!(before[HOLE] == after[HOLE], "the device has written outside the guest's memory");
    for (page, (old, new)) in before.chunks(PAGE_BYTES).zip(after.chunks(PAGE_BYTES)).enumerate() {
        let is_marked = u16::from_le_bytes(log) >> page & 1 == 1;
        assert!(
            !is_logged || is_marked || old == new,
            "page {page} has changed, and is not in the log"
        );
    }
    let first = if was_running { used_index(&before) } else { base };
    let returned = used_index(&after).wrapping_sub(used_index(&before));
    assert_eq!(returned, end.wrapping_sub(first), "not each entry that was taken has come back");
    returned > 0 && after[STATUS] == 0
}
