//! An operator's small mistakes.

use std::fs::{self, File};
use std::io::Write;

use rustix::pty::{self, OpenptFlags};

use crate::support::{Host, Process, Server, assert_holds, wait_for};

/// A server that was killed while only its pool had the first bytes of `disk`.
fn killed_with_dirty_data() -> Server {
    let mut server = Server::start(&["--volume", "disk=8M", "--dirty-age", "1h"]);
    let mut disk = server.connect("disk");
    disk.write(0, b"unflushed").unwrap();
    server.kill();
    server
}

/// Runs `archip` on a terminal where `answer` has been typed, and returns its exit code.
fn run_on_terminal(host: &Host, words: &str, answer: &str) -> Option<i32> {
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let mut master = File::from(pty::openpt(flags).unwrap());
    pty::unlockpt(&master).unwrap();
    let terminal = File::from(pty::ioctl_tiocgptpeer(&master, flags).unwrap());
    master.write_all(answer.as_bytes()).unwrap();
    let mut command = host.archip(&words.split(' ').collect::<Vec<_>>());
    command.stdin(terminal.try_clone().unwrap()).stdout(terminal.try_clone().unwrap());
    let mut child = command.stderr(terminal).spawn().unwrap();
    wait_for("the command", || child.try_wait().unwrap()).code()
}

#[test]
fn a_store_whose_disk_is_not_mounted_is_a_problem() {
    let mut server = Server::start(&["--volume", "disk=8M"]);
    server.stop();
    fs::rename(server.store(), server.path("unmounted")).unwrap();
    fs::create_dir(server.store()).unwrap();
    server.restart();
    server.wait_for_problem("is its disk mounted?");
    assert!(server.process.stderr().contains("WARN"));
}

#[test]
fn a_start_that_is_refused_leaves_no_store_in_a_bare_mount_point() {
    let mut server = killed_with_dirty_data();
    fs::rename(server.store(), server.path("unmounted")).unwrap();
    fs::create_dir(server.store()).unwrap();
    for flags in [&[][..], &["--no-cache"]] {
        Process::spawn(server.serve_command(flags)).wait().failure(1, "mount its disk");
        assert_eq!(fs::read_dir(server.store()).unwrap().count(), 0);
    }
    fs::rename(server.path("unmounted"), server.store()).unwrap();
    server.restart();
    assert_holds(&mut server.connect("disk"), 0, b"unflushed");
}

#[test]
fn a_store_where_a_disk_should_be_mounted_gets_a_warning_at_each_start() {
    let host = Host::new();
    let point = fs::canonicalize(host.path("")).unwrap().join("disk");
    fs::write(host.path("fstab"), format!("UUID=1 {} ext4\n", point.display())).unwrap();
    // The test's own /etc, in a mount namespace of its own.
    let script = "mount -t tmpfs none /etc && cp fstab /etc/fstab \
                  && exec \"$0\" volume create \"$1\" --size 1M --store disk/store";
    for (volume, warning) in [("first", "mount their disk"), ("second", "which is not mounted")] {
        let words = ["-rm", "sh", "-c", script, env!("CARGO_BIN_EXE_archip"), volume];
        let exit = Process::spawn(host.command("unshare", &words)).wait();
        assert!(exit.code == Some(0) && exit.stderr.contains(warning), "{exit:#?}");
    }
}

#[test]
fn a_run_directory_that_is_too_small_is_refused_with_the_way_out() {
    let script = "mkdir -p small && mount -t tmpfs -o size=\"$1\",mode=700 none small \
                  && exec \"$0\" serve --run-dir small --store store --cache-size 96M";
    for (size, way_out) in [("64M", "a smaller --cache-size"), ("150M", "make room there")] {
        let (host, words) =
            (Host::new(), ["-rm", "sh", "-c", script, env!("CARGO_BIN_EXE_archip"), size]);
        Process::spawn(host.command("unshare", &words)).wait().failure(1, way_out);
    }
}

#[test]
fn on_a_terminal_a_takeover_asks_before_it_costs_this_hosts_dirty_data() {
    for (flags, answer, code, kept) in [
        ("", "\n", 1, b"unflushed"),
        ("", "y\n", 0, &[0; 9]),
        (" --yes", "", 0, &[0; 9]),
        (" --force", "", 0, &[0; 9]),
    ] {
        let mut server = killed_with_dirty_data();
        let command = format!("volume takeover disk --store {}{flags}", server.store());
        assert_eq!(run_on_terminal(&server, &command, answer), Some(code));
        server.restart();
        assert_holds(&mut server.connect("disk"), 0, kept);
    }
}

#[test]
fn a_scripts_takeover_is_warned_of_dirty_data_of_its_own_store_only() {
    let server = killed_with_dirty_data();
    server.json(&["volume", "create", "disk", "--size", "1M", "--store", "other"]);
    for (store, is_warned) in [("other", false), (&*server.store(), true)] {
        let exit = server.run(&["volume", "takeover", "disk", "--store", store]);
        assert_eq!(exit.stderr.contains("of dirty data"), is_warned, "{exit:#?}");
        exit.success();
    }
}

#[test]
fn a_size_with_a_fraction_is_rounded_up_to_whole_sectors() {
    let server = Server::start(&["--volume", "disk=1.1G"]);
    assert_eq!(server.connect("disk").export().size_bytes, 1_181_116_416);
    for (size, bytes) in [("1.3K", 1536), ("1.5K", 1536), ("1000", 1000)] {
        assert_eq!(server.json(&["volume", "resize", "disk", "--size", size])["size_bytes"], bytes);
    }
}

#[test]
fn on_a_terminal_a_resize_asks_before_it_shrinks() {
    let server = Server::start(&["--volume", "disk=8M"]);
    for (words, answer, code, mebibytes) in [
        ("4M", "\n", 1, 8),
        ("4M", "no\n", 1, 8),
        ("4M", "\x04", 1, 8),
        ("4M", " Y\n", 0, 4),
        ("6M", "", 0, 6),
        ("2M --yes", "", 0, 2),
    ] {
        let command = format!("volume resize disk --size {words}");
        assert_eq!(run_on_terminal(&server, &command, answer), Some(code));
        assert_eq!(
            server.json(&["volume", "info", "disk"])["size_bytes"],
            mebibytes << 20,
            "{words}"
        );
    }
}
