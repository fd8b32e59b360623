//! Commands and volumes in trouble, and the guests beside them.

use nbd_client::Request;
use rustix::process::Signal;

use crate::support::{Process, Server, assert_holds, pattern, wait_until};
use crate::{KIB, MIB, serve_on_filed};

#[test]
fn a_guest_commits_beside_a_volume_that_the_store_refuses() {
    for journal in [&[][..], &["--journal", "journal", "--journal-size", "16M"]] {
        let volumes = ["--volume", "bad=1G", "--volume", "disk=64M", "--object-size", "64M"];
        let (server, filed) =
            serve_on_filed(&[&volumes[..], &["--cache-size", "4M"], journal].concat());
        // The store then refuses what lies in the second half of an object.
        filed.limit_file_size(Some(32 * MIB as u64));
        let (mut bad, data) = (server.connect("bad"), pattern(1, MIB));
        bad.send_all((0..5).map(|object| Request::write((object << 26) + (48 << 20), &data)))
            .unwrap();
        server.wait_for_problem("write-back fails");
        wait_until("the writer to wait", || server.cache().waiting_requests > 0);
        let mut disk = server.connect("disk");
        for round in 0..32 {
            disk.write((round % 16) << 20, &pattern(round, MIB)).unwrap();
            disk.flush().unwrap();
        }
        filed.limit_file_size(None);
        bad.receive_all().unwrap().into_iter().for_each(|reply| _ = reply.ok().unwrap());
        bad.flush().unwrap();
    }
}

#[test]
fn cached_reads_go_on_while_a_command_waits_for_the_store() {
    let commands: [&[&str]; 3] = [
        &["snapshot", "disk", "hourly"],
        &["resize", "disk", "--size", "1G"],
        &["resize", "disk", "--size", "1M"],
    ];
    // The store stops after more and more of the command's requests, until it has answered them all.
    for command in commands {
        for served_before_stop in 0.. {
            let host = crate::support::Host::new();
            let mut filed =
                host.peer("filed", &["--store", &host.store(), "--store-delay", "15ms"]);
            let server = host.serve(&["--store", "port:blocker", "--volume", "disk=6M"]);
            let (mut disk, data) = (server.connect("disk"), pattern(1, 4 * KIB));
            disk.write(0, &data).unwrap();
            let served = || server.status().store.unwrap()["served"].as_u64().unwrap();
            let start = served();
            let mut running = Process::spawn(server.archip(&[&["volume"], command].concat()));
            wait_until("the store's work", || {
                served() > start + 2 * served_before_stop || !running.is_running()
            });
            filed.signal(Signal::STOP);
            let has_ended = !running.is_running();
            (0..50).for_each(|_| assert_holds(&mut disk, 0, &data));
            assert_holds(&mut server.connect("disk"), 0, &data);
            filed.signal(Signal::CONT);
            running.wait().success();
            if has_ended {
                break;
            }
        }
    }
}

#[test]
fn a_resize_does_not_wait_for_another_volumes_removal() {
    let flags = ["--volume", "disk=1M", "--volume", "junk=64M", "--object-size", "16K"];
    let mut server = Server::start(&flags);
    server.connect("junk").write(0, &vec![1; 32 * MIB]).unwrap();
    server.stop();
    // The removal takes 64 batches of deletes, and the resize a few requests.
    let server = server.host.serve(&[&flags[..], &["--store-delay", "100ms"]].concat());
    let (_guest, objects) = (server.connect("disk"), || count_files(&server.store()));
    let before = objects();
    let mut removal = Process::spawn(server.archip(&["volume", "remove", "junk"]));
    wait_until("the first deletes", || objects() < before);
    server.json(&["volume", "resize", "disk", "--size", "2M"]);
    assert!(removal.is_running() && objects() > 64);
}

fn count_files(store: &str) -> usize {
    let directories = std::fs::read_dir(format!("{store}/objects/0")).unwrap().flatten();
    directories.filter_map(|it| it.path().read_dir().ok()).map(Iterator::count).sum()
}

#[test]
fn a_changed_limit_applies_to_the_requests_that_wait() {
    for new_limit in ["none", "1G"] {
        let server = Server::start(&["--volume", "disk=1M"]);
        // Each write would wait for an hour after the one before it.
        server.json(&["volume", "set", "disk", "--bandwidth-limit", "1"]);
        let mut disk = server.connect("disk");
        disk.send_all([Request::write(0, &[1; 4 * KIB]); 8]).unwrap();
        disk.receive().unwrap().ok().unwrap();
        server.json(&["volume", "set", "disk", "--bandwidth-limit", new_limit]);
        assert!(disk.receive_all().unwrap().iter().all(|reply| reply.errno == 0));
    }
}

#[test]
fn a_removed_clones_quota_holds_none_of_the_cache() {
    let mut server = Server::start(&["--volume", "base=12M", "--volume", "disk=8M"]);
    server.connect("base").write(0, &pattern(1, 12 * MIB)).unwrap();
    server.connect("disk").write(0, &pattern(2, 8 * MIB)).unwrap();
    server.json(&["volume", "snapshot", "base", "golden"]);
    server.json(&["volume", "clone", "golden", "clone"]);
    server.json(&["volume", "set", "clone", "--cache-quota", "15M"]);
    server.stop();
    server.lose_memory();
    server.restart();
    server.connect("clone").read(0, 12 << 20).unwrap();
    server.json(&["volume", "remove", "clone"]);
    let (mut disk, data) = (server.connect("disk"), pattern(2, 8 * MIB));
    assert_holds(&mut disk, 0, &data);
    server.wait_for_answers();
    let loaded = server.cache().traffic.read_miss_bytes;
    assert_holds(&mut disk, 0, &data);
    assert_eq!(server.cache().traffic.read_miss_bytes, loaded);
}

#[test]
fn commands_queue_and_status_and_the_removal_of_an_export_pass_them() {
    let (server, mut filed) = serve_on_filed(&["--volume", "disk=1M"]);
    server.json(&["volume", "snapshot", "disk", "golden"]);
    server.json(&["export", "add", "disk", "--nbd", "unix:a.sock"]);
    filed.signal(Signal::STOP);
    let clone = |number| {
        Process::spawn(server.archip(&["volume", "clone", "golden", &format!("c{number}")]))
    };
    let mut clones = Vec::from_iter((0..100).map(clone));
    let threads =
        || std::fs::read_dir(format!("/proc/{}/task", server.process.id())).unwrap().flatten();
    let is_command = |it: &std::fs::DirEntry| {
        std::fs::read(it.path().join("comm")).is_ok_and(|it| it == b"command\n")
    };
    wait_until("the server to be full", || threads().filter(is_command).count() >= 48);
    assert!(server.status().server.is_some());
    server.run(&["export", "remove", "a.sock"]).failure(1, "the export is closed");
    assert!(!std::fs::exists(server.path("a.sock")).unwrap());
    filed.signal(Signal::CONT);
    clones.iter_mut().for_each(|clone| _ = clone.wait().success());
    assert_eq!(server.json(&["volume", "list"]).as_array().unwrap().len(), 102);
}
