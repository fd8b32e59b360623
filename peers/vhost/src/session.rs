//! The handlers of one front end's vhost-user messages, and the state that those messages build up.

use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use rustix::event::epoll::{self, EventData, EventFlags};
use vhost_user::VhostUserMemoryRegionBase;
use vhost_user::vhost_user::message::*;
use vhost_user::vhost_user::{Error, GpuBackend, Result, VhostUserBackendReqHandlerMut};
use vlmcd::Disk;

use crate::block::{self, BlockDevice, MAX_QUEUES};
use crate::call::Call;
use crate::chain::MAX_QUEUE_SIZE;
use crate::device::Device;
use crate::dirty_log::{DirtyLog, Logging};
use crate::inflight::Inflight;
use crate::memory::{MAX_REGIONS, Memory};
use crate::queue::Queue;
use crate::ring::{Ring, RingLayout};

const PROTOCOL_FEATURES: u64 = VhostUserVirtioFeatures::PROTOCOL_FEATURES.bits();
const LOG_ALL: u64 = VhostUserVirtioFeatures::LOG_ALL.bits();

/// A ring's kick eventfd. It is registered with the gateway's epoll instance until this is dropped.
#[derive(Debug)]
struct Kick {
    eventfd: File,
    epoll: Arc<OwnedFd>,
}

impl Drop for Kick {
    fn drop(&mut self) {
        // Closing the eventfd would not remove it from epoll, since the front end has it open too.
        let _ = epoll::delete(&self.epoll, &self.eventfd);
    }
}

/// What the front end has configured for one ring. The ring runs while it has a kick eventfd.
#[derive(Debug, Default)]
struct Vring {
    layout: RingLayout,
    enabled: bool,
    kick: Option<Kick>,
    call: Option<Arc<Call>>,
}

#[derive(Debug)]
pub(crate) struct Session {
    block: BlockDevice,
    device: Arc<Device>,
    kicks: Arc<OwnedFd>,
    memory: Memory,
    inflight: Option<Inflight>,
    /// The last dirty-page log that the front end has sent, and whether it has `VHOST_F_LOG_ALL` set.
    log: Option<DirtyLog>,
    logs_all: bool,
    vrings: Vec<Vring>,
    /// The size that the front end was last given. It starts as `None` because a front end that
    /// reconnects does not ask again, and may have missed a resize.
    known_sectors: Option<u64>,
}

fn refusal(cause: impl Into<String>) -> Error {
    Error::ReqHandlerError(io::Error::other(cause.into()))
}

fn unsupported<T>(what: &str) -> Result<T> {
    Err(refusal(format!("{what} is not supported")))
}

fn io_error(error: impl Into<io::Error>) -> Error {
    Error::ReqHandlerError(error.into())
}

fn check_size(size: u32) -> Result<u16> {
    match size.is_power_of_two() && size <= MAX_QUEUE_SIZE.into() {
        true => Ok(size as u16),
        false => Err(refusal(format!(
            "a queue's size is a power of two up to {MAX_QUEUE_SIZE}, not {size}"
        ))),
    }
}

impl Session {
    pub(crate) fn new(disk: Disk, device: Arc<Device>, kicks: Arc<OwnedFd>) -> Self {
        let (block, memory) = (BlockDevice::new(disk, device.export.serial()), Memory::default());
        let vrings = (0..MAX_QUEUES).map(|_| Vring::default()).collect();
        let (inflight, log, known_sectors) = (None, None, None);
        Self { block, device, kicks, memory, inflight, log, logs_all: false, vrings, known_sectors }
    }

    /// Whether the front end should now be told to read the size again. A back end may send no
    /// message while all its rings are stopped.
    pub(crate) fn take_resize(&mut self) -> bool {
        let sectors = Some(self.block.sectors());
        self.is_running() && std::mem::replace(&mut self.known_sectors, sectors) != sectors
    }

    /// Whether any ring runs. None does while the guest is paused.
    pub(crate) fn is_running(&self) -> bool {
        self.vrings.iter().any(|vring| vring.kick.is_some())
    }

