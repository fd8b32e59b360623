//! What a listener or a connector receives: the preamble, the handshake, records and frames.
//!
//! An input is flags, the most that one receive moves, and messages. A message can begin a new
//! connection, and the end runs after each. With a key, the harness makes the handshake and encrypts
//! each message that is not marked as raw.

use std::collections::HashMap;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use bridge::{Config, Connector, Key, Listener, Network, Security};
use conformance::{Call, name, noise};
use simnet::{Backlog, Route, Side, Socket};
use snow::resolvers::{DefaultResolver, FallbackResolver, RingResolver};
use xseg::{Fault, Flags};

use crate::host::{Host, PORT_BYTES};
use crate::input::{Reader, Writer};
use crate::store::{IDENTITY, Store};

const HELLO: u8 = 1;
const WELCOME: u8 = 2;
const HEARTBEAT: u8 = 3;
const CALL: u8 = 4;
const ANSWER: u8 = 5;
const HEAD_BYTES: usize = 64;
const NOISE_MESSAGE_BYTES: usize = 48;
const KEY: [u8; 32] = [0x77; _];
const MAX_MESSAGES: usize = 64;
const LINK_TIMEOUT: Duration = Duration::from_secs(1);

fn preamble(sender: Side, has_key: bool) -> Vec<u8> {
    [&b"ARCHSYNA\x01\0\0\0"[..], &[1 + sender as u8, 0, has_key.into(), 0]].concat()
}

fn frame(kind: u8, slot: u8, value: u64, name: &[u8], payload: &[u8]) -> Vec<u8> {
    let mut head = [0; HEAD_BYTES];
    (head[0], head[4], head[6]) = (kind, name.len() as u8, slot);
    head[16..20].copy_from_slice(&(payload.len() as u32).to_le_bytes());
    head[56..].copy_from_slice(&value.to_le_bytes());
    [&head, name, payload].concat()
}

fn call_frame(slot: u8, Call { header, object, buffer }: &Call) -> Vec<u8> {
    let payload = if header.op.sends_data() { &buffer[..] } else { &[] };
    let mut frame = frame(CALL, slot, header.arg, object.as_bytes(), payload);
    (frame[1], frame[2]) = (header.op.code(), header.flags.0);
    frame[20..28]
        .copy_from_slice([buffer.len() as u32, header.len].map(u32::to_le_bytes).as_flattened());
    frame[32..48]
        .copy_from_slice([header.offset, header.volume].map(u64::to_le_bytes).as_flattened());
    frame
}

fn calls() -> [Call; 4] {
    let object = &name("object");
    [
        Call::write(object, 5, b"abc"),
        Call::read(object, 4, 8),
        Call::copy(&name("copy"), object),
        Call::acquire(1, "host"),
    ]
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for (is_connector, has_key) in [(false, false), (false, true), (true, false), (true, true)] {
        let sender = if is_connector { Side::Listener } else { Side::Connector };
        let opening = if has_key { Vec::new() } else { preamble(sender, false) };
        let mut messages =
            vec![[opening, frame(HELLO, 0, 1000, b"near@0123456789abcdef", b"")].concat()];
        if is_connector {
            messages.push(frame(WELCOME, 0, IDENTITY, b"", b""));
            messages.extend(
                [(0, &b""[..]), (1, b"12345678")].map(|it| frame(ANSWER, it.0, 0, b"", it.1)),
            );
        } else {
            messages.extend((0..).zip(&calls()).map(|(slot, call)| call_frame(slot, call)));
        }
        messages.push(frame(HEARTBEAT, 0, 0, b"", b""));
        let mut seed = Writer::default();
        seed.flags(&[is_connector, has_key]).byte(0);
        for (index, message) in messages.iter().chain(&messages[..2]).enumerate() {
            seed.flags(&[index == messages.len()]).bytes(message);
        }
        seeds.push(seed.0);
    }
    seeds
}

/// The harness's end of one connection.
struct Remote {
    socket: Socket,
    /// The side of the harness, and that of the product.
    sides: [Side; 2],
    noise: Option<snow::TransportState>,
    /// What has been received and not yet taken apart: bytes of the wire, and plain ones.
    wire: Vec<u8>,
    plain: Vec<u8>,
    has_preamble: bool,
    /// The serial of the connector's last call in each slot. A connector draws those at random.
    serials: HashMap<[u8; 2], [u8; 8]>,
}

impl Remote {
    fn new(socket: Socket, sides: [Side; 2]) -> Self {
        let (wire, plain, serials) = Default::default();
        Self { socket, sides, noise: None, wire, plain, has_preamble: false, serials }
    }

