//! The real peers on a store in memory, which one thread steps in virtual time.

use std::collections::BTreeSet;
use std::io;
use std::path::PathBuf;
use std::sync::{Arc, LazyLock, Mutex};
use std::time::{Duration, Instant};

use cached::Cached;
use conformance::Call;
use journal::{DeviceIo, Opened};
use tempfile::TempDir;
use vlmcd::{Disk, Driver, IoError, Manager, Pending, Volumes};
use xseg::payload::Extents;
use xseg::{Endpoint, Event, Geometry, Op, Outcome, Peer, PortId, PortOptions, Request, Segment};

use crate::store::{IDENTITY, Store};

pub(crate) const OBJECT_BYTES: u64 = 16 << 10;
pub(crate) const PORT_BYTES: usize = 256 << 10;
/// The model store keeps objects whole, so it is spared the writes that end beyond this.
const MAX_STORED_BYTES: u64 = 1 << 20;
/// What has not happened after so many steps counts as a hang.
const MAX_STEPS: usize = 20_000;
const TICK: Duration = Duration::from_millis(1);

/// Whether to print each request that reaches the store.
static IS_TRACING: LazyLock<bool> = LazyLock::new(|| std::env::var_os("FUZZ_TRACE").is_some());

/// A journal's disk.
#[derive(Default)]
pub(crate) struct Device(pub(crate) Mutex<Vec<u8>>);

impl journal::Device for Device {
    fn bytes(&self) -> io::Result<u64> {
        Ok(self.0.lock().unwrap().len() as u64)
    }

    fn allocate(&self, bytes: u64) -> io::Result<()> {
        self.0.lock().unwrap().resize(bytes as usize, 0);
        Ok(())
    }

    fn read(&self, offset: u64, into: &mut [u8], _: bool) -> io::Result<()> {
        into.copy_from_slice(&self.0.lock().unwrap()[offset as usize..][..into.len()]);
        Ok(())
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.0.lock().unwrap()[offset as usize..][..bytes.len()].copy_from_slice(bytes);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}

/// The flags of a small cache.
pub(crate) fn cache_config() -> cached::Config {
    static DEFAULT: LazyLock<cached::Config> = LazyLock::new(Default::default);
    let mut config = DEFAULT.clone();
    (config.cache_size, config.max_objects, config.object_size) = (64 << 10, Some(4), OBJECT_BYTES);
    (config.journal_size, config.seed) = (journal::Options::MIN_BYTES, Some(2));
    config
}

/// Dropping it is a power cut.
pub(crate) struct Host {
    pub(crate) vlmcd: Option<(Volumes, Manager, Driver)>,
    pub(crate) cache: Option<(Cached, cached::Worker, Option<DeviceIo>)>,
    /// Any other peer.
    pub(crate) peer: Option<Box<dyn Peer>>,
    pub(crate) store: Store,
    /// The first byte of each sector that has been written to the store.
    pub(crate) stored_marks: BTreeSet<u8>,
    pub(crate) now: Instant,
    /// The most that the time moves in one step.
    pub(crate) max_leap: Duration,
    blocker: Endpoint,
    client: Endpoint,
    pub(crate) segment: Segment,
    run_dir: TempDir,
}

impl Host {
    pub(crate) fn new(store: Store) -> Self {
        let run_dir = TempDir::new().unwrap();
        let geometry = Geometry::new(8, 32, PORT_BYTES).unwrap();
        let segment = Segment::open_with(&run_dir, geometry).unwrap();
        let bind = |name, options| segment.bind(name, &options).unwrap().endpoint().unwrap();
        Self {
            vlmcd: None,
            cache: None,
            peer: None,
            store,
            stored_marks: BTreeSet::new(),
            now: Instant::now(),
            max_leap: Duration::from_secs(1),
            blocker: bind("blocker", PortOptions::default()),
            client: bind("client", PortOptions::default().buffers(64 << 10)),
            segment,
            run_dir,
        }
    }

    pub(crate) fn blocker(&self) -> PortId {
        self.blocker.port().id()
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.run_dir.path().join(name)
    }

    pub(crate) fn start_cache(
        &mut self,
        mut config: cached::Config,
        journal: Option<Arc<Device>>,
    ) -> Result<(), cached::Error> {
        let port = self.segment.bind("cached", &Cached::port_options(&self.segment)).unwrap();
        config.journal = journal.as_ref().map(|_| "journal".into());
        let open_journal = |options| Opened::on(journal.unwrap(), "journal", options);
        let (store, pool) = ((self.blocker(), IDENTITY), self.path("pool"));
        let (cache, io) = Cached::open_with(port, store, &pool, config, open_journal, self.now)?;
        self.cache = Some((cache.clone(), cache.worker()?, io));
        Ok(())
    }

    /// Starts vlmcd on the cache, or else on the store.
    pub(crate) fn start_vlmcd(&mut self, holder: &str, seed: u64) -> Volumes {
        let mut config = vlmcd::Config::new(holder);
        (config.object_bytes, config.seed) = (OBJECT_BYTES, Some(seed));
        let target = self.segment.find("cached").unwrap_or(self.blocker());
        let (volumes, manager) = Volumes::new(&self.segment, target, config).unwrap();
        self.vlmcd = Some((volumes.clone(), manager, Driver::new(&volumes).unwrap()));
        volumes
    }

