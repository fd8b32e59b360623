//! The far end of [mirroring](crate::mirror): it holds another cache's dirty sectors, and stores
//! them if it is promoted.

mod primaries;
mod promotion;
mod replicas;

use std::num::NonZeroU32;
use std::path::Path;
use std::time::{Duration, Instant};

use bucketpool::{Owner, Pool};
use runtime::Shutdown;
use serde::{Deserialize, Serialize};
use xseg::payload::Extents;
use xseg::{Endpoint, Event, Fault, Header, Op, Outcome, Peer, Port, PortId, Request};

use self::primaries::Primaries;
use self::promotion::Promotion;
use self::replicas::{Replica, Replicas};
use crate::config::SPARE_NODES;
use crate::label::Label;
use crate::pool_file::FileIdentity;
use crate::{Config, Error, pool_file, service};

/// A session that is silent for this long may have ended, and the store is asked.
const SILENCE: Duration = Duration::from_secs(30);

/// What a standby holds of one volume.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StandbyVolume {
    /// The number that its requests carry.
    pub id: u64,
    /// The buckets that hold its data.
    pub dirty_bytes: u64,
    /// The primary is known to have gone on without this standby.
    pub stale: bool,
    /// How long its primary has been silent.
    #[serde(default)]
    pub silent_ms: u64,
}

/// A standby's answer to [`Op::Status`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StandbyReport {
    /// All buckets.
    pub size_bytes: u64,
    /// The volumes that it has a session for.
    pub standby_for: Vec<StandbyVolume>,
    /// How many caches have a session, or have been heard from within the last hour.
    #[serde(default)]
    pub primaries: u64,
}

/// The note of a session's record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    Following = 0,
    /// It has taken the lease, and listens to the primary no more.
    Promoted = 1,
    /// The lease does not endorse it, and its data is dropped.
    Stale = 2,
}

#[derive(Debug)]
struct Session {
    volume: u64,
    epoch: u64,
    number: u64,
    record: Owner,
    /// When the primary was last heard of, or the store last asked.
    heard: Instant,
}

impl Session {
    fn is(&self, phase: Phase) -> bool {
        self.record.note() == phase as u64
    }
}

/// The [`Peer`] that keeps a second copy of the dirty data of caches on other hosts. Its pool
/// outlives a kill as theirs do. It serves no reads, and never allocates for a write.
///
/// [`Op::Promote`] makes it take a volume's lease, store what it holds and give the lease up.
#[derive(Debug)]
pub struct Standby {
    endpoint: Endpoint,
    blocker: PortId,
    store: u64,
    holder: String,
    replicas: Replicas,
    /// `None` once the pool's file has been removed.
    pool_file: Option<FileIdentity>,
    sessions: Vec<Session>,
    max_sessions: usize,
    primaries: Primaries,
    /// The time of the last poll.
    now: Instant,
    /// As many as the segment has requests.
    most_events: usize,
    promotion: Option<Promotion>,
    /// When to look for silent sessions, unless the store is being asked about one.
    next_check: Option<Instant>,
    early: Vec<Request>,
}

impl Standby {
    /// A standby at `port`, which is bound as for a [cache](crate::Cached::port_options), beside
    /// `blocker`, whose answer to a ping is `store`. Of `config` it reads the sizes. While it is
    /// being promoted, the lease names `holder`.
    pub fn open(
        port: &Port,
        (blocker, store): (PortId, u64),
        pool: impl AsRef<Path>,
        config: &Config,
        holder: &str,
        now: Instant,
    ) -> Result<Self, Error> {
        let (path, incarnation) = (pool.as_ref(), config.seed().hash(b"incarnation") as u32 | 1);
        let (pool, owners) = pool_file::open(
            path,
            config.geometry()?,
            config.objects(),
            store,
            NonZeroU32::new(incarnation),
        )?;
        let mut this = Self {
            endpoint: port.endpoint()?,
            blocker,
            store,
            holder: format!("the standby of {holder}"),
            replicas: Replicas::new(pool, config.objects() + SPARE_NODES)?,
            pool_file: Some(FileIdentity::of(path)?),
            sessions: Vec::with_capacity(config.accounts()),
            max_sessions: config.accounts(),
            primaries: Primaries::new(config.accounts()),
            now,
            most_events: port.segment().geometry().total_requests(),
            promotion: None,
            next_check: Some(now + SILENCE),
            early: Vec::new(),
        };
        let damaged = bucketpool::Error::Damaged("its records repeat, or exceed its limits");
        this.restore(owners, now).ok_or_else(|| pool_file::pool_error(path)(damaged))?;
        Ok(this)
    }

