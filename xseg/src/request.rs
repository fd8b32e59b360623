//! A request in this process's hands.

use std::cell::Cell;
use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::thread;

use crate::control_area::{ControlArea, Lane};
use crate::layout::{PAGE_BYTES, port, request};
use crate::port::{Binding, Custody};
use crate::state::State;
use crate::{
    Data, Fault, Flags, Header, MAX_DATA_BYTES, Namespace, ObjectName, Op, Outcome, PortId,
};

/// One endpoint's reference to its port. Requests count references on this rather than on the
/// port, so that threads do not fight over one cache line.
#[derive(Debug)]
#[repr(align(128))]
pub(crate) struct Anchor(pub(crate) Arc<Binding>, BornInPanic);

/// Whether the endpoint was made by a thread that was unwinding already, as when a destructor sends
/// a last request. That panic is none of the port's, but a later one is.
#[derive(Debug)]
struct BornInPanic(AtomicBool);

impl Anchor {
    pub(crate) fn new(binding: Arc<Binding>) -> Self {
        Self(binding, BornInPanic(thread::panicking().into()))
    }

    /// Notes that the panic in which the endpoint was made is over, if it is.
    #[inline]
    pub(crate) fn outlive_panic(&self) {
        if self.1.0.load(Relaxed) && !thread::panicking() {
            self.1.0.store(false, Relaxed);
        }
    }

    pub(crate) fn abandon_if_panicking(&self) {
        if thread::panicking() && !self.1.0.load(Relaxed) {
            self.0.abandon_after_panic();
        }
    }
}

/// A buffer in its owner's area.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Buffer {
    pub(crate) page: u32,
    pub(crate) bytes: u32,
}

impl Buffer {
    fn encode(self) -> u64 {
        u64::from(self.page) | u64::from(self.bytes) << 32
    }

    fn decode(word: u64) -> Self {
        Self { page: word as u32, bytes: (word >> 32) as u32 }
    }
}

/// A request and its buffer: one allocated here, or one accepted from another port.
///
/// Dropping the first kind frees it. Dropping the second answers it with [`Fault::Dropped`], unless
/// the thread is panicking. That [abandons](crate::Port::abandon) the port, so that the request is
/// delivered to the peer's successor, as after a kill.
///
/// # Examples
/// ```
#[doc = include_str!("example_ports.txt")]
/// let mut write = client.alloc(5).ok_or("no request")?;
/// write.set(Header::new(Op::Write).range(0, 5), &ObjectName::new(Namespace::DATA, b"motd")?);
/// write.data().write(b"hello");
/// client.submit(write, target, 0);
/// client.flush();
///
/// let Some(Event::Request(request)) = server.receive() else { panic!("no request") };
/// assert_eq!((request.header().op, request.object().as_bytes()), (Op::Write, &b"motd"[..]));
/// assert_eq!(&request.data().read_array(), b"hello");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Request {
    anchor: Arc<Anchor>,
    /// A private copy, checked once, which no other process can change afterwards.
    header: Header,
    buffer: Buffer,
    /// The way here. It is empty for a request of this port's own.
    pub(crate) path: State,
    pub(crate) id: u32,
    in_hand: bool,
    not_sync: PhantomData<Cell<()>>,
}

impl Request {
    #[inline]
    fn new(anchor: &Arc<Anchor>, id: u32, header: Header, buffer: Buffer, path: State) -> Self {
        let anchor = anchor.clone();
        Self { anchor, header, buffer, path, id, in_hand: true, not_sync: PhantomData }
    }

    pub(crate) fn fresh(anchor: &Arc<Anchor>, id: u32, buffer: Buffer) -> Self {
        static NO_OBJECT: ObjectName = ObjectName::empty(Namespace::DATA);
        let mut this = Self::new(anchor, id, Header::new(Op::Ping), buffer, State::HOME);
        this.set(this.header, &NO_OBJECT);
        this
    }

    /// Reads and checks the descriptor of a request that was just accepted.
    #[inline]
    pub(crate) fn accepted(anchor: &Arc<Anchor>, id: u32, path: State) -> Result<Self, Fault> {
        let control = anchor.0.control();
        let words = control.request(id);
        let header = std::array::from_fn(|index| words[request::HEADER + index].load(Relaxed));
        let header = Header::decode(header).ok_or(Fault::Unsupported)?;
        let buffer = Buffer::decode(words[request::BUFFER].load(Relaxed));
        let reserved = control.port(control.owner(id))[port::RESERVED_BYTES].load(Relaxed);
        let end = u64::from(buffer.page) * PAGE_BYTES as u64 + u64::from(buffer.bytes);
        let bytes = buffer.bytes as usize;
        if end > reserved.min(control.geometry.buffer_bytes as u64)
            || bytes > MAX_DATA_BYTES
            || !header.is_valid(bytes)
        {
            return Err(Fault::Invalid);
        }
        Ok(Self::new(anchor, id, header, buffer, path))
    }

