//! The cache against a plain model, hook call by hook call.
#![cfg(not(archip_loom))]

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use xcache::{Cache, Handle, Hooks, InsertError, NodeIndex, Order, Ref};

/// Entries are numbered as they are made.
type Id = usize;

/// Names of lengths on both sides of what fits in a node.
fn name(n: usize) -> Vec<u8> {
    vec![b'a'; [0, 1, 25, 33, 34, 35, 36, 254, 255][n]]
}

#[derive(Debug, PartialEq)]
enum Event {
    Init(Id, Vec<u8>),
    Evict(Id),
    Reinsert(Id),
    Finalize(Id),
    Put(Id, Vec<u8>),
    Free,
}

#[derive(Default)]
struct Value {
    id: Id,
    keep_once: Cell<bool>,
}

#[derive(Default)]
struct Recorder {
    made: Cell<Id>,
    events: RefCell<Vec<Event>>,
    held: RefCell<Vec<Handle>>,
}

impl Hooks for Recorder {
    type Value = Value;

    fn node_init(&self, _: NodeIndex) -> Value {
        Value::default()
    }

    fn init(&self, name: &[u8], value: &mut Value) {
        value.id = self.made.replace(self.made.get() + 1);
        value.keep_once.set(false);
        self.events.borrow_mut().push(Event::Init(value.id, name.into()));
    }

    fn evict(&self, entry: &Ref<'_, Self>) {
        self.events.borrow_mut().push(Event::Evict(entry.id));
    }

    fn reinsert(&self, entry: &Ref<'_, Self>) {
        self.events.borrow_mut().push(Event::Reinsert(entry.id));
    }

    fn finalize(&self, entry: &Ref<'_, Self>) {
        self.events.borrow_mut().push(Event::Finalize(entry.id));
        if entry.keep_once.take() {
            self.held.borrow_mut().push(entry.clone().detach());
        }
    }

    fn put(&self, name: &[u8], value: &mut Value) {
        self.events.borrow_mut().push(Event::Put(value.id, name.into()));
    }

    fn free(&self, _: NodeIndex) {
        self.events.borrow_mut().push(Event::Free);
    }
}

#[derive(Default)]
struct Entry {
    name: Vec<u8>,
    removed: bool,
    keep_once: bool,
    was_hit: bool,
}

#[derive(Default)]
struct Model {
    capacity: usize,
    nodes: usize,
    is_sharded: bool,
    order: Order,
    made: Id,
    entries: BTreeMap<Id, Entry>,
    /// The active entries, oldest first.
    lru: Vec<Id>,
    /// The entry that was demoted last, until it moves again.
    demoted: Option<Id>,
    held: Vec<Id>,
    events: Vec<Event>,
}

impl Model {
    fn peek(&self, name: &[u8]) -> Option<Id> {
        let found = self.entries.iter().find(|(_, e)| e.name == name && !e.removed);
        found.map(|(&id, _)| id)
    }

    fn unlink(&mut self, id: Id) -> bool {
        self.demoted.take_if(|demoted| *demoted == id);
        self.entries.get_mut(&id).unwrap().was_hit = false;
        self.lru.extract_if(.., |listed| *listed == id).count() == 1
    }

    fn lookup(&mut self, name: &[u8]) -> Option<Id> {
        let id = self.peek(name).filter(|id| self.lru.contains(id))?;
        if self.order == Order::SecondChance {
            self.entries.get_mut(&id).unwrap().was_hit = true;
        } else {
            self.unlink(id);
            self.lru.push(id);
        }
        Some(id)
    }

    /// The next victim among the entries that `is_wanted` picks.
    fn oldest(&mut self, is_wanted: impl Fn(&Entry) -> bool) -> Option<Id> {
        loop {
            let id = self.lru.iter().copied().find(|id| is_wanted(&self.entries[id]))?;
            if !self.entries[&id].was_hit {
                return Some(id);
            }
            self.unlink(id);
            self.lru.push(id);
        }
    }

    fn evict_oldest(&mut self) -> bool {
        self.oldest(|_| true).is_some_and(|id| self.evict(id))
    }

