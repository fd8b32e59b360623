//! Stores that fill up or hang.

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use nbd_client::{Client, Request, proto};
use rustix::process::Signal;

use crate::support::{Host, Process, Server, assert_holds, pattern, wait_until};
use crate::{KIB, MIB, serve_on_filed};

const ARGS: [&str; 6] = ["--volume", "disk=64M", "--cache-size", "2M", "--object-size", "256K"];
const WARM_AT: u64 = 60 << 20;

/// Writes twice the cache's size to a store that takes nothing, and sees what must hold meanwhile.
fn flood(server: &Server, mut break_store: impl FnMut(bool), problem: &str) {
    let (mut reader, mut writer) = (server.connect("disk"), server.connect("disk"));
    let (warm, data) = (pattern(1, 64 * KIB), pattern(2, 4 * MIB));
    reader.call(Request::write(WARM_AT, &warm).fua()).unwrap().ok().unwrap();
    break_store(true);
    writer.send(Request::write(0, &data)).unwrap();
    wait_until("the writer to wait", || {
        assert_holds(&mut reader, WARM_AT, &warm);
        server.cache().waiting_requests > 0
    });
    server.wait_for_problem(problem);
    let cache = server.cache();
    assert!((1..=cache.dirty_limit_bytes).contains(&cache.dirty_bytes), "{cache:?}");
    assert_holds(&mut reader, WARM_AT, &warm);

    break_store(false);
    writer.receive().unwrap().ok().unwrap();
    writer.flush().unwrap();
    assert_eq!((server.cache().dirty_bytes, server.status().problems), (0, vec![]));
    assert_stored(server, &mut reader, &data);
}

/// Reads `data` back after other data has pushed it out of the cache.
fn assert_stored(server: &Server, disk: &mut Client, data: &[u8]) {
    // Half of each object, since whole ones would pass through as a scan.
    (128..160).for_each(|object| disk.write(object << 18, &vec![1; 128 * KIB]).unwrap());
    let loaded = server.cache().traffic.store_read_bytes;
    assert_holds(disk, 0, data);
    assert!(server.cache().traffic.store_read_bytes - loaded >= data.len() as u64);
}

#[test]
fn writers_wait_for_a_full_store_and_cached_reads_go_on() {
    let (server, filed) = serve_on_filed(&ARGS);
    flood(&server, |is_full| filed.limit_file_size(is_full.then_some(1024)), "write-back fails");
}

#[test]
fn writers_wait_for_a_store_that_hangs_and_cached_reads_go_on() {
    let (server, mut filed) = serve_on_filed(&ARGS);
    let hang = |hangs| filed.signal(if hangs { Signal::STOP } else { Signal::CONT });
    flood(&server, hang, "left a request unanswered");
}

#[test]
fn a_flush_fails_for_as_long_as_the_store_does() {
    let (server, filed) = serve_on_filed(&ARGS);
    let (mut disk, data) = (server.connect("disk"), pattern(3, 512 * KIB));
    filed.limit_file_size(Some(1024));
    disk.write(0, &data).unwrap();
    for _ in 0..3 {
        assert_eq!(disk.flush().unwrap_err().code(), Some(proto::ENOSPC));
        assert_holds(&mut disk, 0, &data);
    }
    filed.limit_file_size(None);
    disk.flush().unwrap();
    assert_stored(&server, &mut disk, &data);
}

/// A small tmpfs, in a mount namespace that lasts as long as its process.
struct SmallDisk {
    host: Host,
    keeper: Process,
}

impl SmallDisk {
    fn new() -> Self {
        let host = Host::new();
        let script = "mkdir disk && mount -t tmpfs -o size=8m,nr_inodes=200 tmpfs disk \
                      && echo mounted && exec sleep infinity";
        let mut keeper = Process::spawn(host.command("unshare", &["-rm", "sh", "-c", script]));
        wait_until("the mount", || {
            assert!(keeper.is_running(), "{}", keeper.stderr());
            keeper.stdout().contains("mounted")
        });
        Self { host, keeper }
    }

    fn serve(&self) -> Process {
        let (keeper, store) = (self.keeper.id().to_string(), self.host.path("disk/store"));
        let enter =
            ["-U", "-m", "--preserve-credentials", "-t", &keeper, env!("CARGO_BIN_EXE_archip")];
        let serve = ["serve", "--store", &store, "--object-size", "256K"];
        Process::start(self.host.command("nsenter", &[&enter[..], &serve].concat()))
    }

    /// Where other programs keep their files.
    fn path(&self, name: &str) -> PathBuf {
        format!("/proc/{}/root{}/{name}", self.keeper.id(), self.host.path("disk")).into()
    }

    /// Runs `work` while another program takes every block and inode that is or becomes free.
    fn while_full(&self, work: impl FnOnce()) {
        struct SetOnDrop<'a>(&'a AtomicBool);
        impl Drop for SetOnDrop<'_> {
            fn drop(&mut self) {
                self.0.store(true, Relaxed);
            }
        }
        fs::create_dir(self.path("other")).unwrap();
        let (mut log, mut files) = (File::create(self.path("other/log")).unwrap(), 0);
        let mut fill = || {
            while log.write_all(&[1; 4 * KIB]).is_ok() {}
            while File::create(self.path(&format!("other/{files}"))).is_ok() {
                files += 1;
            }
        };
        fill();
        let is_done = AtomicBool::new(false);
        std::thread::scope(|scope| {
            let _done = SetOnDrop(&is_done);
            scope.spawn(|| {
                wait_until("the work on the full disk", || {
                    fill();
                    is_done.load(Relaxed)
                });
            });
            work();
        });
        fs::remove_dir_all(self.path("other")).unwrap();
    }
}

#[test]
fn a_full_file_system_lets_a_server_start_and_volumes_be_trimmed_and_removed() {
    let disk = SmallDisk::new();
    let (host, mut server, data) = (&disk.host, disk.serve(), pattern(4, MIB));
    // The second round needs the reserve that the first has used.
    for _ in 0..2 {
        for name in ["kept", "junk", "unused"] {
            host.run(&["volume", "create", name, "--size", "4M"]).success();
        }
        for name in ["kept", "junk"] {
            host.connect(name).call(Request::write(0, &data).fua()).unwrap().ok().unwrap();
        }
        disk.while_full(|| {
            for size in 5..25 {
                host.run(&["volume", "resize", "unused", "--size", &format!("{size}M")]).success();
            }
            server.terminate().success();
            host.lose_memory();
            server = disk.serve();
            let mut kept = host.connect("kept");
            let refusal = kept.call(Request::write(2 << 20, &data).fua());
            assert_eq!(refusal.unwrap_err().code(), Some(proto::ENOSPC));
            kept.call(Request::write(0, &data).fua()).unwrap();
            host.connect("junk").call(Request::trim(0, 300 << 10)).unwrap().ok().unwrap();
            for name in ["unused", "junk"] {
                wait_until("a removal", || host.run(&["volume", "remove", name]).code == Some(0));
            }
            assert_holds(&mut kept, 0, &data);
        });
        wait_until("a removal", || host.run(&["volume", "remove", "kept"]).code == Some(0));
    }
    server.terminate().success();
    assert_eq!(filed::Store::open_existing(disk.path("store")).unwrap().check(), []);
}
