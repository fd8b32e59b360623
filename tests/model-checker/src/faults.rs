//! The events that are faults, each with what docs/durability.md lets it cost.

use anyhow::{Context, Result, ensure};
use nbd_client::Error;
use rustix::process::Signal;
use serde_json::Value;

use crate::client::{Excuses, Order};
use crate::cluster::{Cluster, Host, Role};
use crate::plan::{Flushes, Layout};
use crate::process::wait_for;
use crate::round::Round;

impl Round<'_> {
    /// Ends the server by `fault`, and lets the clients take in the replies that it had sent.
    pub(crate) fn drop_clients(
        &mut self,
        fault: impl FnOnce(&mut Cluster<'_>) -> Result<()>,
    ) -> Result<()> {
        self.for_each_volume(|shared| shared.excuses.disconnection = true);
        fault(&mut self.cluster)?;
        self.volumes.iter_mut().try_for_each(|volume| volume.end_client(Order::Leave))
    }

    pub(crate) fn kill(&mut self) -> Result<()> {
        self.drop_clients(|cluster| cluster.kill(Role::Server))?;
        self.cluster.boot()
    }

    /// The clients must notice nothing but a delay.
    pub(crate) fn kill_peer(&mut self) -> Result<()> {
        let (_server, peers) = self.cluster.roles().split_last().expect("each layout has a server");
        self.cluster.kill(peers[self.rng.usize(..peers.len())])?;
        self.pause()?;
        self.cluster.boot()
    }

    /// A clean stop stores everything, so neither a reboot nor the journal's loss costs anything.
    pub(crate) fn restart(&mut self) -> Result<()> {
        self.drop_clients(|cluster| cluster.stop(Role::Server))?;
        self.for_each_volume(|shared| shared.model.all_stored());
        if self.rng.bool() {
            self.cluster.cut_power(&[Host::Near])?;
            if self.cluster.cache_host() == Host::Near && self.rng.bool() {
                self.cluster.lose_journal()?;
            }
        }
        self.cluster.boot()
    }

    /// A standby loses its power too. The primary cannot know that, so it replays its journal only
    /// in a takeover by force.
    pub(crate) fn power_cut(&mut self) -> Result<()> {
        let is_mirrored = self.plan.layout == Layout::Mirrored;
        let hosts: &[Host] = if is_mirrored { &[Host::Near, Host::Far] } else { &[Host::Near] };
        self.drop_clients(|cluster| cluster.cut_power(hosts))?;
        self.for_each_volume(|shared| shared.model.lose_pool());
        self.cluster.boot()?;
        if is_mirrored {
            for volume in &self.volumes {
                let words = format!("volume takeover {} --force", volume.name);
                self.cluster.run(Host::Near, &words)?.success().context(words)?;
            }
        }
        self.wait_for_leases()
    }

    pub(crate) fn dead_client(&mut self) -> Result<()> {
        let index = self.any_volume();
        self.volumes[index].end_client(Order::Die)?;
        self.start_client(Host::Near, index)?;
        self.pause()
    }

    pub(crate) fn stopped_store(&mut self) -> Result<()> {
        self.cluster.store_writer().signal(Signal::STOP)?;
        (0..3).try_for_each(|_| self.pause())?;
        self.cluster.store_writer().signal(Signal::CONT)
    }

    pub(crate) fn full_store(&mut self) -> Result<()> {
        let excuses = Excuses { changes: true, flushes: true, ..Excuses::default() };
        self.for_each_volume(|shared| shared.excuses = excuses);
        self.cluster.store_writer().limit_file_size(Some(1024))?;
        self.for_each_volume(|shared| shared.wants_flush = true);
        (0..3).try_for_each(|_| self.pause())?;
        self.cluster.store_writer().limit_file_size(None)?;
        self.outlast_requests()?;
        self.for_each_volume(|shared| shared.excuses = Excuses::default());
        Ok(())
    }

    /// A client may lose what it had not flushed only if a flush tells it so. Once a flush that
    /// was sent after the reboot has been answered, no later one may fail.
    pub(crate) fn remote_power_cut(&mut self) -> Result<()> {
        if self.rng.bool() {
            let index = self.any_volume();
            let _open = self.write_over_snapshot(index)?;
            self.start_client(Host::Near, index)?;
        }
        self.for_each_volume(|shared| {
            shared.model.doubt_pool();
            (shared.is_loss_expected, shared.has_flush_failed) = (true, false);
            shared.excuses.flushes = true;
        });
        self.cluster.cut_power(&[Host::Far])?;
        self.cluster.boot()?;
        self.pause()?;
        for index in 0..self.volumes.len() {
            let mut shared = self.volumes[index].lock();
            let rebooted = shared.model.tick();
            shared.wants_flush = true;
            drop(shared);
            self.wait_until("a flush", index, |shared| shared.answered_flush > rebooted)?;
        }
        self.outlast_requests()?;
        self.for_each_volume(|shared| {
            if shared.has_flush_failed {
                shared.model.lose_pool();
            }
            shared.model.end_doubts();
            (shared.is_loss_expected, shared.excuses) = Default::default();
            shared.wants_flush = true;
        });
        Ok(())
    }

    /// The new host gets what was flushed or, with a journal, what a lost host would leave. The old
    /// one must stop serving its copy, and must serve the new host's writes once it has the volume back.
    pub(crate) fn takeover(&mut self) -> Result<()> {
        let index = self.any_volume();
        self.cluster.start(Role::SecondServer)?;
        let volume = &self.volumes[index];
        let (name, mut old) = (volume.name.clone(), self.connect(Host::Near, volume)?);
        let mut shared = volume.lock();
        shared.excuses = Excuses { reads: true, changes: true, flushes: true, disconnection: true };
        shared.model.doubt_pool();
        if self.plan.flushes == Flushes::Journal {
            shared.model.doubt_journal();
        }
        drop(shared);
        self.cluster.run(Host::Second, &format!("volume takeover {name}"))?.success()?;
        self.volumes[index].end_client(Order::Leave)?;
        let mut shared = self.volumes[index].lock();
        shared.model.lose_pool();
        shared.model.end_doubts();
        drop(shared);
        if self.plan.flushes == Flushes::Journal {
            self.check_moment(Host::Second, index)?;
        }

        self.start_client(Host::Second, index)?;
        self.sweep(Host::Second, &self.volumes[index])?;
        self.pause()?;
        self.volumes[index].end_client(Order::Leave)?;
        let what = format!("the old host to stop serving {name}");
        wait_for(&what, self.args.deadline, || match old.read(0, 512) {
            Ok(_) => Ok(None),
            Err(Error::Failed { .. } | Error::Closed) => Ok(Some(())),
            Err(other) => Err(other.into()),
        })?;
        drop(old);
        self.cluster.stop(Role::SecondServer)?;
        self.volumes[index].lock().model.all_stored();
        self.wait_for_leases()
    }

    /// No acknowledged write may be lost.
    pub(crate) fn failover(&mut self, stops_first: bool) -> Result<()> {
        self.drop_clients(|cluster| cluster.cut_power(&[Host::Near]))?;
        if stops_first {
            self.cluster.boot()?;
            self.cluster.stop(Role::Server)?;
        }
        self.promote()?;
        self.cluster.boot()?;
        self.wait_for_leases()
    }

    /// Does as docs/remote.md says: promotes, and frees the leases for which the standby is stale.
    fn promote(&mut self) -> Result<()> {
        let exit = self.cluster.run(Host::Far, "promote --json")?;
        // No volume was mirrored at that moment, so all writes went through to the store.
        if exit.last_words.contains("nothing to promote") {
            return Ok(());
        }
        let report: Value = serde_json::from_str(&exit.stdout).context(exit.last_words)?;
        self.cluster.log.add("promote", &report.to_string());
        for volume in report["volumes"].as_array().context("promote lists no volumes")? {
            let Some(reason) = volume["reason"].as_str() else { continue };
            ensure!(reason.contains("stale"), "promote failed: {volume}");
            if let Some(name) = volume["name"].as_str() {
                let words = format!("volume takeover {name} --store port:blocker");
                self.cluster.run(Host::Far, &words)?.success()?;
            }
        }
        Ok(())
    }
}
