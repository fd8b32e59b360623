//! A child process whose output is kept, and which never outlives its test.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{Mutex, PoisonError};

use rustix::process::{
    Pid, Resource, Rlimit, Signal, WaitId, WaitIdOptions, getrlimit, kill_process, prlimit, waitid,
};
use tempfile::TempDir;

use super::{wait_for, wait_until};

/// How a process ended.
#[derive(Debug)]
pub(crate) struct Exit {
    /// `None` after a signal.
    pub(crate) code: Option<i32>,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl Exit {
    /// Expects exit code 0, and returns the standard output.
    #[track_caller]
    pub(crate) fn success(self) -> String {
        assert_eq!(self.code, Some(0), "{self:#?}");
        self.stdout
    }

    /// Expects exit code `code`, and an error of one line that contains `words`. Logs may precede.
    #[track_caller]
    pub(crate) fn failure(self, code: i32, words: &str) {
        assert_eq!(self.code, Some(code), "{self:#?}");
        let is_log = |line: &&str| line.starts_with(|first: char| first.is_ascii_digit());
        let lines: Vec<_> = self.stderr.lines().filter(|line| !is_log(line)).collect();
        assert!(matches!(lines[..], [line] if line.contains(words)), "no {words:?} in {self:#?}");
    }
}

pub(crate) struct Process {
    child: Child,
    name: String,
    files: TempDir,
    notices: UnixDatagram,
}

impl Process {
    #[track_caller]
    pub(crate) fn spawn(mut command: Command) -> Self {
        let files = TempDir::with_prefix("archip-process-").unwrap();
        let path = |name| files.path().join(name);
        let notices = UnixDatagram::bind(path("notify")).unwrap();
        notices.set_nonblocking(true).unwrap();
        command.env("NOTIFY_SOCKET", path("notify")).stdin(Stdio::null());
        command.stdout(File::create(path("stdout")).unwrap());
        command.stderr(File::create(path("stderr")).unwrap());
        let words = std::iter::once(command.get_program()).chain(command.get_args());
        let name = words.map(|word| word.to_string_lossy()).collect::<Vec<_>>().join(" ");
        let child = command.spawn().unwrap_or_else(|error| panic!("cannot run {name}: {error}"));
        Self { child, name, files, notices }
    }

    /// Spawns a daemon, and waits until it is ready.
    #[track_caller]
    pub(crate) fn start(command: Command) -> Self {
        let mut process = Self::spawn(command);
        process.wait_for_notice("READY=1");
        process
    }

    /// Waits for the process to tell systemd of `state`.
    #[track_caller]
    pub(crate) fn wait_for_notice(&mut self, state: &str) {
        wait_until(&format!("{state} from {}", self.name), || {
            let (is_running, mut notice) = (self.is_running(), [0; 64]);
            match self.notices.recv(&mut notice) {
                Ok(len) => &notice[..len] == state.as_bytes(),
                Err(_) if is_running => false,
                Err(_) => panic!("{} ended before {state}: {:#?}", self.name.clone(), self.wait()),
            }
        });
    }

    pub(crate) fn id(&self) -> u32 {
        self.child.id()
    }

    pub(crate) fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    /// Does nothing once the process has ended: its id may be another's by then. After a `STOP`, it
    /// waits until every thread has stopped.
    pub(crate) fn signal(&mut self, signal: Signal) {
        if !self.is_running() {
            return;
        }
        let id = Pid::from_child(&self.child);
        kill_process(id, signal).unwrap();
        if signal == Signal::STOP {
            let options = WaitIdOptions::STOPPED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
            wait_for("a stop", || waitid(WaitId::Pid(id), options).unwrap());
        }
    }

    /// Makes its writes fail beyond byte `limit` of any file, as a full disk would; `None` lifts the limit.
    pub(crate) fn limit_file_size(&self, limit: Option<u64>) {
        let limit = Rlimit { current: limit, ..getrlimit(Resource::Fsize) };
        prlimit(Some(Pid::from_child(&self.child)), Resource::Fsize, limit).unwrap();
    }

    pub(crate) fn kill(&mut self) {
        self.signal(Signal::KILL);
        self.child.wait().unwrap();
    }

    #[track_caller]
    pub(crate) fn terminate(&mut self) -> Exit {
        self.signal(Signal::TERM);
        self.wait()
    }

    #[track_caller]
    pub(crate) fn wait(&mut self) -> Exit {
        let status =
            wait_for(&format!("the end of {}", self.name), || self.child.try_wait().unwrap());
        Exit { code: status.code(), stdout: self.stdout(), stderr: self.stderr() }
    }

    /// What it has printed so far.
    pub(crate) fn stdout(&self) -> String {
        self.read("stdout")
    }

    /// What it has logged so far.
    pub(crate) fn stderr(&self) -> String {
        self.read("stderr")
    }

    fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.files.path().join(name)).unwrap()).into_owned()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("--- the log of {}\n{}", self.name, self.stderr());
        }
    }
}

/// The path of another package's program. Cargo builds only this package's for its tests, so the
/// first call brings that one up to date.
pub(crate) fn sibling(name: &str) -> PathBuf {
    static BUILT: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
    let directory = Path::new(env!("CARGO_BIN_EXE_archip")).parent().unwrap();
    let mut built = BUILT.lock().unwrap_or_else(PoisonError::into_inner);
    if !built.contains(name) && is_fresh(&directory.join(name)) != Some(true) {
        let profile = directory.file_name().unwrap().to_str().unwrap();
        let mut cargo = Command::new(env!("CARGO"));
        // With this package selected too, the dependencies' features are those already built.
        cargo.args(["build", "--quiet", "--package", env!("CARGO_PKG_NAME"), "--bin", name]);
        cargo.args(["--package", &format!("archip-{name}")]);
        cargo.args(["--profile", if profile == "debug" { "dev" } else { profile }]);
        cargo.arg("--target-dir").arg(directory.parent().unwrap());
        let output = cargo.current_dir(env!("CARGO_MANIFEST_DIR")).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        built.insert(name.to_owned());
    }
    directory.join(name)
}

/// Whether `program` is newer than the sources that cargo lists beside it. This spares a wait for
/// cargo's lock while something else is being built.
fn is_fresh(program: &Path) -> Option<bool> {
    let modified = |path: &Path| path.metadata().and_then(|file| file.modified()).ok();
    let (built, rule) = (modified(program)?, fs::read_to_string(program.with_extension("d")).ok()?);
    let mut sources = rule.split_once(": ")?.1.split_whitespace();
    Some(sources.all(|source| modified(source.as_ref()).is_some_and(|changed| changed < built)))
}
