//! Answering a handshake's questions about exports, by asking vlmcd about its volumes.

use vlmcd::{
    Attachment, Baseline, Disk, Error, Inquiries, Pending, VolumeInfo, Volumes, name_of_id,
};
use xseg::Waker;

use crate::protocol::handshake::{Found, Lookup};
use crate::protocol::refusal::{Reason, Refusal};
use crate::scope::Export;

pub(crate) type LookupResult = Result<(Found, Option<Obtained>), Refusal>;

/// What a lookup gives beside its answer.
#[derive(Debug)]
pub(crate) enum Obtained {
    Attachment(Attachment),
    /// A snapshot's map, and the id of the volume that it can be compared with.
    Baseline(Baseline, u64),
}

/// A lookup that has not completed.
#[derive(Debug)]
pub(crate) enum PendingLookup {
    List(Pending<Vec<VolumeInfo>>),
    Describe(Pending<VolumeInfo>),
    /// No volume can have the name. This is the message.
    Unknown(String),
    /// The client may reach one volume only, whose present name decides the lookup.
    Identify(Pending<VolumeInfo>, Lookup),
    /// The export that is to be compared with the snapshot of this name.
    IdentifyToCompare(Pending<VolumeInfo>, String),
    Compare(Pending<Baseline>, String, u64),
    Open(Pending<Disk>),
    /// The volume is open, and the new client waits for the clients that are leaving it.
    AwaitAdmission(Option<Attachment>),
}

impl PendingLookup {
    /// The refusal for a lookup that has taken too long.
    pub(crate) fn timeout(&self) -> Refusal {
        refuse_and_log(match self {
            Self::AwaitAdmission(_) => {
                "the store has yet to take an earlier client's changes; try again"
            }
            _ => "the store does not answer",
        })
    }
}

#[derive(Debug)]
pub(crate) struct Exports {
    volumes: Volumes,
    /// Wakes the gateway when a lookup completes.
    waker: Waker,
    inquiries: Inquiries,
}

impl Exports {
    pub(crate) fn new(volumes: &Volumes, waker: Waker) -> Self {
        Self { volumes: volumes.clone(), inquiries: Inquiries::new(waker.clone()), waker }
    }

    /// Whether any of the gateway's clients has been asked about by a volume's new client, or has
    /// been admitted to its volume, since the last call.
    #[inline]
    pub(crate) fn take_inquiries(&self) -> bool {
        self.inquiries.take()
    }

    /// Starts a lookup, for a client that may reach `only` one export, or else every volume. vlmcd
    /// resolves the empty name to the default volume.
    pub(crate) fn start(&self, lookup: &Lookup, only: Option<&Export>) -> PendingLookup {
        let Some(export) = only else {
            return match lookup {
                // vlmcd would take such a name for an id.
                Lookup::Describe(name)
                | Lookup::Open(name)
                | Lookup::Compare { export: name, .. }
                    if name.starts_with('/') =>
                {
                    PendingLookup::Unknown(Error::NotFound(name.clone()).to_string())
                }
                Lookup::List => PendingLookup::List(self.wake_when_done(self.volumes.list())),
                Lookup::Describe(name) => {
                    PendingLookup::Describe(self.wake_when_done(self.volumes.info(name)))
                }
                Lookup::Open(name) => self.open(name),
                Lookup::Compare { export, snapshot } => {
                    let info = self.wake_when_done(self.volumes.info(export));
                    PendingLookup::IdentifyToCompare(info, snapshot.clone())
                }
            };
        };
        let volume = name_of_id(export.id);
        match lookup {
            Lookup::Open(name) if is_alias(name, export) => self.open(&volume),
            _ => PendingLookup::Identify(
                self.wake_when_done(self.volumes.info(&volume)),
                lookup.clone(),
            ),
        }
    }

    fn open(&self, name: &str) -> PendingLookup {
        PendingLookup::Open(self.wake_when_done(self.volumes.open(name)))
    }

    fn wake_when_done<T>(&self, pending: Pending<T>) -> Pending<T> {
        pending.notify(self.waker.clone());
        pending
    }

