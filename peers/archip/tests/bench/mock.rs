//! A store in memory that notes what it is asked, and can misbehave.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::Duration;

use runtime::Shutdown;
use xseg::{Event, Fault, Namespace, Op, Outcome, PortOptions, Request, Segment};

use crate::support::Host;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Flaw {
    None,
    /// The last byte of each read is wrong.
    FlipsAByte,
    ReadsZeros,
    /// It acknowledges a write of less than 8 KiB, and keeps what it had.
    LosesSmallWrites,
    IsFull,
}

/// A read or write of data: the object's number, and the range in it.
pub(crate) type Access = (Op, u32, u64, u32);

#[derive(Default)]
pub(crate) struct Contents {
    pub(crate) objects: HashMap<String, Vec<u8>>,
    pub(crate) log: Vec<Access>,
    /// How many sectors were written that are mostly zeros.
    pub(crate) hollow_sectors: usize,
}

impl Contents {
    fn serve(&mut self, request: &Request, flaw: Flaw) -> Outcome {
        let (header, object) = (request.header(), request.object());
        let (name, len) = (object.to_string(), header.len as usize);
        let range = header.offset as usize..header.offset as usize + len;
        let is_data = object.namespace() == Namespace::DATA;
        if is_data && matches!(header.op, Op::Read | Op::Write) {
            let number = u32::from_str_radix(&name[name.len() - 8..], 16).unwrap();
            self.log.push((header.op, number, header.offset, header.len));
        }
        match (header.op, if is_data { flaw } else { Flaw::None }) {
            (Op::Write, Flaw::IsFull) => return Err(Fault::NoSpace),
            (Op::Write, Flaw::LosesSmallWrites) if len < 8192 => {}
            (Op::Write, _) => {
                let bytes = self.objects.entry(name).or_default();
                bytes.resize(bytes.len().max(range.end), 0);
                request.data().read(&mut bytes[range.clone()]);
                let zeros = |sector: &[u8]| sector.iter().filter(|&&byte| byte == 0).count();
                self.hollow_sectors +=
                    bytes[range].chunks(512).filter(|it| zeros(it) > 256).count();
            }
            (Op::Read, flaw) => {
                let stored = self.objects.get(&name).filter(|_| flaw != Flaw::ReadsZeros);
                let stored = stored.and_then(|bytes| bytes.get(range.start..)).unwrap_or_default();
                let mut bytes = stored[..len.min(stored.len())].to_vec();
                bytes.resize(len, 0);
                bytes[len - 1] ^= u8::from(flaw == Flaw::FlipsAByte);
                request.data().write(&bytes);
            }
            (Op::Delete, _) => drop(self.objects.remove(&name)),
            (Op::Info, _) => {}
            _ => return Err(Fault::Unsupported),
        }
        Ok(0)
    }
}

/// Serves port `cached` of a new host.
pub(crate) struct Mock {
    pub(crate) host: Host,
    pub(crate) contents: Arc<Mutex<Contents>>,
    stop: Shutdown,
    thread: Option<JoinHandle<()>>,
}

impl Mock {
    pub(crate) fn start(flaw: Flaw) -> Self {
        let (host, stop) = (Host::new(), Shutdown::new());
        let port = Segment::open(host.run_dir()).unwrap().bind("cached", &PortOptions::default());
        let mut endpoint = port.unwrap().endpoint().unwrap();
        stop.register(endpoint.waker());
        let contents = Arc::new(Mutex::new(Contents::default()));
        let (shared, stopped) = (contents.clone(), stop.clone());
        let thread = std::thread::spawn(move || {
            while !stopped.is_requested() {
                while let Some(Event::Request(request)) = endpoint.receive() {
                    let outcome = shared.lock().unwrap().serve(&request, flaw);
                    endpoint.reply(request, outcome);
                }
                endpoint.wait(Duration::from_secs(1));
            }
        });
        Self { host, contents, stop, thread: Some(thread) }
    }

    /// What has been read and written since the last call.
    pub(crate) fn take_log(&self) -> Vec<Access> {
        std::mem::take(&mut self.contents.lock().unwrap().log)
    }
}

impl Drop for Mock {
    fn drop(&mut self) {
        self.stop.request();
        self.thread.take().map(JoinHandle::join);
    }
}
