//! The commit list against a model: a flush is covered exactly when its writes are, and none is stuck.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use proptest::prelude::*;
use writeback::{CommitAction, CommitList, Logged};

const OBJECTS: usize = 12;
const VOLUMES: usize = 2;

#[derive(Clone, Debug)]
enum Event {
    Write(usize),
    Flush(usize),
    Fua(usize),
    Poll,
    /// One of the objects that were given out has been tried.
    Finish(usize, Logged),
    WriteBack(usize, bool, bool),
    Pause,
}

fn event() -> impl Strategy<Value = Event> {
    let results = [Logged::Done, Logged::Done, Logged::NotYet, Logged::Deferred, Logged::Refused];
    prop_oneof![
        4 => (0..OBJECTS).prop_map(Event::Write),
        1 => (0..VOLUMES).prop_map(Event::Flush),
        1 => (0..OBJECTS).prop_map(Event::Fua),
        4 => Just(Event::Poll),
        3 => (0..OBJECTS, prop::sample::select(results.to_vec())).prop_map(|(n, it)| Event::Finish(n, it)),
        1 => (0..OBJECTS, any::<bool>(), any::<bool>()).prop_map(|(n, a, b)| Event::WriteBack(n, a, a && b)),
        1 => Just(Event::Pause),
    ]
}

struct Model {
    list: CommitList<usize>,
    now: Instant,
    unlogged: BTreeSet<usize>,
    given_out: Vec<usize>,
    /// By id: the volume, the objects still to be covered, and whether the log has refused one.
    flushes: BTreeMap<u32, (usize, BTreeSet<usize>, bool)>,
    last_id: u32,
}

impl Model {
    fn flush(&mut self, volume: usize, only: Option<usize>) {
        let is_covered =
            |object: &usize| object % VOLUMES == volume && only.is_none_or(|it| it == *object);
        self.last_id += 1;
        self.flushes.insert(
            self.last_id,
            (volume, self.unlogged.iter().copied().filter(is_covered).collect(), false),
        );
        self.list.flush(self.last_id, volume, only);
    }

    fn left(&mut self, object: usize, handle: Option<usize>) {
        assert_eq!(handle, self.unlogged.take(&object));
        self.flushes.values_mut().for_each(|(_, objects, _)| _ = objects.remove(&object));
    }

    /// Returns whether the list had anything to do.
    fn poll(&mut self) -> bool {
        match self.list.poll(self.now, true) {
            CommitAction::Covered(id) => assert!(self.flushes.remove(&id).unwrap().1.is_empty()),
            CommitAction::Refused(id) => assert!(self.flushes.remove(&id).unwrap().2),
            CommitAction::Log { handle, .. } => {
                assert!(
                    self.flushes.values().any(|(_, objects, _)| objects.contains(handle)),
                    "nobody waits for it"
                );
                self.given_out.push(*handle);
            }
            CommitAction::Wait(_) => {
                assert!(
                    self.flushes
                        .values()
                        .all(|(_, objects, is_refused)| !objects.is_empty() && !is_refused)
                );
                return false;
            }
        }
        true
    }

    fn finish(&mut self, index: usize, result: Logged) {
        let Some(index) = index.checked_rem(self.given_out.len()) else { return };
        let object = self.given_out.remove(index);
        let handle = self.list.logged(object, result, self.now);
        if result == Logged::Done {
            self.left(object, handle);
        } else if result == Logged::Refused && self.unlogged.contains(&object) {
            self.flushes.values_mut().for_each(|flush| flush.2 |= flush.0 == object % VOLUMES);
        }
    }

    fn apply(&mut self, event: Event) {
        match event {
            Event::Write(object) if self.unlogged.insert(object) => {
                self.list.written(object, object % VOLUMES, object)
            }
            Event::Write(_) => {}
            Event::Flush(volume) => self.flush(volume, None),
            Event::Fua(object) => self.flush(object % VOLUMES, Some(object)),
            Event::Poll => _ = self.poll(),
            Event::Finish(index, result) => self.finish(index, result),
            Event::WriteBack(object, has_succeeded, is_clean) => {
                let handle =
                    self.list.write_back_ended(object, (has_succeeded, is_clean), self.now);
                if is_clean {
                    self.left(object, handle);
                }
            }
            Event::Pause => self.now += Duration::from_millis(300),
        }
    }
}

proptest! {
    #[test]
    fn flushes_are_covered_with_no_help_from_the_store(events in prop::collection::vec(event(), 0..200)) {
        let mut model = Model {
            list: CommitList::new(OBJECTS, VOLUMES, 200),
            now: Instant::now(),
            unlogged: BTreeSet::new(),
            given_out: Vec::new(),
            flushes: BTreeMap::new(),
            last_id: 0,
        };
        events.into_iter().for_each(|event| model.apply(event));
        model.now += Duration::from_secs(1);
        while model.poll() || !model.given_out.is_empty() {
            model.finish(0, Logged::Done);
        }
        prop_assert!(model.flushes.is_empty());
    }
}

#[test]
fn only_a_large_flush_defers_and_only_while_the_store_answers() {
    let (mut list, start) = (CommitList::new(8, 1, 4), Instant::now());
    let next = |list: &mut CommitList<usize>, now| match list.poll(now, true) {
        CommitAction::Log { handle, may_defer } => (*handle, may_defer),
        other => panic!("{other:?}"),
    };
    (0..4).for_each(|object| list.written(object, 0, object));
    list.flush(1, 0, Some(3));
    assert_eq!(next(&mut list, start), (3, false));
    list.logged(3, Logged::NotYet, start);
    list.flush(2, 0, None);
    assert_eq!([next(&mut list, start), next(&mut list, start)], [(3, false), (0, true)]);
    list.logged(0, Logged::Deferred, start);
    let later = start + Duration::from_secs(1);
    assert_eq!([next(&mut list, later), next(&mut list, later)], [(0, false), (1, false)]);
}
