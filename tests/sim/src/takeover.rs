//! Losing a host together with its journal, and checking what a takeover then gives.

use std::cell::RefCell;

use vlmcd::{Disk, Error, Pending, Volumes};
use xseg::Fault;

use crate::checker::CELL_BYTES;
use crate::env::Layout;
use crate::world::World;

impl World {
    /// The host is gone for good, and so is its standby. One with the same name takes its place.
    pub(crate) fn lose_host(&mut self) {
        self.env.note("the host is lost with its journal");
        self.kill_server();
        if self.env.plan.layout == Layout::Mirrored {
            self.hosts[0].remote.iter_mut().for_each(|remote| remote.reboot(&mut self.env));
        }
        self.hosts[0].replace(&mut self.env);
        self.take_over_in_order();
    }

    /// Takes every volume over, and checks that each is as a power cut at one moment would have left it.
    pub(crate) fn take_over_in_order(&mut self) {
        self.hosts.iter().for_each(|host| host.device.heal());
        self.until("the new server", |world| world.server.is_some() && world.admin.is_idle());
        let writable = self.clients.volumes.values().filter(|volume| !volume.info.read_only);
        for (id, name) in Vec::from_iter(writable.map(|it| (it.info.id, it.info.name.clone()))) {
            if self.env.one_in(3) {
                self.ask_without_force(&name);
            }
            if self.env.one_in(3) {
                self.interrupt_a_takeover(&name);
            }
            self.persist(|volumes| volumes.take_over(&name));
            let bytes = self.read_all(&name);
            let checker =
                &mut self.clients.volumes.get_mut(&id).expect("it was just listed").checker;
            match checker.lose_host(&bytes) {
                Ok(has_gone_back) => self
                    .env
                    .add("takeovers that go back to an earlier commit", has_gone_back.into()),
                Err(why) => panic!("after the takeover of {name}: {why}"),
            }
        }
    }

    /// Runs a command once. `None` means that its server was killed.
    fn attempt<T>(&mut self, command: impl Fn(&Volumes) -> Pending<T>) -> Option<Result<T, Error>> {
        self.until("the server", |world| world.server.is_some() && world.admin.is_idle());
        let (pending, answer) = (command(&self.server.as_ref()?.volumes), RefCell::new(None));
        self.until("a takeover", |_| {
            *answer.borrow_mut() = pending.try_take();
            answer.borrow().is_some()
        });
        answer.into_inner().filter(|it| !matches!(it, Err(Error::Stopping)))
    }

    /// Repeats a command until no injected fault has met it.
    pub(crate) fn persist<T>(&mut self, command: impl Fn(&Volumes) -> Pending<T>) -> T {
        for attempt in 0.. {
            // A long replay would seldom get through a store that fails one request in eight.
            self.env.spares_store = attempt > 3;
            match self.attempt(&command) {
                None
                | Some(Err(Error::Store {
                    fault: Fault::Io | Fault::NoSpace | Fault::Unreachable,
                    ..
                })) => {}
                Some(result) => {
                    self.env.spares_store = false;
                    return result.expect("the command is sound");
                }
            }
        }
        unreachable!("attempts have no end")
    }

    /// If this succeeds though the lost journal had commits, the check of the volume fails.
    fn ask_without_force(&mut self, name: &str) {
        if let Some(Err(Error::NeedsJournal { .. })) =
            self.attempt(|volumes| volumes.open_for_command(name))
        {
            self.env.note("a volume is refused for want of its journal");
        }
    }

    fn interrupt_a_takeover(&mut self, name: &str) {
        let Some(server) = &self.server else { return };
        let (_pending, end) = (
            server.volumes.take_over(name),
            self.env.step + self.env.rng.u64(..60 * self.env.plan.store_delay + 200),
        );
        self.until("part of a takeover", |world| world.env.step >= end);
        self.kill_server();
    }

    fn read_all(&mut self, name: &str) -> Vec<u8> {
        let mut bytes = Vec::new();
        loop {
            let disk = self.persist(|volumes| volumes.open_for_command(name));
            while self.read_on(&disk, &mut bytes) {}
            if bytes.len() as u64 == disk.size() {
                assert!(bytes.len().is_multiple_of(CELL_BYTES));
                return bytes;
            }
        }
    }

    /// Adds the volume's next piece to `bytes`. Returns false at its end, or if the read has failed.
    fn read_on(&mut self, disk: &Disk, bytes: &mut Vec<u8>) -> bool {
        let offset = bytes.len() as u64;
        offset < disk.size()
            && self
                .try_io(|driver| {
                    let piece = driver.piece(disk, offset, (disk.size() - offset).min(8192));
                    piece.map(|piece| driver.read(piece, 0)).is_some()
                })
                .map(|data| bytes.extend(data))
                .is_ok()
    }
}