    fn insert(&mut self, name: &[u8]) -> Result<Id, InsertError> {
        if let Some(id) = self.lookup(name) {
            return Ok(id);
        }
        if self.lru.len() == self.capacity {
            self.evict_oldest();
        }
        let id = if let Some(id) = self.peek(name) {
            self.events.push(Event::Reinsert(id));
            id
        } else if self.entries.len() < self.nodes {
            let (id, name) = (self.made, name.to_vec());
            self.made += 1;
            self.events.push(Event::Init(id, name.clone()));
            self.entries.insert(id, Entry { name, ..Entry::default() });
            id
        } else {
            return Err(InsertError::NoFreeNode);
        };
        self.lru.push(id);
        Ok(id)
    }

    fn demote(&mut self, id: Id) -> bool {
        let active = self.unlink(id);
        if active {
            self.lru.insert(0, id);
            self.demoted = Some(id);
        }
        active
    }

    fn evict(&mut self, id: Id) -> bool {
        let active = self.unlink(id);
        if active {
            self.events.push(Event::Evict(id));
            self.settle(id);
        }
        active
    }

    fn remove(&mut self, id: Id) -> bool {
        self.unlink(id);
        let was_removed = std::mem::replace(&mut self.entries.get_mut(&id).unwrap().removed, true);
        self.settle(id);
        !was_removed
    }

    /// Ends an entry if nothing refers to it.
    fn settle(&mut self, id: Id) {
        if self.lru.contains(&id) || self.held.contains(&id) {
            return;
        }
        let entry = self.entries.get_mut(&id).unwrap();
        if !entry.removed {
            self.events.push(Event::Finalize(id));
            if std::mem::take(&mut entry.keep_once) {
                return self.held.push(id);
            }
        }
        let name = self.entries.remove(&id).unwrap().name;
        self.events.extend([Event::Put(id, name), Event::Free]);
    }
}

#[derive(Debug, Clone, Copy)]
enum Op {
    Insert { hold: bool },
    Lookup,
    Peek,
    PeekLruWhere { wanted: u16 },
    Invalidate,
    EvictLru,
    OnHeld(OnHeld),
}

#[derive(Debug, Clone, Copy)]
enum OnHeld {
    Release,
    Demote,
    Evict,
    Remove,
    KeepOnce,
}

fn op() -> impl Strategy<Value = Op> {
    prop_oneof![
        8 => any::<bool>().prop_map(|hold| Op::Insert { hold }),
        3 => Just(Op::Lookup),
        1 => Just(Op::Peek),
        2 => any::<u16>().prop_map(|wanted| Op::PeekLruWhere { wanted }),
        1 => Just(Op::Invalidate),
        1 => Just(Op::EvictLru),
        5 => Just(Op::OnHeld(OnHeld::Release)),
        2 => Just(Op::OnHeld(OnHeld::Demote)),
        1 => Just(Op::OnHeld(OnHeld::Evict)),
        1 => Just(Op::OnHeld(OnHeld::Remove)),
        2 => Just(Op::OnHeld(OnHeld::KeepOnce)),
    ]
}

fn id(entry: Ref<'_, Recorder>) -> Id {
    entry.id
}

fn apply(cache: &Cache<Recorder>, model: &mut Model, op: Op, pick: Index) {
    let name = &name(pick.index(9));
    match op {
        Op::Insert { hold } => {
            let entry = cache.insert(name);
            assert_eq!(entry.clone().map(id), model.insert(name));
            if let (Ok(entry), true) = (entry, hold) {
                model.held.push(entry.id);
                cache.hooks().held.borrow_mut().push(entry.detach());
            }
        }
        Op::Lookup => assert_eq!(cache.lookup(name).map(id), model.lookup(name)),
        Op::Peek => assert_eq!(cache.peek(name).map(id), model.peek(name)),
        Op::PeekLruWhere { wanted } => {
            let is_wanted = |node: NodeIndex| wanted >> node.get() & 1 == 1;
            let expected =
                model.oldest(|entry| is_wanted(cache.peek(&entry.name).unwrap().index()));
            assert_eq!(cache.peek_lru_where(is_wanted).map(id), expected);
        }
        Op::Invalidate => {
            let expected = model.peek(name).is_some_and(|id| model.remove(id));
            assert_eq!(cache.invalidate(name), expected);
        }
        Op::EvictLru => assert_eq!(cache.evict_lru(), model.evict_oldest()),
        Op::OnHeld(_) if model.held.is_empty() => {}
        Op::OnHeld(op) => apply_to_held(cache, model, op, pick.index(model.held.len())),
    }
}

