//! Debian's PostgreSQL with a bank like pgbench's, and clients that note each commit.

use std::fmt::Write;
use std::fs;
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use rustix::process::Signal;

use crate::disk::{MountPoint, wait_in_drop};
use crate::support::{Host, Process, wait_until};

pub(crate) const CLIENTS: usize = 4;
/// Far more than a client commits before its server is killed.
const SCRIPT_TRANSACTIONS: u64 = 50_000;

/// How many transactions each client has committed. It numbers them from 1.
pub(crate) type Counts = [u64; CLIENTS];

/// Few buffers and frequent checkpoints keep the tables' own files changing, and not only the WAL.
const SETTINGS: &str = "
listen_addresses = ''
restart_after_crash = off
shared_buffers = 2MB
min_wal_size = 2MB
max_wal_size = 4MB
dynamic_shared_memory_type = mmap
log_checkpoints = off
checkpoint_warning = 0
";

const SCHEMA: &str = "
CREATE EXTENSION amcheck;
CREATE TABLE branches (id int PRIMARY KEY, balance bigint NOT NULL);
CREATE TABLE tellers (LIKE branches INCLUDING ALL);
CREATE TABLE accounts (LIKE branches INCLUDING ALL, filler char(84) DEFAULT '');
CREATE INDEX ON accounts (balance);
CREATE TABLE history (client int, number bigint, account int, delta int, PRIMARY KEY (client, number));
INSERT INTO branches SELECT generate_series(0, 9), 0;
INSERT INTO tellers SELECT generate_series(0, 99), 0;
INSERT INTO accounts SELECT generate_series(0, 49999), 0;
CREATE PROCEDURE transfer(client int, number bigint, account int, delta int) LANGUAGE sql AS $$
  UPDATE accounts SET balance = balance + delta WHERE id = account;
  UPDATE tellers SET balance = balance + delta WHERE id = account % 100;
  UPDATE branches SET balance = balance + delta WHERE id = account % 10;
  INSERT INTO history VALUES (client, number, account, delta);
$$;
";

/// The newest installed version's programs, and the user that they run as, since they refuse root.
pub(crate) struct Installation {
    programs: PathBuf,
    user: u32,
    group: u32,
}

impl Installation {
    pub(crate) fn find() -> Self {
        let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
        let programs = versions.map(|version| version.path().join("bin"));
        let programs = programs.filter(|programs| programs.join("postgres").exists()).max();
        let id = |flag| {
            let output = Command::new("id").args([flag, "postgres"]).output().unwrap();
            let id = String::from_utf8_lossy(&output.stdout).trim().parse();
            id.expect("this test needs the user `postgres`")
        };
        let programs = programs.expect("this test needs Debian's package `postgresql`");
        Self { programs, user: id("-u"), group: id("-g") }
    }

    /// `program`, which can reach no server but the one whose socket is in `host`'s directory.
    fn command(&self, host: &Host, program: &str, args: &[&str]) -> Command {
        let mut command = host.command(self.programs.join(program), args);
        command.env_clear().env("PGHOST", host.path("socket")).env("PGDATABASE", "postgres");
        command.uid(self.user).gid(self.group);
        command
    }

    fn make_directory(&self, path: &str) {
        fs::create_dir(path).unwrap();
        chown(path, Some(self.user), Some(self.group)).unwrap();
        fs::set_permissions(path, PermissionsExt::from_mode(0o700)).unwrap();
    }

    /// Makes the bank on `ext4`.
    pub(crate) fn create(&self, host: &Host, ext4: &MountPoint) {
        let data = format!("{}/data", ext4.path());
        fs::set_permissions(host.path(""), PermissionsExt::from_mode(0o755)).unwrap();
        self.make_directory(&host.path("socket"));
        self.make_directory(&data);
        let flags = ["--data-checksums", "--wal-segsize=1", "--no-sync", "--auth=trust", &data];
        Process::spawn(self.command(host, "initdb", &flags)).wait().success();
        fs::write(format!("{data}/postgresql.conf"), SETTINGS).unwrap();
        self.start(host, ext4).query(SCHEMA);
    }

