//! A peer's program under test.

use std::process::{Child, Command, ExitStatus};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::NamedTempFile;

use crate::wait_until;

/// A running program. Dropping it is a `SIGKILL`, and shows its log if the test has failed.
#[derive(Debug)]
pub struct Process {
    child: Child,
    log: NamedTempFile,
}

impl Process {
    /// Runs `command`, and keeps its standard error.
    #[track_caller]
    pub fn spawn(command: &mut Command) -> Self {
        let log = NamedTempFile::new().unwrap();
        Self { child: command.stderr(log.reopen().unwrap()).spawn().unwrap(), log }
    }

    /// Its id, until it has ended.
    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.child)
    }

    /// Whether it has yet to end.
    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    /// Waits for `words` in the log, and returns the rest of their line.
    #[track_caller]
    pub fn expect(&self, words: &str) -> String {
        let find = || Some(self.log().split_once(words)?.1.split_once('\n')?.0.to_owned());
        wait_until(&format!("the log says {words:?}"), || find().is_some());
        find().unwrap()
    }

    /// Sends `signal`. It must not have been seen to end: its id may be another's by then.
    pub fn signal(&self, signal: Signal) {
        kill_process(self.pid(), signal).unwrap();
    }

    /// Sends `signal`, and waits for the end.
    #[track_caller]
    pub fn stop(&mut self, signal: Signal) -> ExitStatus {
        self.signal(signal);
        wait_until("the program exits", || !self.is_running());
        self.child.wait().unwrap()
    }

    fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.log).unwrap_or_default()).into_owned()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
        if std::thread::panicking() {
            eprintln!("{}", self.log());
        }
    }
}

/// Asserts that `command` exits with `code`, saying `words` in one line, and returns that line.
#[track_caller]
pub fn assert_refused(command: &mut Command, code: i32, words: &str) -> String {
    let output = command.output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert_eq!((output.status.code(), said.lines().count()), (Some(code), 1), "{said}");
    assert!(said.contains(words), "{said}");
    said.into_owned()
}
