//! The peer that serves the rings of some devices on one thread.

use std::cell::Cell;
use std::collections::HashMap;
use std::fmt;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use gateway::Sharing;
use runtime::ClientDescriptors;
use rustix::event::{Timespec, epoll};
use vlmcd::{Inquiries, Volumes};
use xseg::{Endpoint, Peer};

use crate::block::serial_number;
use crate::connection_thread::ConnectionThread;
use crate::control::Control;
use crate::device::Device;
use crate::error::Error;
use crate::listener::Listener;
use crate::queue::Driver;

/// How long a shutdown waits for the requests in flight.
const SHUTDOWN_TIME: Duration = Duration::from_secs(5);
const KICKS_PER_WAKE: usize = 64;
/// The file descriptors that QEMU needs for a disk of four queues. Each device reserves this many,
/// unless all devices together would then take more than half of what clients may use.
const DESCRIPTORS_PER_DEVICE: usize = 16;

/// Divides `listeners` among one gateway for each of `threads`, and starts a connection thread for
/// each listener.
///
/// A socket accepts front ends once its volume has been opened, for which vlmcd's manager must be
/// running. Each gateway takes a port's memory, so there are never more gateways than listeners.
pub fn gateways(
    listeners: impl IntoIterator<Item = Listener>,
    volumes: &Volumes,
    threads: usize,
) -> Result<(Vec<Gateway>, Control), Error> {
    if threads == 0 {
        return Err(Error::NoThreads);
    }
    let listeners = Vec::from_iter(listeners);
    warn_of_equal_serial_numbers(&listeners);
    let share = (ClientDescriptors::survey() / 2).checked_div(listeners.len()).unwrap_or(0);
    let reserved = share.min(DESCRIPTORS_PER_DEVICE);
    let mut groups: Vec<Vec<Listener>> = Vec::new();
    for (index, listener) in listeners.into_iter().enumerate() {
        match groups.get_mut(index % threads) {
            Some(group) => group.push(listener),
            None => groups.push(vec![listener]),
        }
    }
    let gateways = groups.into_iter().map(|listeners| Gateway::new(listeners, volumes, reserved));
    let mut gateways = gateways.collect::<Result<Vec<_>, _>>()?;
    let control =
        Control::new(gateways.iter().flat_map(|gateway| gateway.devices.clone()).collect());
    gateways.iter_mut().for_each(|gateway| gateway.control = control.clone());
    Ok((gateways, control))
}

fn warn_of_equal_serial_numbers(listeners: &[Listener]) {
    let mut names = HashMap::new();
    for name in listeners.iter().map(|listener| listener.export().volume()) {
        let serial = serial_number(name);
        let first = *names.entry(serial).or_insert(name);
        if first != name {
            tracing::warn!(
                "volumes {first:?} and {name:?} have the same serial number, {:?}, so a guest with \
                 both cannot tell them apart by it; let the names differ in their first 20 bytes",
                String::from_utf8_lossy(&serial).trim_end_matches('\0')
            );
        }
    }
}

/// A peer that serves guests' queues. Run it before a cache worker on the same thread: a hit is
/// then answered in the poll after the one that took the request.
///
/// Dropping it without [`Control::shut_down`] is like a kill: the next server finishes the requests
/// in flight.
pub struct Gateway {
    control: Control,
    devices: Vec<Arc<Device>>,
    connection_threads: Vec<JoinHandle<()>>,
    inquiries: Inquiries,
    driver: Driver,
    /// An epoll instance with every ring's kick eventfd. They are edge-triggered, so they never
    /// have to be read.
    kicks: Arc<OwnedFd>,
    /// Whether the guests have been asked to kick since the last poll.
    expects_kicks: Cell<bool>,
    polled_at: Instant,
    polls: usize,
    /// When the remaining requests are left to the next server. It is set once shutdown has begun.
    stop_by: Option<Instant>,
}

