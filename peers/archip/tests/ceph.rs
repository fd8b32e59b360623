//! The whole stack on the cluster that `CEPH_CONF` and `MICRO_CEPH_DIR` name.

mod support;

use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::process::Command;
use std::sync::{Mutex, MutexGuard, PoisonError};

use support::tools::{import_an_image, use_a_disk};
use support::{Host, Load, Pair, Process, assert_holds, fixtures, pattern, wait_until};

const DISK_BYTES: usize = 8 << 20;

/// A new store, and the sole use of the cluster.
fn store() -> (String, MutexGuard<'static, ()>) {
    static CLUSTER: Mutex<()> = Mutex::new(());
    let turn = CLUSTER.lock().unwrap_or_else(PoisonError::into_inner);
    (format!("rados://rbd/test-{:x}", fastrand::u64(..)), turn)
}

fn micro_ceph(verb: &str) {
    let mut command =
        Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../../scripts/micro-ceph"));
    command
        .arg(verb)
        .arg(std::env::var_os("MICRO_CEPH_DIR").expect("scripts/test sets MICRO_CEPH_DIR"));
    Process::spawn(command).wait().success();
}

fn ceph(args: &[&str]) -> String {
    Process::spawn(Host::new().command("ceph", args)).wait().success()
}

fn blocklist() -> Vec<String> {
    let listing = ceph(&["osd", "blocklist", "ls"]);
    listing.lines().filter_map(|line| Some(line.split_once(' ')?.0.to_owned())).collect()
}

/// Serves `store` from `host`, whose run directory the server sees at the path of `model`'s.
fn serve_as_twin(host: &Host, model: &Host, store: &str) -> Process {
    let (own, seen) = (host.path("run"), model.path("run"));
    for directory in [&own, &seen] {
        DirBuilder::new().recursive(true).mode(0o700).create(directory).unwrap();
    }
    let script = r#"mount --bind "$0" "$ARCHIP_RUN_DIR" && exec "$@""#;
    let wrapper = ["-rm", "sh", "-c", script, &own, env!("CARGO_BIN_EXE_archip")];
    let serve = ["serve", "--store", store, "--volume", "a=8M", "--volume", "b=8M"];
    Process::start(model.command("unshare", &[&wrapper[..], &serve].concat()))
}

fn write_and_flush(disk: &mut nbd_client::Client, seed: u64) {
    disk.write(0, &pattern(seed, 4096)).unwrap();
    disk.flush().unwrap();
}

#[test]
fn outside_tools_use_a_disk() {
    let (store, _turn) = store();
    import_an_image(&["--store", &format!("{store}-image")]);
    use_a_disk(&["--store", &store, "--cache-size", "4M", "--threads", "2"]);
}

#[test]
fn clients_outlast_a_killed_osd_and_a_killed_server() {
    let (store, _turn) = store();
    let flags =
        ["--store", &store, "--volume", "disk=8M", "--cache-size", "2M", "--object-size", "256K"];
    let (mut server, mut load) = (Host::new().serve(&flags), Load::new(1, DISK_BYTES));
    let survived = load.beside(server.connect("disk"), |requests| {
        requests(200);
        micro_ceph("kill-osd");
        server.wait_for_problem("left a request unanswered");
        micro_ceph("start-osd");
        requests(200);
    });
    survived.unwrap();
    server.kill();
    server.restart();
    load.verify(&mut server.connect("disk"));
    server.stop();
    server.run(&["check", "--store", &store]).success();
    load.verify(&mut Host::new().serve(&flags).connect("disk"));
}

