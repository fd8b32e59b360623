//! A small object that is only ever replaced whole, by compare-and-swap.
//!
//! It is stored as a [`frame`]: a magic number, a version, a body, and the CRC-32 of those.

use frame::Format;
use xseg::{Data, Fault};

use crate::error::Failure;
use crate::oid::Oid;
use crate::rados::{Change, Connection, Room};

const VERSION: u32 = 1;
const MAX_BYTES: usize = 64 << 10;

pub(crate) type Magic = [u8; 8];

/// A record as it was when it was read.
#[derive(Debug)]
pub(crate) struct Record<'a> {
    connection: &'a Connection,
    oid: &'a Oid,
    magic: Magic,
    /// The object's version in RADOS, and the body.
    found: Option<(u64, Vec<u8>)>,
}

impl<'a> Record<'a> {
    pub(crate) async fn read(
        connection: &'a Connection,
        oid: &'a Oid,
        magic: Magic,
    ) -> Result<Self, Failure> {
        let mut bytes = vec![0; MAX_BYTES];
        let found = match connection.read(oid, 0, Data::from_slice(&mut bytes)).await? {
            Some(found) => Some((found.version, unseal(&bytes[..found.len], magic)?.to_vec())),
            None => None,
        };
        Ok(Self { connection, oid, magic, found })
    }

    /// `None` if there is no such object.
    pub(crate) fn body(&self) -> Option<&[u8]> {
        self.found.as_ref().map(|(_, body)| &body[..])
    }

    /// Returns false, and changes nothing, if the record has changed since it was read.
    pub(crate) async fn replace(&self, body: &[u8]) -> Result<bool, Failure> {
        let bytes = seal(body, self.magic);
        // A longer one would be read in part, and so count as damaged for good.
        if bytes.len() > MAX_BYTES {
            return Err(Failure::Crowded);
        }
        // The checksum must stay at the end, so a record cannot be padded as in `overwrite`. The
        // faults that it avoids need an object that does not shrink, or is later written in part.
        let change = match self.body().is_some_and(|old| body.len() < old.len()) {
            true => self.if_unchanged().write_whole(&bytes),
            false => self.if_unchanged().write_slice(0, &bytes),
        };
        Ok(change.attempt(self.oid, Room::Taken).await?.is_some())
    }

    /// Like [`replace`](Self::replace).
    pub(crate) async fn remove(&self) -> Result<bool, Failure> {
        Ok(self.if_unchanged().remove().attempt(self.oid, Room::Tried).await?.is_some())
    }

    fn if_unchanged(&self) -> Change<'a> {
        match self.found {
            Some((version, _)) => self.connection.change().if_exists().if_version(version),
            None => self.connection.change().create_new(),
        }
    }
}

fn seal(body: &[u8], magic: Magic) -> Vec<u8> {
    Format::new(magic, VERSION).encode(body)
}

fn unseal(bytes: &[u8], magic: Magic) -> Result<&[u8], Failure> {
    Format::new(magic, VERSION).decode(bytes).map_err(|error| match error {
        frame::Error::NewerVersion(version) => Failure::NewerVersion(version),
        _ => Fault::Damaged.into(),
    })
}

#[test]
fn a_newer_version_is_told_from_damage() {
    let read = |version| {
        unseal(&Format::new(*b"ARCHTEST", version).encode(b"body"), *b"ARCHTEST").map(drop)
    };
    assert_eq!(read(2), Err(Failure::NewerVersion(2)));
    assert_eq!(read(0), Err(Fault::Damaged.into()));
}

#[test]
fn any_damage_is_noticed() {
    let sealed = seal(b"body", *b"ARCHTEST");
    assert_eq!(unseal(&sealed, *b"ARCHTEST"), Ok(&b"body"[..]));
    assert!(unseal(&sealed, *b"ARCHELSE").is_err());
    for place in 0..sealed.len() {
        let mut flipped = sealed.clone();
        flipped[place] ^= 2;
        for bytes in [&flipped[..], &sealed[..place]] {
            assert_eq!(unseal(bytes, *b"ARCHTEST"), Err(Fault::Damaged.into()));
        }
    }
}
