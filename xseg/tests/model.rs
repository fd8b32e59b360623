//! Six peers do anything in any order, dying included, and the segment follows a plain model.
#![cfg(not(archip_loom))]

mod common;
mod plain;

use common::{PAGE, contents};
use plain::{CACHE, Model, PORTS, Stage, Trip};
use proptest::prelude::*;
use proptest::sample::Index;
use xseg::{
    Endpoint, Event, Fault, Header, Namespace, ObjectName, Op, Outcome, PortId, PortOptions,
    Request, Segment,
};

const REQUESTS: usize = 2;
const PAGES: usize = 4;

#[derive(Clone, Debug)]
enum Step {
    Alloc {
        bytes: usize,
        is_write: bool,
    },
    Submit(Index, usize),
    /// Every peer sends all it can to this one.
    Flood,
    Reply(Index, Outcome),
    Drop(Index),
    /// Answers all that has arrived, then dies before it has flushed.
    ServeAndDie,
    Flush,
    Receive,
    Kill {
        flush: bool,
    },
    Exit,
    Bind,
    Reap,
    Plug(usize),
    Unplug,
    Retire,
}

fn steps() -> impl Strategy<Value = Vec<(usize, Step)>> {
    // Most steps fall to three ports, so that they meet.
    let port = || prop_oneof![4 => 0..3usize, 1 => 0..PORTS];
    let outcome = prop_oneof![any::<u64>().prop_map(Ok), Just(Err(Fault::NoSpace))];
    let step = prop_oneof![
        6 => (0..=3 * PAGE, any::<bool>())
            .prop_map(|(bytes, is_write)| Step::Alloc { bytes, is_write }),
        14 => (any::<Index>(), port()).prop_map(|(which, to)| Step::Submit(which, to)),
        1 => Just(Step::Flood),
        4 => (any::<Index>(), outcome).prop_map(|(which, outcome)| Step::Reply(which, outcome)),
        1 => any::<Index>().prop_map(Step::Drop),
        1 => Just(Step::ServeAndDie),
        8 => Just(Step::Flush),
        14 => Just(Step::Receive),
        3 => any::<bool>().prop_map(|flush| Step::Kill { flush }),
        1 => Just(Step::Exit),
        8 => Just(Step::Bind),
        2 => Just(Step::Reap),
        2 => port().prop_map(Step::Plug),
        1 => Just(Step::Unplug),
        1 => Just(Step::Retire),
    ];
    prop::collection::vec((port(), step), 0..300)
}

struct Peer {
    endpoint: Endpoint,
    in_hand: Vec<Request>,
}

struct World {
    segment: Segment,
    ids: Vec<PortId>,
    peers: [Option<Peer>; PORTS],
    model: Model,
    serials: std::ops::RangeFrom<u64>,
}

fn name_of(serial: u64) -> ObjectName {
    ObjectName::new(Namespace(serial as u8), &vec![serial as u8; serial as usize * 37 % 256])
        .unwrap()
}

fn tag_of(serial: u64, port: usize) -> u64 {
    serial << 8 | port as u64
}

impl World {
    fn new(segment: Segment) -> Self {
        let (peers, model) = Default::default();
        let mut world = Self { segment, ids: Vec::new(), peers, model, serials: 1.. };
        (0..PORTS).for_each(|port| world.bind(port));
        world.ids = world.segment.ports().iter().map(|port| port.id).collect();
        world
    }

    fn peer(&mut self, port: usize) -> &mut Peer {
        self.peers[port].as_mut().unwrap()
    }

    fn step(&mut self, port: usize, step: Step) {
        let id = self.ids[port];
        match (step, self.peers[port].is_some()) {
            (Step::Reap, _) => self.reap(),
            (Step::Flood, _) => self.flood(port),
            (Step::Bind, false) => self.bind(port),
            (Step::Retire, true) => assert!(self.segment.retire(id).is_err()),
            (Step::Retire, false) => {
                self.segment.retire(id).unwrap();
                self.model.ports[port].finishes_writes = false;
                self.model.unplug(port);
                self.model.reap();
            }
            (Step::Bind, true) | (_, false) => {}
            (Step::Alloc { bytes, is_write }, _) => drop(self.alloc(port, bytes, is_write)),
            (Step::Submit(which, target), _) => self.submit(port, which, target),
            (Step::Reply(which, outcome), _) => {
                if let Some(request) = self.pick(port, which) {
                    self.reply(port, request, outcome);
                }
            }
            (Step::Drop(which), _) => {
                if let Some(request) = self.pick(port, which) {
                    self.model.reply(request.header().arg, Err(Fault::Dropped), true);
                }
            }
            (Step::ServeAndDie, _) => {
                self.serve(port);
                self.kill(port, false);
            }
            (Step::Flush, _) => self.flush(port),
            (Step::Receive, _) => self.receive(port),
            (Step::Kill { flush }, _) => self.kill(port, flush),
            (Step::Exit, _) => self.exit(port),
            (Step::Plug(target), _) => {
                let plugged = self.peer(port).endpoint.port().plug(self.ids[target]);
                assert_eq!(plugged.is_ok(), self.model.plug(port, target));
            }
            (Step::Unplug, _) => {
                self.peer(port).endpoint.port().unplug();
                self.model.unplug(port);
            }
        }
    }

