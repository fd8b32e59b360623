//! Child processes that never outlive the checker, and their logs.

use std::collections::VecDeque;
use std::io::{BufRead, BufReader, Read};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;
use rustix::process::{self, Pid, Resource, Rlimit, Signal};

const KEPT_LINES: usize = 5000;

/// Polls `probe` until it gives something, for `deadline` at most.
pub(crate) fn wait_for<T>(
    what: &str,
    deadline: Duration,
    mut probe: impl FnMut() -> Result<Option<T>>,
) -> Result<T> {
    let began = Instant::now();
    loop {
        let waited = began.elapsed();
        if let Some(found) = probe()? {
            return Ok(found);
        }
        ensure!(waited < deadline, "waited {deadline:?} in vain for {what}");
        std::thread::sleep(
            (waited / 8).clamp(Duration::from_millis(2), Duration::from_millis(200)),
        );
    }
}

/// The latest lines of the operator and of all programs, in the order in which they came.
#[derive(Clone)]
pub(crate) struct Log {
    began: Instant,
    lines: Arc<Mutex<VecDeque<String>>>,
}

impl Log {
    pub(crate) fn new() -> Self {
        Self { began: Instant::now(), lines: Arc::default() }
    }

    pub(crate) fn add(&self, source: &str, text: &str) {
        let mut lines = self.lines.lock();
        if lines.len() == KEPT_LINES {
            lines.pop_front();
        }
        lines.push_back(format!("{:8.3} {source}: {text}", self.began.elapsed().as_secs_f64()));
    }

    pub(crate) fn lines(&self) -> Vec<String> {
        self.lines.lock().iter().cloned().collect()
    }
}

/// How a process ended.
#[derive(Debug)]
pub(crate) struct Exit {
    pub(crate) status: ExitStatus,
    pub(crate) stdout: String,
    /// The last line of its standard error, which names the cause of a failure.
    pub(crate) last_words: String,
}

impl Exit {
    /// The standard output of a process that must have succeeded.
    pub(crate) fn success(self) -> Result<String> {
        ensure!(self.status.success(), "{}: {}", self.status, self.last_words);
        Ok(self.stdout)
    }
}

/// A child, which is killed when this is dropped.
pub(crate) struct Process {
    child: Reaped,
    name: String,
    stdout: JoinHandle<String>,
    stderr: JoinHandle<String>,
}

impl Process {
    /// Only the main thread may call this: the kernel kills the child when the calling thread ends.
    pub(crate) fn spawn(mut command: Command, name: String, log: &Log) -> Result<Self> {
        // In a group of its own, the child does not get the terminal's interrupt.
        command.process_group(0).stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let die_with_parent = || Ok(process::set_parent_process_death_signal(Some(Signal::KILL))?);
        // SAFETY: the closure makes one system call, and neither allocates nor takes a lock.
        unsafe { command.pre_exec(die_with_parent) };
        let program = command.get_program().to_owned();
        let mut child = command.spawn().with_context(|| format!("cannot run {program:?}"))?;
        let mut stdout = child.stdout.take().expect("it is piped");
        let stderr = BufReader::new(child.stderr.take().expect("it is piped"));
        let stdout = std::thread::spawn(move || {
            let mut bytes = Vec::new();
            let _ = stdout.read_to_end(&mut bytes);
            String::from_utf8_lossy(&bytes).into_owned()
        });
        let (log, source) = (log.clone(), name.clone());
        let stderr = std::thread::spawn(move || {
            let lines = stderr.split(b'\n').map_while(Result::ok);
            let lines = lines.map(|line| String::from_utf8_lossy(&line).into_owned());
            lines.inspect(|line| log.add(&source, line)).last().unwrap_or_default()
        });
        Ok(Self { child: Reaped(child), name, stdout, stderr })
    }

    /// Fails if the process has ended.
    pub(crate) fn check(&mut self) -> Result<()> {
        match self.child.0.try_wait()? {
            Some(status) => anyhow::bail!("{} ended by itself with {status}", self.name),
            None => Ok(()),
        }
    }

    pub(crate) fn signal(&mut self, signal: Signal) -> Result<()> {
        // The id of a process that has been waited for may be another's.
        self.check()?;
        Ok(process::kill_process(Pid::from_child(&self.child.0), signal)?)
    }

    /// Makes its writes fail beyond byte `limit` of any file, as on a full disk.
    pub(crate) fn limit_file_size(&mut self, limit: Option<u64>) -> Result<()> {
        self.check()?;
        let limit = Rlimit { current: limit, ..process::getrlimit(Resource::Fsize) };
        process::prlimit(Some(Pid::from_child(&self.child.0)), Resource::Fsize, limit)?;
        Ok(())
    }

    pub(crate) fn wait(mut self, deadline: Duration) -> Result<Exit> {
        let what = format!("the end of {}", self.name);
        let status = wait_for(&what, deadline, || Ok(self.child.0.try_wait()?))?;
        let text = |reader: JoinHandle<String>| reader.join().expect("reading cannot panic");
        Ok(Exit { status, stdout: text(self.stdout), last_words: text(self.stderr) })
    }
}

struct Reaped(Child);

impl Drop for Reaped {
    fn drop(&mut self) {
        // Both fail only if the child is gone already.
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
