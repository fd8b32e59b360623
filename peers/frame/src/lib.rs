#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

use std::ops::Range;

const MAGIC_BYTES: usize = 8;
const CHECKSUM_BYTES: usize = size_of::<u32>();

/// Why a frame was refused. Every variant but [`NewerVersion`](Self::NewerVersion) means damage,
/// unless the format has had an older version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// There are too few bytes for a frame with an empty body.
    #[error("cut short")]
    CutShort,
    /// The bytes do not begin with the format's magic number.
    #[error("wrong magic number")]
    WrongMagic,
    /// The stored checksum does not match the bytes that it covers.
    #[error("wrong checksum")]
    WrongChecksum,
    /// The frame has this version, which is lower than the format's.
    #[error("format version {0}")]
    OlderVersion(u32),
    /// The frame has this version, which is higher than the format's.
    #[error("format version {0}, newer than this build's")]
    NewerVersion(u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum ChecksumPlace {
    /// The checksum covers the magic number, the version and the body.
    AfterBody,
    /// The checksum covers only the body.
    BeforeBody,
}

/// One version of one stored format. The [crate's documentation](crate) shows the layouts.
#[derive(Clone, Copy, Debug)]
pub struct Format {
    magic: [u8; MAGIC_BYTES],
    version: u32,
    version_bytes: usize,
    checksum_place: ChecksumPlace,
}

/// Where the parts of one frame are, as ranges of its bytes.
struct Parts {
    body: Range<usize>,
    checksum: Range<usize>,
    checksummed: Range<usize>,
}

impl Format {
    /// A format whose frames are the magic number, the version, the body and the checksum.
    pub const fn new(magic: [u8; MAGIC_BYTES], version: u32) -> Self {
        let (version_bytes, checksum_place) = (size_of::<u32>(), ChecksumPlace::AfterBody);
        Self { magic, version, version_bytes, checksum_place }
    }

    /// Like [`new`](Self::new), but the version takes two bytes.
    pub const fn with_short_version(magic: [u8; MAGIC_BYTES], version: u16) -> Self {
        Self { version_bytes: size_of::<u16>(), ..Self::new(magic, version as u32) }
    }

    /// Like [`new`](Self::new), but the checksum comes before the body and covers only the body.
    pub const fn with_leading_checksum(magic: [u8; MAGIC_BYTES], version: u32) -> Self {
        Self { checksum_place: ChecksumPlace::BeforeBody, ..Self::new(magic, version) }
    }

    /// How far into a frame its body begins.
    pub const fn body_offset(&self) -> usize {
        match self.checksum_place {
            ChecksumPlace::AfterBody => self.version_end(),
            ChecksumPlace::BeforeBody => self.version_end() + CHECKSUM_BYTES,
        }
    }

    /// The length of a frame whose body has `body_len` bytes.
    pub const fn frame_len(&self, body_len: usize) -> usize {
        self.version_end() + CHECKSUM_BYTES + body_len
    }

    /// A new frame around `body`.
    pub fn encode(&self, body: &[u8]) -> Vec<u8> {
        let mut frame = vec![0; self.frame_len(body.len())];
        frame[self.body_offset()..][..body.len()].copy_from_slice(body);
        self.seal(&mut frame);
        frame
    }

    /// Writes the magic number, the version and the checksum into `frame`, whose body is already in
    /// place at [`body_offset`](Self::body_offset).
    ///
    /// # Panics
    /// If `frame` is shorter than a frame with an empty body.
    pub fn seal(&self, frame: &mut [u8]) {
        let parts = self.parts(frame.len()).expect("the buffer has room for a frame");
        let version = &self.version.to_le_bytes()[..self.version_bytes];
        frame[..MAGIC_BYTES].copy_from_slice(&self.magic);
        frame[MAGIC_BYTES..self.version_end()].copy_from_slice(version);
        let checksum = crc32fast::hash(&frame[parts.checksummed]);
        frame[parts.checksum].copy_from_slice(&checksum.to_le_bytes());
    }

    /// Checks `frame`, which must be exactly one frame, and returns its body.
    pub fn decode<'a>(&self, frame: &'a [u8]) -> Result<&'a [u8], Error> {
        let parts = self.parts(frame.len()).ok_or(Error::CutShort)?;
        self.check_magic(frame)?;
        let check_checksum = || {
            let computed = crc32fast::hash(&frame[parts.checksummed]).to_le_bytes();
            if frame[parts.checksum] == computed { Ok(()) } else { Err(Error::WrongChecksum) }
        };
        match self.checksum_place {
            // The checksum covers the version. Check it first, so that a damaged version is not
            // reported as a newer one.
            ChecksumPlace::AfterBody => check_checksum().and(self.check_version(frame))?,
            // The checksum says nothing about the version, and a newer version may compute it
            // differently.
            ChecksumPlace::BeforeBody => self.check_version(frame).and(check_checksum())?,
        }
        Ok(&frame[parts.body])
    }

    /// Checks only the magic number and the version in `prefix`, which is the first part of a
    /// frame, and returns the rest of `prefix` from the body's start on.
    ///
    /// This is for a format whose body begins with the frame's length. The bytes that it returns
    /// are unverified until [`decode`](Self::decode) has accepted the whole frame.
    pub fn peek<'a>(&self, prefix: &'a [u8]) -> Result<&'a [u8], Error> {
        let body = prefix.get(self.body_offset()..).ok_or(Error::CutShort)?;
        self.check_magic(prefix)?;
        self.check_version(prefix)?;
        Ok(body)
    }

    const fn version_end(&self) -> usize {
        MAGIC_BYTES + self.version_bytes
    }

    /// Returns `None` if no frame can be as short as `frame_len`.
    fn parts(&self, frame_len: usize) -> Option<Parts> {
        let body_len = frame_len.checked_sub(self.frame_len(0))?;
        let body = self.body_offset()..self.body_offset() + body_len;
        let (checksum, checksummed) = match self.checksum_place {
            ChecksumPlace::AfterBody => (body.end..frame_len, 0..body.end),
            ChecksumPlace::BeforeBody => (self.version_end()..body.start, body.clone()),
        };
        Some(Parts { body, checksum, checksummed })
    }

    fn check_magic(&self, frame: &[u8]) -> Result<(), Error> {
        if frame.starts_with(&self.magic) { Ok(()) } else { Err(Error::WrongMagic) }
    }

    fn check_version(&self, frame: &[u8]) -> Result<(), Error> {
        let mut bytes = [0; size_of::<u32>()];
        bytes[..self.version_bytes].copy_from_slice(&frame[MAGIC_BYTES..self.version_end()]);
        match u32::from_le_bytes(bytes) {
            found if found < self.version => Err(Error::OlderVersion(found)),
            found if found > self.version => Err(Error::NewerVersion(found)),
            _ => Ok(()),
        }
    }
}
