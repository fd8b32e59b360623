//! Making the gateways, and the handle by which other threads change, watch and stop them.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use runtime::{ClientDescriptors, ListenError};
use vlmcd::Volumes;

use crate::device::Device;
use crate::error::Error;
use crate::event_loop::Gateway;
use crate::group::Groups;
use crate::listener::{Export, Listener};

/// The file descriptors that QEMU needs for a disk of four queues. Each device reserves this many,
/// unless all devices together would then take more than half of what clients may use.
const DESCRIPTORS_PER_DEVICE: usize = 16;
/// How many devices a gateway has room for, beside those that it may start with.
const ADDED_DEVICES: usize = 1024;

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
    let reservable = ClientDescriptors::survey() / 2;
    let reserved = reservable.checked_div(listeners.len()).unwrap_or(0).min(DESCRIPTORS_PER_DEVICE);
    let control = Control {
        groups: Arc::default(),
        is_stopping: Arc::default(),
        threads,
        devices_per_gateway: listeners.len() + ADDED_DEVICES,
        reservable,
    };
    let mut gateways = Vec::new();
    for listener in listeners {
        gateways.extend(control.add_reserving(listener, volumes, |_| reserved)?);
    }
    Ok((gateways, control))
}

/// Changes, watches and stops a server's [`Gateway`]s, from any thread.
#[derive(Clone, Debug)]
pub struct Control {
    groups: Arc<Groups>,
    is_stopping: Arc<AtomicBool>,
    threads: usize,
    devices_per_gateway: usize,
    /// How many file descriptors the devices may keep for front ends that have yet to come.
    reservable: usize,
}

impl Control {
    /// Gives one more device to the gateway that has the fewest. If every gateway has one, and there
    /// is a thread with none, this makes another gateway. The caller must run that.
    pub fn add(&self, listener: Listener, volumes: &Volumes) -> Result<Option<Gateway>, Error> {
        // The path can be bound again if somebody has deleted a device's socket.
        let path = listener.export().path();
        if self.find(path).is_some() {
            return Err(ListenError::InUse(path.display().to_string()).into());
        }
        self.add_reserving(listener, volumes, |devices| {
            let is_affordable = (devices + 1) * DESCRIPTORS_PER_DEVICE <= self.reservable;
            if is_affordable { DESCRIPTORS_PER_DEVICE } else { 0 }
        })
    }

    /// `reserved` is given the number of devices so far.
    fn add_reserving(
        &self,
        listener: Listener,
        volumes: &Volumes,
        reserved: impl FnOnce(usize) -> usize,
    ) -> Result<Option<Gateway>, Error> {
        let export = listener.export().clone();
        // A gateway locks the list when it is dropped, so this one must outlive the guard.
        let mut gateway = None;
        let mut groups = self.groups.list.lock();
        if self.is_stopping.load(SeqCst) {
            return Err(vlmcd::Error::Stopping.into());
        }
        let loads = Vec::from_iter(groups.iter().map(|it| (it.devices().len(), it.clone())));
        let reserved = reserved(loads.iter().map(|(devices, _)| devices).sum());
        match loads.iter().min_by_key(|(devices, _)| devices) {
            Some((devices, group)) if *devices == 0 || groups.len() == self.threads => {
                group.add(listener, volumes, reserved)?;
            }
            _ => {
                let new =
                    gateway.insert(Gateway::new(volumes, self.devices_per_gateway, &self.groups)?);
                new.group().add(listener, volumes, reserved)?;
                groups.push(new.group().clone());
            }
        }
        drop(groups);
        self.warning_for(&export).inspect(|warning| tracing::warn!("{warning}"));
        Ok(gateway)
    }

    /// Closes the device at `path`, if there is one, and removes its socket. If a front end is
    /// connected, this does nothing and returns false, unless `force` is set.
    pub fn remove(&self, path: &Path, force: bool) -> bool {
        self.groups.all().iter().all(|group| group.remove(path, force))
    }

    fn devices(&self) -> impl Iterator<Item = Arc<Device>> {
        self.groups.all().into_iter().flat_map(|group| group.devices())
    }

    /// How many front ends are connected.
    pub fn connections(&self) -> usize {
        self.devices().filter(|device| device.is_connected()).count()
    }

    /// Whether a front end is connected to the device at `path`.
    pub fn is_connected(&self, path: &Path) -> bool {
        self.find(path).is_some_and(|device| device.is_connected())
    }

    /// Why the device at `path` refuses front ends, while it cannot open its volume.
    pub fn refusal(&self, path: &Path) -> Option<String> {
        self.find(path)?.refusal()
    }

    /// Whether the file of the device at `path` has been deleted or replaced by somebody else.
    pub fn has_lost_its_file(&self, path: &Path) -> bool {
        self.find(path).is_some_and(|device| device.socket.has_lost_its_file())
    }

    /// A warning, if the device at `path` has the serial number of another volume's device.
    pub fn warning(&self, path: &Path) -> Option<String> {
        self.warning_for(&self.find(path)?.export)
    }

    fn warning_for(&self, export: &Export) -> Option<String> {
        let twins = self.devices().filter(|device| device.export.is_mistaken_for(export));
        let twin = &twins.min_by_key(|device| device.export.path().to_owned())?.export;
        Some(format!(
            "volume {:?} has the same serial number as {:?} on {}, so a guest with both cannot tell \
             them apart by it; let the names differ in their first 20 bytes, or give one a serial number",
            export.volume(),
            twin.volume(),
            twin.path().display()
        ))
    }

    fn find(&self, path: &Path) -> Option<Arc<Device>> {
        self.groups.all().iter().find_map(|group| group.find(path))
    }

    /// The current problems that an operator should know of, one line each: a guest whose volume
    /// has another writer, or cannot be opened.
    pub fn problems(&self) -> Vec<String> {
        self.devices().filter_map(|device| device.problem()).collect()
    }

    /// Whether every device has tried to open its volume once. Those that succeeded now accept
    /// front ends.
    pub fn has_started(&self) -> bool {
        self.devices().all(|device| device.has_started())
    }

    /// Makes the gateways refuse new front ends, finish the handshakes and the requests that have
    /// begun, for 5 s at most, and then hang up. The other requests stay in the guests' rings for
    /// the next server.
    ///
    /// This returns at once. Keep the gateways running until [`is_stopped`](Self::is_stopped).
    pub fn shut_down(&self) {
        self.is_stopping.store(true, SeqCst);
        self.groups.all().iter().for_each(|group| group.begin_closing());
    }

    /// Whether every gateway has shut down or been dropped. They are all woken when this turns
    /// true, so it can end their runners.
    pub fn is_stopped(&self) -> bool {
        self.groups.list.lock().iter().all(|group| group.is_closed())
    }
}
