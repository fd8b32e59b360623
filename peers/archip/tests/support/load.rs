//! An NBD client that keeps a disk busy, and knows which values each sector may hold.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use fastrand::Rng;
use nbd_client::{Client, Error, Request};

const SECTOR: usize = 512;
const DEPTH: usize = 8;
/// The value of zeros. Any other is the number of a write.
const ZERO: u64 = 0;

fn contents(value: u64, sector: usize) -> [u8; SECTOR] {
    let words = if value == ZERO { [0; 2] } else { [value, sector as u64] };
    let mut bytes = [0; SECTOR];
    bytes.as_chunks_mut().0.fill((u128::from(words[0]) << 64 | u128::from(words[1])).to_be_bytes());
    bytes
}

#[derive(Clone, Debug)]
struct Sector {
    /// What a read may return now.
    visible: Vec<u64>,
    /// What a power cut may leave, oldest first, and when each value was known to be in place.
    history: Vec<(u64, Option<u64>)>,
}

#[derive(Clone, Copy, Debug)]
enum Kind {
    Read,
    Change { value: u64, is_durable: bool },
    Flush { began: u64 },
}

#[derive(Debug)]
pub(crate) struct Load {
    sectors: Vec<Sector>,
    rng: Rng,
    clock: u64,
    /// Whether it sends flushes, FUA writes and zeroes.
    pub(crate) syncs: bool,
}

impl Load {
    /// For a disk whose first `bytes` are zeros.
    pub(crate) fn new(seed: u64, bytes: usize) -> Self {
        let sector = Sector { visible: vec![ZERO], history: vec![(ZERO, Some(0))] };
        Self {
            sectors: vec![sector; bytes / SECTOR],
            rng: Rng::with_seed(seed),
            clock: 0,
            syncs: true,
        }
    }

    /// Runs `count` requests, which must all succeed.
    #[track_caller]
    pub(crate) fn run(&mut self, disk: &mut Client, count: u64) {
        let done = AtomicU64::new(0);
        self.drive(disk, &done, || done.load(Relaxed) >= count).unwrap();
    }

    /// Runs beside `disturb`, until that returns or the connection breaks. `disturb` is handed a
    /// function that waits until so many more requests have been answered.
    pub(crate) fn beside(
        &mut self,
        mut disk: Client,
        disturb: impl FnOnce(&dyn Fn(u64)),
    ) -> Result<(), Error> {
        struct Stop<'a>(&'a AtomicBool);
        impl Drop for Stop<'_> {
            fn drop(&mut self) {
                self.0.store(true, Relaxed);
            }
        }
        let (done, stop) = (AtomicU64::new(0), AtomicBool::new(false));
        std::thread::scope(|scope| {
            let load = scope.spawn(|| self.drive(&mut disk, &done, || stop.load(Relaxed)));
            let stopper = Stop(&stop);
            disturb(&|count| {
                let goal = done.load(Relaxed) + count;
                super::wait_until("the load", || done.load(Relaxed) >= goal || load.is_finished());
            });
            drop(stopper);
            load.join().unwrap()
        })
    }

    fn drive(
        &mut self,
        disk: &mut Client,
        done: &AtomicU64,
        stop: impl Fn() -> bool,
    ) -> Result<(), Error> {
        let mut in_flight = HashMap::new();
        loop {
            while in_flight.len() < DEPTH && !stop() {
                let sectors = self.pick();
                let overlaps = |(_, it): &(Kind, Range<usize>)| {
                    it.start < sectors.end && sectors.start < it.end
                };
                if !in_flight.values().any(overlaps) {
                    let (cookie, kind) = self.send(disk, sectors.clone())?;
                    in_flight.insert(cookie, (kind, sectors));
                }
            }
            if in_flight.is_empty() {
                return Ok(());
            }
            let reply = disk.receive()?.ok()?;
            let (kind, sectors) = in_flight.remove(&reply.cookie).unwrap();
            self.complete(kind, sectors, &reply.data);
            done.fetch_add(1, Relaxed);
        }
    }

    fn pick(&mut self) -> Range<usize> {
        let most = self.rng.choice([1, 8, 8, 24, 64, 600]).unwrap();
        let start = self.rng.usize(..self.sectors.len());
        start..self.sectors.len().min(start + self.rng.usize(1..=most))
    }

    fn send(&mut self, disk: &mut Client, sectors: Range<usize>) -> Result<(u64, Kind), Error> {
        self.clock += 1;
        let (offset, len) = ((sectors.start * SECTOR) as u64, (sectors.len() * SECTOR) as u32);
        let payload: Vec<_>;
        let (request, kind) = match self.rng.u8(if self.syncs { 0..200 } else { 8..200 }) {
            0 => (Request::flush(), Kind::Flush { began: self.clock }),
            1..4 => (Request::zero(offset, len), Kind::Change { value: ZERO, is_durable: false }),
            dice @ 4..120 => {
                payload = sectors.clone().flat_map(|sector| contents(self.clock, sector)).collect();
                let (write, is_durable) = (Request::write(offset, &payload), dice < 8);
                (
                    if is_durable { write.fua() } else { write },
                    Kind::Change { value: self.clock, is_durable },
                )
            }
            _ => (Request::read(offset, len), Kind::Read),
        };
        if let Kind::Change { value, .. } = kind {
            for sector in &mut self.sectors[sectors] {
                sector.visible.push(value);
                sector.history.push((value, None));
            }
        }
        Ok((disk.send(request)?, kind))
    }

    fn complete(&mut self, kind: Kind, sectors: Range<usize>, data: &[u8]) {
        self.clock += 1;
        match kind {
            Kind::Read => {
                sectors.zip(data.chunks(SECTOR)).for_each(|(at, bytes)| self.check(at, bytes))
            }
            Kind::Change { value, is_durable } => {
                for Sector { visible, history } in &mut self.sectors[sectors] {
                    *visible = vec![value];
                    history.truncate(if is_durable { 0 } else { history.len() - 1 });
                    history.push((value, Some(self.clock)));
                }
            }
            Kind::Flush { began } => {
                for Sector { history, .. } in &mut self.sectors {
                    let is_covered =
                        |(_, since): &(u64, Option<u64>)| since.is_some_and(|it| it < began);
                    history.drain(..history.iter().rposition(is_covered).unwrap_or(0));
                }
            }
        }
    }

    #[track_caller]
    fn check(&mut self, at: usize, bytes: &[u8]) {
        let visible = &mut self.sectors[at].visible;
        let found = visible.iter().copied().find(|&value| contents(value, at) == bytes);
        let (head, tail) = (&bytes[..16], &bytes[SECTOR - 16..]);
        let value = found.unwrap_or_else(|| {
            panic!("sector {at} holds {head:?}…{tail:?}, not one of {visible:?}")
        });
        *visible = vec![value];
    }

    /// Only what was flushed is owed from now on.
    pub(crate) fn cut_power(&mut self) {
        for Sector { visible, history } in &mut self.sectors {
            *visible = history.iter().map(|&(value, _)| value).collect();
            history.iter_mut().for_each(|(_, since)| *since = None);
        }
    }

    /// Reads and checks every sector.
    #[track_caller]
    pub(crate) fn verify(&mut self, disk: &mut Client) {
        let data = disk.read(0, (self.sectors.len() * SECTOR) as u32).unwrap();
        data.chunks(SECTOR).enumerate().for_each(|(at, bytes)| self.check(at, bytes));
    }
}
