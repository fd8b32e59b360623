//! A real Linux guest keeps using ext4 on a clone while its server is killed, stopped and started again.
//!
//! Needs qemu-utils, e2fsprogs, and what `scripts/tiny-guest` needs.

mod support;

use std::fs;
use std::io::{BufReader, Read, Write};
use std::os::unix::net::UnixStream;

use support::guest::{TINY_GUEST, WORKLOAD, make_image, tool};
use support::{Host, Process, Server, wait_until};

/// Serves snapshot `golden` of a file system of 120 MiB, and its clone `disk` of 128 MiB.
fn serve_a_clone() -> Server {
    let host = Host::new();
    make_image(&host);
    // The slow store keeps requests in flight for a kill to fall on.
    let exports = ["--vhost-user", "disk=disk.sock", "--vhost-user", "golden=golden.sock"];
    let server =
        host.serve(&[&["--volume", "base=128M", "--store-delay", "5ms"], &exports[..]].concat());
    tool(&host, "qemu-img", &["convert", "-n", "-f", "raw", "base.img", &host.uri("base")]);
    server.run(&["volume", "snapshot", "base", "golden"]).success();
    server.run(&["volume", "clone", "golden", "disk"]).success();
    server
}

fn boot(host: &Host, disk: &[&str], script: &str) -> Process {
    fs::write(host.path("script"), script).unwrap();
    let mut command = host.command(TINY_GUEST, &[disk, &["script"]].concat());
    command.env("TMPDIR", host.path("")).env("GUEST_TIMEOUT", "600");
    Process::spawn(command)
}

/// Waits until the guest has printed `word` for the `count`th time.
#[track_caller]
fn wait_for_console(guest: &mut Process, word: &str, count: usize) {
    wait_until(&format!("the guest to say {word:?}"), || {
        assert!(guest.is_running(), "the guest has stopped: {:#?}", guest.wait());
        guest.stdout().matches(word).count() >= count
    });
}

fn outlasts_kills(mut server: Server, disk: &[&str]) {
    let mut guest = boot(&server, disk, WORKLOAD);
    for end in [Server::kill, Server::stop, Server::kill, Server::kill] {
        let rounds = guest.stdout().matches("round ").count();
        wait_for_console(&mut guest, "round ", rounds + 2);
        wait_until("the guest's requests to reach the store", || {
            let ports = server.status().ports;
            ports.iter().any(|port| port.name.starts_with("vlmcd.") && port.sent > 0)
        });
        end(&mut server);
        server.restart();
    }
    let uri = server.uri("disk");
    tool(&server, "qemu-io", &["-f", "raw", "-c", "write -P 0x5a 120M 512", &uri]);
    guest.wait().success();

    // What is checked comes from the store alone.
    server.stop();
    fs::remove_dir_all(server.run_dir()).unwrap();
    server.restart();
    tool(&server, "qemu-img", &["convert", "-f", "raw", "-O", "raw", &uri, "disk.img"]);
    tool(&server, "e2fsck", &["-f", "-n", "disk.img"]);
    assert!(tool(&server, "debugfs", &["-R", "cat a1", "disk.img"]).starts_with("a1 "));
    let golden = server.uri("golden");
    tool(&server, "qemu-img", &["compare", "-f", "raw", "-F", "raw", "base.img", &golden]);
    server.stop();
}

#[test]
fn ext4_outlasts_kills_over_nbd() {
    let server = serve_a_clone();
    let socket = server.nbd_socket().display().to_string();
    outlasts_kills(server, &["nbd", &socket, "disk"]);
}

#[test]
fn ext4_outlasts_kills_over_vhost_user() {
    outlasts_kills(serve_a_clone(), &["vhost-user", "disk.sock"]);
}

/// Starts a server whose store never answers, and kills it once QEMU has had time to reconnect.
fn cut_a_start_short(host: &Host) {
    let args = ["--store-delay", "1h", "--vhost-user", "disk=disk.sock"];
    let mut server = Process::spawn(host.serve_command(&args));
    wait_until("the socket", || fs::exists(host.path("disk.sock")).unwrap());
    // QEMU tries once a second, and gives no sign of a try that is refused.
    std::thread::sleep(std::time::Duration::from_secs(2));
    server.kill();
}

