//! The file that says what a directory is, and which store.

use std::path::Path;

use xseg::Data;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::Error;
use crate::files::{Lock, Node, Open, optional};
use crate::place::{self, Place};
use crate::tree::Tree;

const MAGIC: [u8; 8] = *b"ARCHSTOR";
const VERSION: u32 = 1;

/// Every version begins with these fields, so a newer header can be told from a damaged one.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    magic: [u8; 8],
    version: U32,
    identity: U64,
    /// CRC-32 of all before it.
    checksum: U32,
}

const BYTES: usize = size_of::<Header>();
static_assertions::const_assert_eq!(BYTES, 24);

impl Header {
    fn new(version: u32, identity: u64) -> Self {
        let (version, identity) = (version.into(), identity.into());
        let mut this = Self { magic: MAGIC, version, identity, checksum: 0.into() };
        this.checksum = crc32fast::hash(&this.as_bytes()[..BYTES - size_of::<U32>()]).into();
        this
    }
}

fn decode(bytes: &[u8], path: &Path) -> Result<u64, Error> {
    let damaged = || Error::DamagedHeader(path.to_owned());
    let (header, rest) = Header::read_from_prefix(bytes).map_err(|_| damaged())?;
    let (version, identity) = (header.version.get(), header.identity.get());
    match version {
        _ if header.as_bytes() != Header::new(version, identity).as_bytes() => Err(damaged()),
        VERSION if rest.is_empty() && identity != 0 => Ok(identity),
        ..=VERSION => Err(damaged()),
        _ => Err(Error::NewerVersion { path: path.to_owned(), version }),
    }
}

/// The identity of the store in `root`, or `None` if none was ever made. `path` is for messages.
pub(crate) fn read(root: &impl Node, path: &Path) -> Result<Option<u64>, Error> {
    let failed = Error::of("read the header of", path);
    // Data is looked for first: a store that is being created gets its header before any.
    let exists = |name| optional(root.open(name, Open::Directory)).map(|found| found.is_some());
    let has_data = exists(place::OBJECTS).and_then(|found| Ok(found || exists(place::LEASES)?));
    let has_data = has_data.map_err(Error::of("look into", path))?;
    let Some(file) = optional(root.open(place::HEADER, Open::Read)).map_err(&failed)? else {
        return if has_data { Err(Error::MissingHeader(path.to_owned())) } else { Ok(None) };
    };
    let mut bytes = [0; BYTES + 1];
    let len = file.read(Data::from_slice(&mut bytes), 0).map_err(&failed)?;
    decode(&bytes[..len], path).map(Some)
}

/// Makes `root` a store unless it is one, and returns its identity once that is durable.
pub(crate) fn establish(root: &impl Node, path: &Path) -> Result<u64, Error> {
    let failed = Error::of("write to", path);
    let place = Place::header();
    let clerk = Tree::open(root, 1).and_then(|tree| tree.clerk()).map_err(&failed)?;
    let _guard = clerk.lock(place.key(), Lock::Exclusive).map_err(&failed)?;
    if let Some(identity) = read(root, path)? {
        return clerk.settle(&place).map(|_| identity).map_err(failed);
    }
    let mut random = [0; 8];
    rustix::rand::getrandom(&mut random, rustix::rand::GetRandomFlags::empty()).map_err(&failed)?;
    let identity = u64::from_le_bytes(random).max(1);
    let mut header = Header::new(VERSION, identity);
    let bytes = Data::from_slice(header.as_mut_bytes());
    clerk.replace(&place, |file| file.write(bytes, 0)).map(|_| identity).map_err(failed)
}
