//! A bad chain fails alone.

use fastrand::Rng;

use crate::front_end::*;
use crate::noise;
use crate::server::Server;

#[test]
fn each_flaw_fails_its_own_request_and_writes_nothing() {
    let server = Server::start();
    let mut guest = Guest::connect(&server.socket("disk"));
    let (write, read) = (guest.readable(&header(OUT, 0)), guest.readable(&header(IN, 0)));
    // Without a check up front, a piece of this would be written before the bad buffer was seen.
    let (data, status) = (guest.readable(&noise(1, 1 << 20)), guest.writable(1));
    let at = |address, len| Descriptor { address, len, ..data };
    let with = |flags, next, buffer| Descriptor { flags, next, ..buffer };
    let good = guest.table(&link(&[write, data, status], 0));
    let nested = guest.table(&[good]);
    let looped = guest.table(&[with(NEXT, 1, write), with(NEXT, 1, data)]);
    let huge = [&[write], &[at(0, MEMORY_BYTES as u32); 128][..], &[status]].concat();

    let told = [
        ("a short header", vec![at(write.address, 15), status]),
        ("no header", vec![status]),
        ("data outside memory", vec![write, data, at(1 << 40, 512), status]),
        ("data that runs off memory", vec![write, data, at(MEMORY_BYTES - 511, 512), status]),
        ("an address that wraps", vec![write, data, at(u64::MAX - 9, 512), status]),
        ("a write of writable data", vec![write, with(WRITE, 0, data), status]),
        ("a read into readable data", vec![read, data, status]),
        (
            "readable after writable",
            vec![write, with(WRITE, 0, at(HEAP + (8 << 20), 1)), data, status],
        ),
        ("4 GiB", huge),
    ];
    let untold = [
        ("no status", link(&[write, data], 0)),
        ("a readable status", link(&[write, data, with(0, 0, status)], 0)),
        ("a loop", vec![with(NEXT, 1, write), with(NEXT, 2, data), with(NEXT | WRITE, 2, status)]),
        ("a next past the table", vec![with(NEXT, QUEUE_SIZE, write)]),
        ("an indirect loop", vec![looped]),
        ("a nested table", vec![nested]),
        ("a table with a next", link(&[good, status], 0)),
        ("an empty table", vec![Descriptor { len: 0, ..good }]),
        ("a ragged table", vec![Descriptor { len: 49, ..good }]),
        ("a table outside memory", vec![Descriptor { address: u64::MAX - 3, ..good }]),
        ("a status outside memory", link(&[write, data, with(WRITE, 0, at(1 << 40, 1))], 0)),
    ];
    let told = told.map(|(flaw, buffers)| (flaw, link(&buffers, 0), IOERR));
    for (flaw, entries, wanted) in
        told.into_iter().chain(untold.map(|(flaw, it)| (flaw, it, UNTOUCHED)))
    {
        guest.write_memory(status.address, &[UNTOUCHED]);
        guest.make_available(0, &entries);
        let (head, len) = guest.collect();
        assert_eq!(
            (head, len > 0, guest.read_memory(status)[0]),
            (0, wanted == IOERR, wanted),
            "{flaw}"
        );
        guest.expect(0, &[0; 4096]);
    }
    guest.make_available(0, &[good]);
    assert_eq!((guest.collect(), guest.read_memory(status)), ((0, 1), vec![OK]));
}

#[test]
fn a_head_that_cannot_be_served_comes_straight_back() {
    let mut server = Server::start();
    let mut guest = Guest::connect(&server.socket("disk"));
    guest.write(0, &[1; 512]);
    server.stop_store();
    let flush = guest.send(7, header(FLUSH, 0), &[], 0);
    for head in [7, QUEUE_SIZE, u16::MAX] {
        guest.make_available(head, &[]);
        assert_eq!(guest.collect(), (head, 0));
    }
    server.start_store();
    assert_eq!((guest.collect(), guest.outcome(flush).0), ((7, 1), OK));
}

#[test]
fn a_wild_index_stops_its_own_queue_only() {
    let server = Server::start();
    let mut guest = Guest::with_features(&server.socket("disk"), !F_EVENT_IDX);
    guest.advance(QUEUE_SIZE + 1);
    guest.queue = 1;
    guest.write(0, &[1; 512]);
    guest.queue = 0;
    assert_eq!(guest.uncollected(), 0);
    guest.advance((QUEUE_SIZE + 1).wrapping_neg());
    guest.expect(0, &[1; 512]);
}

/// Mostly near something meaningful, and never such that the device writes on the rings.
fn arbitrary(rng: &mut Rng, likely: Descriptor) -> Descriptor {
    let addresses =
        [rng.u64(8 << 20..MEMORY_BYTES), MEMORY_BYTES - rng.u64(..600), rng.u64(HEAP..), u64::MAX];
    let lens = [0, rng.u32(..64), 512 * rng.u32(..8), rng.u32(..)];
    match rng.u8(..16) {
        0 => Descriptor { address: addresses[rng.usize(..4)], ..likely },
        1 => Descriptor { len: lens[rng.usize(..4)], ..likely },
        2 => Descriptor { flags: rng.u16(..), ..likely },
        3 => Descriptor { next: if rng.bool() { rng.u16(..6) } else { rng.u16(..) }, ..likely },
        _ => likely,
    }
}

#[test]
fn arbitrary_descriptors_all_come_back_and_harm_nobody_else() {
    let server = Server::start();
    server.volumes().create("other", 1 << 20).wait().unwrap();
    let (mut neighbour, data) = (Guest::connect(&server.socket("other")), noise(1, 1 << 20));
    neighbour.write(0, &data);
    let mut guest = Guest::connect(&server.socket("disk"));
    let mut seen = std::collections::BTreeSet::new();
    for seed in 0..100 {
        let rng = &mut Rng::with_seed(seed);
        let mut statuses = Vec::new();
        guest.heap = SEAM - rng.u64(..1 << 18);
        for head in (0..QUEUE_SIZE).step_by(8) {
            let kind = [IN, IN, OUT, OUT, GET_ID, DISCARD, rng.u32(..16)][rng.usize(..7)];
            let sector = if rng.u8(..8) == 0 { rng.u64(..) } else { rng.u64(..64) };
            let body = match kind {
                IN | GET_ID => guest.writable(1024),
                OUT => guest.readable(&[3; 1024]),
                _ => guest.readable(&range(rng.u64(..1 << 16), rng.u32(..64), rng.u32(..3))),
            };
            let buffers = [guest.readable(&header(kind, sector)), body, guest.writable(1)];
            statuses.push(buffers[2]);
            // A buffer that has grown must not reach a table, or its entries could point at the
            // rings.
            guest.heap += 4096;
            let first = if rng.bool() { head } else { 0 };
            let mut entries: Vec<_> =
                link(&buffers, first).into_iter().map(|it| arbitrary(rng, it)).collect();
            if first != head {
                entries = vec![{
                    let table = guest.table(&entries);
                    arbitrary(rng, table)
                }];
            }
            guest.make_available(head, &entries);
        }
        let mut heads: Vec<_> = statuses.iter().map(|_| guest.collect().0).collect();
        heads.sort_unstable();
        assert!(heads.into_iter().eq((0..QUEUE_SIZE).step_by(8)), "seed {seed}");
        seen.extend(statuses.into_iter().map(|status| guest.read_memory(status)[0]));
    }
    assert!([OK, IOERR, UNSUPP, UNTOUCHED].iter().all(|status| seen.contains(status)));
    guest.write(0, &data);
    guest.expect(0, &data);
    neighbour.expect(0, &data);
}
