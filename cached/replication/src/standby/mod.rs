//! The far end of the mirror: it holds other caches' dirty sectors, and stores them if it is promoted.

mod primaries;
mod promotion;
mod replicas;
mod report;
mod sessions;
mod store_request;

use std::num::NonZeroU32;
use std::path::Path;
use std::time::Instant;

use bucketpool::Pool;
use engine::{Error, write_report};
use records::{Capacity, PoolFile, Recovered, Role, SessionPhase};
use xseg::payload::{Extents, Lease};
use xseg::view::{Forget, Join, SessionWrite};
use xseg::{Data, Fault, Flags, Header, ObjectName, Op, Outcome, SessionId, VolumeId};

use self::primaries::Primaries;
use self::promotion::Promotion;
pub use self::promotion::PromotionAction;
use self::replicas::Replicas;
pub use self::report::{StandbyReport, StandbyVolume};
use self::sessions::{Admission, SILENCE, Sessions};
use self::store_request::Kind;
pub use self::store_request::StoreRequest;

/// What a [`Standby`] needs to know.
#[derive(Clone, Debug)]
pub struct StandbyOptions {
    /// The dimensions of the pool.
    pub capacity: Capacity,
    /// The identity of the store.
    pub store: u64,
    /// The name under which it takes leases.
    pub holder: String,
    /// The most data in one write to the store. It must be one bucket at least.
    pub write_bytes: usize,
    /// Tells a new pool from the standby's earlier ones. It must be random.
    pub incarnation: NonZeroU32,
}

/// A standby, without its port. It serves no reads, and allocates only for a report.
#[derive(Debug)]
pub struct Standby {
    options: StandbyOptions,
    /// The incarnation of the pool that it has, which may be an earlier process's.
    incarnation: u64,
    /// `None` once the pool's file has been removed.
    pool_file: Option<PoolFile>,
    replicas: Replicas,
    sessions: Sessions,
    primaries: Primaries,
    promotion: Option<Promotion>,
    /// When to look for silent sessions. It is `None` while the store is being asked about one.
    next_check: Option<Instant>,
}

impl Standby {
    /// Takes up the pool at `path` where the last process left it, or makes one.
    pub fn open(path: &Path, options: StandbyOptions, now: Instant) -> Result<Self, Error> {
        let StandbyOptions { capacity, store, incarnation, .. } = options;
        let Recovered {
            pool, file, role, token, leases, sessions, objects, earlier_capacity, ..
        } = Recovered::open(path, capacity, store, Role::Standby { incarnation })?;
        let capacity = earlier_capacity.unwrap_or(capacity);
        let damaged = || file.damaged("its records repeat, or exceed its limits");
        if token.is_some() || !leases.is_empty() {
            return Err(damaged().into());
        }
        let mut primaries = Primaries::new(capacity.volumes());
        sessions.iter().for_each(|session| primaries.heard(Some(session.id()), now));
        let mut replicas = Replicas::new(pool, capacity.object_records())?;
        for object in objects {
            // A session's record goes before its objects, so a kill may have left some behind.
            let id = object.session();
            match sessions.iter().find(|it| Some(it.id()) == id && !it.is(SessionPhase::Stale)) {
                Some(session) => replicas.insert(session.id(), object).ok_or_else(damaged)?,
                None => object.release(),
            }
        }
        Ok(Self {
            options,
            incarnation: role.incarnation(),
            pool_file: Some(file),
            replicas,
            sessions: Sessions::new(capacity.volumes(), sessions, now),
            primaries,
            promotion: None,
            next_check: Some(now + SILENCE),
        })
    }

    /// The pool.
    pub fn pool(&self) -> &Pool {
        self.replicas.pool()
    }

    /// What it holds.
    pub fn report(&self, now: Instant) -> StandbyReport {
        let volumes = self.sessions.iter().map(|session| StandbyVolume {
            id: session.volume().get(),
            dirty_bytes: self.replicas.bytes_of(session.id()),
            stale: session.is(SessionPhase::Stale),
            silent_ms: self.primaries.silence(session.id(), now).as_millis() as u64,
        });
        let geometry = self.pool().geometry();
        StandbyReport {
            size_bytes: (geometry.buckets() * geometry.bucket_bytes()) as u64,
            standby_for: volumes.collect(),
            primaries: self.primaries.count(self.sessions.iter().map(|it| it.id()), now) as u64,
            pool_removed: self.pool_file.as_ref().is_none_or(PoolFile::is_gone),
        }
    }

    /// Serves a [valid](Header::is_valid) request, and returns its answer. `None` means that a promotion
    /// has begun, whose answer comes from [`poll_promotion`](Self::poll_promotion).
    pub fn handle_request(
        &mut self,
        header: Header,
        object: &ObjectName,
        buffer: Data<'_>,
        now: Instant,
    ) -> Option<Outcome> {
        let (volume, name) = (header.volume_id(), object.as_bytes());
        Some(if let Some(write) = SessionWrite::of(header) {
            let data = buffer.slice(..header.len as usize);
            let session = self.accept(volume, write.session(), now);
            session.and_then(|it| self.replicas.write(it, name, header.offset, data)).map(|()| 0)
        } else if let Some(forget) = Forget::of(header) {
            let ranges = Extents::ranges(buffer.slice(..forget.table_bytes()));
            let session = self.accept(volume, forget.session(), now);
            session.and_then(|(_, id)| self.replicas.forget(id, name, ranges)).map(|()| 0)
        } else if let Some(join) = Join::of(header) {
            self.join(join, now).map(|()| self.incarnation)
        } else {
            match header.op {
                Op::Ping => Ok(self.options.store),
                Op::Status => write_report(buffer, &self.report(now)),
                Op::Promote => Err(self.begin_promotion(volume).err()?),
                _ => Err(Fault::Unsupported),
            }
        })
    }

