//! Random writes over twice the cache's size, against the bare store and over time.

use std::time::Duration;

use anyhow::{Context, Result};
use runtime::format_size;

use super::bridge::{Bridge, PORT};
use super::{IOPS, MICROS};
use crate::ceph::Cluster;
use crate::lab::Lab;
use crate::report::{Findings, Plot, Samples, Table, Target};
use crate::server::{Bench, Server, Setup, Store, runtime_flag};

const SLICES: usize = 20;
const WHOLE: &str = "whole run";
const STEADY: &str = "second half";
const SLOWEST: &str = "slowest 5%";
const SETUPS: [Setup; 4] = [Setup::Bare, Setup::Unlimited, Setup::Limited, Setup::WriteThrough];

pub(super) fn on_files(lab: &Lab) -> Result<Findings> {
    local(lab, Store::SlowFiles)
}

pub(super) fn on_rados(lab: &Lab) -> Result<Findings> {
    local(lab, Cluster::start(lab)?.store())
}

fn local(lab: &Lab, store: Store<'_>) -> Result<Findings> {
    let bench = |server: &Server<'_>, port: &str, flags: &str| {
        server.host.bench(&format!("--port {port} {flags}"))
    };
    let mut findings = run(lab, store, SETUPS.into(), lab.millis(5000), bench)?;
    findings.targets = targets(&findings.tables[0])?;
    Ok(findings)
}

pub(super) fn through_bridge(lab: &Lab) -> Result<Findings> {
    let bench = |server: &Server<'_>, port: &str, flags: &str| {
        let bridge = Bridge::start(lab, &server.host, port, false)?;
        bridge.near.bench(&format!("--port {PORT} {flags}"))
    };
    let mut findings = run(lab, Store::SlowFiles, Setup::ALL.into(), lab.millis(2000), bench)?;
    findings.method += " The bench reaches the server through a pair of `synapsed`, by plain TCP \
                        on loopback.";
    Ok(findings)
}

fn run(
    lab: &Lab,
    store: Store<'_>,
    mut setups: Vec<Setup>,
    time: Duration,
    bench: impl Fn(&Server<'_>, &str, &str) -> Result<Bench>,
) -> Result<Findings> {
    let bytes = lab.data_bytes();
    let flags = format!("--op write --size {bytes} --slices {SLICES} {}", runtime_flag(time));
    let mut rates = Table::new("Random 4 KiB writes at depth 16", "configuration", IOPS);
    let mut latencies = Table::new("Their latency", "configuration", MICROS);
    let title = format!("4 KiB writes over time, on {}", store.name());
    let mut course = Table::new(title, "percent of the run", IOPS).plot("time", Plot::Timeline);
    lab.turns(3, &mut setups, |setup| {
        let (name, server) = (setup.name(), Server::start(lab, store, &setup.flags(bytes))?);
        let Bench { iops, latency_us, slices, .. } = bench(&server, setup.port(), &flags)?;
        let slices = slices.context("the bench reported no slices")?;
        rates.add(name, WHOLE, iops);
        rates.add(name, STEADY, slices[SLICES / 2..].iter().sum::<f64>() / (SLICES / 2) as f64);
        rates.add(name, SLOWEST, slices.iter().copied().fold(f64::INFINITY, f64::min));
        latencies.add(name, "mean", latency_us.mean);
        latencies.add(name, "99th percentile", latency_us.p99);
        (1..).zip(slices).for_each(|(slice, iops)| course.add(slice * 100 / SLICES, name, iops));
        Ok(())
    })?;
    let method = format!(
        "`archip bench` fills {}, waits until the store has it, and then overwrites random blocks \
         for {time:?}. The store is {}. \"Half\" is a cache of half that size, and \"objects \
         limited\" also holds only half of the objects. The second half of a run leaves out the \
         burst that a clean cache absorbs.",
        format_size(bytes),
        store.name()
    );
    Ok(Findings { method, tables: vec![rates, latencies, course], targets: Vec::new() })
}

fn targets(rates: &Table) -> Result<Vec<Target>> {
    let bare = rates.get(Setup::Bare.name(), WHOLE)?;
    let mut targets = Vec::new();
    for (name, bound) in [(Setup::Unlimited.name(), 5.0), (Setup::Limited.name(), 0.95)] {
        let what = format!("{name}: the run's second half, against no cache");
        targets.push(Target::at_least(bound, what, rates.get(name, STEADY)?.over(bare)));
    }
    for name in SETUPS[1..].iter().map(|setup| setup.name()) {
        let worst = Samples::one(rates.get(name, SLOWEST)?.over(bare).min());
        let what = format!("{name}: the slowest 5% of any round, against no cache");
        targets.push(Target::at_least(0.95, what, worst));
    }
    Ok(targets)
}
