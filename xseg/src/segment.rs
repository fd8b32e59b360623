//! Opening a segment and finding its ports.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};

use crate::control_area::ControlArea;
use crate::host::Host;
use crate::layout::port;
use crate::state::Phase;
use crate::{Error, Geometry, Port, PortOptions};

const NAME_BYTES: usize = port::NAME_WORDS * 8;

/// The address of a port. It stays good while peers come and go behind it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PortId(pub(crate) u8);

impl PortId {
    pub(crate) fn index(self) -> usize {
        self.0.into()
    }
}

/// A look at one port.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PortInfo {
    /// Its address.
    pub id: PortId,
    /// Its name.
    pub name: String,
    /// Whether a running peer holds it.
    pub alive: bool,
    /// Whether every request sent by an earlier, dead holder has come back.
    pub settled: bool,
    /// The port that is plugged in front of it.
    pub route: Option<PortId>,
    /// How many of its own requests are out.
    pub sent: usize,
    /// How many requests wait for it to accept them.
    pub queued: usize,
    /// How many requests it is serving.
    pub held: usize,
    /// How much buffer memory it has reserved.
    pub buffer_bytes: u64,
}

/// The shared memory through which the peers of one run directory talk. Clones share a mapping.
#[derive(Clone, Debug)]
pub struct Segment(pub(crate) Arc<ControlArea>);

impl Segment {
    /// Opens the segment in `run_dir`, first creating either if it is absent.
    pub fn open(run_dir: impl AsRef<Path>) -> Result<Self, Error> {
        Self::open_with(run_dir, Geometry::default())
    }

    /// Like [`open`](Self::open). `geometry` counts only if this call creates the segment.
    pub fn open_with(run_dir: impl AsRef<Path>, geometry: Geometry) -> Result<Self, Error> {
        Ok(Self(Arc::new(ControlArea::new(Host::open(run_dir.as_ref(), geometry)?))))
    }

    /// The directory that the segment was opened in.
    #[cfg(not(archip_loom))]
    pub fn run_dir(&self) -> &Path {
        self.0.host.run_dir()
    }

    /// The segment's dimensions.
    pub fn geometry(&self) -> Geometry {
        self.0.geometry
    }

    /// Becomes the peer behind port `name`. Requests that a dead predecessor had accepted are
    /// delivered again.
    pub fn bind(&self, name: &str, options: &PortOptions) -> Result<Port, Error> {
        Port::bind(self, name, options)
    }

    /// Binds the first free one of `prefix.0`, `prefix.1` and so on: for peers that only send.
    pub fn bind_any(&self, prefix: &str, options: &PortOptions) -> Result<Port, Error> {
        for number in 0..self.0.geometry.ports {
            match self.bind(&format!("{prefix}.{number}"), options) {
                Err(Error::PortBusy(_)) => {}
                result => return result,
            }
        }
        Err(Error::NoFreePort(self.0.geometry.ports))
    }

    /// The port called `name`, if a peer has ever bound it. While none holds it, requests wait.
    pub fn find(&self, name: &str) -> Option<PortId> {
        self.0.named_ports().find(|&id| self.name(id) == name)
    }

    /// Whether a running peer holds the port.
    pub fn is_alive(&self, id: PortId) -> bool {
        self.0.has(id) && self.0.host.is_alive(id)
    }

    /// Every port that has ever been bound.
    pub fn ports(&self) -> Vec<PortInfo> {
        let control = &self.0;
        let travelling: Vec<_> = control.travelling().collect();
        let describe = |id| {
            let at = |phase| {
                let here = travelling.iter().filter(|(_, state)| state.phase() == phase);
                here.filter(|(request, state)| state.holder(control.owner(*request)) == id).count()
            };
            let (alive, flags) = (self.is_alive(id), control.flags(id));
            PortInfo {
                id,
                name: self.name(id),
                alive,
                settled: flags & port::UNSETTLED == 0 && (alive || flags & port::BOUND == 0),
                route: control.link(id, port::ROUTE),
                sent: travelling
                    .iter()
                    .filter(|(request, _)| control.owner(*request) == id)
                    .count(),
                queued: at(Phase::Queued),
                held: at(Phase::Held),
                buffer_bytes: control.port(id)[port::RESERVED_BYTES].load(Relaxed),
            }
        };
        control.named_ports().map(describe).collect()
    }

    /// Takes back what dead peers held. It neither waits nor allocates. A [`Runner`] calls it
    /// every second; a program that uses none should, while it waits for replies.
    ///
    /// [`Runner`]: crate::Runner
    pub fn reap(&self) {
        self.0.reap();
    }

    /// Declares that the dead peer behind a port will not return and holds nothing of value:
    /// traffic diverted to it flows around it again. It fails if the peer is alive.
    pub fn retire(&self, id: PortId) -> Result<(), Error> {
        let control = &self.0;
        let lock = control.host.lock_directory()?;
        if !control.has(id) {
            return Err(Error::Limit("the port to retire is not in this segment"));
        }
        if self.is_alive(id) {
            return Err(Error::PortBusy(self.name(id)));
        }
        control.port(id)[port::FLAGS].fetch_and(!port::FINISHES_WRITES, Release);
        control.unplug(id);
        control.bury_the_dead(&lock);
        Ok(())
    }

    pub(crate) fn name(&self, id: PortId) -> String {
        if !self.0.has(id) {
            return String::new();
        }
        let words = &self.0.port(id)[port::NAME..][..port::NAME_WORDS];
        let bytes = words.iter().flat_map(|word| word.load(Relaxed).to_le_bytes());
        bytes.take_while(|&byte| is_name_byte(byte)).map(char::from).collect()
    }

    /// Finds the port, or gives the name to an unused one. The caller holds the directory's lock.
    pub(crate) fn find_or_name(&self, name: &str) -> Result<PortId, Error> {
        if !(1..=NAME_BYTES).contains(&name.len()) || !name.bytes().all(is_name_byte) {
            return Err(Error::PortName(name.to_owned()));
        }
        if let Some(id) = self.find(name) {
            return Ok(id);
        }
        let control = &self.0;
        let mut all = (0..control.geometry.ports).map(|index| PortId(index as u8));
        let id = all.find(|&id| control.flags(id) & port::NAMED == 0);
        let id = id.ok_or(Error::NoFreePort(control.geometry.ports))?;
        let mut padded = [[0; 8]; port::NAME_WORDS];
        padded.as_flattened_mut()[..name.len()].copy_from_slice(name.as_bytes());
        for (word, bytes) in control.port(id)[port::NAME..].iter().zip(padded) {
            word.store(u64::from_le_bytes(bytes), Relaxed);
        }
        control.port(id)[port::FLAGS].store(port::NAMED, Release);
        Ok(id)
    }
}

fn is_name_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b".-_".contains(&byte)
}
