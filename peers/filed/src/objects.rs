//! What each operation does to the files. All of it blocks.

use std::ops::Range;

use xseg::payload::{Extents, Lease, Presence, PresenceMap};
use xseg::view::{CopyMasked, CopyObject, Scan, Swap, WriteExtents};
use xseg::{Data, ExtendedFlags, Fault, Flags, Header, Namespace, ObjectName, Op};

use crate::error::Failure;
use crate::files::{Advice, Lock, Node, Open, optional};
use crate::masks;
use crate::place::{Place, SHARD_OBJECTS, shard_entry, shard_index};
use crate::reserve::{Purpose, is_full, is_metadata, is_spare, padded_len};
use crate::tree::{Guard, TreeHandle};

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

    /// The extents of a `WriteExtents`. Any other operation has none.
    fn extents(&self) -> Extents<'a> {
        Extents::new(self.data, WriteExtents::of(self.header).map_or(0, WriteExtents::count))
    }

    /// The offset and the bytes of a write that has one range.
    fn only_extent(&self) -> Option<(u64, Data<'a>)> {
        if self.header.op == Op::Write {
            return Some((self.header.offset, self.payload()));
        }
        let mut extents = self.extents();
        extents.next()?.ok().filter(|_| extents.next().is_none())
    }

    fn takes_space(&self) -> bool {
        let empties_object =
            CopyObject::of(self.header).is_some_and(|it| it.source_name_bytes() == 0);
        !matches!(self.header.op, Op::Zero | Op::Delete) && !empties_object
    }

    /// Whether it is a write for which `file` has all the blocks, and need not be rewritten first.
    fn only_overwrites(&self, file: &impl Node) -> bool {
        let has_blocks = |offset: u64, len: usize| {
            let run = file.next_data(offset).ok().flatten();
            run.is_some_and(|run| run.start == offset && offset + len as u64 <= run.end)
        };
        let is_covered = match self.header.op {
            Op::Write => has_blocks(self.header.offset, self.payload().len()),
            Op::WriteExtents => self
                .extents()
                .map_while(Result::ok)
                .all(|(offset, bytes)| has_blocks(offset, bytes.len())),
            _ => false,
        };
        is_covered && file.stat().is_ok_and(|stat| stat.marked)
    }

    /// Where the last byte that it writes ends, or 0.
    pub(crate) fn written_end(&self) -> u64 {
        match self.header.op {
            Op::Swap => self.header.len.into(),
            Op::Write if self.header.len > 0 => self.range().end,
            Op::WriteExtents => {
                let written = self.extents().map_while(Result::ok).filter(|(_, it)| !it.is_empty());
                written.last().map_or(0, |(offset, bytes)| offset + bytes.len() as u64)
            }
            _ => 0,
        }
    }
}

/// Whether `op` changes a file where it lies, so that several can share one sync.
pub(crate) fn is_in_place(op: Op) -> bool {
    matches!(op, Op::Write | Op::WriteExtents | Op::Zero)
}

