//! Processes, and the hosts that they run on.

use std::path::Path;
use std::process::{Command, Output};
use std::time::Duration;

use conformance::{Client, Process};
use filed::{Filed, Store};
use tempfile::TempDir;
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

/// Asserts that the program exits with `code`, saying `words` in one line.
#[track_caller]
pub(crate) fn refused(args: &[&str], code: i32, words: &str) {
    conformance::assert_refused(&mut command(TempDir::new().unwrap().path(), args), code, words);
}

/// Makes a key in `dir`, and returns the flag that names it.
pub(crate) fn keygen(dir: impl AsRef<Path>) -> String {
    let path = dir.as_ref().join("key").display().to_string();
    assert!(run(&["keygen", &path]).status.success());
    format!("--key-file={path}")
}

fn start(run_dir: &Path, args: &[&str], flags: &[&str]) -> Process {
    Process::spawn(&mut command(run_dir, &[args, flags].concat()))
}

/// Starts a connector on port `remote`, and waits until it has that.
pub(crate) fn connect(run_dir: impl AsRef<Path>, address: &str, flags: &[&str]) -> Process {
    let process = start(run_dir.as_ref(), &["--connect", address, "--port=remote"], flags);
    process.expect("port remote stands for");
    process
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
        let process = start(self.dir.path(), &args, flags);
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
        let connector = connect(run_dir, &address, &[&security]);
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