impl Gateway {
    fn new(listeners: Vec<Listener>, volumes: &Volumes, reserved: usize) -> Result<Self, Error> {
        let mut driver = Driver::new(volumes, listeners.len(), Sharing::Pooled)?;
        let kicks = epoll::create(epoll::CreateFlags::CLOEXEC);
        let mut this = Self {
            control: Control::new(Arc::default()),
            devices: Vec::new(),
            connection_threads: Vec::new(),
            inquiries: Inquiries::new(driver.endpoint().waker()),
            driver,
            kicks: Arc::new(kicks.map_err(|errno| Error::Watch(errno.into()))?),
            expects_kicks: Cell::new(false),
            polled_at: Instant::now(),
            polls: 0,
            stop_by: None,
        };
        for listener in listeners {
            let device = Arc::new(Device::new(listener, this.endpoint().waker(), &this.inquiries));
            let thread = ConnectionThread::start(&device, volumes, &this.kicks, reserved);
            this.connection_threads.push(thread.map_err(Error::Watch)?);
            this.devices.push(device);
        }
        Ok(this)
    }

    /// Goes back to polling, and discards the kicks that have come. Which ring was kicked does not
    /// matter, since every poll checks them all.
    fn disable_kicks(&self) {
        self.devices.iter().for_each(|device| device.disable_kicks());
        let mut events = [MaybeUninit::uninit(); KICKS_PER_WAKE];
        // If any events are left over, they only end the next sleep early.
        let _ = epoll::wait(&self.kicks, &mut events, Some(&Timespec::default()));
    }

    /// Passes the completed jobs to their devices, and returns whether there were any.
    fn take_completions(&mut self, now: Instant) -> bool {
        let mut has_completions = false;
        while let Some(completion) = self.driver.next_completion(now) {
            self.devices[completion.client].complete(&completion);
            if let Some(piece) = completion.piece {
                self.driver.release(completion.client, piece);
            }
            has_completions = true;
        }
        has_completions
    }

    /// During shutdown, closes the devices once they are idle, or their time is up.
    fn finish_shutdown(&mut self, now: Instant) {
        let is_shutting_down = self.devices.iter().all(|it| it.is_closing() && !it.is_closed());
        if !is_shutting_down {
            return;
        }
        let stop_by = *self.stop_by.get_or_insert(now + SHUTDOWN_TIME);
        if now >= stop_by || self.devices.iter().all(|device| device.is_idle()) {
            self.close();
        }
    }

    fn close(&mut self) {
        self.stop_by = None;
        // Close the sockets first. A front end reconnects as soon as it is hung up on, and that
        // must be refused.
        self.devices.iter().for_each(|device| device.socket.close());
        self.devices.iter().for_each(|device| device.close());
        self.control.wake_all();
    }
}

impl Peer for Gateway {
    fn endpoint(&mut self) -> &mut Endpoint {
        self.driver.endpoint()
    }

    fn poll(&mut self, now: Instant) -> bool {
        (self.polled_at, self.polls) = (now, self.polls.wrapping_add(1));
        if self.expects_kicks.take() {
            self.disable_kicks();
        }
        if self.inquiries.take() {
            self.devices.iter().for_each(|device| device.answer_questions());
        }
        let has_completions = self.take_completions(now);
        // Every device is served in every poll, so the driver's list of waiters is not consulted.
        self.driver.schedule_retries();
        // The device that goes first changes with each poll, and its first queue with each lap.
        let count = self.devices.len();
        let (first, lap) = (self.polls % count, self.polls / count);
        let mut has_worked = has_completions;
        for index in (first..count).chain(0..first) {
            has_worked |= self.devices[index].serve(index, lap, has_completions, &mut self.driver);
        }
        self.finish_shutdown(now);
        has_worked
    }

    /// The runner calls this just before it sleeps, so it also asks the guests to kick until the
    /// next poll.
    fn deadline(&self) -> Option<Instant> {
        self.expects_kicks.set(true);
        if self.devices.iter().any(|device| device.enable_kicks()) {
            return Some(self.polled_at);
        }
        self.driver.deadline(self.polled_at).into_iter().chain(self.stop_by).min()
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.kicks.as_fd())
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        self.close();
        // The result is ignored: a thread that panicked has printed its message already.
        self.connection_threads.drain(..).for_each(|thread| _ = thread.join());
    }
}

impl fmt::Debug for Gateway {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Gateway").field("devices", &self.devices.len()).finish_non_exhaustive()
    }
}
