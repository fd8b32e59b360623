//! A guest with all the writable volumes migrates to a new host, under the storm's faults on both.
//!
//! The world's clients, its server and `hosts[0]` are always the guest's side. The *other side* is first the
//! destination and then the source, and its QEMU only reads.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use vlmcd::{Disk, Done, Error, IoError, Pending, Volumes};
use xseg::Fault;

use crate::admin::Verb;
use crate::checker::CELL_BYTES;
use crate::env::{Env, Layout};
use crate::host::{Host, Server};
use crate::world::World;

const TERM: Duration = Duration::from_secs(3600);
const MAX_READS: usize = 4;
const MAX_VOLUMES: usize = 5;
const RECEIVE_ATTEMPTS: usize = 4;

#[derive(Debug)]
struct Read {
    volume: u64,
    cells: Range<usize>,
    began: u64,
}

/// The other side's QEMU.
#[derive(Debug, Default)]
struct Qemu {
    is_running: bool,
    disks: BTreeMap<u64, Disk>,
    opening: BTreeMap<u64, Pending<Disk>>,
    /// By tag, which is the step at which the read began.
    reads: BTreeMap<u64, Read>,
}

#[derive(Debug, Default)]
struct Migration {
    /// By id: the name of each of the guest's volumes.
    volumes: BTreeMap<u64, String>,
    qemu: Qemu,
    has_switched: bool,
    /// The other side's cache may have writes that the store lacks.
    may_be_dirty: bool,
    /// The other side is no party any more, or may not be.
    is_over_there: bool,
}

impl Qemu {
    fn lose_server(&mut self) {
        *self = Self { is_running: self.is_running, ..Self::default() };
    }
}

fn is_injected(env: &Env, error: &Error) -> bool {
    let fault = match error {
        Error::Store { fault, .. } | Error::HolderFailed { fault, .. } => *fault,
        Error::Stopping => return true,
        other => return env.awaits_journal(other),
    };
    matches!(fault, Fault::Io | Fault::NoSpace | Fault::Unreachable)
}

impl World {
    pub(crate) fn migrate(&mut self) {
        let writable = self.clients.volumes.values().filter(|volume| !volume.info.read_only);
        let volumes = BTreeMap::from_iter(writable.map(|it| (it.info.id, it.info.name.clone())));
        if volumes.is_empty() {
            return;
        }
        let migration = &mut Migration { volumes, ..Migration::default() };
        let name = if self.hosts[0].site().starts_with("first") { "second" } else { "first" };
        self.hosts.push(Host::new(&mut self.env, name));
        (self.env.is_migrating, self.env.has_rebooted, self.env.has_gone_back) =
            (true, false, false);

        migration.qemu.is_running = self.receive(migration);
        self.run_guest(migration);
        if migration.qemu.is_running && !self.env.one_in(5) && self.switch(migration) {
            self.env.note("a guest migrates");
            migration.has_switched = true;
            migration.qemu.is_running = !self.env.one_in(3);
            self.run_guest(migration);
            if migration.qemu.is_running && self.env.one_in(3) && self.switch(migration) {
                self.env.note("a guest resumes on its source");
                (migration.is_over_there, self.env.has_gone_back) = (true, true);
                self.run_guest(migration);
            }
        } else {
            self.env.note("a migration is cancelled");
        }
        self.finish(migration);
        self.env.is_migrating = false;
    }

    /// Returns whether the destination has received every volume.
    fn receive(&mut self, migration: &mut Migration) -> bool {
        for (id, name) in migration.volumes.clone() {
            let is_received = (0..RECEIVE_ATTEMPTS).any(|attempt| {
                self.env.spares_store = attempt > 1;
                self.until("both servers", |world| {
                    world.churn(migration, false);
                    world.keep_other_server();
                    let is_up = world.admin.is_idle() && world.stopping.is_none();
                    let server = world.server.as_ref().filter(|_| is_up);
                    server.is_some_and(|it| world.clients.open(&world.env, it, id).is_some())
                });
                let pending = self.other_volumes().receive(&name, TERM);
                match self.storm_until(migration, &pending) {
                    // If the source was down with the lease free, there has been nothing to agree on.
                    Ok(_) => self.store.is_in_migration(id),
                    Err(Error::NoAnswer { .. }) => false,
                    Err(error) if is_injected(&self.env, &error) => false,
                    Err(error) => panic!("{name} is not received: {error}"),
                }
            });
            self.env.spares_store = false;
            if !is_received || self.env.has_rebooted {
                return false;
            }
        }
        true
    }

    fn other_volumes(&self) -> &Volumes {
        &self.other_server.as_ref().expect("it has been started").volumes
    }

    fn keep_other_server(&mut self) {
        if self.other_server.is_none() {
            self.other_server = Some(self.hosts[1].start_server(&mut self.env));
        }
    }

