//! What operators do to a system that is calm, each with a promise that can be checked exactly.

use std::fs;
use std::ops::Range;
use std::time::Duration;

use vlmcd::{Command, Disk, Driver, Error, IoError, Pending, Volumes};
use xseg::Fault;

use crate::admin::Verb;
use crate::blocker::{self, Blocker};
use crate::checker::CELL_BYTES;
use crate::clients::Write;
use crate::env::Layout;
use crate::host::Server;
use crate::world::World;

/// How soon a server must notice that a volume has been taken from it.
const NOTICE_TIME: Duration = Duration::from_secs(10);

/// A machine with the first host's name and run directory, and no cache.
struct Twin {
    server: Server,
    blocker: Option<Blocker>,
    segment: xseg::Segment,
    _run_dir: tempfile::TempDir,
}

impl Drop for Twin {
    fn drop(&mut self) {
        self.server.abandon();
    }
}

impl World {
    pub(crate) fn live_an_episode(&mut self) {
        let writable = self.clients.volumes.values().filter(|volume| !volume.info.read_only);
        let ids: Vec<_> = writable.map(|volume| volume.info.id).collect();
        let Some(id) = self.env.rng.choice(ids) else { return };
        let plan = &self.env.plan;
        let is_plain = !plan.two_hosts && plan.layout != Layout::Mirrored;
        let has_instances = plan.has_instances;
        self.until("the cache", |world| {
            world.hosts[0].cache.as_ref().is_some_and(|it| it.is_serving())
        });
        let may_lose_host = self.env.plan.has_log()
            && self.env.plan.layout != Layout::RemoteCache
            && !self.env.order_was_lost;
        match self.env.rng.u8(..8) {
            6.. if may_lose_host => self.lose_the_host_after_the_lag(),
            0 if has_instances => self.meet_a_twin(id),
            1 if is_plain => self.be_taken_over(id),
            2 if is_plain => self.restore_the_store(),
            3 if is_plain => self.lose_the_pool_and_flush(id),
            4 if is_plain => self.lose_the_run_directory(),
            _ => self.read_after_a_backup(id),
        }
    }

    fn server(&mut self) -> &mut Server {
        self.server.as_mut().expect("no server dies in the calm")
    }

    pub(crate) fn wait<T>(&mut self, pending: Pending<T>) -> Result<T, Error> {
        let mut answer = None;
        self.until("a command", |_| {
            answer = pending.try_take();
            answer.is_some()
        });
        answer.expect("it has come")
    }

    fn quiesce(&mut self) {
        self.until("the clients", |world| world.admin.is_idle() && world.clients.is_idle(None));
    }

    fn work(&mut self) {
        let end = self.env.step + 100;
        self.until("some work", |world| {
            let server = world.server.as_mut().expect("no server dies in the calm");
            world.clients.act(&mut world.env, server);
            world.env.step > end
        });
        self.quiesce();
    }

    fn open(&mut self, id: u64) -> Disk {
        self.until("a volume to open", |world| {
            let server = world.server.as_ref().expect("no server dies in the calm");
            world.clients.open(&world.env, server, id).is_some()
        });
        self.clients.volumes[&id].disk.clone().expect("it is open")
    }

    /// Flushes `disk`, unknown to the checker, while no other I/O is under way.
    fn try_flush(&mut self, disk: &Disk) -> Result<(), IoError> {
        self.try_io(|driver| driver.start(disk, Command::Flush, 0)).map(drop)
    }

    /// Runs one job, and returns what it has read.
    pub(crate) fn try_io(
        &mut self,
        mut start: impl FnMut(&mut Driver) -> bool,
    ) -> Result<Vec<u8>, IoError> {
        let mut driver = self.server().drivers.pop().expect("a server has a driver");
        // The clients go on looking at a driver, which must not take this job's end for theirs.
        let mut server = self.server.take().expect("it was just there");
        (self.is_held_down, _) = (true, driver.poll(self.env.now));
        let (mut is_started, mut result) = (false, None);
        self.until("one request", |world| {
            server.poll_manager(&world.env);
            is_started = is_started || start(&mut driver);
            result = driver.poll(world.env.now).map(|done| {
                let mut bytes = vec![0; done.piece.as_ref().map_or(0, |piece| piece.len())];
                done.piece.iter().for_each(|piece| piece.data().read(&mut bytes));
                done.result.map(|()| bytes)
            });
            driver.endpoint().flush();
            result.is_some()
        });
        server.drivers.push(driver);
        (self.server, self.is_held_down) = (Some(server), false);
        result.expect("it has ended")
    }

