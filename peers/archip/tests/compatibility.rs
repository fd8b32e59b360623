//! The last release's programs, and what they stored, beside today's.
//!
//! `scripts/test compatibility` builds that release, and names its directory in `LAST_RELEASE_DIR`.

mod support;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::Command;

use nbd_client::{Client, Error};
use serde_json::Value;

use Build::{Release, Today};
use support::{Exit, Host, Load, Process, assert_holds, pattern, wait_for, wait_until};

const KIB: usize = 1 << 10;
const DISK_BYTES: usize = 2 << 20;
/// Nothing is written back unless a test asks for it.
const CACHE: [&str; 4] = ["--object-size", "256K", "--dirty-age", "1h"];
const MIRROR: [&str; 4] = ["--mirror", "mirror", "--mirror-timeout", "1h"];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Build {
    Release,
    Today,
}

impl Build {
    fn other(self) -> Self {
        if self == Today { Release } else { Today }
    }

    fn archip(self, host: &Host, args: &[&str]) -> Command {
        if self == Today { host.archip(args) } else { host.command(released("archip"), args) }
    }

    #[track_caller]
    fn run(self, host: &Host, args: &[&str]) -> Exit {
        Process::spawn(self.archip(host, args)).wait()
    }

    #[track_caller]
    fn json(self, host: &Host, args: &[&str]) -> Value {
        serde_json::from_str(&self.run(host, &[args, &["--json"]].concat()).success()).unwrap()
    }

    fn serve_command(self, host: &Host, store: &str, args: &[&str]) -> Command {
        self.archip(host, &[&["serve", "--store", store], &CACHE[..], args].concat())
    }

    #[track_caller]
    fn serve(self, host: &Host, store: &str, args: &[&str]) -> Process {
        Process::start(self.serve_command(host, store, args))
    }

    #[track_caller]
    fn peer(self, host: &Host, name: &str, args: &[&str]) -> Process {
        match self {
            Today => host.peer(name, args),
            Release => Process::start(host.command(released(name), args)),
        }
    }
}

fn released(program: &str) -> PathBuf {
    let directory = std::env::var_os("LAST_RELEASE_DIR");
    PathBuf::from(directory.expect("set LAST_RELEASE_DIR=$(scripts/build-last-release)"))
        .join(program)
}

/// A volume, its snapshot and a clone of that, and what each must hold.
struct Volumes {
    expected: BTreeMap<&'static str, Vec<u8>>,
    /// A volume that has no client is written back and closed.
    clients: Vec<Client>,
}

impl Volumes {
    /// Makes them through the host's server, with the commands of `build`.
    fn create(build: Build, host: &Host) -> Self {
        let command = |args: &[&str]| build.run(host, &[&["volume"], args].concat()).success();
        let base = pattern(0, DISK_BYTES);
        command(&["create", "disk", "--size", "2M"]);
        host.connect("disk").write(0, &base).unwrap();
        command(&["snapshot", "disk", "image"]);
        command(&["clone", "image", "copy"]);
        command(&["rename", "copy", "clone"]);
        command(&["resize", "clone", "--size", "1900K"]);
        command(&["resize", "clone", "--size", "2M"]);
        command(&["set", "disk", "--iops-limit", "50000"]);
        host.connect("clone").trim(256 * KIB as u64, 300 * KIB as u32).unwrap();
        let mut clone = base.clone();
        clone[256 * KIB..556 * KIB].fill(0);
        clone[1900 * KIB..].fill(0);
        let expected = [("disk", base.clone()), ("image", base), ("clone", clone)].into();
        Self { expected, clients: Vec::new() }
    }

    /// Opens the writable ones.
    fn open(&mut self, host: &Host) {
        self.clients = vec![host.connect("disk"), host.connect("clone")];
    }

    /// Writes all over the open ones, with no flush.
    fn write(&mut self, seed: u64) {
        let mut rng = fastrand::Rng::with_seed(seed);
        for (name, client) in ["disk", "clone"].into_iter().zip(&mut self.clients) {
            for _ in 0..12 {
                let data = pattern(rng.u64(..), rng.usize(1..20 * KIB));
                let start = rng.usize(..DISK_BYTES - data.len());
                client.write(start as u64, &data).unwrap();
                self.expected.get_mut(name).unwrap()[start..][..data.len()].copy_from_slice(&data);
            }
        }
    }

    fn flush(&mut self) {
        self.clients.iter_mut().for_each(|client| client.flush().unwrap());
    }

    /// Each must open at the first try.
    #[track_caller]
    fn assert_whole(&self, host: &Host) {
        for (name, expected) in &self.expected {
            let mut client = host.connect(name);
            assert_holds(&mut client, 0, expected);
        }
    }
}

