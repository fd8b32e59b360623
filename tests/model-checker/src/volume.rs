//! A volume or snapshot as the operator knows it: a name, a model, and perhaps a client.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::thread::JoinHandle;

use anyhow::{Context, Result, anyhow};
use nbd_client::{Client, Request};
use parking_lot::{Mutex, MutexGuard};

use crate::client::{DEPTH, Guest, Order, Shared};
use crate::model::Model;
use crate::sector;

/// Short enough that many reads of a sweep meet in one object.
const SWEEP_SECTORS: usize = 32;

pub(crate) struct Volume {
    pub(crate) name: String,
    /// The name of its export's socket file. If it has one, the server's clients connect there.
    pub(crate) export: Option<String>,
    pub(crate) shared: Arc<Mutex<Shared>>,
    client: Option<JoinHandle<Result<()>>>,
}

impl Volume {
    pub(crate) fn new(name: String, model: Model) -> Self {
        let mut shared = Shared::default();
        (shared.end, shared.model) = (model.len(), model);
        Self { name, export: None, shared: Arc::new(Mutex::new(shared)), client: None }
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, Shared> {
        self.shared.lock()
    }

    pub(crate) fn has_client(&self) -> bool {
        self.client.is_some()
    }

    pub(crate) fn start_client(&mut self, guest: Guest) {
        let mut shared = self.shared.lock();
        (shared.order, shared.excuses, shared.works_like_a_database) = Default::default();
        self.client = Some(std::thread::spawn(|| guest.run()));
    }

    /// Gives the client its last order, and waits for its end.
    pub(crate) fn end_client(&mut self, order: Order) -> Result<()> {
        self.lock().order = order;
        self.join_client()
    }

    /// Fails if the client has found a fault.
    pub(crate) fn check_client(&mut self) -> Result<()> {
        let has_ended = self.client.as_ref().is_some_and(JoinHandle::is_finished);
        if has_ended { self.join_client() } else { Ok(()) }
    }

    fn join_client(&mut self) -> Result<()> {
        let Some(client) = self.client.take() else { return Ok(()) };
        let result = client.join().unwrap_or_else(|_| Err(anyhow!("the checker panicked")));
        result.with_context(|| format!("the client of {}", self.name))
    }

    /// Writes once, with no flush. The volume must have no client.
    pub(crate) fn write(&self, connection: &mut Client, sectors: Range<usize>) -> Result<()> {
        let value = sector::new_value();
        self.lock().model.begin_change(sectors.clone(), value);
        let payload = sector::encode(value, sectors.clone());
        let written = connection.write(sector::extent(&sectors).0, &payload);
        written.with_context(|| format!("writing sectors {sectors:?} of {}", self.name))?;
        self.lock().model.acknowledge(sectors, value, false);
        Ok(())
    }

    /// Reads every sector after a lost host, and checks that they are all from one moment.
    pub(crate) fn check_moment(&self, mut connection: Client) -> Result<()> {
        let end = self.lock().model.len();
        let (offset, len) = sector::extent(&(0..end));
        let data = connection.read(offset, len)?;
        connection.disconnect()?;
        let sectors = data.chunks(sector::BYTES).enumerate();
        let values = sectors.map(|(index, bytes)| sector::decode(index, bytes));
        self.lock().model.lose_host(&values.collect::<Result<Vec<_>>>()?)
    }

    /// Reads and checks every sector.
    pub(crate) fn sweep(&self, mut connection: Client) -> Result<()> {
        let end = self.lock().model.len();
        let (mut starts, mut reads) = ((0..end).step_by(SWEEP_SECTORS), HashMap::new());
        loop {
            for start in starts.by_ref().take(DEPTH - reads.len()) {
                let sectors = start..end.min(start + SWEEP_SECTORS);
                let (offset, len) = sector::extent(&sectors);
                let read = self.lock().model.observe(sectors);
                reads.insert(connection.send(Request::read(offset, len))?, read);
            }
            if reads.is_empty() {
                return Ok(connection.disconnect().map(drop)?);
            }
            let reply = connection.receive();
            let reply = reply.with_context(|| format!("with {} reads out", reads.len()))?.ok()?;
            let read = reads.remove(&reply.cookie).expect("the read was sent");
            self.lock().model.check(read, &reply.data)?;
        }
    }
}
