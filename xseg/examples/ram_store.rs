//! A store that keeps objects in memory, and a client that does not notice the store's crash.
//!
//! The store's first life panics while it holds a write. Its successor is given that write again.
//! Run it without `--release`, in which this workspace aborts on a panic.

use std::collections::HashMap;
use std::error::Error;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use xseg::{
    Endpoint, Event, Fault, Header, Namespace, ObjectName, Op, Outcome, Peer, PortId, PortOptions,
    Reply, Request, Runner, Segment,
};

struct Store {
    endpoint: Endpoint,
    objects: HashMap<ObjectName, Vec<u8>>,
    has_bug: bool,
}

impl Store {
    fn bind(segment: &Segment, has_bug: bool) -> Result<Self, xseg::Error> {
        let endpoint = segment.bind("store", &PortOptions::default())?.endpoint()?;
        Ok(Self { endpoint, objects: HashMap::new(), has_bug })
    }

    /// xseg has checked that the range fits both the buffer and an object.
    fn serve(&mut self, request: &Request) -> Outcome {
        assert!(!self.has_bug, "this panic is part of the example");
        let Header { op, offset, len, .. } = *request.header();
        if !matches!(op, Op::Read | Op::Write) {
            return Err(Fault::Unsupported);
        }
        let range = offset as usize..offset as usize + len as usize;
        let object = self.objects.entry(request.object()).or_default();
        object.resize(object.len().max(range.end), 0);
        match op {
            Op::Read => request.data().write(&object[range]),
            _ => request.data().read(&mut object[range]),
        }
        Ok(0)
    }
}

impl Peer for Store {
    fn endpoint(&mut self) -> &mut Endpoint {
        &mut self.endpoint
    }

    fn poll(&mut self, _: Instant) -> bool {
        let Some(Event::Request(request)) = self.endpoint.receive() else { return false };
        let outcome = self.serve(&request);
        self.endpoint.reply(request, outcome);
        true
    }
}

fn send(client: &mut Endpoint, request: Request, store: PortId) {
    client.submit(request, store, 0);
    client.flush();
}

fn wait_for_reply(client: &mut Endpoint) -> Result<Request, Fault> {
    loop {
        match client.receive() {
            Some(Event::Reply(Reply { request, outcome, .. })) => return outcome.map(|_| request),
            _ => client.wait(Duration::from_secs(1)),
        }
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let run_dir = tempfile::tempdir()?;
    let segment = Segment::open(&run_dir)?;
    let mut doomed = Store::bind(&segment, true)?;
    let mut client =
        segment.bind_any("client", &PortOptions::default().buffers(4096))?.endpoint()?;
    let address = segment.find("store").ok_or("no store")?;
    let name = ObjectName::new(Namespace::DATA, b"greeting")?;

    let mut request = client.alloc(5).ok_or("no free request")?;
    request.set(Header::new(Op::Write).range(0, 5), &name);
    request.data().write(b"hello");
    send(&mut client, request, address);
    let first_life = thread::spawn(move || Runner::default().run(&mut [&mut doomed], || false));
    assert!(first_life.join().is_err());

    let mut store = Store::bind(&segment, false)?;
    let waker = store.endpoint.waker();
    static STOP: AtomicBool = AtomicBool::new(false);
    let second_life =
        thread::spawn(move || Runner::default().run(&mut [&mut store], || STOP.load(Relaxed)));

    let mut request = wait_for_reply(&mut client)?;
    request.set(Header::new(Op::Read).range(0, 5), &name);
    request.data().fill(0);
    send(&mut client, request, address);
    let text: [u8; 5] = wait_for_reply(&mut client)?.data().read_array();
    assert_eq!(&text, b"hello");
    println!("the store's successor has the write: {}", text.escape_ascii());

    STOP.store(true, Relaxed);
    waker.wake();
    second_life.join().map_err(|_| "the successor has panicked".into())
}