    fn boot_a_twin(&mut self) -> Twin {
        let (segment, _run_dir) = self.env.new_segment();
        let blocker = Some(Blocker::start(&segment));
        let site = self.hosts[0].site();
        let mut config = vlmcd::Config::new(format!("{site}@{:016x}", self.env.rng.u64(..)));
        (config.site, config.seed) = (Some(site), Some(self.env.rng.u64(..)));
        let target = segment.find(blocker::PORT).expect("it has just been bound");
        let (volumes, manager) = Volumes::new(&segment, target, config).expect("a manager");
        Twin { server: Server::new(volumes, manager, Vec::new()), blocker, segment, _run_dir }
    }

    fn wait_on<T>(&mut self, twin: &mut Twin, pending: Pending<T>) -> Result<T, Error> {
        self.has_twin = true;
        let mut answer = None;
        self.until("the twin", |world| {
            Blocker::tend(&mut twin.blocker, &twin.segment, &mut world.env, &mut world.store);
            twin.server.poll_manager(&world.env);
            answer = pending.try_take();
            answer.is_some()
        });
        self.has_twin = false;
        answer.expect("it has come")
    }

    /// A live holder is never displaced without force.
    fn meet_a_twin(&mut self, id: u64) {
        self.env.note("a twin asks for an open volume");
        let (disk, mut twin) = (self.open(id), self.boot_a_twin());
        let opening = twin.server.volumes.open(&disk.name());
        let refusal = self.wait_on(&mut twin, opening).map(drop);
        assert!(matches!(refusal, Err(Error::Held { .. })), "the twin got {refusal:?}");
        self.work();
    }

    /// A server whose volume is taken stops serving what it has cached.
    fn be_taken_over(&mut self, id: u64) {
        self.env.note("a volume is taken from a live server");
        let flush = self.server().volumes.flush();
        self.wait(flush).expect("it is calm");
        let (disk, mut twin) = (self.open(id), self.boot_a_twin());
        let taking = twin.server.volumes.take_over(&disk.name());
        self.wait_on(&mut twin, taking).expect("it is calm");
        let deadline = self.env.now + NOTICE_TIME;
        self.until("the server to notice", |world| {
            let problems = world.server().volumes.problems();
            problems.iter().any(|it| it.contains("has taken")) || world.env.now > deadline
        });
        let read = self.try_io(|driver| {
            driver.piece(&disk, 0, CELL_BYTES as u64).map(|piece| driver.read(piece, 0)).is_some()
        });
        assert_eq!(read, Err(Fault::Fenced.into()));
    }

    /// After a store has gone back to a backup, the cache serves nothing that the backup lacks.
    fn restore_the_store(&mut self) {
        self.env.note("the store is restored from a backup");
        if self.env.rng.bool() {
            self.stop_cleanly();
            self.audit();
        }
        let flush = self.server().volumes.flush();
        self.wait(flush).expect("the audit has flushed every volume");
        let is_running = self.env.rng.bool();
        if !is_running {
            self.stop_cleanly();
        }
        let (backup, volumes) = (self.store.clone(), self.clients.volumes.values());
        let checkers: Vec<_> = volumes.map(|volume| volume.checker.clone()).collect();
        self.audit();
        self.work();
        self.stop_cleanly();
        self.store.restore(backup);
        for (volume, checker) in self.clients.volumes.values_mut().zip(checkers) {
            volume.checker = checker;
        }
        self.audit();
    }

    fn stop_cleanly(&mut self) {
        self.quiesce();
        self.clients.lose_server();
        let stop = self.server().volumes.shut_down();
        self.wait(stop).expect("it is calm");
        self.kill_server();
    }

    /// When a pool is lost with a client's writes, its next flush fails, and the one after does not.
    fn lose_the_pool_and_flush(&mut self, id: u64) {
        self.work();
        let disk = self.open(id);
        let report = self.hosts[0].cache.as_ref().expect("it serves").report(&self.env);
        let is_dirty = report.volumes.iter().any(|it| it.id == id && it.dirty_bytes > 0);
        self.lose_pool();
        let first = self.try_flush(&disk);
        // With a journal, dirty data may all have been flushed.
        if is_dirty && !self.env.plan.has_journal() {
            self.env.note("a flush tells of a lost pool");
            assert_eq!(first, Err(Fault::Io.into()));
        }
        assert_eq!(self.try_flush(&disk), Ok(()));
        self.work();
        self.audit();
    }

