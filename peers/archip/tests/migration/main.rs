//! Real guests migrate between two servers, under QEMU, libvirt and Ganeti. `scripts/test migration` sets up
//! what this needs.

mod ganeti;
mod guests;
mod libvirt;
mod qemu;
#[path = "../support/mod.rs"]
mod support;

use std::path::Path;

use support::guest::{TINY_GUEST, tool};
use support::{Host, Server};

/// Two servers on a new store in the cluster that `CEPH_CONF` names.
fn servers() -> [Server; 2] {
    let store = format!("rados://rbd/test-{:x}", fastrand::u64(..));
    let flags = ["--store", &store, "--cache-size", "64M"];
    let journal = ["--journal", "journal", "--journal-size", "16M"];
    [Server::start(&flags), Server::start(&[&flags[..], &journal].concat())]
}

/// Makes the volume `disk` from `base.img`, and the guest's `vmlinuz` and `initrd` in `host`'s directory.
fn prepare_guest(host: &Host, script: &str) {
    host.run(&["volume", "create", "disk", "--size", "128M"]).success();
    tool(host, "qemu-img", &["convert", "-n", "-f", "raw", "base.img", &host.uri("disk")]);
    host.wait_until_closed("disk");
    std::fs::write(host.path("script"), script).unwrap();
    tool(host, TINY_GUEST, &["files", ".", "script"]);
}

/// Under software emulation, QEMU 7.2 misses some of a migrating guest's own writes to its memory, with any
/// disk, if the memory's size is a multiple of 256 KiB.
const MEMORY_KIB: u64 = (256 << 10) + 8;
/// A kernel that cleared each page before a read would hide a gap in the dirty-page log.
const KERNEL_ARGS: &str = "console=ttyS0 quiet panic=-1 no_timer_check init_on_alloc=0";
const GUEST_SUCCESS: &str = "guest exit status 0";

/// Has the guest on `host` check all of its files, and power off.
fn end_workload(host: &Host) {
    host.connect("disk").write(120 << 20, b"ZZZZ").unwrap();
}

/// Checks the file system as the store alone has it.
fn check_file_system(mut servers: [Server; 2]) {
    servers.iter_mut().for_each(Server::stop);
    let [server, _] = &mut servers;
    server.lose_memory();
    server.restart();
    tool(
        server,
        "qemu-img",
        &["convert", "-f", "raw", "-O", "raw", &server.uri("disk"), "disk.img"],
    );
    tool(server, "e2fsck", &["-f", "-n", "disk.img"]);
    let store = server.status().server.unwrap().store;
    server.stop();
    server.run(&["check", "--store", &store]).success();
}

/// A `PATH` that begins with the programs under test.
fn search_path() -> String {
    let programs = Path::new(env!("CARGO_BIN_EXE_archip")).parent().unwrap();
    format!("{}:/usr/sbin:/usr/bin:/sbin:/bin", programs.display())
}
