//! The order of syncs. Each step of a script meets each mishap at each of its file calls, and then
//! again while it is retried. At every stage, the test looks at what a power cut would leave.

use std::path::Path;

use conformance::{Call, name, noise};
use lease::LeaseRecord;
use rustix::io::Errno;
use xseg::{Data, Fault, Flags, Namespace, ObjectName, Op, Outcome};

use super::disk::{self, Disk, Mishap};
use super::image::Image;
use crate::header;
use crate::objects::{Task, is_in_place};
use crate::place::{self, Place};
use crate::tree::Tree;

const POWER_CUTS: u64 = 4;
const MISHAPS: [Mishap; 4] =
    [Mishap::Kill, Mishap::Fail(Errno::IO), Mishap::Fail(Errno::NOSPC), Mishap::FailLate];

fn script() -> Vec<Call> {
    let (a, b, deep) = (name("a"), name("b"), name("layer.0000002a"));
    let catalog = ObjectName::new(Namespace::MAPS, b"catalog").unwrap();
    vec![
        Call::write(&a, 2, &noise(1, 8)),
        Call::write(&a, 6, &noise(2, 8)),
        Call::write_extents(&a, &[(0, noise(3, 3)), (20, noise(4, 3))]),
        Call::zero(&a, 4, 4),
        Call::copy(&deep, &a).flags(Flags::FROZEN),
        Call::write_extents(&b, &[(1, noise(5, 3)), (9, noise(6, 3))]),
        Call::copy(&a, &b),
        Call::new(Op::Delete, &deep),
        Call::write(&deep, 1, &noise(7, 4)),
        Call::new(Op::CopyMasked, &deep).range(0, 2).buffer(b"ab".to_vec()),
        Call::copy(&b, &name("")),
        Call::swap(&catalog, 0, 0, &[1; 12]),
        Call::swap(&catalog, 0, u64::from_le_bytes([1; 8]), &[2; 10]),
        Call::acquire(1, "first"),
        Call::acquire(1, "second").flags(Flags::FORCE),
        Call::release(1, "second"),
    ]
}

/// What may come next instead of a retry. Each builds on what it finds, so must make that durable.
fn sequels(call: &Call) -> Vec<Call> {
    let object = &call.object;
    match call.header.op {
        Op::Acquire | Op::Release => vec![Call::release(1, "nobody")],
        Op::Swap => vec![Call::read(object, 0, 16)],
        op => {
            let mut sequels = vec![
                Call::write(object, 3, b"x"),
                Call::zero(object, 3, 1),
                Call::new(Op::Delete, object),
            ];
            // This vouches for an earlier copy, but not for a write that was never answered.
            let repeat = Call::copy(object, &name("missing")).flags(Flags::FROZEN);
            sequels.extend((!is_in_place(op)).then_some(repeat));
            sequels
                .extend((!is_in_place(op)).then(|| Call::new(Op::Info, object).flags(Flags::FUA)));
            sequels
        }
    }
}

fn place_of(call: &Call) -> Place {
    match call.header.volume {
        0 => Place::object(&call.object),
        volume => Place::lease(volume),
    }
}

/// What a call is about: an object's bytes, or a lease's holder. Epochs depend on the clock.
fn view(image: &Image, call: &Call) -> Option<Vec<u8>> {
    let bytes = image.contents(&place_of(call))?;
    if call.header.volume == 0 {
        return Some(bytes);
    }
    let lease = LeaseRecord::decode(&bytes);
    Some(lease.as_ref().map_or(&b"damaged"[..], |it| it.holder().unwrap_or_default()).to_vec())
}

fn power_cuts(image: &Image) -> impl Iterator<Item = Image> {
    (0..POWER_CUTS).map(|seed| image.after_power_cut(seed))
}

fn is_durable(image: &Image, call: &Call) -> bool {
    let place = place_of(call);
    power_cuts(image).all(|cut| cut.contents(&place) == image.contents(&place))
}

struct Run {
    outcome: Outcome,
    image: Image,
    calls: Vec<disk::Call>,
}

