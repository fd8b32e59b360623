//! What each operation does to the files. All of it blocks.

use std::ops::Range;

use xseg::payload::{Census, Extents, Lease, Presence};
use xseg::{Data, Fault, Flags, Header, Namespace, ObjectName, Op};

use crate::error::Failure;
use crate::files::{Advice, Lock, Node, Open, optional};
use crate::place::{Place, SHARD_OBJECTS, shard_entry, shard_index};
use crate::tree::Clerk;

/// A scan of no more numbers than this asks for each, rather than list a directory of a million.
const FEW_OBJECTS: u64 = 256;
const PAGE_BYTES: u64 = 4096;

/// A request, and in the end its answer.
#[derive(Debug)]
pub(crate) struct Task<'a> {
    pub(crate) header: Header,
    pub(crate) data: Data<'a>,
    pub(crate) outcome: Result<u64, Failure>,
}

impl<'a> Task<'a> {
    pub(crate) fn new(header: Header, data: Data<'a>) -> Self {
        Self { header, data, outcome: Ok(0) }
    }

    fn range(&self) -> Range<u64> {
        self.header.offset..self.header.offset + u64::from(self.header.len)
    }

    /// The first `len` bytes of the buffer.
    fn payload(&self) -> Data<'a> {
        self.data.slice(..self.header.len as usize)
    }

    fn extents(&self) -> Extents<'a> {
        Extents::new(self.data, self.header.arg as usize)
    }
}

/// Whether `op` changes a file where it lies, so that several can share one sync.
pub(crate) fn is_in_place(op: Op) -> bool {
    matches!(op, Op::Write | Op::WriteExtents | Op::Zero)
}

