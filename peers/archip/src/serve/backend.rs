//! What stands behind the volumes: the store, and the cache or the lack of one.

use std::path::Path;

use anyhow::bail;
use cached::Cached;
use runtime::Shutdown;
use xseg::{PortInfo, Segment};

use super::Args;
use super::last_store::LastStore;
use crate::probe::Probe;
use crate::store::{Blocker, CACHED, IfAbsent, Location};

/// Starts the store and the cache. It returns `None` if `shutdown` comes first. What is wrong, and no
/// reason not to start, is added to `problems`.
pub(super) fn start(
    args: &Args,
    store: &Location,
    segment: &Segment,
    run_dir: &Path,
    shutdown: &Shutdown,
    problems: &mut Vec<String>,
) -> anyhow::Result<Option<(Option<Blocker>, Probe)>> {
    if let Location::Directory(path) = store {
        require_store_for_dirty_data(path, run_dir)?;
    }
    if !args.has_cache() {
        // Before the store answers: from then on a `cached --plug` may open a pool of its own.
        clear_the_way(store.port(), segment, run_dir)?;
    }
    let blocker = store.start(segment, args.store_delay, IfAbsent::Create)?;
    let Some(port) = runtime::wait_for_port(segment, store.port(), shutdown) else {
        return Ok(None);
    };
    let mut cache = None;
    let directory = match store {
        Location::Directory(path) => Some(LastStore::describe(path)?),
        _ => None,
    };
    if args.has_cache() {
        let own = match runtime::bind(segment, CACHED, &Cached::port_options(segment)) {
            Err(xseg::Error::PortBusy(_)) => bail!(
                "a cache is already running in {}; use it with --store port:cached, or stop it",
                run_dir.display()
            ),
            bound => bound?,
        };
        if let Some(dead) = in_front_of(store.port(), segment).filter(|front| !front.alive) {
            tracing::info!("waiting for a peer to serve port {}, in front of the store", dead.name);
        }
        compare(directory.as_ref(), run_dir, problems)?;
        let pool = cached::pool_path(run_dir, CACHED);
        cache = Cached::start(own, port, &pool, args.cache.clone(), false, shutdown)?;
        if cache.is_none() {
            return Ok(None);
        }
    } else {
        compare(directory.as_ref(), run_dir, problems)?;
    }
    directory.inspect(|directory| directory.remember(run_dir));
    Ok(Some((blocker, Probe::new(segment, port, cache)?)))
}

/// Whether the volumes' requests go to a cache of this run directory that has its pool already.
pub(super) fn has_own_pool(args: &Args, store: &Location, segment: &Segment) -> bool {
    let front = in_front_of(store.port(), segment).map(|front| front.name);
    let port = if args.has_cache() { CACHED } else { front.as_deref().unwrap_or(store.port()) };
    cached::pool_path(segment.run_dir(), port).exists()
}

/// The cache would refuse a new store beside dirty data anyway, but only once that store had been
/// created. In a bare mount point it would stay, and pass for the real one after the next reboot.
fn require_store_for_dirty_data(directory: &Path, run_dir: &Path) -> anyhow::Result<()> {
    let pool = cached::pool_path(run_dir, CACHED);
    if matches!(filed::Store::open_existing(directory), Err(filed::Error::NoStore(_)))
        && matches!(cached::inspect_pool(&pool), Ok(Some(report)) if report.dirty_objects > 0)
    {
        bail!(
            "there is no store in {}, and {} has dirty data of another store; \
             mount its disk, start with that store, or use another --run-dir",
            directory.display(),
            pool.display()
        );
    }
    Ok(())
}

fn compare(
    store: Option<&LastStore>,
    run_dir: &Path,
    problems: &mut Vec<String>,
) -> anyhow::Result<()> {
    let problem = store.map(|store| store.compare(run_dir)).transpose()?.flatten();
    problems.extend(problem.inspect(|problem| tracing::warn!("{problem}")));
    Ok(())
}

fn in_front_of(name: &str, segment: &Segment) -> Option<PortInfo> {
    let ports = segment.ports();
    let route = ports.iter().find(|port| port.name == name)?.route?;
    ports.into_iter().find(|port| port.id == route)
}

/// Gets rid of each cache that requests for `store` would flow around, or wait for in vain. Its
/// pool would go stale. One that has dirty data stays, and is an error.
fn clear_the_way(store: &str, segment: &Segment, run_dir: &Path) -> anyhow::Result<()> {
    let front = in_front_of(store, segment);
    let on_the_way = |name: &str| {
        name == store || front.as_ref().is_some_and(|front| front.alive && front.name == name)
    };
    let plugged = front.iter().map(|front| front.name.as_str());
    // A peer with no pool is no cache, and is not ours to retire.
    let plugged = plugged.filter(|name| cached::pool_path(run_dir, name).exists());
    for name in plugged.chain([CACHED]).filter(|name| !on_the_way(name)) {
        cached::discard_pool(cached::pool_path(run_dir, name))?;
        match segment.find(name).map(|port| segment.retire(port)) {
            // A `cached --plug` that has come first, and waits for the store.
            Some(Err(xseg::Error::PortBusy(_))) => {}
            retired => retired.unwrap_or(Ok(()))?,
        }
    }
    Ok(())
}
