//! The peer of docs/writing-a-peer.md, plugged into a running server.

mod support;

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use rustix::fs::{CWD, Mode, mkfifoat};
use support::{Load, Process, Server, wait_until};

const WORKSPACE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");
const DISK_BYTES: usize = 8 << 20;

/// Cargo does not build another package's examples for this test.
static EXAMPLE: LazyLock<PathBuf> = LazyLock::new(|| {
    let directory = Path::new(env!("CARGO_BIN_EXE_archip")).parent().unwrap();
    let profile = directory.file_name().unwrap().to_str().unwrap();
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["build", "--quiet", "--package", "archip-xseg", "--example", "latency"]);
    cargo.args(["--profile", if profile == "debug" { "dev" } else { profile }]);
    cargo.arg("--target-dir").arg(directory.parent().unwrap());
    let output = cargo.current_dir(WORKSPACE).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    directory.join("examples/latency")
});

struct Latency {
    process: Process,
    keyboard: File,
}

impl Latency {
    fn plug(server: &Server, port: &str) -> Self {
        let fifo = server.path("keyboard");
        if !fs::exists(&fifo).unwrap() {
            mkfifoat(CWD, &fifo, Mode::RWXU).unwrap();
        }
        let keyboard = File::options().read(true).write(true).open(fifo).unwrap();
        let script = r#"exec "$0" "$ARCHIP_RUN_DIR" "$1" <keyboard"#;
        let command = server.command("sh", &["-c", script, EXAMPLE.to_str().unwrap(), port]);
        let process = Process::spawn(command);
        wait_until("the prompt", || process.stderr().contains("press Enter"));
        Self { process, keyboard }
    }

    /// Presses Enter, and returns the table.
    fn finish(mut self) -> String {
        std::io::Write::write_all(&mut self.keyboard, b"\n").unwrap();
        self.process.wait().success()
    }
}

/// The table's cell for `op`, in the column with that number.
#[track_caller]
fn cell<'a>(table: &'a str, op: &str, column: usize) -> &'a str {
    let mut rows = table.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
    rows.find(|row| row[0] == op).unwrap_or_else(|| panic!("no {op} in\n{table}"))[column]
}

#[test]
fn the_page_lists_the_example_which_is_short() {
    let read = |path| fs::read_to_string(Path::new(WORKSPACE).join(path)).unwrap();
    let (page, code) = (read("docs/writing-a-peer.md"), read("xseg/examples/latency.rs"));
    assert!(page.contains(&format!("```rust\n{code}```\n")), "copy the example into the page");
    assert!(code.lines().count() < 100);
}

#[test]
fn it_counts_and_times_what_reaches_the_store() {
    let server = Server::start(&["--volume", "disk=8M", "--no-cache", "--store-delay", "20ms"]);
    let mut disk = server.connect("disk");
    disk.write(0, &[1; 4096]).unwrap();
    LazyLock::force(&EXAMPLE);
    let began = std::time::Instant::now();
    let latency = Latency::plug(&server, "blocker");
    for _ in 0..20 {
        assert_eq!(disk.read(0, 4096).unwrap(), [1; 4096]);
    }
    let table = latency.finish();
    // The server itself reads the store's notices once a second.
    let expected = 20..=21 + began.elapsed().as_secs();
    assert!(expected.contains(&cell(&table, "Read", 1).parse().unwrap()), "{table}");
    assert_eq!(cell(&table, "Read", 2), "0", "{table}");
    // A busy machine can only make it longer.
    let mean = runtime::parse_duration(cell(&table, "Read", 3)).unwrap();
    assert!(mean.as_millis() >= 20, "{table}");
}

#[test]
fn a_client_notices_neither_its_coming_nor_its_death_nor_its_going() {
    let server = Server::start(&["--volume", "disk=8M", "--cache-size", "1M"]);
    let mut load = Load::new(1, DISK_BYTES);
    LazyLock::force(&EXAMPLE);
    let survived = load.beside(server.connect("disk"), |requests| {
        for port in ["cached", "blocker"] {
            let mut killed = Latency::plug(&server, port);
            requests(100);
            killed.process.kill();
            let successor = Latency::plug(&server, port);
            requests(200);
            assert_ne!(cell(&successor.finish(), "Read", 1), "0");
            requests(50);
        }
    });
    survived.unwrap();
    assert!(server.status().ports.iter().all(|port| port.route.is_none()));
    load.verify(&mut server.connect("disk"));
}
