//! The names under which a run directory's peers hold leases.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use siphasher::sip::SipHasher24;
use xseg::payload::Lease;

const FILE: &str = "holder";
const NEW_FILE: &str = "holder.new";
/// The file's first words: its magic number and version.
const MAGIC: &str = "ARCHHOLD 1";
/// An `@` and 16 hexadecimal digits.
const SUFFIX_BYTES: usize = 17;

/// Where `run_dir`, which must exist, is to be found: `hostname:directory`. A name that is too
/// long, or not UTF-8, is cut short and ends in a hash of the whole.
///
/// Cloned hosts and containers can share this name. [`instance_name`] tells them apart.
pub fn holder_name(run_dir: impl AsRef<Path>) -> io::Result<String> {
    let (system, directory) = (rustix::system::uname(), run_dir.as_ref().canonicalize()?);
    let whole = [system.nodename().to_bytes(), b":", directory.as_os_str().as_bytes()].concat();
    let name = String::from_utf8_lossy(&whole);
    if name.as_bytes() == whole && whole.len() <= Lease::MAX_HOLDER_BYTES {
        return Ok(name.into_owned());
    }
    let hash = format!("#{:016x}", SipHasher24::new().hash(&whole));
    let kept = name.floor_char_boundary(Lease::MAX_HOLDER_BYTES - hash.len());
    Ok(format!("{}{hash}", &name[..kept]))
}

/// The name of this very `run_dir`, which must exist: its [`holder_name`] at the first call, an `@`
/// and a random number.
///
/// The name is kept in the directory, so it lasts as long as the pool beside it, through kills and
/// changes of the host's name. A copy of the directory, and one from before a reboot, get a new
/// one.
pub fn instance_name(run_dir: impl AsRef<Path>) -> io::Result<String> {
    let run_dir = run_dir.as_ref();
    // The lock makes peers that start together agree on one name.
    let directory = File::open(run_dir)?;
    directory.lock()?;
    let name = read_or_create(run_dir, &directory);
    // A child between fork and exec would keep a lock that was only closed.
    directory.unlock().and(name)
}

fn read_or_create(run_dir: &Path, directory: &File) -> io::Result<String> {
    let boot = fs::read("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    let status = directory.metadata()?;
    // The checksum covers the boot and the directory too, so that only the original passes it.
    let line = |name: &str| {
        let place = format!("{}:{}:{name}", status.dev(), status.ino());
        let checksum = SipHasher24::new().hash(&[&boot, place.as_bytes()].concat());
        format!("{MAGIC} {checksum:016x} {name}\n")
    };
    let stored = match fs::read(run_dir.join(FILE)) {
        Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
        read => read?,
    };
    let stored = String::from_utf8_lossy(&stored);
    let name = stored.splitn(4, ' ').nth(3).and_then(|name| name.strip_suffix('\n'));
    if let Some(name) = name.filter(|name| line(name) == stored) {
        return Ok(name.to_owned());
    }
    let mut random = [0; 8];
    rustix::rand::getrandom(&mut random, rustix::rand::GetRandomFlags::empty())?;
    let place = holder_name(run_dir)?;
    let kept = place.floor_char_boundary(Lease::MAX_HOLDER_BYTES - SUFFIX_BYTES);
    let name = format!("{}@{:016x}", &place[..kept], u64::from_ne_bytes(random));
    fs::write(run_dir.join(NEW_FILE), line(&name))?;
    fs::rename(run_dir.join(NEW_FILE), run_dir.join(FILE))?;
    Ok(name)
}
