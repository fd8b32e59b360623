//! Opening a segment and finding its ports.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::control_area::ControlArea;
use crate::host::Host;
use crate::layout::port;
use crate::state::Phase;
use crate::{Error, Geometry, Port, PortOptions};

/// The address of a port. It stays good while peers come and go behind it.
///
/// When every port has a name, a new name takes a port that nobody needs: one that no peer holds, no
/// request or route involves, and whose address no open [`Segment`] has given out through
/// [`find`](Segment::find) or [`Port::id`]. A port that was [plugged](Port::plug) in front of another
/// is needed for as long as that one is, since a sender may still have the old route.
///
/// As the last resort, a segment reuses a port that it has let go itself, if that had no
/// [identity](PortOptions::identity). The address that [`Port::id`] gave then leads to the new peer. So
/// to send to a port that you may let go, use `find`.
///
/// # Examples
/// ```
#[doc = include_str!("example_ports.txt")]
/// assert_eq!(segment.find("server"), Some(server.port().id()));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PortId(pub(crate) u8);

impl PortId {
    pub(crate) fn index(self) -> usize {
        self.0.into()
    }
}

/// A look at one port.
///
/// # Examples
/// ```
#[doc = include_str!("example_ports.txt")]
/// let ping = client.alloc(0).ok_or("no request")?;
/// client.submit(ping, target, 0);
/// client.flush();
/// let ports = segment.ports();
/// let backlog = ports.iter().map(|port| (port.name.as_str(), port.queued));
/// assert!(backlog.eq([("server", 1), ("client", 0)]));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PortInfo {
    /// Its address. To keep that for later, [find](Segment::find) the port.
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
///
/// The examples of this crate's methods begin with these lines, which they hide.
///
/// # Examples
/// ```
/// use xseg::{Geometry, PortOptions, Segment};
///
/// let run_dir = tempfile::tempdir()?;
/// let segment = Segment::open_with(&run_dir, Geometry::new(4, 4, 65536)?)?;
/// let mut server = segment.bind("server", &PortOptions::default())?.endpoint()?;
/// let mut client = segment.bind("client", &PortOptions::default().buffers(8192))?.endpoint()?;
/// let target = server.port().id();
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Segment(pub(crate) Arc<ControlArea>);

