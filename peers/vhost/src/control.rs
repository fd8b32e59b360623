//! The handle by which other threads watch and stop the gateways.

use std::sync::Arc;

use crate::device::Device;

/// Watches and stops a server's [`Gateway`](crate::Gateway)s, from any thread.
#[derive(Clone, Debug)]
pub struct Control(Arc<[Arc<Device>]>);

impl Control {
    pub(crate) fn new(devices: Arc<[Arc<Device>]>) -> Self {
        Self(devices)
    }

    /// How many front ends are connected.
    pub fn connections(&self) -> usize {
        self.0.iter().filter(|device| device.is_connected()).count()
    }

    /// The current problems that an operator should know of, one line each: a guest whose volume
    /// has another writer, or cannot be opened.
    pub fn problems(&self) -> Vec<String> {
        self.0.iter().filter_map(|device| device.problem()).collect()
    }

    /// Whether every device has tried to open its volume once. Those that succeeded now accept
    /// front ends.
    pub fn has_started(&self) -> bool {
        self.0.iter().all(|device| device.has_started())
    }

    /// Makes the gateways refuse new front ends, finish the handshakes and the requests that have
    /// begun, for 5 s at most, and then hang up. The other requests stay in the guests' rings for
    /// the next server.
    ///
    /// This returns at once. Keep the gateways running until [`is_stopped`](Self::is_stopped).
    pub fn shut_down(&self) {
        self.0.iter().for_each(|device| device.begin_closing());
    }

    /// Whether every gateway has shut down or been dropped. They are all woken when this turns
    /// true, so it can end their runners.
    pub fn is_stopped(&self) -> bool {
        self.0.iter().all(|device| device.is_closed())
    }

    pub(crate) fn wake_all(&self) {
        self.0.iter().for_each(|device| device.wake_gateway());
    }
}
