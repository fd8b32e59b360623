//! What the pool records of each owner, so that a restart can rebuild the index.
//! `docs/formats.md` gives the layout.

use bucketpool::MAX_LABEL_BYTES;

const OBJECT: u8 = 1;
const VOLUME: u8 = 2;
const SESSION: u8 = 3;
/// A kind, three numbers and two lengths.
const OBJECT_FIXED_BYTES: usize = 1 + 3 * 8 + 2;

/// The frozen object that a cached one is a copy of.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Source<'a> {
    pub(crate) name: &'a [u8],
    pub(crate) epoch: u64,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Label<'a> {
    /// The owner's note is a [`Base`](crate::object::Base).
    Object { volume: u64, stamp: u64, name: &'a [u8], source: Source<'a> },
    /// The owner has no buckets, and its note is the volume's epoch. `released` is the last epoch
    /// that was given up through this cache, or 0.
    Volume { volume: u64, since: u64, released: u64 },
    /// The pool's [token](crate::token). The owner has no buckets, and its note is the generation.
    /// It is stored as the record of volume 0, which has no lease.
    Token { pool: u64 },
    /// A mirroring session, at either end. The owner has no buckets.
    Session { volume: u64, epoch: u64, session: u64 },
}

impl<'a> Label<'a> {
    /// Whether an object and the source of its copy can be named in one label.
    pub(crate) fn fits(name: &[u8], source: &[u8]) -> bool {
        OBJECT_FIXED_BYTES + name.len() + source.len() <= MAX_LABEL_BYTES
    }

    pub(crate) fn encode<'b>(&self, into: &'b mut [u8; MAX_LABEL_BYTES]) -> &'b [u8] {
        let mut len = 0;
        let mut put = |bytes: &[u8]| {
            into[len..len + bytes.len()].copy_from_slice(bytes);
            len += bytes.len();
        };
        match *self {
            Self::Object { volume, stamp, name, source } => {
                put(&[OBJECT]);
                put([volume, stamp, source.epoch].map(u64::to_le_bytes).as_flattened());
                let length = |name: &[u8]| u8::try_from(name.len()).expect("a name fits a byte");
                put(&[length(name), length(source.name)]);
                put(name);
                put(source.name);
            }
            Self::Volume { volume, since, released } => {
                put(&[VOLUME]);
                put([volume, since, released].map(u64::to_le_bytes).as_flattened());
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

    pub(crate) fn decode(bytes: &'a [u8]) -> Option<Self> {
        let (&kind, mut rest) = bytes.split_first()?;
        let mut number = || {
            let (head, tail) = rest.split_first_chunk()?;
            rest = tail;
            Some(u64::from_le_bytes(*head))
        };
        match kind {
            OBJECT => {
                let (volume, stamp, epoch) = (number()?, number()?, number()?);
                let (&[name_len, source_len], names) = rest.split_first_chunk()?;
                let (name, source) = names.split_at_checked(name_len.into())?;
                let source = Source { name: source, epoch };
                let whole = source.name.len() == usize::from(source_len);
                whole.then_some(Self::Object { volume, stamp, name, source })
            }
            VOLUME => Some(match (number()?, number()?) {
                (0, pool) => Self::Token { pool },
                (volume, since) => Self::Volume { volume, since, released: number().unwrap_or(0) },
            }),
            SESSION => {
                Some(Self::Session { volume: number()?, epoch: number()?, session: number()? })
            }
            _ => None,
        }
    }
}
