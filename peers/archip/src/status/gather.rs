//! Putting a status together without waiting long for anybody.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use runtime::format_size;
use vlmcd::{Pending, VolumeInfo, Volumes};
use xseg::{PortInfo, Segment};

use super::{PortStatus, Status, VolumeStatus, journal};
use crate::probe::{Probe, Reports};

/// How long a status waits for the store's catalog before it makes do with the last one.
const CATALOG_TIME: Duration = Duration::from_secs(1);
/// A request that has been at the store for this long is worth a mention.
const SLOW_MS: u64 = 5_000;

/// The volumes as the store last listed them.
#[derive(Default)]
pub(crate) struct Roll {
    known: Vec<VolumeInfo>,
    /// The one question that is out, and when it was asked: a store that hangs gets no more.
    asked: Option<(Pending<Vec<VolumeInfo>>, Instant)>,
}

impl Roll {
    /// Says what is wrong, if the list could not be brought up to date.
    fn refresh(&mut self, volumes: &Volumes) -> Option<String> {
        if let Some(late) = self.asked.as_ref().and_then(|(pending, _)| pending.try_take()) {
            self.asked = None;
            self.known = late.unwrap_or_else(|_| std::mem::take(&mut self.known));
        }
        let (pending, since) = self.asked.get_or_insert_with(|| (volumes.list(), Instant::now()));
        let Some(answer) = pending.wait_for(CATALOG_TIME.saturating_sub(since.elapsed())) else {
            return stalled(since.elapsed().as_millis() as u64);
        };
        self.asked = None;
        answer.map(|list| self.known = list).err().map(|error| error.to_string())
    }
}

impl Status {
    /// All but the server and its volumes.
    pub(crate) fn of_peers(probe: &Probe) -> Self {
        let reports = probe.reports();
        let (mut problems, standby) = (problems(&reports), probe.standby());
        if standby.as_ref().is_some_and(|standby| standby.pool_removed) {
            let problem = "the standby's pool has been removed, so it serves nobody; restart it";
            problems.push(problem.to_owned());
        }
        let (store, cache, ports) = (reports.store, reports.cache, ports(&probe.segment));
        Self { problems, server: None, store, cache, standby, volumes: Vec::new(), ports }
    }

    pub(crate) fn add_volumes(&mut self, volumes: &Volumes, roll: &mut Roll) {
        let problem = roll.refresh(volumes);
        // The cache or the blocker may have said that the store hangs.
        self.problems.extend(problem.filter(|it| !(it.starts_with(STALLED) && self.is_stalled())));
        self.problems.extend(volumes.problems());
        let shares = self.cache.iter().flat_map(|cache| &cache.volumes);
        let shares = BTreeMap::from_iter(shares.map(|share| (share.id, share)));
        let entry = |name: &str, id| {
            let cache = shares.get(&id).copied().cloned();
            let (migration, name) = (volumes.migration(name), name.to_owned());
            VolumeStatus { name, id, size_bytes: None, activity: None, cache, migration }
        };
        let mut by_id = BTreeMap::new();
        for info in &roll.known {
            let size_bytes = Some(info.size_bytes);
            by_id.insert(info.id, VolumeStatus { size_bytes, ..entry(&info.name, info.id) });
        }
        for (name, (id, activity)) in volumes.activity() {
            by_id.entry(id).or_insert_with(|| entry(&name, id)).activity = Some(activity);
        }
        self.volumes = by_id.into_values().collect();
        self.volumes.sort_by(|a, b| a.name.cmp(&b.name));
        self.add_unrecovered();
    }

    /// Names the volumes whose commits wait in the journal, as far as their names are known by now.
    pub(super) fn add_unrecovered(&mut self) {
        let name = |id| Some(self.volumes.iter().find(|volume| volume.id == id)?.name.as_str());
        let ids = self.journal().into_iter().flat_map(|it| &it.unrecovered_volumes);
        let problems = Vec::from_iter(ids.map(|&id| journal::unrecovered(id, name(id))));
        self.problems.extend(problems);
    }

    fn is_stalled(&self) -> bool {
        self.problems.iter().any(|problem| problem.starts_with(STALLED))
    }
}

const STALLED: &str = "the store has left a request unanswered";

fn stalled(waited_ms: u64) -> Option<String> {
    (waited_ms >= SLOW_MS).then(|| format!("{STALLED} for {} s", waited_ms / 1000))
}

fn problems(reports: &Reports) -> Vec<String> {
    let mut problems = reports.silent.clone();
    let at_store = reports.store.as_ref().and_then(|store| store["longest_running_ms"].as_u64());
    let at_cache = reports.cache.as_ref().map(|cache| cache.oldest_store_request_ms);
    problems.extend(at_store.max(at_cache).and_then(stalled));
    let Some(cache) = &reports.cache else { return problems };
    if let Some(error) = &cache.store_error {
        let dirty = format_size(cache.dirty_bytes);
        problems.push(format!(
            "write-back fails: {error}; {dirty} of dirty data stays, and is retried"
        ));
    }
    problems.extend(
        cache
            .mirror_error
            .iter()
            .map(|error| format!("writes are not mirrored, and go through to the store: {error}")),
    );
    problems.extend(cache.journal.iter().flat_map(journal::problems));
    if cache.pool_removed {
        let problem =
            "the cache's pool has been removed, so writes go through to the store; restart it";
        problems.push(problem.to_owned());
    }
    if cache.traffic.set_aside_bytes > 0 {
        problems.push(format!(
            "{} of dirty data lost its lease to another writer, and is set aside in the store",
            format_size(cache.traffic.set_aside_bytes)
        ));
    }
    problems
}

fn ports(segment: &Segment) -> Vec<PortStatus> {
    let ports = segment.ports();
    let name_of = |id| Some(ports.iter().find(|port| port.id == id)?.name.clone());
    let describe = |&PortInfo { ref name, alive, route, sent, queued, held, .. }| PortStatus {
        name: name.clone(),
        alive,
        route: route.and_then(name_of),
        sent,
        queued,
        held,
    };
    ports.iter().map(describe).collect()
}
