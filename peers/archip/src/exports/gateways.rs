//! Opening and closing an export's socket in the running gateways.

use std::path::PathBuf;

use anyhow::ensure;
use nbd::Address;
use parking_lot::Mutex;
use runtime::ClientDescriptors;
use vlmcd::Volumes;

use super::access;
use super::export::{Record, Socket};
use crate::thread_group::PeerInbox;

pub(crate) struct Gateways {
    pub(crate) nbd: nbd::Control,
    pub(crate) vhost: vhost::Control,
    pub(crate) volumes: Volumes,
    /// The threads that have no vhost-user gateway yet.
    pub(crate) free_threads: Mutex<Vec<PeerInbox>>,
}

/// An export's socket, from when it is made until it is closed.
pub(super) struct OpenSocket {
    place: Place,
    pub(super) uri: Option<String>,
    pub(super) warning: Option<String>,
    _descriptor: ClientDescriptors,
}

enum Place {
    Nbd(Address),
    VhostUser(PathBuf),
}

impl OpenSocket {
    fn new(place: Place, descriptor: ClientDescriptors) -> Self {
        Self { place, uri: None, warning: None, _descriptor: descriptor }
    }

    /// Over TCP: the address, with the host's name resolved and the port that the system chose.
    pub(super) fn tcp_address(&self) -> Option<String> {
        match &self.place {
            Place::Nbd(address @ Address::Tcp(_)) => Some(address.to_string()),
            _ => None,
        }
    }
}

/// The warning for a listener that other hosts can reach. They can then do `what`.
pub(crate) fn network_warning(listener: &nbd::Listener, what: &str) -> Option<String> {
    listener.is_open_to_network().then(|| {
        format!(
            "NBD listens beyond loopback on {}, with no TLS or authentication: whoever reaches it \
             can {what}",
            listener.address()
        )
    })
}

impl Gateways {
    pub(super) fn open(&self, Record { volume_id, export }: &Record) -> anyhow::Result<OpenSocket> {
        let mut descriptor = ClientDescriptors::default();
        ensure!(descriptor.resize(1), "no file descriptor is left; raise the server's `ulimit -n`");
        let access = access::resolve(export.owner.as_ref(), export.mode)?;
        let address = match &export.socket {
            Socket::NbdUnix(path) => Address::Unix(path.into()),
            Socket::NbdTcp(address) => address.parse()?,
            Socket::VhostUser(path) => {
                let device = vhost::Export::new(&export.name, path)?
                    .with_id(*volume_id)
                    .with_read_only(export.read_only)
                    .with_serial(export.serial_or_name())
                    .with_access(access);
                let place = Place::VhostUser(self.add_device(&device)?);
                return Ok(OpenSocket::new(place, descriptor));
            }
        };
        let mut only = nbd::Export::new(*volume_id, &export.name);
        (only.read_only, only.description) = (export.read_only, export.serial.clone());
        let listener = nbd::Listener::bind_export(&address, access, only)?;
        let verbs = if export.read_only { "read" } else { "read and write" };
        let open = OpenSocket {
            uri: Some(listener.uri("")),
            warning: network_warning(&listener, &format!("{verbs} volume {:?}", export.name)),
            ..OpenSocket::new(Place::Nbd(listener.address().clone()), descriptor)
        };
        self.nbd.add(listener)?;
        open.warning.iter().for_each(|warning| tracing::warn!("{warning}"));
        Ok(open)
    }

    /// Returns the path by which the gateways know the device.
    fn add_device(&self, device: &vhost::Export) -> anyhow::Result<PathBuf> {
        let listener = vhost::Listener::bind(device)?;
        let path = listener.export().path().to_owned();
        if let Some(gateway) = self.vhost.add(listener, &self.volumes)? {
            let thread = self.free_threads.lock().pop();
            thread.expect("there are no more gateways than threads").add(Box::new(gateway));
        }
        Ok(path)
    }

    /// Returns false, and does nothing, if the socket has clients and `force` is not set.
    pub(super) fn close(&self, socket: &OpenSocket, force: bool) -> bool {
        match &socket.place {
            Place::Nbd(address) => self.nbd.remove(address, force),
            Place::VhostUser(path) => self.vhost.remove(path, force),
        }
    }

    /// Whether the socket's file has been deleted or replaced, so that no new client can reach it.
    pub(super) fn has_lost_its_file(&self, socket: &OpenSocket) -> bool {
        match &socket.place {
            Place::Nbd(address) => self.nbd.has_lost_its_file(address),
            Place::VhostUser(path) => self.vhost.has_lost_its_file(path),
        }
    }

    pub(super) fn warning_on_adding(&self, socket: &OpenSocket) -> Option<String> {
        match &socket.place {
            Place::Nbd(_) => socket.warning.clone(),
            Place::VhostUser(path) => self.vhost.warning(path),
        }
    }

    /// Why the socket takes no new client, if it takes none.
    pub(super) fn refusal(&self, socket: &OpenSocket) -> Option<String> {
        if self.has_lost_its_file(socket) {
            let cause =
                "its file has been deleted or replaced, and is made again once it has no client";
            return Some(cause.to_owned());
        }
        match &socket.place {
            Place::Nbd(_) => None,
            Place::VhostUser(path) => self.vhost.refusal(path),
        }
    }

    pub(super) fn clients(&self, socket: &OpenSocket) -> usize {
        match &socket.place {
            Place::Nbd(address) => self.nbd.connections_to(address),
            Place::VhostUser(path) => self.vhost.is_connected(path).into(),
        }
    }
}
