//! Verifying a store that nobody is serving.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::path::{Path, PathBuf};

use lease::LeaseRecord;
use xseg::MAX_OBJECT_BYTES;

use crate::place::{self, Place, parse_hex};

/// Something that [`Store::check`](crate::Store::check) found wrong.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}: {what}", path.display())]
#[non_exhaustive]
pub struct Problem {
    /// The file or directory.
    pub path: PathBuf,
    /// What is wrong with it.
    pub what: String,
}

pub(crate) fn check(root: &Path) -> Vec<Problem> {
    let mut pending = vec![PathBuf::from(place::OBJECTS), PathBuf::from(place::LEASES)];
    let mut problems = Vec::new();
    while let Some(inner) = pending.pop() {
        let what = match inspect(root, &inner, &mut pending) {
            Ok(None) => continue,
            Err(error) if error.kind() == ErrorKind::NotFound => continue,
            Ok(Some(what)) => what.to_owned(),
            Err(error) => format!("cannot be read: {error}"),
        };
        problems.push(Problem { path: root.join(inner), what });
    }
    problems.sort_by(|a, b| a.path.cmp(&b.path));
    problems
}

/// Judges the entry at `inner`, and adds a directory's own entries to `pending`.
fn inspect(
    root: &Path,
    inner: &Path,
    pending: &mut Vec<PathBuf>,
) -> io::Result<Option<&'static str>> {
    let (path, name) = (root.join(inner), inner.to_str().unwrap_or_default());
    let is_object = Place::object_at(name).is_some();
    let volume = name.strip_prefix(place::LEASES).and_then(|rest| rest.strip_prefix('/'));
    let is_lease = volume.is_some_and(|volume| parse_hex(volume, 16).is_some());
    let metadata = fs::symlink_metadata(&path)?;
    Ok(if metadata.is_dir() && !is_object && !is_lease {
        for entry in fs::read_dir(&path)? {
            pending.push(inner.join(entry?.file_name()));
        }
        None
    } else if !metadata.is_file() {
        Some("is not a regular file; move it out of the store")
    } else if is_lease {
        let mut bytes = Vec::new();
        File::open(&path)?.take(LeaseRecord::BYTES as u64 + 1).read_to_end(&mut bytes)?;
        let advice = "the lease is damaged or of a newer version; \
                      upgrade, or stop the volume's writer and remove the file";
        LeaseRecord::decode(&bytes).is_err().then_some(advice)
    } else if is_object {
        File::open(&path)?;
        (metadata.len() > MAX_OBJECT_BYTES).then_some("is larger than an object can be")
    } else {
        Some("no object or lease has this name; move it out of the store")
    })
}