    /// [Opens](Self::open) a standby once `blocker` has said which store it serves. This blocks,
    /// and returns `None` if `shutdown` comes first.
    pub fn start(
        port: &Port,
        blocker: PortId,
        pool: &Path,
        config: &Config,
        holder: &str,
        shutdown: &Shutdown,
    ) -> Result<Option<Self>, Error> {
        let Some((store, early)) = service::identify(port, blocker, shutdown)? else {
            return Ok(None);
        };
        let opened = Self::open(port, (blocker, store), pool, config, holder, Instant::now());
        let mut this = opened.inspect_err(|_| port.abandon())?;
        service::map_in(this.pool());
        this.early = early;
        Ok(Some(this))
    }

    /// The pool, for [observing](Pool::observe) it.
    pub fn pool(&self) -> &Pool {
        &self.replicas.pool
    }

    /// What it holds.
    pub fn report(&self) -> StandbyReport {
        let geometry = self.pool().geometry();
        let volume = |session: &Session| {
            let replicas = self.replicas.iter().filter(|it| it.session == session.number);
            let buckets: usize = replicas.map(|it| it.owner.counts().unstored()).sum();
            let dirty_bytes = (buckets * geometry.bucket_bytes()) as u64;
            let silent_ms = self.primaries.silence(session.number, self.now).as_millis() as u64;
            let stale = session.is(Phase::Stale);
            StandbyVolume { id: session.volume, dirty_bytes, stale, silent_ms }
        };
        let size_bytes = (geometry.buckets() * geometry.bucket_bytes()) as u64;
        let numbers = self.sessions.iter().map(|session| session.number);
        let primaries = self.primaries.count(numbers, self.now) as u64;
        let standby_for = self.sessions.iter().map(volume).collect();
        StandbyReport { size_bytes, standby_for, primaries }
    }

    /// A session ends with its record, so a kill may have left objects that belong to none.
    fn restore(&mut self, owners: Vec<Owner>, heard: Instant) -> Option<()> {
        let mut replicas = Vec::new();
        for owner in owners {
            match Label::decode(owner.label(&mut [0; _]))? {
                Label::Session { volume, epoch, session: number } => {
                    self.primaries.hear(number, heard);
                    self.sessions.push(Session { volume, epoch, number, record: owner, heard });
                }
                Label::Object { stamp, .. } => replicas.push(Replica { session: stamp, owner }),
                Label::Volume { .. } | Label::Token { .. } => return None,
            }
        }
        for replica in replicas {
            match self.sessions.iter().find(|session| session.number == replica.session) {
                Some(session) if !session.is(Phase::Stale) => drop(self.replicas.insert(replica)?),
                _ => replica.owner.release(),
            }
        }
        Some(())
    }