    /// A cache whose pool is removed stores all that it has acknowledged, and all that it will.
    fn lose_the_run_directory(&mut self) {
        self.env.note("the pool is removed under its cache");
        self.work();
        // A kill that is left over from the storm would now be a lost pool.
        self.hosts[0].cache.iter().for_each(|cache| cache.fuse.light(0));
        fs::remove_file(self.hosts[0].pool(&self.env)).expect("the pool is there");
        self.hosts[0].cache.iter().for_each(|cache| cache.check_pool_file());
        self.work();
        let deadline = self.env.now + NOTICE_TIME;
        self.until("the dirty data to be stored", |world| {
            assert!(world.env.now < deadline, "the cache keeps dirty data in a pool that is gone");
            world.hosts[0].cache.iter().all(|cache| cache.report(&world.env).dirty_objects == 0)
        });
        // Until its sessions have ended, a replay of the journal could undo writes that no flush covers.
        let journal = |world: &Self| world.hosts[0].cache.as_ref()?.report(&world.env).journal;
        self.until("the journal's sessions to end", |world| {
            journal(world).is_none_or(|it| {
                it.used_bytes == 0 || it.error.is_some() || !it.unrecovered_volumes.is_empty()
            })
        });
        if journal(self).is_some_and(|it| it.used_bytes > 0) {
            return;
        }
        let step = self.env.step;
        self.clients.volumes.values_mut().for_each(|volume| volume.checker.flushed(step, step));
    }

    /// Commits reach the store unasked, and a host that is lost then loses none of them.
    fn lose_the_host_after_the_lag(&mut self) {
        self.env.note("the host is lost after its journal's lag");
        self.work();
        let moment = self.env.step;
        // A session that waits for a standby would not outlast a leap.
        if self.env.plan.layout == Layout::Local {
            self.env.now += self.env.plan.cache.journal_lag / 2;
        } else if self.env.plan.cache.journal_lag > NOTICE_TIME {
            return;
        }
        // A commit of the last few steps would have no age yet.
        self.env.now += Duration::from_millis(2);
        self.until("the log to be shipped", |world| {
            let journal =
                world.hosts[0].cache.as_ref().and_then(|it| it.report(&world.env).journal);
            journal.is_some_and(|it| it.lag_ms == 0 || it.error.is_some())
        });
        self.clients.volumes.values_mut().for_each(|volume| volume.checker.shipped(moment));
        self.lose_host();
    }

    /// Reads whose object's source has been reclaimed find that out once each.
    fn read_after_a_backup(&mut self, id: u64) {
        let before: Vec<_> = self.clients.volumes.keys().copied().collect();
        self.transfer(id, 0..4, Some(Write::default()));
        self.command(Verb::Snapshot, id);
        let snapshot = self.clients.volumes.keys().copied().find(|id| !before.contains(id));
        let Some(snapshot) = snapshot else { return };
        self.transfer(id, 0..4, Some(Write::default()));
        self.command(Verb::Remove, snapshot);
        let cells = self.env.plan.cache.object_size as usize / CELL_BYTES;
        let cells = cells.min(self.clients.volumes[&id].checker.len());
        let (vain_reads, mut reads) = (self.store.vain_reads, 0);
        // Backwards, so that nothing is read ahead.
        for first in (4..cells).step_by(8).rev().take(32) {
            reads += u64::from(self.transfer(id, first..first + 1, None));
        }
        self.quiesce();
        let vain_reads = self.store.vain_reads - vain_reads;
        self.env.add("reads of a reclaimed source", vain_reads);
        assert!(vain_reads <= 2 * reads, "{reads} reads asked {vain_reads} times for what is gone");
    }

    /// Returns whether the server had room to start it.
    fn transfer(&mut self, id: u64, cells: Range<usize>, write: Option<Write>) -> bool {
        let disk = self.open(id);
        let cells = cells.start..cells.end.min(self.clients.volumes[&id].checker.len());
        let server = self.server.as_mut().expect("no server dies in the calm");
        cells.start < self.clients.transfer(&mut self.env, server, &disk, id, cells, write)
    }

    fn command(&mut self, verb: Verb, id: u64) {
        self.quiesce();
        self.admin.begin(&self.env, &mut self.clients, verb, id);
        self.quiesce();
    }
}