    /// Advances a lookup, and returns its result once it has completed. `only` is as at its start.
    pub(crate) fn poll(
        &self,
        pending: &mut PendingLookup,
        only: Option<&Export>,
    ) -> Option<LookupResult> {
        let is_kept_from_writing = only.is_some_and(|export| export.read_only);
        let describe = |VolumeInfo { name, size_bytes, read_only, .. }| {
            (Found::Export { name, size_bytes, read_only: read_only || is_kept_from_writing }, None)
        };
        Some(match pending {
            PendingLookup::List(list) => take_result(list)?.map(|list| {
                (Found::Names(list.into_iter().map(|volume| volume.name).collect()), None)
            }),
            PendingLookup::Unknown(message) => Err(Refusal::new(Reason::Unknown, &**message)),
            PendingLookup::Describe(info) => take_result(info)?.map(describe),
            PendingLookup::Identify(info, lookup) => match (take_result(info)?, lookup) {
                (Err(refusal), _) => Err(refusal),
                (Ok(volume), Lookup::List) => Ok((Found::Names(vec![volume.name]), None)),
                (Ok(volume), Lookup::Describe(name) | Lookup::Open(name))
                    if *name != volume.name && !only.is_some_and(|it| is_alias(name, it)) =>
                {
                    let message = format!("this socket has only the export {:?}", volume.name);
                    Err(Refusal::new(Reason::Unknown, message))
                }
                // Such a client may not learn of any snapshot.
                (Ok(_), Lookup::Compare { .. }) => Ok((Found::Snapshot(None), None)),
                (Ok(volume), Lookup::Describe(_)) => Ok(describe(volume)),
                (Ok(volume), Lookup::Open(_)) => {
                    *pending = self.open(&name_of_id(volume.id));
                    return self.poll(pending, only);
                }
            },
            PendingLookup::IdentifyToCompare(info, snapshot) => match take_result(info)? {
                Ok(volume) => {
                    let baseline = self.wake_when_done(self.volumes.baseline(snapshot, volume.id));
                    *pending = PendingLookup::Compare(baseline, snapshot.clone(), volume.id);
                    return self.poll(pending, only);
                }
                Err(refusal) => Err(refusal),
            },
            PendingLookup::Compare(baseline, snapshot, id) => match baseline.try_take()? {
                Ok(baseline) => Ok((
                    Found::Snapshot(Some(snapshot.clone())),
                    Some(Obtained::Baseline(baseline, *id)),
                )),
                // The protocol has a context that does not exist left out of the answer.
                Err(why @ (Error::NotFound(_) | Error::NotSnapshot(_) | Error::Unrelated(..))) => {
                    tracing::info!("an NBD client gets no list of changes: {why}");
                    Ok((Found::Snapshot(None), None))
                }
                Err(error) => Err(refusal_for(&error)),
            },
            PendingLookup::Open(disk) => match take_result(disk)? {
                Ok(disk) => {
                    if is_kept_from_writing {
                        disk.forbid_changes();
                    }
                    *pending =
                        PendingLookup::AwaitAdmission(Some(Attachment::new(disk, &self.inquiries)));
                    return self.poll(pending, only);
                }
                Err(refusal) => Err(refusal),
            },
            PendingLookup::AwaitAdmission(attachment) => {
                let attachment = attachment.take_if(|attachment| attachment.may_read())?;
                let disk = attachment.disk();
                let (name, size_bytes, read_only) = (disk.name(), disk.size(), disk.is_read_only());
                Ok((
                    Found::Export { name, size_bytes, read_only },
                    Some(Obtained::Attachment(attachment)),
                ))
            }
        })
    }
}

/// Whether `name` leads to `export` whatever its volume is called now.
fn is_alias(name: &str, export: &Export) -> bool {
    name.is_empty() || name == export.name
}

fn take_result<T>(pending: &Pending<T>) -> Option<Result<T, Refusal>> {
    Some(pending.try_take()?.map_err(|error| refusal_for(&error)))
}

fn refusal_for(error: &Error) -> Refusal {
    match error {
        Error::NotFound(_)
        | Error::Removed
        | Error::BadName(_)
        | Error::NoDefault(_)
        | Error::DefaultRemoved => Refusal::new(Reason::Unknown, error.to_string()),
        Error::Stopping => Refusal::new(Reason::Shutdown, error.to_string()),
        _ => refuse_and_log(&error.to_string()),
    }
}

/// The refusal for a failure of the server, for which NBD has no error of its own. Clients take
/// `ERR_UNKNOWN` to mean "no such export", which invites a script to create the volume anew. So
/// this uses `ERR_POLICY`.
fn refuse_and_log(cause: &str) -> Refusal {
    // Log the cause too: some clients do not show the message, and `EXPORT_NAME` has no error
    // reply.
    tracing::warn!("refused an NBD client: {cause}");
    Refusal::new(Reason::Policy, cause)
}
