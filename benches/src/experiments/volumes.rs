//! What copy-on-write costs: making volumes, and reading through many layers.

use std::time::Instant;

use anyhow::Result;
use nbd_client::Client;
use runtime::format_size;

use super::IOPS;
use crate::fio::Fio;
use crate::job::{Job, millis};
use crate::lab::Lab;
use crate::report::{Findings, Table, Target};
use crate::server::{Host, OBJECT_BYTES, Server, Setup, Store};

const LEVELS: u64 = 50;
const TIME: &str = "time";
const BASE: &str = "the first volume";
const JOBS: [Job; 2] = [Job::READ, Job::READ.depth(1)];

pub(super) fn run(lab: &Lab) -> Result<Findings> {
    let (bytes, time) = (lab.data_bytes(), lab.millis(700));
    let flags = format!("{} --volume level0=1T", Setup::Vast.flags(bytes));
    let server = Server::start(lab, Store::Files, &flags)?;
    let host = &server.host;
    let base = Fio::new(lab, &host.uri("level0"));
    base.fill().and_then(|()| base.flush())?;

    let mut times = Table::new("Commands on a volume of 1 TiB", "command", "milliseconds");
    for level in 1..=LEVELS {
        let parent = level - 1;
        for (command, words) in [
            ("create", format!("empty{level} --size 1T")),
            ("snapshot", format!("level{parent} frozen{parent}")),
            ("clone", format!("frozen{parent} level{level}")),
        ] {
            let start = Instant::now();
            host.archip(&format!("volume {command} {words}"))?;
            times.add(command, TIME, millis(start.elapsed()));
        }
        change(host, &format!("level{level}"), level * OBJECT_BYTES % bytes)?;
    }

    let deep = format!("a clone {LEVELS} deep");
    let mut disks = [(BASE, base), (&deep, Fio::new(lab, &host.uri(&format!("level{LEVELS}"))))];
    disks.iter().try_for_each(|(_, fio)| fio.scan())?;
    let mut rates = Table::new("Hits by fio over NBD", "volume", IOPS);
    for job in JOBS {
        lab.turns(5, &mut disks, |(name, fio)| {
            rates.add(*name, job, fio.random(job, time)?.iops);
            Ok(())
        })?;
    }

    let mut targets = Vec::new();
    for command in ["create", "snapshot", "clone"] {
        let (what, times) = (format!("{command}, on 1 TiB"), times.get(command, TIME)?.clone());
        targets.push(Target::at_most(100.0, what, times).unit("ms"));
    }
    for job in JOBS {
        let what = format!("{job}: {deep} is as fast as {BASE}, give or take 5%");
        targets.push(Target::at_least(0.95, what, rates.ratio(&deep, BASE, job)?));
    }
    let method = format!(
        "A volume of 1 TiB on filed holds {}. It is snapshotted and cloned, the clone gets a \
         write and a flush, and so on for {LEVELS} levels. Each time is that of the whole `archip \
         volume` command, through the running server. fio then reads the data at random for \
         {time:?}.",
        format_size(bytes)
    );
    Ok(Findings { method, tables: vec![times, rates], targets })
}

/// Gives a volume an object of its own, so that its layer is not empty.
fn change(host: &Host<'_>, volume: &str, offset: u64) -> Result<()> {
    let mut client = Client::connect(&host.uri(volume))?;
    client.write(offset, &[7; 4096])?;
    client.flush()?;
    client.disconnect()?;
    Ok(())
}
