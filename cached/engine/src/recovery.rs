//! Bringing a volume back from its commit log.
//!
//! A replayed record is a task like any write, with a request of the cache's own. So it waits for
//! buckets and for room below the dirty limit, and a log may hold more than the cache does.

use commitlog::{Change, Head, Recovery};
use waiting::Resource;
use xseg::view::CopyObject;
use xseg::{Fault, Header, Op, VolumeId};

use crate::commit_log::{Replay, ReplayStep};
use crate::context::WorkerContext;
use crate::copy_driver;
use crate::log_link::LogLink;
use crate::routing::route_again;
use crate::second_copy::CopyState;
use crate::task::{Origin, Task, data_name};

/// The most records that one poll replays, so that other volumes are served meanwhile.
const RECORDS_PER_POLL: usize = 64;

/// Serves an [`Op::Recover`].
pub(crate) fn recover(worker: &mut WorkerContext<'_>, task: Task) {
    let (shared, header) = (worker.shared(), *task.header());
    if shared.log().is_none() {
        return worker.finish(task, Recovery::OtherJournal.outcome());
    }
    let (link, volumes) = (shared.copy_link(), shared.volumes());
    let Some(volume) = header.volume_id() else {
        let next = link.with_log(|log| log.next_to_recover(VolumeId::new(header.arg)));
        return worker.finish(task, Ok(VolumeId::encode(next)));
    };
    let head = (header.len as usize == Head::BYTES).then(|| task.request.data().read_array());
    let head = head.and_then(|bytes| Head::decode(&bytes).ok()?);
    let Some((head, epoch)) = head.zip(header.lease_epoch()) else {
        return worker.finish(task, Err(Fault::Invalid));
    };
    let mut open_session = || {
        let slot =
            (!copy_driver::has_session(shared, volume)).then(|| link.open_session(volumes, volume));
        slot.flatten()
            .inspect(|&slot| link.set_state(volumes, slot, CopyState::Recovering))
            .is_some()
    };
    let outcome = link.with_log(|log| log.recover((volume, epoch), head, &mut open_session));
    shared.signal_log();
    match outcome {
        Some(outcome) => worker.finish(task, outcome),
        None => worker.wait_for(Resource::SessionEnd, task),
    }
}

/// Replays the records that the log has ready.
pub(crate) fn replay(worker: &mut WorkerContext<'_>, link: &LogLink) {
    let (shared, now) = (worker.shared(), worker.now());
    for _ in 0..RECORDS_PER_POLL {
        let mut task = None;
        let mut take = |replay: Replay<'_>| {
            task = task_for(worker, replay);
            task.is_some()
        };
        shared.copy_link().with_log(|log| log.next_replay(now, &mut take));
        let Some(task) = task else { return };
        route_again(worker, task);
    }
    link.signal().raise();
}

fn task_for(worker: &mut WorkerContext<'_>, replay: Replay<'_>) -> Option<Task> {
    let (header, bytes) = match replay.step {
        ReplayStep::Apply(Change::Write { offset, data }) => {
            (Header::new(Op::Write).range(offset.into(), data.len() as u32), data)
        }
        ReplayStep::Apply(Change::CopyUp { source, epoch }) => {
            (CopyObject::frozen(source.len(), epoch).header(), source)
        }
        ReplayStep::Apply(Change::Cancel { .. }) => unreachable!("a cancel is never replayed"),
        ReplayStep::Compare { offset, len } => {
            (Header::new(Op::Info).range(offset.into(), len), &[][..])
        }
    };
    let mut request = worker.alloc(bytes.len())?;
    request.set(header.under(Some(replay.volume), Some(replay.epoch)), &data_name(replay.object));
    request.data().write(bytes);
    Some(Task { origin: Origin::Replay, ..Task::new(request.into_request()) })
}
