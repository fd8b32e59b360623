//! The operator of one store, who brings one event about at a time while the clients work.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use fastrand::Rng;
use nbd_client::{Client, Error};

use crate::Args;
use crate::client::{DEPTH, Guest, Order, Shared};
use crate::cluster::{Cluster, Host, Role};
use crate::plan::{Event, Plan};
use crate::process::wait_for;
use crate::volume::Volume;

const PRINTED_LINES: usize = 60;

pub(crate) struct Round<'a> {
    pub(crate) args: &'a Args,
    pub(crate) plan: &'a Plan,
    pub(crate) cluster: Cluster<'a>,
    pub(crate) rng: Rng,
    /// Between events, each has a client.
    pub(crate) volumes: Vec<Volume>,
    pub(crate) snapshots: Vec<Volume>,
    /// How many names have been used.
    pub(crate) names: u32,
    /// Kills the server during the next command on a volume.
    pub(crate) kills_next_command: bool,
}

impl<'a> Round<'a> {
    pub(crate) fn new(args: &'a Args, plan: &'a Plan, directory: &Path) -> Result<Self> {
        Ok(Self {
            args,
            plan,
            cluster: Cluster::new(args, plan, directory)?,
            rng: Rng::with_seed(plan.seed),
            volumes: Vec::new(),
            snapshots: Vec::new(),
            names: 0,
            kills_next_command: false,
        })
    }

    pub(crate) fn begin(&mut self) -> Result<()> {
        self.cluster.boot()?;
        self.create()?;
        self.create()?;
        if self.has_exports() {
            self.toggle_export(0)?;
        }
        self.start_clients()
    }

    pub(crate) fn play(&mut self, event: Event) -> Result<()> {
        self.pause()?;
        self.cluster.log.add("operator", &format!("== {event}"));
        match event {
            Event::Snapshot => self.snapshot_any(),
            Event::Clone => self.clone_snapshot(),
            Event::RemoveSnapshot => self.remove_any_snapshot(),
            Event::RemoveVolume => self.remove_volume(),
            Event::Backup => self.backup(),
            Event::SnapshotAll => self.snapshot_all(),
            Event::Rollback => self.roll_back(),
            Event::Wear => self.wear(),
            Event::Resize => self.resize(),
            Event::Rename => self.rename(),
            Event::Export => self.toggle_any_export(),
            Event::Kill => self.kill(),
            Event::KillInCommand => self.kill_in_command(),
            Event::KillPeer => self.kill_peer(),
            Event::Restart => self.restart(),
            Event::PowerCut => self.power_cut(),
            Event::LostHost => self.lose_host(),
            Event::DeadClient => self.dead_client(),
            Event::Takeover => self.takeover(),
            Event::Migrate => self.migrate(),
            Event::StoppedStore => self.stopped_store(),
            Event::FullStore => self.full_store(),
            Event::RemotePowerCut => self.remote_power_cut(),
            Event::Failover => self.failover(false),
            Event::StopBeforePromote => self.failover(true),
        }?;
        if self.has_exports() {
            self.check_exports()?;
        }
        // A sweep before the clients return sees all that a fault left. One after it lets their
        // writes meet a cold cache.
        if self.rng.bool() {
            self.start_clients()?;
        }
        for volume in &self.volumes {
            self.sweep(Host::Near, volume)?;
        }
        if let Some(snapshot) = self.rng.choice(&self.snapshots) {
            self.sweep(Host::Near, snapshot)?;
        }
        self.start_clients()?;
        self.outlast_requests()
    }

    /// After a clean stop, the store alone must have everything.
    pub(crate) fn end(&mut self) -> Result<()> {
        self.volumes.iter_mut().try_for_each(|volume| volume.end_client(Order::Leave))?;
        self.cluster.stop(Role::Server)?;
        self.cluster.kill_all();
        self.cluster.run(Host::Second, "check --store store")?.success().context("archip check")?;
        self.cluster.start(Role::SecondServer)?;
        for volume in self.volumes.iter().chain(&self.snapshots) {
            self.sweep(Host::Second, volume)?;
        }
        self.check_for_garbage()?;
        self.cluster.stop(Role::SecondServer)
    }

