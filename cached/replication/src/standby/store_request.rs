//! The requests that a standby makes of the store.

use lease::Notice;
use xseg::payload::{Extents, Lease};
use xseg::{Data, Epoch, Flags, Header, Namespace, ObjectName, Op, SessionId, VolumeId};

use super::replicas::{ReplicaBatch, Replicas};

/// The most extents in one write: as many as a table of one page holds.
pub(super) const MAX_EXTENTS: usize = 512;

#[derive(Clone, Debug)]
pub(super) enum Kind {
    /// Asks whether the lease still names the session. Without force, that changes nothing.
    Check,
    /// Takes the lease by force, if it still names the session.
    TakeLease,
    /// Tells a primary that is still alive to stop serving what it has cached.
    Announce(Epoch),
    Write {
        epoch: Epoch,
        batch: ReplicaBatch,
        data_bytes: usize,
    },
    Release,
}

/// A request that a standby wants to send. The caller gets a buffer for it, and has
/// [`Standby::prepare`](crate::Standby::prepare) fill that in.
#[derive(Clone, Debug)]
pub struct StoreRequest {
    volume: VolumeId,
    session: SessionId,
    kind: Kind,
}

impl StoreRequest {
    pub(super) fn new(volume: VolumeId, session: SessionId, kind: Kind) -> Self {
        Self { volume, session, kind }
    }

    pub(super) fn kind(&self) -> &Kind {
        &self.kind
    }

    /// The session that the request is about. It must be given back with the reply.
    pub fn session(&self) -> SessionId {
        self.session
    }

    /// The size of the buffer that it needs.
    pub fn buffer_bytes(&self) -> usize {
        match self.kind {
            Kind::Check | Kind::TakeLease | Kind::Release => Lease::BYTES,
            Kind::Announce(_) => Notice::BYTES,
            Kind::Write { data_bytes, .. } => Extents::table_bytes(MAX_EXTENTS) + data_bytes,
        }
    }

    /// Whether it stores a volume's data, and so should come from the port's reserve.
    pub fn is_write_back(&self) -> bool {
        matches!(self.kind, Kind::Write { .. })
    }

    /// Fills `buffer` in, and returns the rest of the request. The standby asks as `holder`.
    pub(super) fn encode(
        &self,
        holder: &str,
        replicas: &mut Replicas,
        buffer: Data<'_>,
    ) -> (Header, ObjectName) {
        let lease_request = |op, flags| {
            Lease(buffer).set_holder(holder.as_bytes());
            Lease(buffer).set_session(0, self.session.get());
            let header = Header::new(op).under(Some(self.volume), None).flags(flags);
            (header, ObjectName::empty(Namespace::DATA))
        };
        match &self.kind {
            Kind::Check => lease_request(Op::Acquire, Flags::TAKE_OVER),
            Kind::TakeLease => lease_request(Op::Acquire, Flags::TAKE_OVER | Flags::FORCE),
            Kind::Release => lease_request(Op::Release, Flags::NONE),
            Kind::Announce(epoch) => {
                let notice = Notice::Takeover(epoch.get() ^ self.volume.get());
                buffer.write(&notice.encode());
                notice.locate(Op::Write)
            }
            Kind::Write { epoch, batch, .. } => {
                let (header, name) = replicas.pack(batch, buffer);
                (header.under(Some(self.volume), Some(*epoch)), name)
            }
        }
    }
}
