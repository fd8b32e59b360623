//! A guest that writes and verifies files on ext4 migrates back and forth, while things go wrong.
//!
//! `MIGRATIONS` says how many times. The default meets each mishap once.

use serde_json::json;

use crate::qemu::Qemu;
use crate::support::guest::{WORKLOAD, make_image, tool};
use crate::support::{Host, Server, pattern, wait_until};
use crate::{
    GUEST_SUCCESS, KERNEL_ARGS, MEMORY_KIB, check_file_system, end_workload, prepare_guest, servers,
};

const VHOST_USER: &str =
    "-chardev socket,id=disk,path=disk.sock,reconnect=1 -device vhost-user-blk-pci,chardev=disk";
const NBD: &str = "-blockdev driver=nbd,node-name=disk,server.type=unix,server.path=disk.sock,\
                   reconnect-delay=600,discard=unmap -device virtio-blk-pci,drive=disk";

/// In bytes a second. The slow migration never ends, and the guest has to work beside it.
const SLOW: u64 = 1 << 20;
const FAST: u64 = 10 << 30;

#[derive(Clone, Copy, Debug)]
enum Mishap {
    /// The first attempt is cancelled once the guest has been stopped for the switch.
    Cancel,
    /// The source's server is killed while memory is copied.
    SourceKilled,
    /// The destination's server and QEMU are killed during the first attempt.
    DestinationKilled,
    /// Both servers are killed just after the switch.
    BothKilledAfterSwitch,
}

const MISHAPS: [Mishap; 4] = [
    Mishap::Cancel,
    Mishap::SourceKilled,
    Mishap::DestinationKilled,
    Mishap::BothKilledAfterSwitch,
];

struct Guest {
    options: String,
    qemu: Qemu,
}

fn start_qemu(host: &Host, options: &str, incoming: &[&str]) -> Qemu {
    Qemu::start(host, options, &[&["-append", KERNEL_ARGS], incoming].concat())
}

impl Guest {
    fn boot(host: &Host, disk: &str) -> Self {
        let [kernel, initrd] = ["vmlinuz", "initrd"].map(|name| host.path(name));
        let options = format!(
            "-smp 2 -m {MEMORY_KIB}K -object memory-backend-memfd,id=ram,size={MEMORY_KIB}K,share=on \
             -serial stdio -machine memory-backend=ram -kernel {kernel} -initrd {initrd} {disk}"
        );
        let mut qemu = start_qemu(host, &options, &[]);
        qemu.wait_for_rounds(1);
        Self { options, qemu }
    }

    fn set_speed(&mut self, speed: u64) {
        self.qemu.ask("migrate-set-parameters", json!({ "max-bandwidth": speed }));
    }

    fn set_pause_before_switch(&mut self, state: bool) {
        let capability = json!({ "capability": "pause-before-switchover", "state": state });
        self.qemu.ask("migrate-set-capabilities", json!({ "capabilities": [capability] }));
    }

    /// Returns the destination's QEMU.
    fn begin_migration(&mut self, destination: &Host, speed: u64) -> Qemu {
        destination.run(&["volume", "receive", "disk"]).success();
        let uri = json!({ "uri": format!("unix:{}", destination.path("migration.sock")) });
        let mut incoming = start_qemu(destination, &self.options, &["-incoming", "defer"]);
        incoming.ask("migrate-incoming", uri.clone());
        self.set_speed(speed);
        self.qemu.ask("migrate", uri);
        incoming
    }

    fn migrate(&mut self, source: &mut Server, destination: &mut Server, mishap: Mishap) {
        match mishap {
            Mishap::Cancel => {
                self.set_pause_before_switch(true);
                let _incoming = self.begin_migration(destination, FAST);
                self.qemu.wait_for_migration("pre-switchover");
                self.qemu.ask("migrate_cancel", json!({}));
                self.qemu.wait_for_migration("cancelled");
                self.set_pause_before_switch(false);
            }
            Mishap::DestinationKilled => {
                let mut incoming = self.begin_migration(destination, SLOW);
                self.qemu.wait_for_migration("active");
                destination.kill();
                incoming.process.kill();
                self.qemu.wait_for_migration("failed");
                destination.restart();
            }
            Mishap::SourceKilled | Mishap::BothKilledAfterSwitch => {}
        }
        self.qemu.wait_for_rounds(1);

        let mut incoming = self.begin_migration(destination, SLOW);
        self.qemu.wait_for_rounds(1);
        if let Mishap::SourceKilled = mishap {
            source.kill();
            source.restart();
            self.qemu.wait_for_rounds(1);
        }
        self.set_speed(FAST);
        self.qemu.wait_for_migration("completed");
        incoming.wait_for_migration("completed");
        assert_eq!(incoming.ask("query-status", json!({}))["status"], "running");
        if let Mishap::BothKilledAfterSwitch = mishap {
            source.kill();
            destination.kill();
            destination.restart();
            source.restart();
        }
        // The old QEMU goes only after the guest has written on the destination.
        incoming.wait_for_rounds(2);
        self.qemu = incoming;
    }

