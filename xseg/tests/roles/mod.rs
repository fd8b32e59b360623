//! A client, a relay and a server that check all they see, to run in threads or in processes.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use xseg::{Endpoint, Event, Header, Op, Peer, PortId, Request, Runner, Segment};

use crate::common::{PAGE, bind, contents, no_name};

/// What the test can see and steer of the roles that run in its own process.
#[derive(Default)]
pub(crate) struct Shared {
    /// Requests answered to the client.
    pub(crate) answered: AtomicU64,
    /// The newest of the client's lives that the server has heard from.
    pub(crate) newest_life: AtomicU64,
    pub(crate) stop_sending: AtomicBool,
    pub(crate) stop: AtomicBool,
}

pub(crate) struct Role {
    endpoint: Endpoint,
    shared: Arc<Shared>,
    kind: Kind,
}

enum Kind {
    Client { life: u64, target: PortId, next: u64, out: Vec<u64> },
    Relay { target: PortId, plugs: bool },
    Server { parked: Vec<Request>, pause: Option<Instant> },
}

impl Role {
    /// The client sends to "middle", which passes on to "server". "cache" keeps plugging itself
    /// in front of "server" and unplugging.
    pub(crate) fn new(segment: &Segment, name: &str, life: u64, shared: Arc<Shared>) -> Self {
        let port = |name| segment.find(name).unwrap();
        let kind = match name {
            "client" => Kind::Client { life, target: port("middle"), next: 0, out: Vec::new() },
            "server" => Kind::Server { parked: Vec::new(), pause: None },
            _ => Kind::Relay { target: port("server"), plugs: name == "cache" },
        };
        Self { endpoint: bind(segment, name), shared, kind }
    }

    pub(crate) fn run(mut self) {
        let shared = self.shared.clone();
        let runner = Runner::default().spin(Duration::from_micros(10));
        runner.run(&mut [&mut self], || shared.stop.load(SeqCst));
        if let Kind::Client { out, .. } = self.kind {
            assert_eq!(out, [], "never answered");
        }
    }

    fn handle(&mut self, event: Event) {
        match (&mut self.kind, event) {
            (Kind::Client { out, .. }, Event::Reply(reply)) => {
                out.swap_remove(out.iter().position(|&tag| tag == reply.tag).expect("a duplicate"));
                assert_eq!(reply.outcome, Ok(!reply.tag));
                assert_eq!(reply.request.header().arg, reply.tag);
                check_buffer(&reply.request);
                self.shared.answered.fetch_add(1, SeqCst);
            }
            (Kind::Relay { target, plugs }, Event::Request(request)) => {
                let serial = request.header().arg;
                self.endpoint.submit(request, *target, serial);
                if *plugs && serial % 4 == 0 {
                    self.endpoint.port().unplug();
                }
            }
            (Kind::Relay { .. }, Event::Reply(reply)) => {
                assert_eq!(reply.request.header().arg, reply.tag);
                self.endpoint.reply(reply.request, reply.outcome);
            }
            (Kind::Server { parked, pause }, Event::Request(request)) => {
                let life = request.header().epoch;
                let newest = self.shared.newest_life.fetch_max(life, SeqCst);
                assert!(newest <= life, "a late write");
                if newest < life && life % 4 == 0 {
                    // So that the client's successor starts while these requests are still out.
                    *pause = Some(Instant::now() + Duration::from_millis(20));
                }
                let sound = |old: &Request| old.id() != request.id() && old.header().epoch == life;
                assert!(parked.iter().all(sound), "a duplicate, or a successor spoke too soon");
                parked.push(request);
            }
            (_, event) => panic!("unexpected {event:?}"),
        }
    }

    /// One step of what the role does unasked. Returns whether there was any.
    fn act(&mut self) -> bool {
        match &mut self.kind {
            Kind::Client { .. } if self.shared.stop_sending.load(SeqCst) => return false,
            Kind::Client { life, target, next, out } => {
                let bytes = *next as usize * 509 % (2 * PAGE);
                let Some(mut request) = self.endpoint.alloc(bytes) else { return false };
                let header = Header::new(Op::Write).range(0, bytes as u32).lease(1, *life);
                request.set(header.arg(*next), &no_name());
                request.data().fill((*next + *life) as u8);
                self.endpoint.submit(request, *target, *next);
                out.push(*next);
                *next += 1;
            }
            Kind::Relay { target, plugs } => {
                if *plugs && !self.endpoint.port().is_plugged(*target) {
                    self.endpoint.port().plug(*target).unwrap();
                }
                return false;
            }
            Kind::Server { pause: Some(_), .. } => return false,
            Kind::Server { parked, .. } => {
                let Some(request) = parked.pop() else { return false };
                check_buffer(&request);
                let serial = request.header().arg;
                self.endpoint.reply(request, Ok(!serial));
            }
        }
        true
    }
}

fn check_buffer(request: &Request) {
    let header = request.header();
    let expected = vec![(header.arg + header.epoch) as u8; header.len as usize];
    assert!(contents(request) == expected, "the buffer of {request:?} was overwritten");
}

impl Peer for Role {
    fn endpoint(&mut self) -> &mut Endpoint {
        &mut self.endpoint
    }

    fn poll(&mut self, now: Instant) -> bool {
        if let Kind::Server { pause, .. } = &mut self.kind {
            pause.take_if(|end| *end <= now);
        }
        let acted = (0..3).filter(|_| self.act()).count();
        let handled = (0..5).map_while(|_| self.endpoint.receive().map(|e| self.handle(e))).count();
        acted + handled > 0
    }

    fn deadline(&self) -> Option<Instant> {
        if let Kind::Server { pause, .. } = self.kind { pause } else { None }
    }
}
