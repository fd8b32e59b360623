//! Every option, well and badly formed.

use nbd_client::proto::*;
use nbd_client::{Client, Error, Handshake, Wire};

use crate::common::*;

const ALLOCATION: &str = "base:allocation";

pub(crate) fn greet(server: &Server) -> Handshake {
    Handshake::connect(&server.uri("")).unwrap()
}

#[test]
fn exports_are_listed_and_described_without_being_opened() {
    let server = Server::start(USUAL);
    server.volumes.create("odd", 1001).wait().unwrap();
    let mut handshake = greet(&server);
    assert_eq!(handshake.list().unwrap(), ["disk", "odd"]);
    let export = handshake.info("odd").unwrap();
    assert_eq!((export.name.as_deref(), export.size_bytes), (Some("odd"), 1001));
    assert_eq!(export.block_sizes, Some([1, 4096, 32 << 20]));
    let changes = FLAG_SEND_FLUSH
        | FLAG_SEND_FUA
        | FLAG_SEND_TRIM
        | FLAG_SEND_WRITE_ZEROES
        | FLAG_SEND_FAST_ZERO;
    assert_eq!(export.flags, FLAG_HAS_FLAGS | FLAG_CAN_MULTI_CONN | FLAG_SEND_CACHE | changes);
    assert!(server.volumes.activity().is_empty());
    assert_eq!(handshake.go("odd").unwrap().export(), &export);
}

#[test]
fn the_default_export_is_the_only_volume() {
    let server = Server::start(USUAL);
    server.volumes.snapshot("disk", "before").wait().unwrap();
    let mut client = Client::connect(&server.uri("")).unwrap();
    assert_eq!(client.export().name.as_deref(), Some("disk"));
    assert!(client.block_status(0, 1).unwrap()[0].hole);

    server.volumes.create("second", MIB).wait().unwrap();
    let error = Client::connect(&server.uri("")).unwrap_err();
    assert_eq!(error.code(), Some(REP_ERR_UNKNOWN));
    assert!(error.to_string().contains("2 volumes"), "{error}");
}

#[test]
fn export_name_opens_or_closes() {
    let server = Server::start(USUAL);
    server.connect().write(0, b"hello").unwrap();
    for flags in [0, FLAG_C_FIXED_NEWSTYLE, FLAG_C_FIXED_NEWSTYLE | FLAG_C_NO_ZEROES] {
        let handshake = Handshake::begin(Wire::connect(&server.uri("")).unwrap(), flags).unwrap();
        let mut client = handshake.export_name("disk").unwrap();
        assert_eq!(client.export().size_bytes, SIZE);
        assert_eq!(client.read(0, 5).unwrap(), b"hello");
    }
    for name in ["absent", "nul\0", &"x".repeat(5000), &"x".repeat(50_000)] {
        assert!(matches!(greet(&server).export_name(name), Err(Error::Closed)));
    }
}

