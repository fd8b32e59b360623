//! What a store keeps about a volume's lease, and the rules for changing it.

use std::time::{SystemTime, UNIX_EPOCH};

use frame::Format;
use xseg::payload::Lease;
use xseg::{Epoch, Fault, Flags, SessionId};
use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, Immutable, IntoBytes};

const FORMAT: Format = Format::new(*b"ARCHLEAS", 1);
/// The highest epoch leaves the top bit clear, because a cache keeps a flag there. Epochs are
/// microseconds since 1970, so this lasts for 292,000 years.
const MAX_EPOCH: u64 = u64::MAX >> 1;

/// A volume's lease as it is stored. The rules here touch no store: a blocker reads the record,
/// asks for the next one, and stores that atomically if it differs.
///
/// ```
/// use std::time::SystemTime;
/// use lease::LeaseRecord;
/// use xseg::{Data, Flags, payload::Lease};
///
/// let mut buffer = [0; Lease::BYTES];
/// let request = Lease(Data::from_slice(&mut buffer));
/// request.set_holder(b"host:/run");
///
/// let granted = LeaseRecord::vacant().acquire(request, Flags::NONE, SystemTime::now())?;
/// let stored = LeaseRecord::decode(granted.encode())?;
/// assert_eq!(stored.admit(granted.epoch()), Ok(()));
/// # Ok::<(), xseg::Fault>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct LeaseRecord {
    magic_and_version: [u8; FORMAT.body_offset()],
    epoch: U64,
    /// The registered session, or 0 for none. Its standby has every write that the holder has
    /// acknowledged, and its journal every one that was flushed.
    session: U64,
    held: u8,
    holder_len: u8,
    holder: [u8; Lease::MAX_HOLDER_BYTES],
    checksum: [u8; 4],
}

static_assertions::const_assert_eq!(LeaseRecord::BYTES, 289);

impl LeaseRecord {
    /// The length of a stored record.
    pub const BYTES: usize = size_of::<Self>();

    /// Stands for the lease of a volume that never had one.
    pub fn vacant() -> Self {
        Self::new(None, None, None)
    }

    fn new(epoch: Option<Epoch>, standby: Option<SessionId>, holder: Option<&[u8]>) -> Self {
        let name = holder.unwrap_or_default();
        let holder_len = name.len().try_into().expect("a holder's name has 255 bytes at most");
        let mut this = Self {
            magic_and_version: [0; _],
            epoch: Epoch::encode(epoch).into(),
            session: SessionId::encode(standby).into(),
            held: holder.is_some().into(),
            holder_len,
            holder: [0; _],
            checksum: [0; _],
        };
        this.holder[..name.len()].copy_from_slice(name);
        FORMAT.seal(this.as_mut_bytes());
        this
    }

    /// Reads a stored record. Anything but a sound one of this version is [`Fault::Damaged`].
    pub fn decode(bytes: &[u8]) -> Result<Self, Fault> {
        FORMAT.decode(bytes).map_err(|_| Fault::Damaged)?;
        let record = Self::read_from_bytes(bytes).map_err(|_| Fault::Damaged)?;
        let holder_fits_flag = matches!((record.held, record.holder_len), (0, 0) | (1, _));
        let padding = &record.holder[record.holder_len.into()..];
        let is_sound = holder_fits_flag && padding.iter().all(|&byte| byte == 0);
        is_sound.then_some(record).ok_or(Fault::Damaged)
    }

    /// The bytes to store.
    pub fn encode(&self) -> &[u8] {
        self.as_bytes()
    }

    /// The epoch of the last grant, or 0.
    pub fn epoch(&self) -> u64 {
        self.epoch.get()
    }

    /// Who holds the lease, if anybody does.
    pub fn holder(&self) -> Option<&[u8]> {
        (self.held != 0).then(|| &self.holder[..self.holder_len.into()])
    }

    /// Lets a change under `epoch` through, or answers [`Fault::Fenced`].
    pub fn admit(&self, epoch: u64) -> Result<(), Fault> {
        (self.holder().is_some() && self.epoch() == epoch).then_some(()).ok_or(Fault::Fenced)
    }

