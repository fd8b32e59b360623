//! `archip bench` against a real server, and against a store that lies.

mod mock;
#[path = "../support/mod.rs"]
mod support;

use std::fs;
use std::path::{Path, PathBuf};

use clap::Parser;
use mock::{Flaw, Mock};
use nbd_client::Client;
use rustix::process::Signal;
use serde_json::Value;
use support::{Exit, Host, Process, Server, wait_until};
use xseg::Op;

fn words(flags: &str) -> Vec<&str> {
    ["bench"].into_iter().chain(flags.split_whitespace()).collect()
}

fn bench(host: &Host, flags: &str) -> Exit {
    host.run(&words(flags))
}

#[track_caller]
fn report(host: &Host, flags: &str) -> Value {
    host.json(&words(flags))
}

/// The files under `directory` that belong to a bench.
fn leftovers(directory: impl AsRef<Path>) -> Vec<PathBuf> {
    let paths = fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path());
    let files = paths.flat_map(|path| if path.is_dir() { leftovers(path) } else { vec![path] });
    files.filter(|path| path.to_string_lossy().contains("/bench-")).collect()
}

#[track_caller]
fn assert_nothing_is_left(server: &Server) {
    assert_eq!(leftovers(server.store()), [] as [PathBuf; 0]);
    let cache = server.status().cache.unwrap();
    assert!(cache.volumes.iter().all(|it| it.id != 0 || it.used_bytes == 0), "{cache:#?}");
}

/// Starts a bench that would write for an hour, and waits until it is past its fill.
fn start_writing(server: &Server) -> Process {
    let writes = || server.status().cache.unwrap().traffic.writes;
    let before = writes();
    let flags = "--op write --size 2M --runtime 1h --json";
    let process = Process::spawn(server.archip(&words(flags)));
    wait_until("the timed run", || writes() > before + 1000);
    process
}

#[test]
fn every_load_verifies_and_leaves_volumes_alone() {
    let server = Server::start(&["--volume", "disk=1M", "--cache-size", "2M"]);
    let mut disk = Client::connect(&server.uri("disk")).unwrap();
    disk.write(0, &[7; 8192]).unwrap();
    for (flags, requests) in [
        ("--op read --size 6M", 1536),
        ("--op read --size 6M --pattern seq --bs 1536 --cold", 4096),
        ("--op write --size 6M --bs 64K --iodepth 1", 96),
        ("--op write --size 8M --bs 4M --iodepth 8 --cold", 2),
        ("--op write --size 1M --port blocker --bs 128K", 8),
        ("--op read --objects 20 --size 80K --iodepth 256", 20),
    ] {
        let report = report(&server, &format!("{flags} --verify"));
        assert_eq!(
            (&report["errors"], &report["requests"]),
            (&0.into(), &requests.into()),
            "{flags}"
        );
        assert_nothing_is_left(&server);
    }
    assert_eq!(disk.read(0, 8192).unwrap(), [7; 8192]);
}

#[test]
fn the_figures_agree_with_each_other_and_with_the_cache() {
    let server = Server::start(&[]);
    let warm = report(&server, "--size 4M --runtime 200ms --slices 4");
    let number = |value: &Value| value.as_f64().unwrap();
    let [iops, seconds, requests] = ["iops", "seconds", "requests"].map(|key| number(&warm[key]));
    assert!(seconds >= 0.2 && (iops * seconds - requests).abs() < 0.5, "{warm:#}");
    let slices = Vec::from_iter(warm["slices"].as_array().unwrap().iter().map(number));
    assert!(slices.len() == 4 && (slices.iter().sum::<f64>() / 4.0 - iops).abs() < 0.5, "{warm:#}");
    let latencies =
        ["min", "p50", "p90", "p99", "p999", "max"].map(|key| number(&warm["latency_us"][key]));
    assert!(latencies[0] > 0.0 && latencies.is_sorted(), "{warm:#}");
    assert_eq!(number(&warm["cache"]["read_hit_bytes"]), requests * 4096.0);
    assert_eq!(warm["cache"]["read_miss_bytes"], 0);

    let cold = report(&server, "--size 4K --cold");
    assert_eq!(cold["cache"]["read_miss_bytes"], 4096);
    assert!(bench(&server, "--size 4K").success().contains("100.0% of read bytes"));
}

