//! A store's volumes for the length of one command.

use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, ensure};
use runtime::{Client, Shutdown};
use tempfile::TempDir;
use vlmcd::{VolumeInfo, Volumes};
use xseg::{Header, ObjectName, Op, Segment};

use super::action::{Action, Outcome, is_bad_usage};
use crate::job::Job;
use crate::output::Meter;
use crate::probe::{self, Probe};
use crate::store::{Blocker, IfAbsent, Location};
use crate::thread_group::ThreadGroup;

const PARTING_TIME: Duration = Duration::from_secs(5);

/// The fields are dropped in order, each before those that it relies on.
pub(crate) struct Session {
    _manager: ThreadGroup,
    volumes: Volumes,
    probe: Probe,
    _blocker: Option<Blocker>,
    _scratch: Option<TempDir>,
    interrupted: Shutdown,
}

impl Session {
    /// Only a store that is a port touches `run_dir`. Any other gets a segment of its own, so that
    /// a server can start meanwhile, and what a killed one left is not disturbed.
    pub(crate) fn open(
        store: &Location,
        run_dir: &Path,
        if_absent: IfAbsent,
    ) -> anyhow::Result<Self> {
        let interrupted = Shutdown::on_signals()?;
        let scratch =
            (!matches!(store, Location::Port(_))).then(|| TempDir::with_prefix("archip-"));
        let scratch = scratch.transpose().context("cannot create a directory in TMPDIR")?;
        let segment =
            Segment::open(scratch.as_ref().map_or(run_dir.to_owned(), |it| it.path().join("run")))?;
        let blocker = store.start(&segment, Duration::ZERO, if_absent)?;
        let port = segment.find(store.port()).filter(|&port| segment.is_alive(port));
        let port = port.with_context(|| {
            format!("no peer serves {store} in {}; start it first", run_dir.display())
        })?;
        let mut config = vlmcd::Config::new(unique_holder());
        // Merging is left to servers, which know whether the first release still shares the store.
        config.keeps_format = true;
        config.warms_cache = false;
        let (volumes, manager) = Volumes::new(&segment, port, config)?;
        Ok(Self {
            _manager: ThreadGroup::with_peer("vlmcd", manager)?,
            volumes,
            probe: Probe::new(&segment, port, None)?,
            _blocker: blocker,
            _scratch: scratch,
            interrupted,
        })
    }

    pub(crate) fn identity(&self, patience: Duration) -> anyhow::Result<u64> {
        probe::call(&self.probe.segment, self.probe.target(), Header::new(Op::Ping), &[], patience)
    }

    /// The first `N` bytes of an object. One that does not exist reads as zeros.
    pub(crate) fn read<const N: usize>(
        &self,
        object: &ObjectName,
        patience: Duration,
    ) -> anyhow::Result<[u8; N]> {
        let mut client = Client::new(&self.probe.segment, probe::PORT)?;
        let (header, deadline) =
            (Header::new(Op::Read).range(0, N as u32), Instant::now() + patience);
        let answer = client.call(self.probe.target(), header, object, &[], deadline)?;
        answer.outcome?;
        answer.buffer.first_chunk().copied().context("the store's answer is too short")
    }

    pub(crate) fn list(&self, patience: Duration) -> anyhow::Result<Vec<VolumeInfo>> {
        let mut observer = |_| self.go_on();
        Ok(Job::new(&self.probe, patience, &mut observer).answer(self.volumes.list())??)
    }

    /// See [`Volumes::find_damage`].
    pub(crate) fn find_damage(&self, patience: Duration) -> anyhow::Result<Vec<String>> {
        let mut observer = |_| self.go_on();
        Ok(Job::new(&self.probe, patience, &mut observer).answer(self.volumes.find_damage())??)
    }

    fn go_on(&self) -> anyhow::Result<()> {
        ensure!(!self.interrupted.is_requested(), "interrupted");
        Ok(())
    }

    /// Carries `action` out, and gives back any lease that it took, even if it fails.
    pub(crate) fn perform(
        &self,
        action: &Action,
        force: bool,
        patience: Duration,
        meter: Meter,
    ) -> anyhow::Result<Outcome> {
        let mut observer = |progress| {
            meter.show(progress);
            self.go_on()
        };
        let mut job = Job::new(&self.probe, patience, &mut observer);
        let outcome = action.perform(&self.volumes, force, &mut job);
        let outcome = outcome.map_err(|e| if is_bad_usage(&e) { runtime::usage(e) } else { e });
        if !action.takes_lease() {
            return outcome;
        }
        // Whoever has given up on the store once does not want to wait as long again.
        let patience = if outcome.is_ok() { patience } else { patience.min(PARTING_TIME) };
        let released =
            Job::new(&self.probe, patience, &mut |_| Ok(())).wait(self.volumes.shut_down());
        let outcome = outcome?;
        released
            .context("the command is done, but its lease stays until `archip volume takeover`")?;
        Ok(outcome)
    }
}

/// Never a server's name: a server's lease may cover dirty data that this command cannot see.
fn unique_holder() -> String {
    let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
    let started = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos();
    format!("{host}:archip-volume-{}-{started:x}", std::process::id())
}
