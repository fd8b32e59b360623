//! Answering a handshake's lookups from the volumes.

use vlmcd::{Disk, Pending, VolumeInfo, Volumes};
use xseg::Waker;

use crate::protocol::handshake::{Found, Lookup, Reason, Refusal};

/// An answer, with the disk if the lookup opened one.
pub(crate) type Outcome = Result<(Found, Option<Disk>), Refusal>;

/// A lookup under way.
#[derive(Debug)]
pub(crate) enum Search {
    List(Pending<Vec<VolumeInfo>>),
    /// For the default export, and then to describe or open it.
    Default(Pending<Vec<VolumeInfo>>, fn(String) -> Lookup),
    Describe(Pending<VolumeInfo>),
    Open(Pending<Disk>),
}

#[derive(Debug)]
pub(crate) struct Exports {
    pub(crate) volumes: Volumes,
    /// The gateway's own, for when an answer comes.
    pub(crate) waker: Waker,
}

impl Exports {
    pub(crate) fn start(&self, lookup: &Lookup) -> Search {
        let list = || self.watch(self.volumes.list());
        match lookup {
            Lookup::List => Search::List(list()),
            Lookup::Describe(name) if name.is_empty() => Search::Default(list(), Lookup::Describe),
            Lookup::Open(name) if name.is_empty() => Search::Default(list(), Lookup::Open),
            Lookup::Describe(name) => Search::Describe(self.watch(self.volumes.info(name))),
            Lookup::Open(name) => Search::Open(self.watch(self.volumes.open(name))),
        }
    }

    fn watch<T>(&self, pending: Pending<T>) -> Pending<T> {
        pending.notify(self.waker.clone());
        pending
    }

    pub(crate) fn poll(&self, search: &mut Search) -> Option<Outcome> {
        Some(match search {
            Search::List(list) => take(list)?.map(|list| {
                (Found::Names(list.into_iter().map(|volume| volume.name).collect()), None)
            }),
            Search::Default(list, then) => match take(list)?.and_then(default_name) {
                Ok(name) => {
                    *search = self.start(&then(name));
                    return None;
                }
                Err(refusal) => Err(refusal),
            },
            Search::Describe(info) => {
                take(info)?.map(|VolumeInfo { name, size_bytes, read_only, .. }| {
                    (Found::Export { name, size_bytes, read_only }, None)
                })
            }
            Search::Open(disk) => take(disk)?.map(|disk| {
                let (name, size_bytes, read_only) = (disk.name(), disk.size(), disk.is_read_only());
                (Found::Export { name, size_bytes, read_only }, Some(disk))
            }),
        })
    }
}

fn take<T>(pending: &Pending<T>) -> Option<Result<T, Refusal>> {
    Some(pending.try_take()?.map_err(|error| {
        let reason = match error {
            vlmcd::Error::Stopping => Reason::Shutdown,
            vlmcd::Error::Held { .. } => Reason::Policy,
            _ => Reason::Unknown,
        };
        // Some clients show their user nothing of the message.
        if !matches!(error, vlmcd::Error::NotFound(_) | vlmcd::Error::BadName(_)) {
            tracing::warn!("refused an NBD client: {error}");
        }
        Refusal::new(reason, error.to_string())
    }))
}

/// The only volume. Snapshots do not count, so that taking one breaks no client's URI.
fn default_name(mut list: Vec<VolumeInfo>) -> Result<String, Refusal> {
    list.retain(|volume| !volume.read_only);
    match <[_; 1]>::try_from(list) {
        Ok([only]) => Ok(only.name),
        Err(list) => {
            let message = format!("name an export: the server has {} volumes", list.len());
            Err(Refusal::new(Reason::Unknown, message))
        }
    }
}