#[test]
fn a_fixed_run_writes_real_data_to_each_block_once() {
    let mock = Mock::start(Flaw::None);
    let blocks =
        (0..25).flat_map(|object| (0..4).map(move |at| (Op::Write, object, at * 4096, 4096)));
    let (blocks, flags) = (Vec::from_iter(blocks), "--op write --cold --objects 25 --size 400K");
    report(&mock.host, &format!("{flags} --pattern seq"));
    assert_eq!(mock.take_log(), blocks);

    report(&mock.host, flags);
    let mut log = mock.take_log();
    assert_ne!(log, blocks);
    log.sort_by_key(|&(_, object, offset, _)| (object, offset));
    assert_eq!(log, blocks);
    assert_eq!(mock.contents.lock().unwrap().hollow_sectors, 0);
}

#[test]
fn a_store_that_lies_or_fails_is_found_out() {
    for (flaw, flags, errors, words) in [
        (Flaw::ReadsZeros, "", Some(16), "wrong data at byte 0 "),
        (Flaw::FlipsAByte, "--verify", Some(16), "wrong data at byte 3584 "),
        (Flaw::LosesSmallWrites, "--verify --op write", Some(1), "wrong data at byte 0 "),
        (Flaw::IsFull, "--op write --cold --verify", Some(16), "the store is full"),
        (Flaw::IsFull, "", None, "cannot fill"),
    ] {
        let mock = Mock::start(flaw);
        let exit = bench(&mock.host, &format!("--size 64K --pattern seq --json {flags}"));
        let report = serde_json::from_str::<Value>(&exit.stdout).unwrap_or_default();
        assert_eq!(report["errors"].as_u64(), errors, "{flaw:?}");
        exit.failure(1, words);
        assert!(mock.contents.lock().unwrap().objects.is_empty(), "{flaw:?}");
    }
}

#[test]
fn requests_allocate_nothing() {
    let mock = Mock::start(Flaw::None);
    let allocations = |flags: &str| {
        let run_dir = mock.host.path("run");
        let args = [&["archip", "--run-dir", &run_dir], &words(flags)[..]].concat();
        let cli = archip::Cli::parse_from(args);
        allocation_counter::measure(|| cli.run().unwrap()).count_total
    };
    for flags in ["--op read", "--op write", "--op write --verify"] {
        let [few, many] =
            ["4K", "4M"].map(|size| allocations(&format!("{flags} --bs 512 --size {size}")));
        // Printing the longer figures may take a few more.
        assert!(many < few + 20, "{flags}: {few} allocations for 8 requests, {many} for 8192");
    }
}

#[test]
fn an_interrupt_reports_and_removes() {
    let server = Server::start(&[]);
    let mut process = start_writing(&server);
    process.signal(Signal::INT);
    let exit = process.wait();
    assert_eq!(serde_json::from_str::<Value>(&exit.stdout).unwrap()["interrupted"], true);
    exit.failure(1, "interrupted");
    assert_nothing_is_left(&server);
}

#[test]
fn the_next_bench_removes_what_killed_ones_left_and_nothing_else() {
    let server = Server::start(&[]);
    let mut survivor =
        Process::spawn(server.archip(&words("--size 1M --runtime 1h --verify --json")));
    wait_until("the survivor's reads", || server.status().cache.unwrap().traffic.reads > 0);
    let kept = leftovers(server.store());
    let mut victims = [(); 2]
        .map(|()| Process::spawn(server.archip(&words("--op write --size 1M --runtime 1h"))));
    wait_until("the victims' objects", || leftovers(server.store()).len() == 3 * kept.len());
    victims.iter_mut().for_each(Process::kill);
    wait_until("the dead to hold no request", || {
        server.status().ports.iter().all(|port| port.alive || port.sent == 0)
    });

    report(&server, "--size 4K --port blocker");
    assert_eq!(leftovers(server.store()), kept);
    assert_eq!(serde_json::from_str::<Value>(&survivor.terminate().stdout).unwrap()["errors"], 0);
    assert_nothing_is_left(&server);
}

#[test]
fn what_a_power_cut_left_is_removed_too() {
    let mut server = Server::start(&[]);
    start_writing(&server).kill();
    server.kill();
    fs::remove_dir_all(server.run_dir()).unwrap();
    server.restart();
    assert!(!leftovers(server.store()).is_empty());
    report(&server, "--size 4K");
    assert_nothing_is_left(&server);
}

