//! Several hosts at one listener.

use conformance::{Call, name};
use simnet::Side;
use xseg::Fault;

use crate::world::{BUFFER_BYTES, REQUESTS, TIMEOUT, World, config};

fn read(host: usize, len: usize) -> Call {
    Call::read(&name([host as u8]), 0, len)
}

#[test]
fn busy_hosts_are_served_alike() {
    let mut world = World::new(config(false), 3);
    for (index, host) in world.hosts.iter_mut().enumerate() {
        (0..400).for_each(|_| _ = host.send(&read(index, 512)));
    }
    world.until("one has finished", |world| {
        world.answer_all();
        world.hosts.iter().any(|host| host.answers.len() == 400)
    });
    assert!(world.hosts.iter().all(|host| host.answers.len() > 350));
}

#[test]
fn small_requests_do_not_keep_a_large_one_out() {
    let mut world = World::new(config(false), 2);
    (0..8).for_each(|_| _ = world.hosts[1].send(&read(1, 4096)));
    world.until_held(8);
    let tag = world.hosts[0].send(&read(0, BUFFER_BYTES));
    world.until("the large one is answered", |world| {
        if !world.held.is_empty() {
            world.answer(0, Ok(0));
        }
        while world.hosts[1].answers.pop_first().is_some() {
            world.hosts[1].send(&read(1, 4096));
        }
        world.hosts[0].answers.contains_key(&tag)
    });
    assert_eq!(world.finish(tag).outcome, Ok(0));
}

#[test]
fn a_request_that_can_never_fit_fails_alone() {
    let mut world = World::new(config(true), 1);
    let huge = world.hosts[0].send(&Call::write(&name("a"), 0, &vec![1; BUFFER_BYTES + 1]));
    let small = world.hosts[0].send(&read(0, 512));
    assert_eq!(world.finish(huge).outcome, Err(Fault::Invalid));
    world.until_held(1);
    world.answer_all();
    assert_eq!(world.finish(small).outcome, Ok(0));
}

#[test]
fn a_host_that_stops_reading_holds_a_share_and_not_for_long() {
    let mut world = World::new(config(false), 1);
    // It goes on sending heartbeats, and would never give the connection up itself.
    world.add_host(config(false).link_timeout(1000 * TIMEOUT));
    world.until("it has connected", |world| world.hosts[1].is_connected());
    let connection = world.hosts[1].connection();
    connection.pipe_to(Side::Connector).stalled = true;
    (0..2 * REQUESTS).for_each(|_| _ = world.hosts[1].send(&read(1, 100 << 10)));
    let serve = |world: &mut World, len| {
        let tag = world.hosts[0].send(&read(0, len));
        world.until("the other host is served", |world| {
            world.answer_all();
            world.hosts[0].answers.contains_key(&tag)
        });
        assert_eq!(world.finish(tag).outcome, Ok(0));
    };
    (0..5).for_each(|_| serve(&mut world, BUFFER_BYTES / 4));
    assert!(!connection.pipe_to(Side::Connector).closed);
    serve(&mut world, BUFFER_BYTES);
    assert!(connection.pipe_to(Side::Connector).closed);
}