/// A server of `build` on a store of its own, with dirty data. The other build can read that store.
fn dirty_server(build: Build) -> (Host, Process, Volumes) {
    let host = Host::new();
    let flags: &[&str] = if build == Today { &["--keep-format"] } else { &[] };
    let server = build.serve(&host, &host.store(), flags);
    let mut volumes = Volumes::create(build, &host);
    volumes.open(&host);
    volumes.write(1);
    assert!(host.cache().dirty_bytes > 0);
    (host, server, volumes)
}

/// Expects the store to have everything, with no help from a pool or a lease.
#[track_caller]
fn assert_stored(store: &str, volumes: &Volumes) {
    let host = Host::new();
    assert_eq!(Today.json(&host, &["check", "--store", store])["leases"], serde_json::json!([]));
    let _server = Today.serve(&host, store, &[]);
    volumes.assert_whole(&host);
}

/// Expects every field of `old` in `new`, with the same value.
#[track_caller]
fn assert_extends(new: &Value, old: &Value) {
    match (new, old) {
        (Value::Object(_), Value::Object(fields)) => {
            fields.iter().for_each(|(name, old)| assert_extends(&new[name], old));
        }
        (Value::Array(new), Value::Array(old)) if new.len() == old.len() => {
            new.iter().zip(old).for_each(|(new, old)| assert_extends(new, old));
        }
        _ => assert_eq!(new, old),
    }
}

#[test]
fn the_releases_store_opens_whole() {
    let (host, mut server, volumes) = dirty_server(Release);
    let listed = Release.json(&host, &["volume", "list"]);
    server.terminate().success();
    assert_extends(&Today.json(&host, &["volume", "list", "--store", &host.store()]), &listed);
    assert_stored(&host.store(), &volumes);
}

#[test]
fn the_releases_dirty_pool_opens_whole_and_warm() {
    let (host, mut server, mut volumes) = dirty_server(Release);
    volumes.assert_whole(&host);
    let dirty_bytes = host.cache().dirty_bytes;
    server.kill();
    let checked = Today.json(&host, &["check", "--store", &host.store()]);
    assert_eq!(checked["pools"][0]["dirty_bytes"], dirty_bytes);
    let mut server = Today.serve(&host, &host.store(), &[]);
    volumes.assert_whole(&host);
    assert_eq!(host.cache().traffic.read_miss_bytes, 0);
    volumes.open(&host);
    volumes.write(2);
    server.terminate().success();
    assert_stored(&host.store(), &volumes);
}

#[test]
fn a_host_that_is_upgraded_after_a_power_cut_takes_the_releases_leases_back() {
    let (host, mut server, mut volumes) = dirty_server(Release);
    volumes.flush();
    server.kill();
    host.lose_memory();
    let _server = Today.serve(&host, &host.store(), &[]);
    volumes.assert_whole(&host);
}

#[test]
fn each_builds_command_works_through_the_others_server() {
    for command in [Release, Today] {
        let host = Host::new();
        let mut server = command.other().serve(&host, &host.store(), &[]);
        let mut volumes = Volumes::create(command, &host);
        volumes.open(&host);
        volumes.write(1);
        for args in [&["volume", "list"][..], &["volume", "info", "clone"]] {
            assert_extends(&Today.json(&host, args), &Release.json(&host, args));
        }
        let status = command.json(&host, &["status"]);
        assert_eq!(status["server"]["pid"], server.id());
        assert!(status["cache"]["dirty_bytes"].as_u64() > Some(0), "{status}");
        assert!(command.json(&host, &["cache", "flush"])["flushed_bytes"].as_u64() > Some(0));
        assert_eq!(host.cache().dirty_bytes, 0);
        let warmed = command.json(&host, &["cache", "warm", "image"]);
        assert_eq!(warmed["warmed_bytes"], DISK_BYTES);
        command.run(&host, &["volume", "info", "absent"]).failure(1, "there is no volume");
        command.run(&host, &["volume", "takeover", "disk"]).success();
        command.run(&host, &["volume", "remove", "image"]).success();
        volumes.expected.remove("image");
        volumes.assert_whole(&host);
        server.terminate().success();
        assert_stored(&host.store(), &volumes);
    }
}

#[test]
fn each_builds_command_works_directly_on_the_others_store() {
    for command in [Release, Today] {
        let (host, mut server, mut volumes) = dirty_server(command.other());
        let (elsewhere, store) = (Host::new(), host.store());
        let run = |args: &[&str]| command.run(&elsewhere, &[args, &["--store", &store]].concat());
        run(&["volume", "snapshot", "disk", "later"]).failure(1, "is held by");
        run(&["volume", "create", "new", "--size", "1M"]).success();
        volumes.expected.insert("new", vec![0; 1 << 20]);
        volumes.assert_whole(&host);
        server.terminate().success();
        run(&["volume", "snapshot", "disk", "later"]).success();
        run(&["volume", "remove", "image"]).success();
        run(&["check"]).success();
        volumes.expected.insert("later", volumes.expected["disk"].clone());
        volumes.expected.remove("image");
        assert_stored(&store, &volumes);
    }
}

