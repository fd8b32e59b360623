//! The file that says what a directory is, and which store.

use std::path::Path;

use frame::Format;
use xseg::Data;

use crate::Error;
use crate::files::{Lock, Node, Open, optional};
use crate::place::{self, Place};
use crate::tree::Tree;

/// The body is the store's identity, which is never 0.
const FORMAT: Format = Format::new(*b"ARCHSTOR", 1);
/// The file of every version begins with a frame of this length, so a newer header can be told from
/// a damaged one. In this version nothing follows the frame.
const BYTES: usize = FORMAT.frame_len(size_of::<u64>());
static_assertions::const_assert_eq!(BYTES, 24);

fn decode(bytes: &[u8], path: &Path) -> Result<u64, Error> {
    let damaged = || Error::DamagedHeader(path.to_owned());
    let (frame, rest) = bytes.split_at_checked(BYTES).ok_or_else(damaged)?;
    let body = FORMAT.decode(frame).map_err(|error| match error {
        frame::Error::NewerVersion(version) => {
            Error::NewerVersion { path: path.to_owned(), version }
        }
        _ => damaged(),
    })?;
    let identity = u64::from_le_bytes(body.try_into().map_err(|_| damaged())?);
    if rest.is_empty() && identity != 0 { Ok(identity) } else { Err(damaged()) }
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
    let tree = Tree::open(root, 1).and_then(|tree| tree.handle()).map_err(&failed)?;
    let _guard = tree.lock(place.key(), Lock::Exclusive).map_err(&failed)?;
    if let Some(identity) = read(root, path)? {
        return tree.settle(&place).map(|_| identity).map_err(failed);
    }
    let mut random = [0; 8];
    rustix::rand::getrandom(&mut random, rustix::rand::GetRandomFlags::empty()).map_err(&failed)?;
    let identity = u64::from_le_bytes(random).max(1);
    let mut header = FORMAT.encode(&identity.to_le_bytes());
    let bytes = Data::from_slice(&mut header);
    tree.replace(&place, |file| file.write(bytes, 0)).map(|_| identity).map_err(failed)
}