    fn put(&self, bytes: &[u8]) {
        self.socket.connection().pipe_to(self.sides[1]).bytes.extend(bytes);
    }

    fn fetch(&mut self) {
        self.wire.extend(self.socket.connection().pipe_to(self.sides[0]).bytes.drain(..));
        if !self.has_preamble && self.wire.len() >= 16 {
            assert!(self.wire.drain(..16).take(8).eq(*b"ARCHSYNA"));
            self.has_preamble = true;
        }
    }

    fn shake_hands(&mut self, host: &mut Host) {
        let resolver = FallbackResolver::new(Box::new(RingResolver), Box::new(DefaultResolver));
        let protocol = "Noise_NNpsk0_25519_AESGCM_SHA256".parse().unwrap();
        let prologue = [Side::Connector, Side::Listener].map(|side| preamble(side, true)).concat();
        let builder = snow::Builder::with_resolver(protocol, Box::new(resolver));
        let builder = builder.prologue(&prologue).unwrap().psk(0, &KEY).unwrap();
        let mut noise = match self.sides[0] {
            Side::Connector => builder.build_initiator().unwrap(),
            Side::Listener => builder.build_responder().unwrap(),
        };
        self.put(&preamble(self.sides[0], true));
        while !noise.is_handshake_finished() {
            if noise.is_my_turn() {
                let mut message = [0; NOISE_MESSAGE_BYTES];
                noise.write_message(&[], &mut message).unwrap();
                self.put(&message);
            } else {
                host.until(|_| {
                    self.fetch();
                    (self.wire.len() >= NOISE_MESSAGE_BYTES).then_some(())
                });
                noise
                    .read_message(self.wire.drain(..NOISE_MESSAGE_BYTES).as_slice(), &mut [])
                    .unwrap();
            }
        }
        self.noise = Some(noise.into_transport_mode().unwrap());
    }

    fn send(&mut self, message: &[u8], is_raw: bool) {
        let mut message = message.to_vec();
        if let [ANSWER, _, _, _, _, _, low, high, rest @ ..] = &mut message[..]
            && let Some(serial) = self.serials.get(&[*low, *high])
        {
            rest.iter_mut().zip(serial).for_each(|(byte, bits)| *byte ^= bits);
        }
        if let Some(noise) = self.noise.as_mut().filter(|_| !is_raw) {
            let mut record = vec![0; message.len() + 16];
            let Ok(len) = noise.write_message(&message, &mut record) else { return };
            message = [&(len as u16).to_le_bytes()[..], &record].concat();
        }
        self.put(&message);
    }

    /// Takes the whole frames that have come, each of which must be one that its sender may send.
    /// Returns their heads and payloads.
    fn receive(&mut self) -> Vec<([u8; HEAD_BYTES], Vec<u8>)> {
        self.fetch();
        match &mut self.noise {
            None => self.plain.append(&mut self.wire),
            Some(noise) => {
                while let Some((len, rest)) = self.wire.split_first_chunk()
                    && let Some(message) = rest.get(..u16::from_le_bytes(*len).into())
                {
                    let mut plain = vec![0; message.len()];
                    let len = noise.read_message(message, &mut plain).unwrap();
                    self.plain.extend(&plain[..len]);
                    self.wire.drain(..2 + plain.len());
                }
            }
        }
        let mut frames = Vec::new();
        while let Some(&head) = self.plain.first_chunk::<HEAD_BYTES>() {
            let start = HEAD_BYTES + usize::from(head[4]);
            let end = start + u32::from_le_bytes(Reader(&head[16..]).array()) as usize;
            let Some(payload) = self.plain.get(start..end) else { break };
            match (head[0], self.sides[1]) {
                (CALL, Side::Connector) => {
                    self.serials.insert([head[6], head[7]], Reader(&head[8..]).array());
                }
                (ANSWER, Side::Listener) => {}
                (HELLO | HEARTBEAT, _) | (WELCOME, Side::Listener) => assert!(payload.is_empty()),
                other => panic!("a frame is of the wrong kind: {other:?}"),
            }
            frames.push((head, payload.to_vec()));
            self.plain.drain(..end);
        }
        frames
    }

    /// Sends `message`, lets the product act on it, and returns what that sends.
    fn say(
        &mut self,
        host: &mut Host,
        message: &[u8],
        is_raw: bool,
    ) -> Vec<([u8; HEAD_BYTES], Vec<u8>)> {
        self.send(message, is_raw);
        let mut frames = Vec::new();
        host.until(|host| {
            let has_worked = host.step();
            frames.append(&mut self.receive());
            (!has_worked).then_some(())
        });
        frames
    }
}