    /// The record after an [`Acquire`](xseg::Op::Acquire). It also fills in `request`'s previous
    /// epoch or, if the request is refused, the current holder.
    ///
    /// A holder that asks again while a standby is registered has lost its cache, or it would have
    /// ended the mirroring session first. That is [`Fault::Conflict`]: the standby has newer data.
    pub fn acquire(
        &self,
        request: Lease<'_>,
        flags: Flags,
        now: SystemTime,
    ) -> Result<Self, Fault> {
        let mut name = [0; _];
        let requester = request.holder(&mut name);
        let refuse = |fault| {
            request.set_current_holder(self.holder().unwrap_or_default());
            Err(fault)
        };
        if flags.contains(Flags::REGISTER_STANDBY) {
            let (epoch, session) = request.session();
            self.admit(epoch)?;
            request.set_previous_epoch(epoch);
            return Ok(Self::new(self.last_epoch(), SessionId::new(session), self.holder()));
        }
        let is_forced = flags.contains(Flags::FORCE);
        let is_promotion = flags.contains(Flags::TAKE_OVER);
        let has_standby = self.standby().is_some();
        let is_from_standby = has_standby && requested_session(request) == self.standby();
        if is_promotion && !is_from_standby {
            return refuse(Fault::Conflict);
        }
        let would_drop_standby = has_standby && !is_promotion;
        let epoch = match self.holder() {
            Some(holder) if holder == requester => {
                if would_drop_standby && !is_forced {
                    return refuse(Fault::Conflict);
                }
                // A holder that recovers from its journal names the epoch of the data in its pool.
                let has_lost_pool =
                    is_promotion && ![0, self.epoch()].contains(&request.session().0);
                if has_lost_pool { Some(self.next_epoch(now)?) } else { self.last_epoch() }
            }
            Some(_) if !is_forced => return refuse(Fault::Busy),
            _ => Some(self.next_epoch(now)?),
        };
        request.set_previous_epoch(self.epoch());
        // A promoted standby stays registered, so that it can ask again if the answer is lost.
        let standby = self.standby().filter(|_| is_promotion);
        Ok(Self::new(epoch, standby, Some(requester)))
    }

    /// The record after a [`Release`](xseg::Op::Release), or `None` if there is nothing to write.
    ///
    /// A lease with a registered standby stays held, unless the request names that standby's
    /// session, as a promoted standby's request does. Freeing the lease would make the standby drop
    /// acknowledged writes.
    pub fn release(&self, request: Lease<'_>) -> Option<Self> {
        let is_holder = self.holder()? == request.holder(&mut [0; _]);
        let standby_needs_lease =
            self.standby().is_some_and(|session| requested_session(request) != Some(session));
        (is_holder && !standby_needs_lease).then(|| Self::new(self.last_epoch(), None, None))
    }

    /// The epoch of the last grant, if there has been one.
    fn last_epoch(&self) -> Option<Epoch> {
        Epoch::new(self.epoch())
    }

    /// The mirroring session of the registered standby, if there is one.
    fn standby(&self) -> Option<SessionId> {
        SessionId::new(self.session.get())
    }

    /// The epoch for a new grant. It follows the clock, because a store that was restored from a
    /// backup has forgotten its later epochs and must not grant them a second time.
    fn next_epoch(&self, now: SystemTime) -> Result<Epoch, Fault> {
        if self.epoch() >= MAX_EPOCH {
            return Err(Fault::Damaged);
        }
        let number = microseconds(now).clamp(self.epoch() + 1, MAX_EPOCH);
        Ok(Epoch::new(number).expect("the number is above the last epoch, and so above 0"))
    }
}

/// The mirroring session that `request` names, if any.
fn requested_session(request: Lease<'_>) -> Option<SessionId> {
    SessionId::new(request.session().1)
}

fn microseconds(time: SystemTime) -> u64 {
    let elapsed = time.duration_since(UNIX_EPOCH).unwrap_or_default();
    elapsed.as_micros().try_into().unwrap_or(0)
}
