//! Other people's servers, each set up to do its best.

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use tempfile::TempDir;

use crate::lab::{Lab, MIB, tool};
use crate::process::{Process, free_address};

pub(crate) struct Baseline {
    pub(crate) process: Process,
    /// An NBD URI, or the path of a vhost-user socket.
    pub(crate) address: String,
    _place: Place,
}

/// A baseline's sockets and files.
struct Place {
    memory: TempDir,
    disk: TempDir,
}

impl Place {
    fn new(lab: &Lab) -> Result<Self> {
        Ok(Self { memory: lab.memory_dir()?, disk: lab.disk_dir()? })
    }

    fn socket(&self) -> PathBuf {
        self.memory.path().join("socket")
    }

    fn uri(&self) -> String {
        format!("nbd+unix:///?socket={}", self.socket().display())
    }

    /// A file of real data, which is on the disk and in the page cache.
    fn image(&self, lab: &Lab) -> Result<PathBuf> {
        let path = self.disk.path().join("image");
        let (mut file, mut chunk) = (File::create(&path)?, vec![0; MIB as usize]);
        fastrand::fill(&mut chunk);
        // Page by page: larger writes make large folios, in which ext4 is slow to dirty one block.
        let pages = chunk.chunks(4096).cycle().take((lab.data_bytes() / 4096) as usize);
        pages.into_iter().try_for_each(|page| file.write_all(page))?;
        file.sync_all()?;
        Ok(path)
    }

    /// Each of the baselines writes its pid file once it listens.
    fn start(
        self,
        lab: &Lab,
        command: &mut Command,
        flag: &str,
        address: String,
    ) -> Result<Baseline> {
        let pid_file = self.memory.path().join("pid");
        let process = Process::spawn(lab, command.arg(flag).arg(&pid_file))?;
        Ok(Baseline { process: process.when(lab, || pid_file.exists())?, address, _place: self })
    }
}

fn nbdkit(words: &[&str]) -> Command {
    let mut command = tool("nbdkit");
    command.arg("--foreground").args(words);
    command
}

/// nbdkit's RAM disk.
pub(crate) fn nbdkit_memory(lab: &Lab) -> Result<Baseline> {
    let place = Place::new(lab)?;
    let (mut command, uri) = (nbdkit(&["memory", &lab.data_bytes().to_string()]), place.uri());
    command.arg("--unix").arg(place.socket());
    place.start(lab, &mut command, "--pidfile", uri)
}

pub(crate) fn nbdkit_memory_on_tcp(lab: &Lab) -> Result<Baseline> {
    let (address, mut command) =
        (free_address()?, nbdkit(&["memory", &lab.data_bytes().to_string()]));
    command.args(["--ipaddr", &address.ip().to_string(), "--port", &address.port().to_string()]);
    Place::new(lab)?.start(lab, &mut command, "--pidfile", format!("nbd://{address}"))
}

/// nbdkit on a file of the disk that has the stores and the journals.
pub(crate) fn nbdkit_file(lab: &Lab) -> Result<Baseline> {
    let place = Place::new(lab)?;
    let (mut command, uri) = (nbdkit(&["file"]), place.uri());
    command.arg(place.image(lab)?).arg("--unix").arg(place.socket());
    place.start(lab, &mut command, "--pidfile", uri)
}

/// nbdkit's write-back cache in front of a file. Its blocks are 4 KiB, so no write reads first.
pub(crate) fn nbdkit_cache(lab: &Lab) -> Result<Baseline> {
    let place = Place::new(lab)?;
    let (mut command, uri) = (nbdkit(&["--filter=cache", "file"]), place.uri());
    command.arg(place.image(lab)?).arg("--unix").arg(place.socket());
    command.args(["cache=writeback", "cache-on-read=true", "cache-min-block-size=4K"]);
    command.env("TMPDIR", place.disk.path());
    place.start(lab, &mut command, "--pidfile", uri)
}

fn qemu_nbd(lab: &Lab, place: Place, command: &mut Command) -> Result<Baseline> {
    command.args(["--format=raw", "--persistent", "--shared=4", "--socket"]).arg(place.socket());
    let uri = place.uri();
    place.start(lab, command, "--pid-file", uri)
}

/// qemu-nbd on a file in the page cache.
pub(crate) fn qemu_nbd_on_file(lab: &Lab) -> Result<Baseline> {
    let (place, mut command) = (Place::new(lab)?, tool("qemu-nbd"));
    command.args(["--cache=writeback", "--aio=io_uring"]).arg(place.image(lab)?);
    qemu_nbd(lab, place, &mut command)
}

/// qemu-nbd on an RBD image. librbd's cache gets the size, the limits and the age of ours.
pub(crate) fn qemu_nbd_on_rbd(
    lab: &Lab,
    conf: &Path,
    image: &str,
    cache_bytes: Option<u64>,
) -> Result<Baseline> {
    let conf_text = conf.display().to_string().replace('\\', r"\\").replace(':', r"\:");
    let mut location = format!("rbd:{image}:conf={conf_text}");
    if let Some(bytes) = cache_bytes {
        location += &format!(
            ":rbd_cache_policy=writeback:rbd_cache_writethrough_until_flush=false\
             :rbd_cache_size={bytes}:rbd_cache_max_dirty={}:rbd_cache_target_dirty={}\
             :rbd_cache_max_dirty_age=30",
            bytes / 4 * 3,
            bytes / 2
        );
    }
    let mode = if cache_bytes.is_some() { "--cache=writeback" } else { "--cache=none" };
    qemu_nbd(lab, Place::new(lab)?, tool("qemu-nbd").args([mode, &location]))
}

/// qemu-storage-daemon's vhost-user export of a file in the page cache, on an I/O thread.
pub(crate) fn storage_daemon(lab: &Lab, aio: &str) -> Result<Baseline> {
    let (place, mut command) = (Place::new(lab)?, tool("qemu-storage-daemon"));
    let socket = place.socket().display().to_string();
    let file = serde_json::json!({
        "driver": "file", "node-name": "disk", "filename": place.image(lab)?, "aio": aio,
    });
    let export = format!(
        "type=vhost-user-blk,id=disk,node-name=disk,writable=on,iothread=io,\
         addr.type=unix,addr.path={socket}"
    );
    command.args(["--object", "iothread,id=io", "--blockdev", &file.to_string()]);
    place.start(lab, command.args(["--export", &export]), "--pidfile", socket)
}
