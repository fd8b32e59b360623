//! Finds the blocks that a backup has stored before, with an index that is kept in a file.
//!
//! The table's bytes are all of it, so saving and loading it needs no format of its own.

use std::error::Error;
use std::fs;

use xhash::{Entry, Seed, Shape, Table};
use zerocopy::{FromBytes, Immutable, IntoBytes};

const BLOCK_BYTES: usize = 4096;

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Stored {
    offset: u64,
    last_backup: u64,
}

/// From a block's digest to its place in the archive.
type Blocks = Table<u64, Vec<u8>, Stored>;

/// Appends the blocks of `disk` that `archive` lacks, and returns how many those were.
fn back_up(
    (disk, backup): (&[u8], u64),
    blocks: &mut Blocks,
    archive: &mut Vec<u8>,
) -> Result<usize, xhash::Error> {
    let before = archive.len();
    for block in disk.chunks(BLOCK_BYTES) {
        // A real backup would use a cryptographic digest.
        let digest = Seed::fixed(0).hash(block);
        let entry = blocks.entry(&digest).and_modify(|stored| stored.last_backup = backup);
        if let Entry::Vacant(entry) = entry {
            entry.insert(Stored { offset: archive.len() as u64, last_backup: backup })?;
            archive.extend(block);
        }
    }
    Ok((archive.len() - before) / BLOCK_BYTES)
}

fn main() -> Result<(), Box<dyn Error>> {
    let (file, mut archive) = (tempfile::NamedTempFile::new()?, Vec::new());
    let mut disk = Vec::from_iter((0..100 * BLOCK_BYTES).map(|at| (at / BLOCK_BYTES) as u8));

    let shape = Shape::integers(1000)?.with_values()?;
    let mut blocks = Blocks::create_in(vec![0; shape.bytes()], shape, Seed::random())?;
    println!("the first backup stores {} blocks", back_up((&disk, 1), &mut blocks, &mut archive)?);
    fs::write(&file, blocks.into_memory())?;

    disk[..3 * BLOCK_BYTES].fill(0xff);
    let mut blocks = Blocks::attach(fs::read(&file)?)?;
    // A file may have been damaged since it was written.
    blocks.validate()?;
    println!("the second stores {}", back_up((&disk, 2), &mut blocks, &mut archive)?);

    blocks.retain(|_, stored| stored.last_backup == 2);
    println!("{} blocks are left once the first has expired", blocks.len());
    assert_eq!((archive.len() / BLOCK_BYTES, blocks.len()), (101, 98));
    Ok(())
}
