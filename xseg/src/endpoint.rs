//! One thread's way in and out of a port.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::time::Duration;

use crate::control_area::Lane;
use crate::data::{prefetch, prefetch_to_write};
use crate::host::{Alarm, Sleep};
use crate::layout::{port, request};
use crate::outbox::Outbox;
use crate::port::{Binding, Custody};
use crate::request::{Anchor, Buffer, answer};
use crate::state::{Phase, State};
use crate::sync::fence;
use crate::{Error, Fault, MAX_DATA_BYTES, Outcome, Port, PortId, Request, Waker};

/// How many hints are taken from one queue at a time.
const BATCH: usize = 16;
/// More batches of stale hints than the largest queue holds, so only damage reaches it.
const MAX_REFILLS: usize = 4096;
/// A backlog this long wakes another thread even when the processors are all busy.
const LONG_BACKLOG: usize = 64;

/// What arrived at a port.
///
/// # Examples
/// ```
#[doc = include_str!("example_ports.txt")]
/// let ping = client.alloc(0).ok_or("no request")?;
/// client.submit(ping, target, 0);
/// client.flush();
/// while let Some(event) = server.receive() {
///     match event {
///         Event::Request(request) => server.reply(request, Err(Fault::Unsupported)),
///         Event::Reply(_) => unreachable!("it has sent nothing"),
///     }
/// }
/// server.flush();
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub enum Event {
    /// A request to [answer](Endpoint::reply) or [pass on](Endpoint::submit).
    Request(Request),
    /// The answer to a request that this port submitted.
    Reply(Reply),
}

/// A request that has come back.
///
/// # Examples
/// ```
#[doc = include_str!("example_ports.txt")]
/// let ping = client.alloc(0).ok_or("no request")?;
/// client.submit(ping, target, 42);
/// client.flush();
/// drop(server.receive());
///
/// let Some(Event::Reply(Reply { request, outcome, tag, .. })) = client.receive() else { panic!() };
/// assert_eq!((outcome, tag), (Err(Fault::Dropped), 42));
/// client.submit(request, target, 43); // It can be sent again.
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
#[non_exhaustive]
pub struct Reply {
    /// The request as it was submitted, with whatever the answer put in its buffer.
    pub request: Request,
    /// The answer.
    pub outcome: Outcome,
    /// The number given to [`Endpoint::submit`].
    pub tag: u64,
}

/// Sends and receives on a port, from one thread. None of its methods allocates, and only
/// [`wait`](Self::wait) blocks.
///
/// The endpoints of one port share its traffic: a reply may reach any of them that receives.
///
/// A thread that drops an endpoint while it panics [abandons](Port::abandon) the port.
///
/// The [crate's own page](crate) has an example of a whole round trip.
#[derive(Debug)]
pub struct Endpoint {
    anchor: Arc<Anchor>,
    waker: Waker,
    alarm: Arc<Alarm>,
    outbox: Outbox,
    hints: [u32; 3 * BATCH],
    unread: std::ops::Range<usize>,
    /// The descriptors that a search for lost hints has yet to look at.
    search: std::ops::Range<u32>,
    /// Whether this thread is counted among the port's awake ones.
    awake: bool,
    /// Whether this thread is the one that sleeps on the port's doorbell. A port has one such
    /// listener, so that a ring does not wake all of its threads.
    is_listener: bool,
    processors: u64,
}

impl Endpoint {
    pub(crate) fn new(port: &Port) -> Result<Self, Error> {
        let alarm = Arc::new(Alarm::new(&port.0.control().host)?);
        let mut wakers = port.0.wakers.iter().map(|slot| slot.get_or_init(Waker::new));
        let waker = wakers.find(|waker| waker.claim(&alarm)).cloned();
        Ok(Self {
            anchor: Arc::new(Anchor::new(port.0.clone())),
            waker: waker.ok_or(Error::Limit("a port has at most 256 endpoints at a time"))?,
            alarm,
            outbox: Outbox::new(),
            hints: [0; _],
            unread: 0..0,
            search: 0..0,
            awake: false,
            is_listener: false,
            processors: std::thread::available_parallelism().map_or(1, |count| count.get() as u64),
        })
    }

    #[inline]
    pub(crate) fn binding(&self) -> &Binding {
        &self.anchor.0
    }

    /// The port that this belongs to.
    pub fn port(&self) -> Port {
        Port(self.anchor.0.clone())
    }

    /// A handle with which other threads can wake this one.
    pub fn waker(&self) -> Waker {
        self.waker.clone()
    }

