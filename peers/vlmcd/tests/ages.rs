//! Long-lived volumes, and large numbers of volumes, on a store in memory and in virtual time.

#[expect(dead_code, reason = "the simulation uses the rest")]
#[path = "../../../tests/sim/src/store.rs"]
mod store;

use std::time::{Duration, Instant};

use tempfile::TempDir;
use vlmcd::{Config, Disk, Driver, Error, IoError, Manager, Pending, Volumes};
use xseg::{Endpoint, Event, Fault, Geometry, Peer, PortOptions, Segment};

use crate::store::Store;

struct Server {
    volumes: Volumes,
    manager: Manager,
    driver: Driver,
    blocker: Endpoint,
    now: Instant,
    /// How many requests the store has had from it.
    requests: u64,
    refuses_reads: bool,
    _run_dir: TempDir,
}

impl Server {
    fn new(name: &str) -> Self {
        Self::with(Config::new(name), Geometry::default())
    }

    fn with(mut config: Config, geometry: Geometry) -> Self {
        let _run_dir = TempDir::new().unwrap();
        let segment = Segment::open_with(&_run_dir, geometry).unwrap();
        let port = segment.bind("blocker", &PortOptions::default()).unwrap();
        config.object_bytes = 4096;
        let (volumes, manager) = Volumes::new(&segment, port.id(), config).unwrap();
        let (driver, blocker) = (Driver::new(&volumes).unwrap(), port.endpoint().unwrap());
        Self {
            volumes,
            manager,
            driver,
            blocker,
            now: Instant::now(),
            requests: 0,
            refuses_reads: false,
            _run_dir,
        }
    }

    fn step(&mut self, store: &mut Store) {
        self.manager.poll(self.now);
        self.driver.endpoint().flush();
        while let Some(Event::Request(request)) = self.blocker.receive() {
            let is_refused = self.refuses_reads && request.header().cache_token().is_some();
            let outcome =
                if is_refused { Err(Fault::Conflict) } else { store.execute(&request, usize::MAX) };
            self.blocker.reply(request, outcome);
            self.requests += 1;
        }
        self.blocker.flush();
    }

    fn until<T>(&mut self, store: &mut Store, mut ready: impl FnMut(&mut Self) -> Option<T>) -> T {
        let mut step = |_| {
            self.step(store);
            ready(self)
        };
        (0..100_000).find_map(&mut step).expect("it ends")
    }

    fn run<T>(&mut self, store: &mut Store, command: impl FnOnce(&Volumes) -> Pending<T>) -> T {
        let pending = command(&self.volumes);
        self.until(store, |_| pending.try_take()).unwrap()
    }

    /// Writes `byte` to the first byte of `object`, or reads that byte if `byte` is `None`.
    fn io(
        &mut self,
        store: &mut Store,
        disk: &Disk,
        object: u64,
        byte: Option<u8>,
    ) -> Result<u8, IoError> {
        let piece = self.driver.piece(disk, object * 4096, 1).unwrap();
        piece.data().fill(byte.unwrap_or(0));
        if byte.is_some() {
            self.driver.write(piece, false, 0)
        } else {
            self.driver.read(piece, 0)
        }
        let done = self.until(store, |this| this.driver.poll(this.now));
        done.result.map(|()| done.piece.unwrap().data().read_array::<1>()[0])
    }

    fn idle(&mut self, store: &mut Store, seconds: u32) {
        for _ in 0..20 * seconds {
            self.now += Duration::from_millis(50);
            self.step(store);
        }
    }
}

#[test]
fn a_volume_that_stays_open_outlasts_its_maps_levels() {
    let (store, mut server, mut model) = (&mut Store::default(), Server::new("host"), [0; 8]);
    server.run(store, |it| it.create("disk", 8 * 4096));
    let disk = server.run(store, |it| it.open("disk"));
    for night in 0..8300 {
        // The first object is written only once, and the last never.
        let object = if night == 0 { 0 } else { 1 + night % 6 };
        model[object] = (night % 255) as u8 + 1;
        server.io(store, &disk, object as u64, Some(model[object])).unwrap();
        server.run(store, |it| it.snapshot("disk", "nightly"));
        server.run(store, |it| it.remove("nightly"));
        let found = std::array::from_fn(|at| server.io(store, &disk, at as u64, None).unwrap());
        assert_eq!(found, model, "after night {night}");
    }
}

