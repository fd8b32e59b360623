//! Which numbered objects exist, without listing the pool.
//!
//! The index has one byte for each number. RADOS cannot change two objects at once, so whoever may
//! create, empty or remove an object first sets its byte to [`CHANGING`], and says what became of
//! it afterwards. A scan believes a byte that names a [`Presence`], and otherwise asks the object.
//! So a crash at any point costs later scans one question, and never gives them a wrong answer.
//!
//! The exception is the delete that [ends a series](xseg::ExtendedFlags::ENDS_SERIES). Its object is
//! struck out only afterwards, together with others; see [`removals`](crate::removals).

use std::ffi::CStr;
use std::ops::Range;

use arrayvec::ArrayVec;
use rustix::io::Result;
use xseg::payload::{Presence, PresenceMap};
use xseg::{Data, ObjectName};

use crate::error::{ATTEMPTS, Failure};
use crate::objects::{NO, YES, presence};
use crate::oid::{Oid, split_number};
use crate::rados::{Connection, Room};

/// How many numbers one object of the index covers.
pub(crate) const PAGE_BYTES: usize = 1 << 16;
const QUESTIONS_AT_ONCE: usize = 32;

/// An attribute of a page; see [`Entry::is_behind`].
const IS_BEHIND: &CStr = c"archip.behind";

const ABSENT: u8 = 0;
const EMPTY: u8 = b'E';
const DATA: u8 = b'D';
/// One change is under way, and only its maker may settle the entry.
const CHANGING: u8 = b'?';
/// A second change began before the first was settled. Neither can know which is applied last,
/// nor whether the other's maker is alive, so this stays for good.
const CONTESTED: u8 = b'!';

pub(crate) fn decode(byte: u8) -> Option<Presence> {
    match byte {
        ABSENT => Some(Presence::Absent),
        EMPTY => Some(Presence::Empty),
        DATA => Some(Presence::Data),
        _ => None,
    }
}

fn encode(presence: Presence) -> u8 {
    match presence {
        Presence::Absent => ABSENT,
        Presence::Empty => EMPTY,
        Presence::Data => DATA,
    }
}

/// The byte of one object.
#[derive(Debug)]
pub(crate) struct Entry<'a> {
    connection: &'a Connection,
    pub(crate) page: Oid,
    pub(crate) offset: u64,
}

impl<'a> Entry<'a> {
    /// `None` unless the object is numbered.
    pub(crate) fn of(connection: &'a Connection, name: &ObjectName) -> Option<Self> {
        let (prefix, number) = split_number(name)?;
        let page = Oid::index(&prefix, (number >> 16) as u16);
        Some(Self { connection, page, offset: u64::from(number as u16) })
    }

    pub(crate) async fn read(&self) -> Result<u8> {
        let mut byte = [ABSENT];
        self.connection.read(&self.page, self.offset, Data::from_slice(&mut byte)).await?;
        Ok(byte[0])
    }

    /// Makes scans ask the object. Returns whether the caller may [`settle`](Self::settle).
    pub(crate) async fn unsettle(&self, room: Room) -> std::result::Result<bool, Failure> {
        for _ in 0..ATTEMPTS {
            let old = self.read().await?;
            let new = if decode(old).is_some() { CHANGING } else { CONTESTED };
            if old == new || self.swap(old, new, room).await? {
                return Ok(new == CHANGING);
            }
        }
        Err(Failure::Contended)
    }

    pub(crate) async fn settle(&self, presence: Presence) -> Result<()> {
        self.swap(CHANGING, encode(presence), Room::Tried).await.map(drop)
    }

    async fn swap(&self, old: u8, new: u8, room: Room) -> Result<bool> {
        let change = self.connection.change().if_bytes(self.offset, &[old]);
        Ok(change.write_slice(self.offset, &[new]).attempt(&self.page, room).await?.is_some())
    }

    /// Whether this entry's page may list objects that have been removed for good.
    pub(crate) async fn is_behind(&self) -> Result<bool> {
        Ok(self.connection.has_attribute(&self.page, IS_BEHIND, YES).await? == Some(true))
    }

