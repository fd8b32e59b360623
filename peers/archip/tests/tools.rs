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
