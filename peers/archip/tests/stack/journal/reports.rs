//! What `status`, `top`, the metrics and `check` say of a journal.

use std::io::Write;
use std::net::TcpStream;

use serde_json::Value;

use super::{
    BLOCK, DISK, LONG_LAG, SHORT_LAG, Series, check, connect, cut_power, flags, report,
    wait_until_shipped,
};
use crate::support::{DEADLINE, Host, Process, Server};

const METRICS: [&str; 2] = ["--metrics", "127.0.0.1:0"];

fn scrape(server: &Server) -> String {
    let log = server.process.stderr();
    let address = log.split_once("http://").unwrap().1.split_once('/').unwrap().0;
    let mut socket = TcpStream::connect(address).unwrap();
    socket.set_read_timeout(Some(DEADLINE)).unwrap();
    socket.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    std::io::read_to_string(socket).unwrap()
}

/// The JSON of `archip check`, which is given the journal by its variable.
fn findings(host: &Host) -> Value {
    let mut command = host.archip(&["check", "--store", &host.store(), "--json"]);
    command.env("ARCHIP_JOURNAL", "journal");
    serde_json::from_str::<Value>(&Process::spawn(command).wait().success()).unwrap()["journal"]
        .take()
}

#[test]
fn status_top_and_the_metrics_show_use_lag_and_latency() {
    let server = Server::start(&flags(&[LONG_LAG, METRICS].concat()));
    assert!(!scrape(&server).contains("flush_latency"), "no flush has been timed");
    let mut disk = connect(&server);
    Series::default().extend(&mut disk, 3);
    let journal = report(&server);
    assert!(journal.lag_bytes > 3 * BLOCK as u64 && journal.commits == 3, "{journal:?}");
    assert_eq!(server.status().problems, [""; 0]);

    let [used, size, lag] =
        [journal.used_bytes, journal.size_bytes, journal.lag_bytes].map(runtime::format_size);
    for command in [&["status"][..], &["top", "--interval", "100ms"]] {
        let text = server.run(command).success();
        for words in ["\njournal ", &format!("{used} of {size}"), &format!("lacks {lag}"), "p99.9"]
        {
            assert!(text.contains(words), "no {words:?} in\n{text}");
        }
    }

    let (text, latency) = (scrape(&server), journal.flush_latency);
    for (name, expected) in [
        ("durable", 1.0),
        ("failed", 0.0),
        ("used_bytes", journal.used_bytes as f64),
        ("lag_bytes", journal.lag_bytes as f64),
        ("lag_limit_seconds", 3600.0),
        ("commits_total", 3.0),
        ("flush_latency_seconds{percentile=\"50\"}", latency.p50_us as f64 / 1e6),
        ("flush_latency_seconds{percentile=\"99.9\"}", latency.p999_us as f64 / 1e6),
    ] {
        let line = format!("\narchip_journal_{name} {expected}\n");
        assert!(text.contains(&line), "no {line:?} in\n{text}");
    }
}

#[test]
fn without_a_journal_none_is_shown() {
    let mut server = Server::start(&[&DISK[..], &METRICS].concat());
    for text in [server.run(&["status"]).success(), scrape(&server)] {
        assert!(!text.contains("journal"), "{text}");
    }
    server.stop();
    assert_eq!(server.json(&["check", "--store", &server.store()])["journal"], Value::Null);
    check(&server).failure(1, "the journal journal cannot be opened");
    std::fs::write(server.path("journal"), "").unwrap();
    assert!(check(&server).success().contains("journal: blank"));
}

#[test]
fn check_shows_what_is_to_be_replayed_and_what_the_store_lacks() {
    for lag in [LONG_LAG, SHORT_LAG] {
        let mut server = Server::start(&flags(&lag));
        let mut disk = connect(&server);
        Series::default().extend(&mut disk, 3);
        if lag == SHORT_LAG {
            wait_until_shipped(&server);
        }
        let lag_bytes = report(&server).lag_bytes;
        assert_eq!(lag_bytes == 0, lag == SHORT_LAG);
        cut_power(&mut server);
        let found = findings(&server);
        assert_eq!(found["lag_bytes"], lag_bytes, "{found:#}");
        assert!(found["replay_bytes"].as_u64() >= Some(3 * BLOCK as u64), "{found:#}");
        assert!(check(&server).success().contains("the store lacks"));

        server.restart();
        let mut disk = connect(&server);
        Series::default().extend(&mut disk, 3);
        server.stop();
        let found = findings(&server);
        assert!(
            ["used_bytes", "replay_bytes", "lag_bytes"].iter().all(|it| found[it] == 0),
            "{found:#}"
        );
        assert!(check(&server).success().contains("p99.9"));
    }
}
