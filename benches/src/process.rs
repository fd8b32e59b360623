//! Child processes, which never outlive the evaluation.

use std::fs::{self, File};
use std::io;
use std::net::{SocketAddr, TcpListener};
use std::os::unix::net::UnixDatagram;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{
    Pid, PidfdFlags, Signal, kill_process, pidfd_open, set_parent_process_death_signal,
};
use tempfile::TempDir;

use crate::lab::{Lab, PATIENCE};

const GLANCE: Duration = Duration::from_millis(2);

/// Killed when it is dropped.
pub(crate) struct Process {
    child: Child,
    name: String,
    files: TempDir,
}

impl Process {
    pub(crate) fn spawn(lab: &Lab, command: &mut Command) -> Result<Self> {
        let files = lab.memory_dir()?;
        let create = |name| File::create(files.path().join(name));
        command.stdin(Stdio::null()).stdout(create("stdout")?).stderr(create("stderr")?);
        let die_with_us = || Ok(set_parent_process_death_signal(Some(Signal::KILL))?);
        // SAFETY: the closure makes one system call, and neither allocates nor locks.
        unsafe { command.pre_exec(die_with_us) };
        let program = Path::new(command.get_program());
        let name = program.file_name().unwrap_or_default().to_string_lossy().into_owned();
        let child = command.spawn().with_context(|| format!("cannot run {name}"))?;
        Ok(Self { child, name, files })
    }

    /// Runs a command to its end, and returns what it printed.
    pub(crate) fn run(lab: &Lab, command: &mut Command) -> Result<String> {
        let mut process = Self::spawn(lab, command)?;
        let end = pidfd_open(Pid::from_child(&process.child), PidfdFlags::empty())?;
        let nap = Timespec { tv_sec: 0, tv_nsec: 250_000_000 };
        let status =
            lab.wait_for(&format!("the end of {}", process.name), Duration::ZERO, || {
                rustix::io::retry_on_intr(|| {
                    poll(&mut [PollFd::new(&end, PollFlags::IN)], Some(&nap))
                })?;
                Ok(process.child.try_wait()?)
            })?;
        ensure!(status.success(), "{} failed ({status}): {}", process.name, process.last_words());
        Ok(fs::read_to_string(process.file("stdout"))?)
    }

    /// Starts one of the product's daemons, and waits until it tells systemd that it is ready.
    pub(crate) fn daemon(lab: &Lab, command: &mut Command) -> Result<Self> {
        let dir = lab.memory_dir()?;
        let path = dir.path().join("notify");
        let notices = UnixDatagram::bind(&path)?;
        notices.set_nonblocking(true)?;
        let process = Self::spawn(lab, command.env("NOTIFY_SOCKET", path))?;
        let mut notice = [0; 64];
        process
            .when(lab, || notices.recv(&mut notice).is_ok_and(|len| &notice[..len] == b"READY=1"))
    }

    /// Waits until the process is ready, which it may not die before.
    pub(crate) fn when(mut self, lab: &Lab, mut is_ready: impl FnMut() -> bool) -> Result<Self> {
        lab.wait_for(&format!("the start of {}", self.name), GLANCE, || {
            if let Some(status) = self.child.try_wait()? {
                bail!("{} did not start ({status}): {}", self.name, self.last_words());
            }
            Ok(is_ready().then_some(()))
        })?;
        Ok(self)
    }

    /// Sends `signal`, and waits for a successful end. Ctrl-C does not cut that short.
    pub(crate) fn stop(&mut self, signal: Signal) -> Result<()> {
        if self.child.try_wait()?.is_none() {
            kill_process(Pid::from_child(&self.child), signal)?;
        }
        let deadline = Instant::now() + PATIENCE;
        while self.child.try_wait()?.is_none() {
            ensure!(Instant::now() < deadline, "{} did not stop in {PATIENCE:?}", self.name);
            std::thread::sleep(GLANCE);
        }
        let status = self.child.wait()?;
        ensure!(status.success(), "{} failed ({status}): {}", self.name, self.last_words());
        Ok(())
    }

    /// Sends `SIGKILL`, and waits until the process is gone.
    pub(crate) fn kill(&mut self) {
        // Both fail only if it is gone already.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    /// The processor time of all its threads so far, in user space and in the kernel.
    pub(crate) fn cpu_time(&self) -> Result<Duration> {
        let (mut clock, mut time) = (0, libc::timespec { tv_sec: 0, tv_nsec: 0 });
        // SAFETY: each call writes only through the pointer that it is given, which is to a local.
        let is_read = unsafe {
            libc::clock_getcpuclockid(self.child.id() as libc::pid_t, &mut clock) == 0
                && libc::clock_gettime(clock, &mut time) == 0
        };
        ensure!(is_read, "cannot read the processor time of {}", self.name);
        Ok(Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
    }

    /// One of the memory figures of `/proc/PID/status`.
    pub(crate) fn memory_bytes(&self, field: &str) -> Result<u64> {
        proc_bytes(&format!("/proc/{}/status", self.child.id()), field)
    }

    fn file(&self, name: &str) -> PathBuf {
        self.files.path().join(name)
    }

    fn last_words(&self) -> String {
        let said = fs::read_to_string(self.file("stderr")).unwrap_or_default();
        let lines = Vec::from_iter(said.lines().filter(|line| !line.trim().is_empty()));
        lines[lines.len().saturating_sub(3)..].join("; ")
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

/// What follows `field` and a colon in a file of `/proc`.
pub(crate) fn proc_field(path: &str, field: &str) -> Result<String> {
    let text = fs::read_to_string(path).with_context(|| format!("cannot read {path}"))?;
    let mut pairs = text.lines().filter_map(|line| line.split_once(':'));
    let value = pairs.find_map(|(name, value)| (name.trim() == field).then(|| value.trim()));
    Ok(value.with_context(|| format!("{path} has no {field}"))?.to_owned())
}

pub(crate) fn proc_bytes(path: &str, field: &str) -> Result<u64> {
    Ok(proc_field(path, field)?.trim_end_matches(" kB").parse::<u64>()? << 10)
}

/// How long the processors have had work but no turn from their hypervisor, added up.
pub(crate) fn stolen_time() -> Result<Duration> {
    // The eighth figure of the first line, as proc_stat(5) says.
    let ticks = fs::read_to_string("/proc/stat")?.split_whitespace().nth(8).map(str::parse::<u64>);
    let ticks = ticks.context("/proc/stat has no stolen time")??;
    Ok(Duration::from_millis(ticks * 1000 / rustix::param::clock_ticks_per_second()))
}

/// A loopback address that nobody listens on. A server that loses the race for it fails to start.
pub(crate) fn free_address() -> io::Result<SocketAddr> {
    TcpListener::bind("127.0.0.1:0")?.local_addr()
}