#[test]
fn a_restart_of_the_server_is_only_a_pause() {
    let mut server = Server::start(&[]);
    let flags = "--op write --size 2M --runtime 1h --verify --json";
    let mut process = Process::spawn(server.archip(&words(flags)));
    let await_writes = |server: &Server| {
        wait_until("writes", || server.status().cache.unwrap().traffic.writes > 1000);
    };
    await_writes(&server);
    server.kill();
    server.restart();
    await_writes(&server);
    assert_eq!(serde_json::from_str::<Value>(&process.terminate().stdout).unwrap()["errors"], 0);
    assert_nothing_is_left(&server);
}

#[test]
fn a_silent_port_ends_the_run() {
    let mut server = Server::start(&[]);
    server.process.signal(Signal::STOP);
    bench(&server, "--size 4K --timeout 200ms").failure(1, "port cached does not answer");
}

#[test]
fn a_trace_is_cut_at_objects_and_keeps_its_order() {
    let mock = Mock::start(Flaw::None);
    let trace = mock.host.path("trace.csv");
    fs::write(&trace, "lbn;op;size\r\n81.919;2a;1024\r\n0;35;0\r\n81.920;28;4.096\r\n3;28;512\r\n")
        .unwrap();
    let report = report(&mock.host, &format!("--trace {trace} --cold --iodepth 1"));
    assert_eq!((&report["trace_rows"], &report["skipped_rows"]), (&3.into(), &1.into()));
    let last = (4 << 20) - 512;
    let expected = [
        (Op::Write, 2, last, 512),
        (Op::Write, 3, 0, 512),
        (Op::Read, 3, 0, 4096),
        (Op::Read, 0, 1536, 512),
    ];
    assert_eq!(mock.take_log(), expected);
}

#[test]
fn a_trace_starts_on_a_cold_cache_and_is_read_ahead() {
    let stream = (0..512).map(|index| format!("read,16384,{}\n", 7 + 32 * index));
    let mut random = fastrand::Rng::with_seed(1);
    let overlapping = (0..500).map(|_| {
        let op = if random.bool() { "read" } else { "write" };
        format!("{op},{},{}\n", 512 * random.u32(1..20), 1_000_000 + random.u32(..100))
    });
    let text = String::from_iter(
        ["op,size,lbn\n".to_owned()].into_iter().chain(stream).chain(overlapping),
    );
    let [plain, ahead] = [("0", "--verify"), ("2M", "")].map(|(window, flags)| {
        let server = Server::start(&["--read-ahead", window]);
        fs::write(server.path("trace.csv"), &text).unwrap();
        let report = report(&server, &format!("--trace trace.csv {flags}"));
        assert_nothing_is_left(&server);
        report["cache"]["read_hit_share"].as_f64().unwrap()
    });
    assert!(plain < 0.4 && ahead > 0.7, "{plain} without read-ahead, {ahead} with");
}

#[test]
fn bad_input_gets_one_clear_line() {
    let nowhere = Host::new();
    bench(&nowhere, "").failure(1, "start `archip serve`");
    assert!(!nowhere.run_dir().exists());

    let server = Server::start(&["--no-cache"]);
    fs::write(server.path("bad.csv"), "op,size,lbn\n28,512,0\n28,big,0\n").unwrap();
    for (flags, code, words) in [
        ("", 1, "give another --port"),
        ("--bs 0", 2, "multiple of 512"),
        ("--bs 8M", 2, "up to 4 MiB"),
        ("--bs 64K --object-size 4K", 2, "--bs is larger"),
        ("--size 1K", 2, "4 KiB or more"),
        ("--size 1G --objects 2", 2, "8 MiB at most"),
        ("--size 2T --verify", 2, "1 TiB at most"),
        ("--iodepth 0", 2, "--iodepth"),
        ("--port blocker --iodepth 257", 2, "lower --iodepth"),
        ("--port blocker --bs 4M", 2, "holds 8 requests"),
        ("--runtime 0", 2, "more than 0"),
        ("--trace bad.csv --op write", 2, "cannot be used with"),
        ("--trace absent.csv", 1, "absent.csv: No such file"),
        ("--trace bad.csv", 1, "bad.csv: line 3: size \"big\""),
    ] {
        bench(&server, flags).failure(code, words);
    }
}
