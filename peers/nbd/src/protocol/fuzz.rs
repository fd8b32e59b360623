//! Feeds seeded random bytes to the parsers. A failure names its seed.

use fastrand::Rng;

use super::handshake::{Found, Handshake, Lookup, Next, OPTION_MAGIC, REPLY_MAGIC};
use super::refusal::{Reason, Refusal};
use super::request::{Action, Export, MAGIC, Request};
use super::{Fields, Negotiated, option};
use crate::limits;

fn garbage(rng: &mut Rng, max: usize) -> Vec<u8> {
    let mut bytes = vec![0; rng.usize(..=max)];
    rng.fill(&mut bytes);
    bytes
}

fn counted(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_be_bytes(), bytes].concat()
}

/// A well-formed option, or an option with garbage for data.
fn any_option(rng: &mut Rng) -> Vec<u8> {
    let names: [&[u8]; _] = [b"", b"disk", b"absent", b"\xff", &[b'x'; limits::NAME_BYTES + 1]];
    let (option, name) = (rng.u32(..13), rng.choice(names).unwrap());
    let data = match (option, rng.u8(..40)) {
        (_, 0) => garbage(rng, 2 * limits::OPTION_BYTES),
        (_, 1..5) => garbage(rng, 20),
        (1, _) => name.to_vec(),
        (6 | 7, _) => [counted(name), vec![0, 2, 0, 1, 0, 3]].concat(),
        (9 | 10, _) => {
            let changes = format!("{}old", option::CHANGES);
            let query = rng.choice([option::ALLOCATION, changes.as_bytes()]).unwrap();
            [counted(name), vec![0, 0, 0, 1], counted(query)].concat()
        }
        _ => Vec::new(),
    };
    [&OPTION_MAGIC[..], &option.to_be_bytes(), &counted(&data)].concat()
}

/// A client's side of a handshake, with a few bytes changed, dropped or added.
fn any_handshake(rng: &mut Rng) -> Vec<u8> {
    let mut bytes = rng.u32(..4).to_be_bytes().to_vec();
    for _ in 0..rng.usize(1..10) {
        bytes.extend(any_option(rng));
    }
    for _ in 0..rng.usize(..3) {
        let at = rng.usize(..bytes.len());
        let (end, new) = (bytes.len().min(at + rng.usize(..3)), garbage(rng, 2));
        bytes.splice(at..end, new);
    }
    bytes
}

fn look_up(lookup: Lookup) -> Result<Found, Refusal> {
    match lookup {
        Lookup::List => Ok(Found::Names(vec!["disk".into()])),
        Lookup::Describe(name) | Lookup::Open(name) if name == "disk" => {
            Ok(Found::Export { name, size_bytes: 1 << 40, read_only: false })
        }
        Lookup::Compare { export, snapshot } if export == "disk" => {
            Ok(Found::Snapshot(Some(snapshot)))
        }
        _ => Err(Refusal::new(Reason::Unknown, "é".repeat(limits::NAME_BYTES))),
    }
}

/// What the server sends and where it stops, if `input` arrives in parts of `step()` bytes.
fn run_handshake(input: &[u8], mut step: impl FnMut() -> usize) -> (Vec<u8>, Next) {
    let mut out = Vec::new();
    let mut handshake = Handshake::new(&mut out);
    let (mut used, mut arrived, mut next) = (0, 0, Next::Receive);
    loop {
        next = match next {
            Next::LookUp(lookup) => handshake.resume(look_up(lookup), &mut out),
            Next::Receive => match handshake.receive(&input[used..arrived], &mut out) {
                Some((len, next)) => {
                    assert!((1..=arrived - used).contains(&len));
                    used += len;
                    next
                }
                None if arrived == input.len() => return (out, Next::Receive),
                None => {
                    assert!(
                        arrived - used < 16 + limits::OPTION_BYTES,
                        "the input buffer would fill"
                    );
                    arrived = input.len().min(arrived.saturating_add(step()));
                    Next::Receive
                }
            },
            end => return (out, end),
        };
    }
}

