//! Snapshots, clones and resizes while clients are connected.

use nbd_client::proto::*;
use nbd_client::{Client, Request};

use crate::commands::map;
use crate::common::*;

#[test]
fn a_snapshot_is_read_only_and_has_the_unflushed_writes() {
    let server = Server::start(USUAL);
    let mut disk = server.connect();
    disk.write(0, b"old").unwrap();
    server.volumes.snapshot("disk", "frozen").wait().unwrap();
    disk.write(0, b"new").unwrap();

    let mut frozen = Client::connect(&server.uri("frozen")).unwrap();
    let access = FLAG_READ_ONLY | FLAG_SEND_TRIM | FLAG_SEND_WRITE_ZEROES;
    assert_eq!(frozen.export().flags & access, FLAG_READ_ONLY);
    let no_hole = Request::zero(0, 3).with_flags(CMD_FLAG_NO_HOLE);
    for change in [Request::write(0, b"bad"), Request::trim(0, 3), Request::zero(0, 3), no_hole] {
        assert_eq!(code(frozen.call(change)), EPERM, "{change:?}");
    }
    frozen.flush().unwrap();
    frozen.call(Request::cache(0, 3)).unwrap();
    assert_eq!(frozen.read(0, 3).unwrap(), b"old");
    assert_eq!(disk.read(0, 3).unwrap(), b"new");
}

#[test]
fn a_clone_maps_what_it_inherits_and_what_it_changes() {
    let server = Server::start(USUAL);
    server.connect().write(OBJECT - 1, b"ab").unwrap();
    server.volumes.snapshot("disk", "golden").wait().unwrap();
    server.volumes.clone_snapshot("golden", "guest").wait().unwrap();
    let mut guest = Client::connect(&server.uri("guest")).unwrap();
    let inherited = [(2 * OBJECT, true), (SIZE - 2 * OBJECT, false)];
    assert_eq!(map(&mut guest), inherited);

    guest.trim(0, OBJECT as u32).unwrap();
    guest.write(2 * OBJECT, b"c").unwrap();
    assert_eq!(map(&mut guest), [(OBJECT, false), (2 * OBJECT, true), (SIZE - 3 * OBJECT, false)]);
    assert_eq!(guest.read(OBJECT - 1, 2).unwrap(), b"\0b");
    assert_eq!(map(&mut server.connect()), inherited);
}

#[test]
fn a_resize_applies_to_open_connections() {
    let server = Server::start(USUAL);
    let mut client = server.connect();
    client.write(998, b"abcd").unwrap();

    server.volumes.resize("disk", 1000).wait().unwrap();
    assert_eq!(code(client.read(998, 4)), EINVAL);
    assert_eq!(code(client.write(998, b"wxyz")), ENOSPC);
    assert_eq!(server.connect().export().size_bytes, 1000);

    server.volumes.resize("disk", 2 * SIZE).wait().unwrap();
    assert_eq!(client.read(998, 4).unwrap(), b"ab\0\0");
    client.write(2 * SIZE - 1, b"z").unwrap();
    assert_eq!(server.connect().read(2 * SIZE - 1, 1).unwrap(), b"z");
}

#[test]
fn a_volume_can_be_removed_once_its_client_has_disconnected() {
    let server = Server::start(USUAL);
    let mut client = server.connect();
    client.write(0, b"dirty").unwrap();
    server.volumes.remove("disk").wait().unwrap_err();
    client.disconnect().unwrap();
    server.volumes.remove("disk").wait().unwrap();
    assert_eq!(code(Client::connect(&server.uri("disk"))), REP_ERR_UNKNOWN);
}

#[test]
fn a_volume_that_another_host_holds_is_refused_with_its_name() {
    let server = Server::start(USUAL);
    let mut client = server.connect();
    client.write(0, &[7; 512]).unwrap();
    let error = Client::connect(&server.restart_on("second-host").uri("disk")).unwrap_err();
    assert_eq!(error.code(), Some(REP_ERR_POLICY));
    assert!(error.to_string().contains(HOST), "{error}");
}
