//! A cache and another host take turns with one volume's lease, and the cache is killed between any
//! two stores to its pool. Data that the records call current must be what the store has.

use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use proptest::prelude::*;
use records::{
    Capacity, CopyUpSource, CopyUpStatus, Error, LeaseEvent, LeaseHistory, ObjectRecord, Recovered,
    Role, Validity, discard_pool, inspect_pool,
};
use xseg::{Epoch, Namespace, ObjectName, VolumeId};

const VOLUME: Option<VolumeId> = VolumeId::new(7);
const STORE: u64 = 42;

fn open(path: &std::path::Path) -> Recovered {
    Recovered::open(path, Capacity::new(512, 4, 4).unwrap(), STORE, Role::Cache).unwrap()
}

#[derive(Clone, Copy, Debug)]
enum Step {
    Acquire,
    Release,
    /// The cache's client reads the object, or writes it through to the store.
    Use {
        writes: bool,
    },
    /// Another host takes the lease, by force if need be, writes and gives the lease up.
    ForeignWrite,
    /// The cache has a write that the store refuses. The write stays cached, and is marked clean.
    FencedWrite,
    Restart,
}

fn steps() -> impl Strategy<Value = Vec<(Step, Option<usize>)>> {
    let step = prop_oneof![
        3 => Just(Step::Acquire),
        2 => Just(Step::Release),
        4 => any::<bool>().prop_map(|writes| Step::Use { writes }),
        1 => Just(Step::ForeignWrite),
        1 => Just(Step::FencedWrite),
        1 => Just(Step::Restart),
    ];
    prop::collection::vec((step, prop::option::weighted(0.15, 0..4_usize)), 0..40)
}

/// The pool's file after each store to it, while a step that is to be cut short runs.
type Images = Arc<Mutex<Option<Vec<Vec<u8>>>>>;

struct World {
    path: PathBuf,
    cache: Option<Recovered>,
    images: Images,
    /// The store's last epoch, whether the cache's host holds it, and the object's version.
    epoch: Option<Epoch>,
    is_held: bool,
    version: u8,
    /// The epoch that the cache's client was granted, and has not given up.
    client_epoch: Option<Epoch>,
    /// Something has happened that allows the cache to have dropped the object.
    may_miss: bool,
}

impl World {
    fn start(&mut self) {
        let mut cache = open(&self.path);
        if cache.leases.is_empty() {
            cache.leases.push(LeaseHistory::new(VOLUME));
        }
        let (images, path) = (self.images.clone(), self.path.clone());
        cache.pool.observe(move || {
            images
                .lock()
                .unwrap()
                .iter_mut()
                .for_each(|all| all.push(std::fs::read(&path).unwrap()))
        });
        self.cache = Some(cache);
    }

    fn handle(&mut self, event: LeaseEvent) {
        let Recovered { pool, leases, .. } = self.cache.as_mut().unwrap();
        leases[0].handle(pool, event);
    }

    fn next_epoch(&mut self) {
        self.epoch = Epoch::new(Epoch::encode(self.epoch) + 1);
    }

    /// The cached version of the object, if the records call it current.
    fn cached(&mut self) -> Option<u8> {
        let Recovered { leases, objects, .. } = self.cache.as_mut().unwrap();
        let validity = leases[0].validity(objects.first()?.stamp(), self.client_epoch, false);
        assert_ne!(validity, Validity::RequestFenced, "the client has the newest lease");
        if validity == Validity::Stale {
            objects.pop().unwrap().release();
        }
        Some(objects.first()?.buckets().get(0)?.data()[0])
    }

    fn cache_version(&mut self, version: u8) {
        let Recovered { pool, leases, objects, .. } = self.cache.as_mut().unwrap();
        if objects.is_empty() {
            let stamp = leases[0].stamp(self.client_epoch, false);
            objects.push(ObjectRecord::create(pool, VOLUME, stamp, b"object", None).unwrap());
        }
        let buckets = objects[0].buckets_mut();
        buckets.claim(0..1);
        let sector = bucketpool::Sectors::within(0..512);
        buckets.get_mut(0).unwrap().fill(sector, |_, into| into.fill(version));
    }

