//! One writer for each volume.

use xseg::payload::Lease;
use xseg::{Data, Fault, Flags, Op};

use super::{Rig, record};
use crate::{Call, Grant, name, noise};

/// The grant, and the epoch before it.
#[track_caller]
fn take(rig: &mut Rig<'_>, holder: &str, flags: Flags) -> (Grant, u64) {
    let mut answer = rig.call(Call::acquire(1, holder).flags(flags));
    let previous = Lease(Data::from_slice(&mut answer.buffer)).previous_epoch();
    (Grant { volume: 1, epoch: answer.outcome.expect("the lease") }, previous)
}

#[track_caller]
fn expect_holder(rig: &mut Rig<'_>, holder: &str) {
    let mut answer = rig.call(Call::acquire(1, "onlooker"));
    assert_eq!(answer.outcome, Err(Fault::Busy));
    assert_eq!(
        Lease(Data::from_slice(&mut answer.buffer)).current_holder(&mut [0; _]),
        holder.as_bytes()
    );
}

/// Asserts that no kind of change under `grant` reaches the object called `text`, which has `bytes`.
#[track_caller]
fn expect_fenced(rig: &mut Rig<'_>, grant: Grant, text: &str, bytes: &[u8]) {
    let (object, fresh) = (name(text), name(format!("{text}.fresh")));
    for change in [
        Call::write(&object, 0, &[1; 512]),
        Call::write(&fresh, 0, &[1; 512]),
        Call::write_extents(&object, &[(0, vec![1; 512])]),
        Call::zero(&object, 0, 512),
        Call::copy(&object, &name("")),
        Call::new(Op::Delete, &object),
        Call::swap(&object, 8192, 0, &record(1, 8192, 9000)),
    ] {
        let op = change.header.op;
        assert_eq!(rig.ask(change.under(grant).flags(Flags::FUA)), Err(Fault::Fenced), "{op:?}");
    }
    let mut outcome = rig.ask(Call::write(&object, 0, &[1; 512]).under(grant));
    if outcome.is_ok() && rig.is_write_back() {
        outcome = rig.ask(Call::bare(Op::Flush).under(grant));
    }
    assert_eq!(outcome, Err(Fault::Fenced));
    rig.in_store(|store| store.expect(&object, 0, bytes));
    assert_eq!(rig.in_store(|store| store.size(&fresh)), Err(Fault::NotFound));
}

pub fn lease_has_one_holder(rig: &mut Rig<'_>) {
    let holder = "h".repeat(Lease::MAX_HOLDER_BYTES);
    let (grant, previous) = take(rig, &holder, Flags::NONE);
    assert_eq!(previous, 0);
    assert_ne!(grant.epoch, 0);
    expect_holder(rig, &holder);
    assert_eq!(take(rig, &holder, Flags::NONE), (grant, grant.epoch));
    assert_eq!(take(rig, &holder, Flags::FORCE), (grant, grant.epoch));
    rig.acquire(u64::MAX, "another volume's");
}

pub fn release_needs_the_holder(rig: &mut Rig<'_>) {
    rig.ok(Call::release(1, "first"));
    let first = rig.acquire(1, "first");
    rig.ok(Call::release(1, "second"));
    expect_holder(rig, "first");
    rig.ok(Call::release(1, "first"));
    rig.ok(Call::release(1, "first"));
    let (again, previous) = take(rig, "first", Flags::NONE);
    assert_eq!(previous, first.epoch);
    assert!(again.epoch > first.epoch);
}

pub fn force_takes_the_lease(rig: &mut Rig<'_>) {
    let first = rig.acquire(1, "first");
    let (second, previous) = take(rig, "second", Flags::FORCE);
    assert_eq!(previous, first.epoch);
    assert!(second.epoch > first.epoch);
    rig.ok(Call::release(1, "first"));
    expect_holder(rig, "second");
}

pub fn changes_need_a_held_lease(rig: &mut Rig<'_>) {
    let (grant, bytes) = (rig.acquire(1, "writer"), noise(1, 4096));
    rig.ok(Call::write(&name("released"), 0, &bytes).under(grant));
    rig.ok(Call::release(1, "writer"));
    expect_fenced(rig, grant, "released", &bytes);

    expect_fenced(rig, Grant { volume: 2, ..grant }, "never leased", &[0; 4096]);

    let grant = rig.acquire(3, "writer");
    rig.ok(Call::write(&name("not granted"), 0, &bytes).under(grant).flags(Flags::FUA));
    rig.ok(Call::write(&name("bystander"), 0, &bytes).under(grant));
    expect_fenced(rig, Grant { epoch: grant.epoch + 1, ..grant }, "not granted", &bytes);
    // The real lease is none the worse for it.
    rig.ok(Call::bare(Op::Flush).under(grant));
}

pub fn force_fences_the_old_holder(rig: &mut Rig<'_>) {
    let (old, bytes) = (rig.acquire(1, "old"), noise(1, 4096));
    for text in ["untouched", "rewritten"] {
        rig.ok(Call::write(&name(text), 0, &bytes).under(old).flags(Flags::FUA));
    }
    let ((new, _), newer) = (take(rig, "new", Flags::FORCE), noise(2, 4096));
    rig.ok(Call::write(&name("rewritten"), 0, &newer).under(new).flags(Flags::FUA));
    for (text, bytes) in [("untouched", &bytes), ("rewritten", &newer)] {
        expect_fenced(rig, old, text, bytes);
        rig.expect_read(Call::read(&name(text), 0, 4096).under(new), bytes);
    }
    rig.ok(Call::bare(Op::Flush).under(new));
}

/// The second holder stands for another host, so it goes around any cache.
pub fn next_holder_sees_everything(rig: &mut Rig<'_>) {
    let (object, first, second) = (name("object"), noise(1, 8192), noise(2, 8192));
    let grant = rig.acquire(1, "here");
    rig.ok(Call::write(&object, 0, &first).under(grant));
    rig.ok(Call::release(1, "here"));
    rig.in_store(|store| {
        let grant = store.acquire(1, "there");
        store.expect(&object, 0, &first);
        store.ok(Call::write(&object, 0, &second).under(grant));
        store.ok(Call::release(1, "there"));
    });
    let grant = rig.acquire(1, "here");
    rig.expect_read(Call::read(&object, 0, 8192).under(grant), &second);
}
