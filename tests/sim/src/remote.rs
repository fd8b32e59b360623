//! A second machine behind the real bridge: a storage node, or a standby.

use std::time::Duration;

use cached::{Cached, Standby};
use simnet::{Backlog, Route, Side};
use synapsed::{Connector, Listener, Security};
use tempfile::TempDir;
use xseg::{
    Endpoint, Event, Header, Namespace, ObjectName, Op, Outcome, Peer, PortOptions, Segment,
};

use crate::blocker::{self, Blocker};
use crate::env::{Env, Layout};
use crate::fuse::Fuse;
use crate::store::{IDENTITY, Store};

pub(crate) const STANDBY_PORT: &str = "standby";

#[derive(Debug)]
pub(crate) struct Remote {
    /// It runs on the near machine.
    pub(crate) connector: Option<Connector<Route>>,
    listener: Option<Listener<Backlog>>,
    standby: Option<(Standby, Fuse)>,
    pub(crate) blocker: Option<Blocker>,
    /// The port of `archip promote`.
    operator: Endpoint,
    backlog: Backlog,
    route: Route,
    stalled_until: u64,
    pub(crate) segment: Segment,
    pub(crate) run_dir: TempDir,
}

fn bridge_config(env: &Env) -> synapsed::Config {
    let config = synapsed::Config::new(Security::Insecure);
    config.link_timeout(Duration::from_secs(1)).give_up(env.plan.give_up)
}

/// The port that the bridge stands for, on both machines.
fn bridged_port(env: &Env) -> &'static str {
    match env.plan.layout {
        Layout::Mirrored => STANDBY_PORT,
        Layout::RemoteCache => crate::cache::PORT,
        _ => blocker::PORT,
    }
}

fn give_turn(env: &mut Env, peer: &mut impl Peer) {
    if env.rng.bool() {
        peer.poll(env.now);
        peer.endpoint().flush();
    }
}

impl Remote {
    pub(crate) fn boot(env: &mut Env) -> Self {
        let (segment, run_dir) = env.new_segment();
        let operator = segment.bind("operator", &PortOptions::default()).expect("a port");
        let backlog = Backlog::default();
        let mut remote = Self {
            connector: None,
            listener: None,
            standby: None,
            blocker: Some(Blocker::start(&segment)),
            operator: operator.endpoint().expect("an endpoint"),
            route: Route::to(&backlog).with_window(40_000).with_random_splits(env.rng.u64(..)),
            backlog,
            stalled_until: 0,
            segment,
            run_dir,
        };
        remote.start_standby(env);
        remote
    }

    /// The machine loses power and boots, while the near end of the bridge runs on.
    pub(crate) fn reboot(&mut self, env: &mut Env) {
        self.kill_all();
        let kept = (self.connector.take(), self.backlog.clone(), self.route.clone());
        *self = Self::boot(env);
        (self.connector, self.backlog, self.route) = kept;
    }

    pub(crate) fn start_connector(&mut self, env: &Env, near: &Segment) {
        let port = near.bind(bridged_port(env), &synapsed::connector_port_options());
        let connector =
            Connector::new(&port.expect("a port"), self.route.clone(), "near", bridge_config(env));
        self.connector = Some(connector.expect("a connector"));
    }

    fn start_listener(&mut self, env: &Env) {
        let port = self.segment.bind("bridge", &synapsed::listener_port_options(&self.segment));
        let target = self.segment.find(bridged_port(env)).expect("it was bound at boot");
        let listener =
            Listener::new(&port.expect("a port"), self.backlog.clone(), target, bridge_config(env));
        self.listener = Some(listener.expect("a listener"));
    }

    fn start_standby(&mut self, env: &mut Env) {
        if env.plan.layout != Layout::Mirrored {
            return;
        }
        let port = self.segment.bind(STANDBY_PORT, &Cached::port_options(&self.segment));
        let (port, path) = (port.expect("a port"), cached::pool_path(&self.run_dir, STANDBY_PORT));
        let blocker = self.segment.find(blocker::PORT).expect("it was bound at boot");
        let mut config = env.cache_config();
        config.cache_size = env.plan.standby_bytes.max(config.bucket_size);
        let standby = Standby::open(&port, (blocker, IDENTITY), &path, &config, "far", env.now);
        let standby = standby.expect("the standby's pool opens");
        let fuse = Fuse::new(standby.pool(), path, port);
        self.standby = Some((standby, fuse));
    }

    /// Gives some of the processes a turn, or restarts them.
    pub(crate) fn poll(&mut self, env: &mut Env, store: &mut Store, near: &Segment) {
        self.route.set_stalled(env.step < self.stalled_until && !env.calm);
        Blocker::tend(&mut self.blocker, &self.segment, env, store);
        if env.one_in(20) {
            self.segment.reap();
        }
        match &mut self.connector {
            Some(connector) => give_turn(env, connector),
            None if env.one_in(20) => self.start_connector(env, near),
            None => {}
        }
        match &mut self.listener {
            Some(listener) => give_turn(env, listener),
            None if env.one_in(20) => self.start_listener(env),
            None => {}
        }
        match &mut self.standby {
            Some((standby, _)) => give_turn(env, standby),
            None if env.one_in(20) => self.start_standby(env),
            None => {}
        }
        if self.standby.take_if(|(_, fuse)| fuse.is_blown()).is_some() {
            env.note("the standby is killed between two stores");
        }
    }

    pub(crate) fn disaster(&mut self, env: &mut Env) {
        match env.rng.u8(..8) {
            0 => {
                env.note("the link is cut");
                let side = [Side::Connector, Side::Listener][env.rng.usize(..2)];
                if let Some(connection) = self.route.last_connection() {
                    connection.cut(side);
                }
            }
            1 => {
                env.note("the link stalls");
                self.stalled_until = env.step + env.rng.u64(20..1500);
            }
            2 => {
                env.note("the connector is killed");
                self.connector = None;
            }
            3 => {
                env.note("the listener is killed");
                self.listener = None;
            }
            4 => self.blocker = None,
            5 if env.plan.standby_may_be_lost => {
                env.note("the standby loses power");
                self.kill_all();
                *self = Self::boot(env);
            }
            _ => self.doom_standby(env),
        }
    }

    pub(crate) fn doom_standby(&self, env: &mut Env) {
        self.standby.iter().for_each(|(_, fuse)| fuse.light(env.rng.u64(1..40)));
    }

    fn kill_all(&mut self) {
        (self.listener, self.standby, self.blocker) = (None, None, None);
    }

    pub(crate) fn is_connected(&self) -> bool {
        self.connector.as_ref().is_some_and(Connector::is_connected)
    }

    pub(crate) fn standby_bytes(&self) -> u64 {
        let volumes = self.standby.iter().flat_map(|(standby, _)| standby.report().standby_for);
        volumes.map(|volume| volume.dirty_bytes).sum()
    }

    pub(crate) fn order_promotion(&mut self, volume: u64) {
        let mut request = self.operator.alloc(0).expect("one promotion runs at a time");
        request.set(Header::new(Op::Promote).lease(volume, 0), &ObjectName::empty(Namespace::DATA));
        self.operator.submit(request, self.segment.find(STANDBY_PORT).expect("a standby"), 0);
        self.operator.flush();
    }

    pub(crate) fn promotion_outcome(&mut self) -> Option<Outcome> {
        match self.operator.receive()? {
            Event::Reply(reply) => Some(reply.outcome),
            Event::Request(_) => None,
        }
    }
}
