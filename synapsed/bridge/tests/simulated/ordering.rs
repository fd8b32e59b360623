//! What becomes of a request whose link, connector or listener is lost.

use conformance::{Call, name, noise};
use simnet::Side;
use xseg::{Fault, Flags, Op};

use crate::world::{GIVE_UP, STEP, TIMEOUT, World, config, contents};

fn write(byte: u8) -> Call {
    Call::write(&name("object"), 0, &[byte; 4096])
}

/// Breaks the link while the target holds a write. Nothing more may reach it until that is done.
fn nothing_overtakes_a_held_write(mishap: fn(&mut World)) {
    let mut world = World::new(config(true), 1);
    // It leaves the first slot free, or a successor's call would be stopped by that alone.
    let [first, old] = [0, 1].map(|byte| world.hosts[0].send(&write(byte)));
    world.until_held(2);
    world.answer(0, Ok(0));
    world.finish(first);
    mishap(&mut world);
    world.step();
    let new = world.hosts[0].send(&write(2));
    world.run(GIVE_UP / 2);
    assert_eq!(world.held.len(), 1);
    assert!(world.hosts[0].answers.is_empty());

    world.until("both are answered", |world| {
        world.answer_all();
        world.hosts[0].answers.len() == 2
    });
    assert_eq!([old, new].map(|tag| world.finish(tag).outcome), [Ok(0); 2]);
}

#[test]
fn a_new_connection_waits_for_the_old_ones_writes() {
    nothing_overtakes_a_held_write(|world| {
        world.hosts[0].connection().pipe_to(Side::Connector).reset = true
    });
}

#[test]
fn a_restarted_connector_waits_for_its_predecessors_writes() {
    nothing_overtakes_a_held_write(|world| world.hosts[0].restart());
}

#[test]
fn a_restarted_listener_waits_for_its_predecessors_writes() {
    nothing_overtakes_a_held_write(World::restart_listener);
}

#[test]
fn a_write_that_was_held_up_in_the_network_never_takes_effect() {
    // The listener would go on trusting the old connection.
    let mut world = World::new(config(false).link_timeout(100 * GIVE_UP), 0);
    world.add_host(config(false));
    world.until("it has connected", |world| world.hosts[0].is_connected());
    let old_connection = world.hosts[0].connection();
    old_connection.set_stalled(true);
    for byte in [1, 2] {
        let tag = world.hosts[0].send(&write(byte));
        world.until_held(1);
        assert_eq!(contents(&world.held[0]), [byte; 4096]);
        world.answer_all();
        assert_eq!(world.finish(tag).outcome, Ok(0));
    }
    assert!(old_connection.pipe_to(Side::Listener).bytes.len() > 4096);
    old_connection.pipe_to(Side::Listener).stalled = false;
    world.run(TIMEOUT);
    assert!(world.held.is_empty());
}

#[test]
fn a_write_that_was_given_up_is_not_overtaken() {
    let mut world = World::new(config(false), 1);
    let old = [0, 1].map(|byte| world.hosts[0].send(&write(byte)));
    world.until_held(2);
    world.hosts[0].connection().pipe_to(Side::Connector).reset = true;
    assert_eq!(old.map(|tag| world.finish(tag).outcome), [Err(Fault::Unreachable); 2]);
    // The slot that the next write takes is free at the listener too.
    world.answer(1, Ok(0));

    let new = world.hosts[0].send(&write(2));
    world.run(GIVE_UP / 2);
    assert_eq!(world.held.len(), 1);
    world.answer(0, Err(Fault::Io));
    world.until_held(1);
    assert_eq!(contents(&world.held[0]), [2; 4096]);
    world.answer_all();
    assert_eq!(world.finish(new).outcome, Ok(0));
}

#[test]
fn each_request_waits_its_own_time_while_attempts_slow_down() {
    let mut world = World::new(config(false), 1);
    world.hosts[0].route.set_refusing(true);
    world.kill_listener();
    for _ in 0..2 {
        world.hosts[0].send(&write(1));
        let waited = world.until("it fails", |world| !world.hosts[0].answers.is_empty());
        assert!((GIVE_UP..GIVE_UP + 5 * STEP).contains(&waited), "{waited:?}");
        assert_eq!(world.hosts[0].answers.pop_first().unwrap().1.outcome, Err(Fault::Unreachable));
    }
    assert!((20..30).contains(&world.hosts[0].route.attempts()));
}

