//! A status for people.

use std::time::Duration;

use cached::{Report, StandbyReport, Traffic};
use indicatif::HumanDuration;
use runtime::format_size;
use serde_json::Value;
use vlmcd::Role;

use super::{PortStatus, ServerStatus, Status, VolumeStatus, journal};
use crate::output::table;

pub(super) fn describe(status: &Status) -> String {
    let mut facts = vec![("server", status.server.as_ref().map_or("none".to_owned(), server))];
    facts.extend(
        status.server.iter().flat_map(|it| &it.nbd).map(|address| ("nbd", address.clone())),
    );
    let location = status.server.iter().map(|server| server.store.clone());
    let store: Vec<_> = location.chain(status.store.as_ref().and_then(store)).collect();
    facts.extend((!store.is_empty()).then(|| ("store", store.join("; "))));
    facts.extend(status.cache.as_ref().map_or(vec![("cache", "none".to_owned())], cache));
    facts.extend(status.journal().into_iter().flat_map(journal::facts));
    facts.extend(status.standby.iter().map(|report| ("standby", standby(report))));
    facts.extend(status.volumes.iter().filter_map(migration).map(|fact| ("migration", fact)));
    facts.extend(status.problems.iter().map(|problem| ("PROBLEM", problem.clone())));

    let mut parts = vec![table(facts.into_iter().map(|(label, fact)| [label.to_owned(), fact]))];
    parts.extend((!status.volumes.is_empty()).then(|| volumes(&status.volumes)));
    parts.push(ports(&status.ports));
    parts.join("\n\n")
}

fn server(server: &ServerStatus) -> String {
    let ServerStatus { version, pid, connections, .. } = server;
    let uptime = HumanDuration(Duration::from_millis(server.uptime_ms));
    let stopping = if server.stopping { ", stopping" } else { "" };
    format!("archip {version}, pid {pid}, up {uptime}, {connections} connected{stopping}")
}

fn store(report: &Value) -> Option<String> {
    let (served, failed) = (report["served"].as_u64()?, report["failed"].as_u64()?);
    let last = report["last_fault"].as_str().map(|fault| format!(" (last: {fault})"));
    Some(format!("{served} requests, {failed} failed{}", last.unwrap_or_default()))
}

fn cache(cache: &Report) -> Vec<(&'static str, String)> {
    let Report { objects, max_objects, waiting_requests, traffic, .. } = cache;
    let policy = format!("{:?}", cache.policy).to_lowercase();
    let [size, used, dirty, limit] =
        [cache.size_bytes, cache.used_bytes, cache.dirty_bytes, cache.dirty_limit_bytes]
            .map(format_size);
    let [read, loaded, written, stored] = [
        traffic.read_hit_bytes.wrapping_add(traffic.read_miss_bytes),
        traffic.store_read_bytes,
        traffic.write_bytes,
        traffic.store_write_bytes,
    ]
    .map(format_size);
    let hits = hit_rate(traffic).map(|rate| format!(", {rate} hits")).unwrap_or_default();
    vec![
        ("cache", format!("{policy}, {used} of {size} used, {objects} of {max_objects} objects")),
        ("dirty", format!("{dirty} of at most {limit}, {waiting_requests} requests waiting")),
        ("read", format!("{read}{hits}; {loaded} from the store")),
        ("written", format!("{written}; {stored} to the store")),
    ]
}

fn standby(report: &StandbyReport) -> String {
    let volumes = &report.standby_for;
    let held = format_size(volumes.iter().map(|volume| volume.dirty_bytes).sum());
    let (size, stale) =
        (format_size(report.size_bytes), volumes.iter().filter(|it| it.stale).count());
    format!("holds {held} of {size}; volumes: {} followed, {stale} stale", volumes.len() - stale)
}

fn migration(volume: &VolumeStatus) -> Option<String> {
    let migration = volume.migration.as_ref()?;
    let direction = if migration.role == Role::Source { "to" } else { "from" };
    let place = if migration.holds_lease { "held here" } else { "not held here" };
    let mode = if migration.writes_through { ", and written through" } else { "" };
    Some(format!("{} {direction} {}: {place}{mode}", volume.name, migration.partner.escape_debug()))
}

fn hit_rate(traffic: &Traffic) -> Option<String> {
    let (hit, miss) = (traffic.read_hit_bytes as f64, traffic.read_miss_bytes as f64);
    (hit + miss > 0.0).then(|| format!("{:.1}%", 100.0 * hit / (hit + miss)))
}

fn volumes(volumes: &[VolumeStatus]) -> String {
    let row = |volume: &VolumeStatus| {
        let (activity, cache) = (volume.activity.as_ref(), volume.cache.as_ref());
        let cells = [
            Some(volume.name.clone()),
            volume.size_bytes.map(format_size),
            activity.map(|it| it.clients.to_string()),
            activity.map(|it| format_size(it.read_bytes)),
            activity.map(|it| format_size(it.write_bytes)),
            activity.map(|it| it.errors.to_string()),
            cache.and_then(|it| hit_rate(&it.traffic)),
            cache.map(|it| format_size(it.used_bytes)),
            cache.map(|it| format_size(it.dirty_bytes)),
        ];
        cells.map(|cell| cell.unwrap_or_else(|| "-".to_owned()))
    };
    let head =
        ["VOLUME", "SIZE", "CLIENTS", "READ", "WRITTEN", "ERRORS", "HITS", "CACHED", "DIRTY"];
    table([head.map(String::from)].into_iter().chain(volumes.iter().map(row)))
}

fn ports(ports: &[PortStatus]) -> String {
    let row = |port: &PortStatus| {
        let peer = if port.alive { "running" } else { "gone" }.to_owned();
        let [sent, queued, held] =
            [port.sent, port.queued, port.held].map(|count| count.to_string());
        [port.name.clone(), peer, sent, queued, held, port.route.clone().unwrap_or("-".to_owned())]
    };
    let head = ["PORT", "PEER", "SENT", "QUEUED", "HELD", "IN FRONT"].map(String::from);
    table([head].into_iter().chain(ports.iter().map(row)))
}
