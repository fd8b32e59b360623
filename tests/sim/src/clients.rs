//! The clients: random I/O on every volume, and a check of everything that comes back.

use std::collections::BTreeMap;
use std::ops::Range;

use vlmcd::{Command, Disk, Done, IoError, Pending, VolumeInfo, WritePolicy};
use xseg::Fault;

use crate::checker::{CELL_BYTES, Checker, ZERO, pattern};
use crate::env::Env;
use crate::host::Server;

#[derive(Debug)]
pub(crate) struct Volume {
    pub(crate) info: VolumeInfo,
    pub(crate) checker: Checker,
    pub(crate) disk: Option<Disk>,
    opening: Option<Pending<Disk>>,
    /// The last tag that was given out before `disk` was opened.
    opened_after: u32,
    /// A command is changing its size or policy, or removing it: no I/O starts.
    pub(crate) reserved: bool,
    /// Where a sequential reader has got to, in cells.
    stream: usize,
    /// The cells that the closing audit has yet to read.
    unaudited: Range<usize>,
}

impl Volume {
    pub(crate) fn new(info: VolumeInfo, checker: Checker) -> Self {
        Self {
            info,
            checker,
            disk: None,
            opening: None,
            opened_after: 0,
            reserved: false,
            stream: 0,
            unaudited: 0..0,
        }
    }

    pub(crate) fn close(&mut self) {
        (self.disk, self.opening) = (None, None);
    }
}

#[derive(Clone, Copy, Debug)]
enum Kind {
    Read,
    Change {
        durable: bool,
    },
    Flush,
    Prefetch,
    /// Its client is gone, and the checker has been told.
    Abandoned,
}

#[derive(Debug, Default)]
pub(crate) struct Write {
    pub(crate) fua: bool,
    /// Whether it must survive a power cut once it is acknowledged.
    pub(crate) durable: bool,
    /// If there are such cells, all others get the value that was last written to them.
    pub(crate) changed: Option<Range<usize>>,
}

#[derive(Debug)]
struct Io {
    volume: u64,
    kind: Kind,
    cells: Range<usize>,
    began: u64,
    /// It was under way when a pool was lost, which may have acknowledged it.
    may_be_lost: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Clients {
    /// By id.
    pub(crate) volumes: BTreeMap<u64, Volume>,
    /// By tag, which is also a write's value.
    in_flight: BTreeMap<u32, Io>,
    /// Changes whose server died. They may still take effect until its successor has answered a command.
    stranded: Vec<(u32, Io)>,
    last_tag: u32,
    /// From this step on, no request may fail.
    pub(crate) flawless_from: Option<u64>,
}

fn bytes(cells: &Range<usize>) -> (u64, u64) {
    ((cells.start * CELL_BYTES) as u64, (cells.len() * CELL_BYTES) as u64)
}

impl Clients {
    pub(crate) fn is_idle(&self, volume: Option<u64>) -> bool {
        !self.in_flight.values().any(|io| volume.is_none_or(|id| id == io.volume))
    }

    pub(crate) fn has_room(&self, env: &Env) -> bool {
        self.in_flight.len() < env.plan.depth
    }

    pub(crate) fn lose_server(&mut self) {
        self.stranded.extend(std::mem::take(&mut self.in_flight));
        self.volumes.values_mut().for_each(Volume::close);
    }

    /// What was only in the cache is gone, while the clients run on.
    pub(crate) fn lose_pool(&mut self) {
        self.in_flight.values_mut().for_each(|io| io.may_be_lost = true);
        self.volumes.values_mut().for_each(|volume| volume.checker.cut_power());
    }

    /// The volume's client dies. Its changes may still be made, but never after a later client's.
    fn kill(&mut self, env: &mut Env, id: u64) {
        let volume = self.volumes.get_mut(&id).expect("it is open");
        volume.disk.iter().for_each(Disk::abandon);
        for (&tag, io) in self.in_flight.range_mut(volume.opened_after + 1..) {
            if io.volume == id
                && let Kind::Change { .. } = std::mem::replace(&mut io.kind, Kind::Abandoned)
            {
                env.note("a client dies with a change under way");
                volume.checker.end(io.cells.clone(), tag, false, false, env.step);
            }
        }
        volume.close();
    }

    pub(crate) fn end_stranded(&mut self, env: &Env) {
        for (tag, io) in
            self.stranded.drain(..).filter(|(_, io)| matches!(io.kind, Kind::Change { .. }))
        {
            let volume = self.volumes.get_mut(&io.volume).expect("no command has run since");
            volume.checker.end(io.cells, tag, false, false, env.step);
        }
    }

    pub(crate) fn collect(&mut self, env: &mut Env, server: &mut Server) {
        let driver = env.rng.usize(..server.drivers.len());
        while let Some(done) = server.drivers[driver].poll(env.now) {
            self.check(env, done);
        }
        server.drivers[driver].endpoint().flush();
    }