    fn bind(&mut self, port: usize) {
        let options = PortOptions::default().buffers(PAGES * PAGE);
        let options = if port == CACHE { options.finish_writes() } else { options };
        let endpoint = self.segment.bind(&port.to_string(), &options).unwrap().endpoint().unwrap();
        self.peers[port] = Some(Peer { endpoint, in_hand: Vec::new() });
        self.model.reap();
        let state = &mut self.model.ports[port];
        (state.alive, state.finishes_writes, state.fallback) = (true, port == CACHE, None);
        state.settled = false;
        self.model.settle(port);
    }

    fn kill(&mut self, port: usize, flush: bool) {
        if flush {
            self.flush(port);
        }
        self.peers[port].take().unwrap().endpoint.port().abandon();
        self.model.die(port);
    }

    fn exit(&mut self, port: usize) {
        for request in &self.peers[port].take().unwrap().in_hand {
            self.model.reply(request.header().arg, Err(Fault::Dropped), true);
        }
        self.model.die(port);
        self.model.reap();
    }

    fn reap(&mut self) {
        self.segment.reap();
        self.model.reap();
    }

    fn flush(&mut self, port: usize) {
        self.peer(port).endpoint.flush();
        self.model.flush(port);
    }

    fn alloc(&mut self, port: usize, bytes: usize, is_write: bool) -> bool {
        let request = self.peer(port).endpoint.alloc(bytes);
        let settled = self.model.settle(port);
        let own: Vec<_> = self.model.trips.values().filter(|trip| trip.path[0] == port).collect();
        let used: usize = own.iter().map(|trip| trip.bytes.div_ceil(PAGE)).sum();
        let fits = settled && own.len() < REQUESTS && used + bytes.div_ceil(PAGE) <= PAGES;
        let Some(mut request) = request else {
            assert!(!fits || (used > 0 && bytes > PAGE), "only fragmentation may refuse it");
            return false;
        };
        assert!(fits, "allocated beyond its means, or before the port had settled");
        let serial = self.serials.next().unwrap();
        let op = if is_write { Op::Write } else { Op::Read };
        request.set(Header::new(op).range(0, bytes as u32).arg(serial), &name_of(serial));
        request.data().fill(serial as u8);
        self.peer(port).in_hand.push(request);
        let (path, stage) = (vec![port], Stage::Held);
        let trip = Trip { path, stage, bytes, is_write, interrupted: false, unflushed: None };
        self.model.trips.insert(serial, trip);
        true
    }

    fn pick(&mut self, port: usize, which: Index) -> Option<Request> {
        let in_hand = &mut self.peer(port).in_hand;
        (!in_hand.is_empty()).then(|| in_hand.swap_remove(which.index(in_hand.len())))
    }

    fn submit(&mut self, port: usize, which: Index, target: usize) {
        if let Some(request) = self.pick(port, which) {
            self.send(port, request, target);
        }
    }

    fn send(&mut self, port: usize, request: Request, target: usize) {
        let (serial, id) = (request.header().arg, self.ids[target]);
        self.peer(port).endpoint.submit(request, id, tag_of(serial, port));
        self.model.submit(serial, target);
    }

    fn flood(&mut self, target: usize) {
        for port in 0..PORTS {
            while port != target && self.peers[port].is_some() && self.alloc(port, PAGE, true) {
                let request = self.peer(port).in_hand.pop().unwrap();
                self.send(port, request, target);
                self.flush(port);
            }
        }
    }

    fn reply(&mut self, port: usize, request: Request, outcome: Outcome) {
        self.model.reply(request.header().arg, outcome, false);
        self.peer(port).endpoint.reply(request, outcome);
    }

    fn serve(&mut self, port: usize) {
        self.receive(port);
        while let Some(request) = self.peer(port).in_hand.pop() {
            self.reply(port, request, Ok(0));
        }
    }

    /// The requests and replies that wait for the port.
    fn waiting(&self, port: usize) -> Vec<u64> {
        let waits = |trip: &Trip| trip.holder() == port && trip.stage != Stage::Held;
        self.model.trips.iter().filter(|(_, trip)| waits(trip)).map(|(&serial, _)| serial).collect()
    }

