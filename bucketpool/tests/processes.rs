//! A real process, killed at random while it creates, recovers and writes a pool.
#![cfg(not(archip_loom))]

mod common;

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{env, fs, io, thread};

use bucketpool::{Error, Geometry, Owner, Pool};
use common::{Sector, TAG, assert_usable, label, read, scratch};

const POOL_VARIABLE: &str = "BUCKETPOOL_TEST_POOL";
const BUCKET_BYTES: usize = 4096;
/// Write `n` fills the bucket at `n % RING` with the byte `n`.
const RING: u32 = 7;

/// Ends when it is killed, or when nobody reads its acknowledgements.
fn write_for_ever(path: &Path) -> io::Result<()> {
    let mut output = io::stdout();
    writeln!(output, "\nstarting")?;
    let create = || Pool::create(path, Geometry::new(BUCKET_BYTES, 200, 3).unwrap(), TAG).unwrap();
    let (pool, owners) = Pool::open(path).unwrap().unwrap_or_else(|| (create(), Vec::new()));
    let (mut ring, others): (Vec<_>, _) = owners.into_iter().partition(|it| label(it) == b"ring");
    others.into_iter().for_each(Owner::release);
    let mut ring = ring.pop().unwrap_or_else(|| pool.claim_owner(b"ring", 0).unwrap());
    ring.claim(0..RING);
    for n in 0u32.. {
        let mut passing = pool.claim_owner(b"passing", 0).unwrap();
        assert_eq!(passing.claim(0..150), 150);
        ring.get_mut(n % RING).unwrap().write(0..BUCKET_BYTES, |_, bytes| bytes.fill(n as u8));
        passing.release();
        writeln!(output, "{n}")?;
    }
    Ok(())
}

fn assert_holds(path: &Path, last: u32) {
    let ring = &read(path)[&b"ring"[..]];
    for n in last.saturating_sub(RING - 1)..=last {
        // The write after the last acknowledged one may have begun.
        let newest = if n + RING == last + 1 { last + 1 } else { n };
        for sector in &ring.buckets[&(n % RING)] {
            let Sector::Dirty(bytes) = sector else { panic!("write {n} left {sector:?}") };
            assert!(bytes.iter().all(|byte| [n as u8, newest as u8].contains(byte)), "write {n}");
        }
    }
}

#[test]
fn acknowledged_writes_survive() {
    if let Some(path) = env::var_os(POOL_VARIABLE) {
        return write_for_ever(path.as_ref()).unwrap();
    }
    let (directory, path) = scratch();
    let copy = directory.path().join("copy");
    let mut random = fastrand::Rng::with_seed(1);
    for life in 0..100 {
        let mut command = Command::new(env::current_exe().unwrap());
        let mut child = command.env(POOL_VARIABLE, &path).stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
        lines.find(|line| line == "starting").unwrap();
        let mut last = None;
        if life % 2 == 1 {
            last = Some(lines.nth(random.usize(..20)).expect("the writer failed"));
            assert!(matches!(Pool::open(&path), Err(Error::InUse)));
        }
        // This picks the moment of the kill, and waits for nothing.
        thread::sleep(Duration::from_micros(random.u64(..500)));
        child.kill().unwrap();
        assert_eq!(child.wait().unwrap().code(), None, "the writer failed");

        let last = lines.last().or(last);
        if last.is_some() || path.exists() {
            // A copy is checked, so that the next writer has its own recovery to do.
            fs::copy(&path, &copy).unwrap();
            last.inspect(|last| assert_holds(&copy, last.parse().unwrap()));
            assert_usable(&copy);
            if random.bool() {
                fs::remove_file(&path).unwrap();
            }
        }
    }
}
