//! The programs of a layout, on hosts that are run directories of one machine.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail};
use nbd_client::Client;
use rustix::process::Signal;

use crate::Args;
use crate::plan::{Flushes, Layout, Plan};
use crate::process::{Exit, Log, Process, wait_for};

/// It is outside every run directory, so it outlasts a power cut.
const JOURNAL: &str = "journal";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Host {
    /// Where the clients connect.
    Near,
    /// Behind the bridge.
    Far,
    /// A second host with the same store.
    Second,
}

/// A program's part in a layout, in the order of their starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Role {
    Blocker,
    Cache,
    Standby,
    Listener,
    Connector,
    Server,
    /// The server of [`Host::Second`], which runs only for a while.
    SecondServer,
}

pub(crate) struct Cluster<'a> {
    args: &'a Args,
    plan: &'a Plan,
    /// The working directory of every program.
    pub(crate) directory: PathBuf,
    bridge: SocketAddr,
    running: BTreeMap<Role, Process>,
    pub(crate) log: Log,
}

impl<'a> Cluster<'a> {
    pub(crate) fn new(args: &'a Args, plan: &'a Plan, directory: &Path) -> Result<Self> {
        // On a loopback address of this process's own, nobody takes the port while its listener
        // is down.
        let address = Ipv4Addr::from(0x7f40_0000 | std::process::id());
        let bridge = TcpListener::bind((address, 0))?.local_addr()?;
        let (directory, running) = (directory.to_owned(), BTreeMap::new());
        Ok(Self { args, plan, directory, bridge, running, log: Log::new() })
    }