    /// Rebuilds a request, and its tag, from what this process noted when it sent it.
    #[inline]
    pub(crate) fn returned(anchor: &Arc<Anchor>, id: u32) -> Option<(Self, u64)> {
        let memo = &anchor.0.memos[id as usize];
        let (sent, in_hand) = (Custody::Sent as u64, Custody::InHand as u64);
        // The Acquire pairs with the Release in `depart`. No model can tell: unless the segment is
        // damaged, the request's state has ordered this already.
        memo.custody.compare_exchange(sent, in_hand, Acquire, Relaxed).ok()?;
        let header = Header::decode(memo.header.each_ref().map(|word| word.load(Relaxed)))?;
        let (buffer, path) = (memo.buffer.load(Relaxed), memo.path.load(Relaxed));
        let this = Self::new(anchor, id, header, Buffer::decode(buffer), State(path));
        Some((this, memo.tag.load(Relaxed)))
    }

    /// Notes all that `returned` needs, and lets go. The caller then hands the state over.
    #[inline]
    pub(crate) fn depart(mut self, tag: u64) {
        let memo = &self.anchor.0.memos[self.id as usize];
        for (word, value) in memo.header.iter().zip(self.header.encode()) {
            word.store(value, Relaxed);
        }
        memo.buffer.store(self.buffer.encode(), Relaxed);
        memo.path.store(self.path.0, Relaxed);
        memo.tag.store(tag, Relaxed);
        // No model can tell: see the Acquire in `returned`.
        memo.custody.store(Custody::Sent as u64, Release);
        self.in_hand = false;
    }

    /// Answers the request, and returns the port that has to be told. A request of this port's
    /// own has nobody to answer to, and is freed.
    #[inline]
    pub(crate) fn conclude(&mut self, outcome: Outcome) -> Option<PortId> {
        self.in_hand = false;
        let binding = &self.anchor.0;
        // No model can tell: see the Acquire in `Endpoint::accept`.
        binding.memos[self.id as usize].custody.store(Custody::Elsewhere as u64, Release);
        if self.path.depth() > 0 {
            return answer(binding.control(), self.id, self.path, outcome);
        }
        let mut arenas = binding.arenas();
        let arena = usize::from(!arenas[0].owns(self.id));
        arenas[arena].free(self.id, self.buffer.page, self.buffer.bytes as usize);
        None
    }

    pub(crate) fn belongs_to(&self, anchor: &Anchor) -> bool {
        Arc::ptr_eq(&self.anchor.0, &anchor.0)
    }

    /// A number below [`Geometry::total_requests`](crate::Geometry::total_requests) that no other
    /// request in flight has. A peer can index its own tables with it.
    ///
    /// # Examples
    /// ```
    #[doc = include_str!("example_ports.txt")]
    /// let mut started = vec![None; segment.geometry().total_requests()];
    /// let request = client.alloc(0).ok_or("no request")?;
    /// started[request.id()] = Some(std::time::Instant::now());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[inline]
    pub fn id(&self) -> usize {
        self.id as usize
    }

    /// What is asked. In a request that was accepted, it is [valid](Header::is_valid).
    #[inline]
    pub fn header(&self) -> &Header {
        &self.header
    }

