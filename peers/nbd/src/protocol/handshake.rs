//! The server's side of the fixed newstyle handshake.

use super::option::{self, Opt};
use super::refusal::{Reason, Refusal};
use super::{Fields, MetaContext, Negotiated};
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
const FLAG_SEND_DF: u16 = 1 << 7;
const FLAG_CAN_MULTI_CONN: u16 = 1 << 8;
const FLAG_SEND_CACHE: u16 = 1 << 10;
const FLAG_SEND_FAST_ZERO: u16 = 1 << 11;

const REP_ACK: u32 = 1;
const REP_SERVER: u32 = 2;
const REP_INFO: u32 = 3;
const REP_META_CONTEXT: u32 = 4;
const REP_ERROR: u32 = 1 << 31;

const INFO_EXPORT: u16 = 0;
const INFO_DESCRIPTION: u16 = 2;
const INFO_BLOCK_SIZE: u16 = 3;

/// A question about the exports. The empty name stands for the default one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Lookup {
    List,
    Describe(String),
    Open(String),
    /// Whether `export` can be compared with `snapshot`.
    Compare {
        export: String,
        snapshot: String,
    },
}

/// The answer to a [`Lookup`].
#[derive(Debug)]
pub(crate) enum Found {
    Names(Vec<String>),
    Export {
        name: String,
        size_bytes: u64,
        read_only: bool,
    },
    /// The snapshot that the export can be compared with, or `None` if it cannot.
    Snapshot(Option<String>),
}

/// What the caller does next, once it has sent the output.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Next {
    /// Pass more input to [`Handshake::receive`].
    Receive,
    /// Do the lookup, and pass its result to [`Handshake::resume`].
    LookUp(Lookup),
    /// Start the transmission phase.
    Transmit(Negotiated),
    Close,
}

#[derive(Debug)]
pub(crate) struct Handshake {
    /// The client's flags, once they have come.
    client_flags: Option<u32>,
    /// The option being answered.
    option: u32,
    /// How many bytes of an option that is too long are still to be discarded.
    skip_bytes: usize,
    /// The export name in the option being answered.
    export_name: String,
    /// Whether the option asks for `NBD_INFO_NAME`, the canonical name of the export.
    wants_name: bool,
    options_seen: usize,
    options_allowed: usize,
    structured_replies: bool,
    /// The export for which `base:allocation` was selected.
    allocation_export: Option<String>,
    /// The export for which the changes since a snapshot were selected.
    changes_export: Option<String>,
    /// The error that every option gets, if the server is full or shutting down.
    blanket_refusal: Option<Refusal>,
    description: Option<String>,
}

impl Handshake {
    /// Starts with the server's greeting.
    pub(crate) fn new(out: &mut Vec<u8>) -> Self {
        out.extend(b"NBDMAGIC".iter().chain(OPTION_MAGIC).chain(&HANDSHAKE_FLAGS.to_be_bytes()));
        Self {
            client_flags: None,
            option: 0,
            skip_bytes: 0,
            export_name: String::new(),
            wants_name: false,
            options_seen: 0,
            options_allowed: limits::OPTIONS,
            structured_replies: false,
            allocation_export: None,
            changes_export: None,
            blanket_refusal: None,
            description: None,
        }
    }

    /// Sets what `NBD_INFO_DESCRIPTION` says of every export.
    pub(crate) fn set_description(&mut self, description: Option<String>) {
        self.description = description;
    }

    /// Gives `refusal` to every later option except `NBD_OPT_ABORT`.
    pub(crate) fn refuse_all_options(&mut self, refusal: Refusal) {
        self.blanket_refusal = Some(refusal);
    }

