//! What releases have stored, as `scripts/make-fixtures` made it. It must open whole for ever.

use std::fs;
use std::path::{Path, PathBuf};

use super::{Host, Server, assert_holds};

/// One directory for each set of formats.
pub(crate) fn all() -> Vec<PathBuf> {
    all_in("fixtures")
}

/// For each format of the journal: a host that has a store and its `journal`, as a power cut left them.
pub(crate) fn hosts_with_journals() -> impl Iterator<Item = Host> {
    all_in("journal-fixtures").into_iter().map(|fixture| {
        let host = Host::new();
        copy(&fixture.join("store"), host.store().as_ref());
        copy(&fixture.join("journal"), host.path("journal").as_ref());
        host
    })
}

/// For each format of merged layers and masks: a host whose store has some.
pub(crate) fn hosts_with_merged_layers() -> impl Iterator<Item = Host> {
    all_in("layer-fixtures").into_iter().map(|fixture| {
        let host = Host::new();
        copy(&fixture, host.store().as_ref());
        host
    })
}

/// For each format of a server's list of exports: that object.
pub(crate) fn export_lists() -> Vec<PathBuf> {
    all_in("export-fixtures")
}

fn all_in(directory: &str) -> Vec<PathBuf> {
    let entries =
        fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests").join(directory)).unwrap();
    let found: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
    assert!(!found.is_empty());
    found
}

fn copy(from: &Path, to: &Path) {
    if from.is_file() {
        fs::copy(from, to).unwrap();
        return;
    }
    fs::create_dir(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        copy(&entry.path(), &to.join(entry.file_name()));
    }
}

/// A host that has a fixture's `store`, and its `pool` as that of `port`.
pub(crate) fn host(fixture: &Path, store: &str, pool: &str, port: &str) -> Host {
    let host = Host::new();
    copy(&fixture.join(store), host.store().as_ref());
    drop(xseg::Segment::open(host.run_dir()).unwrap());
    copy(&fixture.join(pool), &cached::pool_path(host.run_dir(), port));
    host
}

/// Checks every volume. `unflushed` are the writes to `vm` that only a pool had: byte and range.
pub(crate) fn assert_whole(server: &Server, unflushed: &[(u8, usize, usize)]) {
    let mut expected = [vec![1; 40_000], vec![0; 10_000]].concat();
    for name in ["base", "image"] {
        assert_holds(&mut server.connect(name), 0, &expected);
    }
    for &(byte, start, end) in [(2, 512, 1024), (0, 16 << 10, 32 << 10)].iter().chain(unflushed) {
        expected[start..end].fill(byte);
    }
    assert_holds(&mut server.connect("vm"), 0, &expected);
    let info = |name| server.json(&["volume", "info", name]);
    assert_eq!(
        (&info("vm")["parent"], &info("image")["read_only"]),
        (&"image".into(), &true.into())
    );
    assert_eq!(info("base")["settings"]["iops_limit"], 5000);
}