#[test]
fn a_volume_moves_between_hosts_and_has_one_writer() {
    let (store, _turn) = store();
    let [first, second] =
        [(); 2].map(|()| Host::new().serve(&["--store", &store, "--volume", "disk=8M"]));
    let open = |host: &Host| nbd_client::Client::connect(&host.uri("disk"));
    let await_open = |host: &Host| support::wait_for("the lease", || open(host).ok());
    for (turn, [writer, other_host]) in
        [[&first, &second], [&second, &first], [&first, &second]].into_iter().enumerate()
    {
        let mut disk = await_open(writer);
        // What it has cached from its last turn is stale.
        assert_holds(&mut disk, 0, &vec![turn as u8; 1 << 20]);
        disk.write(0, &vec![turn as u8 + 1; 1 << 20]).unwrap();
        disk.flush().unwrap();
        let refusal = open(other_host).unwrap_err().to_string();
        assert!(refusal.contains(&writer.status().server.unwrap().holder), "{refusal}");
    }

    // The flush of a close that is still under way would store the next write too.
    first.wait_until_closed("disk");
    let mut old = first.connect("disk");
    old.write(0, &pattern(1, 1 << 20)).unwrap();
    second.run(&["volume", "takeover", "disk"]).success();
    old.flush().unwrap_err();
    first.wait_for_problem("set aside");
    assert_holds(&mut second.connect("disk"), 0, &vec![3; 1 << 20]);
}

#[test]
fn failover_loses_nothing() {
    let (store, _turn) = store();
    let mut pair =
        Pair::start("sosd", &store, &["--object-size", "256K", "--mirror-timeout", "1m"]);
    let (mut load, mut disk) = (Load::new(2, DISK_BYTES), pair.connect());
    load.run(&mut disk, 300);
    load.syncs = false;
    let _ = load.beside(disk, |requests| {
        requests(300);
        pair.lose_primary();
    });
    assert!(pair.far.json(&["promote"])["volumes"][0]["stored_bytes"].as_u64() > Some(0));
    load.verify(&mut pair.serve_from_standby_host().connect("disk"));
}

#[test]
fn a_store_of_every_released_format_opens_whole() {
    let _turn = store();
    for fixture in fixtures::all() {
        let (host, export) = (Host::new(), fixture.join("rados.export"));
        let rados = |args: &[&str]| {
            Process::spawn(host.command("rados", &[&["-p", "rbd"], args].concat())).wait().success()
        };
        rados(&["import", export.to_str().unwrap()]);
        fixtures::assert_whole(&host.serve(&["--store", "rados://rbd/fixture"]), &[]);
        let objects = rados(&["-N", "fixture", "ls"]);
        rados(&[vec!["-N", "fixture", "rm"], objects.lines().collect()].concat());
    }
}

#[test]
fn twin_hosts_share_no_volume_and_do_not_blocklist_each_other() {
    let (store, _turn) = store();
    let (model, first, second, blocklisted) = (Host::new(), Host::new(), Host::new(), blocklist());
    let _first = serve_as_twin(&first, &model, &store);
    let mut a = first.connect("a");
    write_and_flush(&mut a, 1);

    let _second = serve_as_twin(&second, &model, &store);
    nbd_client::Client::connect(&second.uri("a")).unwrap_err();
    let mut b =
        support::wait_for("the lease", || nbd_client::Client::connect(&second.uri("b")).ok());
    write_and_flush(&mut b, 2);
    write_and_flush(&mut a, 3);
    assert!(blocklist().iter().all(|address| blocklisted.contains(address)));
}

#[test]
fn a_host_that_only_reads_notices_a_takeover_and_keeps_its_other_volume() {
    let (store, _turn) = store();
    let old = Host::new().serve(&["--store", &store, "--volume", "a=8M", "--volume", "b=8M"]);
    let (mut taken, mut kept) = (old.connect("a"), old.connect("b"));
    write_and_flush(&mut taken, 1);

    let new = Host::new().serve(&["--store", &store]);
    new.run(&["volume", "takeover", "a"]).success();
    write_and_flush(&mut new.connect("a"), 2);
    wait_until("the old host to stop serving its copy", || taken.read(0, 4096).is_err());
    write_and_flush(&mut kept, 3);
}

#[test]
fn a_rebooted_host_takes_its_volume_back_and_shuts_its_last_boot_out() {
    let (store, _turn) = store();
    let mut server = Host::new().serve(&["--store", &store, "--volume", "disk=8M"]);
    for boot in 0..2 {
        // It stays connected, or the server would give the lease up.
        let mut disk = server.connect("disk");
        write_and_flush(&mut disk, boot);
        let blocklisted = blocklist();
        server.kill();
        server.lose_memory();
        server.restart();
        assert_holds(&mut server.connect("disk"), 0, &pattern(boot, 4096));
        let added = blocklist().into_iter().filter(|address| !blocklisted.contains(address));
        assert_eq!(added.count(), 1);
    }
    server.stop();
    server.run(&["check", "--store", &store]).success();
}