    fn run(&mut self, step: Step) {
        let has_lease = self.is_held && self.client_epoch == self.epoch;
        match step {
            Step::Acquire => {
                let previous = self.epoch;
                if !std::mem::replace(&mut self.is_held, true) {
                    self.next_epoch();
                }
                self.client_epoch = self.epoch;
                self.handle(LeaseEvent::Granted { epoch: self.epoch.unwrap(), previous });
            }
            Step::Release if has_lease => {
                self.is_held = false;
                let epoch = self.client_epoch.take().unwrap();
                self.handle(LeaseEvent::Released(epoch));
            }
            Step::Use { writes } if has_lease => {
                let cached = self.cached();
                assert!(cached.is_none_or(|version| version == self.version), "a stale read");
                assert!(cached.is_some() || self.may_miss, "good data was dropped");
                self.version += u8::from(writes);
                self.cache_version(self.version);
                self.may_miss = false;
            }
            Step::ForeignWrite => {
                self.next_epoch();
                (self.is_held, self.may_miss) = (false, true);
                self.version += 1;
            }
            Step::FencedWrite if !has_lease && self.client_epoch.is_some() => {
                self.cached();
                self.cache_version(u8::MAX);
                self.handle(LeaseEvent::Fenced(self.client_epoch.unwrap()));
            }
            Step::Restart => {
                self.cache = None;
                self.start();
            }
            Step::Release | Step::Use { .. } | Step::FencedWrite => {}
        }
    }

    /// Runs `step`, and then goes back to the pool as it was after `stores` stores.
    fn run_and_kill(&mut self, step: Step, stores: usize) {
        *self.images.lock().unwrap() = Some(vec![std::fs::read(&self.path).unwrap()]);
        self.run(step);
        let images = self.images.lock().unwrap().take().unwrap();
        self.cache = None;
        std::fs::write(&self.path, &images[stores.min(images.len() - 1)]).unwrap();
        self.start();
        // A grant that was cut short has not reached the client, which will ask again.
        (self.client_epoch, self.may_miss) = (None, true);
    }
}

proptest! {
    #[test]
    fn cached_data_is_current_exactly_while_nobody_else_has_written(steps in steps()) {
        let run_dir = tempfile::tempdir().unwrap();
        let mut world = World {
            path: run_dir.path().join("pool"),
            cache: None,
            images: Images::default(),
            epoch: None,
            is_held: false,
            version: 0,
            client_epoch: None,
            may_miss: true,
        };
        world.start();
        for (step, kill_after) in steps {
            match (step, kill_after) {
                (Step::Acquire | Step::Release, Some(stores)) => world.run_and_kill(step, stores),
                _ => world.run(step),
            }
        }
    }
}

#[test]
fn a_restored_store_makes_what_was_cached_stale() {
    let run_dir = tempfile::tempdir().unwrap();
    let pool = open(&run_dir.path().join("pool")).pool;
    let [first, second] = [5, 6].map(|number| Epoch::new(number).unwrap());
    let mut leases = LeaseHistory::new(VOLUME);
    leases.handle(&pool, LeaseEvent::Granted { epoch: first, previous: None });
    let stamp = leases.stamp(Some(first), false);
    leases.handle(&pool, LeaseEvent::Released(first));
    // The backup is from when the first lease was held, so the store grants it again.
    leases.handle(&pool, LeaseEvent::Granted { epoch: first, previous: Some(first) });
    assert_eq!(leases.held_epoch(Some(first), true), None);
    leases.handle(&pool, LeaseEvent::Granted { epoch: second, previous: Some(first) });
    assert_eq!(leases.validity(stamp, Some(second), false), Validity::Stale);
    assert_eq!(leases.validity(stamp, Some(first), true), Validity::Stale);
}

#[test]
fn a_pending_copy_is_dirty_until_it_is_stored() {
    let run_dir = tempfile::tempdir().unwrap();
    let path = run_dir.path().join("pool");
    let name = ObjectName::new(Namespace::DATA, b"parent").unwrap();
    let source = CopyUpSource { name, epoch: Epoch::new(3) };
    ObjectRecord::create(&open(&path).pool, VOLUME, Default::default(), b"child", Some(&source));
    assert_eq!(inspect_pool(&path).unwrap().unwrap().dirty_objects, 1);
    assert!(matches!(discard_pool(&path), Err(Error::Dirty { .. })));

    let mut record = open(&path).objects.pop().unwrap();
    assert_eq!((record.name().as_bytes(), record.volume()), (&b"child"[..], VOLUME));
    let found = record.source().unwrap();
    assert_eq!((found.name, found.epoch), (source.name, source.epoch));
    record.detach_from_source();
    assert_eq!(record.copy_up_status(), CopyUpStatus::Pending);
    record.mark_copy_up_stored();
    drop(record);
    discard_pool(&path).unwrap();
    assert!(!path.exists());
}
