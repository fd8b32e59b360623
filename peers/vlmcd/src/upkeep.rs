//! The deleting that is left to the background, and when it is due.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

/// How many numbers an open volume can note between two polls of the manager.
const MAX_NOTED: usize = 1024;
/// How long hidden objects are collected. A guest that overwrites an object has mostly done so by then.
const DELAY: Duration = Duration::from_secs(2);
const FIRST_RETRY: Duration = Duration::from_secs(5);
const LAST_RETRY: Duration = Duration::from_secs(600);

/// The numbers at which a volume's top layer has come to hide an inherited object. Noting one never
/// allocates.
#[derive(Debug)]
pub(crate) struct NewlyHidden {
    numbers: Vec<u32>,
    has_overflowed: bool,
}

impl NewlyHidden {
    pub(crate) fn new() -> Self {
        Self { numbers: Vec::with_capacity(MAX_NOTED), has_overflowed: false }
    }

    pub(crate) fn note(&mut self, number: u32) {
        match self.numbers.len() {
            MAX_NOTED => self.has_overflowed = true,
            _ => self.numbers.push(number),
        }
    }
}

/// What one pass is to look at.
#[derive(Debug, Default)]
pub(crate) struct Work {
    /// By layer: the numbers that it has come to hide, or `None` for any.
    pub(crate) hidden: BTreeMap<u64, Option<BTreeSet<u32>>>,
    /// Some deleting has failed, so every layer is to be looked at.
    pub(crate) is_everything: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Upkeep {
    work: Work,
    due: Option<Instant>,
    is_running: bool,
    last_retry: Duration,
    /// A pass over everything has begun, and nothing has failed since.
    pub(crate) has_no_leftovers: bool,
}

impl Upkeep {
    /// Takes over what the volume whose top is `layer` has noted.
    pub(crate) fn collect(&mut self, layer: u64, noted: &mut NewlyHidden, now: Instant) {
        if noted.numbers.is_empty() {
            return;
        }
        let numbers = self.work.hidden.entry(layer).or_insert(Some(BTreeSet::new()));
        if std::mem::take(&mut noted.has_overflowed) {
            *numbers = None;
        }
        numbers.iter_mut().for_each(|numbers| numbers.extend(&noted.numbers));
        noted.numbers.clear();
        self.due.get_or_insert(now + DELAY);
    }

    /// Notes that `layer` inherits less than it did.
    pub(crate) fn note_shrink(&mut self, layer: u64, now: Instant) {
        self.work.hidden.insert(layer, None);
        self.due.get_or_insert(now + DELAY);
    }

    /// Asks for a pass over everything, later each time until one succeeds.
    pub(crate) fn note_failure(&mut self, now: Instant) {
        self.has_no_leftovers = false;
        self.last_retry = (2 * self.last_retry).clamp(FIRST_RETRY, LAST_RETRY);
        (self.work.is_everything, self.due) = (true, Some(now + self.last_retry));
    }

    pub(crate) fn due(&self) -> Option<Instant> {
        self.due.filter(|_| !self.is_running)
    }

    /// The work of the next pass, if that is due.
    pub(crate) fn begin(&mut self, now: Instant) -> Option<Work> {
        self.due().filter(|&due| due <= now)?;
        (self.due, self.is_running) = (None, true);
        Some(std::mem::take(&mut self.work))
    }

    pub(crate) fn end(&mut self, has_succeeded: bool, now: Instant) {
        self.is_running = false;
        if !has_succeeded {
            self.note_failure(now);
        } else if !self.work.is_everything {
            self.last_retry = Duration::ZERO;
        }
    }
}

#[test]
fn more_numbers_than_can_be_noted_stand_for_all() {
    let (mut upkeep, mut noted, now) = (Upkeep::default(), NewlyHidden::new(), Instant::now());
    for (layer, count) in [(1, MAX_NOTED), (2, MAX_NOTED + 1), (2, 1), (3, 1)] {
        (0..count as u32).for_each(|number| noted.note(number));
        upkeep.collect(layer, &mut noted, now);
    }
    assert!(upkeep.begin(now).is_none());
    let work = upkeep.begin(now + DELAY).unwrap();
    let counts = work.hidden.values().map(|numbers| numbers.as_ref().map(BTreeSet::len));
    assert_eq!(Vec::from_iter(counts), [Some(MAX_NOTED), None, Some(1)]);
}