    /// How many of the front end's files are open here.
    pub(crate) fn descriptors(&self) -> usize {
        let eventfds = |it: &Vring| usize::from(it.kick.is_some()) + usize::from(it.call.is_some());
        // The log's file is counted before there is one, so that a migration never lacks a descriptor.
        let files = self.memory.regions() + usize::from(self.inflight.is_some()) + 1;
        files + self.vrings.iter().map(eventfds).sum::<usize>()
    }

    pub(crate) fn has_lost_memory(&self) -> bool {
        self.memory.loss.is_set()
    }

    fn vring(&mut self, index: u32) -> Result<&mut Vring> {
        let vring = self.vrings.get_mut(index as usize);
        vring.ok_or_else(|| refusal(format!("a device has at most {MAX_QUEUES} queues")))
    }

    fn edit_memory(&mut self, edit: impl FnOnce(&mut Memory) -> io::Result<()>) -> Result<()> {
        edit(&mut self.memory).map_err(io_error)?;
        self.apply_logging();
        Ok(())
    }

    /// Whether `log` has a bit for all that may have to be marked.
    fn fits(&self, log: &DirtyLog) -> bool {
        let ring_ends = self.vrings.iter().map(|vring| vring.layout.log_end());
        log.covers(ring_ends.fold(self.memory.end(), u64::max))
    }

    fn ring_log(&self, index: usize) -> Option<(DirtyLog, u64)> {
        self.log.clone().zip(self.vrings[index].layout.log_address)
    }

    /// Gives the gateway the memory, and has it log as the front end has asked. When this returns, each write
    /// to the guest's memory is either over or will be logged.
    fn apply_logging(&mut self) {
        // A front end that accepts every feature has the bit set, but asks for no ring to be logged.
        let expects_log = self.vrings.iter().any(|vring| vring.layout.log_address.is_some());
        self.memory.logging = match self.log.clone().filter(|log| self.fits(log)) {
            Some(log) if self.logs_all => Logging::On(log),
            None if self.logs_all && expects_log => Logging::Awaited,
            _ => Logging::Off,
        };
        self.device.set_memory(self.memory.clone());
        for index in (0..self.vrings.len()).filter(|&index| self.vrings[index].kick.is_some()) {
            self.device.update_queue(index, |queue| queue.ring.set_log(self.ring_log(index)));
        }
    }

    /// Starts a ring at once, without waiting for a kick: a server that has died may have told the
    /// guest to send none.
    fn start_ring(&mut self, index: usize) -> Result<()> {
        let Vring { layout, enabled, ref call, .. } = self.vrings[index];
        let ring = Ring::new(layout, &self.memory, self.block.has_event_index());
        let mut ring = ring.map_err(io_error)?;
        let recovered = match self.inflight.as_ref().map(|it| it.marks(index, layout.size)) {
            Some(Some(marks)) => ring.resume(marks),
            Some(None) => return Err(refusal("the in-flight region is too small for a queue")),
            None => Vec::new(),
        };
        ring.call = call.clone();
        ring.set_log(self.ring_log(index));
        // An earlier server may have died after completing a request and before notifying the
        // guest.
        call.as_deref().into_iter().for_each(Call::signal);
        self.device
            .start_queue(index, Box::new(Queue::new(ring, recovered, self.block.clone(), enabled)));
        Ok(())
    }

    /// Stops a ring once its requests have completed, and returns the base to start it from again.
    fn stop_ring(&mut self, index: u32) -> Result<u16> {
        if self.vring(index)?.kick.take().is_some() {
            // QEMU's main loop waits for this answer, so the rate limits must not delay it.
            self.block.disk.set_draining(true);
            let queue = self.device.stop_queue(index as usize);
            self.block.disk.set_draining(false);
            let queue = queue.ok_or(Error::Disconnected)?;
            self.vring(index)?.layout.base = queue.ring.stop();
        }
        Ok(self.vring(index)?.layout.base)
    }
}

impl VhostUserBackendReqHandlerMut for Session {
    fn set_owner(&mut self) -> Result<()> {
        Ok(())
    }

    fn reset_owner(&mut self) -> Result<()> {
        // The specification has deprecated this message, and recommends doing nothing.
        Ok(())
    }

    fn get_features(&mut self) -> Result<u64> {
        Ok(self.block.offered_features() | PROTOCOL_FEATURES | LOG_ALL)
    }