/// One step of the script.
struct Trial {
    call: Call,
    before: Image,
    after: Image,
    is_primitive: bool,
}

/// Starts on `image`, as after a kill, and serves one call.
fn run(image: &Image, call: &Call, is_primitive: bool, mishap: Option<(usize, Mishap)>) -> Run {
    let disk = Disk::new(image.clone());
    disk.state().is_primitive = is_primitive;
    disk.state().mishap = mishap;
    let mut buffer = call.buffer.clone();
    let mut tasks = [Task::new(call.header, Data::from_slice(&mut buffer))];
    match Tree::open(&disk.root(), 1).and_then(|tree| tree.handle()) {
        Ok(tree) => tree.serve(&call.object, &mut tasks),
        Err(errno) => tasks[0].outcome = Err(errno.into()),
    }
    let (outcome, state) = (tasks[0].outcome.map_err(Fault::from), disk.state());
    Run { outcome, image: state.image.clone(), calls: state.calls.clone() }
}

fn trials(is_primitive: bool) -> impl Iterator<Item = Trial> {
    let disk = Disk::new(Image::empty());
    disk.state().is_primitive = is_primitive;
    header::establish(&disk.root(), Path::new("store")).unwrap();
    let mut image = disk.state().image.clone();
    script().into_iter().map(move |call| {
        let Run { outcome, image: after, .. } = run(&image, &call, is_primitive, None);
        assert!(outcome.is_ok() && view(&after, &call) != view(&image, &call), "{call:?}");
        Trial { call, before: std::mem::replace(&mut image, after.clone()), after, is_primitive }
    })
}

impl Trial {
    fn run(&self, image: &Image, mishap: Option<(usize, Mishap)>) -> Run {
        run(image, &self.call, self.is_primitive, mishap)
    }

    /// Whether `image` has the change whole or not at all; or, if it is made in place, in part.
    fn is_between(&self, image: &Image) -> bool {
        let [old, new, found] = [&self.before, &self.after, image].map(|it| view(it, &self.call));
        if found == old || found == new {
            return true;
        }
        let (Some(found), Some(new), old) = (found, new, old.unwrap_or_default()) else {
            return false;
        };
        let byte = |bytes: &[u8], at: usize| bytes.get(at).copied().unwrap_or(0);
        is_in_place(self.call.header.op)
            && (old.len()..=new.len()).contains(&found.len())
            && (0..found.len()).all(|at| [byte(&old, at), new[at]].contains(&found[at]))
    }

    fn judge(&self, run: &Run, story: &str) {
        let (mine, script) = (place_of(&self.call), script());
        for image in power_cuts(&run.image).chain([run.image.clone()]) {
            assert!(self.is_between(&image), "{story}: torn");
            if run.outcome.is_ok() {
                assert_eq!(view(&image, &self.call), view(&self.after, &self.call), "{story}");
            }
            for other in script.iter().filter(|other| place_of(other) != mine) {
                assert_eq!(view(&image, other), view(&self.before, other), "{story}: {other:?}");
            }
        }
    }

    /// The two cases, both among the manual's limits, in which nothing tells a retry that a
    /// directory's sync has failed: there are no marks, or a dead delete has taken the file away.
    fn has_no_mark_to_go_by(&self, image: &Image) -> bool {
        self.is_primitive || view(image, &self.call).is_none() && self.call.header.op == Op::Delete
    }

