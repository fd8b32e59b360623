//! The command line: what it says to bad input, and what it says of itself.

mod support;

use std::fs::{self, Permissions};
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixListener;
use std::path::Path;

use clap::CommandFactory;
use rustix::thread::{CapabilitySet, remove_capability_from_bounding_set};
use support::{Exit, Host, Process, Server, assert_holds};

fn serve(host: &Host, args: &[&str]) -> Exit {
    Process::spawn(host.serve_command(args)).wait()
}

#[test]
fn bad_usage_exits_with_2_and_touches_nothing() {
    let host = Host::new();
    for (line, words) in [
        ("", "see --help"),
        ("frobnicate", "frobnicate"),
        ("serve --cash-size 1G", "--cache-size"),
        ("serve --cache-size lots", "expected a size"),
        ("serve --cache-size 1", "--cache-size must hold"),
        ("serve --bucket-size 3K", "power of two"),
        ("serve --threads 0", "--threads"),
        ("serve --policy lazy", "writeback"),
        ("serve --dirty-limit 120%", "1% to 100%"),
        ("serve --store-delay 2", "with its unit"),
        ("serve --volume disk", "NAME=SIZE"),
        ("serve --volume disk=0", "cannot be empty"),
        ("serve --volume disk=-1G", "negative"),
        ("serve --volume disk=99999999E", "too large"),
        ("serve --volume ../disk=1G", "bad volume name"),
        ("serve --volume =1G", "bad volume name"),
        ("serve --volume a=1G --volume a=2G", "two sizes"),
        ("serve --no-cache --mirror standby", "--mirror needs a cache"),
        ("serve --nbd 10809", "HOST:PORT"),
        ("serve --store s3://bucket", "rados://POOL"),
        ("serve --store rados://", "rados://POOL"),
        ("serve --store rados://pool/a/b", "rados://POOL"),
        ("serve --store port:", "bad port name"),
        ("serve --store port:blocker --store-delay 1ms", "give it to that peer"),
        ("volume create disk", "--size"),
        ("volume create disk --size -1G", "negative"),
        ("volume create a/b --size 1G", "bad volume name"),
        ("volume set disk", "--policy"),
        ("volume set disk --iops-limit fast", "whole number"),
        ("cache warm", "NAME"),
        ("completions dos", "bash"),
    ] {
        host.run(&line.split_whitespace().collect::<Vec<_>>()).failure(2, words);
    }
    assert_eq!(fs::read_dir(host.path("")).unwrap().count(), 0);
}

#[test]
fn a_size_beyond_the_format_is_bad_usage_everywhere() {
    let (host, create) = (Host::new(), ["volume", "create", "disk", "--size", "1E"]);
    serve(&host, &["--volume", "disk=1E"]).failure(2, "a volume's size is");
    host.run(&[&create[..], &["--store", &host.store()]].concat()).failure(2, "a volume's size is");
    host.serve(&[]).run(&create).failure(2, "a volume's size is");
}

#[test]
fn a_store_that_cannot_be_is_an_error() {
    let host = Host::new();
    fs::write(host.path("file"), "precious").unwrap();
    serve(&host, &["--store", "file"]).failure(1, "not a directory");
    serve(&host, &["--store", "file/below"]).failure(1, "not a directory");
    serve(&host, &["--nbd", "unix:file"]).failure(1, "not a socket");
    serve(&host, &["--run-dir", "file"]).failure(1, "file");
    assert_eq!(fs::read_to_string(host.path("file")).unwrap(), "precious");
    host.run(&["volume", "list", "--store", "missing"]).failure(1, "there is no store");
    host.run(&["check", "--store", "missing"]).failure(1, "there is no store");
    host.run(&["volume", "list", "--store", "port:nobody"]).failure(1, "no peer serves");
    assert!(!Path::new(&host.path("missing")).exists());
}