#[test]
fn a_thousand_idle_volumes_cost_the_store_two_requests_a_second_and_a_takeover_is_noticed() {
    let (store, mut old, mut new) = (&mut Store::default(), Server::new("old"), Server::new("new"));
    old.run(store, |it| it.create("0", 4096));
    old.run(store, |it| it.snapshot("0", "image"));
    let open = |number: u32| {
        old.run(store, |it| it.clone_snapshot("image", &number.to_string()));
        old.run(store, |it| it.open(&number.to_string()))
    };
    let disks: Vec<_> = (1..=1000).map(open).collect();
    old.idle(store, 10);
    let before = old.requests;
    old.idle(store, 30);
    assert!(old.requests - before <= 2 * 30, "{} requests", old.requests - before);
    new.run(store, |it| it.take_over("999"));
    old.idle(store, 10);
    assert_eq!(old.io(store, &disks[998], 0, None), Err(Fault::Fenced.into()));
    assert_eq!(old.io(store, &disks[999], 0, None), Ok(0));
}

#[test]
fn a_read_that_must_always_start_over_fails() {
    let (store, mut server) = (&mut Store::default(), Server::new("host"));
    server.run(store, |it| it.create("disk", 4096));
    let disk = server.run(store, |it| it.open("disk"));
    server.io(store, &disk, 0, Some(1)).unwrap();
    // A cache that refuses every token has the volume recover again and again.
    server.refuses_reads = true;
    let piece = server.driver.piece(&disk, 0, 1).unwrap();
    server.driver.read(piece, 0);
    let done = server.until(store, |this| {
        this.now += Duration::from_millis(1);
        this.driver.poll(this.now)
    });
    assert_eq!(done.result, Err(Fault::Io.into()));
    drop(done);
    server.refuses_reads = false;
    assert_eq!(server.io(store, &disk, 0, None), Ok(1));
}

#[test]
fn after_ten_thousand_backups_a_volume_costs_the_store_what_a_new_one_does() {
    const NIGHTS: u64 = 10_000;
    let (store, mut server) = (&mut Store::default(), Server::new("host"));
    server.run(store, |it| it.create("disk", NIGHTS * 4096));
    let disk = server.run(store, |it| it.open("disk"));
    let mut costs = Vec::new();
    for night in 0..NIGHTS {
        // No object is ever overwritten, so each night's layer stays needed.
        server.io(store, &disk, night, Some((night % 255) as u8 + 1)).unwrap();
        let before = server.requests;
        server.run(store, |it| it.snapshot("disk", "nightly"));
        server.run(store, |it| it.remove("nightly"));
        costs.push(server.requests - before);
    }
    let [early, late] =
        [&costs[..100], &costs[costs.len() - 100..]].map(|it| it.iter().sum::<u64>());
    assert!(late <= 2 * early, "{early} requests at first, and {late} in the end");
    drop(disk);
    server.run(store, Volumes::shut_down);

    let mut next = Server::new("next");
    let disk = next.run(store, |it| it.open("disk"));
    assert!(next.requests < 30, "{} requests to open it", next.requests);
    for night in 0..NIGHTS {
        assert_eq!(next.io(store, &disk, night, None), Ok((night % 255) as u8 + 1));
    }
}

#[test]
fn a_small_removal_does_not_wait_for_a_large_one() {
    let (store, mut server) = (&mut Store::default(), Server::new("host"));
    server.run(store, Volumes::reclaim);
    for (name, objects) in [("large", 20_000), ("small", 10)] {
        server.run(store, |it| it.create(name, objects * 4096));
        let disk = server.run(store, |it| it.open(name));
        (0..objects).for_each(|object| _ = server.io(store, &disk, object, Some(1)).unwrap());
    }
    let (large, before) = (server.volumes.remove("large"), server.requests);
    server.until(store, |this| (this.requests > before + 500).then_some(()));
    server.run(store, |it| it.remove("small"));
    assert!(store.count(xseg::Namespace::DATA) > 10_000);
    server.until(store, |_| large.try_take()).unwrap();
    assert_eq!(store.count(xseg::Namespace::DATA), 0);
}