impl<N: Node> Clerk<N> {
    /// Serves one task, or several [in-place](is_in_place) ones under the same lease.
    pub(crate) fn serve(&self, name: &ObjectName, tasks: &mut [Task<'_>]) {
        let (place, task) = (Place::object(name), &tasks[0]);
        let outcome = match task.header.op {
            Op::Read => self.read(name, &place, task),
            Op::Info => self.info(&place),
            Op::Scan => self.scan(name, task),
            Op::Acquire => self.acquire(&task.header, Lease(task.data)),
            Op::Release => self.release(&task.header, Lease(task.data)),
            _ => self.change(name, &place, tasks).map(|()| 0),
        };
        tasks.iter_mut().for_each(|task| task.outcome = task.outcome.and(outcome));
    }

    fn read(&self, name: &ObjectName, place: &Place, task: &Task<'_>) -> Result<u64, Failure> {
        let found = match name.namespace() {
            Namespace::MAPS => self.find_durable(place)?,
            _ => self.find(place, Open::Read)?,
        };
        match found {
            Some(file) => {
                let read = file.read(task.payload(), task.header.offset);
                file.advise(task.range(), Advice::Evict);
                read?;
            }
            None if task.header.flags.contains(Flags::EXISTING) => Err(Fault::NotFound)?,
            None => task.payload().fill(0),
        }
        Ok(0)
    }

    /// Whoever reads a map acts on it, as by deleting the objects that it no longer names. So a
    /// power cut must not bring the one before it back.
    fn find_durable(&self, place: &Place) -> Result<Option<N>, Failure> {
        let Some(file) = self.find(place, Open::Read)? else { return Ok(None) };
        if file.stat()?.marked {
            return Ok(Some(file));
        }
        let _object = self.lock(place.key(), Lock::Exclusive)?;
        match self.settle(place).map_err(Failure::from) {
            // A store that takes no writes must still give its data back.
            Err(failure) if matches!(failure.into(), Fault::NoSpace | Fault::Denied) => {
                Ok(self.find(place, Open::Read)?)
            }
            settled => settled,
        }
    }

    fn info(&self, place: &Place) -> Result<u64, Failure> {
        let directory = self.find_directory(place)?.ok_or(Fault::NotFound)?;
        Ok(optional(directory.stat_entry(place.leaf()))?.ok_or(Fault::NotFound)?.size)
    }

    fn scan(&self, prefix: &ObjectName, task: &Task<'_>) -> Result<u64, Failure> {
        let numbers = task.range();
        let base = numbers.start - numbers.start % SHARD_OBJECTS;
        for base in (base..numbers.end).step_by(SHARD_OBJECTS as usize) {
            // No object has a prefix that leaves no room for a number.
            let first = ObjectName::numbered(prefix.namespace(), prefix.as_bytes(), base as u32);
            let Ok(place) = first.map(|name| Place::object(&name)) else { break };
            let Some(directory) = self.find_directory(&place)? else { continue };
            let look_up = |number: u64| {
                if let Some(stat) = optional(directory.stat_entry(&shard_entry(number - base)))? {
                    let presence = if stat.size == 0 { Presence::Empty } else { Presence::Data };
                    Census(task.data).mark((number - numbers.start) as usize, presence);
                }
                Ok(())
            };
            let mut wanted = numbers.start.max(base)..numbers.end.min(base + SHARD_OBJECTS);
            if wanted.end - wanted.start <= FEW_OBJECTS {
                wanted.try_for_each(look_up)?;
                continue;
            }
            let _guard = self.lock(place.directory_key(), Lock::Shared)?;
            directory.list(|entry| {
                let number = shard_index(entry).map(|index| base + index);
                number.filter(|number| wanted.contains(number)).map_or(Ok(()), look_up)
            })?;
        }
        Ok(0)
    }

    fn change(
        &self,
        name: &ObjectName,
        place: &Place,
        tasks: &mut [Task<'_>],
    ) -> Result<(), Failure> {
        let _lease = self.fence(&tasks[0].header)?;
        let _object = self.lock(place.key(), Lock::Exclusive)?;
        match tasks[0].header.op {
            Op::Copy => self.copy(name, place, &tasks[0]),
            Op::Swap => self.swap(place, &tasks[0]),
            Op::Delete => Ok(self.remove(place)?),
            op if is_in_place(op) => Ok(self.change_in_place(place, tasks)?),
            _ => Err(Fault::Unsupported.into()),
        }
    }

    /// One thread writes and syncs for all, so a failed sync reaches everybody that it covered.
    fn change_in_place(&self, place: &Place, tasks: &mut [Task<'_>]) -> rustix::io::Result<()> {
        for task in tasks.iter_mut().filter(|task| task.header.op == Op::WriteExtents) {
            if let Some(fault) = task.extents().find_map(Result::err) {
                task.outcome = Err(fault.into());
            }
        }
        let creates = tasks.iter().any(|task| task.header.op != Op::Zero && task.outcome.is_ok());
        let mut change = |file: &N| {
            for task in tasks.iter_mut().filter(|task| task.outcome.is_ok()) {
                task.outcome = apply(file, task).map(|()| 0);
            }
            let synced = file.sync_data();
            // After a failed sync too: the pages then look clean, yet differ from the disk.
            file.evict();
            synced
        };
        match self.settle(place)? {
            Some(file) => change(&file),
            None if creates => self.create(place, change),
            None => self.settle_absence(place),
        }
    }

    fn copy(&self, name: &ObjectName, place: &Place, task: &Task<'_>) -> Result<(), Failure> {
        let mut source = [0; ObjectName::MAX_BYTES];
        let source = &mut source[..task.payload().len()];
        task.data.read(source);
        let source = ObjectName::new(name.namespace(), source).map_err(|_| Fault::Invalid)?;
        if task.header.len == 0 {
            self.replace(place, |_| Ok(()))?;
        } else if let Some(source) = self.find(&Place::object(&source), Open::Read)? {
            self.replace(place, |file| file.copy(&source))?;
        } else if task.header.flags.contains(Flags::FROZEN) {
            self.settle(place)?.ok_or(Fault::NotFound)?;
        } else {
            self.replace(place, |_| Ok(()))?;
        }
        Ok(())
    }

    fn swap(&self, place: &Place, task: &Task<'_>) -> Result<(), Failure> {
        let mut token = [0; 8];
        if let Some(file) = self.find(place, Open::Read)? {
            file.read(Data::from_slice(&mut token), task.header.offset)?;
            file.evict();
        }
        let new_token = task.data.slice(task.header.offset as usize..).read_array();
        if token != task.header.arg.to_le_bytes() && token != new_token {
            return Err(Fault::Conflict.into());
        }
        self.replace(place, |file| file.write(task.payload(), 0))?;
        Ok(())
    }
}

fn apply(file: &impl Node, task: &Task<'_>) -> Result<(), Failure> {
    match task.header.op {
        Op::Zero => file.zero(task.range())?,
        Op::Write => file.write(task.payload(), task.header.offset)?,
        _ => {
            // A page that is written in part is read first. Ask for all of those side by side.
            for (offset, bytes) in task.extents().flatten() {
                let edges = [offset, offset + bytes.len() as u64];
                for edge in edges.into_iter().filter(|edge| edge % PAGE_BYTES != 0) {
                    file.advise(edge..edge + 1, Advice::Fetch);
                }
            }
            for extent in task.extents() {
                let (offset, bytes) = extent?;
                file.write(bytes, offset)?;
            }
        }
    }
    Ok(())
}