    /// Starts the server, and waits until it has recovered.
    pub(crate) fn start(&self, host: &Host, ext4: &MountPoint) -> Database<'_> {
        let flags = ["-D", &format!("{}/data", ext4.path()), "-k", &host.path("socket")];
        let server = Process::spawn(self.command(host, "postgres", &flags));
        let mut database = Database { server, installation: self, host: host.clone() };
        wait_until("PostgreSQL to recover", || {
            assert!(database.server.is_running(), "PostgreSQL does not recover");
            database.spawn("pg_isready", &[]).wait().code == Some(0)
        });
        database
    }
}

/// A running server. Dropping it shuts it down with no checkpoint.
pub(crate) struct Database<'a> {
    server: Process,
    installation: &'a Installation,
    host: Host,
}

impl Database<'_> {
    fn spawn(&self, program: &str, args: &[&str]) -> Process {
        Process::spawn(self.installation.command(&self.host, program, args))
    }

    fn psql(&self, flag: &str, value: &str) -> Process {
        self.spawn("psql", &["-XqAt", "--set=ON_ERROR_STOP=1", flag, value])
    }

    /// The numbers in the result.
    #[track_caller]
    fn query(&self, sql: &str) -> Vec<i64> {
        let result = self.psql("-c", sql).wait().success();
        result.split_terminator(['|', '\n']).map(|field| field.parse().unwrap()).collect()
    }

    /// Checks every table and index, the balances, and that each client's transactions have no gap.
    pub(crate) fn check(&self) -> Counts {
        let flags = ["--heapallindexed", "--parent-check", "postgres"];
        assert_eq!(self.spawn("pg_amcheck", &flags).wait().success(), "");
        for (table, rows) in [("accounts", 50_000), ("tellers", 100), ("branches", 10)] {
            let counts = self.query(&format!(
                "SELECT count(*), count(*) FILTER (WHERE balance <> coalesce(total, 0)) FROM {table}
                 LEFT JOIN (SELECT account % {rows} id, sum(delta) total FROM history GROUP BY 1) sums
                 USING (id)"
            ));
            assert_eq!(counts, [rows, 0], "all {table}, and those with a wrong balance");
        }
        std::array::from_fn(|client| {
            let found = self.query(&format!(
                "SELECT count(*), coalesce(max(number), 0) FROM history WHERE client = {client}"
            ));
            assert_eq!(found[0], found[1], "client {client} has a commit without an earlier one");
            found[0] as u64
        })
    }

    /// Starts the clients, each after its transaction in `done`.
    pub(crate) fn load(&self, done: Counts) -> Clients {
        let start = |client| {
            let (path, mut script) = (self.host.path(&format!("{client}.sql")), String::new());
            for number in done[client] + 1..done[client] + SCRIPT_TRANSACTIONS {
                let (account, delta) = (fastrand::u32(..50_000), fastrand::i32(-5000..=5000));
                writeln!(script, "CALL transfer({client}, {number}, {account}, {delta});").unwrap();
                writeln!(script, r"\echo {number}").unwrap();
            }
            fs::write(&path, script).unwrap();
            fs::set_permissions(&path, PermissionsExt::from_mode(0o644)).unwrap();
            self.psql("-f", &path)
        };
        Clients { processes: std::array::from_fn(start), before: done }
    }
}

impl Drop for Database<'_> {
    /// Unlike a kill, this signal ends the server's children too, and frees its shared memory.
    fn drop(&mut self) {
        self.server.signal(Signal::QUIT);
        wait_in_drop("PostgreSQL to end", || !self.server.is_running());
    }
}

/// Each prints a transaction's number, to a file outside the volume, once that is committed.
pub(crate) struct Clients {
    processes: [Process; CLIENTS],
    before: Counts,
}

impl Clients {
    pub(crate) fn committed(&self) -> Counts {
        let printed = |client: usize| self.processes[client].stdout().matches('\n').count() as u64;
        std::array::from_fn(|client| self.before[client] + printed(client))
    }

    /// Waits until each client has committed `more` transactions.
    pub(crate) fn wait_for(&mut self, more: u64) -> Counts {
        let start = self.committed();
        wait_until("commits", || {
            assert!(self.processes.iter_mut().all(Process::is_running), "a client has ended");
            self.committed().iter().zip(start).all(|(&now, start)| now >= start + more)
        });
        self.committed()
    }

    /// Waits for their end, which the server's brings about.
    pub(crate) fn finish(mut self) -> Counts {
        self.processes.iter_mut().for_each(|client| drop(client.wait()));
        self.committed()
    }
}