#[test]
fn a_full_pool_fails_flushes_and_lets_a_server_restart_and_remove_a_volume() {
    struct Ratios;
    impl Ratios {
        fn set(ratios: [&str; 3]) {
            for (level, ratio) in ["nearfull", "backfillfull", "full"].into_iter().zip(ratios) {
                ceph(&["osd", &format!("set-{level}-ratio"), ratio]);
            }
        }
    }
    impl Drop for Ratios {
        fn drop(&mut self) {
            Self::set(["0.85", "0.9", "0.95"]);
            wait_until("room", || !ceph(&["osd", "dump"]).contains(",full"));
        }
    }
    let (store, _turn) = store();
    let mut server = Host::new().serve(&["--store", &store, "--volume", "kept=8M"]);
    server.run(&["volume", "create", "junk", "--size", "8M"]).success();
    write_and_flush(&mut server.connect("junk"), 1);
    let (full, mut kept) = (Ratios, server.connect("kept"));
    Ratios::set(["0.00001"; 3]);
    wait_until("a flush to fail", || {
        kept.write(0, &pattern(2, 4096)).unwrap();
        kept.flush().is_err_and(|error| error.code() == Some(nbd_client::proto::ENOSPC))
    });
    server.kill();
    server.restart();
    server.run(&["volume", "remove", "junk"]).success();
    assert_holds(&mut server.connect("kept"), 0, &pattern(2, 4096));
    drop(full);
    wait_until("a flush", || server.connect("kept").flush().is_ok());
    server.stop();
    server.run(&["check", "--store", &store]).success();
}

#[test]
fn commits_outlast_a_killed_osd_a_power_cut_and_a_lost_host() {
    let (store, _turn) = store();
    let journal = ["--journal", "journal", "--journal-size", "4M", "--journal-lag", "50ms"];
    let flags = [&["--store", &store, "--volume", "disk=8M"][..], &journal].concat();
    let mut server = Host::new().serve(&flags);
    let mut disk = server.connect("disk");
    let report = |host: &Host| host.cache().journal.expect("the cache has a journal");
    write_and_flush(&mut disk, 1);
    wait_until("the journal's session", || report(&server).volumes == 1);

    micro_ceph("kill-osd");
    write_and_flush(&mut disk, 2);
    server.kill();
    server.lose_memory();
    micro_ceph("start-osd");
    server.restart();
    let mut disk = server.connect("disk");
    assert_holds(&mut disk, 0, &pattern(2, 4096));

    write_and_flush(&mut disk, 3);
    wait_until("the store to have the log", || report(&server).lag_bytes == 0);
    server.kill();
    let other = Host::new();
    other.run(&["volume", "takeover", "disk", "--store", &store]).success();
    let other = other.serve(&["--store", &store]);
    assert_holds(&mut other.connect("disk"), 0, &pattern(3, 4096));
}

#[test]
fn backups_work_and_nothing_outlasts_their_volumes() {
    let (store, _turn) = store();
    let server = support::tools::follow_the_backup_guide(&["--store", &store]);
    // The first write to a trimmed object copies it through its mask.
    let mut disk = server.connect("db");
    disk.write(60 << 20, b"new").unwrap();
    disk.flush().unwrap();
    let mut expected = pattern(3, 16 << 20).split_off(12 << 20);
    expected[..3].copy_from_slice(b"new");
    expected[1 << 20..][..4096].fill(0);
    assert_holds(&mut disk, 60 << 20, &expected);
    drop(disk);
    for name in ["db", "db-2027-01-05", "restored"] {
        server.json(&["volume", "remove", name]);
    }
    let namespace = store.rsplit('/').next().unwrap();
    let list = ["-p", "rbd", "-N", namespace, "ls"];
    let left = Process::spawn(server.command("rados", &list)).wait().success();
    assert!(left.contains("catalog"), "{left}");
    for part in ["lease", "index", "manifest", ".0000"] {
        assert!(!left.contains(part), "{left}");
    }
}