    /// Handles the message at the start of `input`, appends its replies to `out`, and returns its
    /// length. Returns `None` if the message is incomplete.
    pub(crate) fn receive(&mut self, input: &[u8], out: &mut Vec<u8>) -> Option<(usize, Next)> {
        let mut fields = Fields(input);
        if self.client_flags.is_none() {
            let flags = *self.client_flags.insert(fields.u32()?);
            let are_all_known = flags & !u32::from(HANDSHAKE_FLAGS) == 0;
            return Some((4, if are_all_known { Next::Receive } else { Next::Close }));
        }
        if self.skip_bytes > 0 {
            let skipped = Some(self.skip_bytes.min(input.len())).filter(|&len| len > 0)?;
            self.skip_bytes -= skipped;
            let next = if self.skip_bytes == 0 { self.answer(None, out) } else { Next::Receive };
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
            self.skip_bytes = len;
            return Some((OPTION_HEADER_BYTES, Next::Receive));
        }
        Some((OPTION_HEADER_BYTES + len, self.answer(Some(fields.bytes(len)?), out)))
    }

    /// Answers the current option. `data` is `None` if the option was too long and has been
    /// discarded.
    fn answer(&mut self, data: Option<&[u8]>, out: &mut Vec<u8>) -> Next {
        self.options_seen += 1;
        if self.options_seen > self.options_allowed && self.option != option::ABORT {
            let message = format!("a handshake has at most {} options", self.options_allowed);
            self.refuse(&Refusal::new(Reason::Policy, message), out);
            return Next::Close;
        }
        if self.option == option::SET_META_CONTEXT {
            // The protocol says that this option clears the earlier selection even if it fails.
            (self.allocation_export, self.changes_export) = (None, None);
        }
        let blanket_refusal = self.blanket_refusal.clone().filter(|_| self.option != option::ABORT);
        let decoded = blanket_refusal.map_or_else(|| Opt::decode(self.option, data), Err);
        match decoded.and_then(|option| self.execute(option, out)) {
            Ok(next) => next,
            Err(refusal) => self.refuse(&refusal, out),
        }
    }

    fn execute(&mut self, option: Opt<'_>, out: &mut Vec<u8>) -> Result<Next, Refusal> {
        match option {
            Opt::List => return Ok(Next::LookUp(Lookup::List)),
            Opt::ExportName(name) => return Ok(self.look_up_export(name, false)),
            Opt::Info { name, wants_name } => return Ok(self.look_up_export(name, wants_name)),
            Opt::Abort => {}
            Opt::StructuredReply => self.structured_replies = true,
            Opt::MetaContext { set: true, .. } if !self.structured_replies => {
                return Err(Refusal::new(Reason::Invalid, "negotiate structured replies first"));
            }
            Opt::MetaContext { name, set, allocation, since } => {
                if allocation {
                    if set {
                        self.allocation_export = Some(name.to_owned());
                    }
                    self.offer(MetaContext::Allocation, option::ALLOCATION, out);
                }
                if let Some(snapshot) = since {
                    self.export_name = name.to_owned();
                    let (export, snapshot) = (name.to_owned(), snapshot.to_owned());
                    return Ok(Next::LookUp(Lookup::Compare { export, snapshot }));
                }
            }
        }
        self.reply(REP_ACK, &[], out);
        Ok(if self.option == option::ABORT { Next::Close } else { Next::Receive })
    }

    /// Whether the current option selects metadata contexts.
    pub(crate) fn is_selecting(&self) -> bool {
        self.option == option::SET_META_CONTEXT
    }

    fn offer(&self, context: MetaContext, name: &[u8], out: &mut Vec<u8>) {
        let id = if self.is_selecting() { context as u32 } else { 0 };
        self.reply(REP_META_CONTEXT, &[&id.to_be_bytes(), name], out);
    }

    fn look_up_export(&mut self, name: &str, wants_name: bool) -> Next {
        (self.export_name, self.wants_name) = (name.to_owned(), wants_name);
        let lookup = if self.opens_export() { Lookup::Open } else { Lookup::Describe };
        Next::LookUp(lookup(name.to_owned()))
    }

