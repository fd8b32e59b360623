//! Users other than the administrator.

use std::process::Command;
use std::time::Duration;

use conformance::{Call, Grant, name};
use sosd::{Sosd, Store};
use tempfile::NamedTempFile;
use xseg::{Fault, Flags, Op};

use crate::common::{Host, Load, PORT, Space, ceph, run};
use crate::expect_failure;

/// A user that can reach one namespace only.
struct User {
    id: String,
    keyring: NamedTempFile,
}

impl User {
    fn new(space: &Space, monitor: &str, access: &str) -> Self {
        let (id, keyring) = (format!("u{}", fastrand::u64(..)), NamedTempFile::new().unwrap());
        let (user, osd) =
            (format!("client.{id}"), format!("{access} pool=rbd namespace={}", space.0));
        let key = ceph(&["auth", "get-or-create", &user, "mon", monitor, "osd", &osd]);
        std::fs::write(&keyring, key).unwrap();
        Self { id, keyring }
    }

    fn runs(&self, mut command: Command) -> Command {
        let keyring = self.keyring.path().display();
        command.env("CEPH_ARGS", format!("--id {} --keyring {keyring}", self.id));
        command
    }
}

#[test]
fn the_documented_capabilities_are_enough() {
    let (space, host) = (Space::new(), Host::new());
    let user = User::new(&space, "profile rbd", "allow rw");
    let mut command = user.runs(host.command(&space.url()));
    let (sosd, mut client) = (host.spawn(&mut command), host.client());
    let mut load = Load::new(&mut client);
    load.send(&mut client);
    drop(sosd);
    let _successor = host.spawn(&mut command);
    load.verify(&mut client);
    expect_failure(&mut user.runs(Host::new().command(&Space::new().url())), "may not open");
}

#[test]
fn a_missing_capability_is_named_at_the_start() {
    let (space, host) = (Space::new(), Host::new());
    space.open();
    let reader = User::new(&space, "profile rbd", "allow r");
    expect_failure(&mut reader.runs(host.command(&space.url())), "may not write to");
    let meek = User::new(&space, "allow r", "allow rw");
    expect_failure(&mut meek.runs(host.command(&space.url())), "may not blocklist");
}

#[test]
fn a_key_that_is_wrong_or_missing_is_named() {
    let (space, host) = (Space::new(), Host::new());
    let user = User::new(&space, "profile rbd", "allow rw");
    let (entity, words) = (format!("client.{}", user.id), "is missing or refused");
    let mut new_key = Command::new("ceph-authtool");
    run(new_key.arg(user.keyring.path()).args(["--gen-key", "-n", &entity]));
    let mut command = user.runs(host.command(&space.url()));
    expect_failure(&mut command, words);
    std::fs::write(&user.keyring, "").unwrap();
    expect_failure(&mut command, words);
    drop(user);
    expect_failure(&mut command, words);
}

/// A taker that may not blocklist stops where a crash could: the lease has passed to it, and the
/// old holder is not yet shut out. The test runs itself again, as that user, to play the taker.
#[test]
fn a_takeover_that_was_cut_short_is_finished_by_the_next() {
    const TAKE: &str = "SOSD_TEST_TAKE";
    let (space, here, there) = (Space::new(), Host::new(), Host::new());
    if let Ok(url) = std::env::var(TAKE) {
        let store = Store::open_existing(url).unwrap();
        let _sosd = Sosd::start(store, &here.segment, PORT, Duration::ZERO).unwrap();
        let outcome = here.client().ask(Call::acquire(1, "new").flags(Flags::FORCE));
        return assert_eq!(outcome, Err(Fault::Denied));
    }
    let [(_a, mut old), (_b, mut new)] = [&here, &there].map(|host| host.serve(&space));
    let lost = old.acquire(1, "old");
    let meek = User::new(&space, "allow r", "allow rw");
    let mut taker = meek.runs(Command::new(std::env::current_exe().unwrap()));
    run(taker.env(TAKE, space.url()).args(["--exact", std::thread::current().name().unwrap()]));
    old.ok(Call::write(&name("object"), 0, b"old").under(lost));

    let grant = Grant { volume: 1, epoch: new.ask(Call::acquire(1, "new")).unwrap() };
    new.ok(Call::write(&name("object"), 0, b"new").under(grant));
    assert_eq!(old.ask(Call::new(Op::Delete, &name("object")).under(lost)), Err(Fault::Fenced));
    new.expect(&name("object"), 0, b"new");
}
