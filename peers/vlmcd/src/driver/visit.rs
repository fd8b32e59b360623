//! Jobs on a volume that this server has open with no lease, during a migration.
//!
//! They submit no request. The manager reads from the store for them, and a change makes it ask for the
//! lease.

use xseg::Fault;

use super::job::Kind;
use super::submit::{Obstacle, Submitter};

impl Submitter<'_> {
    /// Succeeds only once the job is done.
    #[cold]
    pub(super) fn serve_as_visitor(&mut self) -> Result<(), Obstacle> {
        match self.job.kind {
            _ if self.job.cursor == self.job.end => {}
            // What the cache loaded now could not be trusted later.
            Kind::Prefetch => {}
            Kind::Write { .. } | Kind::Zero { .. } => {
                if !std::mem::replace(&mut self.state.migration.wants_lease, true) {
                    self.tell_manager();
                }
                return Err(Obstacle::Blocked);
            }
            Kind::Flush => {
                self.read_stored(0)?;
                self.report_loss()?;
            }
            Kind::Read { .. } => {
                let bytes = self.read_stored((self.job.end - self.job.start) as u32)?;
                self.job.buffer.iter().for_each(|request| request.data().write(&bytes));
                (self.job.mask, self.job.is_hole) = (None, false);
            }
        }
        self.job.cursor = self.job.end;
        Ok(())
    }

    /// The `len` bytes at the job's start, once the manager has read them.
    fn read_stored(&mut self, len: u32) -> Result<Vec<u8>, Obstacle> {
        let reads = &mut self.state.migration.reads;
        let Some(id) = self.job.stored_read.filter(|&id| reads.contains(id)) else {
            self.job.stored_read = reads.ask(self.job.start, len);
            if self.job.stored_read.is_some() {
                self.tell_manager();
            }
            return Err(Obstacle::Blocked);
        };
        let answer = reads.take(id).ok_or(Obstacle::Blocked)?;
        self.job.stored_read = None;
        // Another job may be waiting for this one's place.
        self.context.wake_drivers();
        answer.map_err(|fault: Fault| Obstacle::Failed(fault.into()))
    }

    /// Frees the place of a job that has failed while it waited for the manager.
    #[cold]
    pub(super) fn forget_stored_read(&mut self) {
        if let Some(id) = self.job.stored_read.take() {
            self.state.migration.reads.forget(id);
            self.context.wake_drivers();
        }
    }

    fn tell_manager(&mut self) {
        self.state.migration.has_news = true;
        self.context.notify_manager();
    }
}