    /// Whether the current option ends the handshake if it succeeds.
    fn opens_export(&self) -> bool {
        matches!(self.option, option::EXPORT_NAME | option::GO)
    }

    /// Finishes the option that asked for a lookup.
    pub(crate) fn resume(&mut self, found: Result<Found, Refusal>, out: &mut Vec<u8>) -> Next {
        match found {
            Err(refusal) => {
                if self.is_selecting() {
                    self.allocation_export = None;
                }
                self.refuse(&refusal, out)
            }
            Ok(Found::Snapshot(snapshot)) => {
                if let Some(snapshot) = snapshot {
                    if self.is_selecting() {
                        self.changes_export = Some(self.export_name.clone());
                    }
                    let name = format!("{}{snapshot}", option::CHANGES);
                    self.offer(MetaContext::Changes, name.as_bytes(), out);
                }
                self.reply(REP_ACK, &[], out);
                Next::Receive
            }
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
                // The client may have selected the context under either name of the default export.
                let is_this_export = |it: &String| *it == name || *it == self.export_name;
                let negotiated = Negotiated {
                    structured_replies: self.structured_replies,
                    base_allocation: self.allocation_export.as_ref().is_some_and(is_this_export),
                    changes: self.changes_export.as_ref().is_some_and(is_this_export),
                };
                if self.opens_export() { Next::Transmit(negotiated) } else { Next::Receive }
            }
        }
    }

    fn describe(&self, name: &str, size_bytes: u64, read_only: bool, out: &mut Vec<u8>) {
        let always = FLAG_HAS_FLAGS | FLAG_SEND_FLUSH | FLAG_SEND_FUA;
        let changes = FLAG_SEND_TRIM | FLAG_SEND_WRITE_ZEROES | FLAG_SEND_FAST_ZERO;
        let access = if read_only { FLAG_READ_ONLY } else { changes };
        let chunks = if self.structured_replies { FLAG_SEND_DF } else { 0 };
        let flags = always | FLAG_CAN_MULTI_CONN | FLAG_SEND_CACHE | access | chunks;
        let export = [&size_bytes.to_be_bytes()[..], &flags.to_be_bytes()].concat();
        if self.option == option::EXPORT_NAME {
            let padded =
                self.client_flags.is_some_and(|flags| flags & u32::from(FLAG_NO_ZEROES) == 0);
            out.extend(export);
            out.resize(out.len() + if padded { 124 } else { 0 }, 0);
            return;
        }
        self.reply(REP_INFO, &[&INFO_EXPORT.to_be_bytes(), &export], out);
        let sizes = [1, limits::PREFERRED_BLOCK_BYTES, limits::PAYLOAD_BYTES].map(u32::to_be_bytes);
        self.reply(REP_INFO, &[&INFO_BLOCK_SIZE.to_be_bytes(), sizes.as_flattened()], out);
        if let Some(text) = &self.description {
            self.reply(REP_INFO, &[&INFO_DESCRIPTION.to_be_bytes(), text.as_bytes()], out);
        }
        if self.wants_name {
            self.reply(REP_INFO, &[&option::INFO_NAME.to_be_bytes(), name.as_bytes()], out);
        }
        self.reply(REP_ACK, &[], out);
    }

    fn refuse(&self, refusal: &Refusal, out: &mut Vec<u8>) -> Next {
        // `NBD_OPT_EXPORT_NAME` has no error reply.
        if self.option == option::EXPORT_NAME {
            return Next::Close;
        }
        self.reply(REP_ERROR | refusal.reason() as u32, &[refusal.message().as_bytes()], out);
        Next::Receive
    }

    fn reply(&self, kind: u32, data: &[&[u8]], out: &mut Vec<u8>) {
        let data = data.concat();
        out.extend(REPLY_MAGIC.to_be_bytes());
        out.extend([self.option, kind, data.len() as u32].map(u32::to_be_bytes).as_flattened());
        out.extend(data);
    }
}
