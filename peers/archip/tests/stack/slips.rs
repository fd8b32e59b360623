//! An operator's small mistakes.

use std::fs::{self, File};
use std::io::Write;

use rustix::pty::{self, OpenptFlags};

use crate::support::{Server, wait_for};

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
        let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
        let mut master = File::from(pty::openpt(flags).unwrap());
        pty::unlockpt(&master).unwrap();
        let terminal = File::from(pty::ioctl_tiocgptpeer(&master, flags).unwrap());
        master.write_all(answer.as_bytes()).unwrap();
        let mut command = server.archip(&["volume", "resize", "disk", "--size"]);
        command.args(words.split(' ')).stdin(terminal.try_clone().unwrap());
        let mut child =
            command.stdout(terminal.try_clone().unwrap()).stderr(terminal).spawn().unwrap();
        assert_eq!(wait_for("the command", || child.try_wait().unwrap()).code(), Some(code));
        assert_eq!(
            server.json(&["volume", "info", "disk"])["size_bytes"],
            mebibytes << 20,
            "{words}"
        );
    }
}
