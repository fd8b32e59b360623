//! The peer that serves some devices' rings on one thread.

use std::cell::Cell;
use std::collections::HashMap;
use std::fmt;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use runtime::ClientDescriptors;
use rustix::event::{Timespec, epoll};
use vlmcd::{Inquiries, Volumes};
use xseg::{Endpoint, Peer};

use crate::block::serial_number;
use crate::device::Device;
use crate::doorman::Doorman;
use crate::engine::Engine;
use crate::{Control, Error, Listener};

/// How often a driver that is short is asked again.
const RETRY: Duration = Duration::from_millis(10);
/// For requests in flight when the server shuts down.
const SHUTDOWN_TIME: Duration = Duration::from_secs(5);
const KICKS_PER_WAKE: usize = 64;
/// What QEMU needs for a disk of four queues. Each device keeps this many from other clients, as
/// long as that leaves them half.
const DESCRIPTORS_PER_DEVICE: usize = 16;

/// Deals `listeners` out to one gateway for each of `threads`, and starts answering front ends.
/// Each socket takes them once its volume has been opened, which needs the manager to run.
/// A gateway takes a port's memory, so there are never more gateways than listeners.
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
    let mut hands: Vec<Vec<Listener>> = Vec::new();
    for (index, listener) in listeners.into_iter().enumerate() {
        match hands.get_mut(index % threads) {
            Some(hand) => hand.push(listener),
            None => hands.push(vec![listener]),
        }
    }
    let gateways = hands.into_iter().map(|listeners| Gateway::new(listeners, volumes, reserved));
    let mut gateways = gateways.collect::<Result<Vec<_>, _>>()?;
    let control = Control(gateways.iter().flat_map(|gateway| gateway.devices.clone()).collect());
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
/// then answered in the round after the one that took the request.
///
/// Dropping it without [`Control::shut_down`] is like a kill: the next server finishes the requests
/// in flight.
pub struct Gateway {
    control: Control,
    devices: Vec<Arc<Device>>,
    doormen: Vec<JoinHandle<()>>,
    inquiries: Inquiries,
    engine: Engine,
    /// Reports the edges of the kick descriptors, which therefore never have to be read.
    kicks: Arc<OwnedFd>,
    /// Whether the drivers have been asked to kick since the last round.
    expects_kicks: Cell<bool>,
    now: Instant,
    rounds: usize,
    /// When the requests that remain are left to the next server, once shutdown has begun.
    stop_by: Option<Instant>,
}

impl Gateway {
    fn new(listeners: Vec<Listener>, volumes: &Volumes, reserved: usize) -> Result<Self, Error> {
        let mut engine = Engine::new(volumes, listeners.len())?;
        let kicks = epoll::create(epoll::CreateFlags::CLOEXEC);
        let mut this = Self {
            control: Control(Arc::default()),
            devices: Vec::new(),
            doormen: Vec::new(),
            inquiries: Inquiries::new(engine.driver.endpoint().waker()),
            engine,
            kicks: Arc::new(kicks.map_err(|errno| Error::Watch(errno.into()))?),
            expects_kicks: Cell::new(false),
            now: Instant::now(),
            rounds: 0,
            stop_by: None,
        };
        for listener in listeners {
            let device = Arc::new(Device::new(listener, this.endpoint().waker(), &this.inquiries));
            let doorman = Doorman::start(&device, volumes, &this.kicks, reserved);
            this.doormen.push(doorman.map_err(Error::Watch)?);
            this.devices.push(device);
        }
        Ok(this)
    }

    /// Goes back to polling. Which ring was kicked does not matter, since all are looked at.
    fn decline_kicks(&self) {
        self.devices.iter().for_each(|device| device.decline_kicks());
        let mut events = [MaybeUninit::uninit(); KICKS_PER_WAKE];
        // Events that stay behind only cut the next sleep short.
        let _ = epoll::wait(&self.kicks, &mut events, Some(&Timespec::default()));
    }

    fn land_jobs(&mut self, now: Instant) -> bool {
        let mut landed = false;
        while let Some((ticket, done)) = self.engine.poll(now) {
            // With no queue, the front end has gone. The next one waits for this job.
            let mut state = self.devices[ticket.device].state.lock();
            if let Some((queue, memory)) = state.queue(ticket.queue) {
                queue.land(ticket, done, memory);
            }
            landed = true;
        }
        landed
    }

    fn wind_down(&mut self, now: Instant) {
        if !self.devices.iter().all(|device| device.is_closing() && !device.is_closed()) {
            return;
        }
        let stop_by = *self.stop_by.get_or_insert(now + SHUTDOWN_TIME);
        if now >= stop_by || self.devices.iter().all(|device| device.is_idle()) {
            self.close();
        }
    }

    fn close(&mut self) {
        self.stop_by = None;
        // A front end that is hung up on comes straight back, and should find nobody here.
        self.devices.iter().for_each(|device| device.entrance.close());
        self.devices.iter().for_each(|device| device.close());
        self.control.wake_all();
    }
}

impl Peer for Gateway {
    fn endpoint(&mut self) -> &mut Endpoint {
        self.engine.driver.endpoint()
    }

    fn poll(&mut self, now: Instant) -> bool {
        (self.now, self.rounds) = (now, self.rounds.wrapping_add(1));
        if self.expects_kicks.take() {
            self.decline_kicks();
        }
        if self.inquiries.take() {
            self.devices.iter().for_each(|device| device.answer_questions());
        }
        let landed = self.land_jobs(now);
        self.engine.short = false;
        let (count, mut worked) = (self.devices.len(), landed);
        let first = self.rounds % count;
        for index in (first..count).chain(0..first) {
            worked |=
                self.devices[index].serve(index, self.rounds / count, landed, &mut self.engine);
        }
        self.wind_down(now);
        worked
    }

    /// Whoever asks this is about to sleep, so the guests are told to kick until the next poll.
    fn deadline(&self) -> Option<Instant> {
        self.expects_kicks.set(true);
        if self.devices.iter().any(|device| device.ask_for_kicks()) {
            return Some(self.now);
        }
        let retry = self.engine.short.then(|| self.now + RETRY);
        [self.engine.driver.deadline(), retry, self.stop_by].into_iter().flatten().min()
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.kicks.as_fd())
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        self.close();
        // A thread that panicked has said so already.
        self.doormen.drain(..).for_each(|thread| _ = thread.join());
    }
}

impl fmt::Debug for Gateway {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Gateway").field("devices", &self.devices.len()).finish_non_exhaustive()
    }
}
