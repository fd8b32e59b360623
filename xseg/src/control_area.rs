//! Checked access to the control area: ports, their queues, and request descriptors.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};

use xq::Queue;

use crate::host::Host;
use crate::layout::{header, port, request};
use crate::port_names::Addresses;
use crate::state::{Phase, State};
use crate::sync::{AtomicU64, fence};
use crate::{Geometry, PortId};

/// One of a port's two queues.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lane {
    Requests = 0,
    Replies = 1,
}

/// The control area of the mapped segment, with its offsets worked out once.
#[derive(Debug)]
pub(crate) struct ControlArea {
    pub(crate) host: Host,
    pub(crate) geometry: Geometry,
    port_words: usize,
    queue_words: usize,
    requests_start: usize,
    pub(crate) buffers_start: usize,
    pub(crate) addresses: Addresses,
}

impl ControlArea {
    pub(crate) fn new(host: Host) -> Self {
        let geometry = host.geometry();
        Self {
            host,
            geometry,
            port_words: geometry.port_words(),
            queue_words: geometry.queue_words(),
            requests_start: geometry.requests_start(),
            buffers_start: geometry.buffers_start(0),
            addresses: Addresses::default(),
        }
    }

    #[inline]
    pub(crate) fn has(&self, port: PortId) -> bool {
        port.index() < self.geometry.ports
    }

    #[inline]
    pub(crate) fn port(&self, port: PortId) -> &[AtomicU64] {
        &self.host.words()[header::WORDS + port.index() * self.port_words..][..self.port_words]
    }

    pub(crate) fn flags(&self, id: PortId) -> u64 {
        self.port(id)[port::FLAGS].load(Acquire)
    }

    pub(crate) fn named_ports(&self) -> impl Iterator<Item = PortId> {
        let all = (0..self.geometry.ports).map(|index| PortId(index as u8));
        all.filter(|&id| self.flags(id) & port::NAMED != 0)
    }

    /// Reads a word that names a port or none, such as a route.
    #[inline]
    pub(crate) fn link(&self, id: PortId, word: usize) -> Option<PortId> {
        let index = self.port(id)[word].load(Acquire).checked_sub(1)?;
        (index < self.geometry.ports as u64).then_some(PortId(index as u8))
    }

    pub(crate) fn set_link(&self, id: PortId, word: usize, to: Option<PortId>) {
        self.port(id)[word].store(to.map_or(0, |to| u64::from(to.0) + 1), Release);
    }

    /// Where a request for `target` goes: along its route, but never to a port that it has passed.
    ///
    /// Routes do not stack. One that does is damage, and could send a request round in circles.
    #[inline]
    pub(crate) fn resolve(&self, target: PortId, path: State, owner: PortId) -> PortId {
        self.link(target, port::ROUTE)
            .filter(|&next| path.position(next, owner).is_none())
            .filter(|&next| self.link(next, port::ROUTE).is_none())
            .unwrap_or(target)
    }

    /// The port that `plugged` stands in front of.
    pub(crate) fn behind(&self, plugged: PortId) -> Option<PortId> {
        self.named_ports().find(|&id| self.link(id, port::ROUTE) == Some(plugged))
    }

    #[inline]
    pub(crate) fn queue(&self, id: PortId, lane: Lane) -> Queue<&[AtomicU64]> {
        let start = port::WORDS + lane as usize * self.queue_words;
        Queue::attach(&self.port(id)[start..start + self.queue_words])
            .expect("the length comes from xq::queue_words")
    }

    #[inline]
    pub(crate) fn request(&self, id: u32) -> &[AtomicU64] {
        &self.host.words()[self.requests_start + id as usize * request::WORDS..][..request::WORDS]
    }

    #[inline]
    pub(crate) fn owner(&self, id: u32) -> PortId {
        PortId((id >> self.geometry.requests.trailing_zeros()) as u8)
    }

    pub(crate) fn requests_of(&self, owner: PortId) -> std::ops::Range<u32> {
        let first = (owner.index() * self.geometry.requests) as u32;
        first..first + self.geometry.requests as u32
    }

    /// Every request that is away from home.
    pub(crate) fn travelling(&self) -> impl Iterator<Item = (u32, State)> {
        let all = self.named_ports().flat_map(|owner| self.requests_of(owner));
        all.map(|id| (id, self.state(id))).filter(|(_, state)| state.phase() != Phase::Home)
    }

    /// Whether no request that is away from home has `port` on its path.
    pub(crate) fn is_clear(&self, port: PortId) -> bool {
        !self.travelling().any(|(id, state)| state.position(port, self.owner(id)).is_some())
    }

