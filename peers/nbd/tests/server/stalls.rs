//! Clients that stop reading, stop sending, or die.

use std::time::Duration;

use nbd_client::proto::*;
use nbd_client::{Client, Request};

use crate::common::*;
use crate::handshake::greet;

/// Checks the server with a write and a read that each need many of the port's buffers.
#[track_caller]
fn assert_usable(server: &Server) {
    let data = noise(99, 2 * MIB);
    for mut client in server.both_kinds() {
        client.write(SIZE - 2 * MIB, &data).unwrap();
        assert_same(&client.read(SIZE - 2 * MIB, 2 << 20).unwrap(), &data);
    }
}

#[test]
fn clients_that_do_not_read_stop_nobody_and_lose_nothing() {
    for setup in [USUAL, CRAMPED, Setup { tcp: true, ..CRAMPED }] {
        let server = Server::start(setup);
        let data = noise(1, 8 * MIB);
        server.connect().write(0, &data).unwrap();
        let small = (0..100).map(|index| Request::read(index * 5001, 9000));
        let long = [Request::read(3, 7 << 20), Request::read(SIZE, 1), Request::read(777, 300_000)];
        let mut stalled = Vec::new();
        for iteration in 0..8 {
            let mut requests: Vec<_> = small.clone().chain(long).collect();
            requests.rotate_right(iteration % 2 * long.len());
            for mut client in server.both_kinds() {
                client.send_all(requests.clone()).unwrap();
                stalled.push((client, requests.clone()));
            }
        }
        assert_usable(&server);
        for (mut client, requests) in stalled {
            for (reply, request) in client.receive_all().unwrap().iter().zip(requests) {
                match data.get(request.offset as usize..) {
                    Some(from) => assert_same(&reply.data, &from[..request.len as usize]),
                    None => assert_eq!(reply.errno, EINVAL),
                }
            }
        }
    }
}

#[test]
fn clients_that_do_not_read_give_all_their_buffers_back() {
    let server = Server::start(UNCACHED);
    let mut active = server.connect();
    active.write(SIZE - 4, b"data").unwrap();
    let mut stalled = server.both_kinds();
    for client in &mut stalled {
        client.send_all([Request::read(0, 32 << 20); 4]).unwrap();
        client.wire().receive(1).unwrap();
    }
    // The active client gets as many reads in flight as it would if it were alone.
    server.set_flow(Flow::HoldData);
    active.send_all([Request::read(SIZE - 4, 4); 128]).unwrap();
    server.wait_until_held(96);
}

#[test]
fn clients_that_stop_in_mid_payload_stop_nobody_and_lose_nothing() {
    let server = Server::start(CRAMPED);
    let mut stalled = Vec::new();
    for index in 0..40 {
        let mut client = Client::connect_simple(&server.uri("disk")).unwrap();
        let mut bytes = Request::write(index * MIB + 1, &noise(index, 300_000)).encode(0);
        let rest = bytes.split_off(10 + index as usize * 7001);
        client.wire().send(&bytes).unwrap();
        stalled.push((index, client, rest));
    }
    assert_usable(&server);
    for (index, mut client, rest) in stalled {
        client.wire().send(&rest).unwrap();
        assert_eq!(client.wire().receive(16).unwrap()[4..], [0; 12]);
        assert_same(&client.read(index * MIB + 1, 300_000).unwrap(), &noise(index, 300_000));
    }
}

#[test]
fn a_payload_that_is_cut_short_tears_no_sector() {
    let server = Server::start(USUAL);
    let mut client = server.connect();
    client.send(Request { len: 1 << 20, ..Request::write(512, &[7; 200_001]) }).unwrap();
    client.wire().finish().unwrap();
    assert_eq!(client.receive().unwrap().errno, EINVAL);
    let found = server.connect().read(0, 2 << 20).unwrap();
    assert!(found.chunks(512).all(|sector| sector == [0; 512] || sector == [7; 512]));
}

#[test]
fn clients_that_die_leave_nothing_behind() {
    for setup in [CRAMPED, Setup { tcp: true, ..CRAMPED }] {
        let server = Server::start(setup);
        let data = noise(1, 100_000);
        for _ in 0..20 {
            drop(greet(&server));
            for mut client in server.both_kinds() {
                client.send_all([Request::read(0, 32 << 20); 50]).unwrap();
                client.send_all([Request::write(0, &data), Request::flush()]).unwrap();
                client.send(Request { len: 1 << 20, ..Request::write(0, &data) }).unwrap();
            }
        }
        server.wait_until_unused();
        assert_usable(&server);
    }
}

#[test]
fn a_dead_client_is_let_go_even_if_the_store_hangs() {
    let server = Server::start(UNCACHED);
    let mut client = server.connect();
    server.set_flow(Flow::HoldData);
    let writes = [Request::write(0, b"stuck"); 128];
    client.send_all(writes).unwrap();
    server.wait_until_held(48);
    drop(client);
    wait_until("the connection is gone", || {
        server.skip_seconds(1);
        server.control.connections() == 0
    });
    // The next connection gets the dead one's id, with a full share and none of its replies.
    let mut successor = server.connect();
    server.set_flow(Flow::Open);
    wait_until("its writes end", || server.activity().writes >= 48);
    successor.flush().unwrap();
    server.set_flow(Flow::HoldData);
    successor.send_all(writes).unwrap();
    server.wait_until_held(48);
}

#[test]
fn a_client_that_sends_without_reading_is_held_up_by_its_socket() {
    let server = Server::start(USUAL);
    let mut client = server.connect();
    client.wire().set_timeout(Duration::from_millis(200)).unwrap();
    let batch = [Request::block_status(0, 1); 1000];
    let sent = (0..1000).take_while(|_| client.send_all(batch).is_ok()).count();
    assert!(sent < 1000, "the server took a million requests whose replies nobody read");
    assert_usable(&server);
}
