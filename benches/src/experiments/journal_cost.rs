//! What a journal costs the loads that gain nothing from it.

use std::time::{Duration, Instant};

use anyhow::Result;
use nbd_client::Request;
use runtime::format_size;

use super::{BANDWIDTH, IOPS};
use crate::ceph::Cluster;
use crate::commit::{Guest, Pattern, connect};
use crate::fio::Fio;
use crate::job::{Job, millis};
use crate::journal::{JOURNAL, NO_JOURNAL, Subject, prepare, setting};
use crate::lab::{Lab, MIB};
use crate::report::{Findings, Table, Target};

const DISK: &str = "disk";
const DEPTH: usize = 8;
const PASSES: u64 = 2;
const HIT_MILLIS: u64 = 2000;
const FLUSHED: &str = "until the flush is answered";

pub(super) fn run(lab: &Lab) -> Result<Findings> {
    let (bytes, cluster) = (lab.data_bytes(), Cluster::start(lab)?);
    prepare(lab, cluster.store(), &[(DISK, bytes)])?;
    let [bandwidths, flushes] = sequential(lab, &cluster)?;
    let hits = hits(lab, &cluster, bytes / 4)?;

    let (written, hit) = (
        bandwidths.ratio(JOURNAL, NO_JOURNAL, FLUSHED)?,
        hits.ratio(JOURNAL, NO_JOURNAL, Job::WRITE)?,
    );
    let targets = vec![
        Target::at_least(0.8, "sequential 1 MiB writes, against no journal", written),
        Target::at_least(0.95, "unflushed 4 KiB write hits, against no journal", hit),
    ];
    let method = format!(
        "{} Data that is not flushed never reaches the journal, so these runs have fixed lengths. \
         Each begins with one small commit, which puts the journal to use. On a new server, a \
         client writes {PASSES} times through a fully written disk of {}, 1 MiB at a time at depth \
         {DEPTH}, and flushes once; `archip cache flush` follows. For the hits, fio writes at \
         random over {} for {:?}, with `--dirty-age 1h`.",
        setting(lab, cluster.store()),
        format_size(bytes),
        format_size(bytes / 4),
        lab.millis(HIT_MILLIS)
    );
    Ok(Findings { method, tables: vec![bandwidths, flushes, hits], targets })
}

/// The journal has no work with a volume that has never been flushed. Until the volume's session has
/// begun, its flushes go to the store.
fn put_journal_to_use(lab: &Lab, subject: &Subject<'_>, volume: &str) -> Result<()> {
    let mut guest = Guest::new(&subject.host().uri(volume), Pattern::Append)?;
    if subject.journal_path().is_some() {
        let has_session = || Ok((subject.journal()?.volumes > 0).then_some(()));
        lab.wait_for("the journal's session", Duration::from_millis(10), has_session)?;
    }
    guest.commit().map(drop)
}

fn sequential(lab: &Lab, cluster: &Cluster) -> Result<[Table; 2]> {
    let mut bandwidths = Table::new("Sequential 1 MiB writes", "server", BANDWIDTH);
    let mut flushes = Table::new("The flush at their end", "server", "milliseconds");
    let (disk_mib, mut data) = (lab.data_bytes() / MIB, vec![0; MIB as usize]);
    fastrand::fill(&mut data);
    lab.turns(3, &mut [JOURNAL, NO_JOURNAL], |&mut name| {
        let subject = Subject::start(lab, cluster.store(), name, "")?;
        let mut client = connect(&subject.host().uri(DISK))?;
        put_journal_to_use(lab, &subject, DISK)?;
        let start = Instant::now();
        let rate = || (PASSES * disk_mib) as f64 / start.elapsed().as_secs_f64();
        for index in 0..PASSES * disk_mib {
            if client.in_flight() == DEPTH {
                client.receive()?.ok()?;
            }
            client.send(Request::write(index % disk_mib * MIB, &data))?;
        }
        client.receive_all()?.into_iter().try_for_each(|reply| reply.ok().map(drop))?;
        let written = Instant::now();
        client.flush()?;
        flushes.add(name, "time", millis(written.elapsed()));
        bandwidths.add(name, FLUSHED, rate());
        subject.store_all()?;
        bandwidths.add(name, "until the store has it all", rate());
        client.disconnect()?;
        subject.stop()
    })?;
    Ok([bandwidths, flushes])
}

/// Both servers stay up, since only short turns in close succession can tell 5% apart.
fn hits(lab: &Lab, cluster: &Cluster, bytes: u64) -> Result<Table> {
    let mut subjects = Vec::new();
    for (name, volume) in [(JOURNAL, "with"), (NO_JOURNAL, "without")] {
        let subject = Subject::start(lab, cluster.store(), name, "--dirty-age 1h")?;
        subject.write_volume(volume, bytes)?;
        let fio = Fio { bytes, ..Fio::new(lab, &subject.host().uri(volume)) };
        let connection = connect(&fio.uri)?;
        put_journal_to_use(lab, &subject, volume)?;
        subjects.push((name, fio, connection, subject));
    }
    let mut rates = Table::new("Unflushed hits by fio", "server", IOPS);
    lab.turns(5, &mut subjects, |(name, fio, ..)| {
        rates.add(*name, Job::WRITE, fio.random(Job::WRITE, lab.millis(HIT_MILLIS))?.iops);
        Ok(())
    })?;
    Ok(rates)
}
