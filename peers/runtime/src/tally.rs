//! What every blocker counts, logs and reports alike.

use std::fmt::Display;
use std::io::{self, Write};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use lease::Notice;
use parking_lot::Mutex;
use xseg::{Data, Fault, Header, ObjectName, Op, Outcome, Request};

use crate::Throttle;

const REPORT_BYTES: usize = 512;

/// A blocker's record of its requests, and its answers to those that need no store. It never
/// allocates.
#[derive(Debug)]
pub struct Tally {
    peer: &'static str,
    identity: u64,
    served: AtomicU64,
    failed: AtomicU64,
    last_fault: Mutex<Option<Fault>>,
    throttle: Throttle,
}

impl Tally {
    /// For a blocker whose program is called `peer`, and whose store has `identity`.
    pub fn new(peer: &'static str, identity: u64) -> Self {
        let (served, failed, last_fault, throttle) = Default::default();
        Self { peer, identity, served, failed, last_fault, throttle }
    }

    /// The answer to `request`, or `None` if it is for the store. A flush succeeds at once, since
    /// every change that a blocker has answered is durable. A request that relies on a
    /// [cache's pool](xseg::payload::CacheToken) is refused, since it has come past no such cache.
    ///
    /// `numbers` gives the blocker's own part of an [`Op::Status`] report. Their keys, like the
    /// program's name, go into the JSON unescaped. A report may have 512 bytes.
    pub fn answer<const N: usize>(
        &self,
        request: &Request,
        numbers: impl FnOnce() -> [(&'static str, u64); N],
    ) -> Option<Outcome> {
        if request.header().cache_token().is_some_and(|token| token.pool() != 0) {
            return Some(Err(Fault::Conflict));
        }
        match request.header().op {
            Op::Ping => Some(Ok(self.identity)),
            Op::Flush | Op::Prefetch | Op::Configure => Some(Ok(0)),
            Op::Recover => Some(Err(Fault::Unsupported)),
            Op::Status => Some(self.report(request.data(), &numbers())),
            _ => None,
        }
    }

    /// Counts a request that the store has served, and gives its outcome. A failure is logged with
    /// the detail that a [`Fault`] has no room for. The servers' steady watch for [notices](Notice)
    /// is left out, or a store that gets nothing else done would seem to be at work.
    pub fn record<E: Copy + Display + Into<Fault>>(
        &self,
        header: &Header,
        name: &ObjectName,
        result: Result<u64, E>,
    ) -> Outcome {
        if Notice::is_watch(name) {
            return result.map_err(Into::into);
        }
        self.served.fetch_add(1, Relaxed);
        result.map_err(|failure| {
            let fault = failure.into();
            // These are answers like any other.
            if !matches!(fault, Fault::NotFound | Fault::Busy | Fault::Conflict) {
                self.failed.fetch_add(1, Relaxed);
                *self.last_fault.lock() = Some(fault);
                if let Some(suppressed) = self.throttle.admit(Instant::now()) {
                    let Header { op, volume, .. } = header;
                    tracing::warn!(volume, suppressed, "{op:?} of {name:?} failed: {failure}");
                }
            }
            fault
        })
    }

    fn report(&self, into: Data<'_>, numbers: &[(&str, u64)]) -> Outcome {
        let mut bytes = [0; REPORT_BYTES];
        let mut json = io::Cursor::new(&mut bytes[..into.len().min(REPORT_BYTES)]);
        self.write_json(&mut json, numbers).map_err(|_| Fault::Invalid)?;
        let len = json.position();
        into.write(&bytes[..len as usize]);
        Ok(len)
    }

    fn write_json(&self, json: &mut impl Write, numbers: &[(&str, u64)]) -> io::Result<()> {
        write!(json, r#"{{"peer":"{}","identity":"{:016x}","#, self.peer, self.identity)?;
        let counts = [("served", self.served.load(Relaxed)), ("failed", self.failed.load(Relaxed))];
        for (key, number) in numbers.iter().chain(&counts) {
            write!(json, r#""{key}":{number},"#)?;
        }
        match *self.last_fault.lock() {
            Some(fault) => write!(json, r#""last_fault":"{fault}"}}"#),
            None => write!(json, r#""last_fault":null}}"#),
        }
    }
}
