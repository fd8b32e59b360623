//! Writes and a flush, as a database makes them: with a journal, without, and on a local disk.

use anyhow::Result;
use runtime::format_size;

use super::MICROS;
use crate::baselines::{Baseline, nbdkit_file};
use crate::ceph::Cluster;
use crate::commit::{Commits, Guest, Pattern, RATE, SCATTERED_WRITES};
use crate::journal::{self, JOURNAL, NO_JOURNAL, Subject, fixed_time, for_fixed_time, prepare};
use crate::lab::Lab;
use crate::report::{Findings, Plot, Table, Target};
use crate::server::{OBJECT_BYTES, Store};

const LOCAL: &str = "local";
const DISK: &str = "disk";
const GUESTS: u64 = 16;
const OBJECTS: u64 = 128;

const CLIENT: &str = "A client sends each request over NBD once the last one is answered.";
const ABOUT_LOCAL: &str = "\"Local\" is nbdkit's file plugin, on a fully written file that is on \
    the same disk and in the page cache.";

fn tables(by: &'static str) -> [Table; 2] {
    [
        Table::new("Commits", by, "commits per second").plot("rate", Plot::Bars),
        Table::new("Flush latency", by, MICROS),
    ]
}

pub(super) fn appended(lab: &Lab) -> Result<Findings> {
    let mut findings = beside_local(lab, Pattern::Append, "the next 4 KiB")?;
    let against = |theirs| findings.tables[0].ratio(JOURNAL, theirs, RATE);
    findings.targets = vec![
        Target::at_least(0.9, "append 4 KiB and flush, against local", against(LOCAL)?),
        Target::at_least(4.0, "append 4 KiB and flush, against no journal", against(NO_JOURNAL)?),
    ];
    Ok(findings)
}

pub(super) fn scattered(lab: &Lab) -> Result<Findings> {
    let writes = format!("{SCATTERED_WRITES} random blocks of 4 KiB");
    let mut findings = beside_local(lab, Pattern::Scattered, &writes)?;
    let what = format!("{SCATTERED_WRITES} scattered writes and a flush, against local");
    let ratio = findings.tables[0].ratio(JOURNAL, LOCAL, RATE)?;
    findings.targets = vec![Target::at_least(3.0, what, ratio)];
    Ok(findings)
}

/// Findings with no target yet. Their first table has the rates.
fn beside_local(lab: &Lab, pattern: Pattern, writes: &str) -> Result<Findings> {
    let (cluster, local) = (Cluster::start(lab)?, nbdkit_file(lab)?);
    prepare(lab, cluster.store(), &[(DISK, lab.data_bytes())])?;
    let mut tables = tables("server");
    lab.turns(3, &mut [JOURNAL, NO_JOURNAL, LOCAL], |&mut name| {
        let commits = match name {
            LOCAL => on_local(lab, &local, pattern)?,
            _ => on_rados(lab, &cluster, name, &[DISK], pattern)?,
        };
        commits.add_to(&mut tables, name);
        Ok(())
    })?;
    let method = format!(
        "A commit writes {writes} of a fully written disk of {}, and flushes. {CLIENT} {} \
         {ABOUT_LOCAL}",
        format_size(lab.data_bytes()),
        journal::method(lab, cluster.store())
    );
    Ok(Findings { method, tables: tables.into(), targets: Vec::new() })
}

fn on_local(lab: &Lab, local: &Baseline, pattern: Pattern) -> Result<Commits> {
    for_fixed_time(lab, &mut [Guest::new(&local.address, pattern)?])
}

/// One guest on each of `volumes`. The server then stops, so its write-back troubles no later turn.
fn on_rados(
    lab: &Lab,
    cluster: &Cluster,
    name: &str,
    volumes: &[&str],
    pattern: Pattern,
) -> Result<Commits> {
    let subject = Subject::start(lab, cluster.store(), name, "")?;
    let guests = volumes.iter().map(|volume| Guest::new(&subject.host().uri(volume), pattern));
    let commits = subject.sustain(&mut guests.collect::<Result<Vec<_>>>()?)?;
    subject.stop().map(|()| commits)
}