    pub(crate) async fn fall_behind(&self) -> Result<()> {
        let change = self.connection.change().if_exists().set_attribute(IS_BEHIND, YES);
        change.attempt(&self.page, Room::Taken).await.map(drop)
    }

    /// Enters the objects in `runs` of this entry's page as absent. They must be gone for good. With
    /// `catches_up`, they are the last that it is behind by.
    pub(crate) async fn strike(&self, runs: &[Range<usize>], catches_up: bool) -> Result<()> {
        static BLANK_PAGE: [u8; PAGE_BYTES] = [ABSENT; _];
        let change = runs.iter().fold(self.connection.change().if_exists(), |change, run| {
            change.write_slice(run.start as u64, &BLANK_PAGE[run.clone()])
        });
        let change = if catches_up { change.set_attribute(IS_BEHIND, NO) } else { change };
        change.attempt(&self.page, Room::Taken).await.map(drop)
    }

    /// Calls `found` with the offset of each object that the page of `name` lists, and that is gone.
    pub(crate) async fn find_gone(
        &self,
        name: &ObjectName,
        buffer: &mut [u8],
        found: impl Fn(usize),
    ) -> Result<()> {
        let (prefix, number) = split_number(name).expect("it has an entry");
        let page = self.connection.read(&self.page, 0, Data::from_slice(buffer)).await?;
        for (offset, &byte) in buffer[..page.map_or(0, |page| page.len)].iter().enumerate() {
            let number = number - self.offset as u32 + offset as u32;
            if let (EMPTY | DATA, Ok(name)) =
                (byte, ObjectName::numbered(prefix.namespace(), prefix.as_bytes(), number))
                && presence(self.connection, &Oid::object(&name)).await? == Presence::Absent
            {
                found(offset);
            }
        }
        Ok(())
    }

    /// Removes the entry's page if that has no object left.
    pub(crate) async fn sweep(&self, buffer: &mut [u8]) -> Result<()> {
        if let Some(found) = self.connection.read(&self.page, 0, Data::from_slice(buffer)).await?
            && buffer[..found.len].iter().all(|&byte| byte == ABSENT)
        {
            let change = self.connection.change().if_version(found.version).remove();
            change.attempt(&self.page, Room::Tried).await?;
        }
        Ok(())
    }
}

/// Adds to `presence_map` the objects that are `prefix` and one of `count` numbers from `first`.
pub(crate) async fn scan(
    connection: &Connection,
    prefix: &ObjectName,
    (first, count): (u64, usize),
    presence_map: PresenceMap<'_>,
    buffer: &mut [u8],
) -> Result<()> {
    let mut doubtful = ArrayVec::<_, QUESTIONS_AT_ONCE>::new();
    let mut done = 0;
    while done < count {
        let number = first + done as u64;
        let page = u16::try_from(number >> 16).expect("a valid scan ends at number 2^32");
        let (page, offset) = (Oid::index(prefix, page), number as u16);
        let bytes = &mut buffer[..(PAGE_BYTES - usize::from(offset)).min(count - done)];
        let found = connection.read(&page, offset.into(), Data::from_slice(bytes)).await?;
        for (index, &byte) in (done..).zip(&bytes[..found.map_or(0, |found| found.len)]) {
            match decode(byte) {
                Some(known) => presence_map.mark(index, known),
                None => doubtful.push(index),
            }
            if doubtful.is_full() {
                ask(connection, prefix, first, &doubtful.take(), presence_map).await?;
            }
        }
        done += bytes.len();
    }
    ask(connection, prefix, first, &doubtful, presence_map).await
}

/// Adds to `presence_map` what the objects at `indexes` say for themselves.
async fn ask(
    connection: &Connection,
    prefix: &ObjectName,
    first: u64,
    indexes: &[usize],
    presence_map: PresenceMap<'_>,
) -> Result<()> {
    let questions = indexes.iter().filter_map(|&index| {
        let number = (first + index as u64) as u32;
        let name = ObjectName::numbered(prefix.namespace(), prefix.as_bytes(), number).ok()?;
        Some((index, presence(connection, &Oid::object(&name))))
    });
    for (index, answer) in questions.collect::<ArrayVec<_, QUESTIONS_AT_ONCE>>() {
        presence_map.mark(index, answer.await?);
    }
    Ok(())
}