#[test]
fn a_refused_option_leaves_the_handshake_usable() {
    let refused: [(u32, &[u8], u32); _] = [
        (0, b"", REP_ERR_UNSUP),
        (4, b"", REP_ERR_UNSUP),
        (OPT_STARTTLS, b"", REP_ERR_UNSUP),
        (OPT_EXTENDED_HEADERS, b"", REP_ERR_UNSUP),
        (u32::MAX, &[7; 100_000], REP_ERR_UNSUP),
        (OPT_LIST, b"x", REP_ERR_INVALID),
        (OPT_STRUCTURED_REPLY, b"x", REP_ERR_INVALID),
        (OPT_INFO, b"", REP_ERR_INVALID),
        (OPT_GO, b"\0\0\0\x04disk", REP_ERR_INVALID),
        (OPT_GO, b"\0\0\0\x04disk\0\x01", REP_ERR_INVALID),
        (OPT_GO, b"\0\0\0\x04disk\0\0x", REP_ERR_INVALID),
        (OPT_GO, b"\xff\xff\xff\xffdisk\0\0", REP_ERR_INVALID),
        (OPT_GO, b"\0\0\0\x01\xff\0\0", REP_ERR_INVALID),
        (OPT_GO, b"\0\0\0\x01\0\0\0", REP_ERR_INVALID),
        (OPT_GO, b"\0\0\0\x04nope\0\0", REP_ERR_UNKNOWN),
        (OPT_GO, b"\0\0\0\x07../disk\0\0", REP_ERR_UNKNOWN),
        (OPT_INFO, b"\0\0\0\x04nope\0\0", REP_ERR_UNKNOWN),
        (OPT_LIST_META_CONTEXT, b"\0\0\0\0\xff\xff\xff\xff", REP_ERR_INVALID),
        (OPT_LIST_META_CONTEXT, b"\0\0\0\0\0\0\0\x01\0\0\0\x09base:", REP_ERR_INVALID),
        (OPT_LIST_META_CONTEXT, b"\0\0\0\0\0\0\0\0x", REP_ERR_INVALID),
        // Structured replies have to come first.
        (OPT_SET_META_CONTEXT, &[0; 8], REP_ERR_INVALID),
    ];
    let server = Server::start(USUAL);
    let mut handshake = greet(&server);
    for (row, (option, data, reply)) in refused.into_iter().enumerate() {
        assert_eq!(code(handshake.option(option, data)), reply, "row {row}");
    }
    // Information that the server does not know is left out.
    assert_eq!(handshake.option(OPT_INFO, b"\0\0\0\x04disk\0\x01\x12\x34").unwrap().len(), 2);
    assert_eq!(handshake.go("disk").unwrap().read(0, 2).unwrap(), [0, 0]);
}

#[test]
fn contexts_are_listed_by_wildcard_and_selected_by_name() {
    let server = Server::start(USUAL);
    let mut handshake = greet(&server);
    handshake.structured_replies().unwrap();
    let cases: [(&[&str], usize, usize); _] = [
        (&[], 1, 0),
        (&["base:"], 1, 0),
        (&["qemu:dirty-bitmap:a", "base:other", "nonsense", ""], 0, 0),
        (&["x-unknown:", ALLOCATION, ALLOCATION], 1, 1),
    ];
    for (queries, listed, selected) in cases {
        assert_eq!(handshake.list_contexts("disk", queries).unwrap(), [ALLOCATION][..listed]);
        assert_eq!(handshake.set_contexts("disk", queries).unwrap(), [ALLOCATION][..selected]);
    }
    assert_eq!(handshake.go("disk").unwrap().block_status(0, 1).unwrap().len(), 1);
}

#[test]
fn block_status_needs_the_last_selection_to_be_for_its_export() {
    let server = Server::start(USUAL);
    let undo: [fn(&mut Handshake); _] = [
        |handshake| drop(handshake.set_contexts("disk", &[]).unwrap()),
        |handshake| drop(handshake.set_contexts("other", &[ALLOCATION]).unwrap()),
        |handshake| drop(handshake.option(OPT_SET_META_CONTEXT, b"bad").unwrap_err()),
    ];
    for undo in undo {
        let mut handshake = greet(&server);
        handshake.structured_replies().unwrap();
        handshake.set_contexts("disk", &[ALLOCATION]).unwrap();
        undo(&mut handshake);
        assert_eq!(code(handshake.go("disk").unwrap().block_status(0, 1)), EINVAL);
    }
}

#[test]
fn an_abort_is_acknowledged_whatever_its_data() {
    let server = Server::start(TCP);
    greet(&server).abort().unwrap();
    let mut handshake = greet(&server);
    handshake.option(OPT_ABORT, b"ignored").unwrap();
    assert_eq!(handshake.wire().receive_to_end().unwrap(), b"");
    server.wait_until_unused();
}

#[test]
fn unknown_flags_or_a_bad_magic_end_the_session() {
    let server = Server::start(USUAL);
    let mut handshake = Handshake::begin(Wire::connect(&server.uri("")).unwrap(), 1 << 2).unwrap();
    assert!(matches!(handshake.list(), Err(Error::Closed)));
    let mut handshake = greet(&server);
    handshake.wire().send(b"GET / HTTP/1.1\r\n\r\n").unwrap();
    assert!(matches!(handshake.list(), Err(Error::Closed)));
}
