//! Hosts, a listener, and a target that answers when a test tells it to.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use bridge::{Config, Connector, Key, Listener, Security};
use conformance::{Answer, Call};
use simnet::{Backlog, Connection, Route};
use tempfile::TempDir;
use xseg::{Endpoint, Event, Geometry, Op, Outcome, Peer, PortOptions, Request, Segment};

pub(crate) const TIMEOUT: Duration = Duration::from_secs(1);
pub(crate) const GIVE_UP: Duration = Duration::from_secs(10);
pub(crate) const STEP: Duration = Duration::from_millis(5);
/// What the listener's port has.
pub(crate) const REQUESTS: usize = 32;
pub(crate) const BUFFER_BYTES: usize = 1 << 20;

pub(crate) fn config(encrypted: bool) -> Config {
    let security =
        if encrypted { Security::Key(Key::generate().unwrap()) } else { Security::Insecure };
    Config::new(security).link_timeout(TIMEOUT).give_up(GIVE_UP)
}

pub(crate) fn contents(request: &Request) -> Vec<u8> {
    let mut bytes = vec![0; request.data().len()];
    request.data().read(&mut bytes);
    bytes
}

fn segment(requests: usize, buffer_bytes: usize) -> (Segment, TempDir) {
    let dir = TempDir::new().unwrap();
    (Segment::open_with(&dir, Geometry::new(2, requests, buffer_bytes).unwrap()).unwrap(), dir)
}

fn poll(peer: Option<&mut impl Peer>, now: Instant) {
    if let Some(peer) = peer {
        peer.poll(now);
        peer.endpoint().flush();
    }
}

pub(crate) struct Host {
    pub(crate) name: String,
    pub(crate) former_name: Option<String>,
    pub(crate) config: Config,
    pub(crate) connector: Option<Connector<Route>>,
    pub(crate) route: Route,
    client: Endpoint,
    sent: u64,
    pub(crate) answers: BTreeMap<u64, Answer>,
    segment: Segment,
    _dir: TempDir,
}

impl Host {
    /// Kills the connector, if there is one, and starts another.
    pub(crate) fn restart(&mut self) {
        self.connector = None;
        let port = self.segment.bind("remote", &bridge::connector_port_options()).unwrap();
        let connector = Connector::new(&port, self.route.clone(), &self.name, self.config.clone());
        self.connector = Some(match &self.former_name {
            Some(former_name) => connector.unwrap().succeeding(former_name).unwrap(),
            None => connector.unwrap(),
        });
    }

    pub(crate) fn send(&mut self, call: &Call) -> u64 {
        let mut request = self.client.alloc(call.buffer.len()).unwrap();
        request.set(call.header, &call.object);
        request.data().write(&call.buffer);
        self.sent += 1;
        self.client.submit(request, self.segment.find("remote").unwrap(), self.sent);
        self.client.flush();
        self.sent
    }

    /// The newest connection.
    pub(crate) fn connection(&self) -> Connection {
        self.route.last_connection().unwrap()
    }

    pub(crate) fn is_connected(&self) -> bool {
        self.connector.as_ref().is_some_and(Connector::is_connected)
    }

    fn poll(&mut self, now: Instant) {
        poll(self.connector.as_mut(), now);
        while let Some(Event::Reply(reply)) = self.client.receive() {
            let answer = Answer { outcome: reply.outcome, buffer: contents(&reply.request) };
            assert!(self.answers.insert(reply.tag, answer).is_none());
        }
    }
}

pub(crate) struct World {
    pub(crate) now: Instant,
    pub(crate) config: Config,
    pub(crate) hosts: Vec<Host>,
    pub(crate) backlog: Backlog,
    listener: Option<Listener<Backlog>>,
    /// What the target answers a ping with.
    pub(crate) store: u64,
    /// What the target has accepted and not answered, oldest first.
    pub(crate) held: Vec<Request>,
    target: Endpoint,
    segment: Segment,
    _dir: TempDir,
}

impl World {
    /// A world in which `hosts` connectors have connected.
    pub(crate) fn new(config: Config, hosts: usize) -> Self {
        let (segment, _dir) = segment(REQUESTS, BUFFER_BYTES);
        let target = segment.bind("target", &PortOptions::default()).unwrap().endpoint().unwrap();
        let mut this = Self {
            now: Instant::now(),
            config,
            hosts: Vec::new(),
            backlog: Backlog::default(),
            listener: None,
            store: 1,
            held: Vec::new(),
            target,
            segment,
            _dir,
        };
        this.restart_listener();
        (0..hosts).for_each(|_| this.add_host(this.config.clone()));
        this.until("all have connected", |world| world.hosts.iter().all(Host::is_connected));
        this
    }

    pub(crate) fn add_host(&mut self, config: Config) {
        let (segment, _dir) = segment(512, 8 << 20);
        let client = segment.bind("client", &PortOptions::default().buffers(8 << 20)).unwrap();
        let mut host = Host {
            name: format!("host{}", self.hosts.len()),
            former_name: None,
            config,
            connector: None,
            route: Route::to(&self.backlog),
            client: client.endpoint().unwrap(),
            sent: 0,
            answers: BTreeMap::new(),
            segment,
            _dir,
        };
        host.restart();
        self.hosts.push(host);
    }

    pub(crate) fn kill_listener(&mut self) {
        if let Some(mut listener) = self.listener.take() {
            listener.endpoint().port().abandon();
        }
    }

    pub(crate) fn restart_listener(&mut self) {
        self.kill_listener();
        let options = bridge::listener_port_options(&self.segment);
        let port = self.segment.bind("listener", &options).unwrap();
        let (backlog, target) = (self.backlog.clone(), self.target.port().id());
        self.listener = Some(Listener::new(&port, backlog, target, self.config.clone()).unwrap());
    }

    /// Has the target answer the `index`th request that it holds.
    pub(crate) fn answer(&mut self, index: usize, outcome: Outcome) {
        self.target.reply(self.held.remove(index), outcome);
    }

    pub(crate) fn answer_all(&mut self) {
        (0..self.held.len()).for_each(|_| self.answer(0, Ok(0)));
    }

    pub(crate) fn step(&mut self) {
        self.now += STEP;
        self.hosts.iter_mut().for_each(|host| host.poll(self.now));
        poll(self.listener.as_mut(), self.now);
        while let Some(Event::Request(request)) = self.target.receive() {
            match request.header().op {
                Op::Ping => self.target.reply(request, Ok(self.store)),
                _ => self.held.push(request),
            }
        }
        self.target.flush();
    }

    pub(crate) fn run(&mut self, time: Duration) {
        (0..time.as_millis() / STEP.as_millis()).for_each(|_| self.step());
    }

    /// Steps until `condition` holds, and returns how long that took.
    #[track_caller]
    pub(crate) fn until(
        &mut self,
        what: &str,
        mut condition: impl FnMut(&mut Self) -> bool,
    ) -> Duration {
        let start = self.now;
        while !condition(self) {
            assert!(self.now < start + 10 * GIVE_UP, "gave up waiting until {what}");
            self.step();
        }
        self.now - start
    }

    #[track_caller]
    pub(crate) fn until_held(&mut self, count: usize) {
        self.until("the target holds enough", |world| world.held.len() >= count);
    }

    /// Waits for the answer that the first host gets to its call `tag`.
    #[track_caller]
    pub(crate) fn finish(&mut self, tag: u64) -> Answer {
        self.until("an answer comes", |world| world.hosts[0].answers.contains_key(&tag));
        self.hosts[0].answers.remove(&tag).unwrap()
    }
}
