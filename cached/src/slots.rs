//! Work that has to wait, stored under its request's id, so that there is always room for it.

use std::ops::Range;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use parking_lot::Mutex;
use xcache::Handle;
use xseg::Request;

/// A request, and how far it has got. A read-ahead is a task too, with a request of the cache's own.
///
/// A task that waits for memory keeps no hold on its object, and starts again from the index with
/// its cursor. So no shortage can deadlock, and a request may be larger than the cache.
#[derive(Debug)]
pub(crate) struct Task {
    pub(crate) request: Request,
    /// The offset in the object up to which it has been served.
    pub(crate) cursor: u32,
    /// For a write: the offset up to which it has been sent to the standby.
    pub(crate) mirrored: u32,
    /// How many of its bytes it had to ask the store for.
    pub(crate) missed: u32,
    pub(crate) detour: Option<Detour>,
    pub(crate) awaits: Awaits,
    /// It has been to its object before.
    pub(crate) seen: bool,
    pub(crate) is_read_ahead: bool,
    /// It has waited for a round while none was under way, so any round from now on began after it.
    pub(crate) precedes_rounds: bool,
    /// It is a read-ahead that has found its object to exist.
    pub(crate) has_probed: bool,
    /// The source of its object's copy turned out to be reclaimed.
    pub(crate) source_gone: bool,
}

/// A read that is being served, up to `end`, from the source of its object's copy.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Detour {
    pub(crate) end: u32,
    pub(crate) epoch: u64,
}

/// Whose failure is a parked task's failure too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Awaits {
    Nothing,
    /// The load that it sent, by request id.
    Load(u32),
    Round,
}

impl Task {
    #[inline]
    pub(crate) fn new(request: Request) -> Self {
        Self {
            cursor: request.header().offset as u32,
            request,
            mirrored: 0,
            missed: 0,
            detour: None,
            awaits: Awaits::Nothing,
            seen: false,
            is_read_ahead: false,
            precedes_rounds: false,
            has_probed: false,
            source_gone: false,
        }
    }

    #[inline]
    pub(crate) fn range(&self) -> Range<u32> {
        bytes_of(&self.request)
    }
}

/// The bytes of a read, write, zero or prefetch, which xseg has checked to fit an object.
#[inline]
pub(crate) fn bytes_of(request: &Request) -> Range<u32> {
    let header = request.header();
    header.offset as u32..header.offset as u32 + header.len
}

/// A request at the store or the standby, on behalf of an object.
#[derive(Debug)]
pub(crate) struct Flight {
    pub(crate) object: Handle,
    pub(crate) purpose: Purpose,
    /// The bytes that it concerns, in whole sectors.
    pub(crate) range: Range<u32>,
    pub(crate) sent: Instant,
    /// Its session has ended, and its one [`GiveUp`](crate::visit::Job::GiveUp) is on the way.
    pub(crate) is_stranded: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    Load,
    /// A client's change, passed on. With `keep`, what it writes is cached afterwards.
    Direct {
        keep: bool,
    },
    /// A round's copy.
    Copy,
    /// A round's data; `aside` if it goes to where fenced data is kept.
    WriteBack {
        aside: bool,
    },
    /// A write's sectors, for the standby.
    Mirror,
    /// A round's sectors, for the standby to drop.
    Forget,
}

impl Purpose {
    pub(crate) fn is_for_standby(self) -> bool {
        matches!(self, Self::Mirror | Self::Forget)
    }
}

/// A first-in, first-out list of slots. Links are an id plus one, or 0.
#[derive(Debug, Default)]
pub(crate) struct Chain {
    head: u32,
    tail: u32,
}

impl Chain {
    pub(crate) fn is_empty(&self) -> bool {
        self.head == 0
    }
}

pub(crate) struct Slots<T> {
    values: Box<[Mutex<Option<T>>]>,
    /// Guarded by whatever guards the chain.
    links: Box<[AtomicU32]>,
}

impl<T> Slots<T> {
    pub(crate) fn new(count: usize) -> Self {
        let values = (0..count).map(|_| Mutex::new(None)).collect();
        Self { values, links: (0..count).map(|_| AtomicU32::new(0)).collect() }
    }

    pub(crate) fn put(&self, id: u32, value: T) {
        *self.values[id as usize].lock() = Some(value);
    }

    pub(crate) fn take(&self, id: u32) -> Option<T> {
        self.values[id as usize].lock().take()
    }

    pub(crate) fn peek<R>(&self, id: u32, look: impl FnOnce(&T) -> R) -> Option<R> {
        self.update(id, |value| look(value))
    }

    pub(crate) fn update<R>(&self, id: u32, change: impl FnOnce(&mut T) -> R) -> Option<R> {
        self.values[id as usize].lock().as_mut().map(change)
    }

    pub(crate) fn all_ids(&self) -> Range<u32> {
        0..self.values.len() as u32
    }

    pub(crate) fn push(&self, chain: &mut Chain, id: u32, value: T) {
        self.put(id, value);
        self.links[id as usize].store(0, Relaxed);
        self.link_after(chain, chain.tail, id + 1);
        chain.tail = id + 1;
    }

    pub(crate) fn pop(&self, chain: &mut Chain) -> Option<T> {
        self.remove(chain, chain.head.checked_sub(1)?)
    }

    pub(crate) fn remove(&self, chain: &mut Chain, id: u32) -> Option<T> {
        self.ids(chain).find(|&other| other == id)?;
        let before = self.ids(chain).take_while(|&other| other != id).last().map_or(0, |at| at + 1);
        self.link_after(chain, before, self.links[id as usize].load(Relaxed));
        if chain.tail == id + 1 {
            chain.tail = before;
        }
        self.take(id)
    }

    pub(crate) fn ids(&self, chain: &Chain) -> impl Iterator<Item = u32> + use<'_, T> {
        let next = |&id: &u32| self.links[id as usize].load(Relaxed).checked_sub(1);
        std::iter::successors(chain.head.checked_sub(1), next)
    }

    fn link_after(&self, chain: &mut Chain, before: u32, link: u32) {
        match before.checked_sub(1) {
            Some(before) => self.links[before as usize].store(link, Relaxed),
            None => chain.head = link,
        }
    }
}
