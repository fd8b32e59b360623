//! The names of a store's objects in RADOS.

use std::ffi::CStr;
use std::fmt::{self, Write};
use std::ops::Deref;

use arrayvec::ArrayString;
use xseg::{Namespace, ObjectName};

/// Begins every name, so that a store can share a namespace with others' objects.
pub(crate) const PREFIX: &str = "archip.";
/// Room for a holder's name and a port's, even if every byte is escaped.
const CAPACITY: usize = 1024;
const NUMBER_DIGITS: usize = 8;

/// A name that ends in NUL, held inline.
#[derive(Clone, Debug)]
pub(crate) struct Oid(ArrayString<CAPACITY>);

impl Oid {
    fn new(rest: fmt::Arguments<'_>) -> Self {
        let mut text = ArrayString::new();
        write!(text, "{PREFIX}{rest}\0").expect("the longest name fits");
        Self(text)
    }

    pub(crate) fn header() -> Self {
        Self::new(format_args!("header"))
    }

    pub(crate) fn lease(volume: u64) -> Self {
        Self::new(format_args!("lease.{volume:016x}"))
    }

    pub(crate) fn seats() -> Self {
        Self::new(format_args!("seat.all"))
    }

    /// It exists only while somebody asks whether the pool is full.
    pub(crate) fn probe() -> Self {
        Self::new(format_args!("object.255.probe"))
    }

    /// A seat as the first release kept it.
    pub(crate) fn named_seat(holder: &str, port: &str) -> Self {
        Self::new(format_args!("seat.{}:{}", Escaped(holder.as_bytes()), Escaped(port.as_bytes())))
    }

    pub(crate) fn object(name: &ObjectName) -> Self {
        Self::new(format_args!("object.{}.{}", name.namespace().0, Escaped(name.as_bytes())))
    }

    /// The page of the index for the numbers whose upper half is `page`.
    pub(crate) fn index(prefix: &ObjectName, page: u16) -> Self {
        let (namespace, prefix) = (prefix.namespace().0, Escaped(prefix.as_bytes()));
        Self::new(format_args!("index.{namespace}.{prefix}{page:04x}"))
    }
}

impl Deref for Oid {
    type Target = CStr;

    fn deref(&self) -> &CStr {
        CStr::from_bytes_until_nul(self.0.as_bytes()).expect("it ends in NUL")
    }
}

/// The prefix and number of a [numbered](ObjectName::numbered) object.
pub(crate) fn split_number(name: &ObjectName) -> Option<(ObjectName, u32)> {
    let (prefix, _) = name.as_bytes().split_last_chunk::<NUMBER_DIGITS>()?;
    let number = ObjectName::number_of(name.as_bytes(), prefix)?;
    Some((ObjectName::new(name.namespace(), prefix).ok()?, number))
}

/// The inverse of what follows the kind in [`Oid::object`].
pub(crate) fn parse_name(text: &str) -> Option<ObjectName> {
    let (namespace, escaped) = text.split_once('.')?;
    let mut parts = escaped.split('%');
    let mut bytes = parts.next()?.as_bytes().to_vec();
    for part in parts {
        let (digits, plain) = part.split_at_checked(2)?;
        bytes.push(u8::from_str_radix(digits, 16).ok()?);
        bytes.extend(plain.as_bytes());
    }
    let name = ObjectName::new(Namespace(namespace.parse().ok()?), &bytes).ok()?;
    (format!("{}.{}", name.namespace().0, Escaped(&bytes)) == text).then_some(name)
}

struct Escaped<'a>(&'a [u8]);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|&byte| match byte.is_ascii_graphic() && byte != b'%' {
            true => f.write_char(byte.into()),
            false => write!(f, "%{byte:02X}"),
        })
    }
}

#[cfg(test)]
proptest::proptest! {
    #[test]
    fn any_name_can_be_read_back(namespace: u8, bytes: Vec<u8>, longest: bool) {
        let bytes = if longest { vec![namespace; ObjectName::MAX_BYTES] } else { bytes };
        let name = ObjectName::new(Namespace(namespace), &bytes).unwrap();
        let oid = Oid::object(&name);
        let text = oid.to_str().unwrap().strip_prefix("archip.object.").unwrap();
        assert_eq!(parse_name(text), Some(name));
    }
}
