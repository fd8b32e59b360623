//! The two kinds of NBD URI that need no TLS.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use crate::{Error, Result};

pub(crate) enum Server {
    Unix(PathBuf),
    Tcp(String),
}

/// The server and the export that `uri` names.
pub(crate) fn parse(uri: &str) -> Result<(Server, String)> {
    let parts = || {
        let (server, export) = if let Some(rest) = uri.strip_prefix("nbd+unix:///") {
            let (export, socket) = rest.split_once("?socket=")?;
            (Server::Unix(OsString::from_vec(percent_decode(socket)?).into()), export)
        } else {
            let rest = uri.strip_prefix("nbd://")?;
            let (authority, export) = rest.split_once('/').unwrap_or((rest, ""));
            (Server::Tcp(String::from_utf8(percent_decode(authority)?).ok()?), export)
        };
        Some((server, String::from_utf8(percent_decode(export)?).ok()?))
    };
    parts().ok_or_else(|| Error::BadUri(uri.to_owned()))
}

fn percent_decode(text: &str) -> Option<Vec<u8>> {
    let mut parts = text.split('%');
    let mut bytes = Vec::from(parts.next()?);
    for part in parts {
        let (digits, rest) = part.split_at_checked(2)?;
        bytes.push(u8::from_str_radix(digits, 16).ok()?);
        bytes.extend(rest.bytes());
    }
    Some(bytes)
}