    fn save_and_restore(&mut self, host: &Host) {
        self.set_speed(FAST);
        self.qemu.ask("migrate", json!({ "uri": "exec:cat >saved" }));
        self.qemu.wait_for_migration("completed");
        self.qemu.process.terminate();
        self.qemu = start_qemu(host, &self.options, &["-incoming", "exec:cat saved"]);
        self.qemu.wait_for_rounds(2);
    }
}

fn migrates_back_and_forth(export: [&str; 2], disk: &str) {
    let count = std::env::var("MIGRATIONS").map_or(MISHAPS.len(), |count| count.parse().unwrap());
    let mut servers = servers();
    make_image(&servers[0]);
    prepare_guest(&servers[0], WORKLOAD);
    for server in &servers {
        server.run(&[&["export", "add", "disk"], &export[..]].concat()).success();
        server.wait_until_closed("disk");
    }
    let mut guest = Guest::boot(&servers[0], disk);
    for turn in 0..count {
        // The shift gives each mishap both directions, since only one server has a journal.
        let mishap = MISHAPS[(turn + turn / MISHAPS.len()) % MISHAPS.len()];
        eprintln!("migration {turn}: {mishap:?}");
        let [source, destination] = &mut servers;
        guest.migrate(source, destination, mishap);
        servers.reverse();
    }
    guest.save_and_restore(&servers[0]);
    end_workload(&servers[0]);
    let console = guest.qemu.process.wait().success();
    assert!(console.contains(GUEST_SUCCESS), "{console}");
    check_file_system(servers);
}

#[test]
fn ext4_migrates_over_nbd() {
    migrates_back_and_forth(["--nbd", "unix:disk.sock"], NBD);
}

#[test]
fn ext4_migrates_over_vhost_user() {
    migrates_back_and_forth(["--vhost-user", "disk.sock"], VHOST_USER);
}

/// Reads the disk into its page cache at the host's first sign, and checks that copy at the second.
const READER: &str = r#"
await() { until dd if=/dev/vda bs=1M skip=120 count=1 iflag=direct status=none | head -c 4 | grep -q $1; do :; done; }
exec 3</dev/vda
echo "round 1"
await READ
dd if=/dev/vda of=/dev/null bs=1M count=120 status=none
echo "round 2"
await ZZZZ
dd if=/dev/vda bs=1M count=120 status=none | md5sum
"#;

/// The guest itself never writes to those pages, so QEMU knows of them only from the server's log.
#[test]
fn pages_that_the_server_fills_after_they_were_sent_are_sent_again() {
    let [source, destination] = servers();
    std::fs::write(source.path("base.img"), pattern(1, 120 << 20)).unwrap();
    prepare_guest(&source, READER);
    for server in [&source, &destination] {
        server.run(&["export", "add", "disk", "--vhost-user", "disk.sock"]).success();
        server.wait_until_closed("disk");
    }
    let mut guest = Guest::boot(&source, VHOST_USER);
    let mut incoming = guest.begin_migration(&destination, 10 * SLOW);
    wait_until("half of the memory to be sent", || {
        let sent = &guest.qemu.ask("query-migrate", json!({}))["ram"];
        let pages = ["normal", "duplicate"].map(|kind| sent[kind].as_u64().unwrap_or(0));
        (pages[0] + pages[1]) * 4 > MEMORY_KIB / 2
    });
    guest.set_speed(SLOW / 100);
    source.connect("disk").write(120 << 20, b"READ").unwrap();
    wait_until("the guest's reads", || guest.qemu.process.stdout().contains("round 2"));
    guest.set_speed(FAST);
    incoming.wait_for_migration("completed");
    end_workload(&destination);
    let (console, sum) =
        (incoming.process.wait().success(), tool(&source, "md5sum", &["base.img"]));
    assert!(console.contains(&sum[..32]), "{sum} is not in {console}");
}
