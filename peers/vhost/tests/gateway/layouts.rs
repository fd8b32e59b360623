//! Every way in which a driver may cut a request into descriptors.

use fastrand::Rng;

use crate::front_end::*;
use crate::noise;
use crate::server::Server;

/// Cuts `len` bytes anywhere into a few lengths, of which some may be 0.
fn cuts(rng: &mut Rng, len: usize) -> Vec<std::ops::Range<usize>> {
    let near =
        |rng: &mut Rng| [rng.usize(..=len), rng.usize(..=len.min(20)), len - 1][rng.usize(..3)];
    let mut ends: Vec<_> = (0..rng.usize(..12)).map(|_| near(rng)).chain([0, len]).collect();
    ends.sort_unstable();
    ends.windows(2).map(|pair| pair[0]..pair[1]).collect()
}

/// Sends `input` and takes `room` bytes, through direct descriptors and then indirect ones.
fn exchange(guest: &mut Guest, rng: &mut Rng, input: &[u8], room: usize) -> Vec<u8> {
    guest.heap = SEAM - rng.u64(..(input.len() + room) as u64 + 200);
    let mut buffers: Vec<_> =
        cuts(rng, input.len()).into_iter().map(|cut| guest.readable(&input[cut])).collect();
    let outputs: Vec<_> =
        cuts(rng, room).into_iter().map(|cut| guest.writable(cut.len())).collect();
    buffers.extend(&outputs);
    let indirect =
        buffers.split_off(if rng.bool() { buffers.len() } else { rng.usize(..buffers.len()) });
    if !indirect.is_empty() {
        let table = guest.table(&link(&indirect, 0));
        // The device must ignore this flag here.
        buffers
            .push(Descriptor { flags: table.flags | if rng.bool() { WRITE } else { 0 }, ..table });
    }
    let head = rng.u16(..QUEUE_SIZE - 32);
    guest.make_available(head, &link(&buffers, head));
    assert_eq!(guest.collect(), (head, room as u32));
    outputs.into_iter().flat_map(|buffer| guest.read_memory(buffer)).collect()
}

#[test]
fn any_cuts_give_the_same_bytes() {
    let server = Server::start();
    let mut image = vec![0; 2 << 20];
    for (seed, features) in [(1, u64::MAX), (2, !F_EVENT_IDX)] {
        // The indexes wrap on the way.
        let mut guest = Guest::stopped(&server.socket("disk"), features, u16::MAX - 100);
        guest.start_rings();
        let rng = &mut Rng::with_seed(seed);
        for _ in 0..600 {
            let count = if rng.u8(..20) == 0 { rng.usize(1..1200) } else { rng.usize(1..10) };
            let sector = rng.u64(..(4096 - count) as u64);
            let part = &mut image[sector as usize * 512..][..count * 512];
            let (input, mut output) = match rng.u8(..20) {
                0 => {
                    part.fill(0);
                    ([header(WRITE_ZEROES, 0), range(sector, count as u32, 0)].concat(), vec![])
                }
                1 => (header(GET_ID, 0).into(), [&b"disk"[..], &[0; 16]].concat()),
                2..10 => {
                    rng.fill(part);
                    ([&header(OUT, sector), &*part].concat(), vec![])
                }
                _ => (header(IN, sector).into(), part.to_vec()),
            };
            output.push(OK);
            assert!(exchange(&mut guest, rng, &input, output.len()) == output, "seed {seed}");
        }
        guest.expect(0, &image);
    }
}

#[test]
fn a_chain_may_run_backwards_and_give_each_byte_a_buffer() {
    let server = Server::start();
    let (mut guest, data) = (Guest::connect(&server.socket("disk")), noise(1, 1024));
    let input = [&header(OUT, 5)[..], &data].concat();
    let bytes: Vec<_> = input.iter().map(|&byte| guest.readable(&[byte])).collect();
    let (status, last) = (guest.writable(1), bytes.len() as u16);
    // Entry 0 leads to the last entry, and the rest lead down to the status in entry 1.
    let mut entries = vec![Descriptor { flags: NEXT, next: last, ..bytes[0] }, status];
    let rest = bytes[1..].iter().rev().zip(1..);
    entries.extend(rest.map(|(byte, next)| Descriptor { flags: NEXT, next, ..*byte }));
    let table = guest.table(&entries);
    guest.make_available(0, &[table]);
    assert_eq!((guest.collect(), guest.read_memory(status)), ((0, 1), vec![OK]));
    guest.expect(5, &data);
}