#[test]
fn each_builds_cache_plugs_in_under_the_others_server() {
    for cache in [Release, Today] {
        let host = Host::new();
        let _server =
            cache.other().serve(&host, &host.store(), &["--no-cache", "--volume", "disk=2M"]);
        let plug = |build: Build| build.peer(&host, "cached", &[&CACHE[..], &["--plug"]].concat());
        let mut load = Load::new(1, DISK_BYTES);
        let survived = load.beside(host.connect("disk"), |requests| {
            requests(20);
            let mut plugged = plug(cache);
            requests(200);
            assert!(host.cache().traffic.writes > 0, "traffic flows through the cache");
            plugged.kill();
            plugged = plug(Today);
            requests(100);
            plugged.terminate().success();
            requests(20);
        });
        survived.unwrap();
        load.verify(&mut host.connect("disk"));
    }
}

/// The builds of a server, the two ends of its bridge, and the peers behind that.
#[derive(Clone, Copy, Debug)]
struct Mix {
    server: Build,
    connector: Build,
    listener: Build,
    far: Build,
}

impl Mix {
    const RELEASE: Self =
        Self { server: Release, connector: Release, listener: Release, far: Release };

    /// Each build on each host, with the builds meeting on the wire or in both segments.
    fn all() -> impl Iterator<Item = Self> {
        [Release, Today].into_iter().flat_map(|server| {
            let far = server.other();
            [(server, far), (far, server)].map(|(connector, listener)| Self {
                server,
                connector,
                listener,
                far,
            })
        })
    }
}

/// Two hosts, with a blocker on the far one and an encrypted bridge to a port there.
struct Hosts {
    near: Host,
    far: Host,
    connector: Process,
    _listener: Process,
    /// The cache or standby.
    target: Option<Process>,
    _blocker: Process,
}

impl Hosts {
    fn start(mix: Mix, port: &str, target: &str) -> Self {
        eprintln!("{mix:?}, with a bridge to {target}");
        let (near, far) = (Host::new(), Host::new());
        let key = far.path("key");
        Process::spawn(far.command(released("synapsed"), &["keygen", &key])).wait().success();
        let _blocker = mix.far.peer(&far, "filed", &["--store", &far.store()]);
        let peer = match target {
            "cached" => Some(mix.far.peer(&far, "cached", &CACHE)),
            "standby" => Some(mix.far.peer(&far, "cached", &["--standby"])),
            _ => None,
        };
        let args = ["--listen", "127.0.0.1:0", "--target", target, "--key-file", &key];
        let listener = mix.listener.peer(&far, "synapsed", &args);
        let log = listener.stderr();
        let address = log.split_once(&format!("serving port {target} on ")).unwrap().1;
        let address = address.lines().next().unwrap();
        let args = ["--connect", address, "--port", port, "--key-file", &key];
        let connector = mix.connector.peer(&near, "synapsed", &args);
        Self { near, far, connector, _listener: listener, target: peer, _blocker }
    }

    /// A primary and its standby, which both have dirty data.
    fn mirrored(mix: Mix) -> (Self, Process, Volumes) {
        let hosts = Self::start(mix, "mirror", "standby");
        let primary = mix.server.serve(&hosts.near, &hosts.far.store(), &MIRROR);
        let mut volumes = Volumes::create(mix.server, &hosts.near);
        hosts.write_mirrored(&mut volumes, 1);
        (hosts, primary, volumes)
    }

    fn write_mirrored(&self, volumes: &mut Volumes, seed: u64) {
        volumes.open(&self.near);
        let mirrored = || self.near.cache().volumes.iter().filter(|it| it.mirrored).count();
        wait_until("the mirror", || mirrored() == volumes.clients.len());
        volumes.write(seed);
        let standby = self.far.status().standby.unwrap();
        assert!(standby.standby_for.iter().any(|volume| volume.dirty_bytes > 0));
    }

    fn lose_primary(&mut self, mut primary: Process) {
        primary.kill();
        self.connector.kill();
        self.near.lose_memory();
    }

    #[track_caller]
    fn promote(&self, command: Build, volumes: &Volumes) {
        let report = command.json(&self.far, &["promote"]);
        let promoted = report["volumes"].as_array().unwrap();
        assert!(promoted.iter().any(|it| it["stored_bytes"].as_u64() > Some(0)), "{report}");
        assert_stored(&self.far.store(), volumes);
    }
}

