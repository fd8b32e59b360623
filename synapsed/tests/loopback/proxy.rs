//! A TCP proxy that cuts, stalls and partitions.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::thread;

#[derive(Default)]
pub(crate) struct Rules {
    pub(crate) upstream: String,
    /// The connection that carries this many more bytes is cut after the last of them.
    pub(crate) cut_after: Option<usize>,
    /// Connections with a lower number hold back their bytes, and the news of their end.
    pub(crate) frozen_below: usize,
    pub(crate) connections: usize,
    closing: bool,
}

#[derive(Default)]
struct Shared {
    rules: Mutex<Rules>,
    changed: Condvar,
}

pub(crate) struct Proxy {
    pub(crate) address: String,
    shared: Arc<Shared>,
}

impl Proxy {
    pub(crate) fn new(upstream: &str) -> Self {
        let socket = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = socket.local_addr().unwrap().to_string();
        let this = Self { address, shared: Arc::default() };
        this.rules().upstream = upstream.to_owned();
        let shared = this.shared.clone();
        thread::spawn(move || {
            for near in socket.incoming().flatten() {
                let mut rules = shared.rules.lock().unwrap();
                if rules.closing {
                    return;
                }
                let Ok(far) = TcpStream::connect(&rules.upstream) else { continue };
                for (from, to) in [(&near, &far), (&far, &near)] {
                    let (from, to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
                    let (shared, number) = (shared.clone(), rules.connections);
                    thread::spawn(move || shared.pump(number, from, to));
                }
                rules.connections += 1;
            }
        });
        this
    }

    /// The rules, to read or to change.
    pub(crate) fn rules(&self) -> MutexGuard<'_, Rules> {
        let rules = self.shared.rules.lock().unwrap();
        self.shared.changed.notify_all();
        rules
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.rules().closing = true;
        // It wakes the thread that accepts.
        let _ = TcpStream::connect(&self.address);
    }
}

impl Shared {
    fn pump(&self, number: usize, mut from: TcpStream, mut to: TcpStream) {
        let _ = to.set_nodelay(true);
        let mut bytes = vec![0; 32 << 10];
        loop {
            let count = from.read(&mut bytes).unwrap_or(0);
            let is_frozen = |rules: &mut Rules| number < rules.frozen_below && !rules.closing;
            let mut rules = self.changed.wait_while(self.rules.lock().unwrap(), is_frozen).unwrap();
            let cut = rules.cut_after.take_if(|left| *left < count);
            rules.cut_after.iter_mut().for_each(|left| *left -= count);
            drop(rules);
            if to.write_all(&bytes[..cut.unwrap_or(count)]).is_err() || count == 0 || cut.is_some()
            {
                // The other direction may have been first.
                let _ = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
                return;
            }
        }
    }
}
