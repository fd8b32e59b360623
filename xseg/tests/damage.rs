//! Arbitrary bytes overwrite a live segment. Requests may be lost, but no peer panics, hangs, spins
//! for ever, reaches outside the mapping or gets one answer twice.
#![cfg(not(archip_loom))]

mod common;

use std::collections::HashSet;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use common::{PAGE, all_buffers, bind, contents, eventually, no_name, segment};
use fastrand::Rng;
use xseg::payload::{Extents, Lease, PresenceMap};
use xseg::{Endpoint, Event, Header, Op, PortId, Request, Segment};

const NAMES: [&str; 4] = ["a", "b", "c", "d"];
const REQUESTS: usize = 4;

struct Scribbler {
    file: File,
    control_bytes: usize,
    random: Rng,
}

impl Scribbler {
    fn new(run_dir: &Path, segment: &Segment, random: Rng) -> Self {
        let file = File::options().read(true).write(true).open(run_dir.join("segment")).unwrap();
        let geometry = segment.geometry();
        let buffers = geometry.total_requests() / REQUESTS * geometry.buffer_bytes_per_port();
        Self { control_bytes: file.metadata().unwrap().len() as usize - buffers, file, random }
    }

    /// Pure noise rarely passes the first check, so most writes are plausible and near live words.
    fn scribble(&mut self) {
        let mut control = vec![0; self.control_bytes];
        self.file.read_exact_at(&mut control, 0).unwrap();
        let words: Vec<_> = control.as_chunks().0.iter().map(|w| u64::from_ne_bytes(*w)).collect();
        let live: Vec<_> = (0..words.len()).filter(|&at| at == 0 || words[at] != 0).collect();
        let random = &mut self.random;
        let [near, other] = [(); 2].map(|()| live[random.usize(..live.len())]);
        let at = (near + random.usize(..2) * random.usize(..4)).min(words.len() - 1);
        let word = match random.u8(..8) {
            0 => random.u64(..),
            1 => random.u64(..8),
            2 => u64::MAX - random.u64(..2),
            3 => words[other],
            4 => words[at] ^ 1 << random.u32(..64),
            5 => words[at] ^ 1 << random.u32(..6),
            6 => random.u64(..64) | random.u64(..) & 0x0c30_c30c_30c3 << 16,
            _ => {
                let noise: Vec<_> = (0..random.usize(..512)).map(|_| random.u8(..)).collect();
                let at = random.usize(..self.control_bytes + 4 * PAGE);
                return self.file.write_all_at(&noise, at as u64).unwrap();
            }
        };
        self.file.write_all_at(&word.to_ne_bytes(), at as u64 * 8).unwrap();
    }
}

/// Touches everything that a delivered request promises is there.
fn serve(request: &Request) {
    let (header, data) = (request.header(), request.data());
    assert!(header.is_valid(data.len()) && request.object().as_bytes().len() <= 255);
    data.write(&contents(request));
    match header.op {
        Op::Read | Op::Write => data.slice(..header.len as usize).fill(0xa5),
        Op::WriteExtents => {
            Extents::new(data, header.arg as usize).flatten().for_each(|(_, run)| run.fill(1));
        }
        Op::Scan if header.len > 0 => _ = PresenceMap(data).get(header.len as usize - 1),
        Op::Acquire | Op::Release => _ = Lease(data).current_holder(&mut [0; _]),
        _ => {}
    }
}

struct Peer {
    endpoint: Endpoint,
    ids: Vec<PortId>,
    out: HashSet<u64>,
    random: Rng,
    answers: usize,
}

impl Peer {
    fn new(endpoint: Endpoint, ids: &[PortId], random: Rng) -> Self {
        Self { endpoint, ids: ids.to_vec(), out: HashSet::new(), random, answers: 0 }
    }

    fn any_port(&mut self) -> PortId {
        self.ids[self.random.usize(..self.ids.len())]
    }

    fn submit(&mut self, request: Request) {
        let (target, tag) = (self.any_port(), self.random.u64(..));
        self.out.insert(tag);
        self.endpoint.submit(request, target, tag);
    }

    /// Handles one event, if there is one.
    fn handle(&mut self) -> bool {
        match self.endpoint.receive() {
            Some(Event::Request(request)) => {
                serve(&request);
                match self.random.u8(..4) {
                    0 => drop(request),
                    1 => self.endpoint.reply(request, Ok(1)),
                    _ => self.submit(request),
                }
            }
            Some(Event::Reply(reply)) => {
                assert!(self.out.remove(&reply.tag), "an answer that nobody waits for");
                reply.request.data().fill(0);
                self.endpoint.reply(reply.request, reply.outcome);
                self.answers += 1;
            }
            None => return false,
        }
        true
    }

