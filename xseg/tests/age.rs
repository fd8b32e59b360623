//! What a segment uses up over years of restarts, and what it does not.
#![cfg(not(archip_loom))]

mod common;

use common::{PAGE, all_buffers, bind, kill, reply, request, segment, send};
use xseg::{Op, PortOptions};

#[test]
fn restarts_use_up_no_name_no_endpoint_and_no_buffer() {
    let (_dir, segment) = segment(2, 2);
    for life in 0..300 {
        let mut server = bind(&segment, "server");
        let client = segment.bind_any("client", &all_buffers(&segment)).unwrap();
        let mut client = client.endpoint().unwrap();
        assert!(client.alloc(8 * PAGE).is_some(), "life {life} lacks some of its buffers");

        send(&mut client, Op::Ping, server.port().id(), life);
        let held = request(&mut server);
        server.reply(held, Ok(life));
        server.flush();
        assert_eq!(reply(&mut client).outcome, Ok(life));

        // Two lives in three end in a kill, with a request on its way.
        send(&mut client, Op::Ping, server.port().id(), life);
        match life % 3 {
            0 => kill(server),
            1 => kill(client),
            _ => {}
        }
    }
    let names = Vec::from_iter(segment.ports().into_iter().map(|port| port.name));
    assert_eq!(names, ["server", "client.0"]);
}

#[test]
fn endpoints_that_are_dropped_leave_their_places_and_close_their_descriptors() {
    let (_dir, segment) = segment(1, 1);
    let port = segment.bind("server", &PortOptions::default()).unwrap();
    let is_eventfd =
        |fd: &_| std::fs::read_link(fd).is_ok_and(|it| it.ends_with("anon_inode:[eventfd]"));
    let fds = || std::fs::read_dir("/proc/self/fd").unwrap().map(|it| it.unwrap().path());
    let mut wakers = Vec::new();
    for _ in 0..3 {
        let endpoints = Vec::from_iter((0..256).map(|_| port.endpoint().unwrap()));
        assert!(port.endpoint().unwrap_err().to_string().contains("at most 256 endpoints"));
        assert!(fds().filter(is_eventfd).count() >= 256);
        wakers.extend(endpoints.iter().map(|endpoint| endpoint.waker()));
        drop(endpoints);
        // The other test of this program has a few.
        assert!(fds().filter(is_eventfd).count() < 10);
        wakers.iter().for_each(|waker| waker.wake());
    }
}
