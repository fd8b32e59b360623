//! Typed views put each value in the field where released peers look for it.
#![cfg(not(archip_loom))]

use xseg::view::{
    Configure, CopyObject, Forget, Join, Scan, SessionWrite, Swap, Unstored, WriteExtents,
};
use xseg::{
    Epoch, Event, ExtendedFlags, Flags, Header, Namespace, ObjectName, Op, PortOptions, Segment,
    SessionId, VolumeId,
};

const VOLUME: VolumeId = VolumeId::new(3).unwrap();
const EPOCH: Epoch = Epoch::new(5).unwrap();
const SESSION: SessionId = SessionId::new(7).unwrap();

#[test]
fn each_view_has_the_released_layout() {
    let raw = Header::new;
    let pairs = [
        (
            Configure::new(Some(VOLUME), Some(100), Some(10)).header(),
            raw(Op::Configure).lease(3, 0).range(100, 0).arg(10),
        ),
        (CopyObject::new(9).header(), raw(Op::Copy).range(0, 9)),
        (
            CopyObject::frozen(9, Some(EPOCH)).header(),
            raw(Op::Copy).range(0, 9).flags(Flags::FROZEN).arg(5),
        ),
        (WriteExtents::new(4).header(), raw(Op::WriteExtents).arg(4)),
        (Scan::new(2, 8, Unstored::Included).header(), raw(Op::Scan).range(2, 8)),
        (Scan::new(2, 8, Unstored::Excluded).header(), raw(Op::Scan).range(2, 8).flags(Flags::FUA)),
        (
            Scan::new(2, 8, Unstored::WrittenUnder(EPOCH)).header(),
            raw(Op::Scan).range(2, 8).lease(0, 5),
        ),
        (Swap::new(64, 16, 99).header(), raw(Op::Swap).range(16, 64).arg(99)),
        (
            Join::new(42, VOLUME, Some(EPOCH), SESSION).header(),
            raw(Op::Join).range(42, 0).lease(3, 5).arg(7),
        ),
        (Join::heartbeat(42, SESSION).header(), raw(Op::Join).range(42, 0).arg(7)),
        (
            SessionWrite::new(VOLUME, SESSION, 512, 1024).header(),
            raw(Op::Write).lease(3, 7).range(512, 1024),
        ),
        (Forget::new(VOLUME, SESSION, 16).header(), raw(Op::Forget).lease(3, 7).range(0, 16)),
    ];
    for (viewed, by_hand) in pairs {
        assert_eq!(viewed, by_hand);
    }
}

#[test]
fn each_view_reads_back_what_it_was_given() {
    let copy = CopyObject::frozen(9, Some(EPOCH));
    assert_eq!((copy.source_name_bytes(), copy.is_frozen()), (9, true));
    assert_eq!(copy.source_epoch(), Some(EPOCH));
    assert_eq!(WriteExtents::new(4).count(), 4);
    for unstored in [Unstored::Excluded, Unstored::WrittenUnder(EPOCH), Unstored::Included] {
        assert_eq!(Scan::new(2, 8, unstored).unstored(), unstored);
    }
    let scan = Scan::new(2, 8, Unstored::Included);
    assert_eq!([1, 2, 9, 10].map(|number| scan.index_of(number)), [None, Some(0), Some(7), None]);
    let swap = Swap::new(64, 16, 99);
    assert_eq!((swap.token_offset(), swap.expected_token()), (16, 99));
    let join = Join::heartbeat(42, SESSION);
    assert_eq!((join.store(), join.session()), (42, Some(SESSION)));
    assert_eq!(SessionWrite::new(VOLUME, SESSION, 0, 0).session(), Some(SESSION));
    let forget = Forget::new(VOLUME, SESSION, 16);
    assert_eq!((forget.session(), forget.table_bytes()), (Some(SESSION), 16));
}

#[test]
fn extended_flags_reach_the_target_and_come_back() {
    let run_dir = tempfile::tempdir().unwrap();
    let segment = Segment::open(&run_dir).unwrap();
    let bind = |name| segment.bind(name, &PortOptions::default()).unwrap().endpoint().unwrap();
    let (mut client, mut server) = (bind("client"), bind("server"));
    let header = Header::new(Op::Zero).range(0, 1 << 20).extended_flags(ExtendedFlags(0x8001));
    let mut request = client.alloc(0).unwrap();
    request.set(header, &ObjectName::empty(Namespace::DATA));
    client.submit(request, server.port().id(), 0);
    client.flush();

    let Some(Event::Request(request)) = server.receive() else { panic!("no request") };
    assert_eq!(*request.header(), header);
    server.reply(request, Ok(0));
    server.flush();
    let Some(Event::Reply(reply)) = client.receive() else { panic!("no reply") };
    assert_eq!(*reply.request.header(), header);
}

#[test]
#[expect(deprecated, reason = "these names were released")]
fn former_names_still_work() {
    use xseg::payload::{Census, Presence};
    let mut bytes = [0];
    let map: Census<'_> = Census(xseg::Data::from_slice(&mut bytes));
    map.mark(1, Presence::Data);
    let Census(data) = map;
    assert_eq!(data.read_array(), [0b1100]);
    assert_eq!([Flags::ENDORSE, Flags::SUCCEED], [Flags(32), Flags(64)]);
}