    fn set_features(&mut self, features: u64) -> Result<()> {
        // Bits that were never offered are ignored: QEMU passes on some that concern only itself.
        self.block.features = features & self.block.offered_features();
        self.logs_all = features & LOG_ALL != 0;
        self.apply_logging();
        // Without protocol features, the specification has every ring start enabled.
        if features & PROTOCOL_FEATURES == 0 {
            (0..MAX_QUEUES as u32).try_for_each(|index| self.set_vring_enable(index, true))?;
        }
        Ok(())
    }

    fn get_protocol_features(&mut self) -> Result<VhostUserProtocolFeatures> {
        Ok(VhostUserProtocolFeatures::MQ
            | VhostUserProtocolFeatures::LOG_SHMFD
            | VhostUserProtocolFeatures::CONFIG
            | VhostUserProtocolFeatures::BACKEND_REQ
            | VhostUserProtocolFeatures::INFLIGHT_SHMFD
            | VhostUserProtocolFeatures::CONFIGURE_MEM_SLOTS)
    }

    fn set_protocol_features(&mut self, features: u64) -> Result<()> {
        let offered = self.get_protocol_features()? | VhostUserProtocolFeatures::REPLY_ACK;
        match features & !offered.bits() {
            0 => Ok(()),
            unknown => unsupported(&format!("protocol feature {}", unknown.trailing_zeros())),
        }
    }

    fn get_queue_num(&mut self) -> Result<u64> {
        Ok(MAX_QUEUES as u64)
    }

    fn get_config(&mut self, offset: u32, size: u32, _: VhostUserConfigFlags) -> Result<Vec<u8>> {
        let space = block::config(*self.known_sectors.insert(self.block.sectors()));
        // A newer front end asks for more fields than there are here, and gets zeros for them.
        let padded = space.into_iter().chain(std::iter::repeat(0));
        Ok(padded.skip(offset as usize).take(size as usize).collect())
    }

    fn get_max_mem_slots(&mut self) -> Result<u64> {
        Ok(MAX_REGIONS as u64)
    }

    fn set_mem_table(
        &mut self,
        regions: &[VhostUserMemoryRegion],
        files: Vec<File>,
        _: Option<bool>,
    ) -> Result<Option<Vec<VhostUserMemoryRegionBase>>> {
        self.edit_memory(|memory| {
            memory.clear();
            regions.iter().zip(files).try_for_each(|(region, file)| memory.add(region, file))
        })?;
        Ok(None)
    }

    fn add_mem_region(
        &mut self,
        region: &VhostUserSingleMemoryRegion,
        file: File,
        _: Option<bool>,
    ) -> Result<Option<VhostUserMemoryRegionBase>> {
        self.edit_memory(|memory| memory.add(region, file))?;
        Ok(None)
    }

    fn remove_mem_region(&mut self, region: &VhostUserSingleMemoryRegion) -> Result<()> {
        self.edit_memory(|memory| memory.remove(region))
    }

    fn get_inflight_fd(
        &mut self,
        description: &VhostUserInflight,
    ) -> Result<(VhostUserInflight, File)> {
        check_size(description.queue_size.into())?;
        self.vring(u32::from(description.num_queues).wrapping_sub(1))?;
        let (description, file) = Inflight::create(description).map_err(io_error)?;
        self.set_inflight_fd(&description, file.try_clone().map_err(io_error)?)?;
        Ok((description, file))
    }

    fn set_inflight_fd(&mut self, description: &VhostUserInflight, file: File) -> Result<()> {
        self.inflight =
            Some(Inflight::open(description, file, &self.memory.loss).map_err(io_error)?);
        Ok(())
    }

    fn set_vring_num(&mut self, index: u32, size: u32) -> Result<()> {
        self.vring(index)?.layout.size = check_size(size)?;
        Ok(())
    }

    fn set_vring_addr(
        &mut self,
        index: u32,
        flags: VhostUserVringAddrFlags,
        descriptors: u64,
        used: u64,
        available: u64,
        log_address: u64,
    ) -> Result<()> {
        let layout = &mut self.vring(index)?.layout;
        let log_address =
            flags.contains(VhostUserVringAddrFlags::VHOST_VRING_F_LOG).then_some(log_address);
        let old = std::mem::replace(
            layout,
            RingLayout { descriptors, available, used, log_address, ..*layout },
        );
        if old.log_address != log_address {
            self.apply_logging();
        }
        Ok(())
    }