    fn check(&mut self, env: &mut Env, Done { tag, result, piece, .. }: Done) {
        let io = self.in_flight.remove(&(tag as u32)).expect("each job ends once");
        trace!(env, "done {tag}: {result:?}");
        let volume = self.volumes.get_mut(&io.volume).expect("a volume with I/O stays");
        if let Err(error) = result
            && !matches!(io.kind, Kind::Abandoned)
            && !(matches!(io.kind, Kind::Flush) && env.pool_was_lost && error == Fault::Io.into())
        {
            let injected =
                matches!(error, IoError::Store(Fault::Io | Fault::NoSpace | Fault::Unreachable));
            assert!(
                injected && self.flawless_from.is_none_or(|step| io.began < step),
                "{io:?}: {error}"
            );
        }
        match (io.kind, piece) {
            (Kind::Change { durable }, _) => {
                let is_kept = result.is_ok() && (durable || !io.may_be_lost);
                volume.checker.end(io.cells, tag as u32, is_kept, durable, env.step)
            }
            (Kind::Abandoned, _) => {}
            _ if result.is_err() => env.note("a read or flush fails"),
            (Kind::Flush, _) => volume.checker.flushed(io.began, env.step),
            (Kind::Read, Some(piece)) => {
                for (at, cell) in (0..).step_by(CELL_BYTES).zip(io.cells) {
                    let bytes: [u8; CELL_BYTES] = piece.data().slice(at..).read_array();
                    let verdict = volume.checker.read(cell, &bytes, io.began, env.step);
                    verdict
                        .unwrap_or_else(|why| panic!("read {tag} of {}: {why}", volume.info.name));
                }
                env.add("reads checked", 1);
            }
            _ => {}
        }
    }

    /// The volume's disk, once it is open.
    pub(crate) fn open(&mut self, env: &Env, server: &Server, id: u64) -> Option<Disk> {
        let volume = self.volumes.get_mut(&id).filter(|volume| !volume.reserved)?;
        if volume.disk.is_none() {
            let opening =
                volume.opening.get_or_insert_with(|| server.volumes.open(&volume.info.name));
            let opened = opening.try_take()?;
            volume.opening = None;
            match opened {
                Ok(disk) => (volume.disk, volume.opened_after) = (Some(disk), self.last_tag),
                Err(vlmcd::Error::Store {
                    fault: Fault::Io | Fault::NoSpace | Fault::Unreachable,
                    ..
                }) => {}
                Err(error) if env.awaits_journal(&error) => {}
                // With no agreement, the other side's QEMU keeps a lease that it finds free.
                Err(vlmcd::Error::Held { .. })
                    if env.is_migrating && (env.has_rebooted || env.has_gone_back) => {}
                Err(error) => {
                    panic!("{} does not open at step {}: {error}", volume.info.name, env.step)
                }
            }
        }
        volume.disk.clone()
    }

    /// Starts one random operation, if there is room for it.
    pub(crate) fn act(&mut self, env: &mut Env, server: &mut Server) {
        let Some(&id) = env.rng.choice(self.volumes.keys()) else { return };
        let Some(disk) = self.open(env, server, id).filter(|_| self.has_room(env)) else {
            return;
        };
        let volume = self.volumes.get_mut(&id).expect("it was just chosen");
        let object = env.plan.cache.object_size as usize / CELL_BYTES;
        let (unit, size) = (env.pick(&[1, 4, 4, 32, object]), volume.checker.len());
        let start = env.rng.usize(..size.div_ceil(unit)) * unit;
        let cells = start..size.min(start + unit * env.pick(&[1, 1, 2, 3, 9, 40]));
        let writable = !disk.is_read_only();
        match env.rng.u8(..100) {
            choice if choice >= 100 - env.plan.flushes => {
                self.command(env, server, &disk, id, 0..0, Command::Flush);
            }
            0..40 if writable => {
                let fua = env.one_in(8);
                let default = env.plan.cache.policy != cached::Policy::WriteBack;
                let through = volume
                    .info
                    .settings
                    .policy
                    .map_or(default, |policy| policy != WritePolicy::WriteBack);
                let write = Write { fua, durable: fua || through, changed: None };
                self.transfer(env, server, &disk, id, cells, Some(write));
            }
            // Each zero has its object written back, so many would keep a journal short.
            choice @ 40..53
                if writable
                    && (env.plan.is_backed_up
                        || choice < 48 && (env.plan.flushes < 10 || env.one_in(8))) =>
            {
                let (offset, len) = bytes(&cells);
                let zero = match (offset + len) / CELL_BYTES as u64 % 3 {
                    0 => Command::ZeroAllocated { offset, len },
                    _ => Command::Zero { offset, len },
                };
                self.command(env, server, &disk, id, cells, zero);
            }
            53..55 => {
                let (offset, len) = bytes(&cells);
                self.command(env, server, &disk, id, cells, Command::Prefetch { offset, len });
            }
            55..60 if !disk.extent(bytes(&cells).0, CELL_BYTES as u64).allocated => {
                let verdict = volume.checker.read(start, &pattern(ZERO, start), env.step, env.step);
                verdict
                    .unwrap_or_else(|why| panic!("{} has a false hole: {why}", volume.info.name));
            }
            60 if !env.is_migrating => volume.close(),
            61 if !env.is_migrating => self.kill(env, id),
            62..75 => {
                let from = if volume.stream < size { volume.stream } else { 0 };
                let end = self.transfer(env, server, &disk, id, from..size.min(from + 12), None);
                self.volumes.entry(id).and_modify(|volume| volume.stream = end);
            }
            _ => drop(self.transfer(env, server, &disk, id, cells, None)),
        }
    }

