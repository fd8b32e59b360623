//! The manual's domains run under libvirt, and migrate with the package's hook.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::support::guest::{WORKLOAD, make_image};
use crate::support::{Host, Process, wait_until};
use crate::{
    GUEST_SUCCESS, KERNEL_ARGS, MEMORY_KIB, check_file_system, end_workload, prepare_guest,
    search_path, servers,
};

const HOOK: &str = include_str!("../../packaging/libvirt-hook");
const MANUAL: &str = include_str!("../../../../docs/qemu.md");

/// Runs libvirtd as an ordinary user, under a host name of its own and with no network. Its QEMUs die with it.
/// The domain's XML names the directory `$1`, where it finds this host's sockets.
const LIBVIRTD: &str = r#"
hostname "$0"
mount --bind etc /etc/libvirt
mount -t tmpfs none "${1%/*}"
ln -s "$PWD/disks" "$1"
unshare --map-user=1 --map-group=1 libvirtd &
wait
"#;

/// Writes a file that can be run.
fn put(host: &Host, name: &str, text: &str) {
    let path = std::path::PathBuf::from(host.path(name));
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(&path, text).unwrap();
    fs::set_permissions(path, fs::Permissions::from_mode(0o755)).unwrap();
}

struct Libvirt {
    host: Host,
    _daemon: Process,
}

impl Libvirt {
    fn start(host: &Host, disks: &str) -> Self {
        let id = fastrand::u32(..);
        put(host, "etc/hooks/qemu.d/archip", &HOOK.replace("/dev/shm/archip", &host.path("run")));
        put(host, "libvirt/qemu.conf", "stdio_handler = \"file\"\n");
        put(
            host,
            "libvirt/libvirtd.conf",
            &format!("host_uuid = \"{id:08x}-0123-4567-89ab-0123456789ab\"\n"),
        );
        let namespaces = ["-rmunpf", "--mount-proc", "--kill-child"];
        let script = ["sh", "-ec", LIBVIRTD, &format!("host-{id:x}"), disks];
        let mut command = host.command("unshare", &[&namespaces[..], &script].concat());
        for name in ["HOME", "XDG_CONFIG_HOME", "XDG_CACHE_HOME"] {
            command.env(name, host.path(""));
        }
        command.env("XDG_RUNTIME_DIR", host.path("state")).env("PATH", search_path());
        let mut daemon = Process::spawn(command);
        wait_until("libvirtd", || {
            assert!(daemon.is_running(), "{:#?}", daemon.wait());
            fs::exists(host.path("state/libvirt/libvirt-sock")).unwrap()
        });
        Self { host: host.clone(), _daemon: daemon }
    }

    fn uri(&self) -> String {
        format!("qemu+unix:///session?socket={}", self.host.path("state/libvirt/libvirt-sock"))
    }

    fn virsh(&self, args: &[&str]) -> Process {
        Process::spawn(self.host.command("virsh", &[&["--connect", &self.uri()], args].concat()))
    }

    fn migrate(&self, to: &Self, flags: &[&str]) -> Process {
        let stream = format!("unix://{}", to.host.path("migration.sock"));
        let args = ["migrate", "--live", "guest", &to.uri(), "--migrateuri", &stream];
        self.virsh(&[&args, flags].concat())
    }
}

/// libvirt rounds the memory's size up to whole MiB, so this program puts [`MEMORY_KIB`] in place of 1 GiB.
fn make_emulator(host: &Host) -> String {
    let script = format!(
        r#"#!/bin/bash
        [[ $* != *" -m 1024 "* ]] || set -- "$@" -m {MEMORY_KIB}k
        set -- "${{@/size=1048576k/size={MEMORY_KIB}k}}"
        exec qemu-system-x86_64 "${{@/:1073741824/:$(({MEMORY_KIB} << 10))}}""#
    );
    put(host, "emulator", &script);
    host.path("emulator")
}