    /// The Acquire pairs with the Release in `hand_over` and `shift`.
    #[inline]
    pub(crate) fn state(&self, id: u32) -> State {
        State(self.request(id)[request::STATE].load(Acquire))
    }

    /// Passes on a request that this process holds, and with it all that it wrote there.
    #[inline]
    pub(crate) fn hand_over(&self, id: u32, to: State) {
        self.request(id)[request::STATE].store(to.0, Release);
    }

    /// Moves a request that others may be reaching for too.
    #[inline]
    pub(crate) fn shift(&self, id: u32, from: State, to: State) -> bool {
        self.request(id)[request::STATE].compare_exchange(from.0, to.0, AcqRel, Relaxed).is_ok()
    }

    /// Tells a port which requests to look at.
    pub(crate) fn hint(&self, id: PortId, lane: Lane, requests: &[u32]) {
        if self.queue(id, lane).push_batch(requests) < requests.len() {
            self.mark_rescan(id);
        }
    }

    /// Not a plain store: the Acquire in `Endpoint::refill` has to pair with every caller.
    fn mark_rescan(&self, id: PortId) {
        self.port(id)[port::RESCAN].swap(1, Release);
    }

    /// Makes a port search all descriptors, for when a hint may have been lost.
    pub(crate) fn ask_rescan(&self, id: PortId) {
        self.mark_rescan(id);
        self.wake(id);
    }

    pub(crate) fn ask_all_to_rescan(&self) {
        self.named_ports().for_each(|id| self.ask_rescan(id));
    }

    /// Rings a port's doorbell unless one of its threads is polling.
    ///
    /// The fence pairs with the one in `Endpoint::prepare_sleep`: either this sees the sleeper's
    /// count, or the sleeper sees the hint written before this.
    pub(crate) fn wake(&self, id: PortId) {
        fence(SeqCst);
        if self.port(id)[port::AWAKE].load(Relaxed) == 0 {
            self.host.ring(id);
        }
    }
}

#[cfg(all(test, not(archip_loom)))]
mod tests {
    use super::*;
    use crate::{Event, PortOptions, Segment};

    /// The first word of a queue is its head.
    fn move_queues_to(control: &ControlArea, id: PortId, position: u64) {
        for lane in [Lane::Requests, Lane::Replies] {
            control.port(id)[port::WORDS + lane as usize * control.queue_words]
                .store(position, Relaxed);
            control.queue(id, lane).reset();
        }
    }

    #[test]
    fn the_port_after_the_last_is_no_port_and_a_ports_queues_are_apart() {
        let dir = tempfile::tempdir().unwrap();
        let control = Segment::open_with(&dir, Geometry::new(2, 1, 0).unwrap()).unwrap().0;
        assert_eq!([1, 2].map(|id| control.has(PortId(id))), [true, false]);
        control.set_link(PortId(0), port::ROUTE, Some(PortId(2)));
        assert_eq!(control.link(PortId(0), port::ROUTE), None);
        control.hint(PortId(0), Lane::Replies, &[1]);
        assert!(control.queue(PortId(0), Lane::Requests).is_empty());
    }

    /// One descriptor serves every request, and each request also finds a hint of the one before.
    #[test]
    fn each_request_arrives_once_while_the_queues_wrap() {
        let dir = tempfile::tempdir().unwrap();
        let segment = Segment::open_with(&dir, Geometry::new(2, 1, 0).unwrap()).unwrap();
        let bind = |name| segment.bind(name, &PortOptions::default()).unwrap().endpoint().unwrap();
        let (mut client, mut server, control) = (bind("client"), bind("server"), &segment.0);
        let ids = [client.port().id(), server.port().id()];
        // These end the searches that follow a bind.
        assert!(client.receive().is_none() && server.receive().is_none());

        let slots = control.queue(ids[0], Lane::Replies).capacity() as u64;
        for limit in [1 << 32, slots << 32, 0] {
            ids.into_iter().for_each(|id| move_queues_to(control, id, limit.wrapping_sub(20)));
            for tag in 0..40 {
                let request = client.alloc(0).unwrap();
                control.hint(ids[1], Lane::Requests, &[request.id]);
                client.submit(request, ids[1], tag);
                client.flush();
                // A search would make up for a queue that has lost its place.
                assert_eq!(control.port(ids[1])[port::RESCAN].load(Relaxed), 0);
                let Some(Event::Request(request)) = server.receive() else { panic!("no request") };
                assert!(server.receive().is_none());
                server.reply(request, Ok(tag));
                server.flush();
                assert_eq!(control.port(ids[0])[port::RESCAN].load(Relaxed), 0);
                let Some(Event::Reply(reply)) = client.receive() else { panic!("no reply") };
                assert_eq!((reply.outcome, reply.tag), (Ok(tag), tag));
            }
        }
    }
}