fn apply_to_held(cache: &Cache<Recorder>, model: &mut Model, op: OnHeld, at: usize) {
    let (id, entry) = (model.held[at], cache.get(&cache.hooks().held.borrow()[at]));
    assert_eq!((entry.id, entry.name()), (id, &model.entries[&id].name[..]));
    assert_eq!(entry.is_evicted(), !model.lru.contains(&id));
    assert_eq!(entry.is_removed(), model.entries[&id].removed);
    assert!(entry.index().get() < cache.nodes());
    match op {
        OnHeld::Release => {
            drop(cache.attach(cache.hooks().held.borrow_mut().remove(at)));
            model.held.remove(at);
            model.settle(id);
        }
        // Demoted entries of different shards tie, so there the model has one at a time.
        OnHeld::Demote if model.is_sharded && model.demoted.is_some_and(|it| it != id) => {}
        OnHeld::Demote => assert_eq!(cache.demote(&entry), model.demote(id)),
        OnHeld::Evict => assert_eq!(cache.evict(&entry), model.evict(id)),
        OnHeld::Remove => assert_eq!(cache.remove(&entry), model.remove(id)),
        OnHeld::KeepOnce => {
            entry.keep_once.set(true);
            model.entries.get_mut(&id).unwrap().keep_once = true;
        }
    }
}

fn check(
    (capacity, spare): (usize, usize),
    (shards, order): (usize, Order),
    seed: u64,
    ops: Vec<(Op, Index)>,
) {
    let builder = Cache::builder(capacity).order(order).spare_nodes(spare).shards(shards);
    let cache = builder.seed(seed).build(Recorder::default()).unwrap();
    let nodes = capacity + spare;
    let mut model = Model { capacity, nodes, is_sharded: shards > 1, order, ..Model::default() };
    for (op, pick) in ops {
        apply(&cache, &mut model, op, pick);
        if model.is_sharded {
            // Hits between two ticks tie across shards; a tick after every step orders them all.
            tick(&cache, &mut model);
        }
        cache.validate();
        assert_eq!(cache.hooks().events.take(), std::mem::take(&mut model.events));
        // In the second-chance order, a look after every step would leave few marks to find.
        if order == Order::Lru || pick.index(7) == 0 {
            assert_eq!(cache.peek_lru().map(id), model.oldest(|_| true));
        }
        let [mut active, mut listed] = [Vec::from_iter(cache.iter().map(id)), model.lru.clone()];
        active.sort_unstable();
        listed.sort_unstable();
        assert_eq!(active, listed);
        let is_stuck = model.entries.len() == nodes && model.lru.len() < capacity;
        assert_eq!(cache.can_insert(), !is_stuck);
        assert_eq!(cache.len(), model.lru.len());
        assert_eq!(cache.free_nodes(), nodes - model.entries.len());
    }
}

/// Moves the clock and keeps the order, by evicting and reinserting the newest entry.
fn tick(cache: &Cache<Recorder>, model: &mut Model) {
    if let Some(&newest) = model.lru.last() {
        let entry = cache.peek(&model.entries[&newest].name).unwrap();
        assert!(cache.evict(&entry));
        cache.insert(entry.name()).unwrap();
        model.events.extend([Event::Evict(newest), Event::Reinsert(newest)]);
    }
}

proptest! {
    #[test]
    fn one_shard_matches_the_model(
        capacity in 1..7usize,
        spare in 0..4usize,
        seed: u64,
        ops in vec((op(), any::<Index>()), 0..200),
    ) {
        check((capacity, spare), (1, Order::Lru), seed, ops.clone());
        check((capacity, spare), (1, Order::SecondChance), seed, ops);
    }

    #[test]
    fn many_shards_match_the_model(
        capacity in 1..7usize,
        spare in 0..4usize,
        shards in 2..9usize,
        seed: u64,
        ops in vec((op(), any::<Index>()), 0..200),
    ) {
        check((capacity, spare), (shards, Order::Lru), seed, ops);
    }
}
