//! A volume's [`CopyState`], in a form that a write can read without a lock.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU8, AtomicU64};

use xseg::{Epoch, SessionId};

use crate::second_copy::CopyState;

const ABSENT: u8 = 0;
const STARTING: u8 = 1;
const ACTIVE: u8 = 2;
const DRAINING: u8 = 3;
const RECOVERING: u8 = 4;

/// One thread stores at a time. A reader that is overtaken by a whole new session may see that
/// session's number a moment early. That is safe: the lease names a session before it is stored here.
#[derive(Debug, Default)]
pub(super) struct AtomicCopyState {
    kind: AtomicU8,
    session: AtomicU64,
    epoch: AtomicU64,
}

impl AtomicCopyState {
    #[inline]
    pub(super) fn load(&self) -> CopyState {
        match self.kind.load(SeqCst) {
            ABSENT => CopyState::Absent,
            STARTING => CopyState::Starting,
            ACTIVE => CopyState::Active {
                session: SessionId::new(self.session.load(Relaxed)).expect("stored before `kind`"),
                epoch: Epoch::new(self.epoch.load(Relaxed)).expect("stored before `kind`"),
            },
            DRAINING => CopyState::Draining,
            _ => CopyState::Recovering,
        }
    }

    pub(super) fn store(&self, state: CopyState) {
        let kind = match state {
            CopyState::Absent => ABSENT,
            CopyState::Starting => STARTING,
            CopyState::Active { session, epoch } => {
                self.session.store(session.get(), Relaxed);
                self.epoch.store(epoch.get(), Relaxed);
                ACTIVE
            }
            CopyState::Draining => DRAINING,
            CopyState::Recovering => RECOVERING,
        };
        self.kind.store(kind, SeqCst);
    }
}
