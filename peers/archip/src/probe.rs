//! Asking the cache and the store how they are, whichever process runs them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use cached::{Cached, Report, StandbyReport};
use parking_lot::Mutex;
use runtime::{Answer, CallError, Client};
use serde_json::Value;
use xseg::{Fault, Header, Namespace, ObjectName, Op, PortId, Segment};

use crate::store::{BLOCKER, STANDBY};

/// Every command uses this prefix, since a segment has room for only so many names.
pub(crate) const PORT: &str = "control";
/// A peer answers for itself without waiting for its store.
const ANSWER_TIME: Duration = Duration::from_secs(3);
/// Room for the report of a cache that holds as many volumes as it can.
const LONG_REPORT_BYTES: usize = 4 << 20;

/// What the peers below the volumes say of themselves.
#[derive(Debug, Default)]
pub(crate) struct Reports {
    pub(crate) cache: Option<Report>,
    /// Each kind of blocker has fields of its own.
    pub(crate) store: Option<Value>,
    /// One line for each peer that did not answer.
    pub(crate) silent: Vec<String>,
}

impl Reports {
    /// Changes as long as the store gets work done.
    pub(crate) fn pulse(&self) -> [u64; 3] {
        let traffic = self.cache.as_ref().map(|cache| cache.traffic).unwrap_or_default();
        let count =
            |field| self.store.as_ref().and_then(|store| store[field].as_u64()).unwrap_or(0);
        [count("served").wrapping_sub(count("failed")), traffic.store_reads, traffic.store_writes]
    }

    pub(crate) fn dirty_bytes(&self) -> u64 {
        self.cache.as_ref().map_or(0, |cache| cache.dirty_bytes)
    }
}

pub(crate) struct Probe {
    pub(crate) segment: Segment,
    /// The peer that stands for the store. It may be a cache, or have one plugged in front.
    store: PortId,
    /// A cache of this process, in front of that.
    pub(crate) cache: Option<Cached>,
    pub(crate) client: Arc<Mutex<Client>>,
    /// The port that last failed to answer, and when that was found.
    last_silence: Mutex<Option<(PortId, Instant)>>,
}

impl Probe {
    pub(crate) fn new(
        segment: &Segment,
        store: PortId,
        cache: Option<Cached>,
    ) -> anyhow::Result<Self> {
        let client = Arc::new(Mutex::new(Client::new(segment, PORT)?));
        Ok(Self { segment: segment.clone(), store, cache, client, last_silence: Mutex::default() })
    }

    /// The report of a standby in this run directory.
    pub(crate) fn standby(&self) -> Option<StandbyReport> {
        serde_json::from_value(self.ask(self.segment.find(STANDBY)?).ok()??).ok()
    }

    /// Where the volumes' requests go.
    pub(crate) fn target(&self) -> PortId {
        self.cache.as_ref().map_or(self.store, |cache| cache.port().id())
    }

    pub(crate) fn reports(&self) -> Reports {
        let cache = self.cache.as_ref().map(|cache| cache.report(Instant::now()));
        let mut reports = Reports { cache, ..Reports::default() };
        self.add_report(self.store, &mut reports);
        // Behind another process's cache there is a blocker, most likely on the usual port.
        let behind = self.segment.find(BLOCKER).filter(|&port| port != self.store);
        if let Some(blocker) = behind.filter(|_| reports.store.is_none()) {
            self.add_report(blocker, &mut reports);
        }
        reports
    }

    fn add_report(&self, port: PortId, reports: &mut Reports) {
        match self.ask(port) {
            Ok(None) => {}
            Ok(Some(report)) => match serde_json::from_value(report.clone()) {
                Ok(cache) => _ = reports.cache.get_or_insert(cache),
                Err(_) => reports.store = Some(report),
            },
            Err(error) => {
                reports.silent.push(format!("{error:#}"));
                reports.silent.dedup();
            }
        }
    }

    /// The report of whichever peer answers for `port`, if it makes one.
    pub(crate) fn ask(&self, port: PortId) -> anyhow::Result<Option<Value>> {
        let ports = self.segment.ports();
        let find = |id| ports.iter().find(|info| info.id == id).context("a port has vanished");
        let peer = find(find(port)?.route.unwrap_or(port))?;
        let name = &peer.name;
        if !peer.alive {
            bail!("no peer serves port {name}, and requests wait for one; start it again");
        }
        let asked = Instant::now();
        let (mut client, none) = (self.client.lock(), ObjectName::empty(Namespace::DATA));
        // Those who have waited behind a call that timed out share its result. Otherwise each command
        // that waits for a hung store would add its own timeout to the time of `status`.
        if self.last_silence.lock().is_some_and(|(silent, found)| silent == port && found >= asked)
        {
            return Err(CallError::TimedOut).with_context(|| format!("port {name}"));
        }
        let mut call = |room: &[u8]| {
            let deadline = Instant::now() + ANSWER_TIME;
            let answer = client.call(port, Header::new(Op::Status), &none, room, deadline);
            if answer == Err(CallError::TimedOut) {
                *self.last_silence.lock() = Some((port, Instant::now()));
            }
            answer.with_context(|| format!("port {name}"))
        };
        let answer = match call(&[])? {
            Answer { outcome: Err(Fault::Invalid), .. } => call(&vec![0; LONG_REPORT_BYTES])?,
            answer => answer,
        };
        Ok(answer.outcome.ok().and_then(|_| serde_json::from_slice(&answer.buffer).ok()))
    }
}

/// Makes one call that names no object, from a port of its own, and expects it to succeed.
pub(crate) fn call(
    segment: &Segment,
    target: PortId,
    header: Header,
    payload: &[u8],
    limit: Duration,
) -> anyhow::Result<u64> {
    let (mut client, none) = (Client::new(segment, PORT)?, ObjectName::empty(Namespace::DATA));
    Ok(client.call(target, header, &none, payload, Instant::now() + limit)?.outcome?)
}
