//! One sync of a directory for all the threads that wait for it.

use parking_lot::{Condvar, Mutex, MutexGuard};
use rustix::io::{Errno, Result};

use crate::files::Node;

/// The threads that are waiting on one directory.
#[derive(Clone, Copy, Debug, Default)]
struct Group {
    directory: (u64, u64),
    members: usize,
    /// Syncs run one at a time, so `started` is `finished` or one more.
    started: u64,
    finished: u64,
}

#[derive(Debug)]
struct State {
    groups: Box<[Group]>,
    failures: u64,
    last_error: Errno,
}

/// How many syncs had failed, read before a directory is changed. A sync that fails may throw away
/// any change made before it ends, also one whose author has not asked for a sync yet, and the next
/// sync would not say so. Comparing the count afterwards shows that.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FailureCount {
    failures: u64,
}

#[derive(Debug)]
pub(crate) struct DirectorySyncs {
    state: Mutex<State>,
    finished: Condvar,
}

impl DirectorySyncs {
    /// For up to `threads` callers at once.
    pub(crate) fn new(threads: usize) -> Self {
        let groups = vec![Group::default(); threads].into();
        let state = State { groups, failures: 0, last_error: Errno::IO };
        Self { state: Mutex::new(state), finished: Condvar::new() }
    }

    pub(crate) fn failure_count(&self) -> FailureCount {
        FailureCount { failures: self.state.lock().failures }
    }

    /// Makes what was done to `directory` since `before` was read durable. It fails if the sync of
    /// any directory has failed since: that is rare, and errs on the safe side.
    pub(crate) fn sync(&self, directory: &impl Node, before: FailureCount) -> Result<()> {
        let id = directory.stat()?.id;
        let mut state = self.state.lock();
        let index = state.join(id);
        // A sync that is already running may have missed the caller's change.
        let needed = state.groups[index].started + 1;
        while state.groups[index].finished < needed {
            let group = &mut state.groups[index];
            if group.started > group.finished {
                self.finished.wait(&mut state);
                continue;
            }
            group.started += 1;
            if let Err(errno) = MutexGuard::unlocked(&mut state, || directory.sync_dir()) {
                state.failures += 1;
                state.last_error = errno;
            }
            state.groups[index].finished += 1;
            self.finished.notify_all();
        }
        state.groups[index].members -= 1;
        if state.failures == before.failures { Ok(()) } else { Err(state.last_error) }
    }
}

impl State {
    fn join(&mut self, directory: (u64, u64)) -> usize {
        let existing = self.groups.iter().position(|group| group.directory == directory);
        let vacant = || self.groups.iter().position(|group| group.members == 0);
        let index = existing.or_else(vacant).expect("there is a group for each thread");
        self.groups[index].directory = directory;
        self.groups[index].members += 1;
        index
    }
}
