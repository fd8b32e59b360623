//! Outside tools use a volume as a disk.

mod support;

use support::tools::{import_an_image, use_a_disk};

#[test]
fn an_ext4_image_goes_in_through_a_small_cache_and_survives_a_restart() {
    import_an_image(&[]);
}

fn use_a_disk_under(policy: &str) {
    for threads in ["1", "4"] {
        for limits in [&[][..], &["--max-objects", "4", "--cache-size", "1M"]] {
            use_a_disk(&[&["--policy", policy, "--threads", threads], limits].concat());
        }
    }
}

#[test]
fn write_back() {
    use_a_disk_under("writeback");
}

#[test]
fn write_through() {
    use_a_disk_under("writethrough");
}

#[test]
fn write_around() {
    use_a_disk_under("writearound");
}

#[test]
fn the_backup_guide_works_as_written() {
    support::tools::follow_the_backup_guide(&[]);
}

#[test]
fn libnbd_gets_allocation_and_changes_together_and_an_export_shows_no_snapshot() {
    let server = support::Server::start(&["--volume", "disk=16M", "--volume", "stranger=1M"]);
    server.connect("disk").write(0, b"old").unwrap();
    server.json(&["volume", "snapshot", "disk", "old", "stranger", "theirs"]);
    let export = server.json(&["export", "add", "disk", "--nbd", "unix:a.sock"]);
    let script = r#"
import nbd, sys
def connect(uri, snapshot):
    h = nbd.NBD()
    for context in ["base:allocation", "qemu:dirty-bitmap:" + snapshot]:
        h.add_meta_context(context)
    h.connect_uri(uri)
    return h
for uri, snapshot in [(sys.argv[1], "theirs"), (sys.argv[1], "absent"), (sys.argv[2], "old")]:
    h = connect(uri, snapshot)
    assert h.can_meta_context("base:allocation") and not h.can_meta_context("qemu:dirty-bitmap:" + snapshot)
h, found, M = connect(sys.argv[1], "old"), {}, 1 << 20
h.pwrite(b"new", 8 * M)
h.block_status(16 * M, 0, lambda context, offset, extents, error: found.update({context: extents}))
assert found == {
    "base:allocation": [4 * M, 0, 4 * M, 3, 4 * M, 0, 4 * M, 3],
    "qemu:dirty-bitmap:old": [8 * M, 0, 4 * M, 1, 4 * M, 0],
}, found
"#;
    let args = ["-c", script, &server.uri("disk"), export["uri"].as_str().unwrap()];
    support::Process::spawn(server.command("/usr/bin/python3", &args)).wait().success();
}
