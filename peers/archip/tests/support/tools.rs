//! What qemu-img, libnbd's programs and fio must be able to do with a server.

use super::{Host, Process, Server, pattern};

const IMAGE_BYTES: u64 = 64 << 20;

/// Runs `program`, and returns what it printed.
#[track_caller]
fn run(host: &Host, program: &str, args: &[&str]) -> String {
    Process::spawn(host.command(program, args)).wait().success()
}

/// Puts an ext4 image of real files in through a cache an eighth of its size, and finds it whole
/// after a restart.
pub(crate) fn import_an_image(flags: &[&str]) {
    let host = Host::new();
    let (files, image) = (host.path("files"), host.path("ext4.img"));
    std::fs::create_dir(&files).unwrap();
    let sources = ["src", "tests"].map(|name| format!("{}/{name}", env!("CARGO_MANIFEST_DIR")));
    run(
        &host,
        "cp",
        &["-rL", &sources[0], &sources[1], "/usr/bin/qemu-img", "/usr/bin/fio", &files],
    );
    std::fs::write(format!("{files}/noise"), pattern(1, 24 << 20)).unwrap();
    run(
        &host,
        "/sbin/mkfs.ext4",
        &["-q", "-d", &files, &image, &format!("{}k", IMAGE_BYTES >> 10)],
    );

    let (volume, cache) = (format!("disk={IMAGE_BYTES}"), (IMAGE_BYTES / 8).to_string());
    let mut server = host.serve(&[&["--volume", &volume, "--cache-size", &cache], flags].concat());
    let uri = server.uri("disk");
    run(&host, "qemu-img", &["convert", "-n", "-f", "raw", "-O", "raw", &image, &uri]);
    server.stop();
    host.lose_memory();
    server.restart();
    let verdict = run(&host, "qemu-img", &["compare", "-f", "raw", "-F", "raw", &image, &uri]);
    assert!(verdict.contains("identical"), "{verdict}");
    server.stop();
}

/// nbdinfo describes a disk, nbdcopy gets back what it put in, and fio verifies its own writes.
pub(crate) fn use_a_disk(flags: &[&str]) {
    let mut server = Host::new().serve(&[&["--volume", "disk=24M"], flags].concat());
    let (uri, source, copy) = (server.uri("disk"), server.path("source"), server.path("copy"));
    let info: serde_json::Value =
        serde_json::from_str(&run(&server, "nbdinfo", &["--json", &uri])).unwrap();
    let export = &info["exports"][0];
    assert_eq!(export["export-size"], 24 << 20);
    for ability in ["can_flush", "can_fua", "can_trim", "can_zero", "can_cache", "can_multi_conn"] {
        assert_eq!(export[ability], true, "{ability}");
    }

    let data = [pattern(1, 9 << 20), vec![0; 8 << 20], pattern(2, 7 << 20)].concat();
    std::fs::write(&source, &data).unwrap();
    run(&server, "nbdcopy", &["--flush", &source, &uri]);
    run(&server, "nbdcopy", &[&uri, &copy]);
    assert!(std::fs::read(&copy).unwrap() == data, "the copy differs");

    let job = "--name=job --ioengine=nbd --rw=randwrite --bsrange=512-64k --iodepth=16 --numjobs=2 \
               --size=12m --offset_increment=12m --verify=crc32c --verify_fatal=1 --verify_state_save=0";
    run(&server, "fio", &[job.split(' ').collect(), vec![&*format!("--uri={uri}")]].concat());
    server.stop();
}

/// Runs the commands of docs/backups.md as they are written, while a guest changes its disk.
pub(crate) fn follow_the_backup_guide(flags: &[&str]) -> Server {
    let server = Host::new().serve(&[&["--volume", "db=100M"], flags].concat());
    let blocks = include_str!("../../../../docs/backups.md").split("```sh\n").skip(1);
    let blocks = Vec::from_iter(blocks.map(|block| block.split_once("```").unwrap().0));
    let [setup, full, incremental, restore] = blocks[..] else { panic!("{blocks:?}") };
    let programs = std::path::Path::new(env!("CARGO_BIN_EXE_archip")).parent().unwrap().display();
    let shell =
        |block| run(&server, "bash", &["-c", &format!("PATH={programs}:$PATH\n{setup}{block}")]);

    let mut disk = server.connect("db");
    (0..5).for_each(|part| disk.write(part << 24, &pattern(part, 16 << 20)).unwrap());
    shell(full);
    // Of these 40 MiB in a row, the last are trimmed.
    (1..10).for_each(|object| disk.write(object << 22, b"changed").unwrap());
    for (offset, len) in [(40 << 20, 4 << 20), (61 << 20, 4096)] {
        disk.call(nbd_client::Request::trim(offset, len)).unwrap().ok().unwrap();
    }
    server.run(&["volume", "resize", "db", "--size", "120M"]).success();
    server.connect("db").write(110 << 20, b"past the old end").unwrap();
    shell(incremental);
    shell(restore);
    let [db, restored] = ["db", "restored"].map(|name| server.uri(name));
    run(&server, "qemu-img", &["compare", "-f", "raw", "-F", "raw", &db, &restored]);
    let increment = std::fs::metadata(server.path("db-2027-01-05.qcow2")).unwrap().len();
    assert!((36 << 20..49 << 20).contains(&increment), "{increment}");
    server
}