    /// Kills the programs, prints the end of the log, and keeps the rest in a file.
    pub(crate) fn print_evidence(&mut self) {
        let status = self.cluster.spawn(Host::Near, "status --json");
        let status = status.and_then(|command| command.wait(Duration::from_secs(10)));
        self.cluster.kill_all();
        let lines = self.cluster.log.lines();
        let events: Vec<_> = lines.iter().filter(|line| line.contains("operator: ==")).collect();
        println!("--- the latest events");
        events[events.len().saturating_sub(20)..].iter().for_each(|line| println!("{line}"));
        println!("--- the end of the log");
        println!("{}", lines[lines.len().saturating_sub(PRINTED_LINES)..].join("\n"));
        let status = status.map_or_else(|error| format!("{error:#}"), |exit| exit.stdout);
        for (name, text) in [("log", lines.join("\n")), ("status.json", status)] {
            if let Err(error) = std::fs::write(self.cluster.directory.join(name), text + "\n") {
                println!("cannot keep {name}: {error}");
            }
        }
    }

    pub(crate) fn any_volume(&mut self) -> usize {
        self.rng.usize(..self.volumes.len())
    }

    pub(crate) fn connect(&self, host: Host, volume: &Volume) -> Result<Client> {
        let connection = match &volume.export {
            Some(socket) if host == Host::Near => self.cluster.connect_to_export(socket),
            _ => self.cluster.connect(host, &volume.name),
        };
        connection.with_context(|| format!("opening {} on {host:?}", volume.name))
    }

    /// Waits until the server has every volume's lease again.
    pub(crate) fn wait_for_leases(&self) -> Result<()> {
        for Volume { name, .. } in &self.volumes {
            let open = || match self.cluster.connect(Host::Near, name) {
                Err(refusal @ Error::Refused { .. }) => {
                    self.cluster.log.add("operator", &format!("opening {name}: {refusal}"));
                    Ok(None)
                }
                other => Ok(Some(other?)),
            };
            wait_for(&format!("{name} to open"), self.args.deadline, open)?;
        }
        Ok(())
    }

    pub(crate) fn sweep(&self, host: Host, volume: &Volume) -> Result<()> {
        let swept = volume.sweep(self.connect(host, volume)?);
        swept.with_context(|| format!("reading all of {} on {host:?}", volume.name))
    }

    pub(crate) fn start_client(&mut self, host: Host, index: usize) -> Result<()> {
        let volume = &self.volumes[index];
        let burst = |rate| Duration::from_secs(DEPTH as u64) / rate;
        // The generator is the client's own, so that its pace cannot change the operator's plan.
        let guest = Guest {
            connection: self.connect(host, volume)?,
            shared: volume.shared.clone(),
            rng: self.rng.fork(),
            syncs: [0, 2, 20][self.rng.usize(..3)],
            alternations_left: 0,
            burst_interval: self.args.rate.map_or(Duration::ZERO, burst),
            deadline: self.args.deadline,
        };
        self.volumes[index].start_client(guest);
        Ok(())
    }

    /// Gives a client to each volume that has none.
    pub(crate) fn start_clients(&mut self) -> Result<()> {
        for index in 0..self.volumes.len() {
            if !self.volumes[index].has_client() {
                self.start_client(Host::Near, index)?;
            }
        }
        Ok(())
    }

    /// Fails if a client has found a fault, or a program has died.
    fn check(&mut self) -> Result<()> {
        self.cluster.check()?;
        self.volumes.iter_mut().try_for_each(Volume::check_client)
    }

    /// Lets the clients work for a while.
    pub(crate) fn pause(&mut self) -> Result<()> {
        std::thread::sleep(self.args.pause.mul_f64(self.rng.f64()));
        self.check()
    }

    /// Waits until the state of volume `index` meets `condition`.
    pub(crate) fn wait_until(
        &mut self,
        what: &str,
        index: usize,
        condition: impl Fn(&Shared) -> bool,
    ) -> Result<()> {
        let what = format!("{what} on {}", self.volumes[index].name);
        wait_for(&what, self.args.deadline, || {
            self.check()?;
            Ok(condition(&self.volumes[index].lock()).then_some(()))
        })
    }

    /// Waits for the reply to each request that has been sent so far.
    pub(crate) fn outlast_requests(&mut self) -> Result<()> {
        for index in 0..self.volumes.len() {
            let now = self.volumes[index].lock().model.tick();
            self.wait_until("the replies", index, |shared| {
                shared.pending.values().all(|request| request.sent > now)
            })?;
        }
        Ok(())
    }

    pub(crate) fn for_each_volume(&self, change: impl Fn(&mut Shared)) {
        self.volumes.iter().for_each(|volume| change(&mut volume.lock()));
    }
}
