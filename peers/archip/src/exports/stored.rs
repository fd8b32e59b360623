//! The object in the store that lists one server's exports.
//!
//! It is a frame whose body is a token for compare-and-swap, and then JSON. The swap keeps a request
//! that was given up on from replacing a later list.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use frame::Format;
use parking_lot::Mutex;
use runtime::Client;
use serde::{Deserialize, Serialize};
use siphasher::sip::SipHasher24;
use xseg::view::Swap;
use xseg::{Fault, Header, MAX_DATA_BYTES, Namespace, ObjectName, Op, PortId, Segment};

use super::export::Record;
use crate::probe::Probe;

const FORMAT: Format = Format::with_leading_checksum(*b"ARCHEXPT", 1);
const TOKEN_OFFSET: usize = FORMAT.body_offset();
const TOKEN_BYTES: usize = size_of::<u64>();
const PORT: &str = "exports";

#[derive(Serialize, Deserialize)]
struct Contents {
    /// The host and run directory, for whoever looks at the object.
    site: String,
    exports: Vec<Record>,
}

pub(crate) struct StoredList {
    segment: Segment,
    /// For the first load, this is the probe's, so that a server with no exports needs no other port.
    /// Later calls must not use that one: `status` would wait for the store with them.
    client: Option<Arc<Mutex<Client>>>,
    has_own_client: bool,
    target: PortId,
    site: String,
    name: String,
}

impl StoredList {
    /// The list of the server that holds leases as `holder`. That is a site, an `@` and an instance,
    /// and only the instance changes at a reboot.
    pub(crate) fn new(probe: &Probe, holder: &str) -> Self {
        let site = holder.rsplit_once('@').map_or(holder, |(site, _)| site).to_owned();
        let name = format!("exports.{:016x}.list", SipHasher24::new().hash(site.as_bytes()));
        let (segment, client) = (probe.segment.clone(), Some(probe.client.clone()));
        Self { segment, client, has_own_client: false, target: probe.target(), site, name }
    }

    fn call(
        &mut self,
        header: Header,
        payload: &[u8],
        limit: Duration,
    ) -> anyhow::Result<runtime::Answer> {
        let object = ObjectName::new(Namespace::MAPS, self.name.as_bytes())?;
        let client = match &self.client {
            Some(client) => client,
            None => {
                let own = Client::new(&self.segment, PORT)?;
                self.has_own_client = true;
                self.client.insert(Arc::new(Mutex::new(own)))
            }
        };
        let answer =
            client.lock().call(self.target, header, &object, payload, Instant::now() + limit);
        answer.ok().with_context(|| format!("the store has not answered for {limit:?}"))
    }

    fn read(&mut self, offset: usize, len: usize, limit: Duration) -> anyhow::Result<Vec<u8>> {
        let answer =
            self.call(Header::new(Op::Read).range(offset as u64, len as u32), &[], limit)?;
        Ok(answer.outcome.map(|_| answer.buffer)?)
    }

    /// Reads the list, and waits up to `limit` for each answer.
    pub(super) fn load(&mut self, limit: Duration) -> anyhow::Result<Vec<Record>> {
        let loaded = self.read_list(limit);
        self.client.take_if(|_| !self.has_own_client);
        loaded
    }

    fn read_list(&mut self, limit: Duration) -> anyhow::Result<Vec<Record>> {
        let len = match self.call(Header::new(Op::Info), &[], limit)?.outcome {
            Err(Fault::NotFound) => return Ok(Vec::new()),
            size => size?.min(MAX_DATA_BYTES as u64) as usize,
        };
        let (bytes, name) = (self.read(0, len, limit)?, &self.name);
        let body = match FORMAT.decode(&bytes) {
            Err(frame::Error::NewerVersion(version)) => {
                bail!("their list has format version {version}, newer than this build's; upgrade")
            }
            body => body.ok().and_then(|body| body.get(TOKEN_BYTES..)),
        };
        let contents = body.and_then(|json| serde_json::from_slice::<Contents>(json).ok());
        contents.map(|contents| contents.exports).with_context(|| {
            format!(
                "their list is damaged; delete object {name} of namespace 1, and add them again"
            )
        })
    }

    /// Replaces the list.
    pub(super) fn save(&mut self, exports: Vec<Record>, limit: Duration) -> anyhow::Result<()> {
        let json = serde_json::to_vec(&Contents { site: self.site.clone(), exports })?;
        let bytes = FORMAT.encode(&[&fastrand::u64(1..).to_le_bytes(), &json[..]].concat());
        ensure!(bytes.len() <= MAX_DATA_BYTES, "the list is too long");
        loop {
            let token = self.read(TOKEN_OFFSET, TOKEN_BYTES, limit)?;
            let token =
                u64::from_le_bytes(*token.first_chunk().context("the answer is too short")?);
            let swap = Swap::new(bytes.len() as u32, TOKEN_OFFSET as u64, token).header();
            match self.call(swap, &bytes, limit)?.outcome {
                Err(Fault::Conflict) => {}
                outcome => return Ok(outcome.map(drop)?),
            }
        }
    }
}
