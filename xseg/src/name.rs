//! The names of objects.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};

use crate::Error;

/// A family of objects. The same name in two namespaces is two objects.
///
/// # Examples
/// ```
/// use xseg::{Namespace, ObjectName};
///
/// assert_ne!(ObjectName::new(Namespace::DATA, b"a")?, ObjectName::new(Namespace::MAPS, b"a")?);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Namespace(pub u8);

impl Namespace {
    /// The contents of volumes.
    pub const DATA: Self = Self(0);
    /// The records that say which volumes exist and what they are made of.
    pub const MAPS: Self = Self(1);
    /// Dirty data that lost its lease and was kept for an operator to look at.
    pub const ASIDE: Self = Self(2);
}

/// A namespace and up to 255 arbitrary bytes, held inline.
///
/// # Examples
/// ```
/// use std::collections::HashMap;
/// use xseg::{Namespace, ObjectName};
///
/// let name = ObjectName::new(Namespace::DATA, b"disk\n")?;
/// assert_eq!(name.to_string(), r"disk\n");
/// let sizes = HashMap::from([(name.clone(), 4096)]);
/// assert_eq!(sizes[&name], 4096);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct ObjectName {
    /// As in a descriptor: the namespace, the length, the bytes.
    pub(crate) encoded: [u8; crate::layout::request::NAME_WORDS * 8],
}

impl ObjectName {
    /// The longest name.
    pub const MAX_BYTES: usize = 255;
    /// How many characters [`numbered`](Self::numbered) appends.
    const NUMBER_DIGITS: usize = 8;

    /// The object called `name` in `namespace`.
    ///
    /// # Errors
    /// [`Error::ObjectName`] if it is longer than [`MAX_BYTES`](Self::MAX_BYTES).
    #[inline]
    pub fn new(namespace: Namespace, name: &[u8]) -> Result<Self, Error> {
        let len = u8::try_from(name.len()).map_err(|_| Error::ObjectName(name.len()))?;
        let mut this = Self::empty(namespace);
        this.encoded[1] = len;
        this.encoded[2..2 + name.len()].copy_from_slice(name);
        Ok(this)
    }

    /// The empty name, for operations that concern no object.
    #[inline]
    pub const fn empty(namespace: Namespace) -> Self {
        let mut encoded = [0; _];
        encoded[0] = namespace.0;
        Self { encoded }
    }

    /// `prefix` followed by `number` in eight lower-case hexadecimal digits. [`Op::Scan`] finds
    /// objects that are named this way.
    ///
    /// [`Op::Scan`]: crate::Op::Scan
    ///
    /// # Errors
    /// [`Error::ObjectName`] if the whole is longer than [`MAX_BYTES`](Self::MAX_BYTES).
    ///
    /// # Examples
    /// ```
    /// use xseg::{Namespace, ObjectName};
    ///
    /// let name = ObjectName::numbered(Namespace::DATA, b"disk.", 255)?;
    /// assert_eq!(name.as_bytes(), b"disk.000000ff");
    /// assert_eq!(ObjectName::number_of(name.as_bytes(), b"disk."), Some(255));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[inline]
    pub fn numbered(namespace: Namespace, prefix: &[u8], number: u32) -> Result<Self, Error> {
        let len = prefix.len() + Self::NUMBER_DIGITS;
        let mut this = Self::new(namespace, prefix)?;
        this.encoded[1] = u8::try_from(len).map_err(|_| Error::ObjectName(len))?;
        let digits = this.encoded[2 + prefix.len()..2 + len].iter_mut().rev();
        for (place, digit) in digits.enumerate() {
            *digit = b"0123456789abcdef"[(number >> (4 * place)) as usize & 15];
        }
        Ok(this)
    }

    /// The inverse of [`numbered`](Self::numbered): the number, if `name` is `prefix` plus one.
    pub fn number_of(name: &[u8], prefix: &[u8]) -> Option<u32> {
        let digits = name.strip_prefix(prefix).filter(|rest| rest.len() == Self::NUMBER_DIGITS)?;
        digits.iter().try_fold(0, |number, &digit| match digit {
            b'0'..=b'9' => Some(number << 4 | u32::from(digit - b'0')),
            b'a'..=b'f' => Some(number << 4 | u32::from(digit - b'a' + 10)),
            _ => None,
        })
    }

    /// The namespace.
    #[inline]
    pub fn namespace(&self) -> Namespace {
        Namespace(self.encoded[0])
    }

    /// The name within its namespace.
    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        &self.encoded[2..self.encoded_len()]
    }

    #[inline]
    pub(crate) fn encoded_len(&self) -> usize {
        2 + usize::from(self.encoded[1])
    }
}

impl PartialEq for ObjectName {
    fn eq(&self, other: &Self) -> bool {
        self.namespace() == other.namespace() && self.as_bytes() == other.as_bytes()
    }
}

impl Eq for ObjectName {}

/// By namespace, and then byte by byte.
impl Ord for ObjectName {
    fn cmp(&self, other: &Self) -> Ordering {
        (self.namespace(), self.as_bytes()).cmp(&(other.namespace(), other.as_bytes()))
    }
}

impl PartialOrd for ObjectName {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Hash for ObjectName {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.namespace(), self.as_bytes()).hash(state);
    }
}

/// Escapes everything but printable ASCII, so that a name stays text in a log.
impl fmt::Display for ObjectName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.as_bytes().escape_ascii())
    }
}

impl fmt::Debug for ObjectName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:\"{self}\"", self.namespace().0)
    }
}