    /// Tries every mishap on `image`, and up to `more` further ones on what each leaves.
    fn explore(&self, image: &Image, more: usize, story: &str) {
        let clean = self.run(image, None);
        assert!(clean.outcome.is_ok(), "{story}: {:?}", clean.outcome);
        self.judge(&clean, story);
        let staging = clean.image.find([place::STAGING].into_iter()).unwrap();
        assert!(staging.entries.live.is_empty(), "{story}: a staged file is left");
        let Some(more) = more.checked_sub(1) else { return };
        for (at, mishap) in (0..clean.calls.len()).flat_map(|at| MISHAPS.map(|it| (at, it))) {
            let kind = clean.calls[at];
            let drops_entry =
                kind == disk::Call::SyncDirectory && matches!(mishap, Mishap::Fail(_));
            if drops_entry && self.has_no_mark_to_go_by(image)
                || mishap == Mishap::FailLate && kind == disk::Call::Other
            {
                continue;
            }
            let story = format!("{story}, {mishap:?} at call {at} ({kind:?})");
            let hurt = self.run(image, Some((at, mishap)));
            self.judge(&hurt, &story);
            if let (Mishap::Fail(errno), Err(fault)) = (mishap, hurt.outcome) {
                assert_eq!(fault, if errno == Errno::IO { Fault::Io } else { Fault::NoSpace });
            }
            // The two failures differ only in their names, so one is followed up.
            if mishap != Mishap::Fail(Errno::NOSPC) {
                self.explore(&hurt.image, more, &story);
                self.try_sequels(&hurt.image, &story);
            }
            if mishap == Mishap::Kill {
                let cut = hurt.image.after_power_cut(at as u64);
                self.explore(&cut, more, &format!("{story}, power cut"));
            }
        }
    }

    fn try_sequels(&self, image: &Image, story: &str) {
        for sequel in sequels(&self.call) {
            let Run { outcome, image, .. } = run(image, &sequel, self.is_primitive, None);
            let (op, is_refused) = (sequel.header.op, outcome == Err(Fault::NotFound));
            assert!(outcome.is_ok() || is_refused, "{story}, then {op:?}: {outcome:?}");
            assert!(is_refused || is_durable(&image, &sequel), "{story}, then {op:?}: not durable");
        }
    }
}

fn explore_script(is_primitive: bool, mishaps: usize) {
    for (step, trial) in trials(is_primitive).enumerate() {
        trial.explore(&trial.before, mishaps, &format!("step {step}, {:?}", trial.call.header.op));
    }
}

#[test]
fn what_is_answered_survives_any_two_mishaps() {
    explore_script(false, 2);
}

#[test]
fn what_is_answered_survives_without_marks_punching_or_copying() {
    explore_script(true, 1);
}

#[test]
fn a_file_whose_maker_died_is_durable_before_it_is_vouched_for() {
    for is_primitive in [false, true] {
        let trial = trials(is_primitive).next().unwrap();
        let vouch = Call::copy(&trial.call.object, &name("missing")).flags(Flags::FROZEN);
        for at in 0..trial.run(&trial.before, None).calls.len() {
            let left = trial.run(&trial.before, Some((at, Mishap::Kill))).image;
            let Run { outcome, image, .. } = run(&left, &vouch, is_primitive, None);
            assert!(outcome == Err(Fault::NotFound) || is_durable(&image, &vouch), "call {at}");
        }
    }
}

/// So the tests above can fail, and filed makes no sync that it could do without.
#[test]
fn every_sync_is_missed_when_it_is_left_out() {
    for trial in trials(false) {
        let calls = trial.run(&trial.before, None).calls;
        assert!(calls.iter().any(|&call| call != disk::Call::Other), "{:?}", trial.call);
        for (at, kind) in calls.iter().enumerate().filter(|(_, kind)| **kind != disk::Call::Other) {
            let image = trial.run(&trial.before, Some((at, Mishap::Lie))).image;
            assert!(!is_durable(&image, &trial.call), "{kind:?} {at} of {:?}", trial.call);
        }
    }
}

#[test]
fn a_store_keeps_the_first_identity_that_it_reported() {
    let establish = |image: Image, mishap| {
        let disk = Disk::new(image);
        disk.state().mishap = mishap;
        let identity = header::establish(&disk.root(), Path::new("store")).ok();
        let state = disk.state();
        (identity, state.image.clone(), state.calls.len())
    };
    for at in 0..establish(Image::empty(), None).2 {
        for mishap in MISHAPS {
            let (first, hurt, _) = establish(Image::empty(), Some((at, mishap)));
            for image in power_cuts(&hurt).chain([hurt.clone()]) {
                let (second, image, _) = establish(image, None);
                assert!(second.is_some() && first.is_none_or(|_| first == second));
                assert!(power_cuts(&image).all(|cut| establish(cut, None).0 == second));
            }
        }
    }
}
