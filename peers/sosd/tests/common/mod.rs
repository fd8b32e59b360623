//! The test cluster, and hosts that use it.

// Each test target uses its own part of this.
#![allow(dead_code)]

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use conformance::{Call, Client, Process, wait_until};
use sosd::{Sosd, Store};
use tempfile::TempDir;
use xseg::payload::{Presence, PresenceMap};
use xseg::{Data, Namespace, ObjectName, Op, Segment};

pub(crate) const PORT: &str = "blocker";

/// The tests blocklist, fill and kill, so they take no cluster but one of `scripts/micro-ceph`.
pub(crate) fn cluster_dir() -> PathBuf {
    let path = |name| Path::new(&std::env::var_os(name)?).canonicalize().ok();
    let dir = path("MICRO_CEPH_DIR").filter(|dir| path("CEPH_CONF") == Some(dir.join("ceph.conf")));
    dir.expect("run scripts/micro-ceph start DIR; set MICRO_CEPH_DIR=DIR CEPH_CONF=DIR/ceph.conf")
}

/// What a command that must succeed prints.
#[track_caller]
pub(crate) fn run(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let (said, complaint) = (&output.stdout, String::from_utf8_lossy(&output.stderr));
    assert!(output.status.success(), "{command:?}: {}{complaint}", said.escape_ascii());
    String::from_utf8_lossy(said).into_owned()
}

#[track_caller]
pub(crate) fn ceph(arguments: &[&str]) -> String {
    run(Command::new("ceph").arg("-c").arg(cluster_dir().join("ceph.conf")).args(arguments))
}

/// A RADOS namespace that no other test uses.
pub(crate) struct Space(pub(crate) String);

impl Space {
    pub(crate) fn new() -> Self {
        cluster_dir();
        Self(format!("test-{}-{:08x}", std::process::id(), fastrand::u32(..)))
    }

    pub(crate) fn url(&self) -> String {
        format!("rados://rbd/{}", self.0)
    }

    pub(crate) fn open(&self) -> Store {
        Store::open(self.url()).unwrap()
    }

    #[track_caller]
    pub(crate) fn rados(&self, arguments: &[&str]) -> String {
        run(Command::new("rados").args(["-p", "rbd", "-N", &self.0]).args(arguments))
    }

    pub(crate) fn put(&self, oid: &str, bytes: &[u8]) {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        self.rados(&["put", oid, file.path().to_str().unwrap()]);
    }

    /// The objects whose names begin with `prefix`, in order.
    pub(crate) fn list(&self, prefix: &str) -> Vec<String> {
        let mut oids: Vec<_> = self.rados(&["ls"]).lines().map(str::to_owned).collect();
        oids.retain(|oid| oid.starts_with(prefix));
        oids.sort();
        oids
    }

    /// The address of the one sosd that serves the store.
    pub(crate) fn occupant(&self) -> String {
        let [seat] = &self.list("archip.seat.")[..] else { panic!("not one seat") };
        self.rados(&["get", seat, "-"])[12..].lines().next().unwrap().to_owned()
    }
}

/// A run directory.
pub(crate) struct Host {
    pub(crate) segment: Segment,
    _dir: TempDir,
}

impl Host {
    pub(crate) fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        Self { segment: Segment::open(&dir).unwrap(), _dir: dir }
    }

    /// Serves `space` in this process.
    pub(crate) fn serve(&self, space: &Space) -> (Sosd, Client) {
        (Sosd::start(space.open(), &self.segment, PORT, Duration::ZERO).unwrap(), self.client())
    }

    pub(crate) fn command(&self, url: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_sosd"));
        command.args(["--store", url, "--log", "warn", "--run-dir"]).arg(self.segment.run_dir());
        command
    }

    /// Runs a [`command`](Self::command), and waits until it serves.
    pub(crate) fn spawn(&self, command: &mut Command) -> Process {
        let mut process = Process::spawn(command);
        wait_until("sosd has its port", || {
            assert!(process.is_running());
            self.segment.find(PORT).is_some_and(|port| self.segment.is_alive(port))
        });
        self.client().ask(Call::bare(Op::Ping)).unwrap();
        process
    }

    pub(crate) fn client(&self) -> Client {
        Client::new(&self.segment, self.segment.find(PORT).unwrap())
    }
}

pub(crate) fn numbered(number: u32) -> ObjectName {
    ObjectName::numbered(Namespace::DATA, b"layer.", number).unwrap()
}

/// What a scan says of the first `count` [`numbered`] objects.
pub(crate) fn scan(client: &mut Client, count: usize) -> Vec<Presence> {
    let mut presence_map = client.ok(Call::scan(&conformance::name("layer."), 0, count));
    let presence_map = PresenceMap(Data::from_slice(&mut presence_map));
    (0..count).map(|index| presence_map.get(index)).collect()
}

/// Changes to a few objects, in rounds, and what they must leave behind.
pub(crate) struct Load {
    grant: conformance::Grant,
    /// Each object's bytes, if it exists.
    model: Vec<Option<Vec<u8>>>,
    in_flight: Vec<u64>,
    random: fastrand::Rng,
}

impl Load {
    const OBJECTS: u32 = 48;
    const BYTES: usize = 32 << 10;

    pub(crate) fn new(client: &mut Client) -> Self {
        let (grant, model) = (client.acquire(1, "load"), vec![None; Self::OBJECTS as usize]);
        Self { grant, model, in_flight: Vec::new(), random: fastrand::Rng::with_seed(1) }
    }

    /// Sends one change to each object.
    pub(crate) fn send(&mut self, client: &mut Client) {
        for (object, model) in (0..).map(numbered).zip(&mut self.model) {
            let call = match self.random.u8(..6) {
                0 => {
                    *model = None;
                    Call::new(Op::Delete, &object)
                }
                1 => {
                    *model = Some(Vec::new());
                    Call::copy(&object, &conformance::name(""))
                }
                _ => {
                    let bytes = model.get_or_insert_default();
                    bytes.resize(Self::BYTES, 0);
                    let extents = [0, Self::BYTES / 2].map(|half| {
                        let at = half + self.random.usize(..Self::BYTES / 4);
                        let noise = conformance::noise(self.random.u64(..), 4096);
                        bytes[at..][..noise.len()].copy_from_slice(&noise);
                        (at, noise)
                    });
                    Call::write_extents(&object, &extents)
                }
            };
            self.in_flight.push(client.send(&call.under(self.grant)));
        }
    }

    /// Waits until the oldest `count` changes have succeeded.
    pub(crate) fn finish(&mut self, client: &mut Client, count: usize) {
        for tag in self.in_flight.drain(..count.min(self.in_flight.len())) {
            assert_eq!(client.finish(tag).outcome, Ok(0));
        }
    }

    /// Waits for all changes, and compares the objects and a scan of them with the model.
    pub(crate) fn verify(&mut self, client: &mut Client) {
        self.finish(client, usize::MAX);
        let presences = scan(client, self.model.len());
        for ((object, model), found) in (0..).map(numbered).zip(&self.model).zip(presences) {
            let expected = match model.as_deref() {
                None => Presence::Absent,
                Some([]) => Presence::Empty,
                Some(_) => Presence::Data,
            };
            assert_eq!(found, expected, "{object}");
            let mut bytes = model.clone().unwrap_or_default();
            bytes.resize(Self::BYTES, 0);
            client.expect(&object, 0, &bytes);
        }
    }
}
