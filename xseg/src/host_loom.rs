//! The operating system as loom sees it: words on the heap, no buffers, and sleeps with no time
//! limit, so that a lost wake-up is a deadlock.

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
    bells: Vec<AtomicBool>,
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
            bells: (0..geometry.ports).map(|_| AtomicBool::new(false)).collect(),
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

    pub(crate) fn wait(&self, port: Option<PortId>, alarm: &Alarm, _: Duration) {
        let mut guard = self.sleepers.0.lock().unwrap();
        let rung = || port.is_some_and(|port| self.bells[port.index()].swap(false, SeqCst));
        while !rung() && !alarm.0.swap(false, SeqCst) {
            guard = self.sleepers.1.wait(guard).unwrap();
        }
    }
}

#[derive(Debug)]
pub(crate) struct Alarm(AtomicBool, Arc<Sleepers>);

impl Alarm {
    pub(crate) fn new(host: &Host) -> Result<Self, Error> {
        Ok(Self(AtomicBool::new(false), host.sleepers.clone()))
    }

    pub(crate) fn ring(&self) {
        self.1.ring(&self.0);
    }
}