impl Segment {
    /// Opens the segment in `run_dir`, first creating either if it is absent.
    ///
    /// # The mapped file
    /// The segment is the file `segment` in `run_dir`, mapped into memory, and Rust cannot check what is
    /// done to a file. Shortening it kills every peer with `SIGBUS`. Writing to it races with their copies,
    /// which is undefined behaviour, even from safe code. So leave the file alone while any process has it
    /// open; removing it does no harm to memory. To keep other users from it, this refuses a directory that is theirs
    /// or that everybody can write, and takes their permission to write the file away.
    ///
    /// # Errors
    /// [`Error::NotPrivate`] for such a directory, [`Error::Incompatible`] if running peers use a
    /// segment that this build cannot read, and [`Error::Io`].
    ///
    /// # Examples
    /// ```
    /// let run_dir = tempfile::tempdir()?;
    /// let segment = xseg::Segment::open(&run_dir)?;
    /// assert!(segment.ports().is_empty());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn open(run_dir: impl AsRef<Path>) -> Result<Self, Error> {
        Self::open_with(run_dir, Geometry::default())
    }

    /// Like [`open`](Self::open). `geometry` counts only if this call creates the segment.
    ///
    /// # The mapped file
    /// Nothing else may write to the file `segment` or shorten it while it is open; see
    /// [`open`](Self::open).
    ///
    /// # Errors
    /// Those of [`open`](Self::open).
    ///
    /// # Examples
    /// ```
    /// use xseg::{Geometry, Segment};
    ///
    /// let (run_dir, small) = (tempfile::tempdir()?, Geometry::new(4, 16, 65536)?);
    /// let _creator = Segment::open_with(&run_dir, small)?;
    /// assert_eq!(Segment::open(&run_dir)?.geometry(), small);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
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
    ///
    /// # Errors
    /// [`Error::PortName`], [`Error::PortBusy`], [`Error::NoFreePort`] or [`Error::Identity`].
    /// [`Error::Limit`] if `options` ask for more than a port has, and [`Error::Io`] if the memory
    /// cannot be reserved.
    ///
    /// # Examples
    /// ```
    #[doc = include_str!("example_ports.txt")]
    /// let busy = segment.bind("server", &PortOptions::default());
    /// assert!(matches!(busy, Err(Error::PortBusy(_))));
    /// drop(server);
    /// assert_eq!(segment.bind("server", &PortOptions::default())?.id(), target);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn bind(&self, name: &str, options: &PortOptions) -> Result<Port, Error> {
        Port::bind(self, name, options)
    }

    /// Binds the first free one of `prefix.0`, `prefix.1` and so on: for peers that only send.
    ///
    /// # Errors
    /// Those of [`bind`](Self::bind), but for `PortBusy`.
    ///
    /// # Examples
    /// ```
    #[doc = include_str!("example_ports.txt")]
    /// let _first = segment.bind_any("tool", &PortOptions::default())?;
    /// let second = segment.bind_any("tool", &PortOptions::default())?;
    /// assert_eq!(segment.find("tool.1"), Some(second.id()));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn bind_any(&self, prefix: &str, options: &PortOptions) -> Result<Port, Error> {
        for number in 0..self.0.geometry.ports {
            match self.bind(&format!("{prefix}.{number}"), options) {
                Err(Error::PortBusy(_)) => {}
                result => return result,
            }
        }
        Err(Error::NoFreePort(self.0.geometry.ports))
    }

    /// The port called `name`, if a peer has bound it before. While none holds it, requests wait.
    ///
    /// # Examples
    /// ```
    #[doc = include_str!("example_ports.txt")]
    /// drop(server);
    /// assert_eq!([segment.find("server"), segment.find("nobody")], [Some(target), None]);
    /// assert!(!segment.is_alive(target));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn find(&self, name: &str) -> Option<PortId> {
        self.0.find_and_keep(name)
    }

    /// Whether a running peer holds the port.
    pub fn is_alive(&self, id: PortId) -> bool {
        self.0.has(id) && self.0.host.is_alive(id)
    }

    /// Every port that has a name.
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
                name: control.name(id),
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
    ///
    /// # Examples
    /// ```
    #[doc = include_str!("example_ports.txt")]
    /// let ping = client.alloc(0).ok_or("no request")?;
    /// client.submit(ping, target, 0);
    /// client.flush();
    /// client.port().abandon(); // As if it were killed.
    /// drop(client);
    /// segment.reap();
    /// assert!(server.receive().is_none(), "a dead peer's request is withdrawn");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn reap(&self) {
        self.0.reap();
    }

    /// Declares that the dead peer behind a port will not return and holds nothing of value:
    /// traffic diverted to it flows around it again.
    ///
    /// # Errors
    /// [`Error::PortBusy`] if the peer is alive, and [`Error::Limit`] if the port is not in this
    /// segment.
    ///
    /// # Examples
    /// ```
    #[doc = include_str!("example_ports.txt")]
    /// let cache = segment.bind("cache", &PortOptions::default())?;
    /// cache.plug(target)?;
    /// let id = cache.id();
    /// drop(cache);
    /// assert_eq!(segment.ports()[0].route, Some(id));
    /// segment.retire(id)?;
    /// assert_eq!(segment.ports()[0].route, None);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn retire(&self, id: PortId) -> Result<(), Error> {
        let control = &self.0;
        let lock = control.host.lock_directory()?;
        if !control.has(id) {
            return Err(Error::Limit("the port to retire is not in this segment"));
        }
        if self.is_alive(id) {
            return Err(Error::PortBusy(control.name(id)));
        }
        control.port(id)[port::FLAGS].fetch_and(!port::FINISHES_WRITES, Relaxed);
        control.unplug(id);
        control.bury_the_dead(&lock);
        Ok(())
    }
}
