//! Seeded traffic against a model, and seeded nonsense. A failing thread is named for its seed.

use std::ops::Range;
use std::thread::{Builder, scope};

use fastrand::Rng;
use nbd_client::proto::*;
use nbd_client::{Client, Error, Request, Wire};

use crate::common::*;

/// Each client's own part of the volume. Its length is deliberately not aligned.
const REGION: usize = 6_000_001;

fn on_threads(seeds: Range<u64>, work: impl Fn(u64) + Sync) {
    scope(|scope| {
        for seed in seeds {
            let work = &work;
            Builder::new()
                .name(format!("seed {seed}"))
                .spawn_scoped(scope, move || work(seed))
                .unwrap();
        }
    });
}

/// Ranges that do not overlap, of lengths from a byte to megabytes, in any order.
fn any_ranges(rng: &mut Rng) -> Vec<Range<usize>> {
    let (mut ranges, mut start) = (Vec::new(), rng.usize(..REGION));
    while start < REGION && ranges.len() < 24 {
        let scale = rng.u32(..23);
        let end = REGION.min(start + rng.usize(1..=1 << scale));
        ranges.push(start..end);
        start = end + rng.usize(..2) * rng.usize(..5000);
    }
    rng.shuffle(&mut ranges);
    ranges
}

/// Sends batches of mixed requests for the region at `base`, and checks every reply.
fn exercise(client: &mut Client, base: u64, seed: u64, batches: usize) {
    let (mut rng, mut model) = (Rng::with_seed(seed), vec![0; REGION]);
    for _ in 0..batches {
        let ranges = any_ranges(&mut rng);
        let mut commands = Vec::new();
        for range in ranges.iter().cloned() {
            let (offset, len) = (base + range.start as u64, range.len() as u32);
            let part = &mut model[range];
            let request = match rng.u8(..32) {
                0 => Request::flush(),
                1 => Request::cache(offset, len),
                2 => Request::trim(offset, len),
                3 => Request::zero(offset, len),
                4 => Request::zero(offset, len).with_flags(CMD_FLAG_NO_HOLE),
                5..10 if client.export().flags & FLAG_SEND_DF != 0 => {
                    Request::read(offset, len).with_flags(CMD_FLAG_DF)
                }
                5..18 => Request::read(offset, len),
                _ => {
                    rng.fill(part);
                    Request::write(offset, part)
                }
            };
            let command = request.command;
            client.send(if rng.u8(..16) == 0 { request.fua() } else { request }).unwrap();
            if matches!(command, CMD_TRIM | CMD_WRITE_ZEROES) {
                part.fill(0);
            }
            commands.push(command);
        }
        for ((reply, range), command) in
            client.receive_all().unwrap().into_iter().zip(ranges).zip(commands)
        {
            let expected = if command == CMD_READ { &model[range] } else { &[] };
            assert_same(&reply.ok().unwrap().data, expected);
        }
    }
    assert_same(&client.read(base, REGION as u32).unwrap(), &model);
}

#[test]
fn many_clients_of_one_volume_agree_with_their_models() {
    let small_objects = Setup { object_bytes: 64 * KIB, ..USUAL };
    for (first, setup) in (0..).step_by(6).zip([USUAL, TCP, CRAMPED, UNCACHED, small_objects]) {
        let server = Server::start(setup);
        on_threads(first..first + 6, |seed| {
            let client = &mut server.both_kinds()[seed as usize % 2];
            exercise(client, seed % 6 * REGION as u64, seed, 20);
        });
    }
}

/// A handshake for the export `junk` and some requests, with bytes changed here and there.
fn nonsense(rng: &mut Rng) -> Vec<u8> {
    let mut bytes = b"\0\0\0\x03".to_vec();
    if rng.bool() {
        bytes.extend(b"IHAVEOPT\0\0\0\x08\0\0\0\0");
        bytes.extend(
            b"IHAVEOPT\0\0\0\x0a\0\0\0\x1f\0\0\0\x04junk\0\0\0\x01\0\0\0\x0fbase:allocation",
        );
    }
    bytes.extend(b"IHAVEOPT\0\0\0\x07\0\0\0\x0a\0\0\0\x04junk\0\0");
    for _ in 0..rng.usize(..30) {
        let payload = noise(rng.u64(..), rng.u64(..100));
        let request = match rng.choice([0, 0, 1, 1, 3, 4, 5, 6, 7, 8]).unwrap() {
            CMD_WRITE => Request::write(rng.u64(..MIB), &payload),
            command => Request::new(command, rng.u64(..MIB), rng.u32(..200_000)),
        };
        bytes.extend(request.with_flags(rng.u16(..) & rng.u16(..) & 0b1010).encode(rng.u64(..2)));
    }
    for _ in 0..rng.usize(..8) {
        let at = rng.usize(..bytes.len());
        bytes[at] = rng.u8(..);
    }
    bytes
}

#[test]
fn nonsense_hurts_nobody_else() {
    let server = Server::start(CRAMPED);
    server.volumes.create("junk", MIB).wait().unwrap();
    on_threads(0..3, |seed| {
        if seed == 0 {
            return exercise(&mut server.connect(), 0, seed, 30);
        }
        let mut rng = Rng::with_seed(seed);
        for _ in 0..300 {
            let mut wire = Wire::connect(&server.uri("")).unwrap();
            assert!(matches!(wire.send(&nonsense(&mut rng)), Ok(()) | Err(Error::Closed)));
            wire.finish().unwrap();
            assert!(wire.receive_to_end().unwrap().starts_with(b"NBDMAGIC"));
        }
    });
    server.wait_until_unused();
    let junk = Client::connect(&server.uri("junk")).unwrap().read(0, 1 << 20).unwrap();
    assert!(junk.iter().any(|&byte| byte != 0), "no nonsense got as far as a write");
}
