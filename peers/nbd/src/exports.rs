//! Answering a handshake's lookups from the volumes.

use vlmcd::{Attachment, Disk, Error, Inquiries, Pending, VolumeInfo, Volumes};
use xseg::Waker;

use crate::protocol::handshake::{Found, Lookup, Reason, Refusal};

/// An answer, with the attached client if the lookup opened a volume.
pub(crate) type Outcome = Result<(Found, Option<Attachment>), Refusal>;

/// A lookup under way.
#[derive(Debug)]
pub(crate) enum Search {
    List(Pending<Vec<VolumeInfo>>),
    Describe(Pending<VolumeInfo>),
    Open(Pending<Disk>),
    /// The volume is open, and the client waits for those that are leaving it.
    Admit(Option<Attachment>),
}

impl Search {
    /// The refusal for a lookup that has taken too long.
    pub(crate) fn timeout(&self) -> Refusal {
        refuse_and_log(match self {
            Self::Admit(_) => "the store has yet to take an earlier client's changes; try again",
            _ => "the store does not answer",
        })
    }
}

#[derive(Debug)]
pub(crate) struct Exports {
    volumes: Volumes,
    /// The gateway's own, for when an answer comes.
    waker: Waker,
    pub(crate) inquiries: Inquiries,
}

impl Exports {
    pub(crate) fn new(volumes: &Volumes, waker: Waker) -> Self {
        Self { volumes: volumes.clone(), inquiries: Inquiries::new(waker.clone()), waker }
    }

    /// The volumes know which one the empty name stands for.
    pub(crate) fn start(&self, lookup: &Lookup) -> Search {
        match lookup {
            Lookup::List => Search::List(self.watch(self.volumes.list())),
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
            Search::Describe(info) => {
                take(info)?.map(|VolumeInfo { name, size_bytes, read_only, .. }| {
                    (Found::Export { name, size_bytes, read_only }, None)
                })
            }
            Search::Open(disk) => match take(disk)? {
                Ok(disk) => {
                    *search = Search::Admit(Some(Attachment::new(disk, &self.inquiries)));
                    return self.poll(search);
                }
                Err(refusal) => Err(refusal),
            },
            Search::Admit(client) => {
                let client = client.take_if(|client| client.may_read())?;
                let disk = client.disk();
                let (name, size_bytes, read_only) = (disk.name(), disk.size(), disk.is_read_only());
                Ok((Found::Export { name, size_bytes, read_only }, Some(client)))
            }
        })
    }
}

fn take<T>(pending: &Pending<T>) -> Option<Result<T, Refusal>> {
    Some(pending.try_take()?.map_err(|error| match error {
        Error::NotFound(_) | Error::BadName(_) | Error::NoDefault(_) | Error::DefaultRemoved => {
            Refusal::new(Reason::Unknown, error.to_string())
        }
        Error::Stopping => Refusal::new(Reason::Shutdown, error.to_string()),
        _ => refuse_and_log(&error.to_string()),
    }))
}

/// The protocol has no reply for a server that fails. Clients read `ERR_UNKNOWN` as "no such
/// export", which invites a script to create the volume anew, so `ERR_POLICY` stands in.
fn refuse_and_log(cause: &str) -> Refusal {
    // Some clients show their user nothing of the message, and `EXPORT_NAME` cannot carry one.
    tracing::warn!("refused an NBD client: {cause}");
    Refusal::new(Reason::Policy, cause)
}
