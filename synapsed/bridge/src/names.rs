//! The names by which a listener tells connectors apart.
//!
//! A default name is `HOST:RUN-DIR:PORT@INSTANCE`. The part before the `@` is its *stem*. The
//! instance is a random number that belongs to the run directory, so it changes at a reboot. It also
//! differs between *twins*: two running hosts with the same host name and paths. The first release's
//! names are bare stems.

use std::fs::File;
use std::path::Path;

use siphasher::sip::SipHasher24;
use xseg::{ObjectName, Segment};

use crate::error::Error;

/// An `@` and 16 hexadecimal digits.
const SUFFIX_BYTES: usize = 17;

/// A name for the connector on port `port_name` of `run_dir`. It lasts as long as the run
/// directory, whatever becomes of the host's name, and no other run directory gives the same.
pub fn connector_name(run_dir: impl AsRef<Path>, port_name: &str) -> Result<String, Error> {
    let instance = runtime::instance_name(run_dir)?;
    let (place, suffix) = instance.split_at(stem(instance.as_bytes()).len());
    Ok(shorten(format!("{place}:{port_name}"), ObjectName::MAX_BYTES - SUFFIX_BYTES) + suffix)
}

/// The name that a connector of the first release would have had on this port, to be passed to
/// [`Connector::succeeding`](crate::Connector::succeeding). It is `None` if no such connector can
/// have used the port. Call this before binding the port.
pub fn former_connector_name(segment: &Segment, port_name: &str) -> Result<Option<String>, Error> {
    // The marker file records that the port's first connector had an instance in its name.
    let marker = format!("connector.{:016x}", SipHasher24::new().hash(port_name.as_bytes()));
    let marker = segment.run_dir().join(marker);
    if segment.find(port_name).is_none() {
        File::create(marker)?;
        return Ok(None);
    }
    let name = format!("{}:{port_name}", runtime::holder_name(segment.run_dir())?);
    Ok((!marker.exists()).then(|| shorten(name, ObjectName::MAX_BYTES)))
}

/// Whether the connector called `other` may be a predecessor of the one called `name`: the same
/// host before a reboot, or under another release. It may equally be a twin.
///
/// `is_new` says that the listener has never admitted `name`.
pub(crate) fn may_be_predecessor(other: &[u8], name: &[u8], is_new: bool) -> bool {
    let shared_stem = stem(name);
    if other == name || stem(other) != shared_stem {
        return false;
    }
    // A name with an instance never returns after a reboot, so a known name has no new predecessor.
    // The exception is a host that changes release back and forth, between a bare stem and a full
    // name.
    let either_is_bare = name == shared_stem || other == shared_stem;
    is_new || either_is_bare
}

/// `name` without its `@INSTANCE`.
fn stem(name: &[u8]) -> &[u8] {
    match name.split_last_chunk::<SUFFIX_BYTES>() {
        Some((stem, [b'@', digits @ ..])) if digits.iter().all(u8::is_ascii_hexdigit) => stem,
        _ => name,
    }
}

/// Truncates a name that is over `max_bytes`, and ends it with a hash of the whole name.
fn shorten(name: String, max_bytes: usize) -> String {
    if name.len() <= max_bytes {
        return name;
    }
    let hash = format!("#{:016x}", SipHasher24::new().hash(name.as_bytes()));
    format!("{}{hash}", &name[..name.floor_char_boundary(max_bytes - hash.len())])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_name_keeps_its_instance_and_tells_ports_apart() {
        let parent = tempfile::TempDir::new().unwrap();
        let run_dir = parent.path().join("é".repeat(120));
        std::fs::create_dir(&run_dir).unwrap();
        let [first, second] = ["a", "b"].map(|port| connector_name(&run_dir, port).unwrap());
        assert!(first.len() <= ObjectName::MAX_BYTES && first != second);
        assert_eq!(stem(first.as_bytes()).len() + SUFFIX_BYTES, first.len());
    }

    #[test]
    fn a_predecessor_has_the_same_stem_and_another_instance() {
        let (first, second) = (b"host@0000000000000001", b"host@0000000000000002");
        assert!(may_be_predecessor(first, second, true));
        assert!(!may_be_predecessor(first, second, false));
        assert!(!may_be_predecessor(first, first, true));
        assert!(!may_be_predecessor(b"else@0000000000000001", second, true));
        assert!(may_be_predecessor(b"host", second, false));
        assert!(may_be_predecessor(first, b"host", false));
    }
}