    pub(crate) fn roles(&self) -> &'static [Role] {
        use Role::*;
        match self.plan.layout {
            Layout::Local => &[Server],
            Layout::Separate => &[Blocker, Cache, Server],
            Layout::RemoteStore => &[Blocker, Listener, Connector, Server],
            Layout::RemoteCache => &[Blocker, Cache, Listener, Connector, Server],
            Layout::Mirrored => &[Blocker, Standby, Listener, Connector, Server],
        }
    }

    /// The program that writes the clients' data to the store.
    pub(crate) fn store_writer(&mut self) -> &mut Process {
        let is_own = matches!(self.plan.layout, Layout::Local | Layout::Mirrored);
        let role = if is_own { Role::Server } else { Role::Blocker };
        self.running.get_mut(&role).expect("it runs between events")
    }

    /// The program that has the clients' cache.
    fn cache_role(&self) -> Role {
        if self.roles().contains(&Role::Cache) { Role::Cache } else { Role::Server }
    }

    pub(crate) fn cache_host(&self) -> Host {
        self.host(self.cache_role())
    }

    fn host(&self, role: Role) -> Host {
        match role {
            Role::SecondServer => Host::Second,
            Role::Server | Role::Connector => Host::Near,
            _ if self.plan.layout == Layout::Separate => Host::Near,
            _ => Host::Far,
        }
    }

    fn run_dir(&self, host: Host) -> PathBuf {
        self.directory.join(format!("{host:?}").to_lowercase())
    }

    fn command_line(&self, role: Role) -> String {
        let Plan { layout, threads, object_kib, store_delay, cache_flags, .. } = self.plan;
        let store = format!("--store store --store-delay {store_delay}");
        let mut cache = format!(
            "{cache_flags} --threads {threads} --object-size {object_kib}K --drain-timeout 1h"
        );
        if role == self.cache_role() {
            let journal_flags = &self.plan.journal_flags;
            cache += &match self.plan.flushes {
                Flushes::Journal => format!(" --journal {JOURNAL} {journal_flags}"),
                Flushes::Store => String::new(),
                Flushes::Mirror => format!(" --mirror-flush {journal_flags}"),
            };
        }
        let (near_port, far_port) = match layout {
            Layout::Mirrored => ("mirror", "standby"),
            Layout::RemoteStore => ("blocker", "blocker"),
            _ => ("cached", "cached"),
        };
        let bridge = self.bridge;
        match (role, layout) {
            (Role::Blocker, _) => format!("filed {store}"),
            (Role::Cache, _) => format!("cached {cache}"),
            (Role::Standby, _) => format!("cached --standby {cache_flags}"),
            (Role::Listener, _) => {
                format!("synapsed --listen {bridge} --target {far_port} --insecure")
            }
            (Role::Connector, _) => {
                format!("synapsed --connect {bridge} --port {near_port} --insecure --give-up 1h")
            }
            (Role::SecondServer, _) | (_, Layout::Local) => format!("archip serve {store} {cache}"),
            (_, Layout::Mirrored) => format!("archip serve {store} {cache} --mirror {near_port}"),
            _ => format!("archip serve --store port:{near_port} {cache}"),
        }
    }

    fn command(&self, host: Host, line: &str) -> Command {
        let mut words = line.split_whitespace();
        let mut command = Command::new(self.args.bin_dir.join(words.next().expect("a program")));
        command.args(words).current_dir(&self.directory).env_clear();
        command.env("ARCHIP_RUN_DIR", self.run_dir(host)).env("RUST_BACKTRACE", "1");
        command.env("ARCHIP_SPIN", format!("{}us", self.args.spin.as_micros()));
        command.env("ARCHIP_TIMEOUT", "1h");
        command
    }

    /// Starts a program, and waits until it says that it is ready.
    pub(crate) fn start(&mut self, role: Role) -> Result<()> {
        let Some(Exit { status, last_words, .. }) = self.try_start(role)? else { return Ok(()) };
        bail!("{role:?} ended at its start with {status}: {last_words}")
    }

    /// Returns how the program ended, if it did so before it was ready.
    fn try_start(&mut self, role: Role) -> Result<Option<Exit>> {
        let (host, line) = (self.host(role), self.command_line(role));
        self.log.add("operator", &format!("on {host:?}: {line}"));
        let socket = self.directory.join("notify");
        let notices = UnixDatagram::bind(&socket)?;
        notices.set_nonblocking(true)?;
        let mut command = self.command(host, &line);
        command.env("NOTIFY_SOCKET", &socket);
        let mut process = Process::spawn(command, format!("{role:?}"), &self.log)?;
        let is_running = wait_for(&format!("the start of {role:?}"), self.args.deadline, || {
            let (is_running, mut notice) = (process.check().is_ok(), [0; 64]);
            let is_ready = notices.recv(&mut notice).is_ok_and(|len| notice[..len] == *b"READY=1");
            Ok((is_ready || !is_running).then_some(is_running))
        })?;
        std::fs::remove_file(socket)?;
        if !is_running {
            return process.wait(self.args.deadline).map(Some);
        }
        self.running.insert(role, process);
        Ok(None)
    }

    /// Starts those of the layout's programs that are down.
    pub(crate) fn boot(&mut self) -> Result<()> {
        let Some(Exit { status, last_words, .. }) = self.try_boot()? else { return Ok(()) };
        bail!("Server ended at its start with {status}: {last_words}")
    }

    /// The same, but returns how the server ended if it refuses to start.
    pub(crate) fn try_boot(&mut self) -> Result<Option<Exit>> {
        let (&server, peers) = self.roles().split_last().expect("each layout has a server");
        for &role in peers {
            if !self.running.contains_key(&role) {
                self.start(role)?;
            }
        }
        if self.running.contains_key(&server) { Ok(None) } else { self.try_start(server) }
    }

    /// Fails if a program has ended by itself.
    pub(crate) fn check(&mut self) -> Result<()> {
        self.running.values_mut().try_for_each(Process::check)
    }

    pub(crate) fn kill(&mut self, role: Role) -> Result<()> {
        self.log.add("operator", &format!("kill {role:?}"));
        self.running.remove(&role).expect("it runs").check()
    }

    pub(crate) fn kill_all(&mut self) {
        self.running.clear();
    }

    /// Stops a program cleanly.
    pub(crate) fn stop(&mut self, role: Role) -> Result<()> {
        self.log.add("operator", &format!("stop {role:?}"));
        let mut process = self.running.remove(&role).expect("it runs");
        process.signal(Signal::TERM)?;
        let exit = process.wait(self.args.deadline)?;
        exit.success().map(drop).with_context(|| format!("stopping {role:?}"))
    }

    pub(crate) fn cut_power(&mut self, hosts: &[Host]) -> Result<()> {
        self.log.add("operator", &format!("cut the power of {hosts:?}"));
        self.check()?;
        let roles: Vec<_> =
            self.running.keys().copied().filter(|&role| hosts.contains(&self.host(role))).collect();
        // No program may act on another's death.
        for role in roles.iter().rev() {
            self.running.get_mut(role).expect("it runs").signal(Signal::STOP)?;
        }
        self.running.retain(|role, _| !roles.contains(role));
        Ok(hosts.iter().try_for_each(|&host| std::fs::remove_dir_all(self.run_dir(host)))?)
    }

    /// Removes the journal's file, if the round has one. The cache must be down.
    pub(crate) fn lose_journal(&self) -> Result<()> {
        if self.plan.flushes == Flushes::Journal {
            self.log.add("operator", "remove the journal");
            std::fs::remove_file(self.directory.join(JOURNAL))?;
        }
        Ok(())
    }

    /// Begins a command of `archip`.
    pub(crate) fn spawn(&self, host: Host, words: &str) -> Result<Process> {
        self.log.add("operator", &format!("on {host:?}: archip {words}"));
        let name = format!("archip {words}");
        Process::spawn(self.command(host, &name), name, &self.log)
    }

    /// Runs a command of `archip` to its end.
    pub(crate) fn run(&self, host: Host, words: &str) -> Result<Exit> {
        self.spawn(host, words)?.wait(self.args.deadline)
    }

    pub(crate) fn connect(&self, host: Host, volume: &str) -> nbd_client::Result<Client> {
        self.connect_at(&self.run_dir(host).join("nbd.sock"), volume)
    }

    pub(crate) fn connect_to_export(&self, socket: &str) -> nbd_client::Result<Client> {
        self.connect_at(&self.directory.join(socket), "")
    }

    fn connect_at(&self, socket: &Path, volume: &str) -> nbd_client::Result<Client> {
        let mut client =
            Client::connect(&format!("nbd+unix:///{volume}?socket={}", socket.display()))?;
        client.wire().set_timeout(self.args.deadline)?;
        Ok(client)
    }
}
