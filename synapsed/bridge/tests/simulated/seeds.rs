//! Writers that count upwards, through every mishap at once. No object's count may ever fall.

use conformance::{Call, name, noise};
use fastrand::Rng;
use simnet::Side;
use xseg::Fault;

use crate::world::{TIMEOUT, World, config, contents};

const HOSTS: usize = 2;
const OBJECTS: usize = 6;

#[derive(Clone, Copy, Default)]
struct Object {
    /// The last version sent, and its tag while it is unanswered.
    sent: u64,
    tag: Option<u64>,
    stored: u64,
}

#[derive(Default)]
struct Tally {
    stored: usize,
    repeated: usize,
    given_up: usize,
}

fn bytes(version: u64) -> Vec<u8> {
    noise(version, [1, 700, 4096, 70_000][version as usize % 4])
}

fn mishap(world: &mut World, rng: &mut Rng) {
    let host = &mut world.hosts[rng.usize(..HOSTS)];
    // Old connections too: what they held back may arrive long after.
    let connections = host.route.connections();
    let connection = connections.iter().rev().nth(rng.usize(..3)).unwrap_or(&connections[0]);
    let side = [Side::Listener, Side::Connector][rng.usize(..2)];
    match rng.u8(..12) {
        0 => host.restart(),
        1 => world.restart_listener(),
        2 => host.route.set_refusing(true),
        3..=5 => host.route.set_refusing(false),
        6 => connection.pipe_to(side).reset = true,
        7 => connection.pipe_to(side).split = Some(rng.usize(1..2000)),
        8 | 9 => connection.pipe_to(side).stalled = true,
        _ => connection.set_stalled(false),
    }
}

/// The target takes its requests in any order.
fn serve(world: &mut World, rng: &mut Rng, objects: &mut [Object], tally: &mut Tally) {
    let index = rng.usize(..world.held.len());
    let request = &world.held[index];
    let (object, version) =
        (&mut objects[usize::from(request.object().as_bytes()[0])], request.header().arg);
    assert!(version >= object.stored, "version {version} overwrote {}", object.stored);
    assert!(contents(request) == bytes(version), "version {version} is damaged");
    tally.stored += 1;
    tally.repeated += usize::from(version == object.stored);
    object.stored = version;
    world.answer(index, Ok(version));
}

fn collect(world: &mut World, objects: &mut [Object], tally: &mut Tally) {
    for (index, object) in objects.iter_mut().enumerate() {
        let answers = &mut world.hosts[index % HOSTS].answers;
        let Some(answer) = object.tag.and_then(|tag| answers.remove(&tag)) else { continue };
        object.tag = None;
        match answer.outcome {
            Err(Fault::Unreachable) => tally.given_up += 1,
            outcome => assert_eq!((outcome, object.stored), (Ok(object.sent), object.sent)),
        }
    }
}

fn live(seed: u64, tally: &mut Tally) {
    let rng = &mut Rng::with_seed(seed);
    let config = config(rng.bool()).link_timeout(TIMEOUT / 5).give_up(TIMEOUT * rng.u32(..3) / 2);
    let (mut world, mut objects) = (World::new(config, HOSTS), [Object::default(); OBJECTS]);
    let slowness = rng.choice([1, 4, 40]).unwrap();
    for _ in 0..2000 {
        if rng.u8(..25) == 0 {
            mishap(&mut world, rng);
        }
        let index = rng.usize(..OBJECTS);
        if let object @ Object { tag: None, .. } = &mut objects[index] {
            object.sent += 1;
            let call = Call::write(&name([index as u8]), 0, &bytes(object.sent)).arg(object.sent);
            object.tag = Some(world.hosts[index % HOSTS].send(&call));
        }
        if !world.held.is_empty() && rng.u8(..slowness) == 0 {
            serve(&mut world, rng, &mut objects, tally);
        }
        world.step();
        collect(&mut world, &mut objects, tally);
    }
    world.hosts.iter().for_each(|host| host.route.set_refusing(false));
    world.until("the links recover and every write is answered", |world| {
        if !world.held.is_empty() {
            serve(world, rng, &mut objects, tally);
        }
        collect(world, &mut objects, tally);
        objects.iter().all(|object| object.tag.is_none())
            && world.hosts.iter().all(|host| host.is_connected())
    });
}

#[test]
fn an_old_write_never_overwrites_a_newer_one() {
    let mut tally = Tally::default();
    for seed in 0..100 {
        println!("seed {seed}");
        live(seed, &mut tally);
    }
    assert!(tally.stored > 10_000 && tally.repeated > 100 && tally.given_up > 100);
}