    /// A request of this port's own, with a buffer of `bytes` that holds leftovers. It is a ping
    /// until [`Request::set`] says otherwise.
    ///
    /// `None` means that requests or buffers are short for now, or that a dead predecessor's
    /// requests are still out. A buffer over [`MAX_DATA_BYTES`], or the port's memory, never comes.
    /// A thread that frees a request wakes nobody who is short of one.
    ///
    /// # Examples
    /// ```
    #[doc = include_str!("example_ports.txt")]
    /// let large = client.alloc(8192).ok_or("no request")?;
    /// assert!(client.alloc(1).is_none());
    /// drop(large);
    /// assert!(client.alloc(1).is_some());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[inline]
    pub fn alloc(&mut self, bytes: usize) -> Option<Request> {
        self.alloc_from(0, bytes)
    }

    /// Like [`alloc`](Self::alloc), from the port's [reserve](crate::PortOptions::reserve).
    pub fn alloc_reserved(&mut self, bytes: usize) -> Option<Request> {
        self.alloc_from(1, bytes)
    }

    #[inline]
    fn alloc_from(&mut self, arena: usize, bytes: usize) -> Option<Request> {
        if bytes > MAX_DATA_BYTES || !self.binding().is_settled() {
            return None;
        }
        let (id, page) = self.binding().arenas()[arena].alloc(bytes)?;
        Some(Request::fresh(&self.anchor, id, Buffer { page, bytes: bytes as u32 }))
    }

    /// Sends a request of this port's own to `target`, or passes an accepted one on. It comes
    /// back as a [`Reply`] with `tag`. The target learns of it at the next [`flush`](Self::flush).
    ///
    /// # Panics
    /// If the request is another port's.
    ///
    /// # Examples
    /// ```
    #[doc = include_str!("example_ports.txt")]
    /// let mut proxy = segment.bind("proxy", &PortOptions::default())?.endpoint()?;
    /// let ping = client.alloc(0).ok_or("no request")?;
    /// client.submit(ping, proxy.port().id(), 0);
    /// client.flush();
    ///
    /// // Passing a request on copies nothing. Its reply will come back through the proxy.
    /// let Some(Event::Request(request)) = proxy.receive() else { panic!("no request") };
    /// proxy.submit(request, target, 0);
    /// proxy.flush();
    /// assert!(matches!(server.receive(), Some(Event::Request(_))));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[inline]
    pub fn submit(&mut self, request: Request, target: PortId, tag: u64) {
        assert!(request.belongs_to(&self.anchor), "the request is another port's");
        if self.binding().abandoned.load(Relaxed) {
            return;
        }
        let control = self.anchor.0.control();
        let (id, path) = (request.id, request.path);
        let owner = control.owner(id);
        let next = Some(target)
            .filter(|&target| control.has(target))
            .map(|target| control.resolve(target, path, owner))
            .filter(|&next| path.position(next, owner).is_none())
            .and_then(|next| Some((path.on_to(next)?, next, Lane::Requests)));
        let (state, port, lane) = next.unwrap_or_else(|| {
            let bounced = path.replied_to(path.depth(), Some(Fault::Unreachable));
            (bounced, self.anchor.0.id, Lane::Replies)
        });
        request.depart(tag);
        control.hand_over(id, state);
        self.outbox.push(control, port, lane, id);
    }

    /// Answers an accepted request. The sender learns of it at the next [`flush`](Self::flush).
    ///
    /// # Panics
    /// If the request is another port's.
    ///
    /// # Examples
    /// ```
    #[doc = include_str!("example_ports.txt")]
    /// let ping = client.alloc(0).ok_or("no request")?;
    /// client.submit(ping, target, 0);
    /// client.flush();
    /// let Some(Event::Request(request)) = server.receive() else { panic!("no request") };
    /// server.reply(request, Ok(7));
    /// server.flush();
    /// assert!(matches!(client.receive(), Some(Event::Reply(Reply { outcome: Ok(7), .. }))));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[inline]
    pub fn reply(&mut self, mut request: Request, outcome: Outcome) {
        assert!(request.belongs_to(&self.anchor), "the request is another port's");
        if !self.binding().abandoned.load(Relaxed)
            && let Some(sender) = request.conclude(outcome)
        {
            self.outbox.push(self.anchor.0.control(), sender, Lane::Replies, request.id);
        }
    }

    /// Announces all that was submitted or answered, and wakes the peers that sleep.
    #[inline]
    pub fn flush(&mut self) {
        self.outbox.flush(self.anchor.0.control());
    }

    /// The next request or reply, if there is one. From its first call on, the thread counts as
    /// awake, and must keep calling this or sleep in [`wait`](Self::wait) or a runner.
    ///
    /// # Panics
    /// If a panic has [abandoned](Port::abandon) the port, once the batch at hand is used up. Going on
    /// would swallow requests, and keep a successor out.
    #[inline]
    pub fn receive(&mut self) -> Option<Event> {
        for _ in 0..MAX_REFILLS {
            while let Some(index) = self.unread.next() {
                if let Some(event) = self.take(self.hints[index]) {
                    return Some(event);
                }
            }
            self.refill();
            if self.unread.is_empty() {
                break;
            }
        }
        None
    }

