//! The ExtStorage provider, called by the module of Debian's Ganeti that `GANETI_DIR` names.

use nbd_client::Client;
use serde_json::json;

use crate::qemu::Qemu;
use crate::support::{Exit, Host, Process, assert_holds, wait_until};
use crate::{search_path, servers};

const PROVIDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/ganeti");
const NAME: &str = "5f0c2d9e-7a41-4b6c-9d3e-2f8a1c7b6e54.ext.disk0";

/// Evaluates an expression about a disk of 16 MiB, as Ganeti's node daemon would, and prints its value.
const NODE: &str = r#"
import json, logging, os, sys
from ganeti import errors, pathutils
from ganeti.storage import extstorage
logging.disable()
pathutils.ES_SEARCH_PATH, pathutils.LOG_ES_DIR = [os.getcwd()], os.getcwd()
id, params, names = ("archip", sys.argv[1]), json.loads(sys.argv[2]), dict(name=None, uuid="uuid")
create = lambda: extstorage.ExtStorageDevice.Create(id, [], 16, None, params, False, {}, **names)
disk = lambda: extstorage.ExtStorageDevice(id, [], 16, params, {}, **names)
try:
    print(eval(sys.argv[3]), end="")
except errors.BlockDeviceError as error:
    sys.exit(" ".join(str(error).split()))
"#;

fn node(host: &Host, volume: &str, parameters: &[(&str, &str)], expression: &str) -> Exit {
    let _ = std::os::unix::fs::symlink(PROVIDER, host.path("archip"));
    let mut all = json!({ "run_dir": host.run_dir(), "socket_dir": host.path("sockets/") });
    parameters.iter().for_each(|&(name, value)| all[name] = value.into());
    std::fs::create_dir_all(host.path("sockets")).unwrap();
    let mut command =
        host.command("/usr/bin/python3", &["-B", "-c", NODE, volume, &all.to_string(), expression]);
    command
        .env("PYTHONPATH", std::env::var_os("GANETI_DIR").expect("scripts/test sets GANETI_DIR"));
    command.env("PATH", search_path()).env("ARCHIP_FORCE", "yes");
    Process::spawn(command).wait()
}

#[track_caller]
fn call(host: &Host, method: &str) -> String {
    node(host, NAME, &[], &format!("disk().{method}")).success()
}

const GET_URI: &str = "GetUserspaceAccessUri('kvm')";

#[track_caller]
fn connect(host: &Host) -> Client {
    Client::connect(&call(host, GET_URI)).unwrap()
}

#[test]
fn a_disk_is_created_grown_cloned_and_removed() {
    let [mut server, _] = servers();
    let info = |host: &Host, name| host.json(&["volume", "info", name]);
    let parameters =
        "[it[0] for it in extstorage.ExtStorageFromDisk('archip')[1].supported_parameters]";
    let listed = node(&server, NAME, &[], parameters).success();
    assert_eq!(listed, "['origin', 'reconnect', 'run_dir', 'socket_dir']");
    let verify = "extstorage._ExtStorageAction('verify', id, params)";
    node(&server, NAME, &[], verify).success();
    node(&server, NAME, &[("reconnect", "1,x")], verify).failure(1, "a number of seconds");
    node(&server, "a,b", &[], "create()").failure(1, "only letters");

    node(&server, NAME, &[], "create().Open(force=True)").success();
    node(&server, NAME, &[], "create()").failure(1, "exists");
    call(&server, "SetInfo('originstname+web.example.org')");
    assert_eq!(info(&server, NAME)["label"], "originstname+web.example.org");
    let mut disk = connect(&server);
    disk.write(0, b"golden").unwrap();
    call(&server, "Snapshot(snap_name='golden')");
    call(&server, "Grow(8, False, True, False)");
    node(&server, NAME, &[], "disk().Grow(4, False, True, False)")
        .failure(1, "is larger than 20 MiB");
    assert_eq!(info(&server, NAME)["size_bytes"], 24 << 20);
    node(&server, NAME, &[], "disk().Remove()").failure(1, "client");

    call(&server, "Snapshot(snap_name='large')");
    node(&server, "clone", &[("origin", "large")], "create()")
        .failure(1, "is larger than the disk");
    node(&server, "clone", &[("origin", "nothing")], "create()").failure(1, "no volume");
    let parameters = [("origin", "golden"), ("reconnect", "600")];
    let uri = node(&server, "clone", &parameters, &format!("create().{GET_URI}")).success();
    let mut qemu =
        Qemu::start(&server, &format!("-S -drive file={uri},format=raw,if=none,id=disk"), &[]);
    server.kill();
    node(&server, NAME, &[], "disk()").failure(1, "no server runs");
    server.restart();
    let copy = "qemu-io disk \"write -P 0x21 6 1\"";
    qemu.ask("human-monitor-command", json!({ "command-line": copy }));
    assert_holds(&mut server.connect("clone"), 0, b"golden!");

    drop((disk, qemu));
    for name in [NAME, "clone", "golden", "large"] {
        node(&server, name, &[], "disk().Remove()").success();
    }
    assert_eq!(
        [["volume", "list"], ["export", "list"]].map(|it| server.json(&it)),
        [json!([]), json!([])]
    );
}

#[test]
fn a_disk_follows_an_aborted_migration_a_complete_one_and_a_failover() {
    let [source, target] = servers();
    node(&source, NAME, &[], "create().Open()").success();
    let mut old = connect(&source);
    old.write(0, b"first").unwrap();
    let is_migrating = || source.status().volumes.iter().any(|volume| volume.migration.is_some());
    // The calls, and their order, are those of Ganeti's `instance_migration.py`.
    let begin = || {
        call(&target, "Close()");
        call(&source, "Open(exclusive=False)");
        call(&target, "Open(exclusive=False)");
        call(&target, "Open()");
        connect(&target)
    };

    assert_holds(&mut begin(), 0, b"first");
    call(&target, "Close()");
    call(&source, "Open(exclusive=True)");
    wait_until("the migration to end", || !is_migrating());
    Client::connect(&call(&target, GET_URI)).unwrap_err();
    old.write(0, b"second").unwrap();

    let mut new = begin();
    old.write(0, b"third!").unwrap();
    drop(old);
    call(&source, "Close()");
    call(&target, "Open(exclusive=True)");
    call(&source, "Shutdown()");
    assert_eq!(source.json(&["export", "list"]), json!([]));
    assert_holds(&mut new, 0, b"third!");
    new.write(0, b"fourth").unwrap();

    // In a failover, QEMU may be killed with its writes not flushed.
    drop(new);
    call(&target, "Close()");
    call(&target, "Shutdown()");
    call(&source, "Open()");
    assert_holds(&mut connect(&source), 0, b"fourth");
}
