//! The server's side of the fixed newstyle handshake.

use super::option::{self, Opt};
use super::{ALLOCATION_ID, Fields, Terms};
use crate::limits;

pub(super) const OPTION_MAGIC: &[u8; 8] = b"IHAVEOPT";
pub(super) const REPLY_MAGIC: u64 = 0x0003_e889_0455_65a9;
const OPTION_HEADER_BYTES: usize = 16;

const FLAG_FIXED_NEWSTYLE: u16 = 1 << 0;
const FLAG_NO_ZEROES: u16 = 1 << 1;
const HANDSHAKE_FLAGS: u16 = FLAG_FIXED_NEWSTYLE | FLAG_NO_ZEROES;

const FLAG_HAS_FLAGS: u16 = 1 << 0;
const FLAG_READ_ONLY: u16 = 1 << 1;
const FLAG_SEND_FLUSH: u16 = 1 << 2;
const FLAG_SEND_FUA: u16 = 1 << 3;
const FLAG_SEND_TRIM: u16 = 1 << 5;
const FLAG_SEND_WRITE_ZEROES: u16 = 1 << 6;
const FLAG_CAN_MULTI_CONN: u16 = 1 << 8;
const FLAG_SEND_CACHE: u16 = 1 << 10;

const REP_ACK: u32 = 1;
const REP_SERVER: u32 = 2;
const REP_INFO: u32 = 3;
const REP_META_CONTEXT: u32 = 4;
const REP_ERROR: u32 = 1 << 31;

const INFO_EXPORT: u16 = 0;
const INFO_BLOCK_SIZE: u16 = 3;

/// The `NBD_REP_ERR_*` replies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reason {
    Unsupported = 1,
    Policy = 2,
    Invalid = 3,
    Unknown = 6,
    Shutdown = 7,
    TooBig = 9,
}

/// An error reply to an option, with words for the client's user.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Refusal {
    reason: Reason,
    message: String,
}

impl Refusal {
    pub(crate) fn new(reason: Reason, message: impl Into<String>) -> Self {
        let mut message = message.into();
        message.truncate(message.floor_char_boundary(limits::NAME_BYTES));
        Self { reason, message }
    }
}

/// A question about the exports. The empty name stands for the default one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Lookup {
    List,
    Describe(String),
    Open(String),
}

/// The answer to a [`Lookup`].
#[derive(Debug)]
pub(crate) enum Found {
    Names(Vec<String>),
    Export { name: String, size_bytes: u64, read_only: bool },
}

/// What the caller does next, once it has sent the output.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Next {
    Receive,
    /// Find out, and call [`Handshake::resume`].
    Look(Lookup),
    Transmit(Terms),
    Close,
}

#[derive(Debug)]
pub(crate) struct Handshake {
    /// The client's flags, once they have come.
    flags: Option<u32>,
    /// The option being answered.
    option: u32,
    /// How much of its data is still to be skipped.
    skip: usize,
    /// The name that it asks for, and whether it wants to hear the export's own.
    asked: (String, bool),
    options_seen: usize,
    options_allowed: usize,
    structured: bool,
    /// The export for which `base:allocation` was selected.
    allocation_of: Option<String>,
    unwelcome: Option<Refusal>,
}

impl Handshake {
    /// Starts with the server's greeting.
    pub(crate) fn new(out: &mut Vec<u8>) -> Self {
        out.extend(b"NBDMAGIC".iter().chain(OPTION_MAGIC).chain(&HANDSHAKE_FLAGS.to_be_bytes()));
        Self {
            flags: None,
            option: 0,
            skip: 0,
            asked: Default::default(),
            options_seen: 0,
            options_allowed: limits::OPTIONS,
            structured: false,
            allocation_of: None,
            unwelcome: None,
        }
    }

    /// Gives `refusal` to every later option but an abort.
    pub(crate) fn turn_away(&mut self, refusal: Refusal) {
        self.unwelcome = Some(refusal);
    }

    /// Takes one message off `input` and says how long it was, or `None` if more must come first.
    pub(crate) fn receive(&mut self, input: &[u8], out: &mut Vec<u8>) -> Option<(usize, Next)> {
        let mut fields = Fields(input);
        if self.flags.is_none() {
            let flags = *self.flags.insert(fields.u32()?);
            let known = flags & !u32::from(HANDSHAKE_FLAGS) == 0;
            return Some((4, if known { Next::Receive } else { Next::Close }));
        }
        if self.skip > 0 {
            let skipped = Some(self.skip.min(input.len())).filter(|&len| len > 0)?;
            self.skip -= skipped;
            let next = if self.skip == 0 { self.answer(None, out) } else { Next::Receive };
            return Some((skipped, next));
        }
        if fields.array()? != *OPTION_MAGIC {
            return Some((OPTION_MAGIC.len(), Next::Close));
        }
        self.option = fields.u32()?;
        let len = fields.u32()? as usize;
        if len > limits::SKIPPED_OPTION_BYTES {
            self.refuse(&option::too_long(), out);
            return Some((OPTION_HEADER_BYTES, Next::Close));
        }
        if len > limits::OPTION_BYTES {
            self.skip = len;
            return Some((OPTION_HEADER_BYTES, Next::Receive));
        }
        Some((OPTION_HEADER_BYTES + len, self.answer(Some(fields.bytes(len)?), out)))
    }

