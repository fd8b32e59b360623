//! What a segment uses up over years of restarts, and what it does not.
#![cfg(not(archip_loom))]

mod common;

use common::{PAGE, all_buffers, bind, kill, reply, request, segment, send};
use xseg::{Error, Op, PortOptions, Segment};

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
fn a_crowd_of_clients_uses_up_the_names_until_the_segment_is_removed() {
    let (dir, segment) = segment(64, 1);
    let (options, geometry) = (PortOptions::default(), segment.geometry());
    drop(bind(&segment, "server"));
    drop(Vec::from_iter((0..63).map(|_| segment.bind_any("client", &options).unwrap())));

    // Whoever has been here before can come back.
    segment.bind("server", &options).unwrap();
    segment.bind_any("client", &options).unwrap();
    let error = segment.bind("newcomer", &options).unwrap_err();
    assert!(matches!(error, Error::NoFreePort(64)));
    assert!(error.to_string().contains("remove only the file `segment`"), "{error}");

    drop(segment);
    std::fs::remove_file(dir.path().join("segment")).unwrap();
    Segment::open_with(&dir, geometry).unwrap().bind("newcomer", &options).unwrap();
}

#[test]
fn endpoints_run_out_until_the_port_is_bound_again() {
    let (_dir, segment) = segment(1, 1);
    for _ in 0..2 {
        let port = segment.bind("server", &PortOptions::default()).unwrap();
        (0..256).for_each(|_| drop(port.endpoint().unwrap()));
        assert!(port.endpoint().unwrap_err().to_string().contains("at most 256 endpoints"));
    }
}
