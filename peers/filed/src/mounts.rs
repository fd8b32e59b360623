//! Telling a new store from one whose disk is not mounted.

use std::path::{Path, PathBuf};

/// Says that a store was created in `path`, and warns if that looks like an empty mount point.
pub(crate) fn report_new_store(path: &Path, directory_existed: bool) {
    if Tables::read().may_lack_its_disk(&resolve(path), directory_existed) {
        tracing::warn!(
            "created a new, empty store in {}; \
             if volumes should be there, stop and mount their disk",
            path.display()
        );
    } else {
        tracing::info!("created a new, empty store in {}", path.display());
    }
}

/// Warns of a store that lies where a disk should be mounted: an earlier start without the disk may
/// have created it.
pub(crate) fn report_existing_store(path: &Path) {
    if let Some(point) = Tables::read().unmounted_above(&resolve(path)) {
        tracing::warn!(
            "/etc/fstab names a disk for {}, which is not mounted; \
             if that disk has the store, {} is not the right one",
            point.display(),
            path.display()
        );
    }
}

fn resolve(path: &Path) -> PathBuf {
    path.canonicalize().unwrap_or_else(|_| path.to_owned())
}

/// What should be mounted and what is, both in the format of fstab(5).
struct Tables {
    wanted: String,
    mounted: String,
}

impl Tables {
    fn read() -> Self {
        let read =
            |table| String::from_utf8_lossy(&std::fs::read(table).unwrap_or_default()).into_owned();
        Self { wanted: read("/etc/fstab"), mounted: read("/proc/self/mounts") }
    }

    fn is_mounted(&self, point: &Path) -> bool {
        mount_points(&self.mounted).any(|other| other == point)
    }

    /// A directory at or above `path` on which a disk should be mounted, and is not.
    fn unmounted_above(&self, path: &Path) -> Option<PathBuf> {
        let is_above = |point: &PathBuf| point.parent().is_some() && path.starts_with(point);
        mount_points(&self.wanted).filter(is_above).find(|point| !self.is_mounted(point))
    }

    fn may_lack_its_disk(&self, path: &Path, directory_existed: bool) -> bool {
        directory_existed && !self.is_mounted(path) || self.unmounted_above(path).is_some()
    }
}

/// The second field of each line of a table in the format of fstab(5).
fn mount_points(table: &str) -> impl Iterator<Item = PathBuf> {
    let entries = table.lines().filter(|line| !line.trim_start().starts_with('#'));
    let points = entries.filter_map(|line| line.split_ascii_whitespace().nth(1));
    points.map(|point| {
        point.replace(r"\040", " ").replace(r"\011", "\t").replace(r"\134", r"\").into()
    })
}

#[test]
fn a_directory_that_waits_for_a_disk_is_suspect() {
    let wanted = "# old /old ext4\nUUID=1 / ext4\nUUID=2 /my\\040disk/ xfs\n\
                  UUID=3 /data xfs\nswap none swap";
    let mounted = "/dev/a / ext4 rw 0 0\n/dev/c /data xfs rw 0 0";
    let tables = Tables { wanted: wanted.into(), mounted: mounted.into() };
    for (path, existed, is_suspect) in [
        ("/my disk/store", false, true),
        ("/srv/store", true, true),
        ("/srv/store", false, false),
        ("/old/store", false, false),
        ("/data/store", false, false),
        ("/data", true, false),
    ] {
        assert_eq!(tables.may_lack_its_disk(path.as_ref(), existed), is_suspect, "{path}");
    }
}
