//! The options of the handshake, decoded.

use super::Fields;
use super::refusal::{Reason, Refusal};
use crate::limits;

pub(super) const EXPORT_NAME: u32 = 1;
pub(super) const ABORT: u32 = 2;
const LIST: u32 = 3;
const STARTTLS: u32 = 5;
const INFO: u32 = 6;
pub(super) const GO: u32 = 7;
const STRUCTURED_REPLY: u32 = 8;
const LIST_META_CONTEXT: u32 = 9;
pub(super) const SET_META_CONTEXT: u32 = 10;

pub(super) const ALLOCATION: &[u8] = b"base:allocation";
/// A snapshot's name follows. The context is named and behaves like QEMU's, which stock tools know.
pub(super) const CHANGES: &str = "qemu:dirty-bitmap:";
pub(super) const INFO_NAME: u16 = 1;

#[derive(Debug)]
pub(super) enum Opt<'a> {
    ExportName(&'a str),
    Abort,
    List,
    /// `NBD_OPT_INFO` or `NBD_OPT_GO`.
    Info {
        name: &'a str,
        wants_name: bool,
    },
    StructuredReply,
    /// `NBD_OPT_SET_META_CONTEXT` if `set`, or else `NBD_OPT_LIST_META_CONTEXT`. `allocation` says
    /// whether the queries match `base:allocation`.
    MetaContext {
        name: &'a str,
        set: bool,
        allocation: bool,
        /// The snapshot in the first query for changes.
        since: Option<&'a str>,
    },
}

impl<'a> Opt<'a> {
    /// `data` is `None` if it was too long to keep.
    pub(super) fn decode(option: u32, data: Option<&'a [u8]>) -> Result<Self, Refusal> {
        let data = data.ok_or_else(too_long);
        match option {
            EXPORT_NAME => name(data?).map(Self::ExportName),
            ABORT => Ok(Self::Abort),
            LIST | STRUCTURED_REPLY if data != Ok(&[]) => {
                Err(Refusal::new(Reason::Invalid, "this option takes no data"))
            }
            LIST => Ok(Self::List),
            STRUCTURED_REPLY => Ok(Self::StructuredReply),
            INFO | GO => Self::info(Fields(data?)),
            LIST_META_CONTEXT => Self::meta_context(Fields(data?), false),
            SET_META_CONTEXT => Self::meta_context(Fields(data?), true),
            STARTTLS => Err(Refusal::new(Reason::Unsupported, "this server has no TLS")),
            _ => Err(Refusal::new(Reason::Unsupported, format!("unknown option {option}"))),
        }
    }

    fn info(mut fields: Fields<'a>) -> Result<Self, Refusal> {
        let export = fields.string().ok_or_else(malformed)?;
        let count = fields.u16().ok_or_else(malformed)?;
        if fields.0.len() != 2 * usize::from(count) {
            return Err(malformed());
        }
        let wants_name = std::iter::from_fn(|| fields.u16()).any(|info| info == INFO_NAME);
        Ok(Self::Info { name: name(export)?, wants_name })
    }

    fn meta_context(mut fields: Fields<'a>, set: bool) -> Result<Self, Refusal> {
        let export = fields.string().ok_or_else(malformed)?;
        let count = fields.u32().ok_or_else(malformed)?;
        // When listing, no query at all or a bare namespace is a wildcard. When setting, it selects
        // nothing.
        let mut allocation = count == 0 && !set;
        let mut since = None;
        for _ in 0..count {
            let query = fields.string().ok_or_else(malformed)?;
            let is_wildcard = query == b"base:" && !set;
            allocation |= query == ALLOCATION || is_wildcard;
            since = since.or(name(query).ok().and_then(|query| query.strip_prefix(CHANGES)));
        }
        if !fields.0.is_empty() {
            return Err(malformed());
        }
        Ok(Self::MetaContext { name: name(export)?, set, allocation, since })
    }
}

fn name(bytes: &[u8]) -> Result<&str, Refusal> {
    if bytes.len() > limits::NAME_BYTES {
        let message = format!("an export's name has at most {} bytes", limits::NAME_BYTES);
        return Err(Refusal::new(Reason::TooBig, message));
    }
    let name = str::from_utf8(bytes).ok().filter(|name| !name.contains('\0'));
    name.ok_or_else(|| Refusal::new(Reason::Invalid, "an export's name is UTF-8 with no NUL"))
}

pub(super) fn too_long() -> Refusal {
    Refusal::new(Reason::TooBig, format!("an option has at most {} bytes", limits::OPTION_BYTES))
}

fn malformed() -> Refusal {
    Refusal::new(Reason::Invalid, "the lengths within the option do not add up to its own")
}
