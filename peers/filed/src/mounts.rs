//! Telling a new store from one whose disk is not mounted.

use std::path::{Path, PathBuf};

/// Says that a store was created in `path`, and warns if that looks like an empty mount point.
pub(crate) fn report_new_store(path: &Path, directory_existed: bool) {
    let read =
        |table| String::from_utf8_lossy(&std::fs::read(table).unwrap_or_default()).into_owned();
    let (wanted, mounted) = (read("/etc/fstab"), read("/proc/self/mounts"));
    let (real, path) = (path.canonicalize().unwrap_or_else(|_| path.to_owned()), path.display());
    if may_lack_its_disk(&real, directory_existed, &wanted, &mounted) {
        tracing::warn!(
            "created a new, empty store in {path}; \
             if volumes should be there, stop and mount their disk"
        );
    } else {
        tracing::info!("created a new, empty store in {path}");
    }
}

fn may_lack_its_disk(path: &Path, directory_existed: bool, wanted: &str, mounted: &str) -> bool {
    let is_mounted = |point: &Path| mount_points(mounted).any(|other| other == point);
    directory_existed && !is_mounted(path)
        || mount_points(wanted).any(|point| {
            point.parent().is_some() && path.starts_with(&point) && !is_mounted(&point)
        })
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
    for (path, existed, is_suspect) in [
        ("/my disk/store", false, true),
        ("/srv/store", true, true),
        ("/srv/store", false, false),
        ("/old/store", false, false),
        ("/data/store", false, false),
        ("/data", true, false),
    ] {
        assert_eq!(
            may_lack_its_disk(path.as_ref(), existed, wanted, mounted),
            is_suspect,
            "{path}"
        );
    }
}
