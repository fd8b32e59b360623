//! The dirty list against a model that counts each object's writes, and knows which the store has.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use proptest::prelude::*;
use writeback::{Action, DirtyList, MAX_WRITE_BACKS, Scope, Urgency};
use xseg::Fault;

const OBJECTS: usize = 9;
const VOLUMES: usize = 3;
const STEPS: usize = 150;
const MAX_AGE: Duration = Duration::from_secs(30);

#[derive(Clone, Debug)]
enum Step {
    Write(usize),
    Expedite(usize, Urgency),
    Flush(Scope),
    /// Takes the object's write-back one step on, if it has one. The last step may fail.
    Store {
        object: usize,
        fails: bool,
    },
    Sleep(Duration),
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let urgency = prop_oneof![Just(Urgency::Evicted), Just(Urgency::Awaited)];
    let scope = prop_oneof![
        Just(Scope::All),
        (0..VOLUMES).prop_map(Scope::Volume),
        (0..OBJECTS).prop_map(Scope::Object),
    ];
    let step = prop_oneof![
        6 => (0..OBJECTS).prop_map(Step::Write),
        1 => (0..OBJECTS, urgency).prop_map(|(object, urgency)| Step::Expedite(object, urgency)),
        2 => scope.prop_map(Step::Flush),
        12 => (0..OBJECTS, prop::bool::weighted(0.2))
            .prop_map(|(object, fails)| Step::Store { object, fails }),
        1 => (0..40_000_u64).prop_map(|millis| Step::Sleep(Duration::from_millis(millis))),
    ];
    prop::collection::vec(step, 0..STEPS)
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum WriteBack {
    #[default]
    None,
    Asked,
    /// It carries the writes up to `version`, and began when `flushes` flushes had arrived.
    Begun {
        version: u32,
        flushes: u32,
    },
}

#[derive(Clone, Copy, Debug, Default)]
struct Object {
    written: u32,
    stored: u32,
    write_back: WriteBack,
}

struct Flush {
    /// The version of each object that the flush covers.
    covers: [u32; OBJECTS],
    must_fail: bool,
}

struct Model {
    list: DirtyList<usize>,
    objects: [Object; OBJECTS],
    flushes: BTreeMap<u32, Flush>,
    flushes_arrived: u32,
    now: Instant,
    deadline: Option<Instant>,
}

impl Model {
    fn new() -> Self {
        Self {
            list: DirtyList::new(OBJECTS, VOLUMES, STEPS, MAX_AGE),
            objects: Default::default(),
            flushes: BTreeMap::new(),
            flushes_arrived: 0,
            now: Instant::now(),
            deadline: None,
        }
    }

    fn run(&mut self, step: Step) {
        match step {
            Step::Write(object) => {
                self.objects[object].written += 1;
                self.list.written(object, object % VOLUMES, self.now, || object);
            }
            Step::Expedite(object, urgency) => self.list.expedite(object, urgency),
            Step::Flush(scope) => {
                let covers = std::array::from_fn(|object| {
                    let scopes =
                        [Scope::All, Scope::Volume(object % VOLUMES), Scope::Object(object)];
                    if scopes.contains(&scope) { self.objects[object].written } else { 0 }
                });
                self.flushes.insert(self.flushes_arrived, Flush { covers, must_fail: false });
                self.list.flush(self.flushes_arrived, scope);
                self.flushes_arrived += 1;
            }
            Step::Store { object, fails } => self.store(object, fails),
            Step::Sleep(time) => self.now += time,
        }
        self.poll();
        self.check();
    }

    fn store(&mut self, index: usize, fails: bool) {
        let object = &mut self.objects[index];
        match std::mem::take(&mut object.write_back) {
            WriteBack::None => {}
            WriteBack::Asked => {
                self.list.write_back_began(index);
                object.write_back =
                    WriteBack::Begun { version: object.written, flushes: self.flushes_arrived };
            }
            WriteBack::Begun { flushes, .. } if fails => {
                for (_, flush) in self.flushes.range_mut(..flushes) {
                    flush.must_fail |= flush.covers[index] > object.stored;
                }
                assert_eq!(self.list.write_back_ended(index, Err(Fault::Io), self.now), None);
            }
            WriteBack::Begun { version, .. } => {
                object.stored = version;
                let handle = self.list.write_back_ended(index, Ok(()), self.now);
                assert_eq!(handle, (object.stored == object.written).then_some(index));
            }
        }
    }

    fn is_stored(&self, flush: &Flush) -> bool {
        flush.covers.iter().zip(&self.objects).all(|(&covered, object)| covered <= object.stored)
    }

    fn poll(&mut self) {
        self.deadline = loop {
            match self.list.poll(self.now, |_| false) {
                Action::Wait(deadline) => break deadline,
                Action::WriteBack(&index) => {
                    let object = &mut self.objects[index];
                    assert!(object.write_back == WriteBack::None && object.written > object.stored);
                    object.write_back = WriteBack::Asked;
                }
                Action::CompleteFlush(id, result) => {
                    let flush = self.flushes.remove(&id).expect("a flush completes once");
                    assert_eq!(result.is_err(), flush.must_fail);
                    assert!(result.is_err() || self.is_stored(&flush), "a flush completed early");
                }
            }
        };
    }

