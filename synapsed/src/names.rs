//! What connectors are called.
//!
//! A name is `HOST:RUN-DIR:PORT@NUMBER`. The number is that of the run directory's instance, so it
//! differs between twin hosts and after a reboot. The first release's names have no number.

use std::fs::File;
use std::path::Path;

use siphasher::sip::SipHasher24;
use xseg::{ObjectName, Segment};

use crate::Error;

/// An `@` and 16 hexadecimal digits.
const SUFFIX_BYTES: usize = 17;

/// A name for the connector on port `port_name` of `run_dir`. It lasts as long as the run
/// directory, whatever becomes of the host's name, and no other run directory gives the same.
pub fn connector_name(run_dir: impl AsRef<Path>, port_name: &str) -> Result<String, Error> {
    let instance = runtime::instance_name(run_dir)?;
    let (place, suffix) = instance.split_at(stem(instance.as_bytes()).len());
    Ok(shorten(format!("{place}:{port_name}"), ObjectName::MAX_BYTES - SUFFIX_BYTES) + suffix)
}

/// The name that the port's last connector had if it was of the first release, unless it cannot
/// have been: for [`Connector::succeeding`](crate::Connector::succeeding). Ask before binding the
/// port.
pub fn former_connector_name(segment: &Segment, port_name: &str) -> Result<Option<String>, Error> {
    // This file says that the port's first connector already had a number.
    let note = format!("connector.{:016x}", SipHasher24::new().hash(port_name.as_bytes()));
    let note = segment.run_dir().join(note);
    if segment.find(port_name).is_none() {
        File::create(note)?;
        return Ok(None);
    }
    let name = format!("{}:{port_name}", runtime::holder_name(segment.run_dir())?);
    Ok((!note.exists()).then(|| shorten(name, ObjectName::MAX_BYTES)))
}

/// `name` without its instance's number. Twin hosts share it, and so do a host's boots.
pub(crate) fn stem(name: &[u8]) -> &[u8] {
    match name.split_last_chunk::<SUFFIX_BYTES>() {
        Some((stem, [b'@', digits @ ..])) if digits.iter().all(u8::is_ascii_hexdigit) => stem,
        _ => name,
    }
}

/// A name that is too long is cut short, and ends in a hash of the whole.
fn shorten(name: String, max_bytes: usize) -> String {
    if name.len() <= max_bytes {
        return name;
    }
    let hash = format!("#{:016x}", SipHasher24::new().hash(name.as_bytes()));
    format!("{}{hash}", &name[..name.floor_char_boundary(max_bytes - hash.len())])
}

#[test]
fn the_longest_name_keeps_its_number_and_tells_ports_apart() {
    let parent = tempfile::TempDir::new().unwrap();
    let run_dir = parent.path().join("é".repeat(120));
    std::fs::create_dir(&run_dir).unwrap();
    let [first, second] = ["a", "b"].map(|port| connector_name(&run_dir, port).unwrap());
    assert!(first.len() <= ObjectName::MAX_BYTES && first != second);
    assert_eq!(stem(first.as_bytes()).len() + SUFFIX_BYTES, first.len());
}
