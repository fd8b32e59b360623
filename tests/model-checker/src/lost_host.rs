//! Losing a host together with its journal, and what a takeover must then give.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::client::Order;
use crate::cluster::Host;
use crate::model::Tick;
use crate::plan::Layout;
use crate::process::wait_for;
use crate::round::Round;

impl Round<'_> {
    /// A standby's host is lost too, so that only the store is left.
    pub(crate) fn lose_host(&mut self) -> Result<()> {
        match self.rng.u8(..4) {
            0 => self.flush_cache()?,
            1 => self.outlast_lag()?,
            _ => {}
        }
        // A loss right after a bound tests the bound, and one after more commits their order.
        if self.rng.u8(..4) > 0 {
            self.commit_for_a_while()?;
        }
        let hosts: &[Host] = match self.plan.layout {
            Layout::Mirrored | Layout::RemoteCache => &[Host::Near, Host::Far],
            _ => &[Host::Near],
        };
        self.drop_clients(|cluster| cluster.cut_power(hosts))?;
        self.cluster.lose_journal()?;
        // A mirrored server starts regardless, since it takes its standby to have the data.
        if self.plan.layout != Layout::Mirrored && self.rng.bool() {
            let Some(refusal) = self.cluster.try_boot()? else {
                self.cluster.log.add("operator", "it has started, so no commit may be missing");
                self.for_each_volume(|shared| shared.model.lose_pool());
                return self.wait_for_leases();
            };
            let names_way_out = refusal.last_words.contains("archip volume takeover");
            ensure!(names_way_out, "a start without the journal ends with {refusal:?}");
        }
        (0..self.volumes.len()).try_for_each(|index| self.take_over_from_store(index))?;
        self.cluster.boot()?;
        self.wait_for_leases()?;
        (0..self.volumes.len()).try_for_each(|index| self.check_moment(Host::Near, index))
    }

    /// Checks that volume `index`, which has no client, is as a power cut at one moment could have
    /// left it.
    pub(crate) fn check_moment(&self, host: Host, index: usize) -> Result<()> {
        let volume = &self.volumes[index];
        let checked = volume.check_moment(self.connect(host, volume)?);
        checked.with_context(|| format!("after the takeover of {}", volume.name))
    }

    /// A takeover that is killed in its replay must be as good as none.
    fn take_over_from_store(&mut self, index: usize) -> Result<()> {
        let words = format!("volume takeover {} --store store", self.volumes[index].name);
        if self.rng.u8(..3) == 0 {
            let _killed = self.cluster.spawn(Host::Second, &words)?;
            std::thread::sleep(Duration::from_micros(1 << self.rng.u32(13..17)));
        }
        self.cluster.run(Host::Second, &words)?.success().map(drop).context(words)
    }

    fn commit_for_a_while(&mut self) -> Result<()> {
        let is_database = self.rng.u8(..4) > 0;
        self.for_each_volume(|shared| shared.works_like_a_database = is_database);
        for _ in 0..self.rng.u8(1..=8) {
            let moments = self.moments();
            self.for_each_volume(|shared| shared.wants_flush = true);
            for (index, asked) in moments.into_iter().enumerate() {
                self.wait_until("a flush", index, |shared| shared.answered_flush > asked)?;
            }
        }
        Ok(())
    }

    fn moments(&self) -> Vec<Tick> {
        self.volumes.iter().map(|volume| volume.lock().model.tick()).collect()
    }

    fn flush_cache(&mut self) -> Result<()> {
        let moments = self.moments();
        self.cluster.run(Host::Near, "cache flush")?.success().context("archip cache flush")?;
        for (volume, sent) in self.volumes.iter().zip(moments) {
            volume.lock().model.stored(sent);
        }
        Ok(())
    }

    /// Waits until the store has every commit. The clients leave meanwhile, or it might never, but
    /// their volumes stay open, since closing one would store its data.
    fn outlast_lag(&mut self) -> Result<()> {
        let open = self.volumes.iter().map(|volume| self.connect(Host::Near, volume));
        let _open = open.collect::<Result<Vec<_>>>()?;
        self.volumes.iter_mut().try_for_each(|volume| volume.end_client(Order::Leave))?;
        let moments = self.moments();
        wait_for("the journal's lag to be 0", self.args.deadline, || {
            let exit = self.cluster.run(self.cluster.cache_host(), "status --json")?;
            let status: Value = serde_json::from_str(&exit.stdout).context(exit.last_words)?;
            let lag = status["cache"]["journal"]["lag_bytes"].as_u64();
            Ok((lag.context("the status shows no journal")? == 0).then_some(()))
        })?;
        for (volume, moment) in self.volumes.iter().zip(moments) {
            volume.lock().model.shipped(moment);
        }
        self.start_clients()
    }
}
