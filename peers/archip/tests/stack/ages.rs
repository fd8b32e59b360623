//! What comes with backups, night after night.

use nbd_client::Request;
use rustix::process::Signal;

use crate::support::{Server, assert_holds, pattern, wait_until};
use crate::{KIB, MIB, serve_on_filed};

#[test]
fn reads_that_find_their_source_reclaimed_ask_once_each() {
    for threads in ["1", "4"] {
        let server =
            Server::start(&["--volume", "disk=8M", "--store-delay", "2ms", "--threads", threads]);
        let (mut disk, data) = (server.connect("disk"), pattern(1, 4 * MIB));
        disk.call(Request::write(0, &data).fua()).unwrap();
        server.json(&["volume", "snapshot", "disk", "backup"]);
        disk.write(0, &[1; 4 * KIB]).unwrap();
        server.json(&["volume", "remove", "backup"]);
        let offset = |number: usize| number * 32 * KIB;
        let reads = (1..=32).map(|number| Request::read(offset(number) as u64, 4096));
        disk.send_all(reads).unwrap();
        disk.receive_all().unwrap().into_iter().for_each(|reply| _ = reply.ok().unwrap());
        assert!(server.cache().traffic.store_reads <= 2 * 32);
        assert_holds(&mut disk, 4096, &data[4096..]);
    }
}

#[test]
fn a_request_that_gets_nowhere_is_a_problem_until_it_ends() {
    let (server, mut filed) = serve_on_filed(&["--volume", "disk=8M"]);
    let mut disk = server.connect("disk");
    disk.write(0, b"data").unwrap();
    filed.signal(Signal::STOP);
    disk.send(Request::flush()).unwrap();
    server.wait_for_problem("a request on volume \"disk\" has been stuck for");
    filed.signal(Signal::CONT);
    disk.receive().unwrap().ok().unwrap();
    wait_until("the problem to go", || server.status().problems.is_empty());
}