    fn set_vring_base(&mut self, index: u32, base: u32) -> Result<()> {
        let too_large = |_| refusal(format!("a ring's index has 16 bits, and {base} has more"));
        self.vring(index)?.layout.base = base.try_into().map_err(too_large)?;
        Ok(())
    }

    fn get_vring_base(&mut self, index: u32) -> Result<VhostUserVringState> {
        Ok(VhostUserVringState::new(index, self.stop_ring(index)?.into()))
    }

    fn set_vring_kick(&mut self, index: u8, eventfd: Option<File>) -> Result<()> {
        let Some(eventfd) = eventfd else { return unsupported("a queue with no kick descriptor") };
        let edge_triggered = EventFlags::IN | EventFlags::ET;
        epoll::add(
            &self.kicks,
            &eventfd,
            EventData::new_u64(self.device.index as u64),
            edge_triggered,
        )
        .map_err(io_error)?;
        let kick = Kick { eventfd, epoll: self.kicks.clone() };
        if self.vring(index.into())?.kick.replace(kick).is_none() {
            self.start_ring(index.into())?;
        }
        // A kick may have gone to the old eventfd, so have the gateway poll the ring.
        self.device.wake_gateway();
        Ok(())
    }

    fn set_vring_call(&mut self, index: u8, eventfd: Option<File>) -> Result<()> {
        let call = eventfd.map(Call::new).transpose().map_err(io_error)?;
        let call = call.map(Arc::new);
        let vring = self.vring(index.into())?;
        let is_running = vring.kick.is_some();
        // Keeping the old eventfd until the end closes it outside the device's lock.
        let _old = std::mem::replace(&mut vring.call, call.clone());
        self.device.update_queue(index.into(), |queue| queue.ring.call = call.clone());
        // A notification may have gone to the old eventfd, or to none, so repeat it.
        call.as_deref().filter(|_| is_running).into_iter().for_each(Call::signal);
        Ok(())
    }

    fn set_vring_err(&mut self, _: u8, _: Option<File>) -> Result<()> {
        // The error eventfd is not used: each error is reported in the status of its request.
        Ok(())
    }

    fn set_vring_enable(&mut self, index: u32, enabled: bool) -> Result<()> {
        self.vring(index)?.enabled = enabled;
        self.device.update_queue(index as usize, |queue| queue.enabled = enabled);
        Ok(())
    }

    fn set_config(&mut self, _: u32, _: &[u8], _: VhostUserConfigFlags) -> Result<()> {
        unsupported("changing the configuration")
    }

    fn reset_device(&mut self) -> Result<()> {
        unsupported("RESET_DEVICE")
    }

    fn set_gpu_socket(&mut self, _: GpuBackend) -> Result<()> {
        unsupported("a GPU")
    }

    fn get_shared_object(&mut self, _: VhostUserSharedMsg) -> Result<File> {
        unsupported("a shared object")
    }

    fn get_shmem_config(&mut self) -> Result<VhostUserShMemConfig> {
        unsupported("device memory")
    }

    fn set_log_base(&mut self, place: &VhostUserLog, file: File) -> Result<()> {
        let log = DirtyLog::map(place, file, &self.memory.loss).map_err(io_error)?;
        if !self.fits(&log) {
            return Err(refusal("the dirty-page log is too small for the guest's memory"));
        }
        let has_missed_writes = self.logs_all && !matches!(self.memory.logging, Logging::On(_));
        let old = self.log.replace(log.clone());
        self.apply_logging();
        if has_missed_writes {
            log.mark(0, self.memory.end());
        } else if let Some(old) = old.filter(|_| self.logs_all) {
            // When QEMU resumes a guest during a migration, it has given the old log up already, and starts
            // the rings before it sends the new one.
            log.carry_over(&old);
        }
        Ok(())
    }

    fn set_device_state_fd(
        &mut self,
        _: VhostTransferStateDirection,
        _: VhostTransferStatePhase,
        _: File,
    ) -> Result<Option<File>> {
        unsupported("a transfer of the device's state")
    }

    fn check_device_state(&mut self) -> Result<()> {
        unsupported("a transfer of the device's state")
    }
}
