//! Every command, and every way to get one wrong.

use nbd_client::proto::*;
use nbd_client::{Client, Error, Extent, Request};

use crate::common::*;

#[test]
fn the_longest_requests_work_at_an_odd_offset() {
    for setup in [USUAL, TCP, UNCACHED, CRAMPED] {
        let server = Server::start(setup);
        for (seed, mut client) in (0..).zip(server.both_kinds()) {
            let data = noise(seed, 32 * MIB);
            client.write(OBJECT - 1, &data).unwrap();
            assert_same(&client.read(OBJECT - 1, 32 << 20).unwrap(), &data);
            assert_eq!(client.read(OBJECT - 2, 2).unwrap(), [0, data[0]]);
            assert_eq!(client.read(OBJECT + 32 * MIB - 1, 1).unwrap(), [0]);
        }
    }
}

#[test]
fn offsets_do_not_wrap() {
    let server = Server::start(USUAL);
    let size = (16 << 40) + 3;
    server.volumes.resize("disk", size).wait().unwrap();
    let offsets = [0, 2 * GIB - 5, 4 * GIB - 5, 8 * GIB, (2 << 40) - 5, size - 10];
    let mut client = server.connect();
    offsets.iter().for_each(|&offset| client.write(offset, &noise(offset, 10)).unwrap());
    client.zero(4 * GIB + 5, u32::MAX - 4).unwrap();
    client.flush().unwrap();
    let server = server.cut_power();
    for mut client in server.both_kinds() {
        assert_eq!(client.export().size_bytes, size);
        for offset in offsets {
            assert_eq!(client.read(offset, 10).unwrap(), noise(offset, 10), "at {offset}");
        }
    }
}

#[test]
fn a_bad_request_gets_its_error_and_changes_nothing() {
    let refused = [
        (Request::read(SIZE, 1), EINVAL),
        (Request::read(SIZE - 1, 2), EINVAL),
        (Request::read(u64::MAX, 2), EINVAL),
        (Request::read(SIZE + 1, 0), EINVAL),
        (Request::write(SIZE - 1, b"no"), ENOSPC),
        (Request::write(u64::MAX, b"no"), ENOSPC),
        (Request::zero(SIZE - 1, 2), ENOSPC),
        (Request::zero(SIZE - 1, 2).with_flags(CMD_FLAG_NO_HOLE), ENOSPC),
        (Request::trim(SIZE - 1, 2), EINVAL),
        (Request::cache(SIZE - 1, 2), EINVAL),
        (Request::block_status(SIZE - 1, 2), EINVAL),
        (Request::block_status(0, 0), EINVAL),
        (Request::new(CMD_FLUSH, 1, 0), EINVAL),
        (Request::new(CMD_FLUSH, 0, 1), EINVAL),
        (Request::new(8, 0, 0), EINVAL),
        (Request::new(u16::MAX, 0, 4096), EINVAL),
        (Request::cache(0, 1).with_flags(CMD_FLAG_DF), EINVAL),
        (Request::write(SIZE - 2, b"no").with_flags(1 << 15), EINVAL),
        (Request::zero(SIZE - 2, 2).with_flags(CMD_FLAG_FAST_ZERO), ENOTSUP),
        (Request::trim(SIZE - 2, 2).with_flags(CMD_FLAG_FAST_ZERO), EINVAL),
        (Request::trim(SIZE - 2, 2).with_flags(CMD_FLAG_NO_HOLE), EINVAL),
        (Request::cache(0, 1).with_flags(CMD_FLAG_REQ_ONE), EINVAL),
    ];
    let server = Server::start(USUAL);
    for (has_words, mut client) in [true, false].into_iter().zip(server.both_kinds()) {
        client.write(SIZE - 2, b"ok").unwrap();
        client.send_all(refused.map(|(request, _)| request)).unwrap();
        for (reply, (request, errno)) in client.receive_all().unwrap().iter().zip(refused) {
            assert_eq!((reply.errno, !reply.message.is_empty()), (errno, has_words), "{request:?}");
        }
        assert_eq!(client.read(SIZE - 2, 2).unwrap(), b"ok");
    }
}

#[test]
fn empty_requests_and_fua_on_anything_succeed() {
    let server = Server::start(USUAL);
    for mut client in server.both_kinds() {
        for command in [CMD_READ, CMD_WRITE, CMD_TRIM, CMD_CACHE, CMD_WRITE_ZEROES] {
            client.call(Request::new(command, SIZE, 0).fua()).unwrap();
        }
        client.call(Request::flush().fua()).unwrap();
        assert_eq!(client.call(Request::read(0, 1).fua()).unwrap().data, [0]);
    }
    assert_eq!(map(&mut server.connect()), [(SIZE, false)]);
}

