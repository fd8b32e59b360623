//! Exports: one volume on one socket.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;

use nbd_client::proto::{EPERM, FLAG_READ_ONLY, REP_ERR_POLICY, REP_ERR_UNKNOWN};
use nbd_client::{Client, Handshake, Request};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::serve_on_filed;
use crate::support::{Host, Server, assert_holds, fixtures, wait_for, wait_until};

const TWO: [&str; 5] = ["--volume", "disk=1M", "--volume", "secret=2M", "--no-nbd"];

fn uri(host: &Host, socket: &str, name: &str) -> String {
    format!("nbd+unix:///{name}?socket={}", host.path(socket))
}

#[track_caller]
fn open(host: &Host, socket: &str) -> Client {
    Client::connect(&uri(host, socket, "")).unwrap()
}

#[track_caller]
fn add(host: &Host, words: &str) -> Value {
    host.json(&Vec::from_iter(["export", "add"].into_iter().chain(words.split(' '))))
}

fn listed(host: &Host, field: &str) -> Vec<Value> {
    host.json(&["export", "list"]).as_array().unwrap().iter().map(|it| it[field].clone()).collect()
}

#[test]
fn a_client_can_neither_see_nor_open_another_volume() {
    let server = Server::start(&TWO);
    assert!(!server.nbd_socket().exists());
    add(&server, "disk --nbd unix:a.sock");
    let secret_id = server.json(&["volume", "info", "secret"])["id"].clone();
    let mut handshake = Handshake::connect(&uri(&server, "a.sock", "")).unwrap();
    assert_eq!(handshake.list().unwrap(), ["disk"]);
    for name in ["secret", "absent", &format!("/{secret_id}")] {
        let errors = [
            handshake.info(name).unwrap_err(),
            Client::connect(&uri(&server, "a.sock", name)).unwrap_err(),
        ];
        for error in errors {
            assert_eq!(error.code(), Some(REP_ERR_UNKNOWN));
            assert!(error.to_string().contains(r#"only the export "disk""#), "{error}");
        }
    }
    for name in ["", "disk"] {
        assert_eq!(
            Client::connect(&uri(&server, "a.sock", name)).unwrap().export().size_bytes,
            1 << 20
        );
    }
}

#[test]
fn a_read_only_export_refuses_changes_and_shows_another_exports_writes() {
    let server = Server::start(&TWO);
    add(&server, "disk --nbd unix:rw.sock");
    let tcp = add(&server, "disk --nbd 127.0.0.1:0 --read-only");
    assert_eq!(tcp["warning"], Value::Null);
    let mut reader = Client::connect(tcp["uri"].as_str().unwrap()).unwrap();
    assert_ne!(reader.export().flags & FLAG_READ_ONLY, 0);
    open(&server, "rw.sock").write(0, b"kept").unwrap();
    reader
        .send_all([Request::write(0, b"lost"), Request::trim(0, 4), Request::zero(0, 4)])
        .unwrap();
    assert!(reader.receive_all().unwrap().iter().all(|reply| reply.errno == EPERM));
    assert_holds(&mut reader, 0, b"kept");
}

#[test]
fn exports_outlast_a_kill_and_a_reboot_and_follow_their_volume() {
    let mut server = Server::start(&["--no-nbd"]);
    server.json(&["volume", "create", "disk", "--size", "1M"]);
    let group = rustix::process::getegid().as_raw();
    add(&server, &format!("disk --nbd unix:a.sock --owner :{group} --mode 604"));
    add(&server, "disk --vhost-user v.sock --read-only --serial S-1");
    let tcp = add(&server, "disk --nbd localhost:0")["uri"].as_str().unwrap().to_owned();
    let mut disk = open(&server, "a.sock");
    disk.call(Request::write(0, b"mine").fua()).unwrap().ok().unwrap();
    // The client knows no name, so the old one is free at once.
    server.json(&["volume", "rename", "disk", "moved"]);
    server.json(&["volume", "create", "disk", "--size", "2M"]);
    drop(disk);
    server.wait_until_closed("moved");
    let before = server.json(&["export", "list"]);
    assert_eq!(listed(&server, "volume"), [json!("moved"), json!("moved"), json!("moved")]);
    for is_reboot in [false, true] {
        server.kill();
        if is_reboot {
            server.lose_memory();
        }
        server.restart();
        assert_eq!(server.json(&["export", "list"]), before);
        for uri in [uri(&server, "a.sock", "disk"), uri(&server, "a.sock", "moved"), tcp.clone()] {
            assert_holds(&mut Client::connect(&uri).unwrap(), 0, b"mine");
        }
        UnixStream::connect(server.path("v.sock")).unwrap();
        let [nbd, vhost] = ["a.sock", "v.sock"].map(|it| fs::metadata(server.path(it)).unwrap());
        assert_eq!((nbd.mode() & 0o777, nbd.gid(), vhost.mode() & 0o777), (0o604, group, 0o660));
    }
}

#[test]
fn an_export_in_use_is_removed_only_by_force_and_stays_removed() {
    let mut server = Server::start(&[&TWO[..], &["--threads", "2"]].concat());
    for words in ["disk --nbd unix:a.sock", "secret --nbd unix:b.sock", "disk --vhost-user v.sock"]
    {
        add(&server, words);
    }
    let (mut first, mut second, mut other) =
        (open(&server, "a.sock"), open(&server, "a.sock"), open(&server, "b.sock"));
    let mut guest = UnixStream::connect(server.path("v.sock")).unwrap();
    wait_until("the clients", || listed(&server, "clients") == [2, 1, 1]);
    for socket in ["a.sock", "v.sock"] {
        server.run(&["export", "remove", socket]).failure(1, "is in use");
    }
    first.write(0, b"kept").unwrap();
    for socket in ["unix:a.sock", "v.sock"] {
        server.json(&["export", "remove", socket, "--force"]);
    }
    assert!(first.read(0, 1).is_err() && second.read(0, 1).is_err());
    assert_eq!(std::io::Read::read(&mut guest, &mut [0]).unwrap(), 0);
    assert!(["a.sock", "v.sock"].iter().all(|it| !fs::exists(server.path(it)).unwrap()));
    other.write(0, b"unmoved").unwrap();
    server.kill();
    server.restart();
    assert_eq!(listed(&server, "volume"), ["secret"]);
    add(&server, "disk --nbd unix:v.sock");
    assert_holds(&mut open(&server, "v.sock"), 0, b"kept");
}

#[test]
fn a_removed_volume_takes_its_exports_with_it() {
    let server = Server::start(&TWO);
    add(&server, "disk --nbd unix:a.sock");
    add(&server, "disk --vhost-user v.sock");
    add(&server, "secret --nbd unix:b.sock");
    server.json(&["volume", "remove", "disk"]);
    assert_eq!(listed(&server, "volume"), ["secret"]);
    // Through the store alone, the export stays and leads nowhere.
    server.json(&[
        "volume",
        "remove",
        "secret",
        "--store",
        &server.store(),
        "--run-dir",
        "elsewhere",
    ]);
    server.json(&["volume", "create", "secret", "--size", "1M"]);
    let error = Client::connect(&uri(&server, "b.sock", "secret")).unwrap_err();
    assert!(error.to_string().contains("has been removed"), "{error}");
    assert_eq!(listed(&server, "volume"), [Value::Null]);
}

#[test]
fn mistakes_are_refused_with_their_cause_and_add_nothing() {
    let server = Server::start(&["--volume", "disk=1M"]);
    add(&server, "disk --nbd unix:a.sock");
    fs::write(server.path("file"), "precious").unwrap();
    std::os::unix::fs::symlink(".", server.path("link")).unwrap();
    for (words, code, cause) in [
        ("add absent --nbd unix:b.sock", 1, "there is no volume"),
        ("add disk", 2, "--nbd"),
        ("add disk --nbd unix:b.sock --vhost-user b.sock", 2, "cannot be used with"),
        ("add disk --vhost-user a.sock", 1, "is an export already"),
        ("add disk --nbd unix:link/a.sock", 1, "is an export already"),
        ("add disk --nbd unix:run/control.sock", 1, "is in use"),
        ("add disk --nbd unix:link/run/nbd.sock", 2, "is kept for the socket for all volumes"),
        ("add disk --vhost-user 127.0.0.1:1234", 2, "vhost-user has no TCP"),
        ("add disk --vhost-user file", 1, "is not a socket"),
        ("add disk --nbd unix:absent/b.sock", 1, "create its directory"),
        ("add disk --nbd unix:b.sock --owner no-such-user", 1, "there is no user"),
        ("add disk --nbd unix:b.sock --mode 999", 2, "octal"),
        ("add disk --nbd 127.0.0.1:0 --mode 600", 2, "a TCP port has no"),
        ("add disk --vhost-user b.sock --serial 123456789012345678901", 2, "1 to 20"),
        ("remove nbd://127.0.0.1:1234/", 2, "not a URI"),
        ("remove run/nbd.sock", 1, "there is no export"),
    ] {
        server
            .run(&Vec::from_iter(["export"].into_iter().chain(words.split(' '))))
            .failure(code, cause);
    }
    assert_eq!(listed(&server, "volume"), ["disk"]);
    assert_eq!(fs::read(server.path("file")).unwrap(), b"precious");
    server.connect("disk").flush().unwrap();
}

#[test]
fn one_exports_clients_cannot_take_every_connection() {
    let server = Server::start(&TWO);
    add(&server, "disk --nbd unix:a.sock");
    add(&server, "secret --nbd unix:b.sock");
    let _crowd = Vec::from_iter((0..64).map(|_| open(&server, "a.sock")));
    let error = Client::connect(&uri(&server, "a.sock", "secret")).unwrap_err();
    assert_eq!(error.code(), Some(REP_ERR_POLICY));
    open(&server, "b.sock").flush().unwrap();
}

#[test]
fn a_socket_that_cannot_be_made_at_the_start_is_reported_and_made_later() {
    let mut server = Server::start(&TWO);
    fs::create_dir(server.path("later")).unwrap();
    add(&server, "disk --nbd unix:later/a.sock");
    add(&server, "secret --nbd unix:b.sock");
    server.stop();
    fs::remove_dir(server.path("later")).unwrap();
    server.restart();
    server.wait_for_problem("later/a.sock is closed");
    open(&server, "b.sock").flush().unwrap();
    fs::create_dir(server.path("later")).unwrap();
    wait_for("the socket", || Client::connect(&uri(&server, "later/a.sock", "")).ok());
    assert_eq!(server.status().problems, [""; 0]);
}

#[test]
fn a_removal_shuts_clients_out_while_the_store_hangs_and_is_stored_afterwards() {
    let (mut server, mut filed) = serve_on_filed(&TWO);
    add(&server, "disk --nbd unix:a.sock");
    let mut disk = open(&server, "a.sock");
    filed.signal(Signal::STOP);
    let remove = ["export", "remove", "a.sock", "--force", "--timeout", "200ms"];
    server.run(&remove).failure(1, "the export is closed, but would come back");
    assert!(disk.read(0, 1).is_err() && !fs::exists(server.path("a.sock")).unwrap());
    server.wait_for_problem(&format!("a change to the exports on {}", server.path("a.sock")));
    server.run(&remove).failure(1, "the export is closed, but would come back");
    filed.signal(Signal::CONT);
    wait_until("the list to be stored", || server.status().problems.is_empty());
    server.kill();
    server.restart();
    assert_eq!(listed(&server, "volume"), [Value::Null; 0]);
}

#[test]
fn a_stop_stores_a_pending_removal_or_fails_and_names_it() {
    for (drain_timeout, store_returns) in [("60s", true), ("200ms", false)] {
        let (mut server, mut filed) =
            serve_on_filed(&["--no-nbd", "--drain-timeout", drain_timeout]);
        server.json(&["volume", "create", "disk", "--size", "1M"]);
        add(&server, "disk --nbd unix:a.sock");
        filed.signal(Signal::STOP);
        server.run(&["export", "remove", "a.sock", "--timeout", "200ms"]).failure(1, "is closed");
        let socket = server.path("a.sock");
        server.process.signal(Signal::TERM);
        if store_returns {
            server.process.wait_for_notice("STOPPING=1");
            filed.signal(Signal::CONT);
            server.process.wait().success();
            server.restart();
            assert_eq!(listed(&server, "volume"), [Value::Null; 0]);
        } else {
            let exit = server.process.wait();
            assert!(exit.stderr.contains(&format!("{socket} is not stored")), "{exit:?}");
            exit.failure(1, "the store has");
        }
    }
}

#[test]
fn a_deleted_socket_is_reported_and_made_again_once_it_has_no_client() {
    let server = Server::start(&TWO);
    add(&server, "disk --nbd unix:a.sock");
    add(&server, "disk --vhost-user v.sock --read-only --mode 600");
    let mut disk = open(&server, "a.sock");
    for socket in ["a.sock", "v.sock"] {
        fs::remove_file(server.path(socket)).unwrap();
    }
    wait_for("the device", || UnixStream::connect(server.path("v.sock")).ok());
    assert_eq!(fs::metadata(server.path("v.sock")).unwrap().mode() & 0o777, 0o600);
    server.wait_for_problem("a.sock is closed: its file has been deleted");
    disk.write(0, b"kept").unwrap();
    drop(disk);
    let mut disk = wait_for("the socket", || Client::connect(&uri(&server, "a.sock", "")).ok());
    assert_holds(&mut disk, 0, b"kept");
    assert_eq!(server.status().problems, [""; 0]);
}

#[test]
fn devices_of_two_volumes_with_one_serial_number_draw_a_warning() {
    let server = Server::start(&[
        "--volume=twenty-bytes-in-both-a=1M",
        "--volume=twenty-bytes-in-both-b=1M",
        "--vhost-user=plain=0.sock",
    ]);
    for (words, twin) in [
        ("a --vhost-user 1.sock", None),
        ("a --vhost-user 2.sock", None),
        ("b --nbd unix:3.sock", None),
        ("b --vhost-user 4.sock", Some("1.sock")),
        ("b --vhost-user 5.sock --serial S", None),
        ("a --vhost-user 6.sock --serial S", Some("5.sock")),
        ("a --vhost-user 7.sock --serial plain", Some("0.sock")),
    ] {
        let added = add(&server, &format!("twenty-bytes-in-both-{words}"));
        match twin {
            None => assert_eq!(added["warning"], Value::Null),
            Some(twin) => assert!(added["warning"].as_str().unwrap().contains(twin), "{added}"),
        }
    }
}

fn stored_list(host: &Host) -> std::path::PathBuf {
    let files = fs::read_dir(host.path("store/objects/1")).unwrap().map(|it| it.unwrap().path());
    let mut lists =
        files.filter(|it| it.file_name().unwrap().to_string_lossy().starts_with("exports."));
    lists.next().unwrap()
}

#[test]
fn a_damaged_list_is_reported_and_never_overwritten() {
    let mut server = Server::start(&["--volume", "disk=1M"]);
    add(&server, "disk --nbd unix:a.sock");
    server.stop();
    let (path, mut bytes) = (stored_list(&server), fs::read(stored_list(&server)).unwrap());
    bytes[40] ^= 1;
    fs::write(&path, &bytes).unwrap();
    server.restart();
    server.wait_for_problem("their list is damaged");
    server
        .run(&["export", "add", "disk", "--nbd", "unix:b.sock"])
        .failure(1, "their list is damaged");
    server.connect("disk").flush().unwrap();
    assert_eq!(fs::read(&path).unwrap(), bytes);
    fs::remove_file(path).unwrap();
    wait_until("the empty list", || server.status().problems.is_empty());
    add(&server, "disk --nbd unix:b.sock");
}

#[test]
fn the_list_of_every_release_is_read() {
    for fixture in fixtures::export_lists() {
        let mut server = Server::start(&["--volume", "disk=1M"]);
        add(&server, "disk --nbd unix:a.sock");
        server.stop();
        fs::copy(fixture, stored_list(&server)).unwrap();
        server.restart();
        // Neither its directory nor its address exists here, so no socket is made.
        assert_eq!(
            listed(&server, "socket"),
            ["/mnt/absent/a.sock", "/mnt/absent/v.sock", "192.0.2.1:10809"]
        );
        assert_eq!(listed(&server, "protocol"), ["nbd", "vhost-user", "nbd"]);
        assert_eq!(listed(&server, "read_only"), [false, true, true]);
        assert_eq!(listed(&server, "mode"), [json!("600"), json!("660"), Value::Null]);
        assert_eq!([&listed(&server, "owner")[0], &listed(&server, "serial")[1]], ["0:0", "S-1"]);
    }
}

#[test]
fn listening_beyond_loopback_draws_a_warning() {
    // The namespace has no interface that is up, so nobody can reach the port.
    let host = Host::new();
    let serve = [
        "-rn",
        env!("CARGO_BIN_EXE_archip"),
        "serve",
        "--store",
        "store",
        "--volume",
        "disk=1M",
        "--nbd",
        "0.0.0.0:10809",
    ];
    let mut server = crate::support::Process::start(host.command("unshare", &serve));
    let added = host.run(&["export", "add", "disk", "--nbd", "0.0.0.0:10810", "--read-only"]);
    assert!(added.stderr.contains(r#"can read volume "disk""#), "{added:?}");
    assert!(server.terminate().stderr.contains("beyond loopback on 0.0.0.0:10809"));
}

#[test]
fn after_a_kill_a_name_is_kept_only_for_a_client_that_used_it() {
    let mut server = Server::start(&["--volume", "a=1M", "--volume", "b=1M"]);
    add(&server, "a --nbd unix:a.sock");
    add(&server, "b --nbd unix:b.sock");
    let _clients = [open(&server, "a.sock"), open(&server, "b.sock"), server.connect("b")];
    // Any change to the catalog stores the records of clients, which would follow soon anyway.
    server.json(&["volume", "create", "c", "--size", "1M"]);
    server.kill();
    server.restart();
    for (old, new) in [("a", "a2"), ("b", "b2")] {
        server.json(&["volume", "rename", old, new]);
    }
    server.json(&["volume", "create", "a", "--size", "1M"]);
    server.run(&["volume", "create", "b", "--size", "1M"]).failure(1, "a client still knows");
}

#[test]
fn a_device_whose_volume_another_host_holds_says_so() {
    let first = Server::start(&["--volume", "disk=1M"]);
    let (_holder, second) =
        (first.connect("disk"), Host::new().serve(&["--store", &first.store()]));
    // A device that refuses guests replaces its own socket's file, and the new file may or may not
    // get the old one's inode. That must not pass for a deletion.
    for socket in (0..12).map(|number| format!("{number}.sock")) {
        add(&second, &format!("disk --vhost-user {socket}"));
        wait_until("a refusal", || UnixStream::connect(second.path(&socket)).is_err());
        for problem in listed(&second, "problem") {
            assert!(problem.as_str().unwrap().contains("is held by"), "{problem}");
        }
    }
    let added = add(&second, "disk --vhost-user v.sock");
    assert!(added["problem"].as_str().unwrap().contains("is held by"), "{added}");
    second.wait_for_problem("v.sock is closed");
}
