//! A bound port: what one peer's threads share.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use zerocopy::FromZeros;

use crate::arena::Arena;
use crate::control_area::ControlArea;
use crate::host::Lock;
use crate::layout::{PAGE_BYTES, port};
use crate::message::HEADER_WORDS;
use crate::state::Phase;
use crate::sync::{AtomicBool, fence};
use crate::{Endpoint, Error, PortId, Segment, Waker};

/// The most endpoints that one port has at a time.
const MAX_ENDPOINTS: usize = 256;

/// What a peer asks for when it binds a port. The default suits one that sends no data of its own.
///
/// # Examples
/// ```
#[doc = include_str!("example_ports.txt")]
/// let options = PortOptions::default().buffers(4096).reserve(1, 4096);
/// let mut peer = segment.bind("peer", &options)?.endpoint()?;
/// let _all_of_it = peer.alloc(4096).ok_or("no request")?;
/// assert!(peer.alloc(4096).is_none() && peer.alloc_reserved(4096).is_some());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct PortOptions {
    buffer_bytes: usize,
    reserve_requests: usize,
    reserve_bytes: usize,
    identity: u64,
    identify_later: bool,
    finish_writes: bool,
}

impl PortOptions {
    /// Memory for the buffers of [`Endpoint::alloc`], rounded up to whole pages.
    #[must_use]
    pub fn buffers(self, bytes: usize) -> Self {
        Self { buffer_bytes: bytes, ..self }
    }

    /// Sets some of the port's requests, and further memory, aside for
    /// [`Endpoint::alloc_reserved`].
    #[must_use]
    pub fn reserve(self, requests: usize, bytes: usize) -> Self {
        Self { reserve_requests: requests, reserve_bytes: bytes, ..self }
    }

    /// Says what stands behind the port, such as a store's identity. While any other peer runs, a
    /// successor with another identity is refused: they would take its data for the old one's.
    ///
    /// # Examples
    /// ```
    #[doc = include_str!("example_ports.txt")]
    /// let bind_store = |identity| segment.bind("store", &PortOptions::default().identity(identity));
    /// drop(bind_store(1)?);
    /// assert!(matches!(bind_store(2), Err(Error::Identity(_))));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[must_use]
    pub fn identity(self, identity: u64) -> Self {
        Self { identity, ..self }
    }

    /// For a peer that learns its [identity](Self::identity) only after binding, and then calls
    /// [`Port::identify`].
    #[must_use]
    pub fn identify_later(self) -> Self {
        Self { identify_later: true, ..self }
    }

    /// A write that this peer dies halfway through is delivered to its successor even if the
    /// sender died too. The sender's own successor waits for that.
    ///
    /// # Examples
    /// ```
    #[doc = include_str!("example_ports.txt")]
    /// let store = segment.bind("store", &PortOptions::default().finish_writes())?;
    /// let mut write = client.alloc(512).ok_or("no request")?;
    /// write.set(Header::new(Op::Write).range(0, 512), &ObjectName::new(Namespace::DATA, b"object")?);
    /// client.submit(write, store.id(), 0);
    /// client.flush();
    ///
    /// // Both die while the store holds the write.
    /// let held = store.endpoint()?.receive();
    /// [client.port(), store].iter().for_each(Port::abandon);
    /// drop((client, held));
    ///
    /// let mut successor = segment.bind("store", &PortOptions::default())?.endpoint()?;
    /// assert!(matches!(successor.receive(), Some(Event::Request(_))));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[must_use]
    pub fn finish_writes(self) -> Self {
        Self { finish_writes: true, ..self }
    }
}

/// What this process knows of one request, out of other processes' reach.
#[derive(Debug, FromZeros)]
pub(crate) struct Memo {
    /// A [`Custody`].
    pub(crate) custody: AtomicU64,
    pub(crate) header: [AtomicU64; HEADER_WORDS],
    pub(crate) buffer: AtomicU64,
    pub(crate) path: AtomicU64,
    pub(crate) tag: AtomicU64,
}

/// Keeps a damaged segment from handing one request to the peer twice.
#[derive(Clone, Copy)]
pub(crate) enum Custody {
    Elsewhere = 0,
    InHand = 1,
    Sent = 2,
}