#[test]
fn a_guest_sees_its_devices_and_a_resize_after_an_orderly_restart() {
    let script = r#"
        [ "$(cat /sys/block/vda/serial) $(cat /sys/block/vda/ro)" = "disk 0" ]
        [ "$(cat /sys/block/vdb/serial) $(cat /sys/block/vdb/ro)" = "golden 1" ]
        [ "$(ls /sys/block/vda/mq | wc -l)" = 2 ]
        mount -t ext4 -o ro /dev/vdb /mnt
        echo booted
        until [ "$(cat /sys/block/vda/size)" = 524288 ]; do
          dd if=/dev/vda of=/dev/null bs=4k count=20 iflag=direct status=none
        done
        echo grown | dd of=/dev/vda bs=1M seek=255 conv=fsync status=none
        md5sum -c /mnt/inherited.md5
    "#;
    let mut server = serve_a_clone();
    let disks = ["disk", "golden"].map(|name| {
        let chardev = format!("-chardev socket,id={name},path={name}.sock,reconnect=1");
        format!("{chardev} -device vhost-user-blk-pci,chardev={name}")
    });
    let options = format!("qemu {}", disks.join(" "));
    let mut guest = boot(&server, &options.split(' ').collect::<Vec<_>>(), script);
    wait_for_console(&mut guest, "booted", 1);
    server.stop();
    cut_a_start_short(&server);
    server.restart();
    server.run(&["volume", "resize", "disk", "--size", "256M"]).success();
    guest.wait().success();
    let dump =
        tool(&server, "qemu-io", &["-f", "raw", "-c", "read -v 255M 5", &server.uri("disk")]);
    assert!(dump.contains("grown"), "{dump}");
    server.stop();
}

/// Gives QEMU's monitor one command, and waits until it has answered.
#[track_caller]
fn monitor(host: &Host, command: &str) -> Result<(), String> {
    let mut socket = UnixStream::connect(host.path("monitor.sock")).unwrap();
    socket.set_read_timeout(Some(support::DEADLINE)).unwrap();
    writeln!(socket, "{command}").unwrap();
    let (mut said, mut bytes) = (String::new(), BufReader::new(socket).bytes());
    while said.matches("(qemu) ").count() < 2 {
        said.push(bytes.next().unwrap().unwrap().into());
    }
    said.find("Error").map_or(Ok(()), |at| Err(said[at..].to_owned()))
}

#[test]
fn disks_are_plugged_used_and_unplugged_beside_another_guest() {
    let script = r#"
echo booted
for serial in HOT-1 HOT-2; do
  until [ -b /dev/vda ]; do sleep 0.1; done
  [ "$(cat /sys/block/vda/serial)" = $serial ]
  mount -t ext4 /dev/vda /mnt
  md5sum -c /mnt/inherited.md5
  echo $serial >>/mnt/visits
  umount /mnt
  echo used
  while [ -b /dev/vda ]; do sleep 0.1; done
  echo unplugged
done
"#;
    let mut server = serve_a_clone();
    let mut neighbour = boot(&server, &["vhost-user", "disk.sock"], WORKLOAD);
    wait_for_console(&mut neighbour, "round ", 1);
    let mut guest =
        boot(&server, &["qemu", "-monitor", "unix:monitor.sock,server=on,wait=off"], script);
    wait_for_console(&mut guest, "booted", 1);
    server.run(&["volume", "clone", "golden", "hot"]).success();
    let vhost_user = [
        "chardev-add socket,id=hot,path=hot.sock,reconnect=1",
        "device_add vhost-user-blk-pci,id=disk,chardev=hot",
    ];
    let nbd = [
        "drive_add 0 if=none,id=drive,format=raw,file=nbd:unix:hot.sock",
        "device_add virtio-blk-pci,id=disk,drive=drive,serial=HOT-2",
    ];
    let plugs = [(["--vhost-user", "hot.sock"], vhost_user), (["--nbd", "unix:hot.sock"], nbd)];
    for (count, (socket, plug)) in (1..).zip(plugs) {
        server
            .run(&[&["export", "add", "hot", "--serial", "HOT-1"], &socket[..]].concat())
            .success();
        plug.iter().for_each(|command| monitor(&server, command).unwrap());
        wait_for_console(&mut guest, "used", count);
        server.run(&["export", "remove", "hot.sock"]).failure(1, "is in use");
        monitor(&server, "device_del disk").unwrap();
        wait_for_console(&mut guest, "unplugged", count);
        if plug == vhost_user {
            // QEMU lets go of the socket some time after the guest has let go of the disk.
            wait_until("the socket to close", || monitor(&server, "chardev-remove hot").is_ok());
        }
        wait_until("the export to be free", || {
            server.run(&["export", "remove", "hot.sock"]).code == Some(0)
        });
    }
    guest.wait().success();
    let rounds = neighbour.stdout().matches("round ").count();
    wait_for_console(&mut neighbour, "round ", rounds + 1);
    tool(&server, "qemu-io", &["-f", "raw", "-c", "write -P 0x5a 120M 512", &server.uri("disk")]);
    neighbour.wait().success();
    tool(
        &server,
        "qemu-img",
        &["convert", "-f", "raw", "-O", "raw", &server.uri("hot"), "hot.img"],
    );
    tool(&server, "e2fsck", &["-f", "-n", "hot.img"]);
    assert_eq!(tool(&server, "debugfs", &["-R", "cat visits", "hot.img"]), "HOT-1\nHOT-2\n");
    server.stop();
}