    /// Checks that a write or a forget belongs to a session that is being followed.
    fn accept(
        &mut self,
        volume: Option<VolumeId>,
        session: Option<SessionId>,
        now: Instant,
    ) -> Result<(VolumeId, SessionId), Fault> {
        let (volume, id) = volume.zip(session).ok_or(Fault::Fenced)?;
        self.sessions.accept(volume, id, now)?;
        self.primaries.heard(session, now);
        Ok((volume, id))
    }

    fn join(&mut self, join: Join, now: Instant) -> Result<(), Fault> {
        if join.store() != self.options.store {
            return Err(Fault::Denied);
        }
        self.primaries.heard(join.session(), now);
        // With the run directory gone, no `archip promote` could reach this standby.
        if self.pool_file.take_if(|file| file.is_gone()).is_some() {
            tracing::warn!("the standby's pool has been removed; it serves nobody until a restart");
        }
        self.pool_file.as_ref().ok_or(Fault::Io)?;
        let Some(volume) = join.header().volume_id() else { return Ok(()) };
        let (epoch, id) = (join.header().lease_epoch(), join.session().ok_or(Fault::Invalid)?);
        let is_being_promoted = self.promotion.as_ref().is_some_and(|it| it.volume() == volume);
        match self.sessions.admit(volume, epoch, id, is_being_promoted)? {
            Admission::Known => return Ok(()),
            Admission::Replaces(old) => self.end_session(old),
            Admission::New => {}
        }
        self.sessions.add(self.replicas.pool(), (volume, epoch, id), now)
    }

    fn end_session(&mut self, id: SessionId) {
        self.sessions.remove(id);
        self.replicas.drop_session(id);
    }

    fn begin_promotion(&mut self, volume: Option<VolumeId>) -> Result<(), Fault> {
        if self.promotion.is_some() {
            return Err(Fault::Busy);
        }
        let session = volume.and_then(|it| self.sessions.of_volume(it)).ok_or(Fault::NotFound)?;
        if session.is(SessionPhase::Stale) {
            return Err(Fault::Conflict);
        }
        self.promotion = Some(Promotion::new(session.volume(), session.id()));
        Ok(())
    }

    /// The next action of the promotion that is under way, if it has one.
    pub fn poll_promotion(&mut self) -> Option<PromotionAction> {
        let action = self.promotion.as_mut()?.poll(&mut self.replicas, self.options.write_bytes)?;
        if let PromotionAction::Finish(_) = action {
            self.promotion = None;
        }
        Some(action)
    }

    /// A request that asks the store about a silent session, if one is due. Its primary may have gone
    /// on without this standby. If the request is not sent, the session is asked about later.
    pub fn poll_check(&mut self, now: Instant) -> Option<StoreRequest> {
        self.next_check.filter(|&due| now >= due)?;
        self.next_check = Some(now + SILENCE / 4);
        let (volume, session) = self.sessions.take_silent(now)?;
        Some(StoreRequest::new(volume, session, Kind::Check))
    }

    /// When to call [`poll_check`](Self::poll_check) again.
    pub fn deadline(&self) -> Option<Instant> {
        self.next_check
    }

    /// Fills in the buffer of a request that was just polled, and returns its header and object. The
    /// caller must send it, and give its reply to [`handle_reply`](Self::handle_reply).
    pub fn prepare(&mut self, request: &StoreRequest, buffer: Data<'_>) -> (Header, ObjectName) {
        match (request.kind(), &mut self.promotion) {
            (Kind::Check, _) => self.next_check = None,
            (kind, promotion) => promotion.as_mut().expect("it has just polled").request_sent(kind),
        }
        request.encode(&self.options.holder, &mut self.replicas, buffer)
    }

    /// Takes in the store's reply to a request about `session`.
    pub fn handle_reply(
        &mut self,
        session: SessionId,
        (header, buffer): (Header, Data<'_>),
        mut outcome: Outcome,
        now: Instant,
    ) {
        match (header.op, outcome) {
            (Op::Acquire, Ok(_)) => self.sessions.set_phase(session, SessionPhase::Promoted),
            // Nobody holds the lease: the primary has closed the volume in good order.
            (Op::Acquire, Err(Fault::Conflict))
                if Lease(buffer).current_holder(&mut [0; _]).is_empty() =>
            {
                self.end_session(session);
                outcome = Err(Fault::NotFound);
            }
            // The lease does not name the session: the primary has gone on without this standby.
            (Op::Acquire, Err(Fault::Conflict)) => {
                self.sessions.set_phase(session, SessionPhase::Stale);
                self.replicas.drop_session(session);
            }
            (Op::Release, Ok(_)) => self.end_session(session),
            _ => {}
        }
        let was_check = header.op == Op::Acquire && !header.flags.contains(Flags::FORCE);
        if was_check {
            self.next_check = Some(now);
        } else {
            let promotion = self.promotion.as_mut().expect("it lasts until its last reply");
            promotion.reply_received(header, buffer, outcome);
        }
    }
}