impl<N: Node> TreeHandle<N> {
    /// Serves one task, or several [in-place](is_in_place) ones under the same lease.
    pub(crate) fn serve(&self, name: &ObjectName, tasks: &mut [Task<'_>]) {
        let (place, task) = (Place::object(name), &tasks[0]);
        let outcome = match task.header.op {
            Op::Read | Op::ReadStored => self.read(name, &place, task),
            Op::Info if task.header.flags.contains(Flags::FUA) && !is_metadata(name) => {
                self.durable_info(&place)
            }
            Op::Info => self.info(&place),
            Op::Scan => self.scan(name, task),
            Op::Acquire => self.acquire(&task.header, Lease(task.data)),
            Op::Release => self.release(&task.header, Lease(task.data)),
            _ => self.change(name, &place, tasks).map(|()| 0),
        };
        tasks.iter_mut().for_each(|task| task.outcome = task.outcome.and(outcome));
    }

    fn read(&self, name: &ObjectName, place: &Place, task: &Task<'_>) -> Result<u64, Failure> {
        let (found, _guard) = match name.namespace() {
            Namespace::MAPS => {
                self.find_durable(name, place).map(|(found, guard)| (found, Some(guard)))?
            }
            _ => {
                let reading = is_metadata(name).then(|| self.keep_from_reuse()).transpose()?;
                (self.find(place, Open::Read)?, reading)
            }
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

    /// Finds an object's file, and makes sure that it is durable. Whoever reads the catalog acts on it,
    /// as by deleting the objects that it no longer names, so a power cut must not bring the previous
    /// catalog back. The file may be read while the guard lives.
    fn find_durable(
        &self,
        name: &ObjectName,
        place: &Place,
    ) -> Result<(Option<N>, Guard<'_, N>), Failure> {
        let reading = self.keep_from_reuse()?;
        let Some(file) = self.find(place, Open::Read)? else { return Ok((None, reading)) };
        if file.stat()?.marked {
            return Ok((Some(file), reading));
        }
        drop(reading);
        let object = self.lock(place.key(), Lock::Exclusive)?;
        let settled = match self.settle(place) {
            Err(errno) if is_full(errno) => {
                self.rewrite(name, place, &[]).and_then(|()| self.find(place, Open::Read))
            }
            settled => settled,
        };
        match settled.map_err(Failure::from) {
            // A store that takes no writes must still give its data back.
            Err(failure) if matches!(failure.into(), Fault::NoSpace | Fault::Denied) => {
                Ok((self.find(place, Open::Read)?, object))
            }
            settled => Ok((settled?, object)),
        }
    }

    fn info(&self, place: &Place) -> Result<u64, Failure> {
        let directory = self.find_directory(place)?.ok_or(Fault::NotFound)?;
        Ok(optional(directory.stat_entry(place.leaf()))?.ok_or(Fault::NotFound)?.size)
    }

    /// A file can be seen before its entry is durable, and stays so if its maker fails or dies.
    fn durable_info(&self, place: &Place) -> Result<u64, Failure> {
        let _object = self.lock(place.key(), Lock::Exclusive)?;
        Ok(self.settle(place)?.ok_or(Fault::NotFound)?.stat()?.size)
    }

    fn scan(&self, prefix: &ObjectName, task: &Task<'_>) -> Result<u64, Failure> {
        let scan = Scan::of(task.header).expect("the task is a scan");
        let numbers = scan.first()..scan.first() + scan.count() as u64;
        let base = numbers.start - numbers.start % SHARD_OBJECTS;
        for base in (base..numbers.end).step_by(SHARD_OBJECTS as usize) {
            // No object has a prefix that leaves no room for a number.
            let first = ObjectName::numbered(prefix.namespace(), prefix.as_bytes(), base as u32);
            let Ok(place) = first.map(|name| Place::object(&name)) else { break };
            let Some(directory) = self.find_directory(&place)? else { continue };
            let look_up = |number: u64| {
                if let Some(stat) = optional(directory.stat_entry(&shard_entry(number - base)))? {
                    let presence = if stat.size == 0 { Presence::Empty } else { Presence::Data };
                    PresenceMap(task.data).mark((number - numbers.start) as usize, presence);
                }
                Ok(())
            };
            let mut wanted = numbers.start.max(base)..numbers.end.min(base + SHARD_OBJECTS);
            if wanted.end - wanted.start <= FEW_OBJECTS {
                wanted.try_for_each(look_up)?;
                continue;
            }
            let _guard = self.lock(place.directory_key(), Lock::Shared)?;
            // The directory goes with the last object of its series.
            optional(directory.list(|entry| {
                let number = shard_index(entry).map(|index| base + index);
                number.filter(|number| wanted.contains(number)).map_or(Ok(()), look_up)
            }))?;
        }
        Ok(0)
    }

    fn change(
        &self,
        name: &ObjectName,
        place: &Place,
        tasks: &mut [Task<'_>],
    ) -> Result<(), Failure> {
        if is_spare(name) {
            return Err(Fault::Denied.into());
        }
        let _lease = self.fence(&tasks[0].header)?;
        let _object = self.lock(place.key(), Lock::Exclusive)?;
        if !is_metadata(name)
            && tasks.iter().any(Task::takes_space)
            && let Err(errno) = self.yield_to_reserve()
        {
            let file = self.find(place, Open::Read)?;
            for task in tasks.iter_mut().filter(|task| task.takes_space()) {
                if !file.as_ref().is_some_and(|file| task.only_overwrites(file)) {
                    task.outcome = Err(errno.into());
                }
            }
            if tasks.iter().all(|task| task.outcome.is_err()) {
                return Ok(());
            }
        }
        match tasks[0].header.op {
            Op::Copy => self.copy(name, place, &tasks[0]),
            Op::Swap => self.swap(name, place, &tasks[0]),
            Op::CopyMasked if !is_metadata(name) => self.copy_masked(name, place, &tasks[0]),
            Op::Delete => {
                self.remove(place)?;
                if tasks[0].header.extended_flags.contains(ExtendedFlags::ENDS_SERIES) {
                    self.remove_empty_shard(place);
                }
                Ok(())
            }
            op if is_in_place(op) && is_metadata(name) => {
                Ok(self.change_metadata(name, place, tasks)?)
            }
            op if is_in_place(op) => Ok(self.change_in_place(place, tasks)?),
            _ => Err(Fault::Unsupported.into()),
        }
    }

    fn change_metadata(
        &self,
        name: &ObjectName,
        place: &Place,
        tasks: &mut [Task<'_>],
    ) -> rustix::io::Result<()> {
        let lacks_room =
            |task: &Task<'_>| matches!(task.outcome, Err(Failure::System(errno)) if is_full(errno));
        let changed = self.change_in_place(place, tasks);
        if !changed.map_or_else(is_full, |()| tasks.iter().any(lacks_room)) {
            return changed;
        }
        tasks.iter_mut().filter(|task| lacks_room(task)).for_each(|task| task.outcome = Ok(0));
        self.rewrite(name, place, tasks)
    }

    /// Replaces metadata with a copy in which the sound ones of `tasks` are made, so that the
    /// reserve can serve it.
    fn rewrite(
        &self,
        name: &ObjectName,
        place: &Place,
        tasks: &[Task<'_>],
    ) -> rustix::io::Result<()> {
        let sound = || tasks.iter().filter(|task| task.outcome.is_ok());
        let old = self.find(place, Open::Read)?;
        if old.is_none() && !sound().any(Task::takes_space) {
            return self.settle_absence(place);
        }
        let old_len = old.as_ref().map_or(Ok(0), |old| old.stat().map(|stat| stat.size))?;
        let len = padded_len(name, sound().map(Task::written_end).fold(old_len, u64::max));
        self.replace_record(place, (Purpose::Write, len), |file| {
            file.write_out_copy(old.as_ref(), len)?;
            sound().try_for_each(|task| apply(file, task))
        })
    }

    /// One thread writes and syncs for all, so a failed sync reaches everybody that it covered.
    fn change_in_place(&self, place: &Place, tasks: &mut [Task<'_>]) -> rustix::io::Result<()> {
        for task in tasks.iter_mut().filter(|task| task.header.op == Op::WriteExtents) {
            if let Some(fault) = task.extents().find_map(Result::err) {
                task.outcome = Err(fault.into());
            }
        }
        let creates = tasks.iter().any(|task| task.header.op != Op::Zero && task.outcome.is_ok());
        let is_alone = tasks.len() == 1;
        let mut change = |file: &N| {
            for task in tasks.iter_mut().filter(|task| task.outcome.is_ok()) {
                let applied = match task.only_extent().filter(|_| is_alone) {
                    Some((offset, bytes)) => file.write_alone(bytes, offset),
                    None => apply(file, task),
                };
                task.outcome = applied.map(|()| 0).map_err(Failure::from);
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
        let copy = CopyObject::of(task.header).expect("the task is a copy");
        let mut source = [0; ObjectName::MAX_BYTES];
        let source = &mut source[..copy.source_name_bytes()];
        task.data.read(source);
        let source = ObjectName::new(name.namespace(), source).map_err(|_| Fault::Invalid)?;
        if copy.source_name_bytes() == 0 {
            return Ok(self.empty(place)?);
        }
        let _reading = is_metadata(name).then(|| self.keep_from_reuse()).transpose()?;
        if let Some(source) = self.find(&Place::object(&source), Open::Read)? {
            self.replace(place, |file| file.copy(&source))?;
        } else if copy.is_frozen() {
            self.settle(place)?.ok_or(Fault::NotFound)?;
        } else {
            self.empty(place)?;
        }
        Ok(())
    }

    fn copy_masked(
        &self,
        name: &ObjectName,
        place: &Place,
        task: &Task<'_>,
    ) -> Result<(), Failure> {
        let copy = CopyMasked::of(task.header).expect("the task is a masked copy");
        let names = copy.names(name.namespace(), task.data);
        let [source, mask] = names.map(|name| self.find(&Place::object(&name), Open::Read));
        match (source?, mask?) {
            (Some(source), Some(mask)) => {
                self.replace(place, |file| masks::copy(file, &source, &mask))?
            }
            _ => self.settle(place)?.ok_or(Fault::NotFound)?,
        };
        Ok(())
    }

    fn empty(&self, place: &Place) -> rustix::io::Result<()> {
        match self.replace(place, |_| Ok(())) {
            // Truncating the file needs no new inode, and is as much all or nothing.
            Err(errno) if is_full(errno) => {
                let file = self.settle(place)?.ok_or(errno)?;
                file.set_size(0).and_then(|()| file.sync_data())
            }
            replaced => replaced.map(drop),
        }
    }

    fn swap(&self, name: &ObjectName, place: &Place, task: &Task<'_>) -> Result<(), Failure> {
        let swap = Swap::of(task.header).expect("the task is a swap");
        let mut token = [0; 8];
        if let Some(file) = self.find(place, Open::Read)? {
            file.read(Data::from_slice(&mut token), swap.token_offset())?;
            file.evict();
        }
        let new_token = task.data.slice(swap.token_offset() as usize..).read_array();
        if token != swap.expected_token().to_le_bytes() && token != new_token {
            return Err(Fault::Conflict.into());
        }
        let fill = |file: &N| file.write(task.payload(), 0);
        match is_metadata(name) {
            true => self.replace_record(place, (Purpose::Swap, task.written_end()), fill)?,
            false => drop(self.replace(place, fill)?),
        }
        Ok(())
    }
}

/// The task's extents, if it has any, have been found sound.
fn apply(file: &impl Node, task: &Task<'_>) -> rustix::io::Result<()> {
    match task.header.op {
        Op::Zero => file.zero(task.range())?,
        Op::Write => file.write(task.payload(), task.header.offset)?,
        _ => {
            // A page that is written in part is read first. Ask for all of those side by side.
            for (offset, bytes) in task.extents().map_while(Result::ok) {
                let edges = [offset, offset + bytes.len() as u64];
                for edge in edges.into_iter().filter(|edge| edge % PAGE_BYTES != 0) {
                    file.advise(edge..edge + 1, Advice::Fetch);
                }
            }
            for (offset, bytes) in task.extents().map_while(Result::ok) {
                file.write(bytes, offset)?;
            }
        }
    }
    Ok(())
}