/// The manual's domain, with software emulation and the test's guest in place of a system on the disk.
fn domain(host: &Host, disks: &str, is_nbd: bool) -> String {
    let mut blocks = MANUAL.split("```xml\n").skip(1).map(|it| it.split_once("```").unwrap().0);
    let (mut xml, nbd_disk) = (blocks.next().unwrap().to_owned(), blocks.next().unwrap());
    let mut replace = |start: &str, end: &str, new: &str| {
        let from = xml.find(start).expect(start);
        xml.replace_range(from..from + xml[from..].find(end).expect(end) + end.len(), new);
    };
    if is_nbd {
        replace("<memoryBacking>", "</memoryBacking>", "");
        replace("<disk ", "</disk>", nbd_disk);
    }
    let [kernel, initrd, console] = ["vmlinuz", "initrd", "console"].map(|name| host.path(name));
    let boot = format!(
        "<kernel>{kernel}</kernel><initrd>{initrd}</initrd><cmdline>{KERNEL_ARGS}</cmdline></os>"
    );
    replace("<devices", ">", &format!("<devices><emulator>{}</emulator>", make_emulator(host)));
    replace("<domain", ">", "<domain type='qemu'>");
    replace("</os", ">", &boot);
    replace(
        "<serial",
        "/>",
        &format!("<serial type='file'><source path='{console}' append='on'/></serial>"),
    );
    xml.replace("/tmp/disks", disks)
}

fn migrates_under_libvirt(is_nbd: bool) {
    let servers = servers();
    let (first, disks) = (&servers[0], servers[0].path("shared/disks"));
    make_image(first);
    prepare_guest(first, WORKLOAD);
    fs::create_dir_all(&disks).unwrap();
    let daemons = servers.each_ref().map(|server| {
        fs::create_dir(server.path("disks")).unwrap();
        let export = match is_nbd {
            true => ["--nbd", "unix:disks/nbd.sock"],
            false => ["--vhost-user", "disks/disk.sock"],
        };
        server.run(&[&["export", "add", "disk"], &export[..]].concat()).success();
        server.wait_until_closed("disk");
        Libvirt::start(server, &disks)
    });
    let console = || fs::read_to_string(first.path("console")).unwrap();
    let wait_for_rounds = || {
        let goal = console().matches("round ").count() + 2;
        wait_until("the guest's next round", || console().matches("round ").count() >= goal);
    };
    let is_migrating = || first.status().volumes.iter().any(|volume| volume.migration.is_some());

    fs::write(first.path("guest.xml"), domain(first, &disks, is_nbd)).unwrap();
    daemons[0].virsh(&["create", "guest.xml"]).wait().success();
    wait_for_rounds();

    let mut cancelled = daemons[0].migrate(&daemons[1], &["--bandwidth", "1"]);
    wait_until("memory to be sent", || {
        assert!(cancelled.is_running(), "{:#?}", cancelled.wait());
        daemons[0].virsh(&["domjobinfo", "guest"]).wait().stdout.contains("Memory processed")
    });
    assert!(is_migrating());
    daemons[0].virsh(&["domjobabort", "guest"]).wait().success();
    assert_eq!(cancelled.wait().code, Some(1));
    wait_until("the hook to end the migration", || !is_migrating());

    for turn in 0..2 {
        daemons[turn].migrate(&daemons[1 - turn], &[]).wait().success();
        wait_for_rounds();
    }
    end_workload(first);
    wait_until("the guest's verdict", || console().contains("guest exit status"));
    assert!(console().contains(GUEST_SUCCESS), "{}", console());
    drop(daemons);
    check_file_system(servers);
}

#[test]
fn virsh_migrates_a_guest_over_vhost_user() {
    migrates_under_libvirt(false);
}

#[test]
fn virsh_migrates_a_guest_over_nbd() {
    migrates_under_libvirt(true);
}
