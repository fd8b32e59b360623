//! A round trip through xseg, with no payload and both threads awake, against the least that one
//! can cost: a cache line there and a cache line back.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Duration;

use criterion::Criterion;
use crossbeam_utils::CachePadded;
use xseg::{Endpoint, Event, Header, Namespace, ObjectName, Op, PortOptions, Segment};

use crate::common::{name, side_by_side, spin};

fn round_trips(count: u64, client: &mut Endpoint, server: &mut Endpoint) -> Duration {
    let (target, object) =
        (server.port().id(), ObjectName::new(Namespace::DATA, &name(0)).unwrap());
    let ask = |tag| {
        let mut request = client.alloc(0).unwrap();
        request.set(Header::new(Op::Ping), &object);
        client.submit(request, target, tag);
        client.flush();
        let Event::Reply(reply) = spin(|| client.receive()) else { panic!("not a reply") };
        assert_eq!((reply.tag, reply.outcome), (tag, Ok(0)));
    };
    let answer = |_| {
        let Event::Request(request) = spin(|| server.receive()) else { panic!("not a request") };
        server.reply(request, Ok(0));
        server.flush();
    };
    side_by_side(|| (0..count).for_each(ask), || (0..count).for_each(answer))
}

fn ping_pongs(count: u64) -> Duration {
    let [ping, pong] = [0, 0].map(|zero| CachePadded::new(AtomicU64::new(zero)));
    let await_turn = |line: &AtomicU64, turn| spin(|| (line.load(Acquire) == turn).then_some(()));
    let ask = |turn| {
        ping.store(turn, Release);
        await_turn(&pong, turn);
    };
    let answer = |turn| {
        await_turn(&ping, turn);
        pong.store(turn, Release);
    };
    side_by_side(|| (1..=count).for_each(ask), || (1..=count).for_each(answer))
}

pub(crate) fn compare(criterion: &mut Criterion) {
    let run_dir = tempfile::tempdir_in("/dev/shm").unwrap();
    let segment = Segment::open(&run_dir).unwrap();
    let options = PortOptions::default().buffers(4096);
    let [mut client, mut server] =
        ["client", "server"].map(|name| segment.bind(name, &options).unwrap().endpoint().unwrap());

    let mut group = criterion.benchmark_group("xseg/round trip");
    group.bench_function("xseg", |bencher| {
        bencher.iter_custom(|count| round_trips(count, &mut client, &mut server));
    });
    group.bench_function("cache line", |bencher| bencher.iter_custom(ping_pongs));
}