#[test]
fn a_request_may_come_a_byte_at_a_time() {
    let server = Server::start(TCP);
    let [mut other, mut client] = server.both_kinds();
    for byte in Request::write(510, b"slow").encode(u64::MAX) {
        client.wire().send(&[byte]).unwrap();
        assert_eq!(other.read(0, 1).unwrap(), [0]);
    }
    let reply = [&SIMPLE_REPLY_MAGIC.to_be_bytes()[..], &[0; 4], &[0xff; 8]].concat();
    assert_eq!(client.wire().receive(16).unwrap(), reply);
    assert_eq!(other.read(510, 4).unwrap(), b"slow");
}

/// The length of each extent of the first [`SIZE`] bytes, and whether it has data.
pub(crate) fn map(client: &mut Client) -> Vec<(u64, bool)> {
    let extents = client.block_status(0, SIZE as u32).unwrap();
    assert!(extents.iter().all(|extent| extent.hole == extent.zero));
    extents.iter().map(|extent| (extent.len.into(), !extent.hole)).collect()
}

#[test]
fn block_status_follows_dirty_data_trims_and_zeros() {
    let server = Server::start(USUAL);
    let mut client = server.connect();
    client.write(2 * OBJECT - 1, b"ab").unwrap();
    assert_eq!(server.report().traffic.store_writes, 0);
    assert_eq!(map(&mut client), [(OBJECT, false), (2 * OBJECT, true), (SIZE - 3 * OBJECT, false)]);

    let [hole, data] = [true, false].map(|hole| Extent { len: 5, hole, zero: hole });
    assert_eq!(client.block_status(OBJECT - 5, 10).unwrap(), [hole, data]);
    let first = Request::block_status(OBJECT - 5, 10).with_flags(CMD_FLAG_REQ_ONE);
    assert_eq!(client.call(first).unwrap().extents, [hole]);

    client.trim(OBJECT, OBJECT as u32).unwrap();
    client.zero(2 * OBJECT, OBJECT as u32).unwrap();
    assert_eq!(map(&mut client), [(SIZE, false)]);
    client.call(Request::zero(0, OBJECT as u32).with_flags(CMD_FLAG_NO_HOLE)).unwrap();
    assert_eq!(map(&mut client), [(OBJECT, true), (SIZE - OBJECT, false)]);
}

#[test]
fn a_cache_request_loads_its_range() {
    let server = Server::start(USUAL);
    let data = noise(1, MIB);
    server.connect().call(Request::write(OBJECT, &data).fua()).unwrap();
    let server = server.cut_power();
    let mut client = server.connect();
    client.call(Request::cache(OBJECT, MIB as u32)).unwrap();
    server.set_flow(Flow::HoldData);
    assert_same(&client.read(OBJECT, MIB as u32).unwrap(), &data);
}

#[test]
fn a_flush_covers_the_writes_of_every_connection() {
    let server = Server::start(Setup { threads: 4, ..TCP });
    let mut clients: Vec<_> = (0..16).map(|index| (index * OBJECT, server.connect())).collect();
    for (offset, client) in &mut clients {
        client.write(*offset, &noise(*offset, 5000)).unwrap();
    }
    assert_eq!(server.report().traffic.store_writes, 0);
    server.connect().flush().unwrap();
    let server = server.cut_power();
    let mut client = server.connect();
    for (offset, _) in clients {
        assert_same(&client.read(offset, 5000).unwrap(), &noise(offset, 5000));
    }
}

#[test]
fn fua_makes_each_kind_of_change_durable() {
    let no_hole = Request::zero(1, 2).with_flags(CMD_FLAG_NO_HOLE);
    for change in [Request::write(1, &[0, 0]), Request::zero(1, 2), Request::trim(1, 2), no_hole] {
        let server = Server::start(USUAL);
        let mut client = server.connect();
        client.call(Request::write(0, b"data").fua()).unwrap();
        client.call(change.fua()).unwrap();
        assert_eq!(server.cut_power().connect().read(0, 4).unwrap(), b"d\0\0a", "{change:?}");
    }
}

#[test]
fn a_disconnect_lets_the_requests_before_it_finish() {
    let server = Server::start(TCP);
    let data = noise(1, MIB);
    for mut client in server.both_kinds() {
        let requests = [Request::write(0, &data).fua(), Request::read(MIB, 8 << 20)];
        client.send_all(requests).unwrap();
        let replies = client.disconnect().unwrap();
        let outcomes: Vec<_> =
            replies.iter().map(|reply| (reply.errno, reply.data.len())).collect();
        assert_eq!(outcomes, [(0, 0), (0, 8 << 20)]);
    }
    server.wait_until_unused();
}

#[test]
fn a_bad_magic_ends_the_session_after_the_requests_before_it() {
    let server = Server::start(USUAL);
    let mut client = server.connect();
    client.send(Request::write(0, b"kept").fua()).unwrap();
    client.wire().send(&[0x55; 28]).unwrap();
    client.receive().unwrap().ok().unwrap();
    assert!(matches!(client.read(0, 4), Err(Error::Closed)));
    assert_eq!(server.connect().read(0, 4).unwrap(), b"kept");
}