fn config(host: &Host, has_key: bool) -> Config {
    let security = has_key.then(|| {
        fs::write(host.path("key"), format!("synapsed-key-1:{}", "77".repeat(KEY.len()))).unwrap();
        fs::set_permissions(host.path("key"), Permissions::from_mode(0o600)).unwrap();
        Security::Key(Key::load(host.path("key")).unwrap())
    });
    let config = Config::new(security.unwrap_or(Security::Insecure));
    config.link_timeout(LINK_TIMEOUT).give_up(5 * LINK_TIMEOUT)
}

pub(crate) fn run(bytes: &[u8]) -> bool {
    let input = &mut Reader(bytes);
    let ([is_connector, has_key], split) = (input.flags(), input.byte());
    let host = &mut Host::new(Store::default());
    let (mut backlog, config) = (Backlog::default(), config(host, has_key));
    let route = Route::to(&backlog);
    if is_connector {
        let port = host.segment.bind("bridge", &bridge::connector_port_options()).unwrap();
        host.peer = Some(Box::new(Connector::new(&port, route.clone(), "near", config).unwrap()));
        calls().iter().for_each(|call| host.send("bridge", call));
    } else {
        let port =
            host.segment.bind("bridge", &bridge::listener_port_options(&host.segment)).unwrap();
        let listener = Listener::new(&port, backlog.clone(), host.blocker(), config);
        host.peer = Some(Box::new(listener.unwrap()));
    }
    let mut connect = |host: &mut Host, is_raw: bool| {
        // A connection that has waited in the backlog may be about to time out.
        while backlog.open().is_ok() {}
        host.max_leap = LINK_TIMEOUT / 20;
        let mut remote = match is_connector {
            true => {
                Remote::new(host.until(|_| backlog.open().ok()), [Side::Listener, Side::Connector])
            }
            false => Remote::new(backlog.connect(), [Side::Connector, Side::Listener]),
        };
        host.max_leap = Duration::ZERO;
        if has_key && !is_raw {
            remote.shake_hands(host);
        }
        remote
    };

    let (mut remotes, mut is_served) = (Vec::<Remote>::new(), false);
    for _ in 0..MAX_MESSAGES {
        let ([is_new, is_raw, keeps_old, waits], message) = (input.flags(), input.bytes());
        if is_new || remotes.is_empty() {
            if is_connector || !keeps_old {
                remotes.clear();
            }
            remotes.push(connect(host, is_raw));
        }
        let remote = remotes.last_mut().unwrap();
        remote.socket.connection().pipe_to(remote.sides[1]).split =
            (split > 0).then_some(split.into());
        // What follows a handshake that was left to the input is no frame.
        if has_key && remote.noise.is_none() {
            remote.put(message);
            host.settle();
        } else {
            is_served |=
                remote.say(host, message, is_raw).iter().any(|it| it.0[..2] == [ANSWER, 0]);
        }
        host.now += LINK_TIMEOUT * u32::from(waits) / 3;
        if input.is_empty() {
            break;
        }
    }
    drop(remotes);

    if is_connector {
        route.set_refusing(true);
        host.max_leap = LINK_TIMEOUT;
        return calls().map(|_| host.answer().0).iter().any(|&it| it != Err(Fault::Unreachable));
    }
    host.settle();
    let remote = connect(host, false);
    check_listener(host, remote);
    is_served
}

/// Whatever came before, the listener has the room to serve a sound connector.
fn check_listener(host: &mut Host, mut remote: Remote) {
    if remote.noise.is_none() {
        remote.put(&preamble(Side::Connector, false));
    }
    let mut ask = |frame: Vec<u8>, kind: u8| {
        remote.send(&frame, false);
        host.until(|_| remote.receive().into_iter().find(|(head, _)| head[0] == kind))
    };
    ask(frame(HELLO, 0, 1000, &noise(1, 200), b""), WELCOME);
    let (object, data) = (&name(noise(2, 200)), noise(3, 512));
    assert_eq!(ask(call_frame(0, &Call::write(object, 0, &data)), ANSWER).0[1], 0);
    assert_eq!(ask(call_frame(1, &Call::read(object, 0, data.len())), ANSWER).1, data);
    let whole_port = Call::read(&name(noise(4, 200)), 0, PORT_BYTES).flags(Flags::EXISTING);
    assert_eq!(ask(call_frame(2, &whole_port), ANSWER).0[1], Fault::NotFound.code());
}
