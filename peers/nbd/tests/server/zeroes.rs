//! Zeroes and holes: what they cost, and how they are sent.

use nbd_client::Request;
use nbd_client::proto::*;

use crate::commands::map;
use crate::common::*;

fn allocated_zeroes(offset: u64, len: u64) -> Request<'static> {
    Request::zero(offset, len as u32).with_flags(CMD_FLAG_NO_HOLE)
}

#[test]
fn allocated_zeroes_stay_out_of_the_cache_and_cost_the_store_a_sector_an_object() {
    let server = Server::start(USUAL);
    let mut client = server.connect();
    client.call(allocated_zeroes(0, SIZE)).unwrap().ok().unwrap();
    let report = server.report();
    assert_eq!((report.used_bytes, report.traffic.store_write_bytes), (0, SIZE / OBJECT * 512));
    let server = server.cut_power();
    let mut client = server.connect();
    assert_eq!(map(&mut client), [(SIZE, true)]);
    assert_same(&client.read(OBJECT - 1000, 5000).unwrap(), &[0; 5000]);
}

#[test]
fn allocated_zeroes_replace_own_and_inherited_data_and_spare_the_snapshot() {
    let server = Server::start(USUAL);
    let (mut client, data) = (server.connect(), noise(1, 4 * OBJECT));
    client.write(0, &data).unwrap();
    server.volumes.snapshot("disk", "before").wait().unwrap();
    client.write(2 * OBJECT, &data[2 * OBJECT as usize..][..4096]).unwrap();
    client.call(allocated_zeroes(1001, 3 * OBJECT)).unwrap().ok().unwrap();
    let mut expected = data.clone();
    expected[1001..][..3 * OBJECT as usize].fill(0);
    let server = server.cut_power();
    let mut client = server.connect();
    assert_same(&client.read(0, data.len() as u32).unwrap(), &expected);
    assert_eq!(map(&mut client), [(4 * OBJECT, true), (SIZE - 4 * OBJECT, false)]);
    let mut snapshot = nbd_client::Client::connect(&server.uri("before")).unwrap();
    assert_same(&snapshot.read(0, data.len() as u32).unwrap(), &data);
}

#[test]
fn a_cached_read_passes_zeroes_that_wait_for_the_store() {
    let server = Server::start(USUAL);
    let mut client = server.connect();
    client.write(SIZE - 512, &[7; 512]).unwrap();
    server.set_flow(Flow::HoldData);
    client.send_all([allocated_zeroes(0, SIZE - OBJECT); 8]).unwrap();
    client.send(Request::read(SIZE - 512, 512)).unwrap();
    assert_eq!(client.receive().unwrap().data, [7; 512]);
}

#[test]
fn fast_zeroes_fail_only_where_a_write_is_as_quick() {
    let server = Server::start(USUAL);
    let mut client = server.connect();
    client.write(0, &noise(1, OBJECT)).unwrap();
    let mut errno = |offset, len: u64, flags| {
        client
            .send(Request::zero(offset, len as u32).with_flags(CMD_FLAG_FAST_ZERO | flags))
            .unwrap();
        client.receive().unwrap().errno
    };
    assert_eq!([errno(0, 4096, 0), errno(OBJECT, 4096, CMD_FLAG_NO_HOLE)], [ENOTSUP; 2]);
    assert_eq!([errno(OBJECT, 4096, 0), errno(4096, SIZE - 4096, CMD_FLAG_NO_HOLE)], [0; 2]);
    assert_same(&client.read(0, 8192).unwrap(), &[&noise(1, OBJECT)[..4096], &[0; 4096]].concat());
}

#[test]
fn holes_are_sent_as_holes_unless_the_read_forbids_fragments() {
    let server = Server::start(USUAL);
    let [mut client, mut simple] = server.both_kinds();
    client.write(OBJECT, b"data").unwrap();
    let read = Request::read(OBJECT - 5000, 5004 + 2 * OBJECT as u32);
    let chunked = client.call(read).unwrap();
    let whole = client.call(read.with_flags(CMD_FLAG_DF)).unwrap();
    assert_eq!((chunked.hole_bytes, whole.hole_bytes), (5004 + OBJECT as usize, 0));
    assert_eq!(&chunked.data[4999..5005], b"\0data\0");
    assert_same(&whole.data, &chunked.data);
    assert_eq!(simple.export().flags & FLAG_SEND_DF, 0);
    simple.send(read.with_flags(CMD_FLAG_DF)).unwrap();
    assert_eq!(simple.receive().unwrap().errno, EINVAL);
}

#[test]
fn slow_readers_get_holes_and_unfragmented_reads_whole() {
    let server = Server::start(CRAMPED);
    let mut data = noise(1, 4 * MIB);
    server.connect().write(0, &data).unwrap();
    data.resize(12 << 20, 0);
    let reads = Vec::from_iter((0..12).map(|number| {
        let flags = if number % 3 == 0 { 0 } else { CMD_FLAG_DF };
        Request::read(number * 400_001, 1 << (12 + number % 11)).with_flags(flags)
    }));
    let mut stalled = Vec::from_iter((0..8).map(|_| server.connect()));
    for client in &mut stalled {
        client.send_all(reads.iter().rev().copied()).unwrap();
    }
    assert_same(&server.connect().read(0, 8 << 20).unwrap(), &data[..8 << 20]);
    for client in &mut stalled {
        for (reply, read) in client.receive_all().unwrap().iter().zip(reads.iter().rev()) {
            assert_same(&reply.data, &data[read.offset as usize..][..read.len as usize]);
        }
    }
}

#[test]
fn an_unfragmented_read_that_fails_on_its_way_ends_in_an_error() {
    let server = Server::start(UNCACHED);
    let mut client = server.connect();
    client.write(16 * MIB, b"data").unwrap();
    server.set_flow(Flow::Fail(xseg::Fault::Io));
    client.send(Request::read(0, 17 << 20).with_flags(CMD_FLAG_DF)).unwrap();
    assert_eq!(client.receive().unwrap().errno, EIO);
    assert_eq!(client.read(0, 1).unwrap(), [0]);
}