#[derive(Debug)]
pub(crate) struct Binding {
    pub(crate) segment: Segment,
    pub(crate) id: PortId,
    /// The general arena, then the reserve. The lock is std's, since parking_lot's allocates when
    /// a thread first waits for it.
    arenas: Mutex<[Arena; 2]>,
    pub(crate) memos: Box<[Memo]>,
    pub(crate) wakers: Box<[OnceLock<Waker>]>,
    /// Whether an endpoint listens for the doorbell.
    pub(crate) has_listener: AtomicBool,
    pub(crate) abandoned: std::sync::atomic::AtomicBool,
    has_panicked: std::sync::atomic::AtomicBool,
    /// Whether the peer has asked for the port's address, which must then outlast the binding.
    is_address_known: std::sync::atomic::AtomicBool,
    settled: AtomicBool,
    settling: AtomicBool,
    life: Option<Lock>,
}

impl Binding {
    #[inline]
    pub(crate) fn control(&self) -> &ControlArea {
        &self.segment.0
    }

    #[inline]
    pub(crate) fn arenas(&self) -> MutexGuard<'_, [Arena; 2]> {
        self.arenas.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Whether all that a dead predecessor sent has come back. Until then the port stays silent:
    /// its buffers are still in use, and an old write could overwrite a new one.
    #[inline]
    pub(crate) fn is_settled(&self) -> bool {
        self.settle() == Some(true)
    }

    /// Like `is_settled`, but `None` if another thread is at it, and may have looked too early.
    #[inline]
    pub(crate) fn settle(&self) -> Option<bool> {
        if self.settled.load(Acquire) { Some(true) } else { self.try_settle() }
    }

    #[cold]
    fn try_settle(&self) -> Option<bool> {
        if self.settling.compare_exchange(false, true, Acquire, Relaxed).is_err() {
            return None;
        }
        let control = self.control();
        if !self.settled.load(Relaxed) && control.take_back(self.id) {
            control.port(self.id)[port::FLAGS].fetch_and(!port::UNSETTLED, Release);
            self.settled.store(true, Release);
            control.ask_rescan(self.id);
            self.wakers().for_each(Waker::wake);
        }
        let is_settled = self.settled.load(Relaxed);
        // No model can tell: the fence in `ask_rescan` has released `settled` too.
        self.settling.store(false, Release);
        Some(is_settled)
    }

    pub(crate) fn wakers(&self) -> impl Iterator<Item = &Waker> {
        self.wakers.iter().map_while(OnceLock::get)
    }

    /// Abandons the port, and wakes its other threads, so that their runners end too.
    #[cold]
    pub(crate) fn abandon_after_panic(&self) {
        self.abandoned.store(true, Relaxed);
        self.has_panicked.store(true, Relaxed);
        self.wakers().for_each(Waker::wake);
    }

    /// Panics if another of the port's threads has.
    #[inline]
    pub(crate) fn spread_panic(&self) {
        if self.has_panicked.load(Relaxed) && !std::thread::panicking() {
            panic!("a thread of port {} has panicked", self.control().name(self.id));
        }
    }
}

impl Drop for Binding {
    fn drop(&mut self) {
        if *self.is_address_known.get_mut() {
            self.segment.0.keep_released(self.id);
        }
        self.life = None;
        if !*self.abandoned.get_mut() {
            self.segment.reap();
        }
    }
}

/// A port that this process holds. It is let go when its last clone, endpoint and request is
/// dropped, or when the process dies.
///
/// # Examples
/// ```
#[doc = include_str!("example_ports.txt")]
/// let port = server.port();
/// let second_thread = std::thread::spawn(move || port.endpoint().map(|mut it| it.receive().is_none()));
/// assert!(second_thread.join().unwrap()?);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Port(pub(crate) Arc<Binding>);