/// What follows the greeting and the well-formed option replies.
fn after_replies(out: &[u8]) -> Option<&[u8]> {
    let mut fields = Fields(&out[18..]);
    while fields.0.starts_with(&REPLY_MAGIC.to_be_bytes()) {
        let (_magic_and_option, kind, data) = (fields.bytes(12)?, fields.u32()?, fields.string()?);
        let is_text = data.len() <= limits::NAME_BYTES && str::from_utf8(data).is_ok();
        (kind >> 31 == 0 || is_text).then_some(())?;
    }
    Some(fields.0)
}

#[test]
fn any_handshake_gets_whole_replies_however_it_is_cut() {
    let mut ends = [0; 3];
    for seed in 0..20_000 {
        let mut rng = Rng::with_seed(seed);
        let input = any_handshake(&mut rng);
        let (out, end) = run_handshake(&input, || usize::MAX);
        assert_eq!(
            run_handshake(&input, || rng.usize(1..40)),
            (out.clone(), end.clone()),
            "seed {seed}"
        );
        match (end, after_replies(&out).map(<[u8]>::len)) {
            (Next::Receive, Some(0)) => ends[0] += 1,
            (Next::Close, Some(0)) => ends[1] += 1,
            (Next::Transmit(negotiated), Some(0 | 10 | 134))
                if negotiated.structured_replies
                    >= (negotiated.base_allocation || negotiated.changes) =>
            {
                ends[2] += 1;
            }
            other => panic!("seed {seed}: {other:?}"),
        }
    }
    assert!(ends.iter().all(|&count| count > 500), "an outcome was hardly tried: {ends:?}");
}

/// A number near a boundary that the checks care about.
fn edge(rng: &mut Rng, size_bytes: u64) -> u64 {
    let edges = [0, 0, limits::PAYLOAD_BYTES.into(), 1 << 32, 1 << 63, size_bytes, rng.u64(..)];
    rng.choice(edges).unwrap().wrapping_add_signed(rng.i64(-2..=2))
}

#[test]
fn no_request_that_passes_can_do_harm() {
    let mut passed = 0;
    for seed in 0..200_000 {
        let mut rng = Rng::with_seed(seed);
        let export = Export { size_bytes: edge(&mut rng, 1 << 40), read_only: rng.bool() };
        let negotiated =
            Negotiated { structured_replies: true, base_allocation: rng.bool(), changes: false };
        let flags = rng.u16(..) & rng.choice([0, 1, 15, u16::MAX]).unwrap();
        let command = rng.u16(..) % rng.choice([9, u16::MAX]).unwrap();
        let (offset, len) = (edge(&mut rng, export.size_bytes), edge(&mut rng, 4096) as u32);
        let start = u128::from(MAGIC) << 96 | u128::from(flags) << 80 | u128::from(command) << 64;
        let header = [&start.to_be_bytes()[..], &offset.to_be_bytes(), &len.to_be_bytes()].concat();
        let request = Request::decode(header.as_array().unwrap()).unwrap();
        let Ok(action) = request.check(export, negotiated) else { continue };
        let is_allowed = match action {
            Action::Read => command == 0 && len <= 32 << 20,
            Action::Write { .. } => command == 1 && len <= 32 << 20 && !export.read_only,
            Action::Flush => command == 3,
            Action::PunchHole | Action::WriteZeroes { .. } => {
                matches!(command, 4 | 6) && !export.read_only
            }
            Action::Cache => command == 5,
            Action::BlockStatus { .. } => command == 7 && len > 0 && negotiated.base_allocation,
        };
        let is_inside = u128::from(offset) + u128::from(len) <= export.size_bytes.into();
        assert!(is_allowed && is_inside && flags < 32, "seed {seed}: {request:?} is {action:?}");
        passed += 1;
    }
    assert!(passed > 1000, "only {passed} requests passed");
}