#[test]
fn a_host_that_has_lost_a_volume_calls_none_of_it_unchanged() {
    let (store, mut old, mut new) = (&mut Store::default(), Server::new("old"), Server::new("new"));
    old.run(store, |it| it.create("disk", 8192));
    old.run(store, |it| it.snapshot("disk", "monday"));
    let disk = old.run(store, |it| it.open("disk"));
    let baseline = old.run(store, |it| it.baseline("monday", disk.id()));
    assert_eq!(baseline.compare(&disk, 0, 8192), (8192, false));
    new.run(store, |it| it.take_over("disk"));
    let diff = old.volumes.diff("monday", "disk");
    assert!(old.until(store, |_| diff.try_take()).is_err());
    old.idle(store, 10);
    assert_eq!(baseline.compare(&disk, 0, 8192), (8192, true));
    assert!(disk.extent(0, 8192).allocated);
}

#[test]
fn a_catalog_that_outgrows_a_port_is_an_error_and_no_hang() {
    let (store, mut large) = (&mut Store::default(), Server::new("large"));
    let mut small = Server::with(Config::new("small"), Geometry::new(4, 32, 64 << 10).unwrap());
    let name = |number| format!("{number:0128}");
    let refusal = (0..1000).find_map(|number| {
        let pending = small.volumes.create(&name(number), 4096);
        small.until(store, |_| pending.try_take()).err()
    });
    assert!(matches!(refusal, Some(Error::Limit(_))), "{refusal:?}");
    assert!(small.run(store, |it| it.list()).len() > 100);

    large.run(store, |it| it.create(&name(1000), 4096));
    large.run(store, |it| it.create(&name(1001), 4096));
    let pending = small.volumes.list();
    let error = small.until(store, |_| pending.try_take()).unwrap_err();
    assert!(error.to_string().contains("larger than a port's buffers"), "{error}");
}

#[test]
fn a_layer_whose_presence_map_outgrows_a_port_is_listed_in_parts() {
    const OBJECTS: u64 = 1 << 20;
    let geometry = Geometry::new(4, 32, 128 << 10).unwrap();
    let (store, mut server) = (&mut Store::default(), Server::with(Config::new("host"), geometry));
    server.run(store, |it| it.create("disk", OBJECTS * 4096));
    let disk = server.run(store, |it| it.open("disk"));
    server.io(store, &disk, OBJECTS - 1, Some(7)).unwrap();
    server.run(store, |it| it.snapshot("disk", "snapshot"));
    let snapshot = server.run(store, |it| it.open("snapshot"));
    assert_eq!(server.io(store, &snapshot, OBJECTS - 1, None), Ok(7));
}

#[test]
fn a_hot_list_that_outgrows_a_port_leaves_no_task_waiting() {
    let geometry = Geometry::new(4, 32, 64 << 10).unwrap();
    let (store, mut server) = (&mut Store::default(), Server::with(Config::new("host"), geometry));
    server.run(store, |it| it.create("disk", 8192 * 4096));
    let disk = server.run(store, |it| it.open("disk"));
    server.idle(store, 2);
    assert_eq!(format!("{:?}", server.manager), "Manager { tasks: 0, .. }");
    for object in 0..100 {
        server.io(store, &disk, object, Some(7)).unwrap();
        assert_eq!(server.io(store, &disk, object, None), Ok(7));
    }
    drop(disk);
    server.run(store, Volumes::shut_down);
}

#[test]
fn a_segment_without_buffers_is_refused() {
    let run_dir = TempDir::new().unwrap();
    let segment = Segment::open_with(&run_dir, Geometry::new(4, 32, 0).unwrap()).unwrap();
    let port = segment.bind("blocker", &PortOptions::default()).unwrap();
    let refusal = Volumes::new(&segment, port.id(), Config::new("host")).err();
    assert!(matches!(refusal, Some(Error::Limit(_))), "{refusal:?}");
}

#[test]
fn a_change_that_would_make_the_catalog_unreadable_is_not_stored() {
    // With one seed, both servers draw the same ids.
    let (store, mut config) = (&mut Store::default(), Config::new("host"));
    config.seed = Some(2);
    let [mut first, mut second] =
        [(); 2].map(|()| Server::with(config.clone(), Geometry::default()));
    first.run(store, |it| it.create("first", 4096));
    let pending = second.volumes.create("second", 4096);
    let error = second.until(store, |_| pending.try_take()).unwrap_err();
    assert!(error.to_string().contains("which is not made"), "{error}");
    assert_eq!(first.run(store, |it| it.list()).len(), 1);
}
