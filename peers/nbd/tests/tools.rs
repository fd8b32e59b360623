//! libnbd, qemu and fio as clients.

mod common;

use std::process::Command;

use common::*;
use serde_json::{Value, json};

/// Runs `command` in the run directory. Its words are split at spaces; within one, `_` stands for a
/// space and `URI` for that of `export`.
fn attempt(server: &Server, export: &str, command: &str) -> Result<String, String> {
    let words = command.split(' ').map(|word| word.replace('_', " "));
    let words: Vec<_> = words.map(|word| word.replace("URI", &server.uri(export))).collect();
    let output =
        Command::new("timeout").arg("300").args(words).current_dir(&server.run_dir).output();
    let output = output.expect("timeout runs");
    let [out, errors] = [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
    if output.status.success() { Ok(out) } else { Err(out + &errors) }
}

#[track_caller]
fn run(server: &Server, command: &str) -> String {
    attempt(server, "disk", command).unwrap_or_else(|output| panic!("{command}: {output}"))
}

#[track_caller]
fn run_json(server: &Server, command: &str) -> Value {
    serde_json::from_str(&run(server, command)).unwrap()
}

/// A sparse file of [`SIZE`] bytes, called `image`.
fn make_image(server: &Server) -> Vec<u8> {
    use std::os::unix::fs::FileExt;
    let path = server.run_dir.path().join("image");
    let file = std::fs::File::create(&path).unwrap();
    for (offset, len) in [(0, 9 * MIB + 1), (30 * MIB + 777, 5 * MIB), (SIZE - 100, 100)] {
        file.write_all_at(&noise(offset, len), offset).unwrap();
    }
    std::fs::read(path).unwrap()
}

#[test]
fn nbdinfo_lists_and_describes() {
    for setup in [USUAL, TCP] {
        let server = Server::start(setup);
        server.volumes.snapshot("disk", "ünï 100%?#&").wait().unwrap();
        let list = run_json(&server, "nbdinfo --list --json URI");
        assert_eq!(list["protocol"], "newstyle-fixed");
        let [disk, snapshot] = &list["exports"].as_array().unwrap()[..] else { panic!("{list}") };
        for feature in
            ["can_cache", "can_flush", "can_fua", "can_multi_conn", "can_trim", "can_zero"]
        {
            assert_eq!(disk[feature], true, "{feature}");
        }
        assert_eq!(disk["contexts"], json!(["base:allocation"]));
        assert_eq!((&disk["export-size"], &disk["is_read_only"]), (&json!(SIZE), &json!(false)));
        assert_eq!(disk["block_size_maximum"], 32 * MIB);
        assert_eq!(snapshot["is_read_only"], true);

        for export in ["", "%C3%BCn%C3%AF%20100%25%3F%23%26"] {
            assert_eq!(attempt(&server, export, "nbdinfo --size URI"), Ok(format!("{SIZE}\n")));
        }
    }
}

#[test]
fn qemu_shows_why_it_is_refused() {
    let output = attempt(&Server::start(USUAL), "absent", "qemu-img info URI").unwrap_err();
    assert!(output.contains("server reported") && output.contains("absent"), "{output}");
}

#[test]
fn qemu_img_copies_an_image_that_survives_a_power_cut() {
    for setup in [Setup { cache_bytes: SIZE / 8, ..USUAL }, TCP, UNCACHED] {
        let server = Server::start(setup);
        server.connect().write(20 * MIB, b"to be zeroed").unwrap();
        make_image(&server);
        run(&server, "qemu-img convert -n -t writeback -W -f raw -O raw image URI");
        let server = server.cut_power();
        make_image(&server);
        run(&server, "qemu-img compare -f raw -F raw image URI");
    }
}

#[test]
fn nbdcopy_copies_in_and_out_over_many_connections() {
    for setup in [CRAMPED, TCP] {
        let server = Server::start(setup);
        let image = make_image(&server);
        run(&server, "nbdcopy --connections=4 --threads=4 --flush image URI");
        run(
            &server,
            "nbdcopy --connections=4 --threads=4 --request-size=33554432 --queue-size=67108864 URI copy",
        );
        assert_same(&std::fs::read(server.run_dir.path().join("copy")).unwrap(), &image);
    }
}

#[test]
fn both_map_dirty_data() {
    let server = Server::start(USUAL);
    server.connect().write(OBJECT + 1, b"dirty").unwrap();
    let expected = [(0, true), (OBJECT, false), (2 * OBJECT, true)].map(|run| json!(run));
    let runs = |command, describe: fn(&Value) -> Value| -> Vec<_> {
        run_json(&server, command).as_array().unwrap().iter().map(describe).collect()
    };
    let of_qemu =
        runs("qemu-img map -f raw --output=json URI", |run| json!([run["start"], run["zero"]]));
    let of_libnbd =
        runs("nbdinfo --map --json URI", |run| json!([run["offset"], run["type"] == 3]));
    assert_eq!([of_qemu, of_libnbd], [expected.clone(), expected]);
}

#[test]
fn qemu_io_changes_single_bytes_past_4_gib() {
    let server = Server::start(USUAL);
    server.volumes.resize("disk", 8 * GIB).wait().unwrap();
    let steps = [
        "write_-f_-P_7_4294967291_100000",
        "write_-z_4294967295_3",
        "write_-z_-u_4294967300_5000",
        "read_-P_7_4294967291_4",
        "read_-P_0_4294967295_3",
        "read_-P_7_4294967298_2",
        "read_-P_0_4294967300_5000",
        "read_-P_7_4294972300_94991",
        "read_-P_0_0_100000",
    ];
    run(&server, &format!("qemu-io -f raw -c {} URI", steps.join(" -c ")));
}

#[test]
fn fio_verifies_what_it_wrote() {
    let jobs = [(USUAL, "--bs=4k"), (TCP, "--bsrange=512-1m"), (CRAMPED, "--bsrange=512-128k")];
    for (setup, sizes) in jobs {
        let job = "--rw=randrw --size=16m --iodepth=32 --verify=crc32c --output-format=json";
        let command = format!("fio --name=job --ioengine=nbd --uri=URI {sizes} {job} --output=out");
        let server = Server::start(setup);
        run(&server, &command);
        let report = std::fs::read_to_string(server.run_dir.path().join("out")).unwrap();
        let report: Value = serde_json::from_str(&report[report.find('{').unwrap()..]).unwrap();
        assert_eq!(report["jobs"][0]["error"], 0);
        assert!(report["jobs"][0]["write"]["io_bytes"].as_u64().unwrap() > MIB);
    }
}
