//! The devices of one gateway, as other threads add and remove them.

use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::JoinHandle;

use parking_lot::Mutex;
use rustix::event::epoll;
use vlmcd::{Inquiries, Volumes};
use xseg::Waker;

use crate::connection_thread::ConnectionThread;
use crate::device::Device;
use crate::doorbell::Doorbell;
use crate::error::Error;
use crate::listener::Listener;

#[derive(Debug)]
struct Member {
    device: Arc<Device>,
    thread: JoinHandle<()>,
}

impl Member {
    /// Waits until the closed device's socket has been removed.
    fn join(self) {
        // The result is ignored: a thread that panicked has printed its message already.
        let _ = self.thread.join();
    }
}

#[derive(Debug)]
pub(crate) struct Group {
    /// By the device's index, which is its client number at the driver and its epoll token.
    members: Mutex<Box<[Option<Member>]>>,
    pub(crate) doorbell: Doorbell,
    pub(crate) inquiries: Inquiries,
    /// An epoll instance with every ring's kick eventfd. They are edge-triggered, so they never have to
    /// be read.
    pub(crate) kicks: Arc<OwnedFd>,
    /// Shutdown has begun, or the gateway is gone. It is set under the lock.
    is_closing: AtomicBool,
}

impl Group {
    pub(crate) fn new(capacity: usize, waker: Waker) -> Result<Self, Error> {
        let kicks = epoll::create(epoll::CreateFlags::CLOEXEC);
        Ok(Self {
            members: Mutex::new((0..capacity).map(|_| None).collect()),
            doorbell: Doorbell::new(waker.clone()),
            inquiries: Inquiries::new(waker),
            kicks: Arc::new(kicks.map_err(|errno| Error::Watch(errno.into()))?),
            is_closing: AtomicBool::new(false),
        })
    }

    /// Makes a device of `listener`, and starts its connection thread, which keeps `reserved` file
    /// descriptors for its front end.
    pub(crate) fn add(
        &self,
        listener: Listener,
        volumes: &Volumes,
        reserved: usize,
    ) -> Result<(), Error> {
        let mut members = self.members.lock();
        if self.is_closing() {
            return Err(vlmcd::Error::Stopping.into());
        }
        let index = members.iter().position(Option::is_none).ok_or(Error::TooManyDevices)?;
        let device = Arc::new(Device::new(index, listener, &self.doorbell, &self.inquiries));
        let thread = ConnectionThread::start(&device, volumes, &self.kicks, reserved);
        members[index] = Some(Member { device, thread: thread.map_err(Error::Watch)? });
        self.doorbell.ring();
        Ok(())
    }

    /// Closes the device at `path`, if there is one, and waits until its socket is gone. If it has a
    /// front end and `force` is not set, this does nothing and returns false.
    pub(crate) fn remove(&self, path: &Path, force: bool) -> bool {
        let mut members = self.members.lock();
        let is_at_path = |member: &Member| member.device.export.path() == path;
        let Some(slot) = members.iter_mut().find(|slot| slot.as_ref().is_some_and(is_at_path))
        else {
            return true;
        };
        let Some(member) = slot.take_if(|member| member.device.withdraw(force)) else {
            return false;
        };
        drop(members);
        self.doorbell.ring();
        member.join();
        true
    }

    pub(crate) fn find(&self, path: &Path) -> Option<Arc<Device>> {
        let members = self.members.lock();
        let mut devices = members.iter().flatten().map(|member| &member.device);
        devices.find(|device| device.export.path().as_os_str() == path.as_os_str()).cloned()
    }

    pub(crate) fn devices(&self) -> Vec<Arc<Device>> {
        self.members.lock().iter().flatten().map(|member| member.device.clone()).collect()
    }

    /// Calls `look` with each index, and its device if it has one.
    pub(crate) fn for_each_slot(&self, mut look: impl FnMut(usize, Option<&Arc<Device>>)) {
        for (index, slot) in self.members.lock().iter().enumerate() {
            look(index, slot.as_ref().map(|member| &member.device));
        }
    }

    /// Takes no more devices, and has the present ones refuse new front ends and requests.
    pub(crate) fn begin_closing(&self) {
        let members = self.members.lock();
        self.is_closing.store(true, SeqCst);
        members.iter().flatten().for_each(|member| member.device.begin_closing());
    }

    #[inline]
    pub(crate) fn is_closing(&self) -> bool {
        self.is_closing.load(SeqCst)
    }

    /// Whether shutdown has ended. Runners ask this in every round, so it allocates nothing.
    pub(crate) fn is_closed(&self) -> bool {
        self.is_closing() && self.members.lock().iter().flatten().all(|it| it.device.is_closed())
    }

    /// Waits for the connection threads. Their devices must have closed.
    pub(crate) fn join_all(&self) {
        let members = Vec::from_iter(self.members.lock().iter_mut().filter_map(Option::take));
        members.into_iter().for_each(Member::join);
    }
}

/// The groups of all gateways of one server.
#[derive(Debug, Default)]
pub(crate) struct Groups {
    pub(crate) list: Mutex<Vec<Arc<Group>>>,
}

impl Groups {
    pub(crate) fn all(&self) -> Vec<Arc<Group>> {
        self.list.lock().clone()
    }
}