#[test]
fn a_read_only_store_is_an_error() {
    if rustix::process::geteuid().is_root() {
        // The programs that this thread starts then obey permissions like anybody's.
        remove_capability_from_bounding_set(CapabilitySet::DAC_OVERRIDE).unwrap();
    }
    let host = Host::new();
    host.json(&["volume", "create", "disk", "--size", "1G", "--store", &host.store()]);
    fs::set_permissions(host.store(), Permissions::from_mode(0o500)).unwrap();
    serve(&host, &[]).failure(1, "cannot write to store");
    fs::set_permissions(host.store(), Permissions::from_mode(0o700)).unwrap();
    assert_eq!(host.serve(&[]).status().volumes.len(), 1);
}

#[test]
fn a_socket_in_use_is_left_alone() {
    let host = Host::new();
    let _unix = UnixListener::bind(host.path("taken.sock")).unwrap();
    let tcp = TcpListener::bind("127.0.0.1:0").unwrap();
    serve(&host, &["--nbd", "unix:taken.sock"]).failure(1, "is in use");
    serve(&host, &["--nbd", &tcp.local_addr().unwrap().to_string()]).failure(1, "is in use");
    assert!(Path::new(&host.path("taken.sock")).exists() && !Path::new(&host.store()).exists());
}

#[test]
fn a_second_server_leaves_the_first_alone() {
    let server = Server::start(&["--volume", "disk=1M"]);
    server.connect("disk").write(0, b"first").unwrap();
    serve(&server, &["--no-cache", "--nbd", "unix:second.sock"]).failure(1, "already running");
    assert_holds(&mut server.connect("disk"), 0, b"first");
    assert_eq!(server.status().server.unwrap().pid, server.process.id());
}

#[test]
fn commands_say_when_there_is_no_server() {
    let host = Host::new();
    let expect_no_server = || {
        for line in ["status", "cache flush", "cache warm disk", "volume create disk --size 1G"] {
            host.run(&line.split(' ').collect::<Vec<_>>()).failure(1, "no server runs in");
        }
    };
    expect_no_server();
    assert!(!host.run_dir().exists());
    host.serve(&[]).kill();
    expect_no_server();
}

#[test]
fn a_run_directory_may_be_too_long_for_a_socket() {
    let host = Host::new();
    let long = ["--run-dir", &host.path(&"long".repeat(40))];
    serve(&host, &long).failure(1, "too long");
    let _server = host.serve(&[&long[..], &["--nbd", "unix:short.sock"]].concat());
    assert_eq!(host.json(&[&["status"], &long[..]].concat())["cache"]["used_bytes"], 0);
}

#[test]
fn a_variable_for_the_server_does_not_change_a_volume() {
    let server = Server::start(&["--volume", "disk=1M"]);
    let mut set = server.archip(&["volume", "set", "disk"]);
    set.env("ARCHIP_POLICY", "writearound").env("ARCHIP_DIRTY_LIMIT", "50%");
    set.env("ARCHIP_VOLUME_IOPS_LIMIT", "7");
    Process::spawn(set).wait().success();
    let settings = &server.json(&["volume", "info", "disk"])["settings"];
    assert!(settings["policy"].is_null() && settings["dirty_limit_bytes"].is_null());
    assert_eq!(settings["iops_limit"], 7);
}

#[test]
fn every_command_has_examples_a_man_page_and_completions() {
    archip::Cli::command().debug_assert();
    let host = Host::new();
    host.run(&["man", "pages"]).success();
    let script = host.run(&["completions", "bash"]).success();
    for command in archip::Cli::command().get_subcommands() {
        let name = command.get_name();
        assert!(host.run(&[name, "--help"]).success().contains("Example"), "{name}");
        let page = fs::read_to_string(host.path(&format!("pages/archip-{name}.1"))).unwrap();
        assert!(page.contains(r"/dev/shm/archip\-UID"), "{page}");
        assert!(page.contains("ARCHIP_RUN_DIR"), "{page}");
        assert!(script.contains(&format!("archip,{name})")), "{name}");
    }
}
