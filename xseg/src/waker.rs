//! Waking an endpoint's thread from within its process.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use crate::host::Alarm;
use crate::sync::AtomicU64;

const ASLEEP: u64 = 1;
const NOTIFIED: u64 = 2;

#[derive(Debug, Default)]
struct Shared {
    state: AtomicU64,
    /// The endpoint owns its alarm, so that the descriptor closes with it. The waker can then serve
    /// another of the port's endpoints.
    alarm: Mutex<Weak<Alarm>>,
}

/// Makes the thread of one [`Endpoint`](crate::Endpoint) poll again, for work that does not come
/// through the segment. It costs a system call only if that thread sleeps.
///
/// Once its endpoint has been dropped, it wakes nobody, or needlessly wakes a later one of the port.
///
/// # Examples
/// ```
#[doc = include_str!("example_ports.txt")]
/// let (jobs, inbox) = std::sync::mpsc::channel();
/// let waker = server.waker();
/// std::thread::spawn(move || {
///     jobs.send("reload").unwrap();
///     waker.wake();
/// });
/// while inbox.try_recv().is_err() {
///     server.wait(std::time::Duration::MAX);
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Waker(Arc<Shared>);

impl Waker {
    pub(crate) fn new() -> Self {
        Self(Arc::default())
    }

    /// Makes this the waker of the endpoint that has `alarm`, unless another endpoint still has it.
    pub(crate) fn claim(&self, alarm: &Arc<Alarm>) -> bool {
        let mut current = self.alarm();
        let is_free = current.strong_count() == 0;
        if is_free {
            *current = Arc::downgrade(alarm);
        }
        is_free
    }

    /// Ends the thread's sleep, or cancels its next one. It then sees all written before this.
    pub fn wake(&self) {
        // The Acquire puts this ring after the sleeper's last silencing of its alarm.
        // No model can tell that half: the alarm is the kernel's.
        if self.0.state.fetch_or(NOTIFIED, AcqRel) == ASLEEP {
            let alarm = self.alarm().upgrade();
            alarm.inspect(|alarm| alarm.ring());
        }
    }

    pub(crate) fn is_asleep(&self) -> bool {
        self.0.state.load(Relaxed) == ASLEEP
    }

    /// Returns false if a wake-up came first.
    pub(crate) fn lie_down(&self) -> bool {
        // No model can tell the Release, which pairs with the Acquire in `wake`.
        self.0.state.swap(ASLEEP, AcqRel) & NOTIFIED == 0
    }

    pub(crate) fn get_up(&self) {
        self.0.state.swap(0, Acquire);
    }

    fn alarm(&self) -> MutexGuard<'_, Weak<Alarm>> {
        self.0.alarm.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
