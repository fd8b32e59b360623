//! The errors that need no cluster. They run with or without librados.

use std::net::TcpListener;
use std::process::Command;

use tempfile::TempDir;

/// The program, with a `ceph.conf` that holds `conf` or does not exist.
fn sosd(url: &str, conf: Option<&str>) -> (Command, TempDir) {
    let (mut command, dir) = (Command::new(env!("CARGO_BIN_EXE_sosd")), TempDir::new().unwrap());
    let path = dir.path().join("ceph.conf");
    conf.inspect(|conf| std::fs::write(&path, conf).unwrap());
    command.args(["--store", url, "--run-dir"]).arg(dir.path().join("run"));
    command.env("CEPH_CONF", path).env_remove("CEPH_ARGS").env_remove("ARCHIP_LIBRADOS");
    (command, dir)
}

#[track_caller]
fn expect(command: &mut Command, code: i32, words: &str) {
    assert!(conformance::assert_refused(command, code, words).starts_with("sosd: "));
}

/// Without librados, its absence is the error that must be reported instead.
#[track_caller]
fn expect_of_conf(conf: Option<&str>, words: &str) {
    // SAFETY: the initialisers of librados ask nothing of the program that loads it.
    let installed = unsafe { libloading::Library::new("librados.so.2") }.map(std::mem::forget);
    let words = if installed.is_ok() { words } else { "install librados2" };
    expect(&mut sosd("rados://rbd", conf).0, 1, words);
}

#[test]
fn a_malformed_url_is_bad_usage() {
    let long = format!("rados://a/{}", "n".repeat(257));
    for url in ["", "rbd", "rados://", "rados:///a", "rados://a/b/c", "rados://a\nb", &long] {
        expect(&mut sosd(url, None).0, 2, "write rados://POOL");
    }
}

#[test]
fn a_library_that_is_missing_or_another_is_named() {
    let (mut command, dir) = sosd("rados://rbd", None);
    expect(command.env("ARCHIP_LIBRADOS", dir.path().join("absent.so")), 1, "absent.so");
    expect(command.env("ARCHIP_LIBRADOS", "libc.so.6"), 1, "rados_create2");
}

#[test]
fn a_configuration_that_is_missing_or_bad_is_named() {
    expect_of_conf(None, "ceph.conf: No such file");
    expect_of_conf(Some("[global\n"), "ceph.conf: Invalid argument");
    expect_of_conf(Some("[global]\n"), "no mon_host");
}

#[test]
fn a_monitor_that_never_answers_is_named() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let monitor = format!("v2:{}", silent.local_addr().unwrap());
    let conf = format!(
        "[global]\nmon host = {monitor}\nclient mount timeout = 1\n\
         auth client required = none\nkeyring = /dev/null\n"
    );
    expect_of_conf(Some(&conf), &format!("no Ceph monitor answers at {monitor}"));
}

#[test]
fn the_configuration_that_ceph_args_names_goes_first() {
    // SAFETY: the initialisers of librados ask nothing of the program that loads it.
    let installed = unsafe { libloading::Library::new("librados.so.2") }.map(std::mem::forget);
    let or_missing = |words| if installed.is_ok() { words } else { "install librados2" };
    let (mut command, dir) = sosd("rados://rbd", Some("[global\n"));
    std::fs::write(dir.path().join("far.conf"), "[global]\n").unwrap();
    command.current_dir(&dir);
    for arguments in ["--conf far.conf", "--conf=far.conf", "--id a -c far.conf"] {
        expect(command.env("CEPH_ARGS", arguments), 1, or_missing("no mon_host"));
    }
    expect(command.env("CEPH_ARGS", "-c absent"), 1, or_missing("absent: No such file"));
    command.env_remove("CEPH_CONF");
    expect(command.env("CEPH_ARGS", "--cluster far"), 1, or_missing("no mon_host"));
    expect(
        command.env("CEPH_ARGS", "--cluster absent"),
        1,
        or_missing("absent.conf: No such file"),
    );
}
