//! Debian's PostgreSQL, on ext4 on an NBD export. It needs root.

use std::fs;
use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::process::Signal;
use tempfile::TempDir;

use crate::lab::{Lab, tool};
use crate::process::Process;

const USER: &str = "postgres";

/// One of the programs of the latest version that is installed.
pub(crate) fn program(name: &str) -> PathBuf {
    let versions = Path::new("/usr/lib/postgresql");
    let entries = fs::read_dir(versions).into_iter().flatten().flatten();
    let servers = entries.filter(|entry| entry.path().join("bin/postgres").exists());
    let latest = servers.filter_map(|entry| entry.file_name().to_str()?.parse::<u32>().ok()).max();
    versions.join(latest.unwrap_or(0).to_string()).join("bin").join(name)
}

/// A directory that is unmounted when it is dropped, if anything is mounted on it.
struct MountPoint(PathBuf);

impl MountPoint {
    fn new(path: PathBuf) -> Result<Self> {
        fs::create_dir(&path)?;
        Ok(Self(path))
    }

    /// A mount whose server has died fails to answer.
    fn is_mounted(&self) -> bool {
        let device = |path: &Path| path.metadata().map(|found| found.dev()).ok();
        device(&self.0) != self.0.parent().and_then(device)
    }
}

impl Drop for MountPoint {
    /// This must work after Ctrl-C too, when `Process::run` does not.
    fn drop(&mut self) {
        let unmount = |flags: &[&str]| {
            let end = tool("umount").args(flags).arg(&self.0).process_group(0).output();
            end.is_ok_and(|end| end.status.success())
        };
        // The kernel lets go of a loop device's file a moment after the unmount above it.
        for _ in 0..100 {
            if !self.is_mounted() || unmount(&[]) {
                return;
            }
            std::thread::sleep(Duration::from_millis(50));
        }
        if !unmount(&["--lazy"]) {
            eprintln!("evaluate: cannot unmount {:?}", self.0);
        }
    }
}

/// A new ext4 on an export. The fields are dropped in the order of their undoing.
struct FileSystem {
    ext4: MountPoint,
    _fuse: MountPoint,
    _nbdfuse: Process,
}

impl FileSystem {
    fn make(lab: &Lab, uri: &str, dir: &Path) -> Result<Self> {
        let fuse = MountPoint::new(dir.join("fuse"))?;
        let (image, pid_file) = (fuse.0.join("disk"), dir.join("nbdfuse.pid"));
        let mut command = tool("nbdfuse");
        // Ctrl-C must not end it before the file system on it is unmounted.
        command.process_group(0).arg("--pidfile").arg(&pid_file).arg(&image).arg(uri);
        let nbdfuse = Process::spawn(lab, &mut command)?.when(lab, || pid_file.exists())?;
        let ext4 = MountPoint::new(dir.join("ext4"))?;
        let made = Self { ext4, _fuse: fuse, _nbdfuse: nbdfuse };
        // Lazy initialisation would write during the run.
        let options = "nodiscard,lazy_itable_init=0,lazy_journal_init=0";
        Process::run(lab, tool("mkfs.ext4").args(["-qF", "-b4096", "-E", options]).arg(&image))?;
        // The kernel frees a loop device that `mount` has set up as soon as it is unmounted.
        let mut mount = tool("mount");
        Process::run(lab, mount.args(["-t", "ext4", "-o", "loop"]).arg(&image).arg(&made.ext4.0))?;
        Ok(made)
    }
}

/// The `postgres` user's private directory, for the socket, the mounts and pgbench's logs.
struct Home {
    dir: TempDir,
    uid: u32,
    gid: u32,
}

impl Home {
    fn new(lab: &Lab) -> Result<Self> {
        let id = |flag| -> Result<u32> {
            Ok(Process::run(lab, tool("id").args([flag, USER]))?.trim().parse()?)
        };
        let home = Self { dir: lab.memory_dir()?, uid: id("-u")?, gid: id("-g")? };
        chown(home.dir.path(), Some(home.uid), Some(home.gid))?;
        Ok(home)
    }

    /// With no variable of the caller's, which could lead it to another server.
    fn command(&self, name: &str) -> Command {
        let mut command = Command::new(program(name));
        command.env_clear().env("PGHOST", self.dir.path()).current_dir(self.dir.path());
        command.uid(self.uid).gid(self.gid);
        command
    }
}

/// Stopped and unmounted when it is dropped.
pub(crate) struct Postgres<'a> {
    lab: &'a Lab,
    server: Process,
    file_system: FileSystem,
    home: Home,
}

impl<'a> Postgres<'a> {
    /// A new cluster with the default settings, which listens only on a Unix socket.
    pub(crate) fn start(lab: &'a Lab, uri: &str) -> Result<Self> {
        let home = Home::new(lab)?;
        let file_system = FileSystem::make(lab, uri, home.dir.path())?;
        chown(&file_system.ext4.0, Some(home.uid), Some(home.gid))?;
        let data = file_system.ext4.0.join("data");
        Process::run(lab, home.command("initdb").args(["--no-sync", "--auth=peer"]).arg(&data))?;
        let mut command = home.command("postgres");
        command.args(["-c", "listen_addresses=", "-k"]).arg(home.dir.path()).arg("-D").arg(&data);
        let server = Process::spawn(lab, &mut command)?;
        let is_ready = || home.command("pg_isready").output().is_ok_and(|it| it.status.success());
        Ok(Self { lab, server: server.when(lab, is_ready)?, file_system, home })
    }

    /// Makes pgbench's tables, and leaves nothing of them unwritten.
    pub(crate) fn initialise(&self, scale: u64) -> Result<()> {
        let mut pgbench = self.home.command("pgbench");
        Process::run(self.lab, pgbench.args(["--initialize", &format!("--scale={scale}")]))?;
        Process::run(self.lab, self.home.command("psql").args(["-X", "-c", "CHECKPOINT"]))?;
        Ok(rustix::fs::syncfs(fs::File::open(&self.file_system.ext4.0)?)?)
    }

    /// Has each of `clients` make `transactions`, and returns how long each transaction took.
    pub(crate) fn bench(&self, clients: u64, transactions: u64) -> Result<Vec<Duration>> {
        let mut pgbench = self.home.command("pgbench");
        pgbench.args(["--no-vacuum", "--protocol=prepared", "--log", "--log-prefix=latencies"]);
        pgbench.args([format!("--client={clients}"), format!("--transactions={transactions}")]);
        Process::run(self.lab, &mut pgbench)?;
        let mut paths = fs::read_dir(self.home.dir.path())?.flatten().map(|entry| entry.path());
        let path = paths.find(|path| path.file_stem().is_some_and(|stem| stem == "latencies"));
        let path = path.context("pgbench wrote no log")?;
        let log = fs::read_to_string(&path)?;
        fs::remove_file(path)?;
        let micros = |line: &str| line.split(' ').nth(2)?.parse().ok().map(Duration::from_micros);
        log.lines().map(micros).collect::<Option<_>>().context("cannot read pgbench's log")
    }
}

impl Drop for Postgres<'_> {
    fn drop(&mut self) {
        // Unlike a kill, this ends the backends too, which would keep the file system busy.
        if let Err(error) = self.server.stop(Signal::QUIT) {
            eprintln!("evaluate: {error:#}");
        }
    }
}
