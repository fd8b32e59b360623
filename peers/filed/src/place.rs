//! Where in the store each thing lies.

use std::fmt::{self, Write};

use arrayvec::ArrayString;
use xseg::{Namespace, ObjectName};

pub(crate) const HEADER: &str = "header";
pub(crate) const OBJECTS: &str = "objects";
pub(crate) const LEASES: &str = "leases";
pub(crate) const STAGING: &str = "staging";
pub(crate) const LOCK: &str = "lock";

/// How many of a numbered object's digits name its file; the rest belong to its directory.
const LEAF_DIGITS: usize = 5;
/// How many consecutive numbers share a directory.
pub(crate) const SHARD_OBJECTS: u64 = 1 << (4 * LEAF_DIGITS);
/// An entry ends once it is this long, which leaves it well under `NAME_MAX`.
const ENTRY_BYTES: usize = 240;
/// Every byte escaped, with the namespace and the separators.
const PLACE_BYTES: usize = 3 * ObjectName::MAX_BYTES + 32;

/// A file's path below the store's directory. No part of it is empty, `.` or `..`, and no two
/// objects have the same one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Place(ArrayString<PLACE_BYTES>);

fn text<const N: usize>(parts: fmt::Arguments<'_>) -> ArrayString<N> {
    let mut text = ArrayString::new();
    text.write_fmt(parts).expect("sized for the longest");
    text
}

/// The number that `name` spells in exactly `digits` lower-case hexadecimal digits.
pub(crate) fn parse_hex(name: &str, digits: usize) -> Option<u64> {
    let plain = name.len() == digits && name.bytes().all(is_hex);
    u64::from_str_radix(name, 16).ok().filter(|_| plain)
}

fn is_hex(byte: u8) -> bool {
    matches!(byte, b'0'..=b'9' | b'a'..=b'f')
}

/// The name of the `index`th object in a directory of numbered ones.
pub(crate) fn shard_entry(index: u64) -> ArrayString<LEAF_DIGITS> {
    assert!(index < SHARD_OBJECTS, "a directory holds no more numbers");
    text(format_args!("{index:0LEAF_DIGITS$x}"))
}

/// The inverse of [`shard_entry`].
pub(crate) fn shard_index(entry: &str) -> Option<u64> {
    parse_hex(entry, LEAF_DIGITS)
}

impl Place {
    pub(crate) fn header() -> Self {
        Self(text(format_args!("{HEADER}")))
    }

    pub(crate) fn lease(volume: u64) -> Self {
        Self(text(format_args!("{LEASES}/{volume:016x}")))
    }

    pub(crate) fn object(name: &ObjectName) -> Self {
        let bytes = name.as_bytes();
        let numbered = bytes.last_chunk::<8>().is_some_and(|tail| tail.iter().all(|&b| is_hex(b)));
        let mut path = text(format_args!("{OBJECTS}/{}/", name.namespace().0));
        let mut start = path.len();
        for (index, &byte) in bytes.iter().enumerate() {
            if path.len() - start >= ENTRY_BYTES || numbered && index == bytes.len() - LEAF_DIGITS {
                path.push_str("+/");
                start = path.len();
            }
            match byte {
                b'.' if path.len() > start => path.push('.'),
                b'-' | b'_' | b'0'..=b'9' | b'a'..=b'z' | b'A'..=b'Z' => path.push(byte.into()),
                _ => path.push_str(&text::<3>(format_args!("%{byte:02X}"))),
            }
        }
        if bytes.is_empty() {
            path.push('%');
        }
        Self(path)
    }

    /// The object that lies at `path`, if any does.
    pub(crate) fn object_at(path: &str) -> Option<ObjectName> {
        let (namespace, escaped) =
            path.strip_prefix(OBJECTS)?.strip_prefix('/')?.split_once('/')?;
        let escaped = if escaped == "%" { String::new() } else { escaped.replace("+/", "") };
        let mut pieces = escaped.split('%');
        let mut bytes = pieces.next()?.as_bytes().to_vec();
        for piece in pieces {
            let (code, plain) = piece.split_at_checked(2)?;
            bytes.push(u8::from_str_radix(code, 16).ok()?);
            bytes.extend(plain.bytes());
        }
        let name = ObjectName::new(Namespace(namespace.parse().ok()?), &bytes).ok()?;
        (Self::object(&name).0.as_str() == path).then_some(name)
    }

    pub(crate) fn path(&self) -> &str {
        &self.0
    }

    /// Each directory on the way, from the top: its whole path, and its name.
    pub(crate) fn directories(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.match_indices('/').map(|(end, _)| (&self.0[..end], last_part(&self.0[..end])))
    }

    /// The file's name in its directory.
    pub(crate) fn leaf(&self) -> &str {
        last_part(&self.0)
    }

    pub(crate) fn key(&self) -> Key {
        Key::of(&self.0)
    }

    pub(crate) fn directory_key(&self) -> Key {
        Key::of(self.directories().last().map_or("", |(path, _)| path))
    }
}

fn last_part(path: &str) -> &str {
    path.rsplit_once('/').map_or(path, |(_, name)| name)
}

/// A path's hash, the same in every process. It picks the path's lock and its name in `staging`,
/// so two paths that share one merely wait for each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Key(u64);

impl Key {
    /// Leaves room for two bytes a key below the largest file offset.
    const BITS: u32 = 60;
    const DIGITS: usize = Self::BITS as usize / 4;

    pub(crate) fn of(path: &str) -> Self {
        Self(siphasher::sip::SipHasher13::new().hash(path.as_bytes()) >> (64 - Self::BITS))
    }

    /// The first of the key's two bytes in the lock file.
    pub(crate) fn offset(self) -> u64 {
        2 * self.0
    }

    pub(crate) fn staged_name(self) -> ArrayString<{ Key::DIGITS }> {
        text(format_args!("{:01$x}", self.0, Self::DIGITS))
    }

    pub(crate) fn from_staged_name(name: &str) -> Option<Self> {
        parse_hex(name, Self::DIGITS).map(Self)
    }
}