    fn refill(&mut self) {
        self.binding().spread_panic();
        self.anchor.outlive_panic();
        self.set_awake(true);
        let binding = &self.anchor.0;
        let (control, me) = (binding.control(), binding.id);
        let rescan = &control.port(me)[port::RESCAN];
        let total = control.geometry.total_requests() as u32;
        if !binding.is_settled() {
            // Settling ends with a search, so these hints only have to be cleared away. But another
            // thread may have settled the port just now, and then they can be newer than that.
            let count = control.queue(me, Lane::Replies).pop_batch(&mut self.hints);
            if count > 0 && binding.is_settled() {
                self.unread = 0..count;
            }
            return;
        }
        if self.search.is_empty() && rescan.load(Relaxed) != 0 && rescan.swap(0, Acquire) != 0 {
            let last = control.named_ports().last().unwrap_or(me);
            self.search = 0..control.requests_of(last).end;
        }
        let mut count = 0;
        let waiting = self.search.by_ref().filter(|&id| {
            let state = control.state(id);
            matches!(state.phase(), Phase::Queued | Phase::Replied)
                && state.holder(control.owner(id)) == me
        });
        for id in waiting.take(BATCH) {
            self.hints[count] = id;
            count += 1;
        }
        // Also during a search: a queue that is left full would ask for one search after another.
        count += control.queue(me, Lane::Replies).pop_batch(&mut self.hints[count..][..BATCH]);
        let requests =
            control.queue(me, Lane::Requests).pop_batch(&mut self.hints[count..][..BATCH]);
        count += requests;
        if requests == BATCH {
            self.recruit();
        }
        self.unread = 0..count;
        for &id in self.hints[..count].iter().filter(|&&id| id < total) {
            let words = control.request(id);
            prefetch_to_write(&words[request::STATE]);
            // An owner writes the next name there, and anybody else reads this one.
            match control.owner(id) == me {
                true => prefetch_to_write(&words[request::NAME]),
                false => prefetch(&words[request::NAME]),
            }
        }
    }

    /// Wakes one more of the port's threads if there is work, and a processor, for it.
    fn recruit(&self) {
        let binding = self.binding();
        let control = binding.control();
        let Some(sleeper) = binding.wakers().find(|waker| waker.is_asleep()) else { return };
        let backlog = control.queue(binding.id, Lane::Requests).len();
        // One processor is left to the senders.
        let spare = control.port(binding.id)[port::AWAKE].load(Relaxed) < self.processors - 1;
        if backlog >= if spare { 1 } else { LONG_BACKLOG } {
            sleeper.wake();
        }
    }

    /// Follows a hint, which may be stale, repeated or nonsense.
    #[inline]
    fn take(&mut self, id: u32) -> Option<Event> {
        let control = self.anchor.0.control();
        if id as usize >= control.geometry.total_requests() {
            return None;
        }
        let state = control.state(id);
        if state.holder(control.owner(id)) != self.anchor.0.id {
            return None;
        }
        match (state.phase(), state.depth()) {
            (Phase::Queued, 1..) => self.accept(id, state).map(Event::Request),
            (Phase::Replied, depth) => {
                let phase = if depth == 0 { Phase::Home } else { Phase::Held };
                control.shift(id, state, state.back_to(depth, phase)).then_some(())?;
                let (request, tag) = Request::returned(&self.anchor, id)?;
                let value = control.request(id)[request::VALUE].load(Relaxed);
                let outcome = state.fault().map_or(Ok(value), Err);
                Some(Event::Reply(Reply { request, outcome, tag }))
            }
            _ => None,
        }
    }

    #[inline]
    fn accept(&mut self, id: u32, state: State) -> Option<Request> {
        let binding = &self.anchor.0;
        let (control, owner) = (binding.control(), binding.control().owner(id));
        let path = state.back_to(state.depth(), Phase::Held);
        if owner == binding.id || !control.shift(id, state, path) {
            return None;
        }
        // The sender may have read the route before a peer plugged in. Pairs with the fence in
        // `Port::is_sole_sender`.
        fence(SeqCst);
        let target = control.resolve(binding.id, path, owner);
        if target != binding.id {
            control.hand_over(id, path.queued_at(path.depth(), target));
            self.outbox.push(control, target, Lane::Requests, id);
            return None;
        }
        let (elsewhere, in_hand) = (Custody::Elsewhere as u64, Custody::InHand as u64);
        let custody = &binding.memos[id as usize].custody;
        // No model can tell: unless the segment is damaged, the request's state has ordered this already.
        custody.compare_exchange(elsewhere, in_hand, Acquire, Relaxed).ok()?;
        let refuse = |fault| {
            // No model can tell: it pairs with the Acquire above.
            custody.store(elsewhere, Release);
            if let Some(sender) = answer(control, id, path, Err(fault)) {
                self.outbox.push(control, sender, Lane::Replies, id);
            }
        };
        let request = Request::accepted(&self.anchor, id, path).map_err(refuse).ok()?;
        // The sender has most likely just touched the buffer's start.
        prefetch(request.data().as_ptr());
        Some(request)
    }

