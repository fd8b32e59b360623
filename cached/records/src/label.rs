//! The bytes of a record's label. `docs/formats.md` gives the layout.
//!
//! A record is a bucketpool owner: a *label*, which is fixed when the record is made, and a *note*,
//! one word that can be changed atomically. Numbers are raw here, with 0 for none.

use bucketpool::{MAX_LABEL_BYTES, Owner, Pool};

const OBJECT: u8 = 1;
const VOLUME: u8 = 2;
const SESSION: u8 = 3;
/// An object's label before its names: a kind, three numbers and two lengths.
const OBJECT_FIXED_BYTES: usize = 1 + 3 * 8 + 2;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Label<'a> {
    Object {
        volume: u64,
        stamp: u64,
        name: &'a [u8],
        source: &'a [u8],
        source_epoch: u64,
    },
    Leases {
        volume: u64,
        first_epoch: u64,
        released_epoch: u64,
    },
    /// It is stored as the leases of volume 0, which has none.
    Token {
        pool: u64,
    },
    Session {
        volume: u64,
        epoch: u64,
        session: u64,
    },
}

impl<'a> Label<'a> {
    /// Whether one label has room for an object's name and that of its copy's source.
    pub(crate) fn fits(name: &[u8], source: &[u8]) -> bool {
        OBJECT_FIXED_BYTES + name.len() + source.len() <= MAX_LABEL_BYTES
    }

    /// Makes a record with this label and `note`, if the pool has room.
    pub(crate) fn claim(&self, pool: &Pool, note: u64) -> Option<Owner> {
        pool.claim_owner(self.encode(&mut [0; _]), note)
    }

    /// The label of `owner`, if it makes sense. It borrows from `scratch`.
    pub(crate) fn of(owner: &Owner, scratch: &'a mut [u8; MAX_LABEL_BYTES]) -> Option<Self> {
        Self::decode(owner.label(scratch))
    }

    fn encode<'b>(&self, into: &'b mut [u8; MAX_LABEL_BYTES]) -> &'b [u8] {
        let mut len = 0;
        let mut put = |bytes: &[u8]| {
            into[len..len + bytes.len()].copy_from_slice(bytes);
            len += bytes.len();
        };
        match *self {
            Self::Object { volume, stamp, name, source, source_epoch } => {
                put(&[OBJECT]);
                put([volume, stamp, source_epoch].map(u64::to_le_bytes).as_flattened());
                let length = |name: &[u8]| u8::try_from(name.len()).expect("a name fits a byte");
                put(&[length(name), length(source)]);
                put(name);
                put(source);
            }
            Self::Leases { volume, first_epoch, released_epoch } => {
                put(&[VOLUME]);
                put([volume, first_epoch, released_epoch].map(u64::to_le_bytes).as_flattened());
            }
            Self::Token { pool } => {
                put(&[VOLUME]);
                put([0, pool].map(u64::to_le_bytes).as_flattened());
            }
            Self::Session { volume, epoch, session } => {
                put(&[SESSION]);
                put([volume, epoch, session].map(u64::to_le_bytes).as_flattened());
            }
        }
        &into[..len]
    }

    fn decode(bytes: &'a [u8]) -> Option<Self> {
        let (&kind, mut rest) = bytes.split_first()?;
        let mut number = || {
            let (head, tail) = rest.split_first_chunk()?;
            rest = tail;
            Some(u64::from_le_bytes(*head))
        };
        match kind {
            OBJECT => {
                let (volume, stamp, source_epoch) = (number()?, number()?, number()?);
                let (&[name_len, source_len], names) = rest.split_first_chunk()?;
                let (name, source) = names.split_at_checked(name_len.into())?;
                let is_whole = source.len() == usize::from(source_len);
                is_whole.then_some(Self::Object { volume, stamp, name, source, source_epoch })
            }
            VOLUME => Some(match (number()?, number()?) {
                (0, pool) => Self::Token { pool },
                (volume, first_epoch) => {
                    Self::Leases { volume, first_epoch, released_epoch: number().unwrap_or(0) }
                }
            }),
            SESSION => {
                Some(Self::Session { volume: number()?, epoch: number()?, session: number()? })
            }
            _ => None,
        }
    }
}
