//! A store's URL.

use std::ffi::CString;
use std::fmt;

use crate::Error;

const SCHEME: &str = "rados://";
/// An OSD's default `osd_max_object_namespace_len`.
const MAX_NAMESPACE_BYTES: usize = 256;

/// A pool, and a namespace in it. The empty one is the default.
#[derive(Clone, Debug)]
pub(crate) struct Location {
    pub(crate) pool: CString,
    pub(crate) namespace: CString,
}

impl Location {
    pub(crate) fn parse(url: &str) -> Result<Self, Error> {
        let parse = || {
            let path = url.strip_prefix(SCHEME).filter(|path| !path.contains(char::is_control))?;
            let path = path.strip_suffix('/').unwrap_or(path);
            let (pool, namespace) = path.split_once('/').unwrap_or((path, ""));
            let fits = namespace.len() <= MAX_NAMESPACE_BYTES && !namespace.contains('/');
            (fits && !pool.is_empty()).then_some(())?;
            Some(Self { pool: CString::new(pool).ok()?, namespace: CString::new(namespace).ok()? })
        };
        parse().ok_or_else(|| Error::BadUrl(url.to_owned()))
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (pool, namespace) = (self.pool.to_string_lossy(), self.namespace.to_string_lossy());
        write!(f, "{SCHEME}{pool}{}{namespace}", if namespace.is_empty() { "" } else { "/" })
    }
}
