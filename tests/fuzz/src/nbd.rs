//! A client's whole side of a connection to the NBD gateway: its flags, its options and its requests.
//!
//! An input is the size of the first sends, a count of zeros to send last, and the bytes. Each request's
//! cookie is set to its place among those, so that a reply leads back to its request.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::io::{ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;

use nbd::{Address, Control, Listener};
use nbd_client::Request;
use nbd_client::proto::*;
use vlmcd::{Command, Disk};

use crate::host::{Host, OBJECT_BYTES};
use crate::input::{Reader, Writer};
use crate::store::Store;

/// More than a socket holds, and no whole number of sectors.
const DISK_BYTES: u64 = 16 * OBJECT_BYTES + 100;
const REQUEST_BYTES: usize = 28;
const MARK: u8 = 0x5a;
/// So many sends are short, and the rest is sent at once.
const SHORT_SENDS: usize = 64;

struct Server {
    disk: Disk,
    control: Control,
    host: Host,
}

thread_local! {
    /// It serves one input after another. A new one would take longer to start than most inputs to run.
    static SERVER: RefCell<Server> = RefCell::new(Server::start());
}

impl Server {
    fn start() -> Self {
        let mut host = Host::new(Store::default());
        let (volumes, disk) = host.start_with_disk(DISK_BYTES, MARK);
        let listener = Listener::bind(&Address::Unix(host.path("nbd"))).unwrap();
        let (mut gateways, control) = nbd::gateways([listener], &volumes, 1).unwrap();
        host.peer = Some(Box::new(gateways.remove(0)));
        Self { disk, control, host }
    }

    /// Sends `bytes`, and returns all that the server says before it closes the connection.
    fn converse(&mut self, mut bytes: &[u8], short_bytes: usize) -> Vec<u8> {
        let mut socket = UnixStream::connect(self.host.path("nbd")).unwrap();
        socket.set_nonblocking(true).unwrap();
        let (mut heard, mut sends) = (Vec::new(), 0);
        self.host.until(|_| {
            let len = if sends < SHORT_SENDS { bytes.len().min(short_bytes) } else { bytes.len() };
            sends += 1;
            if len > 0 {
                bytes = &bytes[socket.write(&bytes[..len]).unwrap_or(0)..];
            } else {
                _ = socket.shutdown(Shutdown::Write);
            }
            let end = socket.read_to_end(&mut heard);
            (!end.is_err_and(|error| error.kind() == ErrorKind::WouldBlock)).then_some(())
        });
        self.host.until(|_| (self.control.connections() == 0).then_some(()));
        self.host.settle();
        heard
    }
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let counted = |bytes: &[u8]| [&(bytes.len() as u32).to_be_bytes(), bytes].concat();
    let option = |code: u32, data: &[&[u8]]| {
        [&OPTION_MAGIC.to_be_bytes()[..], &code.to_be_bytes(), &counted(&data.concat())].concat()
    };
    let [allocation, changes] =
        [&b"base:allocation"[..], b"qemu:dirty-bitmap:snapshot"].map(counted);
    let requests = [
        Request::write(OBJECT_BYTES - 3, b"written").fua(),
        Request::read(100, 40_000),
        Request::block_status(0, 50_000),
        Request::flush(),
        Request::trim(512, 1024),
        Request::zero(4000, 30_000).with_flags(CMD_FLAG_NO_HOLE),
        Request::cache(0, 4096),
        Request::new(CMD_DISC, 0, 0),
    ];
    let mut seeds = Vec::new();
    for name in [&b"disk"[..], b"snapshot", b""] {
        let structured = [
            option(OPT_LIST, &[]),
            option(OPT_STRUCTURED_REPLY, &[]),
            option(OPT_LIST_META_CONTEXT, &[&counted(name), &[0; 4]]),
            option(OPT_SET_META_CONTEXT, &[&counted(name), &[0, 0, 0, 2], &allocation, &changes]),
            option(OPT_INFO, &[&counted(name), &[0, 1, 0, 1]]),
            option(OPT_GO, &[&counted(name), &[0, 0]]),
        ];
        for options in [structured.concat(), option(OPT_EXPORT_NAME, &[name])] {
            let mut seed = Writer::default();
            seed.put(&[0, 0]).put(&3u32.to_be_bytes()).put(&options);
            seed.put(&requests.map(|request| request.encode(0)).concat());
            seeds.push(seed.0);
        }
    }
    seeds
}

pub(crate) fn run(bytes: &[u8]) -> bool {
    let input = &mut Reader(bytes);
    let short_bytes = Some(input.byte()).filter(|&len| len > 0).map_or(usize::MAX, usize::from);
    let zeros = vec![0; input.number() as usize % (64 << 10)];
    let mut sent = [input.0, &zeros].concat();
    let places = request_places(&sent);
    for &place in &places {
        sent[place + 8..][..8].copy_from_slice(&(place as u64).to_be_bytes());
    }
    let heard = SERVER.with_borrow_mut(|server| {
        let heard = server.converse(&sent, short_bytes);
        server.host.command(&server.disk, Command::Zero { offset: 0, len: DISK_BYTES }).unwrap();
        heard
    });

    let heard = &mut Reader(&heard);
    let Some(is_read_only) = check_handshake(heard, &sent) else { return false };
    let are_cookies_whole = places.is_sorted_by(|first, next| first + REQUEST_BYTES <= *next);
    are_cookies_whole
        && places == request_places(&sent)
        && check_replies(heard, &sent, is_read_only)
}

