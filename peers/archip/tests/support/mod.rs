//! Runs the real programs in temporary directories, and waits for them with deadlines.
//!
//! ```ignore
//! let mut server = Server::start(&["--volume", "disk=1G"]);
//! let uri = server.uri("disk");
//! server.kill();
//! server.restart();
//! assert_eq!(server.json(&["status"])["cache"]["dirty_bytes"], 0);
//! server.stop();
//! ```

#![allow(dead_code, unused_imports, reason = "each test uses a part")]

pub(crate) mod fixtures;
pub(crate) mod guest;
mod load;
mod pair;
mod process;
pub(crate) mod tools;
pub(crate) mod troubleshooting;

use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, Instant};

use archip::Status;
use serde_json::Value;
use tempfile::TempDir;

pub(crate) use load::Load;
pub(crate) use pair::Pair;
pub(crate) use process::{Exit, Process};

/// For anything that is bound to happen, even on a loaded machine.
pub(crate) const DEADLINE: Duration = Duration::from_secs(120);

/// Polls `probe` until it gives something, and panics if [`DEADLINE`] comes first.
#[track_caller]
pub(crate) fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + DEADLINE;
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(Instant::now() < deadline, "timed out waiting for {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

#[track_caller]
pub(crate) fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}

/// Bytes that depend on nothing but `seed`.
pub(crate) fn pattern(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Expects `disk` to hold `expected` at `offset`, without printing megabytes if it does not.
#[track_caller]
pub(crate) fn assert_holds(disk: &mut nbd_client::Client, offset: u64, expected: &[u8]) {
    let found = disk.read(offset, expected.len() as u32).unwrap();
    let difference = found.iter().zip(expected).position(|(found, expected)| found != expected);
    assert_eq!(difference, None, "the first wrong byte, counted from offset {offset}");
}

/// A run directory, a home and a place for a store. They go with the last clone.
#[derive(Clone)]
pub(crate) struct Host(Arc<TempDir>);

impl Host {
    pub(crate) fn new() -> Self {
        Self(Arc::new(TempDir::with_prefix("archip-test-").unwrap()))
    }

    /// A path for the test's own use.
    pub(crate) fn path(&self, name: &str) -> String {
        self.0.path().join(name).into_os_string().into_string().unwrap()
    }

    pub(crate) fn run_dir(&self) -> PathBuf {
        self.path("run").into()
    }

    /// The store that [`serve`](Self::serve) uses unless it is given another.
    pub(crate) fn store(&self) -> String {
        self.path("store")
    }

    /// Where a server with no `--nbd` listens.
    pub(crate) fn nbd_socket(&self) -> PathBuf {
        self.run_dir().join("nbd.sock")
    }

    /// The URI of a volume with a plain name, on [`nbd_socket`](Self::nbd_socket).
    pub(crate) fn uri(&self, volume: &str) -> String {
        format!("nbd+unix:///{volume}?socket={}", self.nbd_socket().display())
    }

    /// `program`, bound to this host's directories and deaf to the caller's `ARCHIP_*` variables.
    pub(crate) fn command(&self, program: impl AsRef<Path>, args: &[&str]) -> Command {
        let mut command = Command::new(program.as_ref());
        for (name, _) in std::env::vars_os() {
            if name.as_encoded_bytes().starts_with(b"ARCHIP_") {
                command.env_remove(name);
            }
        }
        command.env_remove("NOTIFY_SOCKET").env("XDG_DATA_HOME", self.path("data"));
        command.env("ARCHIP_RUN_DIR", self.run_dir()).env("ARCHIP_CACHE_SIZE", "16M");
        command.args(args).current_dir(self.0.path());
        command
    }

    pub(crate) fn archip(&self, args: &[&str]) -> Command {
        self.command(env!("CARGO_BIN_EXE_archip"), args)
    }

    /// Runs `archip` to its end.
    #[track_caller]
    pub(crate) fn run(&self, args: &[&str]) -> Exit {
        Process::spawn(self.archip(args)).wait()
    }

    /// Runs `archip` with `--json`, and expects it to succeed.
    #[track_caller]
    pub(crate) fn json(&self, args: &[&str]) -> Value {
        serde_json::from_str(&self.run(&[args, &["--json"]].concat()).success()).unwrap()
    }

    /// Opens a volume on [`nbd_socket`](Self::nbd_socket).
    #[track_caller]
    pub(crate) fn connect(&self, volume: &str) -> nbd_client::Client {
        nbd_client::Client::connect(&self.uri(volume)).unwrap()
    }

    #[track_caller]
    pub(crate) fn status(&self) -> Status {
        Status::fetch(&self.run_dir()).unwrap()
    }

    #[track_caller]
    pub(crate) fn cache(&self) -> cached::Report {
        self.status().cache.expect("a cache runs")
    }

    /// Waits until `archip status` names a problem that contains `words`. Every problem that it
    /// then names must have an entry in `docs/troubleshooting.md`.
    #[track_caller]
    pub(crate) fn wait_for_problem(&self, words: &str) {
        let problems = wait_for(words, || {
            let problems = self.status().problems;
            problems.iter().any(|it| it.contains(words)).then_some(problems)
        });
        for problem in problems {
            assert!(troubleshooting::explains(&problem), "troubleshooting.md lacks: {problem}");
        }
    }

    /// Waits until the server has closed `volume` and stored what it does on closing.
    #[track_caller]
    pub(crate) fn wait_until_closed(&self, volume: &str) {
        let is_open = |it: &archip::VolumeStatus| it.name == volume && it.activity.is_some();
        wait_until("the volume to close", || !self.status().volumes.iter().any(is_open));
        self.wait_for_answers();
    }

    /// Waits until no peer has a request out.
    #[track_caller]
    pub(crate) fn wait_for_answers(&self) {
        wait_until("every answer", || self.status().ports.iter().all(|port| port.sent == 0));
    }

    /// What a power cut does once the host's processes are dead.
    pub(crate) fn lose_memory(&self) {
        std::fs::remove_dir_all(self.run_dir()).unwrap();
    }

    /// `archip serve`, with this host's store and 16 MiB of cache unless `args` say otherwise.
    pub(crate) fn serve_command(&self, args: &[&str]) -> Command {
        let mut command = self.archip(&[&["serve"], args].concat());
        command.env("ARCHIP_STORE", self.store());
        command
    }

    /// Starts [`serve_command`](Self::serve_command), and waits until it is ready.
    #[track_caller]
    pub(crate) fn serve(&self, args: &[&str]) -> Server {
        let process = Process::start(self.serve_command(args));
        Server { process, host: self.clone(), args: args.iter().map(|&arg| arg.into()).collect() }
    }

    /// Starts another program of the workspace, such as `cached`, and waits until it is ready.
    #[track_caller]
    pub(crate) fn peer(&self, name: &str, args: &[&str]) -> Process {
        Process::start(self.command(process::sibling(name), args))
    }
}

/// A running `archip serve`, which is killed when dropped. It derefs to its [`Host`].
pub(crate) struct Server {
    pub(crate) process: Process,
    pub(crate) host: Host,
    args: Vec<String>,
}

impl Server {
    /// Serves on a new host.
    #[track_caller]
    pub(crate) fn start(args: &[&str]) -> Self {
        Host::new().serve(args)
    }

    /// Sends `SIGKILL`, and waits for the end.
    pub(crate) fn kill(&mut self) {
        self.process.kill();
    }

    /// Sends `SIGTERM`, and waits for the end.
    #[track_caller]
    pub(crate) fn terminate(&mut self) -> Exit {
        self.process.terminate()
    }

    /// Sends `SIGTERM`, and expects exit code 0.
    #[track_caller]
    pub(crate) fn stop(&mut self) {
        self.terminate().success();
    }

    /// Runs the same command again, after a kill or a stop.
    #[track_caller]
    pub(crate) fn restart(&mut self) {
        let args: Vec<_> = self.args.iter().map(String::as_str).collect();
        self.process = Process::start(self.host.serve_command(&args));
    }
}

impl Deref for Server {
    type Target = Host;

    fn deref(&self) -> &Host {
        &self.host
    }
}
