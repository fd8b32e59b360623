//! The journal as the engine's second copy, alone or together with a mirror.

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use bucketpool::Pool;
use engine::{Action, CacheView, CommitLog, CopyState, Event, Message, SecondCopy};
use records::{SessionPhase, SessionRecord};
use xseg::{Epoch, Fault, SessionId, VolumeId};

use crate::disk::{self, Device, DeviceIo, Disk, JournalFile};
use crate::error::{Error, Problem};
use crate::log::Log;
use crate::options::Options;
use crate::stream::{Owner, Stream};

/// A journal that has been read and verified, and waits for its cache's pool.
pub struct Opened {
    disk: Disk,
    options: Options,
    path: String,
}

impl Opened {
    /// Opens the file or block device at `path`, and creates the file if there is none. This reads all
    /// of the journal that is in use.
    ///
    /// # Panics
    /// If the size is below [`Options::MIN_BYTES`].
    pub fn at(path: &Path, options: Options) -> Result<(Self, DeviceIo), Error> {
        let name =
            std::path::absolute(path).unwrap_or_else(|_| path.to_owned()).display().to_string();
        let open = || {
            let file = JournalFile::open(path).map_err(|problem| problem.of(&name))?;
            if options.is_durable && file.is_volatile() {
                tracing::warn!(
                    "the journal {name} is in memory, so a power cut loses what was flushed to it"
                );
            }
            Self::on(Arc::new(file), &name, options.clone())
        };
        match open() {
            // One that is not durable only keeps the store in order, and may be left from before a reboot.
            Err(Error {
                problem:
                    Problem::Damaged(_)
                    | Problem::CutShort { .. }
                    | Problem::Foreign
                    | Problem::OtherStore,
                ..
            }) if !options.is_durable && std::fs::remove_file(path).is_ok() => open(),
            opened => opened,
        }
    }

    /// The same, on any `device`. Messages call it `name`.
    pub fn on(
        device: Arc<dyn Device>,
        name: &str,
        options: Options,
    ) -> Result<(Self, DeviceIo), Error> {
        let (disk, io) = disk::open(device, name, &options).map_err(|problem| problem.of(name))?;
        Ok((Self { disk, options, path: name.to_owned() }, io))
    }
}

/// The [`SecondCopy`] that takes each flush's data.
///
/// A lease has room for one session. So without a standby the journal runs sessions of its own, and
/// with one it follows the mirror's: it holds each registration back until the session has a log.
pub struct Journal {
    log: Log,
    mirror: Box<dyn SecondCopy>,
    /// A volume that the engine has made `Starting`, and that gets no session.
    turned_away: Option<VolumeId>,
}

impl Journal {
    /// A journal for the cache that has `pool`. It goes on with its own among the `leftover` sessions,
    /// and gives the others to `mirror`. Returns `None` if their records make no sense.
    pub fn new(
        Opened { disk, options, path }: Opened,
        pool: &Pool,
        leftover: Vec<SessionRecord>,
        mirror: impl FnOnce(Vec<SessionRecord>) -> Option<Box<dyn SecondCopy>>,
    ) -> Option<Self> {
        let (mut log, mut mirrored) = (Log::new(disk, options, path, pool), Vec::new());
        for record in leftover {
            let (lease, session) = ((record.volume(), record.epoch()?), record.id());
            if record.is(SessionPhase::Following) {
                log.resume(lease, session, None)?;
                mirrored.push(record);
            } else {
                log.resume(lease, session, Some(record))?;
            }
        }
        log.forget_unrecovered_if_volatile();
        Some(Self { log, mirror: mirror(mirrored)?, turned_away: None })
    }

    fn own_stream(&self, volume: VolumeId) -> Option<&Stream> {
        self.log.stream(volume).filter(|stream| stream.owner() == Owner::Journal)
    }

    /// Whether the mirror may have the lease name `session` now. If not, the session's log is begun.
    fn may_register(&mut self, lease: (VolumeId, Epoch), session: SessionId) -> bool {
        match self.log.stream(lease.0) {
            Some(stream) if stream.session() == session && stream.is_open() => return true,
            // A session that the mirror has given up before its registration was never named.
            Some(stream) if stream.session() != session => {
                self.log.update(lease.0, |it| it.mirror_has_ended(false))
            }
            Some(_) => {}
            None if self.log.has_failed() => return true,
            None => _ = self.log.begin(lease, Some(session)),
        }
        false
    }
}

impl SecondCopy for Journal {
    fn handle(&mut self, event: Event, now: Instant) {
        match event {
            Event::CopyNeeded(volume, epoch) => match self.own_stream(volume) {
                Some(stream) if stream.epoch() < epoch => self.log.update(volume, Stream::fence),
                Some(_) => {}
                None if self.log.is_mirrored() => self.mirror.handle(event, now),
                None => {
                    self.turned_away =
                        Some(volume).filter(|_| !self.log.begin((volume, epoch), None))
                }
            },
            Event::LeaseChanging(volume) if self.own_stream(volume).is_some() => {
                self.log.update(volume, Stream::end)
            }
            Event::RegistrationAnswered(volume, None, Ok(_)) => {
                self.log.update(volume, |stream| stream.mirror_has_ended(false));
                self.mirror.handle(event, now);
            }
            Event::RegistrationAnswered(volume, _, Err(Fault::Fenced)) => {
                self.log.update(volume, |stream| stream.mirror_has_ended(true));
                self.mirror.handle(event, now);
            }
            Event::CacheChanged => {
                self.log.note_change();
                self.mirror.handle(event, now);
            }
            _ => self.mirror.handle(event, now),
        }
    }

    fn poll(&mut self, now: Instant, cache: &dyn CacheView) -> Option<Action> {
        if let Some(volume) = self.turned_away.take() {
            return Some(Action::SetState(volume, CopyState::Absent));
        }
        let Self { log, mirror, .. } = self;
        let update = log.next_news(|stream| {
            if stream.take_end_for_mirror() {
                mirror.handle(Event::LeaseChanging(stream.volume()), now);
            }
            if stream.take_opening_for_mirror() {
                mirror.handle(Event::CacheChanged, now);
            }
            stream.next_update()
        });
        update.or_else(|| {
            loop {
                match self.mirror.poll(now, cache)? {
                    // The mirror takes this for a shortage of requests, and tries again.
                    Action::Send(Message::Register(volume, epoch, Some(session)))
                        if !self.may_register((volume, epoch), session) => {}
                    action @ Action::SetState(volume, CopyState::Absent) => {
                        self.log.update(volume, |stream| stream.mirror_has_ended(false));
                        return Some(action);
                    }
                    action => return Some(action),
                }
            }
        })
    }

    fn deadline(&self) -> Option<Instant> {
        self.mirror.deadline()
    }

    fn problem(&self) -> Option<&dyn fmt::Display> {
        self.mirror.problem()
    }

    fn log(&mut self) -> Option<&mut dyn CommitLog> {
        Some(&mut self.log)
    }
}

impl fmt::Debug for Opened {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Opened").field("path", &self.path).finish_non_exhaustive()
    }
}

impl fmt::Debug for Journal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Journal").finish_non_exhaustive()
    }
}
