//! Seats: which connection serves each port of each run directory.
//!
//! A seat covers the writes that no lease does. A sosd that starts puts the last occupant of its
//! seat on the blocklist. All of a store's seats are one record, so that those of run directories
//! that were lost can be found and dropped.

use std::io;
use std::path::Path;
use std::sync::Arc;

use siphasher::sip::SipHasher24;
use xseg::Fault;

use crate::claim::Claim;
use crate::error::{ATTEMPTS, Failure};
use crate::oid::Oid;
use crate::rados::Connection;
use crate::record::{Magic, Record};

const MAGIC: Magic = *b"ARCHSEAT";
/// From this many seats on, each start takes the oldest away. An occupant that still runs then
/// connects again, and gets the newest seat.
const MAX_SEATS: usize = 512;
/// More than the one seat that a start adds, so that the table shrinks back to its limit.
const EVICTIONS_PER_START: usize = 2;

/// The name of one port of one run directory. Twin hosts have different ones.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Seat(String);

/// The body has two lines for each seat, oldest first: the occupant's address, and the seat.
struct Table<'a> {
    record: Record<'a>,
    rows: Vec<(String, Seat)>,
}

impl<'a> Table<'a> {
    async fn read(connection: &'a Connection, oid: &'a Oid) -> Result<Self, Failure> {
        let record = Record::read(connection, oid, MAGIC).await?;
        let text = str::from_utf8(record.body().unwrap_or_default()).or(Err(Fault::Damaged))?;
        let lines: Vec<_> = text.lines().collect();
        let (pairs, []) = lines.as_chunks() else { return Err(Fault::Damaged.into()) };
        let rows = pairs.iter().map(|&[address, seat]| (address.into(), Seat(seat.into())));
        Ok(Self { rows: rows.collect(), record })
    }

    /// Returns false, and changes nothing, if the table has changed since it was read.
    async fn store(&self) -> Result<bool, Failure> {
        if self.rows.is_empty() {
            return self.record.remove().await;
        }
        let lines = self.rows.iter().flat_map(|(address, seat)| [address, "\n", &seat.0, "\n"]);
        self.record.replace(lines.collect::<String>().as_bytes()).await
    }
}

impl Seat {
    pub(crate) fn of(run_dir: &Path, port: &str) -> io::Result<Self> {
        let name = format!("{}:{port}", lease::instance_name(run_dir)?);
        Ok(Self(format!("{:016x}", SipHasher24::new().hash(name.as_bytes()))))
    }

    /// Takes the seat at a start, and returns the addresses that it has put on the blocklist. No
    /// write of an earlier occupant can take effect afterwards.
    pub(crate) async fn take(&self, connection: &Arc<Connection>) -> Result<Vec<String>, Failure> {
        let oid = Oid::seats();
        let rows = Table::read(connection, &oid).await?.rows;
        let (mine, others): (Vec<_>, Vec<_>) = rows.into_iter().partition(|row| row.1 == *self);
        let excess = (others.len() + 1).saturating_sub(MAX_SEATS).min(EVICTIONS_PER_START);
        let ousted = mine.into_iter().chain(others.into_iter().take(excess));
        self.take_from(connection, ousted.map(|(address, _)| address).collect()).await
    }

    /// Puts `ousted` on the blocklist and out of the table, takes the seat, and returns them.
    pub(crate) async fn take_from(
        &self,
        connection: &Arc<Connection>,
        ousted: Vec<String>,
    ) -> Result<Vec<String>, Failure> {
        connection.shut_out(&ousted).await?;
        edit(connection, |rows| {
            rows.retain(|(address, _)| !ousted.contains(address));
            rows.push((connection.address.clone(), self.clone()));
        })
        .await?;
        Ok(ousted)
    }
}

/// Gives up the seat of `connection`, which has nothing in flight and sends nothing afterwards.
pub(crate) async fn leave(connection: &Connection) -> Result<(), Failure> {
    edit(connection, |rows| rows.retain(|(address, _)| *address != connection.address)).await
}

/// Fails if the table cannot be read.
pub(crate) async fn verify(connection: &Connection) -> Result<(), Failure> {
    Table::read(connection, &Oid::seats()).await.map(drop)
}

/// Shuts out whoever is in `oid`, a seat of the first release: a claim named after a host, a path
/// and a port.
pub(crate) async fn clear_named(connection: &Arc<Connection>, oid: &Oid) -> Result<(), Failure> {
    let occupants = Claim::read(connection, oid).await?.clients;
    if occupants.is_empty() {
        return Ok(());
    }
    connection.shut_out(&occupants).await?;
    Claim::strike(connection, oid, &occupants).await
}

async fn edit(
    connection: &Connection,
    change: impl Fn(&mut Vec<(String, Seat)>),
) -> Result<(), Failure> {
    let oid = Oid::seats();
    for _ in 0..ATTEMPTS {
        let mut table = Table::read(connection, &oid).await?;
        let before = table.rows.clone();
        change(&mut table.rows);
        if table.rows == before || table.store().await? {
            return Ok(());
        }
    }
    Err(Failure::Contended)
}
