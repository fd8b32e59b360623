//! `archip top`, into a pipe and on a pseudo-terminal.

mod support;

use std::fs::File;
use std::io::{Read, Write};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use nbd_client::Client;
use rustix::pty::{self, OpenptFlags};
use rustix::termios::{self, Winsize};
use support::{DEADLINE, Host, Server, wait_for, wait_until};

#[test]
fn it_shows_the_busy_volume_first() {
    let server = Server::start(&["--volume", "a-quiet=1M", "--volume", "busy=1M"]);
    let mut disk = Client::connect(&server.uri("busy")).unwrap();
    disk.write(0, &[1; 8192]).unwrap();
    let (is_done, deadline) = (AtomicBool::new(false), Instant::now() + DEADLINE);
    let sample = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Relaxed) && Instant::now() < deadline {
                disk.read(0, 4096).unwrap();
            }
        });
        let sample = wait_for("an interval with reads", || {
            let sample = server.json(&["top", "--interval", "100ms"]);
            (sample["volumes"][0]["iops"].as_f64() > Some(0.0) && sample["cache"]["iops"] != 0.0)
                .then_some(sample)
        });
        is_done.store(true, Relaxed);
        sample
    });
    let (busy, quiet) = (&sample["volumes"][0], &sample["volumes"][1]);
    assert_eq!((&busy["name"], &quiet["iops"]), (&"busy".into(), &0.0.into()));
    assert_eq!((&busy["read_hit_share"], &busy["used_bytes"]), (&1.0.into(), &8192.into()));
    let [iops, bytes, latency] =
        ["iops", "read_bytes_per_second", "latency_us"].map(|key| busy[key].as_f64().unwrap());
    assert!((bytes / iops - 4096.0).abs() < 1.0 && latency > 0.0, "{busy:#}");

    let text = server.run(&["top", "--interval", "100ms"]).success();
    for words in ["8 KiB of 16 MiB", "LATENCY", "a-quiet", "blocker"] {
        assert!(text.contains(words) && !text.contains('\u{1b}'), "no {words:?} in\n{text}");
    }
}

#[test]
fn it_outlives_the_server_and_gives_the_terminal_back() {
    let mut server = Server::start(&["--volume", "guest=1M"]);
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let mut master = File::from(pty::openpt(flags).unwrap());
    pty::unlockpt(&master).unwrap();
    let terminal = File::from(pty::ioctl_tiocgptpeer(&master, flags).unwrap());
    termios::tcsetwinsize(
        &terminal,
        Winsize { ws_row: 24, ws_col: 80, ws_xpixel: 0, ws_ypixel: 0 },
    )
    .unwrap();
    rustix::io::ioctl_fionbio(&master, true).unwrap();
    let modes = || termios::tcgetattr(&terminal).unwrap().local_modes;
    let (before, clone) = (modes(), || terminal.try_clone().unwrap());

    let mut command = server.archip(&["top", "--interval", "100ms"]);
    let mut top = command.stdin(clone()).stdout(clone()).stderr(clone()).spawn().unwrap();
    let see = |mut master: &File, words: &str| {
        let mut screen = Vec::new();
        wait_until(words, || {
            let _would_block = master.read_to_end(&mut screen);
            String::from_utf8_lossy(&screen).contains(words)
        });
    };
    see(&master, "guest");
    assert_ne!(modes(), before);
    server.kill();
    see(&master, "figures");
    master.write_all(b"q").unwrap();
    see(&master, "\u{1b}[?1049l");
    assert!(top.wait().unwrap().success());
    assert_eq!(modes(), before);
}

#[test]
fn bad_input_gets_one_clear_line() {
    Host::new().run(&["top"]).failure(1, "start `archip serve`");
    Host::new().run(&["top", "--interval", "0"]).failure(2, "100ms or more");
}
