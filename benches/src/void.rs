//! A blocker that stores nothing, for experiments in which the store plays no part.

use std::path::Path;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::Result;
use runtime::Shutdown;
use xseg::{Endpoint, Event, Fault, Op, Peer, PortId, PortOptions, Runner, Segment};

use crate::lab::Lab;
use crate::process::Process;
use crate::server::Host;

/// Serves port `blocker` on a thread of its own, until it is dropped. It discards writes and
/// reads zeros, which no client takes for its data.
pub(crate) struct Void {
    pub(crate) segment: Segment,
    pub(crate) port: PortId,
    stop: Shutdown,
    thread: Option<JoinHandle<()>>,
}

impl Void {
    pub(crate) fn start(run_dir: &Path) -> Result<Self> {
        let segment = Segment::open(run_dir)?;
        let port = segment.bind("blocker", &PortOptions::default())?;
        let (mut peer, stop) = (Discarder(port.endpoint()?), Shutdown::new());
        stop.register(peer.0.waker());
        let (runner, stopped) = (Runner::default().spin(Duration::ZERO), stop.clone());
        let serve = move || runner.run(&mut [&mut peer], || stopped.is_requested());
        Ok(Self { segment, port: port.id(), stop, thread: Some(runtime::spawn("void", serve)?) })
    }
}

impl Drop for Void {
    fn drop(&mut self) {
        self.stop.request();
        self.thread.take().map(JoinHandle::join);
    }
}

struct Discarder(Endpoint);

impl Peer for Discarder {
    fn endpoint(&mut self) -> &mut Endpoint {
        &mut self.0
    }

    fn poll(&mut self, _: Instant) -> bool {
        let Some(Event::Request(request)) = self.0.receive() else { return false };
        let outcome = match request.header().op {
            Op::Ping => Ok(1),
            Op::Write | Op::WriteExtents | Op::Flush => Ok(0),
            Op::Read => {
                request.data().fill(0);
                Ok(0)
            }
            _ => Err(Fault::Unsupported),
        };
        self.0.reply(request, outcome);
        true
    }
}

/// The `cached` program in front of a [`Void`].
pub(crate) struct LoneCache<'a> {
    pub(crate) process: Process,
    _void: Void,
    pub(crate) host: Host<'a>,
}

impl<'a> LoneCache<'a> {
    pub(crate) fn start(lab: &'a Lab, flags: &str) -> Result<Self> {
        let host = Host::new(lab)?;
        let void = Void::start(host.run_dir())?;
        let process = Process::daemon(lab, &mut host.command("cached", flags))?;
        Ok(Self { process, _void: void, host })
    }
}
