//! A journal on a block device. Needs root, loop devices and e2fsprogs.

mod support;

use std::fs::File;
use std::process::Command;

use support::{Host, Process, assert_holds, pattern, wait_until};

/// It is detached when this is dropped.
struct LoopDevice(String);

impl LoopDevice {
    /// A blank device of 80 MiB, with sectors of 4 KiB.
    fn new(host: &Host) -> Self {
        assert!(rustix::process::geteuid().is_root(), "this test needs root, for a loop device");
        File::create(host.path("device")).unwrap().set_len(80 << 20).unwrap();
        let args = ["--find", "--show", "--sector-size", "4096", "device"];
        Self(Process::spawn(host.command("losetup", &args)).wait().success().trim().to_owned())
    }

    fn flags<'a>(&'a self, size: &'a str) -> [&'a str; 8] {
        ["--volume", "disk=8M", "--journal", &self.0, "--journal-size", size, "--journal-lag", "1h"]
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        _ = Command::new("losetup").args(["--detach", &self.0]).status();
    }
}

#[test]
fn commits_on_a_device_survive_a_power_cut() {
    let host = Host::new();
    let device = LoopDevice::new(&host);
    Process::spawn(host.serve_command(&device.flags("1G"))).wait().failure(1, "has only 80 MiB");
    let mut server = host.serve(&device.flags("80M"));
    let (mut disk, data) = (server.connect("disk"), pattern(1, 4096));
    wait_until("the journal's session", || server.cache().journal.unwrap().volumes == 1);
    disk.write(0, &data).unwrap();
    disk.flush().unwrap();
    assert_eq!(server.cache().traffic.store_writes, 0);
    Process::spawn(Host::new().serve_command(&device.flags("80M"))).wait().failure(1, "is in use");

    server.kill();
    server.lose_memory();
    server.restart();
    assert_holds(&mut server.connect("disk"), 0, &data);
}

#[test]
fn a_device_with_a_file_system_is_left_untouched() {
    let host = Host::new();
    let device = LoopDevice::new(&host);
    Process::spawn(host.command("mkfs.ext4", &["-q", &device.0])).wait().success();
    let before = std::fs::read(&device.0).unwrap();
    let refusal = Process::spawn(host.serve_command(&device.flags("16M"))).wait();
    refusal.failure(1, "holds something else");
    assert!(std::fs::read(&device.0).unwrap() == before, "the device has been changed");
}
