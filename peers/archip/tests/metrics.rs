//! `archip serve --metrics`, scraped over loopback.

mod support;

use std::collections::BTreeSet;
use std::io::{ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};

use nbd_client::Client;
use support::{DEADLINE, Host, Server, wait_until};

const SCRAPE: &[u8] = b"GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n";

fn start(args: &[&str]) -> (Server, String) {
    let server =
        Server::start(&[args, &["--metrics", "127.0.0.1:0", "--volume", "disk=1M"]].concat());
    let log = server.process.stderr();
    let address = log.split_once("http://").unwrap().1.split_once('/').unwrap().0;
    (server, address.to_owned())
}

/// All that comes back before the connection ends.
fn ask(address: &str, request: &[u8]) -> String {
    let (mut socket, mut answer) = (TcpStream::connect(address).unwrap(), String::new());
    socket.set_read_timeout(Some(DEADLINE)).unwrap();
    if let Err(error) = socket.write_all(request).and_then(|()| socket.read_to_string(&mut answer))
    {
        assert!(
            matches!(error.kind(), ErrorKind::ConnectionReset | ErrorKind::BrokenPipe),
            "{error}"
        );
    }
    answer
}

#[test]
fn a_scrape_is_well_formed_and_counts_what_happened() {
    let (mut server, address) = start(&["--volume", r#"a"b\é=2M"#]);
    let mut disk = Client::connect(&server.uri("disk")).unwrap();
    disk.write(0, &[1; 8192]).unwrap();
    disk.read(0, 4096).unwrap();
    let answer = ask(&address, SCRAPE);
    let (head, body) = answer.split_once("\r\n\r\n").unwrap();
    assert!(head.contains(&format!("Content-Length: {}\r\n", body.len())), "{head}");
    for line in [
        "# TYPE archip_volume_writes_total counter",
        "archip_cache_size_bytes 16777216",
        "archip_nbd_connections 1",
        "archip_problems 0",
        r#"archip_volume_write_bytes_total{volume="disk"} 8192"#,
        r#"archip_volume_read_hit_bytes_total{volume="disk"} 4096"#,
        r#"archip_volume_size_bytes{volume="a\"b\\é"} 2097152"#,
        r#"archip_port_up{port="cached"} 1"#,
    ] {
        assert!(body.lines().any(|it| it == line), "no {line} in\n{body}");
    }
    let (mut family, mut seen) = ("", BTreeSet::new());
    for line in body.lines().filter(|line| !line.starts_with("# HELP ")) {
        let (subject, value) = line.rsplit_once(' ').unwrap();
        assert!(seen.insert(subject), "{subject} is repeated");
        match subject.strip_prefix("# TYPE ") {
            Some(name) => family = name,
            None => assert!(
                subject.split('{').next() == Some(family) && value.parse::<f64>().is_ok(),
                "{line}"
            ),
        }
    }
    drop(disk);
    server.stop();
}

#[test]
fn other_requests_get_their_status() {
    let (_server, address) = start(&["--no-cache"]);
    let long = format!("GET /metrics HTTP/1.1\r\nCookie: {}\r\n\r\n", "x".repeat(20_000));
    for (request, status) in [
        ("GET /metrics?x=1 HTTP/1.0\n\n", 200),
        ("GET /other HTTP/1.1\r\n\r\n", 404),
        ("POST /metrics HTTP/1.1\r\nContent-Length: 2\r\n\r\nhi", 405),
        ("\u{16}\u{3}\u{1}\0", 400),
        (&long, 431),
    ] {
        let answer = ask(&address, request.as_bytes());
        assert!(answer.starts_with(&format!("HTTP/1.1 {status} ")), "{status}: {answer}");
    }
    assert!(ask(&address, b"HEAD /metrics HTTP/1.1\r\n\r\n").ends_with("\r\n\r\n"));
}

#[test]
fn idle_clients_are_limited_and_dropped() {
    let (server, address) = start(&[]);
    let idle = Vec::from_iter((0..40).map(|_| TcpStream::connect(&address).unwrap()));
    Client::connect(&server.uri("disk")).unwrap().write(0, &[1; 512]).unwrap();
    let answers = idle.iter().map(|mut socket| {
        socket.set_read_timeout(Some(DEADLINE)).unwrap();
        std::io::read_to_string(&mut socket).unwrap()
    });
    let refused = answers.filter(|answer| answer.starts_with("HTTP/1.1 503 ")).count();
    assert!((1..=8).contains(&refused), "{refused} were refused");
    wait_until("a scrape to be served", || ask(&address, SCRAPE).starts_with("HTTP/1.1 200 "));
}

#[test]
fn a_bad_address_stops_the_start() {
    let (host, taken) = (Host::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let serve =
        |address: &str| host.run(&["serve", "--store", &host.store(), "--metrics", address]);
    serve("9469").failure(2, "expected HOST:PORT");
    serve(&taken.local_addr().unwrap().to_string()).failure(1, "give another --metrics");
}