    fn check(&self) {
        for flush in self.flushes.values() {
            assert!(!flush.must_fail && !self.is_stored(flush), "a flush is late");
            for (&covered, object) in flush.covers.iter().zip(&self.objects) {
                let is_idle = object.write_back == WriteBack::None;
                assert!(covered <= object.stored || !is_idle, "a flush waits for an idle object");
            }
        }
        let is_dirty = |&index: &usize| self.objects[index].written > self.objects[index].stored;
        let dirty: Vec<_> = (0..OBJECTS).filter(is_dirty).collect();
        let mut listed: Vec<_> = self.list.existing_objects().copied().collect();
        listed.sort();
        assert_eq!((&listed, self.list.health().dirty_objects), (&dirty, dirty.len()));
        for volume in 0..VOLUMES {
            assert_eq!(self.list.is_clean(volume), dirty.iter().all(|it| it % VOLUMES != volume));
        }
        let has_idle = dirty.iter().any(|&index| self.objects[index].write_back == WriteBack::None);
        assert_eq!(self.deadline.is_some(), has_idle, "an idle dirty object has a deadline");
        assert!(self.deadline.is_none_or(|due| due > self.now && due <= self.now + MAX_AGE));
    }
}

proptest! {
    #[test]
    fn flushes_complete_exactly_when_they_may_and_everything_is_stored_in_the_end(steps in steps()) {
        let mut model = Model::new();
        steps.into_iter().for_each(|step| model.run(step));
        // Each object may need to finish one write-back, wait, and have one more.
        for _ in 0..5 {
            model.run(Step::Sleep(MAX_AGE));
            (0..OBJECTS).for_each(|object| model.run(Step::Store { object, fails: false }));
        }
        let health = model.list.health();
        prop_assert_eq!((health.dirty_objects, health.failing_objects, health.fault), (0, 0, None));
        prop_assert!(model.flushes.is_empty());
    }
}

/// The objects that the list wants written back now.
fn asked_for(list: &mut DirtyList<usize>, now: Instant, is_under_pressure: bool) -> Vec<usize> {
    let next = || match list.poll(now, |_| is_under_pressure) {
        Action::WriteBack(&object) => Some(object),
        _ => None,
    };
    std::iter::from_fn(next).collect()
}

#[test]
fn a_flood_leaves_a_quarter_of_the_write_backs_for_another_volumes_flush() {
    let (mut list, now) = (DirtyList::new(200, 2, 2, MAX_AGE), Instant::now());
    (0..200).for_each(|object| list.written(object, object / 100, now, || object));
    list.flush(0, Scope::Volume(0));
    // The other volume gets one write-back even before anybody waits for it.
    assert_eq!(asked_for(&mut list, now, true), Vec::from_iter((0..48).chain([100])));
    list.flush(1, Scope::Volume(1));
    assert_eq!(asked_for(&mut list, now, true), Vec::from_iter(101..100 + MAX_WRITE_BACKS - 48));
}

#[test]
fn two_floods_come_to_leave_a_quarter_of_the_write_backs_free_too() {
    let (mut list, now) = (DirtyList::new(2000, 2, 2, MAX_AGE), Instant::now());
    (0..2000).for_each(|object| list.written(object, object / 1000, now, || object));
    let mut running = VecDeque::new();
    for volume in 0..2 {
        list.flush(volume as u32, Scope::Volume(volume));
        running.extend(asked_for(&mut list, now, false));
    }
    assert_eq!(running.len(), MAX_WRITE_BACKS);
    for _ in 0..500 {
        let object = running.pop_front().unwrap();
        list.write_back_began(object);
        list.write_back_ended(object, Ok(()), now);
        running.extend(asked_for(&mut list, now, false));
    }
    assert_eq!(running.len(), 48);
}

#[test]
fn retries_are_spaced_out_while_the_store_fails() {
    let (mut list, start) = (DirtyList::new(3, 1, 0, MAX_AGE), Instant::now());
    (0..3).for_each(|object| list.written(object, 0, start, || object));
    for object in asked_for(&mut list, start, true) {
        list.write_back_began(object);
        list.write_back_ended(object, Err(Fault::NoSpace), start);
    }
    assert_eq!((list.health().failing_objects, list.health().fault), (3, Some(Fault::NoSpace)));
    let retried = [499, 500, 599, 600]
        .map(|millis| asked_for(&mut list, start + Duration::from_millis(millis), true));
    assert_eq!(retried, [vec![], vec![0], vec![], vec![1]]);
}

#[test]
fn a_deleted_object_no_longer_exists_until_it_is_written_again() {
    let (mut list, now) = (DirtyList::new(1, 1, 0, MAX_AGE), Instant::now());
    list.written(0, 0, now, || 0);
    list.deleted(0);
    assert_eq!((list.existing_objects().count(), asked_for(&mut list, now, false)), (0, vec![0]));
    list.written(0, 0, now, || unreachable!("the list still has its handle"));
    assert_eq!(list.existing_objects().count(), 1);
}