    /// Reads or writes the first piece of `cells`. Returns where it ends.
    pub(crate) fn transfer(
        &mut self,
        env: &mut Env,
        server: &mut Server,
        disk: &Disk,
        id: u64,
        cells: Range<usize>,
        write: Option<Write>,
    ) -> usize {
        let index = env.rng.usize(..server.drivers.len());
        let (driver, (offset, len)) = (&mut server.drivers[index], bytes(&cells));
        // A driver learns the time from its polls.
        while let Some(done) = driver.poll(env.now) {
            self.check(env, done);
        }
        let Some(piece) = driver.piece(disk, offset, len) else { return cells.start };
        let cells = cells.start..cells.start + piece.len() / CELL_BYTES;
        let kind = write.as_ref().map_or(Kind::Read, |it| Kind::Change { durable: it.durable });
        let tag = self.begin(env, id, kind, cells.clone(), None);
        match write {
            Some(Write { fua, changed, .. }) => {
                let checker = &mut self.volumes.get_mut(&id).expect("it is open").checker;
                for (at, cell) in (0..).step_by(CELL_BYTES).zip(cells.clone()) {
                    let is_new = changed.as_ref().is_none_or(|changed| changed.contains(&cell));
                    let value = if is_new { tag } else { checker.repeat_previous_value(cell) };
                    piece.data().slice(at..).write(&pattern(value, cell));
                }
                driver.write(piece, fua, tag.into());
            }
            None => driver.read(piece, tag.into()),
        }
        cells.end
    }

    pub(crate) fn command(
        &mut self,
        env: &mut Env,
        server: &mut Server,
        disk: &Disk,
        id: u64,
        cells: Range<usize>,
        command: Command,
    ) {
        let driver = env.rng.usize(..server.drivers.len());
        if server.drivers[driver].start(disk, command, (self.last_tag + 1).into()) {
            let kind = match command {
                Command::Flush => Kind::Flush,
                Command::Zero { .. } | Command::ZeroAllocated { .. } => {
                    Kind::Change { durable: true }
                }
                _ => Kind::Prefetch,
            };
            self.begin(env, id, kind, cells, Some(ZERO));
        }
    }

    /// Books an operation. A change writes `value`, or else its tag.
    fn begin(
        &mut self,
        env: &mut Env,
        id: u64,
        kind: Kind,
        cells: Range<usize>,
        value: Option<u32>,
    ) -> u32 {
        // Whatever ended in this step came first.
        env.step += 1;
        self.last_tag += 1;
        let (tag, volume) = (self.last_tag, self.volumes.get_mut(&id).expect("it is open"));
        trace!(env, "start {tag}: {kind:?} {value:?} of {} cells {cells:?}", volume.info.name);
        if let Kind::Change { .. } = kind {
            volume.checker.begin(cells.clone(), tag, value.unwrap_or(tag), env.step);
        }
        self.in_flight
            .insert(tag, Io { volume: id, kind, cells, began: env.step, may_be_lost: false });
        tag
    }

    pub(crate) fn order_audit(&mut self) {
        self.volumes.values_mut().for_each(|volume| volume.unaudited = 0..volume.checker.len());
    }

    /// Reads on through every volume, and flushes each at its end. Returns whether all is read.
    pub(crate) fn audit(&mut self, env: &mut Env, server: &mut Server) -> bool {
        let next = self.volumes.iter().find(|(_, volume)| !volume.unaudited.is_empty());
        let Some((&id, cells)) = next.map(|(id, volume)| (id, volume.unaudited.clone())) else {
            return self.is_idle(None);
        };
        if let Some(disk) = self.open(env, server, id).filter(|_| self.in_flight.len() < 4) {
            let end = self.transfer(env, server, &disk, id, cells.clone(), None);
            self.volumes.entry(id).and_modify(|volume| volume.unaudited.start = end);
            if end == cells.end {
                self.command(env, server, &disk, id, 0..0, Command::Flush);
            }
        }
        false
    }
}
