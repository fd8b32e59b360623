//! A real database, with a journal and without.

use std::time::Instant;

use anyhow::Result;
use runtime::format_size;

use super::MICROS;
use crate::ceph::Cluster;
use crate::commit::{Commits, RATE};
use crate::journal::{JOURNAL, LAPS, NO_JOURNAL, Subject, setting};
use crate::lab::{GIB, Lab};
use crate::postgres::Postgres;
use crate::report::{Findings, Plot, Table, Target};

const CLIENTS: u64 = 4;
const SCALE: u64 = 10;
/// The transactions of each client between two looks at the journal.
const BATCH: u64 = 1000;

pub(super) fn run(lab: &Lab) -> Result<Findings> {
    let (bytes, scale) = (lab.scaled(4 * GIB).max(GIB / 4), lab.scaled(SCALE).max(1));
    let (batch, cluster) = (lab.scaled(BATCH), Cluster::start(lab)?);
    let mut tables = [
        Table::new("pgbench", "server", "transactions per second").plot("rate", Plot::Bars),
        Table::new("Transaction latency", "server", MICROS),
    ];
    // The first change of a page logs all of it, so a shorter run would be a slower one. The journal
    // has the first turn, and the other server then makes as many transactions.
    let (mut transactions, mut disks) = (0, 0);
    lab.turns(3, &mut [JOURNAL, NO_JOURNAL], |&mut name| {
        disks += 1;
        let flags = format!("--volume disk{disks}={bytes}");
        let subject = Subject::start(lab, cluster.store(), name, &flags)?;
        let postgres = Postgres::start(lab, &subject.host().uri(&format!("disk{disks}")))?;
        postgres.initialise(scale)?;
        subject.store_all()?;

        let goal = (name == JOURNAL).then(|| subject.goal()).transpose()?;
        let (start, mut latencies) = (Instant::now(), Vec::new());
        lab.wait_for("the end of pgbench's run", Default::default(), || {
            latencies.extend(postgres.bench(CLIENTS, batch)?);
            let is_over = match goal {
                Some(goal) => subject.journal()?.written_bytes >= goal,
                None => latencies.len() >= transactions,
            };
            Ok(is_over.then_some(()))
        })?;
        transactions = latencies.len();
        Commits::new(start.elapsed(), latencies).add_to(&mut tables, name);
        drop(postgres);
        subject.stop()
    })?;

    let ratio = tables[0].ratio(JOURNAL, NO_JOURNAL, RATE)?;
    let targets = vec![Target::at_least(2.0, "transactions, against no journal", ratio)];
    let method = format!(
        "{} Each run has a new server and a new volume of {}, with ext4 on it through nbdfuse and \
         a loop device. PostgreSQL has its default settings. pgbench runs its default script at \
         scale {scale}, with prepared statements and {CLIENTS} clients on a Unix socket, in \
         batches of {} transactions. With a journal, a run lasts until {LAPS} times the journal's \
         size has been written to it, and without one for as many transactions.",
        setting(lab, cluster.store()),
        format_size(bytes),
        CLIENTS * batch
    );
    Ok(Findings { method, tables: tables.into(), targets })
}