impl Port {
    pub(crate) fn bind(
        segment: &Segment,
        name: &str,
        options: &PortOptions,
    ) -> Result<Self, Error> {
        let control = &segment.0;
        let pages = |bytes: usize| bytes.div_ceil(PAGE_BYTES).saturating_mul(PAGE_BYTES);
        let general_bytes = pages(options.buffer_bytes);
        let bytes = general_bytes.saturating_add(pages(options.reserve_bytes));
        if bytes > control.geometry.buffer_bytes
            || options.reserve_requests > control.geometry.requests
        {
            return Err(Error::Limit("the port asks for more than the segment gives each port"));
        }
        let memos = <[Memo]>::new_box_zeroed_with_elems(control.geometry.total_requests())
            .map_err(|_| Error::Limit("out of memory for the port's table of requests"))?;

        let lock = control.host.lock_directory()?;
        control.bury_the_dead(&lock);
        let id = control.find_or_name(name, &lock)?;
        let life = control.host.claim(id)?.ok_or_else(|| Error::PortBusy(name.to_owned()))?;
        let words = control.port(id);
        let known = words[port::IDENTITY].load(Relaxed);
        let is_relied_on = || control.named_ports().any(|it| it != id && segment.is_alive(it));
        let inherits = options.identify_later && is_relied_on();
        let identity = if inherits { known } else { options.identity };
        if ![0, identity].contains(&known) && is_relied_on() {
            return Err(Error::Identity(name.to_owned()));
        }
        if control.flags(id) & port::BOUND != 0 {
            // The predecessor died after the burial above, and nobody else will notice now.
            control.ask_all_to_rescan();
        }
        let finishes = if options.finish_writes { port::FINISHES_WRITES } else { 0 };
        let flags = port::NAMED | port::BOUND | port::UNSETTLED | port::LOCKS_ADDRESSES;
        words[port::FLAGS].store(flags | finishes, Release);
        control.host.reserve(id, bytes)?;
        words[port::RESERVED_BYTES].fetch_max(bytes as u64, Relaxed);
        words[port::IDENTITY].store(identity, Relaxed);
        words[port::AWAKE].store(0, Relaxed);
        control.set_link(id, port::FALLBACK, None);
        drop(lock);

        let ids = control.requests_of(id);
        let split = ids.end - options.reserve_requests as u32;
        let binding = Binding {
            segment: segment.clone(),
            id,
            arenas: Mutex::new([
                Arena::new(ids.start..split, 0..general_bytes),
                Arena::new(split..ids.end, general_bytes..bytes),
            ]),
            memos,
            wakers: (0..MAX_ENDPOINTS).map(|_| OnceLock::new()).collect(),
            has_listener: AtomicBool::new(false),
            abandoned: false.into(),
            has_panicked: false.into(),
            is_address_known: false.into(),
            settled: AtomicBool::new(false),
            settling: AtomicBool::new(false),
            life: Some(life),
        };
        binding.try_settle();
        Ok(Self(Arc::new(binding)))
    }

    /// The port's address.
    pub fn id(&self) -> PortId {
        if !self.0.is_address_known.load(Relaxed) {
            self.0.is_address_known.store(true, Relaxed);
        }
        self.0.id
    }

    /// The segment that the port is in.
    pub fn segment(&self) -> &Segment {
        &self.0.segment
    }

