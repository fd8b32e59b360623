//! The first turn after a start.
//!
//! A kill in the middle of a copy leaves a dirty sector half old and half new. The write is
//! delivered again, but a read or a write-back could get there first. So nothing is served until
//! every waiting change has been copied over the dirty sectors that it covers, which needs no room.

use std::sync::atomic::Ordering::{Acquire, Release};

use xseg::{Event, Namespace, Op};

use crate::slots::Task;
use crate::visit::Job;
use crate::worker::Turn;

impl Turn<'_> {
    /// Returns whether the thread should poll again.
    #[cold]
    pub(crate) fn reopen(&mut self) -> bool {
        let engine = self.engine;
        let Some(mut early) = engine.early.try_lock() else { return true };
        if engine.is_open.load(Acquire) {
            return true;
        }
        let is_settled = engine.port.is_settled();
        // No reply can come, since nothing has been sent.
        while let Some(Event::Request(request)) = self.local.endpoint.receive() {
            early.push(request);
        }
        if !is_settled {
            return false;
        }
        let ids: Vec<_> = early.iter().map(|request| request.id() as u32).collect();
        for request in early.drain(..) {
            let (id, name) = (request.id() as u32, request.object());
            let can_tear = name.namespace() == Namespace::DATA
                && matches!(request.header().op, Op::Write | Op::WriteExtents | Op::Zero);
            engine.tasks.put(id, Task::new(request));
            if let Some(entry) = engine.objects.peek(name.as_bytes()).filter(|_| can_tear) {
                self.visit(&entry, Job::Mend(id));
            }
        }
        let tasks: Vec<_> = ids.into_iter().filter_map(|id| engine.tasks.take(id)).collect();
        tasks.into_iter().for_each(|task| self.accept(task.request));
        self.publish_tally();
        engine.is_open.store(true, Release);
        true
    }
}