/// Where `bytes` have what may be a request.
fn request_places(bytes: &[u8]) -> Vec<usize> {
    let is_request = |it: &[u8]| it.starts_with(&REQUEST_MAGIC.to_be_bytes());
    bytes.windows(REQUEST_BYTES).enumerate().filter(|it| is_request(it.1)).map(|it| it.0).collect()
}

fn number<const N: usize>(bytes: &mut Reader<'_>) -> u64 {
    bytes.array::<N>().iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

/// Takes the greeting and the replies to options. If an export was opened, says whether that is read-only.
fn check_handshake(heard: &mut Reader<'_>, sent: &[u8]) -> Option<bool> {
    assert_eq!(heard.take(18), b"NBDMAGICIHAVEOPT\0\x03");
    let export = |fields: &mut Reader<'_>| {
        assert_eq!(number::<8>(fields), DISK_BYTES);
        Some(number::<2>(fields) as u16 & FLAG_READ_ONLY != 0)
    };
    let mut is_read_only = None;
    while heard.0.starts_with(&OPTION_REPLY_MAGIC.to_be_bytes()) {
        heard.take(8);
        let [option, kind, len] = [(); 3].map(|()| number::<4>(heard) as u32);
        let data = &mut Reader(heard.take(len as usize));
        assert_eq!(data.0.len(), len as usize);
        assert!(kind >> 31 == 0 || (len <= 4096 && str::from_utf8(data.0).is_ok()));
        match (option, kind) {
            (OPT_GO, REP_INFO) if number::<2>(data) as u16 == INFO_EXPORT => {
                is_read_only = export(data)
            }
            (OPT_GO, REP_ACK) => return Some(is_read_only.expect("the export is described first")),
            _ => {}
        }
    }
    // All that can follow is the reply to `NBD_OPT_EXPORT_NAME`, which has no magic number.
    is_read_only = if heard.is_empty() { None } else { export(heard) };
    heard.take(if u32::from(*sent.get(3)?) & FLAG_C_NO_ZEROES == 0 { 124 } else { 0 });
    is_read_only
}

/// Each reply is well formed, and answers a request that has not been finished. What succeeds is
/// allowed. Returns whether anything has succeeded.
fn check_replies(heard: &mut Reader<'_>, sent: &[u8], is_read_only: bool) -> bool {
    let (mut finished, mut has_succeeded) = (BTreeSet::new(), false);
    // A connection that breaks a rule may be closed in the middle of a reply.
    while heard.0.len() >= 16 {
        let (magic, word, cookie) =
            (number::<4>(heard) as u32, number::<4>(heard), number::<8>(heard));
        assert!(!finished.contains(&cookie), "a request is answered twice");
        let request = &mut Reader(&sent[cookie as usize..]);
        assert_eq!(number::<4>(request) as u32, REQUEST_MAGIC);
        let (command, _cookie) = (number::<4>(request) as u16, request.take(8));
        let (offset, len) = (number::<8>(request), number::<4>(request));
        let check_data = |at: u64, data: &[u8]| {
            assert!(command == CMD_READ && offset <= at && at + data.len() as u64 <= offset + len);
            let (marked, rest) = data.split_at(data.len().min(4096u64.saturating_sub(at) as usize));
            let is_snapshot =
                || *marked == vec![MARK; marked.len()] && *rest == vec![0; rest.len()];
            assert!(!is_read_only || is_snapshot(), "a snapshot reads wrongly");
        };
        let (is_last, is_ok) = if magic == SIMPLE_REPLY_MAGIC {
            if word == 0 && command == CMD_READ {
                check_data(offset, heard.take(len as usize));
            }
            (true, word == 0)
        } else {
            assert_eq!(magic, STRUCTURED_REPLY_MAGIC);
            let chunk_bytes = number::<4>(heard) as usize;
            let chunk = &mut Reader(heard.take(chunk_bytes));
            match word as u16 {
                _ if chunk.0.len() < chunk_bytes => break,
                REPLY_TYPE_OFFSET_DATA => check_data(number::<8>(chunk), chunk.0),
                REPLY_TYPE_OFFSET_HOLE => {
                    check_data(number::<8>(chunk), &vec![0; number::<4>(chunk) as usize]);
                }
                REPLY_TYPE_BLOCK_STATUS => {
                    let extents = chunk.0[4..].chunks(8).map(|it| number::<4>(&mut Reader(it)));
                    assert!(command == CMD_BLOCK_STATUS && (1..=len).contains(&extents.sum()));
                }
                kind => assert!(matches!(kind, REPLY_TYPE_NONE | REPLY_TYPE_ERROR)),
            }
            ((word >> 16) as u16 & REPLY_FLAG_DONE != 0, word as u16 != REPLY_TYPE_ERROR)
        };
        if is_ok {
            assert!(command <= CMD_BLOCK_STATUS && offset + len <= DISK_BYTES);
            assert!(!is_read_only || !matches!(command, CMD_WRITE | CMD_TRIM | CMD_WRITE_ZEROES));
        }
        finished.extend(is_last.then_some(cookie));
        has_succeeded |= is_ok;
    }
    has_succeeded
}