    /// Flushes, then sleeps until something may have arrived, or for `limit` at most.
    ///
    /// # Panics
    /// As [`receive`](Self::receive) does.
    ///
    /// # Examples
    /// ```
    #[doc = include_str!("example_ports.txt")]
    /// let serving = std::thread::spawn(move || loop {
    ///     match server.receive() {
    ///         Some(event) => return event,
    ///         None => server.wait(std::time::Duration::from_secs(1)),
    ///     }
    /// });
    /// let ping = client.alloc(0).ok_or("no request")?;
    /// client.submit(ping, target, 0);
    /// client.flush();
    /// assert!(matches!(serving.join().unwrap(), Event::Request(_)));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn wait(&mut self, limit: Duration) {
        let mut sleep = Sleep::<1>::new();
        let is_idle = self.prepare_sleep(&mut sleep, 0);
        let [rung] = if is_idle { sleep.wait(Some(limit)) } else { [[false; 2]] };
        self.finish_sleep(rung);
    }

    /// Tells senders that they must ring, and has `sleep` watch for that in its place `index`. Returns
    /// false if there is work, and so no sleep.
    #[must_use]
    pub(crate) fn prepare_sleep<const N: usize>(
        &mut self,
        sleep: &mut Sleep<N>,
        index: usize,
    ) -> bool {
        self.binding().spread_panic();
        self.flush();
        let role = &self.anchor.0.has_listener;
        // The role guards no data, and a thread that gives it up then wakes the others.
        self.is_listener =
            self.is_listener || role.compare_exchange(false, true, Relaxed, Relaxed).is_ok();
        let doorbell = self.is_listener.then_some(self.binding().id);
        sleep.watch(index, &self.binding().control().host, doorbell, &self.alarm);
        self.set_awake(false);
        // Pairs with the fence in `ControlArea::wake`.
        fence(SeqCst);
        let idle = !self.has_work();
        self.waker.lie_down() && idle
    }

    pub(crate) fn finish_sleep(&mut self, [has_bell_rung, has_alarm_rung]: [bool; 2]) {
        self.waker.get_up();
        self.set_awake(true);
        if has_bell_rung {
            self.binding().control().host.silence(self.binding().id);
        }
        if has_alarm_rung {
            self.alarm.silence();
        }
    }

    fn has_work(&self) -> bool {
        let binding = self.binding();
        let (control, me) = (binding.control(), binding.id);
        if !control.queue(me, Lane::Replies).is_empty() {
            return true;
        }
        // A thread that is settling the port may have missed a reply whose hint this one cleared.
        binding.settle().is_none_or(|settled| {
            settled
                && (!self.unread.is_empty()
                    || !self.search.is_empty()
                    || !control.queue(me, Lane::Requests).is_empty()
                    || control.port(me)[port::RESCAN].load(Relaxed) != 0)
        })
    }

    /// Stops listening. The port's other threads inherit the doorbell, and the hints taken here.
    pub(crate) fn step_back(&mut self) {
        self.flush();
        let listened = self.awake || self.is_listener;
        self.set_awake(false);
        if std::mem::take(&mut self.is_listener) {
            self.binding().has_listener.store(false, Relaxed);
        }
        if listened {
            let binding = self.binding();
            binding.control().ask_rescan(binding.id);
            binding.wakers().for_each(Waker::wake);
        }
    }

    /// Whether this endpoint is the one that listens for the port's doorbell.
    pub(crate) fn is_listener(&self) -> bool {
        self.is_listener
    }

    /// Makes a panic of this thread a kill of the port.
    pub(crate) fn abandon_if_panicking(&self) {
        self.anchor.abandon_if_panicking();
    }

    #[inline]
    fn set_awake(&mut self, awake: bool) {
        if self.awake != awake {
            self.awake = awake;
            let count = &self.binding().control().port(self.binding().id)[port::AWAKE];
            count.fetch_add(if awake { 1 } else { u64::MAX }, Relaxed);
        }
    }
}

impl Drop for Endpoint {
    fn drop(&mut self) {
        self.abandon_if_panicking();
        if !self.binding().abandoned.load(Relaxed) {
            self.step_back();
        }
    }
}

#[cfg(all(test, not(archip_loom)))]
mod tests;
