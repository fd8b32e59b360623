//! The threads that make the blocking calls.

use arrayvec::ArrayVec;
use runtime::Tally;
use xseg::{Endpoint, Namespace, Op};

use crate::files::Node;
use crate::objects::Task;
use crate::queue::{BATCH, Queue};
use crate::tree::TreeHandle;

/// What the peer and its workers have in common.
#[derive(Debug)]
pub(crate) struct Shared {
    pub(crate) queue: Queue,
    pub(crate) tally: Tally,
}

impl Shared {
    pub(crate) fn new(identity: u64, queue: Queue) -> Self {
        Self { queue, tally: Tally::new("filed", identity) }
    }

    /// Serves requests as worker number `index` until the queue is closed.
    pub(crate) fn work(&self, index: usize, tree: &TreeHandle<impl Node>, mut endpoint: Endpoint) {
        while let Some(batch) = self.queue.next(index) {
            let name = batch[0].object();
            let tasks = batch.iter().map(|request| Task::new(*request.header(), request.data()));
            let mut tasks: ArrayVec<_, BATCH> = tasks.collect();
            tree.serve(&name, &mut tasks);
            // What a delete has freed goes to the reserve before its sender hears of it. A failure
            // leaves the reserve short, for the next request to try again.
            match (name.namespace(), tasks[0].header.op) {
                (Namespace::MAPS, _) => {
                    let written = tasks.iter().filter(|task| task.outcome.is_ok());
                    _ = tree.tend_reserve(written.map(Task::written_end).max().unwrap_or(0));
                }
                (Namespace::DATA, Op::Read | Op::ReadStored | Op::Write | Op::WriteExtents) => {}
                _ => _ = tree.tend_reserve(0),
            }
            let outcomes: ArrayVec<_, BATCH> = tasks
                .into_iter()
                .map(|task| self.tally.record(&task.header, &name, task.outcome))
                .collect();
            for (request, outcome) in batch.into_iter().zip(outcomes) {
                endpoint.reply(request, outcome);
            }
            endpoint.flush();
        }
    }
}
