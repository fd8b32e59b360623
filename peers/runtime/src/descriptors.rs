//! Dividing the process's limit on open files, so that clients never take what the store needs.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use rustix::process::{Resource, getrlimit};

/// For what is opened late or briefly: other ports' doorbells, the port of `archip cache warm`, and
/// a connection being turned away.
const SLACK: usize = 12;
/// A thread of filed has three files open at most, beside its lock file. One more is a margin.
const FILES_PER_STORE_THREAD: usize = 4;

/// How many descriptors the gateways' clients may have, and how many they do.
static CLIENT_ROOM: AtomicUsize = AtomicUsize::new(0);
static CLIENT_USE: AtomicUsize = AtomicUsize::new(0);

fn limit() -> usize {
    getrlimit(Resource::Nofile).current.map_or(usize::MAX, |limit| limit as usize)
}

/// Something that needs descriptors, and of which there are fewer under a low `ulimit -n`. Each is
/// at its most under a limit of 2,048.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DescriptorUse {
    /// The threads of filed: 2 to 32.
    StoreThreads,
    /// Connections to the control socket: 2 to 64.
    Commands,
    /// Connections to the metrics port: 2 to 32.
    Scrapes,
    /// NBD clients that are being told that there is no room for them: 2 to 32.
    Refusals,
}

impl DescriptorUse {
    /// How many there may be at once.
    pub fn max(self) -> usize {
        let (divisor, most) = match self {
            Self::StoreThreads => (32, 32),
            Self::Commands => (32, 64),
            Self::Scrapes | Self::Refusals => (64, 32),
        };
        (limit() / divisor).clamp(2, most)
    }
}

/// The right of a gateway's client to keep some descriptors open. Dropping it gives them back.
#[derive(Debug, Default)]
pub struct ClientDescriptors(usize);

impl ClientDescriptors {
    /// Works out how many descriptors all clients may have together, and returns that. It is what
    /// the limit leaves after those open now, the store's, and every [`DescriptorUse`]. Call it when
    /// the process has opened what it keeps open.
    pub fn survey() -> usize {
        use DescriptorUse::*;
        let limit = limit();
        let open = std::fs::read_dir("/proc/self/fd").map_or(limit / 4, Iterator::count);
        // librados opens a socket to each OSD when it first needs it.
        let store = (FILES_PER_STORE_THREAD * StoreThreads.max()).max(limit / 8);
        let connections = Commands.max() + Scrapes.max() + Refusals.max();
        let room = limit.saturating_sub(open + store + connections + SLACK);
        CLIENT_ROOM.store(room, SeqCst);
        room
    }

    /// Changes this client's share to `count`. Returns false, and changes nothing, if that is more
    /// than it has and than the other clients leave.
    pub fn resize(&mut self, count: usize) -> bool {
        let change = |used: usize| {
            let total = used - self.0 + count;
            (count <= self.0 || total <= CLIENT_ROOM.load(SeqCst)).then_some(total)
        };
        CLIENT_USE.fetch_update(SeqCst, SeqCst, change).map(|_| self.0 = count).is_ok()
    }
}

impl Drop for ClientDescriptors {
    fn drop(&mut self) {
        CLIENT_USE.fetch_sub(self.0, SeqCst);
    }
}
