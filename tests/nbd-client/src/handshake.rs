//! The client's side of the fixed newstyle handshake.

use crate::error::require;
use crate::proto::*;
use crate::wire::Fields;
use crate::{Client, Error, Result, Wire};

/// What the server says of an export.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Export {
    /// Its canonical name, if the server gave one.
    pub name: Option<String>,
    /// Its size.
    pub size_bytes: u64,
    /// The transmission flags, such as [`FLAG_READ_ONLY`].
    pub flags: u16,
    /// The minimum and preferred block sizes and the maximum payload, if the server gave them.
    pub block_sizes: Option<[u32; 3]>,
}

/// A connection on which options can be sent, one at a time.
#[derive(Debug)]
pub struct Handshake {
    wire: Wire,
    flags: u32,
    structured: bool,
    /// The id of the metadata context that is selected.
    context: Option<u32>,
}

impl Handshake {
    /// Connects to the server of `uri`, whatever export it names.
    pub fn connect(uri: &str) -> Result<Self> {
        Self::begin(Wire::connect(uri)?, FLAG_C_FIXED_NEWSTYLE | FLAG_C_NO_ZEROES)
    }

    /// Reads the server's greeting, and answers with the client flags `flags`.
    pub fn begin(mut wire: Wire, flags: u32) -> Result<Self> {
        let greeting = wire.array::<18>()?;
        require(greeting.starts_with(b"NBDMAGICIHAVEOPT"), "the greeting is not newstyle")?;
        require(greeting[17] & 1 != 0, "the greeting is not fixed newstyle")?;
        wire.send(&flags.to_be_bytes())?;
        Ok(Self { wire, flags, structured: false, context: None })
    }

    /// The connection itself.
    pub fn wire(&mut self) -> &mut Wire {
        &mut self.wire
    }

    /// Sends any option. Returns the type and data of each reply before the acknowledgement.
    pub fn option(&mut self, option: u32, data: &[u8]) -> Result<Vec<(u32, Vec<u8>)>> {
        self.send(option, data)?;
        self.replies(option)
    }

    fn send(&mut self, option: u32, data: &[u8]) -> Result<()> {
        let header = [&OPTION_MAGIC.to_be_bytes()[..], &option.to_be_bytes()].concat();
        self.wire.send(&[header, counted(data)].concat())
    }

    /// Receives the replies to an option that was sent through the [`wire`](Self::wire).
    pub fn replies(&mut self, option: u32) -> Result<Vec<(u32, Vec<u8>)>> {
        let mut replies = Vec::new();
        loop {
            let mut header = Fields(&self.wire.array::<20>()?);
            require(header.u64()? == OPTION_REPLY_MAGIC, "an option reply has a bad magic")?;
            require(header.u32()? == option, "a reply is for another option")?;
            let (reply, data) = (header.u32()?, self.wire.receive(header.u32()? as usize)?);
            match reply {
                REP_ACK => return require(data.is_empty(), "an ack has data").map(|()| replies),
                REP_ERR_UNSUP.. => {
                    return Err(Error::Refused { reply, message: Fields(&data).rest_as_text()? });
                }
                _ => replies.push((reply, data)),
            }
        }
    }

    /// The names of the exports.
    pub fn list(&mut self) -> Result<Vec<String>> {
        let name = |(reply, data): (u32, Vec<u8>)| {
            require(reply == REP_SERVER, "a list holds something other than exports")?;
            let mut fields = Fields(&data);
            fields.u32().and_then(|len| fields.text(len as usize))
        };
        self.option(OPT_LIST, &[])?.into_iter().map(name).collect()
    }

    /// Describes an export without opening it.
    pub fn info(&mut self, export: &str) -> Result<Export> {
        self.describe(OPT_INFO, export)
    }

    fn describe(&mut self, option: u32, name: &str) -> Result<Export> {
        let wanted = [2, INFO_NAME, INFO_BLOCK_SIZE].map(u16::to_be_bytes).concat();
        let mut export = Export::default();
        for (reply, data) in self.option(option, &[counted(name.as_bytes()), wanted].concat())? {
            require(reply == REP_INFO, "a description holds something other than information")?;
            let mut info = Fields(&data);
            match info.u16()? {
                INFO_EXPORT => (export.size_bytes, export.flags) = (info.u64()?, info.u16()?),
                INFO_NAME => export.name = Some(info.rest_as_text()?),
                INFO_BLOCK_SIZE => {
                    export.block_sizes = Some([info.u32()?, info.u32()?, info.u32()?]);
                }
                _ => continue,
            }
            require(info.0.is_empty(), "a piece of information is too long")?;
        }
        require(export.flags & FLAG_HAS_FLAGS != 0, "a description lacks size and flags")?;
        Ok(export)
    }

    /// Asks for structured replies.
    pub fn structured_replies(&mut self) -> Result<()> {
        self.option(OPT_STRUCTURED_REPLY, &[]).map(|_| self.structured = true)
    }

    /// The names of the metadata contexts that match `queries`.
    pub fn list_contexts(&mut self, export: &str, queries: &[&str]) -> Result<Vec<String>> {
        let contexts = self.contexts(OPT_LIST_META_CONTEXT, export, queries)?;
        Ok(contexts.into_iter().map(|(_, name)| name).collect())
    }

    /// Selects metadata contexts, and returns their names. Block status reports the first.
    pub fn set_contexts(&mut self, export: &str, queries: &[&str]) -> Result<Vec<String>> {
        self.context = None;
        let contexts = self.contexts(OPT_SET_META_CONTEXT, export, queries)?;
        self.context = contexts.first().map(|&(id, _)| id);
        Ok(contexts.into_iter().map(|(_, name)| name).collect())
    }

    fn contexts(
        &mut self,
        option: u32,
        name: &str,
        queries: &[&str],
    ) -> Result<Vec<(u32, String)>> {
        let mut data = counted(name.as_bytes());
        data.extend((queries.len() as u32).to_be_bytes());
        data.extend(queries.iter().flat_map(|query| counted(query.as_bytes())));
        let context = |(reply, data): (u32, Vec<u8>)| {
            require(reply == REP_META_CONTEXT, "a list holds something other than contexts")?;
            let mut fields = Fields(&data);
            Ok((fields.u32()?, fields.rest_as_text()?))
        };
        self.option(option, &data)?.into_iter().map(context).collect()
    }

    /// Opens an export.
    pub fn go(mut self, export: &str) -> Result<Client> {
        let export = self.describe(OPT_GO, export)?;
        Ok(Client::new(self.wire, export, self.structured, self.context))
    }

    /// Opens an export in the old way, which a server can refuse only by closing the connection.
    pub fn export_name(mut self, export: &str) -> Result<Client> {
        self.send(OPT_EXPORT_NAME, export.as_bytes())?;
        let reply = self.wire.receive(if self.flags & FLAG_C_NO_ZEROES == 0 { 134 } else { 10 })?;
        let mut fields = Fields(&reply);
        let export =
            Export { size_bytes: fields.u64()?, flags: fields.u16()?, ..Export::default() };
        require(fields.0.iter().all(|&byte| byte == 0), "the padding is not zeros")?;
        Ok(Client::new(self.wire, export, self.structured, self.context))
    }

    /// Ends the session, and waits for the server to close the connection.
    pub fn abort(mut self) -> Result<()> {
        self.option(OPT_ABORT, &[])?;
        require(self.wire.receive_to_end()?.is_empty(), "bytes follow the reply to an abort")
    }
}

/// `bytes`, after their length.
fn counted(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_be_bytes(), bytes].concat()
}
