//! Removing a volume from RADOS, beside plain deletes of as many objects.

use std::time::Instant;

use anyhow::{Context, Result};
use nbd_client::Client;

use crate::ceph::Cluster;
use crate::lab::{KIB, Lab, PATIENCE, tool};
use crate::process::Process;
use crate::report::{Findings, Table, Target};
use crate::server::Server;

const OBJECTS: u64 = 3000;
const OBJECT_BYTES: u64 = 64 * KIB;
const OURS: &str = "volume remove";
const PLAIN: &str = "plain deletes";
const RATE: &str = "rate";

/// The seconds that `rados bench` takes to delete the objects that it has written.
fn delete_plainly(lab: &Lab, cluster: &Cluster, objects: u64) -> Result<f64> {
    let words = format!("-p rbd -N plain bench 600 write -b 4096 -t 32 --max-objects {objects}");
    let report =
        Process::run(lab, tool("rados").arg("--conf").arg(&cluster.conf).args(words.split(' ')))?;
    let time = report.split_once("total clean up time :").and_then(|(_, rest)| rest.lines().next());
    time.and_then(|time| time.trim().parse().ok())
        .context("rados bench gives no time for its deletes")
}

fn remove_a_volume(server: &Server<'_>, objects: u64) -> Result<f64> {
    server.host.archip(&format!("volume create disk --size {}", objects * OBJECT_BYTES))?;
    let mut disk = Client::connect(&server.host.uri("disk"))?;
    disk.wire().set_timeout(PATIENCE)?;
    (0..objects).try_for_each(|object| disk.write(object * OBJECT_BYTES, &[1; 4096]))?;
    server.host.archip("cache flush")?;
    disk.disconnect()?;
    let start = Instant::now();
    server.host.archip("volume remove disk")?;
    Ok(start.elapsed().as_secs_f64())
}

pub(super) fn run(lab: &Lab) -> Result<Findings> {
    let (objects, cluster) = (lab.scaled(OBJECTS), Cluster::start(lab)?);
    let flags = format!("--cache-size 256M --object-size {OBJECT_BYTES}");
    let server = Server::start(lab, cluster.store(), &flags)?;
    let mut rates = Table::new("Objects deleted", "by", "objects per second");
    lab.turns(3, &mut [OURS, PLAIN], |&mut subject| {
        let seconds = match subject {
            OURS => remove_a_volume(&server, objects)?,
            _ => delete_plainly(lab, &cluster, objects)?,
        };
        rates.add(subject, RATE, objects as f64 / seconds);
        Ok(())
    })?;
    let ratio = rates.ratio(OURS, PLAIN, RATE)?;
    let method = format!(
        "The store is {}. Each side deletes {objects} objects of 4 KiB. The removal is timed as a \
         whole command, and `rados bench` times its own deletes, 32 at a time.",
        cluster.store().name()
    );
    let targets = vec![Target::at_least(0.5, "a removal, against plain deletes", ratio)];
    Ok(Findings { method, tables: vec![rates], targets })
}
