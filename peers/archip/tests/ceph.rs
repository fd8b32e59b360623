//! The whole stack on the cluster that `CEPH_CONF` and `MICRO_CEPH_DIR` name.

mod support;

use std::process::Command;
use std::sync::{Mutex, MutexGuard, PoisonError};

use support::tools::{import_an_image, use_a_disk};
use support::{Host, Load, Pair, Process, assert_holds, fixtures, pattern};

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
    for (turn, [writer, rival]) in
        [[&first, &second], [&second, &first], [&first, &second]].into_iter().enumerate()
    {
        let mut disk = await_open(writer);
        // What it has cached from its last turn is stale.
        assert_holds(&mut disk, 0, &vec![turn as u8; 1 << 20]);
        disk.write(0, &vec![turn as u8 + 1; 1 << 20]).unwrap();
        disk.flush().unwrap();
        let refusal = open(rival).unwrap_err().to_string();
        assert!(refusal.contains(&writer.status().server.unwrap().holder), "{refusal}");
    }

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
