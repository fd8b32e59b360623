//! What is refused, and in which words.
#![cfg(not(archip_loom))]

mod common;

use std::fmt::Debug;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::{FileExt, PermissionsExt};

use common::{PAGE, bind, segment};
use xseg::{Error, Geometry, PortOptions, Segment};

#[track_caller]
fn refused(result: Result<impl Debug, Error>, words: &str) {
    let message = result.unwrap_err().to_string();
    assert!(message.contains(words) && !message.contains('\n'), "{message}");
}

#[test]
fn bad_port_names() {
    let (_dir, segment) = segment(1, 1);
    for name in ["", "a/b", "a b", "a\nb", "a\0", "é", &"n".repeat(33)] {
        refused(segment.bind(name, &PortOptions::default()), "bad port name");
    }
    let longest = "n".repeat(32);
    assert_eq!(Some(bind(&segment, &longest).port().id()), segment.find(&longest));
}

#[test]
fn a_busy_port_and_a_full_table() {
    let (dir, segment) = segment(2, 1);
    let (other, options) = (Segment::open(&dir).unwrap(), PortOptions::default());
    let _server = bind(&segment, "server");
    refused(other.bind("server", &options), "port server is held by a running peer");
    let client = segment.bind_any("client", &options).unwrap();
    refused(other.bind_any("client", &options), "all 2 ports");
    refused(other.retire(client.id()), "port client.0 is held");
    drop(client);
    refused(other.bind("third", &options), "all 2 ports");
    other.bind_any("client", &options).unwrap();
}

#[test]
fn sizes_out_of_range() {
    refused(Geometry::new(0, 1, 0), "1 to 64 ports");
    refused(Geometry::new(65, 1, 0), "1 to 64 ports");
    refused(Geometry::new(1, 3, 0), "power of two");
    refused(Geometry::new(1, 1, PAGE + 1), "whole 4 KiB pages");
    let (_dir, segment) = segment(1, 1);
    let plain = PortOptions::default;
    for options in [plain().buffers(usize::MAX), plain().reserve(2, 0), plain().reserve(1, !0)] {
        refused(segment.bind("greedy", &options), "asks for more");
    }
}

#[test]
fn another_store_behind_a_port_in_use() {
    let (_dir, segment) = segment(2, 1);
    let blocker = |identity| segment.bind("blocker", &PortOptions::default().identity(identity));
    let user = bind(&segment, "user");
    blocker(1).unwrap();
    refused(blocker(2), "rely on port blocker");
    blocker(1).unwrap();
    drop(user);
    blocker(2).unwrap();
}

#[test]
fn another_store_behind_a_port_that_learns_its_identity_late() {
    let (_dir, segment) = segment(2, 1);
    let bridge = || segment.bind("bridge", &PortOptions::default().identify_later()).unwrap();
    let user = bind(&segment, "user");
    bridge().identify(1).unwrap();
    refused(bridge().identify(2), "rely on port bridge");
    bridge().identify(1).unwrap();
    drop(user);
    bridge().identify(2).unwrap();
}

#[test]
fn routes_neither_stack_nor_loop() {
    let (_dir, segment) = segment(3, 1);
    let [store, cache, other] = ["store", "cache", "other"].map(|name| bind(&segment, name).port());
    refused(cache.plug(cache.id()), "in front of another port");
    cache.plug(store.id()).unwrap();
    refused(cache.plug(other.id()), "one port at a time");
    for (port, target) in [(&other, &store), (&other, &cache), (&store, &cache), (&store, &other)] {
        refused(port.plug(target.id()), "already plugged in front of port store");
    }
}

#[test]
fn a_run_directory_that_is_not_private() {
    let dir = tempfile::tempdir().unwrap();
    let run_dir = dir.path().join("new/run");
    Segment::open(&run_dir).unwrap();
    assert_eq!(run_dir.metadata().unwrap().permissions().mode() & 0o077, 0);
    refused(Segment::open(run_dir.join("segment")), "cannot create run directory");
    fs::set_permissions(&run_dir, Permissions::from_mode(0o777)).unwrap();
    refused(Segment::open(&run_dir), "writable by everyone");
}

#[test]
fn strange_files_in_the_run_directory() {
    let (dir, segment) = segment(1, 1);
    let (path, options) = (dir.path().join("segment"), PortOptions::default());
    fs::write(dir.path().join("bell.00"), "").unwrap();
    refused(segment.bind("server", &options), "cannot make a doorbell");

    fs::rename(&path, dir.path().join("old")).unwrap();
    std::os::unix::fs::symlink("old", &path).unwrap();
    refused(Segment::open(&dir), "cannot open");

    fs::remove_file(&path).unwrap();
    let _replacement = Segment::open_with(&dir, segment.geometry()).unwrap();
    refused(segment.bind("server", &options), "cannot reopen");
}

#[test]
fn a_newer_or_damaged_segment_is_refused_in_use_and_remade_otherwise() {
    // The magic number, the version, and the three dimensions.
    for word in 0..5 {
        let (dir, segment) = segment(2, 1);
        let path = dir.path().join("segment");
        let file = File::options().write(true).open(&path).unwrap();
        file.write_all_at(&3u64.to_ne_bytes(), word * 8).unwrap();
        let before = fs::read(&path).unwrap();
        refused(Segment::open(&dir), "damaged or of another version, and in use");
        assert!(fs::read(&path).unwrap() == before);
        let geometry = segment.geometry();
        drop(segment);
        bind(&Segment::open_with(&dir, geometry).unwrap(), "server");
    }
}

#[test]
fn whatever_a_killed_creator_leaves_is_remade() {
    let (dir, segment) = segment(2, 1);
    let (path, geometry) = (dir.path().join("segment"), segment.geometry());
    drop(segment);
    let whole = fs::read(&path).unwrap();
    for written in [0, 8, 16, 24, 32] {
        for len in [written, whole.len()] {
            let mut left = whole[..written].to_vec();
            left.resize(len, 0);
            fs::write(&path, left).unwrap();
            assert_eq!(Segment::open_with(&dir, geometry).unwrap().geometry(), geometry);
        }
    }
}

#[test]
fn a_segment_that_others_may_write_is_made_private() {
    let (dir, _segment) = segment(1, 1);
    let path = dir.path().join("segment");
    for (before, after) in [(0o620, 0o600), (0o606, 0o600), (0o640, 0o640)] {
        fs::set_permissions(&path, Permissions::from_mode(before)).unwrap();
        Segment::open(&dir).unwrap();
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, after);
    }
}

#[test]
fn only_a_full_file_system_gets_the_advice_to_make_room() {
    let message = |errno| {
        let cause = std::io::Error::from_raw_os_error(errno);
        Error::Io { action: "reserve", path: "segment".into(), cause }.to_string()
    };
    assert!(message(libc::ENOSPC).contains("; make room there"));
    assert!(message(libc::EIO).ends_with("(os error 5)"));
}
