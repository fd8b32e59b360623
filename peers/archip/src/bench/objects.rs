//! The bench's own objects, and the record through which they are found again.
//!
//! A run stores its record before its first object and deletes it after its last. The record is
//! named after the run directory and the bench's port, so whoever holds that port next finds it,
//! even after a power cut. Holding the port also proves that the run is over, and the port sends
//! nothing until the dead run's last write has completed.

use std::path::Path;

use anyhow::{Context, Result};
use frame::Format;
use xseg::{Fault, Header, Namespace, ObjectName, Op, Request};
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::link::{Link, SLOTS, Step, Target};
use super::{MAX_OBJECTS, progress};

const FORMAT: Format = Format::new(*b"ARCHBNCH", 1);

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Record {
    magic_and_version: [u8; FORMAT.body_offset()],
    count: U32,
    run: U64,
    /// The port that the objects were sent to, padded with zeros.
    port: [u8; 32],
    checksum: [u8; 4],
}

impl Record {
    const BYTES: usize = size_of::<Self>();

    fn new(count: u32, run: u64, port: &str) -> Self {
        let mut record = Self { count: count.into(), run: run.into(), ..Self::new_zeroed() };
        record.port[..port.len()].copy_from_slice(port.as_bytes());
        FORMAT.seal(record.as_mut_bytes());
        record
    }

    fn is_sound(&self) -> bool {
        FORMAT.decode(self.as_bytes()).is_ok() && u64::from(self.count.get()) <= MAX_OBJECTS
    }
}

/// One run's numbered objects.
pub(super) struct Objects {
    /// As long as a volume's, which starts with a hexadecimal number and so is never the same.
    prefix: String,
    count: u64,
}

impl Objects {
    fn new(record: &Record) -> Self {
        Self { prefix: format!("bench-{:010x}.", record.run), count: record.count.get().into() }
    }

    #[inline]
    pub(super) fn name(&self, number: u32) -> ObjectName {
        ObjectName::numbered(Namespace::DATA, self.prefix.as_bytes(), number)
            .expect("the prefix is short")
    }

    /// Waits until the store has them all. Unlike a flush, asking for an object's size writes back
    /// that object alone.
    pub(super) fn store(&self, link: &mut Link, target: &Target) -> Result<()> {
        self.tell_each(link, target, Op::Info, "storing")
            .context("cannot store the bench's objects")
    }

    fn tell_each(&self, link: &mut Link, target: &Target, op: Op, doing: &str) -> Result<()> {
        // Read-ahead may have brought the one after the last into a cache.
        let count = self.count + 1;
        let (bar, shutdown, mut failure) = (progress(doing, count), link.shutdown.clone(), None);
        let prepare = |number, request: &mut Request| {
            request.set(Header::new(op), &self.name(number as u32));
            if op != Op::Delete && shutdown.is_requested() { Step::End } else { Step::Send }
        };
        link.each(target, (count, 0), prepare, |_, _, outcome| {
            failure = failure.or(outcome.err().filter(|&fault| fault != Fault::NotFound));
            bar.inc(1);
        })?;
        failure.map_or(Ok(()), |fault| Err(fault.into()))
    }
}

/// The records of one run directory's benches, in the store behind `target`.
pub(super) struct Registry<'a> {
    target: &'a Target,
    prefix: String,
}

impl<'a> Registry<'a> {
    pub(super) fn new(run_dir: &Path, target: &'a Target) -> Result<Self> {
        let holder = lease::holder_name(run_dir)?;
        let hash = siphasher::sip::SipHasher13::new().hash(holder.as_bytes());
        Ok(Self { target, prefix: format!("bench-{hash:016x}.") })
    }

    /// No cache keeps the maps' namespace, so a record reads the same through every port.
    fn name(&self, slot: usize) -> ObjectName {
        ObjectName::numbered(Namespace::MAPS, self.prefix.as_bytes(), slot as u32)
            .expect("the prefix is short")
    }

    /// The records that `slots` have.
    fn read(&self, link: &mut Link, slots: &[usize]) -> Result<Vec<(usize, Record)>> {
        let (mut found, mut failure) = (Vec::new(), None);
        let prepare = |index, request: &mut Request| {
            let header = Header::new(Op::Read).range(0, Record::BYTES as u32);
            request.set(header, &self.name(slots[index as usize]));
            Step::Send
        };
        let shape = (slots.len() as u64, Record::BYTES);
        link.each(self.target, shape, prepare, |index, request, outcome| {
            let record: Record =
                zerocopy::transmute!(request.data().read_array::<{ Record::BYTES }>());
            failure = failure.or(outcome.err());
            found.extend(record.is_sound().then_some((slots[index as usize], record)));
        })?;
        let port = &self.target.name;
        failure
            .map_or(Ok(found), Err)
            .with_context(|| format!("cannot read objects from port {port}"))
    }

    fn change(&self, link: &mut Link, op: Op, bytes: &[u8]) -> Result<()> {
        let (name, mut result) = (self.name(link.slot), Ok(0));
        let prepare = |_, request: &mut Request| {
            request.set(Header::new(op).range(0, bytes.len() as u32), &name);
            request.data().write(bytes);
            Step::Send
        };
        link.each(self.target, (1, bytes.len()), prepare, |_, _, outcome| result = outcome)?;
        Ok(result.map(drop)?)
    }

    /// Names `count` objects that have never existed, as those of the link's run.
    pub(super) fn create(&self, link: &mut Link, count: u64) -> Result<Objects> {
        let port = &self.target.name;
        let record = Record::new(count as u32, fastrand::u64(..1 << 40), port);
        self.change(link, Op::Write, record.as_bytes())
            .with_context(|| format!("cannot create objects through port {port}"))?;
        Ok(Objects::new(&record))
    }

    /// Removes the objects of the last run on the link's port, if it left any.
    pub(super) fn remove(&self, link: &mut Link) -> Result<()> {
        let Some((_, record)) = self.read(link, &[link.slot])?.pop() else { return Ok(()) };
        // Going around a cache would leave the objects in it.
        let port = String::from_utf8_lossy(&record.port);
        let port = Target::alive(&link.segment, port.trim_end_matches('\0'));
        let through = port.as_ref().unwrap_or(self.target);
        Objects::new(&record)
            .tell_each(link, through, Op::Delete, "removing")
            .and_then(|()| self.change(link, Op::Delete, &[]))
            .context("cannot remove the bench's objects, which are left to the next bench")
    }

    /// Removes what every bench that is no longer running has left.
    pub(super) fn sweep(&self, link: &mut Link) -> Result<()> {
        for (slot, _) in self.read(link, &Vec::from_iter(0..SLOTS))? {
            let Link { segment, timeout, shutdown, .. } = &*link;
            if slot == link.slot {
                self.remove(link)?;
            } else if let Some(mut heir) =
                Link::bind(segment, slot, Record::BYTES, *timeout, shutdown)?
            {
                self.remove(&mut heir)?;
            }
        }
        Ok(())
    }
}

#[test]
fn a_record_has_the_bytes_that_the_first_release_stored() {
    let head = b"ARCHBNCH\x01\0\0\0\x03\0\0\0\x05\0\0\0\0\0\0\0filed";
    let stored = [&head[..], &[0; 27], &0x8d5a_40ae_u32.to_le_bytes()].concat();
    let mut record = Record::new(3, 5, "filed");
    assert_eq!(record.as_bytes(), stored);
    assert!(record.is_sound());
    record.run = 6.into();
    assert!(!record.is_sound());
}
