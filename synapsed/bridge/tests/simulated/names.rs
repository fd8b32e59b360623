//! Twin hosts, reboots and upgrades: connectors whose names differ only in their instances.

use conformance::{Call, name};
use simnet::Side;

use crate::world::{GIVE_UP, REQUESTS, TIMEOUT, World, config, contents};

fn write(byte: u8) -> Call {
    Call::write(&name("object"), 0, &[byte; 4096])
}

fn numbered(instance: usize) -> String {
    format!("host:/run:remote@{instance:016x}")
}

fn restart_as(world: &mut World, host: usize, name: String) {
    world.hosts[host].name = name;
    world.hosts[host].restart();
}

/// The first host is connected as `name`, and the second has no connector.
fn world_of(name: String) -> World {
    let mut world = World::new(config(false), 2);
    world.hosts[1].connector = None;
    restart_as(&mut world, 0, name);
    world.until("it connects", |world| world.hosts[0].is_connected());
    world
}

/// The second host's write may reach the target only after the first's, which the target holds.
fn assert_waits_for_the_held_write(world: &mut World) {
    world.hosts[1].send(&write(2));
    world.run(GIVE_UP / 2);
    assert_eq!(world.held.iter().map(contents).collect::<Vec<_>>(), [[1; 4096]]);
    world.answer_all();
    world.until_held(1);
    assert_eq!(contents(&world.held[0]), [2; 4096]);
}

#[test]
fn twins_neither_displace_nor_wait_for_each_others_writes() {
    let mut world = world_of(numbered(1));
    world.hosts[0].send(&write(1));
    world.until_held(1);
    let connections = world.hosts[0].route.connections().len();
    restart_as(&mut world, 1, numbered(2));
    world.hosts[1].send(&write(2));
    assert!(world.until("both write", |world| world.held.len() == 2) < TIMEOUT);
    world.run(GIVE_UP);
    assert!(world.hosts.iter().all(|host| host.is_connected()));
    assert_eq!(world.hosts[0].route.connections().len(), connections);
}

#[test]
fn a_rebooted_host_waits_for_the_writes_of_its_last_boot() {
    for old_name in [numbered(1), "host:/run:remote".to_owned()] {
        let mut world = world_of(old_name);
        world.hosts[0].send(&write(1));
        world.until_held(1);
        world.hosts[0].connector = None;
        restart_as(&mut world, 1, numbered(2));
        assert_waits_for_the_held_write(&mut world);
    }
}

#[test]
fn a_write_from_before_a_reboot_that_was_held_up_in_the_network_never_takes_effect() {
    let mut world = world_of(numbered(1));
    let old_connection = world.hosts[0].connection();
    old_connection.pipe_to(Side::Listener).stalled = true;
    world.hosts[0].send(&write(1));
    world.step();
    world.hosts[0].connector = None;
    assert!(old_connection.pipe_to(Side::Listener).bytes.len() > 4096);

    restart_as(&mut world, 1, numbered(2));
    world.hosts[1].send(&write(2));
    assert!(world.until("it writes", |world| !world.held.is_empty()) < 2 * TIMEOUT);
    old_connection.pipe_to(Side::Listener).stalled = false;
    world.run(TIMEOUT);
    assert_eq!(world.held.iter().map(contents).collect::<Vec<_>>(), [[2; 4096]]);
}

/// The names have nothing in common, so the listener does no more than one of the first release.
#[test]
fn a_successor_waits_for_a_predecessor_of_another_name() {
    let mut world = world_of("former".to_owned());
    world.hosts[0].send(&write(1));
    world.until_held(1);
    world.hosts[0].connector = None;
    world.hosts[1].former_name = Some("former".to_owned());
    restart_as(&mut world, 1, numbered(1));
    assert_waits_for_the_held_write(&mut world);
}

#[test]
fn more_boots_than_the_listener_has_places_push_out_no_host_that_holds_a_request() {
    let mut world = world_of("other".to_owned());
    let held = world.hosts[0].send(&write(1));
    world.until_held(1);
    world.hosts[0].connector = None;
    for boot in 0..600 {
        restart_as(&mut world, 1, numbered(boot));
        let tag = world.hosts[1].send(&write(2));
        world.until_held(2);
        world.answer(1, Ok(boot as u64));
        world.until("it is answered", |world| world.hosts[1].answers.contains_key(&tag));
        assert_eq!(world.hosts[1].answers[&tag].outcome, Ok(boot as u64));
    }
    world.hosts[0].restart();
    world.run(TIMEOUT);
    assert!(!world.hosts[0].is_connected());
    world.answer_all();
    world.until_held(1);
    world.answer_all();
    assert_eq!(world.finish(held).outcome, Ok(0));
}

/// The first host has more writes than the listener takes, so the rest lie in its socket.
fn world_with_unread_writes() -> World {
    let mut world = world_of(numbered(1));
    (0..REQUESTS).for_each(|_| _ = world.hosts[0].send(&write(1)));
    world.run(TIMEOUT / 4);
    assert!((1..REQUESTS - 4).contains(&world.held.len()));
    world
}

#[test]
fn the_unread_calls_of_a_dead_boot_do_not_pass_for_a_twin() {
    let mut world = world_with_unread_writes();
    // A power cut closes no connection.
    let _dead = world.hosts[0].connector.take();
    restart_as(&mut world, 1, numbered(2));
    world.hosts[1].send(&write(2));
    for _ in 0..4 {
        world.run(TIMEOUT / 2);
        world.answer(0, Ok(0));
    }
    assert!(!world.hosts[1].is_connected());
    while !world.hosts[1].is_connected() {
        world.answer_all();
        world.until_held(1);
    }
    world.run(TIMEOUT);
    assert_eq!(world.held.iter().map(contents).collect::<Vec<_>>(), [[2; 4096]]);
}

#[test]
fn a_twin_whose_socket_is_never_empty_lets_a_new_host_in() {
    let mut world = world_with_unread_writes();
    restart_as(&mut world, 1, numbered(2));
    world.until("the new host is welcomed", |world| {
        world.hosts[0].send(&write(1));
        world.answer(0, Ok(0));
        world.hosts[1].is_connected()
    });
}

#[test]
fn a_known_name_waits_for_its_predecessor_of_another_release() {
    let bare = || "host:/run:remote".to_owned();
    for (known, killed) in [(bare(), numbered(1)), (numbered(1), bare())] {
        let mut world = world_of(known.clone());
        restart_as(&mut world, 0, killed);
        world.hosts[0].send(&write(1));
        world.until_held(1);
        world.hosts[0].connector = None;
        restart_as(&mut world, 1, known);
        assert_waits_for_the_held_write(&mut world);
    }
}