    /// Says what stands behind a port that was bound with [`PortOptions::identify_later`].
    ///
    /// # Errors
    /// [`Error::Identity`] if this peer, or a predecessor that others still relied on, said something
    /// else.
    ///
    /// # Examples
    /// ```
    #[doc = include_str!("example_ports.txt")]
    /// let bridge = segment.bind("bridge", &PortOptions::default().identify_later())?;
    /// bridge.identify(7)?;
    /// assert!(bridge.identify(8).is_err());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn identify(&self, identity: u64) -> Result<(), Error> {
        let word = &self.0.control().port(self.0.id)[port::IDENTITY];
        match word.compare_exchange(0, identity, Relaxed, Relaxed) {
            Err(known) if known != identity => {
                Err(Error::Identity(self.0.control().name(self.0.id)))
            }
            _ => Ok(()),
        }
    }

    /// A way in and out of the port for one thread. A port has up to 256 at a time.
    ///
    /// # Errors
    /// [`Error::Limit`] for one more than that, and [`Error::Io`] if the process has no descriptor
    /// left.
    pub fn endpoint(&self) -> Result<Endpoint, Error> {
        Endpoint::new(self)
    }

    /// Whether all that a dead predecessor sent has come back. Until then the port can neither
    /// allocate nor receive; from then on it receives what the predecessor left unanswered.
    ///
    /// # Examples
    /// ```
    #[doc = include_str!("example_ports.txt")]
    /// let ping = client.alloc(0).ok_or("no request")?;
    /// client.submit(ping, target, 0);
    /// client.flush();
    /// let held = server.receive();
    /// client.port().abandon();
    /// drop(client);
    ///
    /// let successor = segment.bind("client", &PortOptions::default())?;
    /// assert!(!successor.is_settled());
    /// drop(held);
    /// assert!(successor.is_settled());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn is_settled(&self) -> bool {
        self.0.is_settled()
    }

    /// Diverts everybody else's requests for `target` to this port, until [`unplug`](Self::unplug).
    /// The route outlives the process: if the peer dies, requests wait for its successor.
    ///
    /// Requests that `target` had accepted go on; see [`is_sole_sender`](Self::is_sole_sender).
    ///
    /// A port stands in front of one other at most, and routes do not stack: when the inner peer
    /// left, traffic would flow around the outer one as well.
    ///
    /// # Errors
    /// [`Error::AlreadyPlugged`] if routes would stack. [`Error::Limit`] if `target` is this port or
    /// not in the segment, or this port stands in front of another.
    ///
    /// # Examples
    /// ```
    #[doc = include_str!("example_ports.txt")]
    /// let mut cache = segment.bind("cache", &PortOptions::default())?.endpoint()?;
    /// cache.port().plug(target)?;
    /// assert!(cache.port().is_sole_sender(target));
    ///
    /// let ping = client.alloc(0).ok_or("no request")?;
    /// client.submit(ping, target, 0);
    /// client.flush();
    /// assert!(server.receive().is_none());
    /// assert!(matches!(cache.receive(), Some(Event::Request(_))));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn plug(&self, target: PortId) -> Result<(), Error> {
        let control = self.0.control();
        if !control.has(target) || target == self.0.id {
            return Err(Error::Limit("a port plugs in front of another port of its segment"));
        }
        let _lock = control.host.lock_directory()?;
        if control.behind(self.0.id).is_some_and(|behind| behind != target) {
            return Err(Error::Limit(
                "a port plugs in front of one port at a time; unplug it first",
            ));
        }
        let diverted = |id| control.link(id, port::ROUTE).is_some_and(|to| to != self.0.id);
        let already_diverted = [target, self.0.id].into_iter().find(|&id| diverted(id));
        if let Some(id) = already_diverted.or_else(|| control.behind(target)) {
            return Err(Error::AlreadyPlugged(self.0.control().name(id)));
        }
        control.set_link(self.0.id, port::FALLBACK, None);
        control.set_link(target, port::ROUTE, Some(self.0.id));
        Ok(())
    }

    /// Whether requests for `target` are diverted to this port.
    pub fn is_plugged(&self, target: PortId) -> bool {
        let control = self.0.control();
        control.has(target) && control.link(target, port::ROUTE) == Some(self.0.id)
    }

    /// After [`plug`](Self::plug): whether `target` has answered every request that went around
    /// this port. One `true` is final. A later call may say `false` for the instant in which
    /// `target` turns a late request away.
    pub fn is_sole_sender(&self, target: PortId) -> bool {
        // Pairs with the fence in `Endpoint::accept`: either `target` sees the route when it
        // accepts a request, or this sees the request held.
        fence(SeqCst);
        let control = self.0.control();
        !control.travelling().any(|(id, state)| {
            let at = |port| state.position(port, control.owner(id));
            let waits_there = state.phase() == Phase::Queued && at(target) == Some(state.depth());
            at(target).is_some_and(|depth| depth > 0) && !waits_there && at(self.0.id).is_none()
        })
    }

    /// Lets traffic flow around this port again. Requests that arrive after the port is let go
    /// are passed on to the former target.
    ///
    /// # Examples
    /// ```
    #[doc = include_str!("example_ports.txt")]
    /// let cache = segment.bind("cache", &PortOptions::default())?;
    /// cache.plug(target)?;
    /// cache.unplug();
    /// // A peer goes on serving until this holds, and can then leave.
    /// assert!(!cache.is_plugged(target) && cache.is_clear());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn unplug(&self) {
        self.0.control().unplug(self.0.id);
    }

    /// Whether no request waits at this port, is held by it, or has to come back through it.
    pub fn is_clear(&self) -> bool {
        self.0.control().is_clear(self.0.id)
    }

    /// Makes the end of this port look like a kill: from now on it submits and answers nothing,
    /// and the requests that it holds stay for a successor.
    ///
    /// A panic does this by itself, if it unwinds through a [`Runner`](crate::Runner), an
    /// [`Endpoint`] or an accepted [`Request`](crate::Request). To go on after catching one, drop all
    /// that holds the port, and bind it again.
    ///
    /// # Examples
    /// ```
    #[doc = include_str!("example_ports.txt")]
    /// let ping = client.alloc(0).ok_or("no request")?;
    /// client.submit(ping, target, 0);
    /// client.flush();
    /// let held = server.receive();
    /// server.port().abandon();
    /// drop((held, server));
    ///
    /// let mut successor = segment.bind("server", &PortOptions::default())?.endpoint()?;
    /// assert!(matches!(successor.receive(), Some(Event::Request(_))));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn abandon(&self) {
        self.0.abandoned.store(true, Relaxed);
    }
}