fn serve_through_mixed_bridges(port: &str) {
    let store = format!("port:{port}");
    for mix in Mix::all() {
        let hosts = Hosts::start(mix, port, port);
        let mut server = mix.server.serve(&hosts.near, &store, &[]);
        let mut volumes = Volumes::create(mix.server, &hosts.near);
        volumes.open(&hosts.near);
        volumes.write(1);
        volumes.flush();
        volumes.write(2);
        volumes.assert_whole(&hosts.near);
        server.kill();
        let mut server = Today.serve(&hosts.near, &store, &[]);
        volumes.assert_whole(&hosts.near);
        server.terminate().success();
        assert_stored(&hosts.far.store(), &volumes);
    }
}

#[test]
fn a_remote_store_works_with_either_build_at_each_end() {
    serve_through_mixed_bridges("blocker");
}

#[test]
fn a_remote_cache_works_with_either_build_at_each_end() {
    serve_through_mixed_bridges("cached");
}

#[test]
fn a_standby_of_either_build_takes_over_from_a_primary_of_the_other() {
    for mix in Mix::all() {
        let (mut hosts, primary, volumes) = Hosts::mirrored(mix);
        hosts.lose_primary(primary);
        hosts.promote(mix.listener, &volumes);
    }
}

#[test]
fn the_releases_mirrored_pool_opens_whole_and_warm_and_is_mirrored_again() {
    let (mut hosts, mut primary, mut volumes) = Hosts::mirrored(Mix::RELEASE);
    volumes.assert_whole(&hosts.near);
    primary.kill();
    let primary = Today.serve(&hosts.near, &hosts.far.store(), &MIRROR);
    volumes.assert_whole(&hosts.near);
    assert_eq!(hosts.near.cache().traffic.read_miss_bytes, 0);
    hosts.write_mirrored(&mut volumes, 2);
    hosts.lose_primary(primary);
    hosts.promote(Release, &volumes);
}

#[test]
fn the_releases_standby_pool_is_promoted_whole() {
    let (mut hosts, primary, volumes) = Hosts::mirrored(Mix::RELEASE);
    hosts.lose_primary(primary);
    hosts.target = None;
    hosts.target = Some(Today.peer(&hosts.far, "cached", &["--standby"]));
    hosts.promote(Today, &volumes);
}

/// Goes back to the release, which must serve each volume whole or say why it does not. Then
/// today's server must still find everything.
fn go_back_and_forth(host: &Host, volumes: &Volumes) {
    let mut old = Process::spawn(Release.serve_command(host, &host.store(), &[]));
    let is_ready = wait_for("the release to start or end", || match old.is_running() {
        true => old.stdout().contains("nbd+unix:").then_some(true),
        false => Some(false),
    });
    if is_ready {
        for (name, expected) in &volumes.expected {
            match Client::connect(&host.uri(name)) {
                Ok(mut client) => assert_holds(&mut client, 0, expected),
                Err(Error::Refused { message, .. }) if message.contains("is held by") => {}
                Err(error) => panic!("the release fails to open {name}: {error}"),
            }
        }
        old.terminate().success();
    } else {
        old.wait().failure(1, "version");
    }
    let mut server = Today.serve(host, &host.store(), &[]);
    volumes.assert_whole(host);
    server.terminate().success();
    assert_stored(&host.store(), volumes);
}

#[test]
fn the_release_opens_todays_store_whole_or_refuses_it() {
    let (host, mut server, volumes) = dirty_server(Today);
    server.terminate().success();
    go_back_and_forth(&host, &volumes);
}

#[test]
fn the_release_opens_todays_dirty_pool_whole_or_refuses_it() {
    let (host, mut server, volumes) = dirty_server(Today);
    server.kill();
    go_back_and_forth(&host, &volumes);
}

#[test]
fn a_store_that_the_release_has_worn_is_merged_and_then_refused_by_it() {
    let (host, data) = (Host::new(), pattern(1, 20 * 256 * KIB));
    let mut server = Release.serve(&host, &host.store(), &["--volume", "disk=5M"]);
    for (night, object) in data.chunks(256 * KIB).enumerate() {
        host.connect("disk").write((night * object.len()) as u64, object).unwrap();
        Release.json(&host, &["volume", "snapshot", "disk", "nightly"]);
        Release.json(&host, &["volume", "remove", "nightly"]);
    }
    server.terminate().success();
    let list = || Release.run(&Host::new(), &["volume", "list", "--store", &host.store()]);

    let mut server = Today.serve(&host, &host.store(), &["--keep-format"]);
    Today.json(&host, &["volume", "snapshot", "disk", "nightly"]);
    Today.json(&host, &["volume", "remove", "nightly"]);
    server.terminate().success();
    list().success();

    let mut server = Today.serve(&host, &host.store(), &[]);
    wait_until("the merge", || list().code != Some(0));
    list().failure(1, "format version 2");
    server.terminate().success();
    let expected = [("disk", data)].into();
    assert_stored(&host.store(), &Volumes { expected, clients: Vec::new() });
}
