//! The operating system as loom sees it: words on the heap, no buffers, and sleeps with no time
//! limit, so that a lost wake-up is a deadlock.

use std::os::fd::BorrowedFd;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use loom::sync::{Condvar, Mutex};

use crate::sync::AtomicU64;
use crate::{Data, Error, Geometry, PortId};

#[derive(Debug)]
pub(crate) struct Host {
    geometry: Geometry,
    words: Vec<AtomicU64>,
    directory: Arc<AtomicBool>,
    alive: Vec<Arc<AtomicBool>>,
    bells: Vec<Arc<AtomicBool>>,
    sleepers: Arc<Sleepers>,
}

#[derive(Debug)]
struct Sleepers(Mutex<()>, Condvar);

impl Sleepers {
    fn ring(&self, flag: &AtomicBool) {
        let _guard = self.0.lock().unwrap();
        flag.store(true, SeqCst);
        self.1.notify_all();
    }
}

#[derive(Debug)]
pub(crate) struct Lock(Arc<AtomicBool>);

impl Lock {
    fn take(flag: &Arc<AtomicBool>) -> Option<Self> {
        (!flag.swap(true, SeqCst)).then(|| Self(flag.clone()))
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        self.0.store(false, SeqCst);
    }
}

impl Host {
    pub(crate) fn open(_: &Path, geometry: Geometry) -> Result<Self, Error> {
        Ok(Self {
            geometry,
            words: (0..geometry.control_words()).map(|_| AtomicU64::new(0)).collect(),
            directory: Arc::default(),
            alive: (0..geometry.ports).map(|_| Arc::default()).collect(),
            bells: (0..geometry.ports).map(|_| Arc::default()).collect(),
            sleepers: Arc::new(Sleepers(Mutex::new(()), Condvar::new())),
        })
    }

    pub(crate) fn geometry(&self) -> Geometry {
        self.geometry
    }

    pub(crate) fn words(&self) -> &[AtomicU64] {
        &self.words
    }

    pub(crate) fn data(&self, _: usize, _: usize) -> Data<'_> {
        // SAFETY: a view of no bytes needs no memory.
        unsafe { Data::from_raw(std::ptr::NonNull::dangling(), 0) }
    }

    pub(crate) fn lock_directory(&self) -> Result<Lock, Error> {
        loop {
            match self.try_lock_directory() {
                Some(lock) => return Ok(lock),
                None => loom::thread::yield_now(),
            }
        }
    }

    pub(crate) fn try_lock_directory(&self) -> Option<Lock> {
        Lock::take(&self.directory)
    }

    pub(crate) fn claim(&self, port: PortId) -> Result<Option<Lock>, Error> {
        Ok(Lock::take(&self.alive[port.index()]))
    }

    pub(crate) fn is_alive(&self, port: PortId) -> bool {
        self.alive[port.index()].load(SeqCst)
    }

    pub(crate) fn reserve(&self, _: PortId, _: usize) -> Result<(), Error> {
        Ok(())
    }

    pub(crate) fn release(&self, _: PortId) {}

    pub(crate) fn ring(&self, port: PortId) {
        self.sleepers.ring(&self.bells[port.index()]);
    }

    pub(crate) fn silence(&self, port: PortId) {
        self.bells[port.index()].store(false, SeqCst);
    }

    pub(crate) fn keep_address(&self, _: PortId) -> bool {
        true
    }

    pub(crate) fn unless_address_is_kept(&self, _: PortId, _: impl FnOnce()) {}

    pub(crate) fn is_address_kept_elsewhere(&self, _: PortId) -> bool {
        true
    }
}

#[derive(Debug)]
pub(crate) struct Alarm(Arc<AtomicBool>, Arc<Sleepers>);

impl Alarm {
    pub(crate) fn new(host: &Host) -> Result<Self, Error> {
        Ok(Self(Arc::default(), host.sleepers.clone()))
    }

    pub(crate) fn ring(&self) {
        self.1.ring(&self.0);
    }

    pub(crate) fn silence(&self) {
        self.0.store(false, SeqCst);
    }
}

/// The doorbells and alarms of `N` endpoints, all of one segment.
pub(crate) struct Sleep<const N: usize> {
    flags: [[Option<Arc<AtomicBool>>; 2]; N],
    sleepers: Option<Arc<Sleepers>>,
}

impl<const N: usize> Sleep<N> {
    pub(crate) fn new() -> Self {
        Self { flags: [const { [None, None] }; N], sleepers: None }
    }

    pub(crate) fn watch(&mut self, index: usize, host: &Host, bell: Option<PortId>, alarm: &Alarm) {
        self.flags[index] = [bell.map(|it| host.bells[it.index()].clone()), Some(alarm.0.clone())];
        self.sleepers = Some(host.sleepers.clone());
    }

    pub(crate) fn watch_descriptor(&mut self, _: usize, _: BorrowedFd<'_>) {}

    pub(crate) fn wait(self, _: Option<Duration>) -> [[bool; 2]; N] {
        let is_set =
            |flag: &Option<Arc<AtomicBool>>| flag.as_ref().is_some_and(|it| it.load(SeqCst));
        let Sleepers(lock, rung) = &*self.sleepers.expect("it watches an endpoint");
        let mut guard = lock.lock().unwrap();
        while !self.flags.as_flattened().iter().any(is_set) {
            guard = rung.wait(guard).unwrap();
        }
        self.flags.each_ref().map(|flags| flags.each_ref().map(is_set))
    }
}
