//! What a store keeps about a volume's lease, and the rules for changing it.

use std::time::{SystemTime, UNIX_EPOCH};

use xseg::payload::Lease;
use xseg::{Fault, Flags};
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

const MAGIC: [u8; 8] = *b"ARCHLEAS";
const VERSION: u32 = 1;
/// A cache keeps a flag in an epoch's top bit. As microseconds, this is 292,000 years.
const MAX_EPOCH: u64 = u64::MAX >> 1;

/// A volume's lease as it is stored. The rules here touch no store: a blocker reads the record,
/// asks for the next one, and stores that atomically if it differs.
///
/// ```
/// use std::time::SystemTime;
/// use runtime::LeaseRecord;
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
    magic: [u8; 8],
    version: U32,
    epoch: U64,
    /// The mirroring session whose standby has all that the holder has acknowledged, or 0.
    session: U64,
    held: u8,
    holder_len: u8,
    holder: [u8; Lease::MAX_HOLDER_BYTES],
    /// CRC-32 of all before it.
    checksum: U32,
}

static_assertions::const_assert_eq!(LeaseRecord::BYTES, 289);

impl LeaseRecord {
    /// The length of a stored record.
    pub const BYTES: usize = size_of::<Self>();

    /// Stands for the lease of a volume that never had one.
    pub fn vacant() -> Self {
        Self::new(0, 0, None)
    }

    fn new(epoch: u64, session: u64, holder: Option<&[u8]>) -> Self {
        let name = holder.unwrap_or_default();
        let holder_len = name.len().try_into().expect("a holder's name has 255 bytes at most");
        let mut this = Self {
            magic: MAGIC,
            version: VERSION.into(),
            epoch: epoch.into(),
            session: session.into(),
            held: holder.is_some().into(),
            holder_len,
            holder: [0; _],
            checksum: 0.into(),
        };
        this.holder[..name.len()].copy_from_slice(name);
        this.checksum = crc32fast::hash(&this.as_bytes()[..Self::BYTES - size_of::<U32>()]).into();
        this
    }

    /// Reads a stored record. Anything but a sound one of this version is [`Fault::Damaged`].
    pub fn decode(bytes: &[u8]) -> Result<Self, Fault> {
        let record = Self::read_from_bytes(bytes).ok();
        let is_sound = |it: &Self| *it == Self::new(it.epoch(), it.session.get(), it.holder());
        record.filter(is_sound).ok_or(Fault::Damaged)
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
    /// epoch, or its rival in the case of a refusal.
    ///
    /// A holder that asks again while the lease endorses a session has lost its memory, or it would
    /// have ended the session first. That is [`Fault::Conflict`]: the standby has newer data.
    pub fn acquire(
        &self,
        request: Lease<'_>,
        flags: Flags,
        now: SystemTime,
    ) -> Result<Self, Fault> {
        let mut name = [0; _];
        let (asker, forces) = (request.holder(&mut name), flags.contains(Flags::FORCE));
        let refuse = |fault| {
            request.set_current_holder(self.holder().unwrap_or_default());
            Err(fault)
        };
        if flags.contains(Flags::REGISTER_STANDBY) {
            let (epoch, session) = request.session();
            self.admit(epoch)?;
            request.set_previous_epoch(epoch);
            return Ok(Self::new(epoch, session, self.holder()));
        }
        // A successor keeps the session, so that it can ask again.
        let session = flags.contains(Flags::TAKE_OVER).then(|| request.session().1);
        if session.is_some_and(|session| session == 0 || session != self.session.get()) {
            return refuse(Fault::Conflict);
        }
        let epoch = match self.holder() {
            Some(holder) if holder == asker => match session {
                None if self.session != 0 && !forces => return refuse(Fault::Conflict),
                _ => self.epoch(),
            },
            Some(_) if !forces => return refuse(Fault::Busy),
            // A store restored from a backup has forgotten its later epochs, but the clock has not.
            _ if self.epoch() >= MAX_EPOCH => return Err(Fault::Damaged),
            _ => microseconds(now).clamp(self.epoch() + 1, MAX_EPOCH),
        };
        request.set_previous_epoch(self.epoch());
        Ok(Self::new(epoch, session.unwrap_or(0), Some(asker)))
    }

    /// The record after a [`Release`](xseg::Op::Release), or `None` if there is nothing to write.
    ///
    /// A lease that endorses a session stays, unless the request names that session, as a promoted
    /// standby's does. Freeing it would make the standby drop acknowledged writes.
    pub fn release(&self, request: Lease<'_>) -> Option<Self> {
        let is_holder = self.holder()? == request.holder(&mut [0; _]);
        let spares_standby = [0, request.session().1].contains(&self.session.get());
        (is_holder && spares_standby).then(|| Self::new(self.epoch(), 0, None))
    }
}

fn microseconds(time: SystemTime) -> u64 {
    let elapsed = time.duration_since(UNIX_EPOCH).unwrap_or_default();
    elapsed.as_micros().try_into().unwrap_or(0)
}
