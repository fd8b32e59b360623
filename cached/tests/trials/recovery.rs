//! Write-back that the store refuses, and what happens while its answers are on their way.

use conformance::{Call, name};
use xseg::{Fault, Flags, Op};

use crate::rig::Rig;

/// Sends the call that needs `prepared` written back twice: to a full store, and again once it has
/// room. Each must hear of the store as it was when it came.
fn overlap_a_refused_round(prepared: Call, needs_a_round: fn() -> Call) {
    let mut rig = Rig::with_cache(1 << 20);
    assert_eq!(rig.call("blocker", Call::write(&name("source"), 0, &[5; 512])), Ok(0));
    let grant = rig.acquire(1);
    assert_eq!(rig.call("cached", prepared.under(grant)), Ok(0));

    (rig.blocker.is_paused, rig.blocker.refusal) = (true, Some(Fault::NoSpace));
    rig.send("cached", &needs_a_round().under(grant), 0);
    assert!(rig.step_until(|rig| rig.blocker.holds_a_request()));
    rig.blocker.refusal = None;
    rig.send("cached", &needs_a_round().under(grant), 1);
    rig.step();
    rig.blocker.is_paused = false;
    let outcomes = rig.collect(2);
    assert!(matches!(outcomes[..], [Some(Err(Fault::NoSpace)), Some(Ok(_))]), "{outcomes:?}");
}

fn write() -> Call {
    Call::write(&name("object"), 0, &[7; 512])
}

#[test]
fn a_flush_outlives_an_earlier_rounds_failure() {
    overlap_a_refused_round(write(), || Call::bare(Op::Flush));
}

#[test]
fn info_on_a_dirty_object_outlives_an_earlier_rounds_failure() {
    overlap_a_refused_round(write(), || Call::new(Op::Info, &name("object")));
}

#[test]
fn a_durable_write_to_a_pending_copy_outlives_an_earlier_rounds_failure() {
    let copy = Call::copy(&name("object"), &name("source")).flags(Flags::FROZEN);
    overlap_a_refused_round(copy, || write().flags(Flags::FUA));
}

#[test]
fn an_object_counts_as_failing_until_a_retry_has_succeeded() {
    let mut rig = Rig::with_cache(1 << 20);
    let grant = rig.acquire(1);
    let failing = |rig: &Rig| rig.report().failing_objects;
    rig.blocker.refusal = Some(Fault::Io);
    assert_eq!(rig.call("cached", write().under(grant)), Ok(0));
    assert_eq!(rig.call("cached", Call::bare(Op::Flush).under(grant)), Err(Fault::Io));

    (rig.blocker.is_paused, rig.blocker.refusal) = (true, None);
    assert!(rig.step_until(|rig| rig.blocker.holds_a_request()));
    assert_eq!(failing(&rig), 1);
    rig.blocker.is_paused = false;
    assert!(rig.step_until(|rig| failing(rig) == 0));
}
