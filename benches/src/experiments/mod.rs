//! The experiments, in the order in which they run.

mod boot_storm;
mod bridge;
mod commits;
mod engine;
mod exports;
mod hits;
mod isolation;
mod journal_cost;
mod journal_recovery;
mod memory;
mod migration;
mod nbd;
mod objects;
mod peak;
mod pgbench;
mod rados;
mod removal;
mod restart;
mod sustained;
mod threads;
mod trace;
mod vhost;
mod volumes;
mod xtypes;

use anyhow::Result;

use crate::lab::Lab;
use crate::report::Findings;
use crate::tools::Tool::{self, Ceph, Fio, Nbdfuse, Nbdkit, Postgres, QemuNbd, Rbd, StorageDaemon};

/// The one experiment that needs an input.
pub(crate) const TRACE: &str = "trace";
/// The one experiment that needs root.
pub(crate) const PGBENCH: &str = "pgbench";

const IOPS: &str = "requests per second";
const MICROS: &str = "microseconds";
const BANDWIDTH: &str = "MiB per second";

type Run = fn(&Lab) -> Result<Findings>;

pub(crate) struct Experiment {
    pub(crate) name: &'static str,
    pub(crate) title: &'static str,
    pub(crate) tools: &'static [Tool],
    pub(crate) run: Run,
}

const fn one(
    name: &'static str,
    title: &'static str,
    tools: &'static [Tool],
    run: Run,
) -> Experiment {
    Experiment { name, title, tools, run }
}

pub(crate) const ALL: &[Experiment] = &[
    one("hits", "Hits against the memcpy limit", &[], hits::run),
    one("peak", "Peak load against a slow store", &[], peak::on_files),
    one("sustained", "Sustained writes against a slow store", &[], sustained::on_files),
    one("threads", "By the number of threads", &[], threads::run),
    one("engine", "Two threads on the cache engine", &[], engine::run),
    one("objects", "Cold and warm, by the number of objects", &[], objects::run),
    one("nbd", "fio over NBD", &[Fio, Nbdkit, QemuNbd], nbd::run),
    one("vhost", "vhost-user-blk", &[Fio, StorageDaemon], vhost::run),
    one("bridge", "Hits through synapsed", &[Fio, Nbdkit], bridge::run),
    one("bridge-sustained", "Sustained writes through synapsed", &[], sustained::through_bridge),
    one("rados", "fio over NBD on RADOS", &[Fio, QemuNbd, Ceph, Rbd], rados::run),
    one("rados-peak", "Peak load against RADOS", &[Ceph], peak::on_rados),
    one("rados-sustained", "Sustained writes against RADOS", &[Ceph], sustained::on_rados),
    one("commits", "Append and flush", &[Fio, Nbdkit, Ceph], commits::appended),
    one("commits-scattered", "Scattered commits", &[Fio, Nbdkit, Ceph], commits::scattered),
    one("commits-guests", "Guests that commit at once", &[Fio, Ceph], commits::by_guests),
    one("commits-snapshot", "Commits after a snapshot", &[Fio, Ceph], commits::after_snapshot),
    one("commits-directory", "Commits to a directory", &[Fio, Nbdkit], commits::on_directory),
    one("journal-cost", "What a journal costs other loads", &[Fio, Ceph], journal_cost::run),
    one("journal-recovery", "Recovery of a full journal", &[Fio, Ceph], journal_recovery::run),
    one(PGBENCH, "PostgreSQL", &[Ceph, Nbdfuse, Postgres], pgbench::run),
    one("isolation", "A guest beside a flood", &[Fio], isolation::on_files),
    one("rados-isolation", "A guest beside a flood on RADOS", &[Fio, Ceph], isolation::on_rados),
    one("boot-storm", "Clones that boot at once", &[Fio, QemuNbd, Ceph, Rbd], boot_storm::run),
    one("removal", "Removing a volume from RADOS", &[Ceph], removal::run),
    one("migration", "Live migration", &[Ceph], migration::run),
    one("exports", "Idle exports", &[Fio], exports::run),
    one("volumes", "Snapshots and clones", &[Fio], volumes::run),
    one(TRACE, "A block trace", &[], trace::run),
    one("restart", "Restart after a kill", &[Fio], restart::run),
    one("memory", "Memory beyond the buckets and the segment", &[Fio], memory::run),
    one("xtypes", "xseg, xhash and xcache", &[], xtypes::run),
];