    fn storm_until<T>(
        &mut self,
        migration: &mut Migration,
        pending: &Pending<T>,
    ) -> Result<T, Error> {
        let mut answer = None;
        self.until("a command on the other side", |world| {
            world.churn(migration, true);
            answer = pending.try_take();
            answer.is_some()
        });
        answer.expect("it has come")
    }

    fn run_guest(&mut self, migration: &mut Migration) {
        let end = self.env.step + self.env.rng.u64(..40 * self.env.plan.store_delay + 1500);
        self.until("the guest to run", |world| {
            world.churn(migration, true);
            world.env.step > end
        });
    }

    /// What happens between two steps. With `is_stormy` that includes new work and new faults.
    fn churn(&mut self, migration: &mut Migration, is_stormy: bool) {
        while self.hosts[0].device.has_lost_power() {
            self.cut_power_of_cache();
        }
        while self.hosts[1].device.has_lost_power() {
            self.on_other_side(migration, Self::cut_power_of_cache);
        }
        if is_stormy {
            self.start_guests_work();
            match self.env.rng.u32(..self.env.plan.disasters.saturating_mul(4)) {
                0 => self.disaster(),
                1 => self.on_other_side(migration, Self::disaster),
                _ => {}
            }
        }
        if self.env.one_in(10) {
            self.keep_other_server();
        }
        self.run_other_qemu(migration, is_stormy);
    }

    /// The guest's I/O, and a backup's commands.
    fn start_guests_work(&mut self) {
        let (env, clients) = (&mut self.env, &mut self.clients);
        let is_up = !self.admin.after_restart && self.stopping.is_none();
        let Some(server) = self.server.as_mut().filter(|_| is_up) else { return };
        if env.rng.bool() {
            clients.act(env, server);
        }
        if env.one_in(env.plan.commands) {
            let volume = &env.rng.choice(clients.volumes.values()).expect("the guest has one").info;
            let verb = match volume.read_only {
                true => Verb::Remove,
                false if clients.volumes.len() < MAX_VOLUMES => Verb::Snapshot,
                false => Verb::Reclaim,
            };
            let id = volume.id;
            self.admin.begin(env, clients, verb, id);
        }
    }

    fn swap_sides(&mut self) {
        self.hosts.reverse();
        std::mem::swap(&mut self.server, &mut self.other_server);
    }

    /// Brings `fault` on the other side, where the guest and the operator do not notice it.
    fn on_other_side(&mut self, migration: &mut Migration, fault: fn(&mut Self)) {
        use std::mem::take;
        trace!(self.env, "on the other side:");
        let guest = (take(&mut self.clients), take(&mut self.admin), take(&mut self.stopping));
        let (losses, shared_fate) = (self.memory_losses, self.shared_fate);
        self.swap_sides();
        fault(self);
        self.swap_sides();
        ((self.clients, self.admin, self.stopping), self.shared_fate) = (guest, shared_fate);
        if self.other_server.is_none() {
            migration.qemu.lose_server();
        }
        if self.memory_losses != losses {
            self.env.note("a host of a migration loses its memory behind the guest");
            migration.is_over_there = true;
            if migration.may_be_dirty && self.env.plan.layout != Layout::Mirrored {
                self.clients.lose_pool();
            }
        }
    }

    fn run_other_qemu(&mut self, migration: &mut Migration, may_start: bool) {
        let may_fail = migration.is_over_there || self.env.has_rebooted;
        let (env, qemu) = (&mut self.env, &mut migration.qemu);
        let Some(server) = &mut self.other_server else { return };
        for index in 0..server.drivers.len() {
            while let Some(Done { tag, result, piece, .. }) = server.drivers[index].poll(env.now) {
                let read = qemu.reads.remove(&tag).expect("each read ends once");
                match result {
                    Err(IoError::Store(Fault::Io | Fault::NoSpace | Fault::Unreachable)) => {
                        continue;
                    }
                    Err(IoError::Store(Fault::Fenced) | IoError::Abandoned) if may_fail => continue,
                    other => {
                        other.unwrap_or_else(|error| panic!("{read:?} on the other side: {error}"))
                    }
                }
                let piece = piece.expect("a read has one");
                let checker =
                    &mut self.clients.volumes.get_mut(&read.volume).expect("it stays").checker;
                for (at, cell) in (0..).step_by(CELL_BYTES).zip(read.cells.clone()) {
                    let bytes: [u8; CELL_BYTES] = piece.data().slice(at..).read_array();
                    let verdict = checker.read(cell, &bytes, read.began, env.step);
                    verdict.unwrap_or_else(|why| panic!("{read:?} on the other side: {why}"));
                }
                env.add("reads checked on the other side of a migration", 1);
            }
            server.drivers[index].endpoint().flush();
        }
        if !qemu.is_running {
            qemu.opening.clear();
            return qemu.disks.clear();
        }
        let (&id, name) = env.rng.choice(&migration.volumes).expect("the guest has one");
        let Some(disk) = qemu.disks.get(&id) else {
            // A server that is no party would be a second writer, and could take a lease that is being renewed.
            if may_fail {
                return qemu.opening.clear();
            }
            match qemu.opening.entry(id).or_insert_with(|| server.volumes.open(name)).try_take() {
                None => return,
                Some(Ok(disk)) => drop(qemu.disks.insert(id, disk)),
                // A source that has restarted after the move is not let in again.
                Some(Err(Error::Held { .. })) if migration.has_switched => {
                    migration.is_over_there = true
                }
                Some(Err(error)) => {
                    assert!(is_injected(env, &error), "{name} on the other side: {error}")
                }
            }
            return drop(qemu.opening.remove(&id));
        };
        if may_start && qemu.reads.len() < MAX_READS && env.one_in(env.plan.other_reads) {
            let size = self.clients.volumes[&id].checker.len();
            let (start, cells) = (env.rng.usize(..size), env.pick(&[1, 4, 40, 300]));
            let (offset, len) = (start * CELL_BYTES, cells.min(size - start) * CELL_BYTES);
            if let Some(piece) = server.drivers[0].piece(disk, offset as u64, len as u64) {
                env.step += 1;
                let cells = start..start + piece.len() / CELL_BYTES;
                trace!(env, "the other side reads {name} cells {cells:?}");
                qemu.reads.insert(env.step, Read { volume: id, cells, began: env.step });
                server.drivers[0].read(piece, env.step);
            }
        }
    }

