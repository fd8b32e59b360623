//! Frames written by hand from the specification, and bytes that follow none.

use conformance::{Call, name};
use fastrand::Rng;
use simnet::{Side, Socket};
use xseg::{Fault, Op};

use crate::world::{BUFFER_BYTES, GIVE_UP, STEP, TIMEOUT, World, config, contents};

const CONNECTOR: &[u8; 16] = b"ARCHSYNA\x01\0\0\0\x01\0\0\0";
const LISTENER: &[u8; 16] = b"ARCHSYNA\x01\0\0\0\x02\0\0\0";

/// A head of `kind` with each `(offset, value)` filled in, then a name and a payload.
fn frame(kind: u8, fields: &[(usize, u32)], name: &[u8], payload: &[u8]) -> Vec<u8> {
    let mut head = [0; 64];
    (head[0], head[4]) = (kind, name.len() as u8);
    head[16..20].copy_from_slice(&(payload.len() as u32).to_le_bytes());
    for &(offset, value) in fields {
        head[offset..].iter_mut().zip(value.to_le_bytes()).for_each(|(to, byte)| *to |= byte);
    }
    [&head, name, payload].concat()
}

fn hello() -> Vec<u8> {
    frame(1, &[(56, 3_600_000)], b"raw", b"")
}

/// A call with serial 9 to write three bytes at offset 5.
fn write(slot: u32) -> Vec<u8> {
    frame(4, &[(1, 3), (6, slot), (8, 9), (20, 3), (24, 3), (32, 5)], b"object", b"abc")
}

fn say(world: &mut World, end: &Socket, bytes: &[u8]) -> Vec<u8> {
    end.connection().pipe_to(Side::Listener).bytes.extend(bytes);
    world.run(10 * STEP);
    end.connection().pipe_to(Side::Connector).bytes.drain(..).collect()
}

fn is_dropped(end: &Socket) -> bool {
    end.connection().pipe_to(Side::Connector).closed
}

fn welcomed(world: &mut World) -> Socket {
    let end = world.backlog.connect();
    let heard = say(world, &end, &[CONNECTOR, &hello()[..]].concat());
    let frames = [frame(1, &[(56, 1000)], b"", b""), frame(2, &[(56, 1)], b"", b"")];
    assert_eq!(heard, [LISTENER, &frames.concat()[..]].concat());
    end
}

#[test]
fn the_wire_is_as_specified() {
    let mut world = World::new(config(false), 0);
    let end = welcomed(&mut world);
    say(&mut world, &end, &write(255));
    let request = &world.held[0];
    let expected = Call::write(&name("object"), 5, b"abc");
    assert_eq!((*request.header(), request.object()), (expected.header, expected.object));
    assert_eq!(contents(request), b"abc");
    world.answer(0, Err(Fault::NoSpace));
    assert_eq!(say(&mut world, &end, &[]), frame(5, &[(1, 2), (6, 255), (8, 9)], b"", b""));
}

#[test]
fn a_call_that_makes_no_sense_is_answered_with_a_fault() {
    let mut world = World::new(config(false), 0);
    let end = welcomed(&mut world);
    let cases: [(&[_], &[u8], _); 5] = [
        (&[(1, 200)], b"abc", Fault::Unsupported),
        (&[(1, 3), (20, 4), (24, 4)], b"abc", Fault::Invalid),
        (&[(1, 3), (20, 3), (24, 4)], b"abc", Fault::Invalid),
        (&[(1, 3), (20, 3), (24, 3), (36, 1)], b"abc", Fault::Invalid),
        (&[(1, 2), (20, 5 << 20), (24, 5 << 20)], b"", Fault::Invalid),
    ];
    for (fields, payload, fault) in cases {
        let answer = say(&mut world, &end, &frame(4, fields, b"object", payload));
        assert_eq!(answer, frame(5, &[(1, fault.code().into())], b"", b""));
    }
    assert!(world.held.is_empty() && !is_dropped(&end));
}

#[test]
fn a_broken_rule_ends_the_connection() {
    let mut world = World::new(config(false), 0);
    let too_long = frame(4, &[(1, 3), (16, u32::MAX)], b"", b"");
    let [unknown, answer, fat_heartbeat] =
        [(6, ""), (5, ""), (3, "x")].map(|(kind, data)| frame(kind, &[], b"", data.as_bytes()));
    for bytes in [write(256), too_long, unknown, answer, fat_heartbeat, hello()] {
        let end = welcomed(&mut world);
        say(&mut world, &end, &bytes);
        assert!(is_dropped(&end) && world.held.is_empty());
    }
    for early in [write(0), [hello(), write(0)].concat()] {
        let end = world.backlog.connect();
        say(&mut world, &end, &[CONNECTOR, &early[..]].concat());
        assert!(is_dropped(&end) && world.held.is_empty());
    }
    let end = welcomed(&mut world);
    say(&mut world, &end, &[write(0), write(0)].concat());
    assert!(is_dropped(&end) && world.held.len() == 1);
}

#[test]
fn a_handshake_cannot_be_dragged_out() {
    let mut world = World::new(config(false), 0);
    let (silent, slow) = (world.backlog.connect(), world.backlog.connect());
    let mut bytes = CONNECTOR.iter().copied().chain(hello());
    let took = world.until("both are dropped", |world| {
        say(world, &slow, &[bytes.next().unwrap()]);
        is_dropped(&silent) && is_dropped(&slow)
    });
    assert!((TIMEOUT..TIMEOUT + 20 * STEP).contains(&took), "{took:?}");
}