    fn step(&mut self) {
        let (port, target) = (self.endpoint.port(), self.any_port());
        match self.random.u8(..40) {
            0 => _ = port.plug(target).map(|()| port.is_sole_sender(target)),
            1 => port.unplug(),
            2 => port.segment().reap(),
            3 => _ = port.segment().ports(),
            4 => _ = port.segment().retire(target),
            5..14 => self.endpoint.flush(),
            14..22 => {
                let Some(mut request) = self.endpoint.alloc(2 * PAGE) else { return };
                let op = Op::from_code(self.random.u8(1..16)).unwrap();
                request.set(Header::new(op).range(0, 200).lease(1, 1).arg(2), &no_name());
                self.submit(request);
            }
            _ => _ = self.handle(),
        }
    }

    /// Whether it finds nothing to do and really sleeps.
    fn rests(&mut self) -> bool {
        const NAP: Duration = Duration::from_micros(300);
        let (worked, start) = (self.handle(), Instant::now());
        self.endpoint.wait(NAP);
        !worked && start.elapsed() >= NAP
    }
}

/// Has room for a port that is never bound, and a count of ports that is not a power of two.
fn stage(random: &mut Rng) -> (tempfile::TempDir, Segment, Scribbler, Vec<Peer>) {
    let (dir, segment) = segment(NAMES.len() + 1, REQUESTS);
    let endpoints = NAMES.map(|name| bind(&segment, name));
    let ids = endpoints.each_ref().map(|endpoint| endpoint.port().id());
    let peers = endpoints.map(|endpoint| Peer::new(endpoint, &ids, random.fork())).into();
    let scribbler = Scribbler::new(dir.path(), &segment, random.fork());
    (dir, segment, scribbler, peers)
}

fn assert_comes_to_rest(peers: &mut [Peer]) {
    let mut round = || peers.iter_mut().map(Peer::rests).filter(|&rests| !rests).count() == 0;
    assert!((0..500).any(|_| round()), "the peers never stop working");
}

/// Runs each seed under a deadline, and names the one that fails. `life` counts its answers.
fn for_seeds(seeds: u64, life: fn(Rng) -> usize) {
    let answers = (0..seeds).map(|seed| {
        let thread = thread::spawn(move || life(Rng::with_seed(seed)));
        eventually(&format!("seed {seed} ends"), || thread.is_finished());
        thread.join().unwrap_or_else(|_| panic!("seed {seed} failed"))
    });
    assert!(answers.sum::<usize>() > 10 * seeds as usize, "there was hardly any traffic");
}

#[test]
fn damage_between_steps_kills_and_restarts() {
    for_seeds(300, |mut random| {
        let (_dir, segment, mut scribbler, mut peers) = stage(&mut random);
        let (ids, odds) = (peers[0].ids.clone(), random.u32(2..60));
        for _ in 0..1500 {
            if random.u32(..odds) == 0 {
                scribbler.scribble();
            }
            let which = random.usize(..peers.len());
            match random.u8(..) {
                0 if peers.len() > 1 => peers.swap_remove(which).endpoint.port().abandon(),
                1..8 => {
                    let name = NAMES[random.usize(..NAMES.len())];
                    if let Ok(port) = segment.bind(name, &all_buffers(&segment)) {
                        peers.push(Peer::new(port.endpoint().unwrap(), &ids, random.fork()));
                    }
                }
                _ => peers[which].step(),
            }
        }
        assert_comes_to_rest(&mut peers);
        peers.iter().map(|peer| peer.answers).sum()
    });
}

#[test]
fn damage_in_the_middle_of_steps() {
    for_seeds(40, |mut random| {
        let (_dir, _segment, mut scribbler, mut peers) = stage(&mut random);
        let done = AtomicBool::new(false);
        thread::scope(|scope| {
            let traffic = scope.spawn(|| {
                for step in (0..).take_while(|&step| step < 1000 || !done.load(Relaxed)) {
                    peers[step % NAMES.len()].step();
                }
            });
            for _ in (0..100).take_while(|_| !traffic.is_finished()) {
                thread::sleep(Duration::from_micros(20));
                scribbler.scribble();
            }
            done.store(true, Relaxed);
        });
        assert_comes_to_rest(&mut peers);
        peers.iter().map(|peer| peer.answers).sum()
    });
}
