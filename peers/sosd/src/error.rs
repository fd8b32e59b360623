//! What can go wrong with a store, and with one request.

use std::io;

use rustix::io::Errno;
use xseg::Fault;

use crate::location::Location;
use crate::rados::Config;

/// How often a compare-and-swap is tried. Each failure means that another writer has succeeded.
pub(crate) const ATTEMPTS: usize = 1000;

/// Why a store cannot be opened or served.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The URL is malformed.
    #[error("{0:?} is no RADOS store; write rados://POOL or rados://POOL/NAMESPACE")]
    BadUrl(String),
    /// librados is missing or too old.
    #[error(
        "cannot load librados: {0}; install librados2 from Ceph 16 or later, \
         or set ARCHIP_LIBRADOS to its path"
    )]
    Library(String),
    /// Ceph's configuration is missing or wrong.
    #[error("bad Ceph configuration: {0}; check CEPH_CONF and CEPH_ARGS")]
    Config(String),
    /// None of these monitors answered.
    #[error("no Ceph monitor answers at {0}; check that the cluster is up, and its mon_host")]
    Unreachable(String),
    /// There is no key for this user, or the monitors refuse it.
    #[error(
        "the key of Ceph user {0} is missing or refused; \
         set CEPH_ARGS to \"--id USER --keyring FILE\""
    )]
    Key(String),
    /// The cluster has no such pool.
    #[error("there is no pool {0:?}; create it with `ceph osd pool create`, or name another")]
    NoPool(String),
    /// The pool is erasure-coded, and takes only appends.
    #[error("the pool of store {0} allows no overwrites; use a replicated pool")]
    NoOverwrites(String),
    /// The user lacks a capability.
    #[error(
        "the Ceph user may not {action} store {url}; \
         it needs mon 'profile rbd', and osd 'allow rw' on the pool"
    )]
    Denied {
        /// What was being done.
        action: &'static str,
        /// The store.
        url: String,
    },
    /// The monitors answered, but then the cluster fell silent.
    #[error("cannot {action} store {url}: the cluster does not answer; see `ceph status`")]
    Stalled {
        /// What was being done.
        action: &'static str,
        /// The store.
        url: String,
    },
    /// Anything else that librados or the system reported.
    #[error("cannot {action} store {url}: {cause}")]
    Io {
        /// What was being done.
        action: &'static str,
        /// The store.
        url: String,
        /// The answer.
        cause: io::Error,
    },
    /// No store has been created there.
    #[error("there is no store in {0}; check the pool and the namespace")]
    NoStore(String),
    /// The header, or the record of seats, has the wrong magic number, length or checksum.
    #[error("the header of store {0}, or a seat in it, is damaged; restore it from a backup")]
    Damaged(String),
    /// A later release wrote the store.
    #[error("store {url} has the newer format version {version}; upgrade this program")]
    NewerVersion {
        /// The store.
        url: String,
        /// The version in its header.
        version: u32,
    },
    /// The port cannot be bound.
    #[error(transparent)]
    Port(#[from] xseg::Error),
}

impl Error {
    /// Words a failure to `action` the store at `location`.
    pub(crate) fn of<F: Into<Failure>>(
        action: &'static str,
        location: &Location,
    ) -> impl Fn(F) -> Self {
        move |failure| {
            let url = location.to_string();
            let failure = failure.into();
            match failure {
                Failure::NewerVersion(version) => Self::NewerVersion { url, version },
                Failure::Refused(_) => Self::Damaged(url),
                Failure::System(Errno::TIMEDOUT) => Self::Stalled { action, url },
                Failure::System(Errno::PERM | Errno::ACCESS) => Self::Denied { action, url },
                Failure::System(errno) => Self::Io { action, url, cause: errno.into() },
                Failure::Contended | Failure::Hounded | Failure::Crowded => {
                    Self::Io { action, url, cause: io::Error::other(failure) }
                }
            }
        }
    }

    pub(crate) fn of_connect(config: &Config, errno: Errno) -> Self {
        match errno {
            Errno::TIMEDOUT => Self::Unreachable(config.monitors()),
            Errno::NOENT | Errno::PERM | Errno::ACCESS | Errno::NOTSUP | Errno::IO => {
                Self::Key(config.user.clone())
            }
            _ => Self::Config(format!("cannot connect to {}: {errno}", config.monitors())),
        }
    }
}

/// Why a request failed, with the detail that a [`Fault`] has no room for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Failure {
    #[error(transparent)]
    Refused(#[from] Fault),
    #[error("a record has the newer format version {0}")]
    NewerVersion(u32),
    #[error("other writers changed the object at each of {ATTEMPTS} attempts")]
    Contended,
    #[error("each new connection is blocklisted again; another server keeps claiming this lease")]
    Hounded,
    #[error("too many servers use the store for their addresses to fit in one record")]
    Crowded,
    #[error(transparent)]
    System(#[from] Errno),
}

impl From<Failure> for Fault {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Refused(fault) => fault,
            Failure::NewerVersion(_) => Self::Damaged,
            Failure::System(Errno::NOSPC | Errno::DQUOT) => Self::NoSpace,
            Failure::System(Errno::PERM | Errno::ACCESS) => Self::Denied,
            Failure::System(_) | Failure::Contended | Failure::Hounded | Failure::Crowded => {
                Self::Io
            }
        }
    }
}