    fn receive(&mut self, port: usize) {
        if self.model.ports[port].route.is_some() {
            // A request that is turned away gives no event, so none may be left to chance.
            for other in (0..PORTS).filter(|&other| self.peers[other].is_some()).collect::<Vec<_>>()
            {
                self.flush(other);
            }
            self.reap();
        }
        let events: Vec<_> = std::iter::from_fn(|| self.peer(port).endpoint.receive()).collect();
        if !self.model.settle(port) {
            return assert!(events.is_empty(), "a successor spoke too soon");
        }
        events.into_iter().for_each(|event| self.deliver(port, event));
        for serial in self.waiting(port) {
            let routed_to = self.model.routed_to(serial, port);
            let trip = self.model.trip(serial);
            if let Some(next) = routed_to.filter(|_| trip.stage == Stage::Queued) {
                trip.path.pop();
                trip.path.push(next);
                trip.set(Stage::Queued, Some(port));
            }
            assert!(trip.unflushed.is_some(), "request {serial} was not delivered");
        }
    }

    fn deliver(&mut self, port: usize, event: Event) {
        let (request, stage) = match event {
            Event::Request(request) => {
                assert_eq!(self.model.routed_to(request.header().arg, port), None);
                (request, Stage::Queued)
            }
            Event::Reply(reply) => {
                assert_eq!(reply.tag, tag_of(reply.request.header().arg, port));
                (reply.request, Stage::Replied(reply.outcome))
            }
        };
        let trip = self.model.trip(request.header().arg);
        assert_eq!((trip.holder(), trip.stage), (port, stage));
        trip.set(Stage::Held, None);
        self.peer(port).in_hand.push(request);
    }

    fn check(&self) {
        for (port, info) in self.segment.ports().into_iter().enumerate() {
            let away = || self.model.trips.values().filter(|trip| !trip.is_home());
            let at = |stage| away().filter(|t| (t.holder(), t.stage) == (port, stage)).count();
            let sent = away().filter(|trip| trip.path[0] == port).count();
            let state = self.model.ports[port];
            assert_eq!(
                (info.sent, info.queued, info.held),
                (sent, at(Stage::Queued), at(Stage::Held))
            );
            assert_eq!((info.alive, info.settled), (state.alive, state.settled));
            assert_eq!(info.route, state.route.map(|to| self.ids[to]));
            assert_eq!(info.buffer_bytes == 0, state.settled && !state.alive);
            if let Some(peer) = &self.peers[port] {
                let clear = away().all(|trip| !trip.path.contains(&port));
                assert_eq!(peer.endpoint.port().is_clear(), clear);
            }
            if let Some(front) = state.route
                && let Some(peer) = &self.peers[front]
            {
                let sole = peer.endpoint.port().is_sole_sender(info.id);
                assert_eq!(sole, self.model.is_sole_sender(front, port));
            }
        }
        // Overlapping buffers, or a descriptor reused too soon, would show here.
        for request in self.peers.iter().flatten().flat_map(|peer| &peer.in_hand) {
            let serial = request.header().arg;
            assert_eq!(request.object(), name_of(serial));
            assert!(contents(request) == vec![serial as u8; self.model.trips[&serial].bytes]);
        }
    }

    /// Once every peer runs and answers, every request comes home and nothing is missing.
    fn wind_up(&mut self) {
        (0..PORTS).for_each(|port| self.step(port, Step::Bind));
        for port in (0..PORTS).cycle().take(4 * PORTS * PORTS) {
            self.serve(port);
            self.flush(port);
        }
        if !self.model.trips.is_empty() {
            // The documented limit: successors that send to each other wait in a circle.
            assert!(self.model.trips.values().all(|trip| !self.model.ports[trip.holder()].settled));
            for step in [Step::Exit, Step::Retire, Step::Bind] {
                (0..PORTS).for_each(|port| self.step(port, step.clone()));
            }
        }
        assert!(self.model.trips.is_empty(), "stuck: {:?}", self.model.trips);
        for port in 0..PORTS {
            assert!(self.alloc(port, PAGES * PAGE, true) && self.alloc(port, 0, true));
            self.exit(port);
        }
        self.check();
    }
}

proptest! {
    #![proptest_config(ProptestConfig { failure_persistence: None, ..Default::default() })]

    #[test]
    fn a_segment_behaves_like_its_model(steps in steps()) {
        let (_dir, segment) = common::segment(PORTS, REQUESTS);
        let mut world = World::new(segment);
        for (port, step) in steps {
            world.step(port, step);
            world.check();
        }
        world.wind_up();
    }
}
