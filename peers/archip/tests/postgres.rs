//! Real PostgreSQL, on ext4 on a volume with a journal, recovers from power cuts and lost hosts.
//!
//! Needs root, FUSE, loop devices, postgresql, libnbd-bin, fuse3 and e2fsprogs. `POSTGRES_CRASHES`
//! says how often each fault happens; the default is 2.

#[path = "postgres/database.rs"]
mod database;
#[path = "postgres/disk.rs"]
mod disk;
mod support;

use database::{CLIENTS, Counts, Installation};
use disk::Disk;
use support::{Process, Server};

const VOLUME: &str = "disk";
/// The journal wraps many times, and the cache is smaller than the database.
const FLAGS: [&str; 6] = ["--volume", "disk=512M", "--journal", "journal", "--journal-size", "8M"];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    PowerCut,
    LostHost,
    /// The host is lost a while after an `archip cache flush`, and is first started without its journal.
    LostHostAfterFlush,
}

/// What the database must hold when it has recovered.
#[derive(Default)]
struct Expected {
    /// The transactions that no fault may take away.
    stored: Counts,
    /// The transactions that the last fault may not have taken away.
    kept: Counts,
    /// The transactions that the clients were told are committed.
    committed: Counts,
}

impl Expected {
    fn check(&self, found: Counts) {
        println!("  {:?} were committed, and {found:?} are left", self.committed);
        for (client, found) in found.into_iter().enumerate() {
            // A client's last transaction may have been committed without an answer.
            let allowed = self.kept[client]..=self.committed[client] + 1;
            assert!(allowed.contains(&found), "client {client} has {found}, not {allowed:?}");
        }
    }
}

fn flushes(server: &Server) -> u64 {
    let journal = &server.json(&["status"])["cache"]["journal"];
    assert!(journal["error"].is_null(), "{journal}");
    journal["commits"].as_u64().expect("the status shows a journal")
}

/// Recovers and checks the database. Then, unless `fault` is `None`, kills the server under load.
fn run(
    server: &mut Server,
    postgres: &Installation,
    expected: &mut Expected,
    fault: Option<Fault>,
) {
    let mut disk = Disk::attach(server, VOLUME);
    disk.check();
    let ext4 = disk.mount();
    let database = postgres.start(server, &ext4);
    let found = database.check();
    expected.check(found);
    let Some(fault) = fault else { return };

    println!("{fault:?}");
    let before = flushes(server);
    let mut clients = database.load(found);
    let committed = clients.wait_for(fastrand::u64(50..300));
    // Clients can share a flush, but two commits of one client cannot.
    let needed = (0..CLIENTS).map(|client| committed[client] - found[client]).max().unwrap();
    let seen = flushes(server) - before;
    assert!(seen >= needed, "{needed} commits in a row sent the server only {seen} flushes");
    if fault == Fault::LostHostAfterFlush {
        server.run(&["cache", "flush"]).success();
        expected.stored = committed;
    }
    clients.wait_for(fastrand::u64(1..200));

    server.kill();
    disk.unplug();
    drop(database);
    expected.committed = clients.finish();
    expected.kept = if fault == Fault::PowerCut { expected.committed } else { expected.stored };
}

fn reboot(server: &mut Server, fault: Fault) {
    server.lose_memory();
    if fault != Fault::PowerCut {
        std::fs::remove_file(server.path("journal")).unwrap();
        if fault == Fault::LostHostAfterFlush {
            let refusal = Process::spawn(server.serve_command(&FLAGS)).wait();
            refusal.failure(1, "archip volume takeover disk");
        }
        server.run(&["volume", "takeover", VOLUME, "--store", &server.store()]).success();
    }
    server.restart();
}

#[test]
fn postgres_recovers_from_power_cuts_and_lost_hosts() {
    disk::require_devices();
    let postgres = Installation::find();
    let crashes: usize = std::env::var("POSTGRES_CRASHES")
        .map_or(2, |text| text.parse().expect("POSTGRES_CRASHES is a number"));
    let mut server = Server::start(&FLAGS);
    {
        let disk = Disk::attach(&server, VOLUME);
        disk.format();
        postgres.create(&server, &disk.mount());
    }
    server.run(&["cache", "flush"]).success();

    let mut expected = Expected::default();
    let faults = [Fault::PowerCut, Fault::LostHost, Fault::PowerCut, Fault::LostHostAfterFlush];
    for fault in faults.into_iter().cycle().take(2 * crashes) {
        run(&mut server, &postgres, &mut expected, Some(fault));
        reboot(&mut server, fault);
    }
    run(&mut server, &postgres, &mut expected, None);
    server.stop();
    server.run(&["check", "--store", &server.store()]).success();
}
