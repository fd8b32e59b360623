//! The gateway's thread allocates nothing for a request.

use std::sync::Barrier;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use nbd_client::proto::*;
use nbd_client::{Client, Request};
use xseg::{Fault, Runner};

use crate::common::*;

/// Hits, misses, evictions and errors, with one client stalled while the other works.
fn traffic(server: &Server, clients: &mut [Client; 2]) {
    let data = noise(1, 9 * MIB);
    for _ in 0..2 {
        clients.reverse();
        let [stalled, client] = clients;
        stalled.send_all([Request::read(1, 8 << 20); 4]).unwrap();
        client.write(1, &data).unwrap();
        client.send_all((0..300).map(|index| Request::write(index * 777, b"small"))).unwrap();
        client.send_all((0..300).map(|index| Request::read(index * 30_000, 4096))).unwrap();
        let commands =
            [CMD_READ, CMD_FLUSH, CMD_TRIM, CMD_CACHE, CMD_WRITE_ZEROES, CMD_BLOCK_STATUS];
        client.send_all(commands.map(|command| Request::new(command, 5, 9 << 20))).unwrap();
        client.send(Request::zero(5, 1 << 20).with_flags(CMD_FLAG_NO_HOLE)).unwrap();
        client.send_all([Request::flush(), Request::write(SIZE, b"past the end")]).unwrap();
        assert_eq!(client.receive_all().unwrap().len(), 609);
        assert!(stalled.receive_all().unwrap().iter().all(|reply| reply.errno == 0));
    }
    if server.cache.is_none() {
        server.set_flow(Flow::Fail(Fault::Io));
        clients.iter_mut().for_each(|client| assert_eq!(code(client.read(0, 1 << 20)), EIO));
    }
}

#[test]
fn from_the_first_request_on() {
    for setup in [CRAMPED, UNCACHED] {
        let (server, mut peer_lists) = Server::prepare(setup);
        let mut peers = peer_lists[0].peers();
        let waker = peers[0].endpoint().waker();
        let (stage, measuring) = (AtomicUsize::new(0), Barrier::new(2));
        let reach = |next| {
            stage.store(next, SeqCst);
            waker.wake();
        };
        runtime::warm_up();
        std::thread::scope(|scope| {
            let clients = scope.spawn(|| {
                let mut clients = server.both_kinds();
                reach(1);
                measuring.wait();
                traffic(&server, &mut clients);
                reach(2);
            });
            let mut run_until = |wanted| {
                let done = || stage.load(SeqCst) == wanted || clients.is_finished();
                Runner::default().run(&mut peers, done);
            };
            run_until(1);
            assert!(!clients.is_finished());
            measuring.wait();
            assert_eq!(allocation_counter::measure(|| run_until(2)).count_total, 0);
        });
    }
}