#[test]
fn links_that_come_up_and_carry_nothing_do_not_put_the_error_off() {
    let mut world = World::new(config(false), 1);
    let tag = world.hosts[0].send(&write(1));
    world.until("it fails", |world| {
        if world.hosts[0].is_connected() {
            world.hosts[0].connection().pipe_to(Side::Listener).stalled = true;
        }
        !world.hosts[0].answers.is_empty()
    });
    assert_eq!(world.finish(tag).outcome, Err(Fault::Unreachable));
    assert!(world.hosts[0].route.connections().len() > 2);
}

#[test]
fn a_slow_target_is_no_dead_link() {
    // The two ends need not agree on the timeout.
    let mut world = World::new(config(false).link_timeout(10 * TIMEOUT), 0);
    world.add_host(config(false));
    // More than the listener takes in, and more than there are slots.
    (0..300).for_each(|_| _ = world.hosts[0].send(&write(1)));
    world.run(3 * GIVE_UP);
    world.until("all are answered", |world| {
        world.answer_all();
        world.hosts[0].answers.len() == 300
    });
    assert!(world.hosts[0].answers.values().all(|answer| answer.outcome == Ok(0)));
    assert_eq!(world.hosts[0].route.connections().len(), 1);
}

#[test]
fn a_change_whose_answer_was_lost_is_not_made_twice() {
    let object = name("object");
    let calls = [
        Call::swap(&object, 0, 5, &[6; 8]),
        Call::copy(&object, &name("source")),
        Call::acquire(1, "holder").flags(Flags::FORCE),
    ];
    let mut world = World::new(config(true), 1);
    for call in calls {
        let tag = world.hosts[0].send(&call);
        world.until_held(1);
        let connection = world.hosts[0].connection();
        connection.pipe_to(Side::Connector).stalled = true;
        let mut expected = call.buffer.clone();
        if call.header.op == Op::Acquire {
            expected = noise(1, expected.len());
            world.held[0].data().write(&expected);
        }
        world.answer(0, Ok(77));
        let answer = world.finish(tag);
        assert_eq!((answer.outcome, answer.buffer), (Ok(77), expected));
        assert!(world.held.is_empty() && connection.pipe_to(Side::Listener).closed);
    }
}

#[test]
fn a_listener_in_front_of_another_store_is_refused() {
    let mut world = World::new(config(false), 1);
    world.store = 2;
    world.restart_listener();
    for _ in 0..2 {
        let tag = world.hosts[0].send(&write(1));
        assert_eq!(world.finish(tag).outcome, Err(Fault::Unreachable));
        assert!(world.held.is_empty());
        world.hosts[0].restart();
    }
    world.store = 1;
    world.until("it connects", |world| world.hosts[0].is_connected());
}

#[test]
fn every_operation_crosses_with_its_fields_and_data() {
    let mut world = World::new(config(true), 1);
    for op in (0..=u8::MAX).filter_map(Op::from_code).filter(|&op| op != Op::Ping) {
        let mut call = Call::new(op, &name([op.code(); 255])).range(8, 200).arg(1);
        call.header = call.header.lease(3, u64::MAX).flags(Flags::FUA);
        let (sent, returned) = (noise(1, 8192), noise(2, 8192));
        let tag = world.hosts[0].send(&call.clone().buffer(sent.clone()));
        world.until_held(1);
        let (request, used) = (&world.held[0], call.header.used_bytes(8192));
        assert_eq!((*request.header(), request.object()), (call.header, call.object));
        assert!(!op.sends_data() || contents(request) == sent[..used], "{op:?}");
        request.data().write(&returned[..used]);
        world.answer(0, Ok(100));
        let (answer, back) = (world.finish(tag), call.header.answered_bytes(8192, Ok(100)));
        assert_eq!((answer.outcome, back > 0), (Ok(100), op.returns_data()));
        assert_eq!(answer.buffer, [&returned[..back], &sent[back..]].concat(), "{op:?}");
    }
}