pub(super) fn by_guests(lab: &Lab) -> Result<Findings> {
    let (bytes, cluster) = (lab.data_bytes(), Cluster::start(lab)?);
    let names = Vec::from_iter((0..GUESTS).map(|index| format!("guest{index}")));
    let many = Vec::from_iter(names.iter().map(String::as_str));
    let volumes = many.iter().map(|&name| (name, bytes / GUESTS)).chain([(DISK, bytes)]);
    prepare(lab, cluster.store(), &Vec::from_iter(volumes))?;

    let row = |name: &str, guests: usize| format!("{name}, {guests} at once");
    let subjects = [JOURNAL, NO_JOURNAL].map(|name| [(name, &[DISK][..]), (name, &many[..])]);
    let mut tables = tables("server and guests");
    lab.turns(3, &mut subjects.concat(), |&mut (name, volumes)| {
        let commits = on_rados(lab, &cluster, name, volumes, Pattern::Append)?;
        commits.add_to(&mut tables, &row(name, volumes.len()));
        Ok(())
    })?;

    let ratio = tables[0].ratio(row(JOURNAL, many.len()), row(JOURNAL, 1), RATE)?;
    let targets = vec![Target::at_least(4.0, format!("{GUESTS} guests, against one"), ratio)];
    let method = format!(
        "Each guest is a thread with a connection and a fully written volume of its own, to which \
         it appends 4 KiB and flushes. One guest has {}, and {GUESTS} have as much together. The \
         rate is that of all of them. {CLIENT} {}",
        format_size(bytes),
        journal::method(lab, cluster.store())
    );
    Ok(Findings { method, tables: tables.into(), targets })
}

pub(super) fn after_snapshot(lab: &Lab) -> Result<Findings> {
    let [sustained, idle, first] = ["sustained", "one pass", "after a snapshot"];
    let (objects, cluster) = (lab.scaled(OBJECTS), Cluster::start(lab)?);
    prepare(lab, cluster.store(), &[(DISK, objects * OBJECT_BYTES)])?;

    let row = |name: &str, when: &str| format!("{name}, {when}");
    let (mut tables, mut snapshots) = (tables("server and run"), 0);
    lab.turns(3, &mut [JOURNAL, NO_JOURNAL], |&mut name| {
        let subject = Subject::start(lab, cluster.store(), name, "")?;
        let mut guest = [Guest::new(&subject.host().uri(DISK), Pattern::EachObject)?];
        subject.sustain(&mut guest)?.add_to(&mut tables, &row(name, sustained));
        subject.store_all()?;
        guest[0].burst(objects)?.add_to(&mut tables, &row(name, idle));
        snapshots += 1;
        subject.host().archip(&format!("volume snapshot {DISK} frozen{snapshots}"))?;
        guest[0].burst(objects)?.add_to(&mut tables, &row(name, first));
        drop(guest);
        subject.stop()
    })?;

    let rate = |when| tables[0].get(row(JOURNAL, when), RATE);
    let ratio = rate(first)?.over(rate(sustained)?.higher(rate(idle)?));
    let what = format!("the first commit to each of {objects} objects, against the usual rate");
    let method = format!(
        "A commit writes 4 KiB to the next of a fully written volume's {objects} objects, and \
         flushes. {CLIENT} {} After that sustained run and `archip cache flush`, the same \
         connection makes one pass over the objects, and after a snapshot another. The usual rate \
         is the higher of the first two.",
        journal::method(lab, cluster.store())
    );
    Ok(Findings {
        method,
        tables: tables.into(),
        targets: vec![Target::at_least(0.5, what, ratio)],
    })
}

pub(super) fn on_directory(lab: &Lab) -> Result<Findings> {
    let (ours, local) = (Subject::start(lab, Store::Files, NO_JOURNAL, "")?, nbdkit_file(lab)?);
    ours.write_volume(DISK, lab.data_bytes())?;
    let mut tables = tables("server");
    let mut subjects = [(NO_JOURNAL, ours.host().uri(DISK)), (LOCAL, local.address.clone())];
    lab.turns(5, &mut subjects, |(name, uri)| {
        for_fixed_time(lab, &mut [Guest::new(uri, Pattern::Append)?])?.add_to(&mut tables, name);
        Ok(())
    })?;

    let ratio = tables[0].ratio(NO_JOURNAL, LOCAL, RATE)?;
    let targets = vec![Target::at_least(0.9, "append 4 KiB and flush, against local", ratio)];
    let method = format!(
        "The store is filed, and there is no journal. For {:?}, each commit writes the next 4 KiB \
         of a fully written disk of {}, and flushes. {CLIENT} {ABOUT_LOCAL}",
        fixed_time(lab),
        format_size(lab.data_bytes())
    );
    Ok(Findings { method, tables: tables.into(), targets })
}
