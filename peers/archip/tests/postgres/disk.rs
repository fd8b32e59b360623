//! A volume as a file through nbdfuse, and ext4 on a loop device on that file.

use std::fs::{self, File};
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use crate::support::{DEADLINE, Host, Process, wait_until};

#[track_caller]
fn tool(host: &Host, program: &str, args: &[&str]) -> String {
    Process::spawn(host.command(program, args)).wait().success()
}

pub(crate) fn require_devices() {
    assert!(
        rustix::process::geteuid().is_root(),
        "this test mounts file systems, so it needs root"
    );
    for device in ["/dev/fuse", "/dev/loop-control"] {
        if let Err(error) = File::options().read(true).write(true).open(device) {
            panic!("this test needs FUSE and loop devices, but cannot open {device}: {error}");
        }
    }
}

/// Like `wait_until`, for a destructor, which must not panic while the test is failing already.
pub(crate) fn wait_in_drop(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + DEADLINE;
    while !condition() {
        if Instant::now() > deadline {
            assert!(std::thread::panicking(), "timed out waiting for {what}");
            return eprintln!("timed out waiting for {what}");
        }
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// A directory that is unmounted when this is dropped.
pub(crate) struct MountPoint(String);

impl MountPoint {
    fn new(path: String) -> Self {
        fs::create_dir_all(&path).unwrap();
        Self(fs::canonicalize(path).unwrap().into_os_string().into_string().unwrap())
    }

    pub(crate) fn path(&self) -> &str {
        &self.0
    }

    fn is_mounted(&self) -> bool {
        let mounts = fs::read_to_string("/proc/self/mounts").unwrap_or_default();
        let escaped = self.0.replace(' ', r"\040");
        mounts.lines().any(|line| line.split(' ').nth(1) == Some(&escaped))
    }
}

impl Drop for MountPoint {
    /// It stays busy until dying processes, or a loop device, have let go of its files.
    fn drop(&mut self) {
        wait_in_drop(&format!("{} to be unmounted", self.0), || {
            let _ = Command::new("umount").args(["--no-canonicalize", &self.0]).output();
            !self.is_mounted()
        });
    }
}

/// A volume's bytes as a file. It must outlive what [`mount`](Self::mount) returns.
pub(crate) struct Disk {
    nbdfuse: Process,
    _directory: MountPoint,
    file: String,
    host: Host,
}

impl Disk {
    pub(crate) fn attach(host: &Host, volume: &str) -> Self {
        let directory = MountPoint::new(host.path("fuse"));
        let file = format!("{}/disk", directory.path());
        let mut nbdfuse = Process::spawn(host.command("nbdfuse", &[&file, &host.uri(volume)]));
        wait_until("nbdfuse's file", || {
            assert!(nbdfuse.is_running(), "nbdfuse has ended");
            Path::new(&file).exists()
        });
        Self { nbdfuse, _directory: directory, file, host: host.clone() }
    }

    pub(crate) fn format(&self) {
        tool(&self.host, "/sbin/mkfs.ext4", &["-q", "-b", "4096", &self.file]);
    }

    /// The kernel frees the loop device with the mount.
    pub(crate) fn mount(&self) -> MountPoint {
        let directory = MountPoint::new(self.host.path("ext4"));
        tool(&self.host, "mount", &["-t", "ext4", "-o", "loop", &self.file, directory.path()]);
        directory
    }

    /// Lets the kernel replay ext4's own journal, and expects e2fsck to find nothing after that.
    pub(crate) fn check(&self) {
        drop(self.mount());
        let report = tool(&self.host, "/sbin/e2fsck", &["-f", "-n", &self.file]);
        // Some faults get a question, but no exit code.
        assert!(!report.contains("? no"), "{report}");
    }

    /// Fails all further I/O, so that nothing waits for a server that is gone.
    pub(crate) fn unplug(&mut self) {
        self.nbdfuse.kill();
    }
}
