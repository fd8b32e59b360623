//! Steps in front of a port and times its requests, until Enter is pressed.

use std::collections::HashMap;
use std::error::Error;
use std::time::{Duration, Instant};

use xseg::{Endpoint, Event, Op, Peer, PortId, PortOptions, Runner, Segment};

#[derive(Default)]
struct Tally {
    requests: u64,
    faults: u64,
    total: Duration,
    longest: Duration,
}

struct Latency {
    endpoint: Endpoint,
    target: PortId,
    started: Instant,
    tallies: HashMap<Op, Tally>,
}

impl Peer for Latency {
    fn endpoint(&mut self) -> &mut Endpoint {
        &mut self.endpoint
    }

    fn poll(&mut self, now: Instant) -> bool {
        let nanos = (now - self.started).as_nanos() as u64;
        match self.endpoint.receive() {
            // The tag comes back with the reply, so it can carry the time.
            Some(Event::Request(request)) => self.endpoint.submit(request, self.target, nanos),
            Some(Event::Reply(reply)) => {
                let time = Duration::from_nanos(nanos - reply.tag);
                let tally = self.tallies.entry(reply.request.header().op).or_default();
                tally.requests += 1;
                tally.faults += u64::from(reply.outcome.is_err());
                tally.total += time;
                tally.longest = tally.longest.max(time);
                self.endpoint.reply(reply.request, reply.outcome);
            }
            None => return false,
        }
        true
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let [_, run_dir, name] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: latency RUN_DIR PORT".into());
    };
    let segment = Segment::open(run_dir)?;
    let target = segment.find(name).ok_or("no such port; `archip status` lists them")?;
    let port = segment.bind("latency", &PortOptions::default())?;
    let (endpoint, tallies) = (port.endpoint()?, HashMap::with_capacity(64));
    let mut peer = Latency { endpoint, target, started: Instant::now(), tallies };

    port.plug(target)?;
    eprintln!("timing port {name}; press Enter to stop");
    let (plugged, waker) = (port.clone(), peer.endpoint.waker());
    std::thread::spawn(move || {
        std::io::stdin().lines().next();
        plugged.unplug();
        waker.wake();
    });
    // Requests that went through this port have to come back through it.
    Runner::default().run(&mut [&mut peer], || !port.is_plugged(target) && port.is_clear());

    println!("{:<12} {:>8} {:>6} {:>9} {:>9}", "OP", "REQUESTS", "FAULTS", "MEAN", "LONGEST");
    let mut rows = Vec::from_iter(peer.tallies);
    rows.sort_by_key(|(op, _)| op.code());
    for (op, Tally { requests, faults, total, longest }) in rows {
        let (op, mean) = (format!("{op:?}"), total.div_f64(requests as f64));
        println!("{op:<12} {requests:>8} {faults:>6} {mean:>9.1?} {longest:>9.1?}");
    }
    Ok(())
}