    /// Starts vlmcd, and opens the volume `disk`. That begins as its `snapshot`, which has `mark` in its
    /// first 4 KiB and zeros after them.
    pub(crate) fn start_with_disk(&mut self, size_bytes: u64, mark: u8) -> (Volumes, Disk) {
        let volumes = self.start_vlmcd("host", 2);
        self.wait(volumes.create("disk", size_bytes)).unwrap();
        let disk = self.wait(volumes.open("disk")).unwrap();
        self.io(&disk, (0, 4096), Some(mark)).unwrap();
        self.wait(volumes.snapshot("disk", "snapshot")).unwrap();
        (volumes, disk)
    }

    /// Polls each peer once, and returns whether any had work. If not, the time moves on to the next
    /// deadline.
    pub(crate) fn step(&mut self) -> bool {
        let (now, mut worked) = (self.now, false);
        let mut due = now + self.max_leap;
        let mut poll = |peer: &mut dyn Peer| {
            worked |= peer.poll(now);
            peer.endpoint().flush();
            due = peer.deadline().map_or(due, |deadline| deadline.min(due));
        };
        self.peer.iter_mut().for_each(|peer| poll(&mut **peer));
        if let Some((_, manager, driver)) = &mut self.vlmcd {
            driver.endpoint().flush();
            poll(manager);
        }
        if let Some((_, worker, io)) = &mut self.cache {
            poll(worker);
            io.iter_mut().for_each(|io| _ = (io.write(), io.read()));
        }
        while let Some(Event::Request(request)) = self.blocker.receive() {
            let outcome = self.execute(&request);
            if *IS_TRACING {
                println!("{} {:?} -> {outcome:?}", request.object(), request.header());
            }
            self.blocker.reply(request, outcome);
            worked = true;
        }
        self.blocker.flush();
        self.now = if worked { now + TICK } else { due.max(now + TICK) };
        worked
    }

    fn execute(&mut self, request: &Request) -> Outcome {
        let header = request.header();
        let writes = match header.op {
            Op::Write => vec![(header.offset, request.data().slice(..header.len as usize))],
            Op::WriteExtents => {
                Extents::new(request.data(), header.arg as usize).flatten().collect()
            }
            _ => Vec::new(),
        };
        let is_far =
            writes.iter().any(|(offset, data)| offset + data.len() as u64 > MAX_STORED_BYTES);
        let outcome = if is_far { 0 } else { self.store.execute(request, usize::MAX)? };
        for (_, data) in writes {
            let marks =
                (0..data.len()).step_by(512).map(|at| data.slice(at..).read_array::<1>()[0]);
            self.stored_marks.extend(marks);
        }
        Ok(outcome)
    }

    /// Steps until no peer has work.
    #[track_caller]
    pub(crate) fn settle(&mut self) {
        self.until(|host| (!host.step()).then_some(()));
    }

    /// Steps until `ready` has an answer.
    #[track_caller]
    pub(crate) fn until<T>(&mut self, mut ready: impl FnMut(&mut Self) -> Option<T>) -> T {
        let step = |_| {
            self.step();
            ready(self)
        };
        let Some(answer) = (0..MAX_STEPS).find_map(step) else {
            panic!("it hangs: {:?}", self.cache.as_ref().map(|(cache, ..)| cache.report(self.now)));
        };
        answer
    }

    #[track_caller]
    pub(crate) fn wait<T>(&mut self, pending: Pending<T>) -> Result<T, vlmcd::Error> {
        self.until(|_| pending.try_take())
    }

    pub(crate) fn send(&mut self, port: &str, call: &Call) {
        let mut request = self.client.alloc(call.buffer.len()).unwrap();
        request.set(call.header, &call.object);
        request.data().write(&call.buffer);
        self.client.submit(request, self.segment.find(port).unwrap(), 0);
        self.client.flush();
    }

    /// The outcome and the buffer of the next call that is answered.
    #[track_caller]
    pub(crate) fn answer(&mut self) -> (Outcome, Vec<u8>) {
        let Event::Reply(reply) = self.until(|host| host.client.receive()) else {
            panic!("a client has been sent a request");
        };
        let mut buffer = vec![0; reply.request.data().len()];
        reply.request.data().read(&mut buffer);
        (reply.outcome, buffer)
    }

    #[track_caller]
    pub(crate) fn call(&mut self, port: &str, call: Call) -> (Outcome, Vec<u8>) {
        self.send(port, &call);
        self.answer()
    }

    /// Reads up to `len` bytes, as far as one piece goes. With `byte`, it fills them with that instead.
    #[track_caller]
    pub(crate) fn io(
        &mut self,
        disk: &Disk,
        (offset, len): (u64, u64),
        byte: Option<u8>,
    ) -> Result<Vec<u8>, IoError> {
        let piece = self.until(|host| host.driver().piece(disk, offset, len));
        let mut bytes = vec![0; piece.len()];
        piece.data().fill(byte.unwrap_or(0));
        match byte {
            Some(_) => self.driver().write(piece, false, 0),
            None => self.driver().read(piece, 0),
        }
        let done = self.done();
        done.result?;
        done.piece.unwrap().data().read(&mut bytes);
        Ok(bytes)
    }

    #[track_caller]
    pub(crate) fn command(&mut self, disk: &Disk, command: vlmcd::Command) -> Result<(), IoError> {
        assert!(self.driver().start(disk, command, 0), "the driver is idle");
        self.done().result
    }

    fn driver(&mut self) -> &mut Driver {
        &mut self.vlmcd.as_mut().unwrap().2
    }

    #[track_caller]
    fn done(&mut self) -> vlmcd::Done {
        self.until(|host| {
            let now = host.now;
            host.driver().poll(now)
        })
    }
}
