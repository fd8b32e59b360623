//! A cache is killed with dirty data. Its successor finds that in the pool, and writes it back.
//!
//! The program starts itself as the first cache, and kills that process.

use std::error::Error;
use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::{env, io};

use bucketpool::{Geometry, MAX_POSITIONS, Owner, Pool};

const BUCKET_BYTES: usize = 4096;
const POOL_VARIABLE: &str = "EXAMPLE_POOL";
const TEXT: &[u8; 512] = &[b'x'; 512];
const OFFSET: usize = 3 * BUCKET_BYTES + 1024;

/// Takes one write, acknowledges it, and waits for more.
fn first_cache(path: &Path) -> Result<(), Box<dyn Error>> {
    let pool = Pool::create(path, Geometry::new(BUCKET_BYTES, 64, 8)?, [0; 4])?;
    let mut object = pool.claim_owner(b"disk.0", 0).ok_or("too many objects")?;
    let (position, start) = ((OFFSET / BUCKET_BYTES) as u32, OFFSET % BUCKET_BYTES);
    object.claim(position..position + 1);
    let mut bucket = object.get_mut(position).ok_or("the pool is full")?;
    bucket.write(start..start + TEXT.len(), |at, into| {
        into.copy_from_slice(&TEXT[at - start..][..into.len()]);
    });
    println!("acknowledged");
    io::stdin().lines().next();
    Ok(())
}

/// Sectors become clean only once the store has them for good, so a second kill loses nothing either.
fn write_back(object: &mut Owner, store: &File) -> io::Result<()> {
    let mut result = Ok(());
    object.for_each_mut(0..MAX_POSITIONS, |position, mut bucket| {
        for run in bucket.begin_write_back().runs() {
            let offset = position as usize * BUCKET_BYTES + run.start;
            let written = store.write_all_at(&bucket.data()[run], offset as u64);
            result = std::mem::replace(&mut result, Ok(())).and(written);
        }
    });
    let result = result.and_then(|()| store.sync_data());
    object.for_each_mut(0..MAX_POSITIONS, |_, mut bucket| bucket.end_write_back(result.is_ok()));
    result
}

fn main() -> Result<(), Box<dyn Error>> {
    if let Some(path) = env::var_os(POOL_VARIABLE) {
        return first_cache(path.as_ref());
    }
    let directory = tempfile::tempdir()?;
    let path = directory.path().join("pool");
    let mut command = Command::new(env::current_exe()?);
    command.env(POOL_VARIABLE, &path).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut child = command.spawn()?;
    BufReader::new(child.stdout.take().ok_or("no pipe")?).read_line(&mut String::new())?;
    child.kill()?;
    child.wait()?;

    let (pool, objects) = Pool::open(&path)?.ok_or("no pool")?;
    println!("the killed cache has left {} dirty bucket", pool.counts().unstored());
    for mut object in objects {
        let name = str::from_utf8(object.label(&mut [0; _]))?.to_owned();
        write_back(&mut object, &File::create(directory.path().join(name))?)?;
    }
    assert_eq!(pool.counts().unstored(), 0);
    assert_eq!(fs::read(directory.path().join("disk.0"))?[OFFSET..], *TEXT);
    Ok(())
}
