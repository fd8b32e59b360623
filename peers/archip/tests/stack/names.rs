//! A client that comes back finds its own disk, or none.

use nbd_client::Client;

use crate::support::{Host, Server, assert_holds, wait_until};

fn volume(host: &Host, line: &str) -> crate::support::Exit {
    host.run(&[&["volume"], &line.split(' ').collect::<Vec<_>>()[..]].concat())
}

fn with_a_client() -> (Server, Client) {
    let server = Server::start(&["--volume", "db=8M"]);
    let mut disk = server.connect("db");
    disk.write(0, b"monday").unwrap();
    volume(&server, "snapshot db nightly").success();
    disk.write(0, b"friday").unwrap();
    (server, disk)
}

#[test]
fn a_renamed_volume_keeps_its_old_name_for_its_client_until_that_leaves() {
    let (mut server, _disk) = with_a_client();
    volume(&server, "rename db old").failure(1, "a client uses the name \"db\"");
    volume(&server, "rename db old --force").success();
    volume(&server, "clone nightly db").failure(1, "would reconnect to the wrong disk");
    let mut clients = Vec::new();
    for is_killed in [true, false] {
        if is_killed {
            server.kill()
        } else {
            server.stop()
        }
        server.restart();
        assert!(server.process.stderr().contains("--volume db is not created"));
        let mut returned = server.connect("db");
        assert_holds(&mut returned, 0, b"friday");
        clients.push(returned);
    }
    drop(clients);
    volume(&server, "clone nightly db").success();
    assert_holds(&mut server.connect("db"), 0, b"monday");
}

#[test]
fn a_name_is_kept_while_the_server_is_stopped_unless_it_is_forced() {
    let (mut server, _disk) = with_a_client();
    server.stop();
    let offline = |line: &str| volume(&server, &format!("{line} --store {}", server.store()));
    offline("rename db old").success();
    offline("clone nightly db").failure(1, "would reconnect to the wrong disk");
    offline("clone nightly db --force").success();
    server.restart();
    assert_holds(&mut server.connect("db"), 0, b"monday");
}

#[test]
fn a_name_is_kept_through_restarts_until_its_client_is_back() {
    for is_killed in [false, true] {
        let (mut server, _disk) = with_a_client();
        if is_killed {
            server.kill()
        } else {
            server.stop()
        }
        server.restart();
        server.stop();
        server.restart();
        volume(&server, "rename db old").success();
        volume(&server, "clone nightly db").failure(1, "would reconnect to the wrong disk");
        assert_holds(&mut server.connect("db"), 0, b"friday");
    }
}

#[test]
fn a_name_is_kept_through_a_warming_and_a_second_crash() {
    let (mut server, _disk) = with_a_client();
    server.kill();
    server.restart();
    server.json(&["cache", "warm", "db"]);
    server.json(&["cache", "flush"]);
    server.wait_until_closed("db");
    server.kill();
    server.restart();
    volume(&server, "rename db old").success();
    volume(&server, "clone nightly db").failure(1, "would reconnect to the wrong disk");
    assert_holds(&mut server.connect("db"), 0, b"friday");
}

#[test]
fn a_name_is_kept_for_the_client_of_a_lease_that_was_forced() {
    for lines in [["takeover db", "rename db old"], ["info db", "rename db old --force"]] {
        let (mut server, mut disk) = with_a_client();
        disk.flush().unwrap();
        server.kill();
        let offline = |line: &str| volume(&server, &format!("{line} --store {}", server.store()));
        lines.into_iter().for_each(|line| _ = offline(line).success());
        offline("clone nightly db").failure(1, "would reconnect to the wrong disk");
        server.restart();
        assert_holds(&mut server.connect("db"), 0, b"friday");
    }
}

#[test]
fn a_takeover_keeps_the_name_only_until_a_live_holders_client_leaves() {
    let (server, disk) = with_a_client();
    let other = Host::new();
    let elsewhere = |line: &str| volume(&other, &format!("{line} --store {}", server.store()));
    elsewhere("rename db old --force").success();
    elsewhere("clone nightly db").failure(1, "would reconnect to the wrong disk");
    drop(disk);
    wait_until("the name to be free", || elsewhere("clone nightly db").code == Some(0));
}

#[test]
fn a_forced_removal_warns_of_the_name_that_the_client_will_ask_for() {
    let (mut server, _disk) = with_a_client();
    server.kill();
    let offline = |line: &str| volume(&server, &format!("{line} --store {}", server.store()));
    offline("rename db old --force").success();
    let removal = offline("remove old");
    assert_eq!(removal.code, Some(0));
    assert!(removal.stderr.contains("a client had \"db\" open"), "{}", removal.stderr);
}

#[test]
fn names_that_no_client_uses_are_free_at_once() {
    let (server, disk) = with_a_client();
    drop(disk);
    let _by_default = server.connect("");
    for line in
        ["rename db old", "clone nightly db", "rename nightly weekly", "snapshot db nightly"]
    {
        volume(&server, line).success();
    }
}

#[test]
fn the_default_export_leads_back_to_the_same_volume_or_to_none() {
    let (mut server, disk) = with_a_client();
    drop(disk);
    let _disk = server.connect("");
    volume(&server, "clone nightly other").success();
    server.kill();
    server.restart();
    let mut returned = server.connect("");
    assert_holds(&mut returned, 0, b"friday");
    server.stop();
    volume(&server, &format!("remove db --store {}", server.store())).success();
    let server = server.host.serve(&[]);
    let refusal = Client::connect(&server.uri("")).unwrap_err().to_string();
    assert!(refusal.contains("the default one has been removed"), "{refusal}");
}

#[test]
fn a_snapshot_stays_while_another_host_reads_it() {
    let (writer, _disk) = with_a_client();
    let mut reader = Host::new().serve(&["--store", &writer.store()]);
    let mut backup = reader.connect("nightly");
    volume(&writer, "remove nightly").failure(1, "is open on");
    volume(&writer, "rename nightly weekly").success();
    volume(&writer, "snapshot db nightly").failure(1, "would reconnect to the wrong disk");
    volume(&reader, "remove weekly").failure(1, "is in use");
    volume(&writer, "rename weekly nightly").success();
    assert_holds(&mut backup, 0, b"monday");

    volume(&writer, "remove nightly --force").success();
    volume(&writer, "snapshot db nightly").success();
    let mut second = reader.connect("nightly");
    assert_holds(&mut second, 0, b"friday");
    drop((backup, second));
    wait_until("the removal", || volume(&writer, "remove nightly").code == Some(0));

    // A reader that has died holds nothing up.
    volume(&writer, "snapshot db nightly").success();
    let _backup = reader.connect("nightly");
    reader.kill();
    volume(&writer, "remove nightly").success();
}
