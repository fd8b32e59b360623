//! Many requests at once.

use fastrand::Rng;
use xseg::{Fault, Flags, Namespace, ObjectName, Op};

use super::{KIB, Rig, erase, patch, record};
use crate::{Answer, Call, name, noise};

/// The index of the one answer that is not `loss`.
#[track_caller]
fn sole_winner(answers: &[Answer], loss: Fault) -> usize {
    let winners: Vec<_> = (0..answers.len()).filter(|&i| answers[i].outcome != Err(loss)).collect();
    assert!(matches!(winners[..], [one] if answers[one].outcome.is_ok()), "{winners:?} won");
    winners[0]
}

/// The pieces share sectors and pages with their neighbours, and race to create their objects.
pub fn many_requests_in_flight(rig: &mut Rig<'_>) {
    const PIECE: usize = 3000;
    let grant = rig.acquire(1, "writer");
    let mut pieces: Vec<_> = (0..1024).collect();
    Rng::with_seed(1).shuffle(&mut pieces);
    let place = |piece: usize| (name(format!("object{}", piece % 16)), piece / 16 * PIECE);
    let writes = pieces.iter().map(|&piece| {
        let (object, offset) = place(piece);
        Call::write(&object, offset, &noise(piece as u64, PIECE)).under(grant)
    });
    rig.call_all(writes).iter().for_each(|answer| assert_eq!(answer.outcome, Ok(0)));
    let check = |client: &mut crate::Client| {
        let reads = pieces.iter().map(|&piece| place(piece));
        let reads = reads.map(|(object, offset)| Call::read(&object, offset, PIECE).under(grant));
        for (answer, &piece) in client.call_all(reads).iter().zip(&pieces) {
            assert_eq!(answer.outcome, Ok(0));
            assert!(answer.buffer == noise(piece as u64, PIECE), "piece {piece} differs");
        }
    };
    check(rig);
    rig.ok(Call::bare(Op::Flush).under(grant));
    rig.in_store(check);
}

pub fn one_racing_swap_wins(rig: &mut Rig<'_>) {
    let (object, mut token) = (ObjectName::new(Namespace::MAPS, b"catalog").unwrap(), 0);
    for first in [100, 200, 300] {
        let swap = |new| Call::swap(&object, 8, token, &record(new, 8, 5000));
        let answers = rig.call_all((first..first + 16).map(swap));
        token = first + sole_winner(&answers, Fault::Conflict) as u64;
        rig.expect_whole(&object, &record(token, 8, 5000));
    }
}

pub fn one_racing_acquire_wins(rig: &mut Rig<'_>) {
    for _ in 0..3 {
        let answers = rig.call_all((0..16).map(|host| Call::acquire(1, &format!("host{host}"))));
        rig.ok(Call::release(1, &format!("host{}", sole_winner(&answers, Fault::Busy))));
    }
}

/// vlmcd reads its catalog in one request while other hosts replace it.
pub fn replacement_is_never_seen_in_part(rig: &mut Rig<'_>) {
    let object = ObjectName::new(Namespace::MAPS, b"catalog").unwrap();
    let version = |token| record(token, 0, 128 * KIB);
    rig.ok(Call::swap(&object, 0, 0, &version(1)));
    for token in 1..16 {
        let (old, new) = (version(token), version(token + 1));
        let swap = rig.send(&Call::swap(&object, 0, token, &new));
        for _ in 0..8 {
            let seen = rig.ok(Call::read(&object, 0, 128 * KIB));
            assert!(seen == old || seen == new, "a mix of versions after {token}");
        }
        assert_eq!(rig.finish(swap).outcome, Ok(0));
    }
}

/// Each round changes every object once, all at the same time.
pub fn random_changes_match_a_model(rig: &mut Rig<'_>) {
    let (grant, mut rng) = (rig.acquire(1, "writer"), Rng::with_seed(1));
    let (source, inherited) = (name("source"), noise(0, 20_000));
    rig.ok(Call::write(&source, 0, &inherited).under(grant).flags(Flags::FUA));
    let mut models: Vec<_> = (0..8).map(|i| (name(format!("object{i}")), None)).collect();
    for round in 0..60 {
        let changes = models.iter_mut().map(|(object, model)| match rng.u8(..10) {
            0 => {
                *model = Some(inherited.clone());
                Call::copy(object, &source).flags(Flags::FROZEN).arg(grant.epoch)
            }
            _ => random_change(&mut rng, object, model),
        });
        for answer in rig.call_all(changes.map(|change| change.under(grant))) {
            assert_eq!(answer.outcome, Ok(0), "round {round}");
        }
        let (object, model) = &models[rng.usize(..models.len())];
        let bytes = [model.as_deref().unwrap_or_default(), &[0; 512]].concat();
        rig.expect_read(Call::read(object, 0, bytes.len()).under(grant), &bytes);
    }
    for (object, model) in &models {
        rig.expect_whole(object, model.as_deref().unwrap_or_default());
        assert_eq!(rig.size(object).err(), model.is_none().then_some(Fault::NotFound));
    }
}

fn random_change(rng: &mut Rng, object: &ObjectName, model: &mut Option<Vec<u8>>) -> Call {
    let unit = [1, 512, 4096][rng.usize(..3)];
    let (offset, len) = (rng.usize(..32 * KIB / unit) * unit, rng.usize(1..=8 * KIB / unit) * unit);
    let bytes = noise(rng.u64(..), len);
    match rng.u8(..10) {
        0 => {
            *model = None;
            Call::new(Op::Delete, object)
        }
        1 | 2 => {
            erase(model.as_deref_mut().unwrap_or_default(), offset, len);
            Call::zero(object, offset, len)
        }
        3 => {
            let extents = [(offset, bytes.clone()), (offset + len + unit, bytes)];
            extents.iter().for_each(|(at, bytes)| patch(model.get_or_insert_default(), *at, bytes));
            Call::write_extents(object, &extents)
        }
        kind => {
            patch(model.get_or_insert_default(), offset, &bytes);
            let flags = [Flags::FUA, Flags::WRITE_AROUND].get(usize::from(kind) - 4).copied();
            Call::write(object, offset, &bytes).flags(flags.unwrap_or_default())
        }
    }
}
