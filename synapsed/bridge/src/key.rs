//! The secret that both ends share, and its file.

use std::fmt::{self, Write as _};
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use rustix::rand::{GetRandomFlags, getrandom};

use crate::error::Error;

const MAGIC: &str = "synapsed-key-";
const VERSION: &str = "1:";
const MAX_FILE_BYTES: u64 = 64 << 10;

/// A 256-bit secret. Its `Debug` form does not show it.
#[derive(Clone, PartialEq, Eq)]
pub struct Key([u8; 32]);

impl Key {
    /// A new key, from the kernel's random numbers.
    pub fn generate() -> Result<Self, Error> {
        Ok(Self(random()?))
    }

    /// Writes the key to a new file that only its owner can read.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<(), Error> {
        let path = path.as_ref();
        let failed = |cause: io::Error| match cause.kind() {
            io::ErrorKind::AlreadyExists => Error::KeyExists(path.to_owned()),
            _ => Error::KeyFile { action: "write", path: path.to_owned(), cause },
        };
        let mut line = format!("{MAGIC}{VERSION}");
        self.0.iter().for_each(|byte| _ = write!(line, "{byte:02x}"));
        let created = File::options().write(true).create_new(true).mode(0o600).open(path);
        let mut file = created.map_err(failed)?;
        let written = writeln!(file, "{line}").and_then(|()| file.sync_all());
        written.inspect_err(|_| _ = fs::remove_file(path)).map_err(failed)
    }

    /// Reads a file that [`save`](Self::save) wrote, even if an editor has changed its encoding,
    /// case or white space, or has added `#` comments.
    ///
    /// The file must be closed to everybody but its owner. One that belongs to root may also be
    /// readable by its group, which is how service managers hand out secrets.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, Error> {
        let path = path.as_ref();
        let failed = |cause| Error::KeyFile { action: "read", path: path.to_owned(), cause };
        let (file, mut bytes) = (File::open(path).map_err(failed)?, Vec::new());
        let metadata = file.metadata().map_err(failed)?;
        file.take(MAX_FILE_BYTES).read_to_end(&mut bytes).map_err(failed)?;
        let key = parse(&decode(&bytes));
        let key = key.map_err(|reason| Error::KeyMalformed { path: path.to_owned(), reason })?;
        let forbidden = if metadata.uid() == 0 { 0o037 } else { 0o077 };
        if metadata.mode() & forbidden != 0 {
            return Err(Error::KeyExposed(path.to_owned()));
        }
        Ok(key)
    }

    pub(crate) fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(..)")
    }
}

/// `N` random bytes.
pub(crate) fn random<const N: usize>() -> io::Result<[u8; N]> {
    const { assert!(N <= 256, "getrandom(2) may return only part of a longer request") };
    let mut bytes = [0; N];
    rustix::io::retry_on_intr(|| getrandom(&mut bytes, GetRandomFlags::empty()))?;
    Ok(bytes)
}

/// A key file's text, in lower case. A key is ASCII, so dropping the byte-order mark and all zero
/// bytes is enough to decode UTF-8 and both kinds of UTF-16.
fn decode(bytes: &[u8]) -> String {
    let bytes: Vec<_> = bytes.iter().copied().filter(|&byte| byte != 0).collect();
    let marks: [&[u8]; 3] = [b"\xef\xbb\xbf", b"\xff\xfe", b"\xfe\xff"];
    let text = marks.iter().find_map(|mark| bytes.strip_prefix(*mark)).unwrap_or(&bytes);
    String::from_utf8_lossy(text).to_ascii_lowercase()
}

fn parse(text: &str) -> Result<Key, &'static str> {
    let lines = text.split(['\n', '\r']).filter_map(|line| line.split('#').next());
    let text: String = lines.flat_map(str::split_whitespace).collect();
    let rest = text.strip_prefix(MAGIC).ok_or("does not begin with a key")?;
    if rest.contains(MAGIC) {
        return Err("holds more than one key");
    }
    let digits = rest.strip_prefix(VERSION).ok_or("holds a key of another version")?;
    let digits: Option<Vec<_>> = digits.chars().map(|digit| digit.to_digit(16)).collect();
    let digits = digits.filter(|digits| digits.len() == 64);
    let digits = digits.ok_or("holds a key that is not 64 hexadecimal digits")?;
    Ok(Key(std::array::from_fn(|at| (digits[2 * at] << 4 | digits[2 * at + 1]) as u8)))
}
