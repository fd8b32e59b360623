//! Processes, and the hosts that they run on.

use std::fs;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Output};
use std::time::Duration;

use conformance::{Client, wait_until};
use filed::{Filed, Store};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::{NamedTempFile, TempDir};
use xseg::{PortId, Segment};

fn command(run_dir: &Path, args: &[impl AsRef<str>]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_synapsed"));
    command.env_clear().env("ARCHIP_RUN_DIR", run_dir).args(args.iter().map(AsRef::as_ref));
    command
}

/// Runs the program to its end, in a run directory of its own.
pub(crate) fn run(args: &[&str]) -> Output {
    command(TempDir::new().unwrap().path(), args).output().unwrap()
}

/// Makes a key in `dir`, and returns the flag that names it.
pub(crate) fn keygen(dir: impl AsRef<Path>) -> String {
    let path = dir.as_ref().join("key").display().to_string();
    assert!(run(&["keygen", &path]).status.success());
    format!("--key-file={path}")
}

/// A running `synapsed`. Dropping it kills it.
pub(crate) struct Process {
    child: Child,
    log: NamedTempFile,
}

impl Process {
    fn start(run_dir: &Path, args: &[&str], flags: &[&str]) -> Self {
        let log = NamedTempFile::new().unwrap();
        let mut command = command(run_dir, &[args, flags].concat());
        Self { child: command.stderr(log.reopen().unwrap()).spawn().unwrap(), log }
    }

    /// Starts a connector on port `remote`, and waits until it has that.
    pub(crate) fn connect(run_dir: impl AsRef<Path>, address: &str, flags: &[&str]) -> Self {
        let this = Self::start(run_dir.as_ref(), &["--connect", address, "--port=remote"], flags);
        this.expect("port remote stands for");
        this
    }

    fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    /// Waits for `words` in the log, and returns the rest of their line.
    #[track_caller]
    pub(crate) fn expect(&self, words: &str) -> String {
        let find = || Some(self.log().split_once(words)?.1.split_once('\n')?.0.to_owned());
        wait_until(&format!("the log says {words:?}"), || find().is_some());
        find().unwrap()
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub(crate) fn stop(&mut self, signal: Signal) -> ExitStatus {
        self.signal(signal);
        wait_until("it exits", || self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.child.kill().and_then(|()| self.child.wait()).unwrap();
        if std::thread::panicking() {
            eprintln!("{}", self.log());
        }
    }
}

/// A host with a store.
pub(crate) struct Far {
    _filed: Filed,
    pub(crate) dir: TempDir,
    store: TempDir,
}

impl Far {
    pub(crate) fn new() -> Self {
        let (dir, store) = (TempDir::new().unwrap(), TempDir::new().unwrap());
        let (segment, opened) = (Segment::open(&dir).unwrap(), Store::open(&store).unwrap());
        let _filed = Filed::start(opened, &segment, "blocker", Duration::ZERO).unwrap();
        Self { _filed, dir, store }
    }

    /// Starts a listener, and returns it with the address that it got.
    pub(crate) fn listen(&self, address: &str, flags: &[&str]) -> (Process, String) {
        let args = ["--listen", address, "--target=blocker"];
        let process = Process::start(self.dir.path(), &args, flags);
        let address = process.expect("serving port blocker on ");
        (process, address)
    }
}

/// A client of the connector in `run_dir`.
pub(crate) fn client(run_dir: impl AsRef<Path>) -> Client {
    let segment = Segment::open(run_dir).unwrap();
    Client::new(&segment, segment.find("remote").unwrap())
}

/// Both ends, for the conformance suite.
pub(crate) struct Bridge {
    port: PortId,
    _ends: [Process; 2],
    far: Far,
}

impl Bridge {
    pub(crate) fn start(run_dir: &Path, encrypted: bool) -> Self {
        let far = Far::new();
        let security = if encrypted { keygen(&far.dir) } else { "--insecure".to_owned() };
        let (listener, address) = far.listen("127.0.0.1:0", &[&security]);
        let connector = Process::connect(run_dir, &address, &[&security]);
        let port = Segment::open(run_dir).unwrap().find("remote").unwrap();
        Self { port, _ends: [connector, listener], far }
    }
}

impl conformance::Fixture for Bridge {
    fn port(&self) -> PortId {
        self.port
    }

    fn stored_bytes(&self) -> Option<u64> {
        Some(conformance::disk_usage(&self.far.store))
    }
}