    /// Lets no new work or fault come until `done`.
    fn lull_until(
        &mut self,
        what: &str,
        migration: &mut Migration,
        done: fn(&Self, &Migration) -> bool,
    ) {
        self.env.spares_store = true;
        self.until(what, |world| {
            world.churn(migration, false);
            done(world, migration)
        });
        self.env.spares_store = false;
    }

    fn is_guest_idle(&self) -> bool {
        self.stopping.is_none() && self.admin.is_idle() && self.clients.is_idle(None)
    }

    /// Stops the guest with no flush, and lets it go on with the other side's disks. Returns false if a host
    /// has rebooted, since its QEMU is then gone.
    fn switch(&mut self, migration: &mut Migration) -> bool {
        self.lull_until("the switch", migration, |world, migration| {
            let Qemu { disks, reads, .. } = &migration.qemu;
            let is_ready =
                world.is_guest_idle() && reads.is_empty() && disks.len() == migration.volumes.len();
            is_ready || world.env.has_rebooted || migration.is_over_there
        });
        if self.env.has_rebooted || migration.is_over_there {
            return false;
        }
        self.swap_sides();
        let mut new_disks = std::mem::take(&mut migration.qemu.disks);
        for (id, volume) in &mut self.clients.volumes {
            let old = volume.disk.take().filter(|_| migration.volumes.contains_key(id));
            migration.qemu.disks.extend(old.map(|disk| (*id, disk)));
            volume.close();
            volume.disk = new_disks.remove(id);
        }
        // While the source says that it writes through, even the loss of its memory must cost nothing.
        migration.may_be_dirty = !migration.volumes.keys().all(|&id| self.store.is_current(id));
        self.env.add("switches with nothing dirty", (!migration.may_be_dirty).into());
        true
    }

    /// The guest must be served while the other side's QEMU is still there. Then that side is shut down.
    fn finish(&mut self, migration: &mut Migration) {
        self.hosts.iter().for_each(|host| host.device.heal());
        // A rebooted host has agreed to nothing, so its QEMU's mere presence may keep the guest waiting.
        if self.env.has_rebooted {
            migration.qemu.is_running = false;
            migration.qemu.disks.values().for_each(Disk::abandon);
        }
        self.lull_until("the guest's requests", migration, |world, _| world.is_guest_idle());
        migration.qemu.is_running = false;
        self.lull_until("the other side's reads", migration, |_, migration| {
            migration.qemu.reads.is_empty() && migration.qemu.disks.is_empty()
        });
        migration.qemu = Qemu::default();
        self.env.spares_store = true;
        let site = self.hosts[1].site();
        while !self.stop_other_server(migration) || self.store.has_lease_of(&site) {}
        self.hosts.pop().iter_mut().for_each(|host| host.kill_cache(&mut self.env));
        for name in migration.volumes.values() {
            self.persist(|volumes| volumes.cancel_receive(name, true));
        }
        // An open that met the other side's stop may have been refused.
        let unopened = self.clients.volumes.values_mut().filter(|volume| volume.disk.is_none());
        unopened.for_each(|volume| volume.close());
    }

    /// Opens what a crash has left there, and stops cleanly. Returns whether that has succeeded.
    fn stop_other_server(&mut self, migration: &Migration) -> bool {
        self.keep_other_server();
        for name in migration.volumes.values() {
            let _ = self.wait(self.other_volumes().keep_open(name, Duration::ZERO));
        }
        let result = self.wait(self.other_volumes().shut_down());
        self.other_server.take().iter_mut().for_each(Server::abandon);
        result.is_ok()
    }
}
