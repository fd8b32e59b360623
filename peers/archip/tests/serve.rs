//! `archip serve`: starting, stopping, and starting again.

mod support;

use support::Server;

#[test]
fn prints_each_export_and_stops_cleanly() {
    let mut server = Server::start(&["--volume", "a=1G", "--volume", "b=10m"]);
    assert_eq!(server.process.stdout(), format!("{}\n{}\n", server.uri("a"), server.uri("b")));
    assert_eq!(server.json(&["volume", "list"])[1]["size_bytes"], 10 << 20);
    assert_eq!(server.status().volumes.len(), 2);
    server.stop();
}