    fn answer(&mut self, data: Option<&[u8]>, out: &mut Vec<u8>) -> Next {
        self.options_seen += 1;
        if self.options_seen > self.options_allowed && self.option != option::ABORT {
            let message = format!("a handshake has at most {} options", self.options_allowed);
            self.refuse(&Refusal::new(Reason::Policy, message), out);
            return Next::Close;
        }
        if self.option == option::SET_META_CONTEXT {
            // Even one that fails replaces the selection.
            self.allocation_of = None;
        }
        let unwelcome = self.unwelcome.clone().filter(|_| self.option != option::ABORT);
        let decoded = unwelcome.map_or_else(|| Opt::decode(self.option, data), Err);
        match decoded.and_then(|option| self.carry_out(option, out)) {
            Ok(next) => next,
            Err(refusal) => self.refuse(&refusal, out),
        }
    }

    fn carry_out(&mut self, option: Opt<'_>, out: &mut Vec<u8>) -> Result<Next, Refusal> {
        match option {
            Opt::List => return Ok(Next::Look(Lookup::List)),
            Opt::ExportName(name) => return Ok(self.ask(name, false)),
            Opt::Info { name, wants_name } => return Ok(self.ask(name, wants_name)),
            Opt::Abort => {}
            Opt::StructuredReply => self.structured = true,
            Opt::MetaContext { set: true, .. } if !self.structured => {
                return Err(Refusal::new(Reason::Invalid, "negotiate structured replies first"));
            }
            Opt::MetaContext { allocation: false, .. } => {}
            Opt::MetaContext { name, set, .. } => {
                if set {
                    self.allocation_of = Some(name.to_owned());
                }
                let id = if set { ALLOCATION_ID } else { 0 };
                self.reply(REP_META_CONTEXT, &[&id.to_be_bytes(), option::ALLOCATION], out);
            }
        }
        self.reply(REP_ACK, &[], out);
        Ok(if self.option == option::ABORT { Next::Close } else { Next::Receive })
    }

    fn ask(&mut self, name: &str, wants_name: bool) -> Next {
        self.asked = (name.to_owned(), wants_name);
        let lookup = if self.opens() { Lookup::Open } else { Lookup::Describe };
        Next::Look(lookup(name.to_owned()))
    }

    fn opens(&self) -> bool {
        matches!(self.option, option::EXPORT_NAME | option::GO)
    }

    /// Finishes the option that asked for a lookup.
    pub(crate) fn resume(&mut self, found: Result<Found, Refusal>, out: &mut Vec<u8>) -> Next {
        match found {
            Err(refusal) => self.refuse(&refusal, out),
            Ok(Found::Names(names)) => {
                self.options_allowed = limits::OPTIONS + limits::OPTIONS_PER_EXPORT * names.len();
                for name in names {
                    let len = (name.len() as u32).to_be_bytes();
                    self.reply(REP_SERVER, &[&len, name.as_bytes()], out);
                }
                self.reply(REP_ACK, &[], out);
                Next::Receive
            }
            Ok(Found::Export { name, size_bytes, read_only }) => {
                self.describe(&name, size_bytes, read_only, out);
                let selected = self.allocation_of.as_ref();
                let allocation = selected.is_some_and(|of| *of == name || *of == self.asked.0);
                let terms = Terms { structured: self.structured, allocation };
                if self.opens() { Next::Transmit(terms) } else { Next::Receive }
            }
        }
    }

    fn describe(&self, name: &str, size_bytes: u64, read_only: bool, out: &mut Vec<u8>) {
        let always = FLAG_HAS_FLAGS | FLAG_SEND_FLUSH | FLAG_SEND_FUA;
        let changes = FLAG_SEND_TRIM | FLAG_SEND_WRITE_ZEROES;
        let access = if read_only { FLAG_READ_ONLY } else { changes };
        let flags = always | FLAG_CAN_MULTI_CONN | FLAG_SEND_CACHE | access;
        let export = [&size_bytes.to_be_bytes()[..], &flags.to_be_bytes()].concat();
        if self.option == option::EXPORT_NAME {
            let padded = self.flags.is_some_and(|flags| flags & u32::from(FLAG_NO_ZEROES) == 0);
            out.extend(export);
            out.resize(out.len() + if padded { 124 } else { 0 }, 0);
            return;
        }
        self.reply(REP_INFO, &[&INFO_EXPORT.to_be_bytes(), &export], out);
        let sizes = [1, limits::PREFERRED_BLOCK_BYTES, limits::PAYLOAD_BYTES].map(u32::to_be_bytes);
        self.reply(REP_INFO, &[&INFO_BLOCK_SIZE.to_be_bytes(), sizes.as_flattened()], out);
        if self.asked.1 {
            self.reply(REP_INFO, &[&option::INFO_NAME.to_be_bytes(), name.as_bytes()], out);
        }
        self.reply(REP_ACK, &[], out);
    }

    fn refuse(&self, Refusal { reason, message }: &Refusal, out: &mut Vec<u8>) -> Next {
        // This one option has no way to report an error.
        if self.option == option::EXPORT_NAME {
            return Next::Close;
        }
        self.reply(REP_ERROR | *reason as u32, &[message.as_bytes()], out);
        Next::Receive
    }

    fn reply(&self, kind: u32, data: &[&[u8]], out: &mut Vec<u8>) {
        let data = data.concat();
        out.extend(REPLY_MAGIC.to_be_bytes());
        out.extend([self.option, kind, data.len() as u32].map(u32::to_be_bytes).as_flattened());
        out.extend(data);
    }
}
