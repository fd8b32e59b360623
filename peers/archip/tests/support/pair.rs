//! Two hosts on one store: a server whose cache is mirrored, and its standby.

use super::{Exit, Host, Process, Server, wait_until};

pub(crate) struct Pair {
    pub(crate) primary: Server,
    pub(crate) connector: Process,
    pub(crate) listener: Process,
    pub(crate) standby: Process,
    pub(crate) blocker: Process,
    pub(crate) far: Host,
}

impl Pair {
    /// Serves the volume `disk` of `store`, for which `blocker` is the program.
    pub(crate) fn start(blocker: &str, store: &str, args: &[&str]) -> Self {
        let (near, far) = (Host::new(), Host::new());
        let key = far.path("key");
        Process::spawn(far.command(super::process::sibling("synapsed"), &["keygen", &key]))
            .wait()
            .success();
        let blocker = far.peer(blocker, &["--store", store]);
        let standby = far.peer("cached", &["--standby"]);
        let listener = far.peer(
            "synapsed",
            &["--listen", "127.0.0.1:0", "--target", "standby", "--key-file", &key],
        );
        let log = listener.stderr();
        let address = log.split_once("serving port standby on ").unwrap().1.lines().next().unwrap();
        let connector =
            near.peer("synapsed", &["--connect", address, "--port", "mirror", "--key-file", &key]);
        let common =
            ["--store", store, "--volume", "disk=8M", "--mirror", "mirror", "--dirty-age", "1h"];
        let primary = near.serve(&[&common, args].concat());
        Self { primary, connector, listener, standby, blocker, far }
    }

    /// Opens the volume, and waits until its writes are mirrored.
    pub(crate) fn connect(&self) -> nbd_client::Client {
        let disk = self.primary.connect("disk");
        self.wait_until_mirrored(true);
        disk
    }

    pub(crate) fn wait_until_mirrored(&self, wanted: bool) {
        let is_mirrored = || self.primary.cache().volumes.iter().any(|volume| volume.mirrored);
        wait_until("the mirror", || is_mirrored() == wanted);
    }

    pub(crate) fn standby_bytes(&self) -> u64 {
        self.far.status().standby.unwrap().standby_for.iter().map(|it| it.dirty_bytes).sum()
    }

    /// Runs a `cached` on the standby's host that is expected not to start.
    pub(crate) fn run_refused_standby(&self, args: &[&str]) -> Exit {
        Process::spawn(self.far.command(super::process::sibling("cached"), args)).wait()
    }

    /// The primary host goes, with all its memory.
    pub(crate) fn lose_primary(&mut self) {
        self.primary.kill();
        self.connector.kill();
        self.primary.lose_memory();
    }

    pub(crate) fn serve_from_standby_host(&self) -> Server {
        self.far.serve(&["--store", "port:blocker"])
    }
}
