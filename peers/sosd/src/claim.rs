//! Who may be writing: the record behind each lease.
//!
//! A client enters its address in a claim before it writes under it. An address leaves the claim
//! only once it is on the blocklist, or by the hand of its own client with nothing in flight. So
//! whoever enters a claim, and blocklists those that it found there, is from then on alone.

use xseg::Fault;

use crate::error::{ATTEMPTS, Failure};
use crate::oid::Oid;
use crate::rados::Connection;
use crate::record::{Magic, Record};

const MAGIC: Magic = *b"ARCHCLAM";

/// The body is one address a line, an empty line, and the subject.
#[derive(Debug)]
pub(crate) struct Claim<'a> {
    record: Record<'a>,
    pub(crate) clients: Vec<String>,
    /// A lease's record. It is empty in a claim that was never stored, and in a named seat.
    pub(crate) subject: Vec<u8>,
}

impl<'a> Claim<'a> {
    pub(crate) async fn read(connection: &'a Connection, oid: &'a Oid) -> Result<Self, Failure> {
        let record = Record::read(connection, oid, MAGIC).await?;
        let (mut rest, mut clients) = (record.body().unwrap_or(b"\n"), Vec::new());
        loop {
            let end = rest.iter().position(|&byte| byte == b'\n').ok_or(Fault::Damaged)?;
            let line = str::from_utf8(&rest[..end]).map_err(|_| Fault::Damaged)?;
            rest = &rest[end + 1..];
            if line.is_empty() {
                return Ok(Self { subject: rest.to_vec(), clients, record });
            }
            clients.push(line.to_owned());
        }
    }

    /// Returns false, and changes nothing, if the claim has changed since it was read.
    pub(crate) async fn store(&self) -> Result<bool, Failure> {
        if self.clients.is_empty() && self.subject.is_empty() {
            return self.record.remove().await;
        }
        let lines = self.clients.iter().flat_map(|client| [client.as_bytes(), b"\n"]);
        let parts: Vec<&[u8]> = lines.chain([b"\n", &self.subject[..]]).collect();
        self.record.replace(&parts.concat()).await
    }

    /// Takes the addresses in `gone` out of the claim called `oid`.
    pub(crate) async fn strike(
        connection: &Connection,
        oid: &Oid,
        gone: &[String],
    ) -> Result<(), Failure> {
        for _ in 0..ATTEMPTS {
            let mut claim = Claim::read(connection, oid).await?;
            let count = claim.clients.len();
            claim.clients.retain(|client| !gone.contains(client));
            if claim.clients.len() == count || claim.store().await? {
                return Ok(());
            }
        }
        Err(Failure::Contended)
    }
}
