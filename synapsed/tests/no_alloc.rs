//! Neither end allocates while it carries requests over TCP.

use std::time::Instant;

use synapsed::tcp::{Acceptor, Dialer};
use synapsed::{Config, Connector, Key, Listener, Security};
use tempfile::TempDir;
use xseg::{Event, Header, Op, Peer, PortOptions, Segment};

/// Sends `rounds` batches of `depth` requests of each of `lens`, and counts the allocations.
fn allocations(security: Security, rounds: usize, depth: usize, lens: &[u32]) -> u64 {
    let dirs = [(); 2].map(|()| TempDir::new().unwrap());
    let [near, far] = dirs.each_ref().map(|dir| Segment::open(dir).unwrap());
    // Losing the link would allocate, so a loaded machine must not.
    let config = Config::new(security).link_timeout(conformance::PATIENCE);

    let mut target = far.bind("target", &PortOptions::default()).unwrap().endpoint().unwrap();
    let acceptor = Acceptor::bind(&"127.0.0.1:0".parse().unwrap()).unwrap();
    let dialer = Dialer::new(acceptor.local_addr().unwrap().into()).unwrap();
    let port = far.bind("listener", &synapsed::listener_port_options(&far)).unwrap();
    let mut listener = Listener::new(&port, acceptor, target.port().id(), config.clone()).unwrap();
    let port = near.bind("remote", &synapsed::connector_port_options()).unwrap();
    let mut connector = Connector::new(&port, dialer, "near", config).unwrap();
    let client = near.bind("client", &PortOptions::default().buffers(16 << 20)).unwrap();
    let (mut client, name) = (client.endpoint().unwrap(), conformance::name("object"));

    let mut batch = |depth: usize, len: u32| {
        for op in [Op::Read, Op::Write].into_iter().cycle().take(depth) {
            let mut request = client.alloc(len as usize).unwrap();
            request.set(Header::new(op).range(0, len), &name);
            client.submit(request, port.id(), 0);
        }
        client.flush();
        let (mut left, start) = (depth, Instant::now());
        while left > 0 {
            for end in [&mut connector as &mut dyn Peer, &mut listener] {
                end.poll(Instant::now());
                end.endpoint().flush();
                std::hint::black_box(end.deadline());
            }
            while let Some(Event::Request(request)) = target.receive() {
                target.reply(request, Ok(1));
            }
            target.flush();
            while let Some(Event::Reply(reply)) = client.receive() {
                assert_eq!(reply.outcome, Ok(1));
                left -= 1;
            }
            assert!(start.elapsed() < conformance::PATIENCE, "no answer");
        }
    };
    batch(1, 0);
    let work = || (0..rounds).for_each(|_| lens.iter().for_each(|&len| batch(depth, len)));
    allocation_counter::measure(work).count_total
}

const LENS: &[u32] = &[0, 512, 4096, 64 << 10];

fn encrypted() -> Security {
    Security::Key(Key::generate().unwrap())
}

#[test]
fn plain_links_allocate_nothing() {
    assert_eq!(allocations(Security::Insecure, 5, 256, LENS), 0);
}

#[test]
fn encrypted_links_allocate_nothing() {
    assert_eq!(allocations(encrypted(), 5, 256, LENS), 0);
}

/// One request at a time is one record each way, and keys change after 65,536.
#[test]
fn a_change_of_keys_keeps_the_link() {
    assert_eq!(allocations(encrypted(), 66_000, 1, &[0]), 0);
}