    fn serve(&mut self, request: Request, now: Instant) {
        let (header, object) = (*request.header(), request.object());
        let data = || request.data().slice(..header.len as usize);
        let outcome = match header.op {
            Op::Ping => Ok(self.store),
            Op::Join => self.join(&header, now),
            Op::Write => self.admit(&header, now).and_then(|()| {
                let session = (header.volume, header.epoch);
                self.replicas.write(session, object.as_bytes(), header.offset, data()).map(|()| 0)
            }),
            Op::Forget => self.admit(&header, now).and_then(|()| {
                self.replicas
                    .forget(header.epoch, object.as_bytes(), Extents::ranges(data()))
                    .map(|()| 0)
            }),
            Op::Promote => return self.promote(request),
            Op::Status => crate::report::answer(&request, &self.report()),
            _ => Err(Fault::Unsupported),
        };
        self.endpoint.reply(request, outcome);
    }

    fn admit(&mut self, header: &Header, now: Instant) -> Result<(), Fault> {
        let is_it = |it: &&mut Session| (it.volume, it.number) == (header.volume, header.epoch);
        let session = self.sessions.iter_mut().find(is_it).filter(|it| it.is(Phase::Following));
        session.ok_or(Fault::Fenced)?.heard = now;
        self.primaries.hear(header.epoch, now);
        Ok(())
    }

    /// The primary has ended the volume's last session, or else its lease has passed to this one.
    fn join(&mut self, header: &Header, heard: Instant) -> Outcome {
        let Header { volume, epoch, arg: number, .. } = *header;
        let incarnation = pool_file::incarnation(self.pool()).map_or(0, |it| it.get().into());
        if header.offset != self.store {
            return Err(Fault::Denied);
        }
        self.primaries.hear(number, heard);
        // With the run directory gone, no `archip promote` could reach this standby.
        if self.pool_file.take_if(|file| file.is_gone()).is_some() {
            tracing::warn!("the standby's pool has been removed; it serves nobody until a restart");
        }
        self.pool_file.as_ref().ok_or(Fault::Io)?;
        match self.sessions.iter().find(|session| session.volume == volume) {
            _ if volume == 0 => return Ok(incarnation),
            Some(old) if old.number == number => return Ok(incarnation),
            Some(old) if old.epoch > epoch || old.epoch == epoch && old.is(Phase::Promoted) => {
                return Err(Fault::Fenced);
            }
            Some(_) if self.promotion.as_ref().is_some_and(|it| it.volume == volume) => {
                return Err(Fault::Busy);
            }
            Some(old) => self.end(old.number),
            None if self.sessions.len() < self.max_sessions => {}
            None => {
                let stale = self.sessions.iter().find(|session| session.is(Phase::Stale));
                self.end(stale.ok_or(Fault::Busy)?.number);
            }
        }
        let label = Label::Session { volume, epoch, session: number };
        let record = self.pool().claim_owner(label.encode(&mut [0; _]), Phase::Following as u64);
        self.sessions.push(Session {
            volume,
            epoch,
            number,
            record: record.ok_or(Fault::NoSpace)?,
            heard,
        });
        Ok(incarnation)
    }

    fn end(&mut self, number: u64) {
        self.sessions.extract_if(.., |it| it.number == number).for_each(|it| it.record.release());
        self.replicas.drop_session(number);
    }
}

impl Peer for Standby {
    fn endpoint(&mut self) -> &mut Endpoint {
        &mut self.endpoint
    }

    fn poll(&mut self, now: Instant) -> bool {
        self.now = now;
        let mut worked = !self.early.is_empty();
        std::mem::take(&mut self.early).into_iter().for_each(|request| self.serve(request, now));
        // All that waits is taken before the store is asked anything, so a write that a kill cut
        // short is mended before a promotion can store it.
        for _ in 0..self.most_events {
            match self.endpoint.receive() {
                Some(Event::Request(request)) => self.serve(request, now),
                Some(Event::Reply(reply)) => self.land(reply, now),
                None => break,
            }
            worked = true;
        }
        self.advance_promotion();
        self.check_silent(now);
        worked
    }

    fn deadline(&self) -> Option<Instant> {
        self.next_check
    }
}

/// Requests that it still has are left for its successor, as after a kill.
impl Drop for Standby {
    fn drop(&mut self) {
        self.endpoint.port().abandon();
    }
}
