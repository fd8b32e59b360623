//! The cases. They are public only so that [`suite!`](crate::suite) can name them.

pub mod leases;
pub mod limits;
pub mod load;
pub mod objects;
pub mod reads;
pub mod scans;
pub mod writes;

use std::fmt;
use std::ops::{Deref, DerefMut};
use std::path::Path;

use xseg::{ObjectName, Op, Segment};

use crate::{Call, Client, Fixture, Kind};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;
const SECTOR_BYTES: u64 = 512;

pub fn run<F: Fixture>(start: impl FnOnce(&Path) -> F, case: fn(&mut Rig<'_>)) {
    let run_dir = tempfile::tempdir().expect("a run directory");
    let fixture = start(run_dir.path());
    let segment = Segment::open(&run_dir).expect("the segment");
    case(&mut Rig { client: Client::new(&segment, fixture.port()), fixture: &fixture });
}

/// A client of the peer under test.
pub struct Rig<'a> {
    client: Client,
    fixture: &'a dyn Fixture,
}

impl Rig<'_> {
    fn is_write_back(&self) -> bool {
        matches!(self.fixture.kind(), Kind::WriteBack(_))
    }

    /// Runs `look` against the store itself, around any cache.
    fn in_store<T>(&mut self, look: impl FnOnce(&mut Client) -> T) -> T {
        if let Kind::WriteThrough(store) | Kind::WriteBack(store) = self.fixture.kind() {
            self.client.target = store;
        }
        let seen = look(&mut self.client);
        self.client.target = self.fixture.port();
        seen
    }

    /// Asserts that `object` is `bytes` and then zeros: now, and in the store after a flush.
    #[track_caller]
    fn expect_whole(&mut self, object: &ObjectName, bytes: &[u8]) {
        let padded = [bytes, &[0; 8 * KIB]].concat();
        self.expect(object, 0, &padded);
        self.ok(Call::bare(Op::Flush));
        self.in_store(|store| store.expect(object, 0, &padded));
    }

    #[track_caller]
    fn expect_size(&mut self, object: &ObjectName, size: usize) {
        let (found, size) = (self.size(object).expect("the object exists"), size as u64);
        let most = if self.is_write_back() { size.next_multiple_of(SECTOR_BYTES) } else { size };
        assert!((size..=most).contains(&found), "{object:?} has {found} bytes, not {size}");
    }
}

impl Deref for Rig<'_> {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl DerefMut for Rig<'_> {
    fn deref_mut(&mut self) -> &mut Client {
        &mut self.client
    }
}

impl fmt::Debug for Rig<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.client.fmt(f)
    }
}

/// Does to `model` what a write does to an object.
fn patch(model: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    model.resize(model.len().max(offset + bytes.len()), 0);
    model[offset..][..bytes.len()].copy_from_slice(bytes);
}

/// Does to `model` what zeroing does to an object.
fn erase(model: &mut [u8], offset: usize, len: usize) {
    model.iter_mut().skip(offset).take(len).for_each(|byte| *byte = 0);
}

/// `len` bytes for a swap, with `token` at `offset`.
fn record(token: u64, offset: usize, len: usize) -> Vec<u8> {
    let mut bytes = crate::noise(token, len);
    patch(&mut bytes, offset, &token.to_le_bytes());
    bytes
}
