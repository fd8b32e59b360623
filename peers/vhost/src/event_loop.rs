//! The peer that serves the rings of some devices on one thread.
//!
//! Only *active* devices are polled. One that has been idle for a while is *parked*: its guest is asked
//! to kick, and it costs nothing until then. So idle disks do not slow a busy one.

use std::cell::Cell;
use std::fmt;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use gateway::Sharing;
use rustix::event::{Timespec, epoll};
use vlmcd::Volumes;
use xseg::{Endpoint, Peer};

use crate::device::Device;
use crate::error::Error;
use crate::group::{Group, Groups};
use crate::queue::Driver;

/// How long a shutdown waits for the requests in flight.
const SHUTDOWN_TIME: Duration = Duration::from_secs(5);
const KICKS_PER_WAKE: usize = 64;
/// How long a device stays active with nothing to do.
const PARK_AFTER: Duration = Duration::from_millis(10);
/// How often a gateway that is awake looks for the kicks of parked devices.
const KICK_CHECK_INTERVAL: Duration = Duration::from_micros(50);

/// How often the gateway looks for a resize, lost memory or a second writer, for the connection threads.
const CONDITION_CHECK_INTERVAL: Duration = Duration::from_secs(1);

struct Slot {
    device: Arc<Device>,
    /// When the device last had work. It is `None` while the device is parked.
    worked_at: Option<Instant>,
}

/// A gateway's own view of its group.
struct Devices {
    /// By index.
    slots: Box<[Option<Slot>]>,
    /// The indexes of the active devices.
    active: Vec<usize>,
    count: usize,
}

impl Devices {
    fn all(&self) -> impl Iterator<Item = &Device> {
        self.slots.iter().flatten().map(|slot| &*slot.device)
    }

    fn active(&self) -> impl Iterator<Item = &Device> {
        self.active.iter().flat_map(|&index| &self.slots[index]).map(|slot| &*slot.device)
    }

    fn activate(&mut self, index: usize, now: Instant) {
        if let Some(slot) = &mut self.slots[index]
            && slot.worked_at.replace(now).is_none()
        {
            slot.device.disable_kicks();
            self.active.push(index);
        }
    }
}

/// A peer that serves guests' queues. Run it before a cache worker on the same thread: a hit is
/// then answered in the poll after the one that took the request.
///
/// Dropping it without [`Control::shut_down`](crate::Control::shut_down) is like a kill: the next
/// server finishes the requests in flight.
pub struct Gateway {
    group: Arc<Group>,
    /// Those of the server's other gateways too.
    groups: Arc<Groups>,
    devices: Devices,
    driver: Driver,
    /// Whether the active devices' guests have been asked to kick since the last poll.
    expects_kicks: Cell<bool>,
    kicks_checked_at: Instant,
    next_condition_check: Option<Instant>,
    polled_at: Instant,
    polls: usize,
    /// When the remaining requests are left to the next server. It is set once shutdown has begun.
    stop_by: Option<Instant>,
    has_closed: bool,
}

impl Gateway {
    pub(crate) fn new(
        volumes: &Volumes,
        capacity: usize,
        groups: &Arc<Groups>,
    ) -> Result<Self, Error> {
        let mut driver = Driver::new(volumes, capacity, Sharing::Pooled)?;
        let slots = (0..capacity).map(|_| None).collect();
        Ok(Self {
            group: Arc::new(Group::new(capacity, driver.endpoint().waker())?),
            groups: groups.clone(),
            devices: Devices { slots, active: Vec::with_capacity(capacity), count: 0 },
            driver,
            expects_kicks: Cell::new(false),
            kicks_checked_at: Instant::now(),
            next_condition_check: None,
            polled_at: Instant::now(),
            polls: 0,
            stop_by: None,
            has_closed: false,
        })
    }

    pub(crate) fn group(&self) -> &Arc<Group> {
        &self.group
    }

    /// Takes up the devices that have been added, drops those that have been removed, and activates
    /// those that their connection threads have changed.
    fn update_devices(&mut self, now: Instant) {
        let Self { group, devices, driver, .. } = self;
        group.for_each_slot(|index, device| {
            let is_replaced =
                |slot: &mut Slot| !device.is_some_and(|it| Arc::ptr_eq(it, &slot.device));
            if devices.slots[index].take_if(is_replaced).is_some() {
                driver.disconnect(index);
                devices.active.retain(|&other| other != index);
                devices.count -= 1;
            }
            let Some(device) = device else { return };
            if devices.slots[index].is_none() {
                devices.slots[index] = Some(Slot { device: device.clone(), worked_at: None });
                devices.count += 1;
                // A new client may have asked about this one before it was taken up.
                device.answer_questions();
            }
            if device.take_change() {
                devices.activate(index, now);
            }
        });
    }