#[test]
fn silent_connections_keep_nobody_out() {
    let mut world = World::new(config(true), 0);
    let crowd: Vec<_> = (0..600).map(|_| world.backlog.connect()).collect();
    world.add_host(world.config.clone());
    assert!(world.until("it connects", |world| world.hosts[0].is_connected()) < TIMEOUT);
    assert!(crowd.iter().filter(|end| !is_dropped(end)).count() <= 256);
}

#[test]
fn another_key_or_none_touches_nothing() {
    for (listener, connector) in [(true, true), (true, false), (false, true)] {
        let mut world = World::new(config(listener), 0);
        world.add_host(config(connector));
        let tag = world.hosts[0].send(&Call::new(Op::Delete, &name("object")));
        assert_eq!(world.finish(tag).outcome, Err(Fault::Unreachable));
        assert!(world.held.is_empty());
    }
}

#[test]
fn encrypted_bytes_can_be_neither_read_nor_changed() {
    let (mut world, mut rng) = (World::new(config(true), 1), Rng::with_seed(1));
    let secret = b"a secret ".repeat(20);
    for _ in 0..50 {
        let connection = world.hosts[0].connection();
        connection.pipe_to(Side::Listener).stalled = true;
        let tag = world.hosts[0].send(&Call::write(&name("a secret"), 0, &secret));
        world.step();
        {
            let pipe = &mut connection.pipe_to(Side::Listener);
            let bytes = pipe.bytes.make_contiguous();
            assert!(!bytes.windows(6).any(|window| window == b"secret"));
            bytes[rng.usize(..bytes.len())] ^= 1 << rng.u8(..8);
            pipe.stalled = false;
        }
        world.until_held(1);
        assert_eq!(contents(&world.held[0]), secret);
        assert!(connection.pipe_to(Side::Connector).closed);
        world.answer_all();
        assert_eq!(world.finish(tag).outcome, Ok(0));
    }
}

/// Noise, or frames that are sound but for a few bytes.
fn arbitrary(rng: &mut Rng) -> Vec<u8> {
    if rng.u8(..4) == 0 {
        return (0..rng.usize(..400)).map(|_| rng.u8(..)).collect();
    }
    let mut bytes = Vec::new();
    for _ in 0..rng.usize(1..6) {
        let len = rng.choice([0, 3, 520, 4096]).unwrap();
        let op = if rng.bool() { rng.u32(2..=3) } else { rng.u32(..22) };
        let fields = [(1, op), (6, rng.u32(..4)), (20, len), (24, len), (40, 1)];
        let payload = vec![7; if rng.bool() { len as usize } else { 0 }];
        let mut frame = frame(rng.choice([2, 3, 4, 4, 4, 5]).unwrap(), &fields, b"o", &payload);
        (0..rng.usize(..3)).for_each(|_| frame[rng.usize(..64)] = rng.u8(..));
        bytes.extend(frame);
    }
    bytes
}

#[test]
fn arbitrary_bytes_leave_the_listener_whole() {
    let mut world = World::new(config(false), 1);
    let mut served = 0;
    for seed in 0..3000 {
        let rng = &mut Rng::with_seed(seed);
        let end = if seed % 8 == 0 { world.backlog.connect() } else { welcomed(&mut world) };
        end.connection().pipe_to(Side::Listener).split = rng.bool().then(|| rng.usize(1..100));
        say(&mut world, &end, &arbitrary(rng));
        served += world.held.len();
        world.answer_all();
    }
    assert!(served > 100, "only {served} calls were sound");
    // Nothing has leaked, and the other host has noticed nothing.
    let tag = world.hosts[0].send(&Call::read(&name("a"), 0, BUFFER_BYTES));
    world.until_held(1);
    world.answer_all();
    assert_eq!(world.finish(tag).outcome, Ok(0));
    assert_eq!(world.hosts[0].route.connections().len(), 1);
}

#[test]
fn arbitrary_bytes_make_a_connector_start_over() {
    let mut world = World::new(config(false).give_up(100 * GIVE_UP), 1);
    for seed in 0..1000 {
        let rng = &mut Rng::with_seed(seed);
        let tag = world.hosts[0].send(&Call::read(&name("a"), 0, 3));
        world.until_held(1);
        let connection = world.hosts[0].connection();
        world.held[0].data().write(b"abc");
        world.answer_all();
        connection.pipe_to(Side::Connector).stalled = true;
        world.run(2 * STEP);
        {
            let pipe = &mut connection.pipe_to(Side::Connector);
            if seed % 2 == 0 {
                pipe.bytes = arbitrary(rng).into();
            } else {
                // The right slot and serial, and a payload that is too long.
                let at = pipe.bytes.iter().rposition(|&byte| byte == b'a').unwrap() - 64;
                pipe.bytes[at + 16] = rng.u8(4..);
                pipe.bytes.extend([0; 256]);
            }
            (pipe.stalled, pipe.closed) = (false, true);
        }
        let answer = world.finish(tag);
        assert_eq!((answer.outcome, &answer.buffer[..]), (Ok(0), &b"abc"[..]), "seed {seed}");
    }
}