    /// Whether the peer that made the request is known to have died. Its successor can send nothing
    /// until the request has been answered.
    ///
    /// # Examples
    /// ```
    #[doc = include_str!("example_ports.txt")]
    /// let ping = client.alloc(0).ok_or("no request")?;
    /// client.submit(ping, target, 0);
    /// client.flush();
    /// let Some(Event::Request(request)) = server.receive() else { panic!("no request") };
    /// assert!(!request.is_orphan());
    /// drop(client);
    /// assert!(request.is_orphan());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn is_orphan(&self) -> bool {
        let control = self.anchor.0.control();
        control.flags(control.owner(self.id)) & port::UNSETTLED != 0
    }

    /// The object that it is asked of.
    #[inline]
    pub fn object(&self) -> ObjectName {
        let words = &self.anchor.0.control().request(self.id)[request::NAME..];
        let mut name = ObjectName::empty(Namespace::DATA);
        name.encoded[..8].copy_from_slice(&words[0].load(Relaxed).to_le_bytes());
        let used = name.encoded_len().div_ceil(8);
        let (chunks, _) = name.encoded.as_chunks_mut::<8>();
        for (chunk, word) in chunks[1..used].iter_mut().zip(&words[1..]) {
            *chunk = word.load(Relaxed).to_le_bytes();
        }
        name
    }

    /// The buffer, of the length that the sender allocated.
    #[inline]
    pub fn data(&self) -> Data<'_> {
        let control = self.anchor.0.control();
        let area =
            control.buffers_start + control.owner(self.id).index() * control.geometry.buffer_bytes;
        control.host.data(area + self.buffer.page as usize * PAGE_BYTES, self.buffer.bytes as usize)
    }

    /// Adds [`Flags::FUA`] before the request is passed on. Any holder may make this change,
    /// since a request that is delivered again is none the worse for it.
    ///
    /// # Examples
    /// ```
    #[doc = include_str!("example_ports.txt")]
    /// let mut write = client.alloc(0).ok_or("no request")?;
    /// write.set(Header::new(Op::Write), &ObjectName::new(Namespace::DATA, b"object")?);
    /// write.require_durability();
    /// assert!(write.header().flags.contains(Flags::FUA));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn require_durability(&mut self) {
        self.header.flags |= Flags::FUA;
        let word = &self.anchor.0.control().request(self.id)[request::HEADER];
        word.store(self.header.encode()[0], Relaxed);
    }

    /// Takes the [token](Header::cache_token) out before a cache that has checked it passes the
    /// request on. [`require_durability`](Self::require_durability) must come first, so that a
    /// request that is delivered again is not acknowledged from a pool with no token to show.
    ///
    /// # Examples
    /// ```
    #[doc = include_str!("example_ports.txt")]
    /// let mut write = client.alloc(0).ok_or("no request")?;
    /// let header = Header::new(Op::Write).with_cache_token(payload::CacheToken::UNKNOWN);
    /// write.set(header, &ObjectName::empty(Namespace::DATA));
    ///
    /// write.require_durability();
    /// write.remove_cache_token();
    /// assert_eq!(*write.header(), Header::new(Op::Write).flags(Flags::FUA));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn remove_cache_token(&mut self) {
        if self.header.cache_token().is_some() {
            self.header.cache_token_field().into_iter().for_each(|field| *field = 0);
            let words = &self.anchor.0.control().request(self.id)[request::HEADER..];
            for (word, value) in words.iter().zip(self.header.encode()) {
                word.store(value, Relaxed);
            }
        }
    }

    /// Says what a request of this port's own asks, and of which object.
    ///
    /// # Panics
    /// If the request came from another port: it may be delivered again, so it must stay as sent.
    #[inline]
    pub fn set(&mut self, header: Header, object: &ObjectName) {
        assert_eq!(self.path.depth(), 0, "only a request's owner may change it");
        self.header = header;
        let words = self.anchor.0.control().request(self.id);
        for (word, value) in words[request::HEADER..].iter().zip(header.encode()) {
            word.store(value, Relaxed);
        }
        words[request::BUFFER].store(self.buffer.encode(), Relaxed);
        let (chunks, _) = object.encoded.as_chunks::<8>();
        let used = &chunks[..object.encoded_len().div_ceil(8)];
        for (word, chunk) in words[request::NAME..].iter().zip(used) {
            word.store(u64::from_le_bytes(*chunk), Relaxed);
        }
    }
}

/// Sends a held request one hop back, and returns the port that has to be told.
#[inline]
pub(crate) fn answer(
    control: &ControlArea,
    id: u32,
    path: State,
    outcome: Outcome,
) -> Option<PortId> {
    control.request(id)[request::VALUE].store(outcome.unwrap_or(0), Relaxed);
    let replied = path.replied_to(path.depth() - 1, outcome.err());
    control.hand_over(id, replied);
    Some(replied.holder(control.owner(id))).filter(|&port| control.has(port))
}

impl Drop for Request {
    #[inline]
    fn drop(&mut self) {
        if self.in_hand && self.path.depth() > 0 {
            self.anchor.abandon_if_panicking();
        }
        if self.in_hand
            && !self.anchor.0.abandoned.load(Relaxed)
            && let Some(sender) = self.conclude(Err(Fault::Dropped))
        {
            let control = self.anchor.0.control();
            control.hint(sender, Lane::Replies, &[self.id]);
            control.wake(sender);
        }
    }
}

impl fmt::Debug for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Request");
        fields.field("id", &self.id).field("header", &self.header).field("object", &self.object());
        fields.finish_non_exhaustive()
    }
}
