//! Opening a store.

use std::sync::Arc;

use rustix::rand::{GetRandomFlags, getrandom};
use xseg::Fault;

use crate::error::{ATTEMPTS, Failure};
use crate::location::Location;
use crate::oid::Oid;
use crate::rados::{Config, Connection};
use crate::record::{Magic, Record};
use crate::wait::Bell;
use crate::{Error, Problem, check};

const MAGIC: Magic = *b"ARCHSTOR";

/// A connection to a namespace whose header has been checked. Many hosts may have it open.
#[derive(Debug)]
pub struct Store {
    pub(crate) location: Location,
    pub(crate) connection: Arc<Connection>,
    identity: u64,
}

impl Store {
    /// Opens `rados://POOL[/NAMESPACE]` for writing, first creating a store there if there is
    /// none. The pool must exist. Hosts that start together get the same store.
    ///
    /// The cluster and the user are those of `CEPH_CONF` and `CEPH_ARGS`. Each step fails after
    /// ten seconds, or after `client_mount_timeout` if the configuration sets that.
    pub fn open(url: impl AsRef<str>) -> Result<Self, Error> {
        let (location, connection) = reach(url.as_ref())?;
        // Better now than after a crash, when it is needed.
        let asker = connection.clone();
        let asked = async { Ok(connection.bell.offload(move || asker.may_blocklist()).await??) };
        patiently(&connection, asked)
            .map_err(Error::of("blocklist other clients of", &location))?;
        let identity = patiently(&connection, establish(&connection, &location));
        let identity = identity.map_err(Error::of("open", &location))?;
        Ok(Self { location, connection, identity })
    }

    /// Like [`open`](Self::open), but writes nothing. If there is no store, that is
    /// [`Error::NoStore`].
    pub fn open_existing(url: impl AsRef<str>) -> Result<Self, Error> {
        let (location, connection) = reach(url.as_ref())?;
        let identity = patiently(&connection, read_identity(&connection));
        let identity = identity.map_err(Error::of("open", &location))?;
        let identity = identity.ok_or_else(|| Error::NoStore(location.to_string()))?;
        Ok(Self { location, connection, identity })
    }

    /// A random number, never 0, that the store got when it was created.
    pub fn identity(&self) -> u64 {
        self.identity
    }

    /// Lists what is wrong with the leases, the index and the objects' names. It changes nothing,
    /// and leaves the objects' bytes to Ceph's scrubbing. It lists the pool, so it takes as long
    /// as `rados ls`.
    pub fn check(&self) -> Vec<Problem> {
        check::check(&self.connection, &self.location)
    }
}

/// Blocks until `step` ends, or the configured time has passed.
pub(crate) fn patiently<T>(
    connection: &Connection,
    step: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    connection.bell.block_on(connection.config.timeout, step)?
}

fn reach(url: &str) -> Result<(Location, Arc<Connection>), Error> {
    let (location, config) = (Location::parse(url)?, Config::read()?);
    let bell = Bell::new().map_err(Error::of("open", &location))?;
    let (timeout, monitors) = (config.timeout, config.monitors());
    let connected = bell.block_on(timeout, connect(config, &location, &bell));
    Ok((location, connected.map_err(|_| Error::Unreachable(monitors))??))
}

pub(crate) async fn connect(
    config: Config,
    location: &Location,
    bell: &Arc<Bell>,
) -> Result<Arc<Connection>, Error> {
    let (there, its_bell) = (location.clone(), bell.clone());
    let opened = bell.offload(move || Connection::open(config, &there, its_bell)).await;
    opened.map_err(Error::of("open", location))?.map(Arc::new)
}

fn identity_in(header: &Record<'_>) -> Result<Option<u64>, Failure> {
    let Some(body) = header.body() else { return Ok(None) };
    let identity = body.try_into().map(u64::from_le_bytes).ok().filter(|&identity| identity != 0);
    Ok(Some(identity.ok_or(Fault::Damaged)?))
}

pub(crate) async fn read_identity(connection: &Connection) -> Result<Option<u64>, Failure> {
    identity_in(&Record::read(connection, &Oid::header(), MAGIC).await?)
}

async fn establish(connection: &Connection, location: &Location) -> Result<u64, Failure> {
    let oid = Oid::header();
    for _ in 0..ATTEMPTS {
        let header = Record::read(connection, &oid, MAGIC).await?;
        if let Some(identity) = identity_in(&header)? {
            return Ok(identity);
        }
        let mut random = [0; 8];
        getrandom(&mut random, GetRandomFlags::empty())?;
        if header.replace(&u64::from_le_bytes(random).max(1).to_le_bytes()).await? {
            tracing::info!("created a new, empty store in {location}");
        }
    }
    Err(Failure::Contended)
}