    /// Activates the devices whose guests have kicked. Any that are left over stay for the next call.
    fn take_kicks(&mut self, now: Instant) {
        self.kicks_checked_at = now;
        let mut events = [MaybeUninit::uninit(); KICKS_PER_WAKE];
        if let Ok((kicks, _)) =
            epoll::wait(&self.group.kicks, &mut events, Some(&Timespec::default()))
        {
            kicks.iter().for_each(|kick| self.devices.activate(kick.data.u64() as usize, now));
        }
    }

    /// Passes the completed jobs to their devices, and returns whether there were any.
    fn take_completions(&mut self, now: Instant) -> bool {
        let mut has_completions = false;
        while let Some(completion) = self.driver.next_completion(now) {
            if let Some(slot) = &self.devices.slots[completion.client] {
                slot.device.complete(&completion);
            }
            if let Some(piece) = completion.piece {
                self.driver.release(completion.client, piece);
            }
            has_completions = true;
        }
        has_completions
    }

    /// Serves the active devices, and parks those that have been idle. Returns whether any had work.
    fn serve_active(&mut self, has_completions: bool, now: Instant) -> bool {
        let Devices { slots, active, .. } = &mut self.devices;
        let count = active.len();
        // The device that goes first changes with each poll, and its first queue with each lap.
        let Some(first) = self.polls.checked_rem(count) else { return false };
        let (lap, mut has_worked, mut has_parked) = (self.polls / count, false, false);
        for &index in active[first..].iter().chain(&active[..first]) {
            let Some(Slot { device, worked_at }) = &mut slots[index] else { continue };
            if device.serve(lap, has_completions, &mut self.driver) {
                (*worked_at, has_worked) = (Some(now), true);
            } else if worked_at.is_some_and(|time| now >= time + PARK_AFTER) {
                *worked_at = (!device.try_to_park()).then_some(now);
                has_parked |= worked_at.is_none();
            }
        }
        if has_parked {
            active.retain(|&index| slots[index].as_ref().is_some_and(|it| it.worked_at.is_some()));
        }
        has_worked
    }

    /// During shutdown, closes the devices once they are idle, or their time is up.
    fn finish_shutdown(&mut self, now: Instant) {
        if !self.group.is_closing() || self.has_closed {
            return;
        }
        self.update_devices(now);
        let stop_by = *self.stop_by.get_or_insert(now + SHUTDOWN_TIME);
        if now >= stop_by || self.devices.all().all(Device::is_idle) {
            self.close();
        }
    }

    fn close(&mut self) {
        (self.stop_by, self.has_closed) = (None, true);
        // Close the sockets first. A front end reconnects as soon as it is hung up on, and that
        // must be refused.
        self.group.begin_closing();
        self.group.devices().iter().for_each(|device| device.close());
        self.groups.all().iter().for_each(|group| group.doorbell.ring());
    }
}

impl Peer for Gateway {
    fn endpoint(&mut self) -> &mut Endpoint {
        self.driver.endpoint()
    }

    fn poll(&mut self, now: Instant) -> bool {
        (self.polled_at, self.polls) = (now, self.polls.wrapping_add(1));
        if self.group.doorbell.take() {
            self.update_devices(now);
        }
        let has_parked_devices = self.devices.active.len() < self.devices.count;
        if self.expects_kicks.take() {
            self.devices.active().for_each(Device::disable_kicks);
            self.take_kicks(now);
        } else if has_parked_devices && now >= self.kicks_checked_at + KICK_CHECK_INTERVAL {
            self.take_kicks(now);
        }
        if self.group.inquiries.take() {
            self.devices.all().for_each(Device::answer_questions);
        }
        if self.next_condition_check.is_none_or(|due| now >= due) {
            self.next_condition_check = Some(now + CONDITION_CHECK_INTERVAL);
            self.devices.all().for_each(Device::check_conditions);
        }
        let has_completions = self.take_completions(now);
        // A device that waits for the driver stays active, so the list of waiters is not consulted.
        self.driver.schedule_retries();
        let has_worked = self.serve_active(has_completions, now);
        self.finish_shutdown(now);
        has_worked || has_completions
    }

    /// The runner calls this just before it sleeps, so it also asks the guests to kick until the
    /// next poll.
    fn deadline(&self) -> Option<Instant> {
        self.expects_kicks.set(true);
        if self.devices.active().any(Device::enable_kicks) {
            return Some(self.polled_at);
        }
        [self.driver.deadline(self.polled_at), self.next_condition_check, self.stop_by]
            .into_iter()
            .flatten()
            .min()
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.group.kicks.as_fd())
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        self.close();
        self.group.join_all();
    }
}

impl fmt::Debug for Gateway {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Gateway").field("devices", &self.devices.count).finish_non_exhaustive()
    }
}
