//! The file calls that filed makes. Tests put a disk that forgets behind them.

use std::ops::Range;

use rustix::io::{Errno, Result};
use xseg::Data;

/// A long write offers the processor to others after this much. Copying a whole object takes
/// milliseconds, for which a thread that has a guest's flush or miss would otherwise wait.
const BYTES_PER_WRITE: usize = 256 << 10;

/// How much passes through the stack at a time when the file system cannot punch or copy.
const CHUNK_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Open {
    Directory,
    Read,
    Write,
    /// A new file, or `EEXIST`.
    Create,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lock {
    Shared,
    Exclusive,
    /// `EAGAIN` rather than a wait.
    TryExclusive,
    Unlock,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Advice {
    /// Start reading the range into the page cache.
    Fetch,
    /// Drop the range from the page cache.
    Evict,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Stat {
    /// The device and the inode.
    pub(crate) id: (u64, u64),
    pub(crate) size: u64,
    /// Whether the entry that leads here is known to be durable.
    pub(crate) marked: bool,
}

/// An open file or directory. A `name` is one entry of a directory, never a path, and a symbolic
/// link is an error. Nothing here allocates.
pub(crate) trait Node: Sized + Send + Sync + 'static {
    fn open(&self, name: &str, how: Open) -> Result<Self>;
    fn stat_entry(&self, name: &str) -> Result<Stat>;
    fn list(&self, visit: impl FnMut(&str) -> Result<()>) -> Result<()>;
    fn make_dir(&self, name: &str) -> Result<()>;
    fn remove_dir(&self, name: &str) -> Result<()>;
    fn remove(&self, name: &str) -> Result<()>;
    fn rename(&self, name: &str, to: &Self, new_name: &str) -> Result<()>;
    fn sync_dir(&self) -> Result<()>;

    fn stat(&self) -> Result<Stat>;
    fn set_mark(&self, marked: bool) -> Result<()>;
    /// Locks belong to this open file, and end with the process.
    fn lock(&self, bytes: Range<u64>, kind: Lock) -> Result<()>;

    fn read_some(&self, into: Data<'_>, offset: u64) -> Result<usize>;
    fn write_some(&self, from: Data<'_>, offset: u64) -> Result<usize>;
    /// Copies some of `range` to the same place in this file, or says `EOPNOTSUPP`.
    fn copy_some(&self, source: &Self, range: Range<u64>) -> Result<usize>;
    /// The first run at or after `offset` that is no hole.
    fn next_data(&self, offset: u64) -> Result<Option<Range<u64>>>;
    /// Makes a hole, or says `EOPNOTSUPP`.
    fn punch(&self, range: Range<u64>) -> Result<()>;
    fn set_size(&self, size: u64) -> Result<()>;
    fn sync_data(&self) -> Result<()>;
    fn advise(&self, range: Range<u64>, advice: Advice);

    /// Swaps two entries at once, or says `EOPNOTSUPP`.
    fn exchange(&self, _name: &str, _with: &Self, _other_name: &str) -> Result<()> {
        Err(Errno::OPNOTSUPP)
    }

    /// Opens a `path` of several entries in one call. After `None`, they have to be opened one by one,
    /// which also tells what is wrong.
    fn open_path(&self, _path: &str, _how: Open) -> Option<Self> {
        None
    }

    /// Like [`write`](Self::write), for the only write before a sync.
    fn write_alone(&self, from: Data<'_>, offset: u64) -> Result<()> {
        self.write(from, offset)
    }

    /// Whether it is known that only one entry leads here.
    fn has_one_name(&self) -> Result<bool> {
        Ok(false)
    }

    /// Gives the file blocks for its first `len` bytes, whose contents do not matter.
    fn allocate(&self, len: u64) -> Result<()> {
        self.set_size(len)
    }

    /// Writes the first `len` bytes of `source` here, with zeros for its holes and past its end.
    /// No source stands for an empty one.
    fn write_out_copy(&self, source: Option<&Self>, len: u64) -> Result<()> {
        let mut buffer = [0; CHUNK_BYTES];
        (0..len).step_by(CHUNK_BYTES).try_for_each(|start| {
            let buffer = chunk(&mut buffer, &(start..len));
            source.map(|source| source.read(buffer, start)).transpose()?;
            self.write(buffer, start)
        })
    }

    /// Fills `into`, with zeros past the end of the file, and says how much the file gave.
    fn read(&self, into: Data<'_>, offset: u64) -> Result<usize> {
        let mut done = 0;
        while done < into.len() {
            match self.read_some(into.slice(done..), offset + done as u64)? {
                0 => break,
                count => done += count,
            }
        }
        into.slice(done..).fill(0);
        Ok(done)
    }

    fn write(&self, from: Data<'_>, offset: u64) -> Result<()> {
        let mut done = 0;
        while done < from.len() {
            if done > 0 {
                std::thread::yield_now();
            }
            let end = from.len().min(done + BYTES_PER_WRITE);
            match self.write_some(from.slice(done..end), offset + done as u64)? {
                0 => return Err(Errno::IO),
                count => done += count,
            }
        }
        Ok(())
    }

    /// Makes `range` read as zeros. The file neither grows nor loses a hole.
    fn zero(&self, range: Range<u64>) -> Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        match self.punch(range.clone()) {
            Err(Errno::OPNOTSUPP) => self.walk_data(range, |run| {
                let mut zeros = [0; CHUNK_BYTES];
                let zeros = chunk(&mut zeros, &run);
                self.write(zeros, run.start).map(|()| zeros.len())
            }),
            result => result,
        }
    }

    /// Makes this empty file a copy of `source`, holes and all.
    fn copy(&self, source: &Self) -> Result<()> {
        let size = source.stat()?.size;
        self.set_size(size)?;
        source.advise(0..size, Advice::Fetch);
        let copied = source.walk_data(0..size, |run| match self.copy_some(source, run.clone()) {
            Ok(0) | Err(Errno::OPNOTSUPP) => {
                let mut buffer = [0; CHUNK_BYTES];
                let buffer = chunk(&mut buffer, &run);
                source.read(buffer, run.start)?;
                self.write(buffer, run.start).map(|()| buffer.len())
            }
            result => result,
        });
        source.evict();
        copied
    }

    /// Offers `step` each run of data in `range`, until it says that it has dealt with all of it.
    fn walk_data(
        &self,
        mut range: Range<u64>,
        mut step: impl FnMut(Range<u64>) -> Result<usize>,
    ) -> Result<()> {
        while let Some(run) = self.next_data(range.start)? {
            let run = run.start..run.end.min(range.end);
            if run.is_empty() {
                break;
            }
            range.start = run.start + step(run)? as u64;
        }
        Ok(())
    }

    /// Drops the whole file from the page cache.
    fn evict(&self) {
        self.advise(0..u64::MAX, Advice::Evict);
    }
}

fn chunk<'a>(buffer: &'a mut [u8; CHUNK_BYTES], run: &Range<u64>) -> Data<'a> {
    Data::from_slice(&mut buffer[..(run.end - run.start).min(CHUNK_BYTES as u64) as usize])
}

/// Turns `ENOENT` into `None`.
pub(crate) fn optional<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(Errno::NOENT) => Ok(None),
        result => result.map(Some),
    }
}
