//! Driving the [`SecondCopy`]: giving it events, and carrying out its actions.

use xseg::payload::Lease;
use xseg::{Epoch, Fault, Flags, Header, Namespace, ObjectName, Op, Reply, SessionId, VolumeId};

use crate::context::WorkerContext;
use crate::in_flight::{InFlight, Tag};
use crate::job::Job;
use crate::second_copy::{Action, CopyState, Event, Message, SecondCopy};
use crate::shared::{Mode, Shared};

/// Gives the second copy an event, and does all that follows from it.
pub(crate) fn notify(worker: &mut WorkerContext<'_>, event: Event) {
    let copy = &mut **worker.shared().copy_link().lock();
    handle(worker, copy, event);
}

fn handle(worker: &mut WorkerContext<'_>, copy: &mut dyn SecondCopy, event: Event) {
    copy.handle(event, worker.now());
    run_actions(worker, copy);
    worker.shared().signal_log();
}

/// Asks for a session under the lease with `epoch`, which was just granted or is being written under.
pub(crate) fn request_session(worker: &mut WorkerContext<'_>, volume: VolumeId, epoch: Epoch) {
    let (shared, link) = (worker.shared(), worker.shared().copy_link());
    if !(link.is_required() || shared.log().is_some()) || shared.mode() != Mode::Serving {
        return;
    }
    let copy = &mut **link.lock();
    let is_needed = match shared.copy_state(volume) {
        CopyState::Absent => link.open_session(shared.volumes(), volume).is_some(),
        state => link.is_required() || !state.holds_changes_back(),
    };
    if is_needed {
        handle(worker, copy, Event::CopyNeeded(volume, epoch));
    }
}

/// Ends the volume's session, because its lease is about to change. Returns whether it is over.
pub(crate) fn end_session(worker: &mut WorkerContext<'_>, volume: VolumeId) -> bool {
    let copy = &mut **worker.shared().copy_link().lock();
    if has_session(worker.shared(), volume) {
        handle(worker, copy, Event::LeaseChanging(volume));
    }
    !has_session(worker.shared(), volume)
}

/// The caller holds the second copy's lock. Without that, another thread could open a session just
/// after this call, and the caller might wait for the end of a session that nobody has told to end.
pub(crate) fn has_session(shared: &Shared, volume: VolumeId) -> bool {
    shared.copy_state(volume) != CopyState::Absent
}

/// Polls the second copy if the cache has changed or its timer has expired. Returns whether it did.
#[inline]
pub(crate) fn poll(worker: &mut WorkerContext<'_>) -> bool {
    let (cache_changed, now) = (worker.shared().copy_link().take_cache_changed(), worker.now());
    let is_due = cache_changed || worker.timers().second_copy.is_some_and(|due| now >= due);
    if is_due {
        poll_now(worker, cache_changed);
    }
    is_due
}

#[inline(never)]
fn poll_now(worker: &mut WorkerContext<'_>, cache_changed: bool) {
    let link = worker.shared().copy_link();
    if cache_changed {
        notify(worker, Event::CacheChanged);
    } else {
        run_actions(worker, &mut **link.lock());
        worker.shared().signal_log();
    }
    // Jobs may take the second copy's lock, so this comes after it has been released.
    if link.may_have_requests_to_abandon() {
        abandon_requests(worker);
    }
}

pub(crate) fn run_actions(worker: &mut WorkerContext<'_>, copy: &mut dyn SecondCopy) {
    let shared = worker.shared();
    while let Some(action) = copy.poll(worker.now(), shared) {
        match action {
            Action::SetState(volume, state) => {
                let slot = shared.volumes().find(Some(volume)).expect("a session pins its slot");
                shared.copy_link().set_state(shared.volumes(), slot, state);
                shared.rules_changed();
                // That leads to a poll, which abandons the volume's requests at the second copy.
                if state == CopyState::Draining {
                    shared.copy_link().note_cache_changed();
                }
            }
            Action::Fence(volume, epoch) => shared.fence(Some(volume), epoch),
            Action::Send(message) => send(worker, copy, message),
        }
    }
    worker.timers().second_copy = copy.deadline();
}

fn send(worker: &mut WorkerContext<'_>, copy: &mut dyn SecondCopy, message: Message) {
    let (shared, now, no_object) =
        (worker.shared(), worker.now(), ObjectName::empty(Namespace::DATA));
    match message {
        Message::Call(header) => {
            let Some(port) = shared.copy_link().port(shared.port().segment()) else {
                copy.handle(Event::Sent(message), now);
                return copy.handle(Event::CallAnswered(header, Err(Fault::Unsupported)), now);
            };
            let Some(mut request) = worker.alloc(0) else { return };
            request.set(header, &no_object);
            worker.send(request.into_request(), port, Tag::CopyCall);
        }
        Message::Register(volume, epoch, session) => {
            let Some(mut request) = worker.alloc(Lease::BYTES) else { return };
            // The store reads the session from the buffer. `arg` keeps it for the reply.
            let header = Header::new(Op::Acquire).under(Some(volume), None);
            let header = header.flags(Flags::REGISTER_STANDBY).arg(SessionId::encode(session));
            request.set(header, &no_object);
            Lease(request.data()).set_holder(b"");
            Lease(request.data()).set_session(epoch.get(), SessionId::encode(session));
            worker.send_to_store(request.into_request(), Tag::CopyRegistration);
        }
    }
    copy.handle(Event::Sent(message), now);
}

/// Takes in the answer to a [`Message::Call`].
pub(crate) fn call_answered(worker: &mut WorkerContext<'_>, Reply { request, outcome, .. }: Reply) {
    let header = *request.header();
    worker.free(request);
    notify(worker, Event::CallAnswered(header, outcome));
}

/// Takes in the store's answer to a [`Message::Register`].
pub(crate) fn registration_answered(worker: &mut WorkerContext<'_>, reply: Reply) {
    let header = *reply.request.header();
    worker.free(reply.request);
    let volume = header.volume_id().expect("a registration names its volume");
    notify(worker, Event::RegistrationAnswered(volume, SessionId::new(header.arg), reply.outcome));
}

/// Makes the objects of draining volumes stop waiting for the second copy, which may never answer.
fn abandon_requests(worker: &mut WorkerContext<'_>) {
    let shared = worker.shared();
    let abandon = |request: &mut InFlight| {
        let volume = shared.accounts().volume_of(request.object.index());
        let is_draining = volume
            .is_some_and(|slot| shared.volumes().get(slot).copy_state() == CopyState::Draining);
        let is_due = request.purpose.is_for_second_copy() && is_draining && !request.is_abandoned;
        request.is_abandoned |= is_due;
        is_due.then(|| shared.index().get(&request.object))
    };
    for id in shared.in_flight().all_ids() {
        if let Some(Some(entry)) = shared.in_flight().with(id, abandon) {
            worker.submit_job(&entry, Job::Abandon(id));
        }
    }
}
