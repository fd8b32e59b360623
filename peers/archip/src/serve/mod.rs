//! `archip serve`: the gateways, the volumes, the cache and the store in one process.

mod args;
mod backend;
mod last_store;
mod service;
mod stop;

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use nbd::{Address, Listener};
use runtime::{Shutdown, format_size};
use vlmcd::{Error, Pending, Volumes};
use xseg::Segment;

pub(crate) use args::Args;
pub(crate) use service::Service;

use crate::exports::{Exports, Gateways, StoredList, network_warning};
use crate::job::{Job, TICK};
use crate::store::Location;
use crate::thread_group::{PeerList, ThreadGroup};
use crate::volume::SECTOR_BYTES;
use crate::{control, metrics, volume};

pub(crate) const NBD_SOCKET: &str = "nbd.sock";
/// How long a start waits for its vhost-user volumes to open. A slower one is offered later.
const DEVICE_TIME: Duration = Duration::from_secs(30);
const EXPORT_RETRY: Duration = Duration::from_secs(1);
/// How often the server looks whether its run directory is still there.
const RUN_DIR_CHECK: Duration = Duration::from_millis(250);

pub(crate) fn run(args: &Args, run_dir: &Path) -> anyhow::Result<()> {
    args.validate()?;
    let store = Location::or_default(args.store.as_ref())?;
    let (shutdown, started) = (Shutdown::on_signals()?, Instant::now());
    let segment = Segment::open(run_dir)?;
    let mut control = control::Socket::bind(run_dir)?;
    let listeners = listen(args, run_dir)?;
    let scrapes = args.metrics.as_ref().map(metrics::bind).transpose()?;
    let devices: Vec<_> =
        args.vhost_user.iter().map(vhost::Listener::bind).collect::<Result<_, _>>()?;
    let (mut problems, resumes_pool) = (Vec::new(), backend::has_own_pool(args, &store, &segment));
    let backend = backend::start(args, &store, &segment, run_dir, &shutdown, &mut problems)?;
    let Some((_blocker, probe)) = backend else { return Ok(()) };

    let nameless = || format!("cannot keep this server's name in {}", run_dir.display());
    let holder = lease::instance_name(run_dir).with_context(nameless)?;
    let mut config = vlmcd::Config::new(&holder);
    config.site = Some(lease::holder_name(run_dir).with_context(nameless)?);
    (config.resumes_pool, config.keeps_format) = (resumes_pool, args.keep_format);
    (config.force, config.object_bytes) = (args.force, args.cache.object_size);
    config.warms_cache = !args.no_warm;
    let (volumes, manager) = Volumes::new(&segment, probe.target(), config)?;
    let _manager = ThreadGroup::with_peer("vlmcd", manager)?;
    let service = Arc::new(Service {
        volumes,
        probe,
        shutdown,
        store,
        holder,
        addresses: listeners.iter().map(|listener| listener.address().to_string()).collect(),
        devices: devices.iter().map(|device| device.export().clone()).collect(),
        exports: Default::default(),
        started,
        roll: Default::default(),
        warmer: Default::default(),
        problems: problems.into(),
    });

    scrapes.map(|listener| metrics::serve(listener, &service)).transpose()?;

    let (mut threads, segment_file) = (ThreadGroup::default(), run_dir.join("segment"));
    let inode = || segment_file.metadata().map(|file| file.ino()).ok();
    let first_inode = inode();
    let opened = open(args, &service, listeners, devices, &mut control, &mut threads);
    if opened.is_ok() {
        watch_run_dir(&service, run_dir, || inode() == first_inode);
    }
    // A start that a signal has cut short is no failure.
    let opened =
        opened.or_else(|error| if service.shutdown.is_requested() { Ok(()) } else { Err(error) });
    let patience = if opened.is_ok() {
        args.drain_timeout
    } else {
        args.drain_timeout.min(Duration::from_secs(1))
    };
    let stopped = stop::stop(&service, threads, patience);
    opened.and(stopped)
}

/// Waits for the stop. Guests that are connected can go on without the run directory, so its
/// removal is no reason for one.
fn watch_run_dir(service: &Service, run_dir: &Path, is_there: impl Fn() -> bool) {
    while is_there() {
        if service.shutdown.wait_for(RUN_DIR_CHECK) {
            return;
        }
    }
    let problem = format!(
        "the run directory {} has been removed, so no command reaches this server; it keeps its \
         volumes until it is stopped, with `kill {}`",
        run_dir.display(),
        std::process::id()
    );
    tracing::warn!("{problem}");
    service.problems.lock().push(problem);
    service.shutdown.wait();
}

fn listen(args: &Args, run_dir: &Path) -> anyhow::Result<Vec<Listener>> {
    if args.no_nbd {
        return Ok(Vec::new());
    }
    let default = [Address::Unix(run_dir.join(NBD_SOCKET))];
    let addresses = if args.nbd.is_empty() { &default[..] } else { &args.nbd };
    let listeners = addresses.iter().map(Listener::bind).collect::<Result<Vec<_>, _>>()?;
    let warnings =
        listeners.iter().filter_map(|it| network_warning(it, "read and write every volume"));
    warnings.for_each(|warning| tracing::warn!("{warning}"));
    Ok(listeners)
}

/// Gets the volumes ready, lets clients in, and says so.
fn open(
    args: &Args,
    service: &Arc<Service>,
    listeners: Vec<Listener>,
    devices: Vec<vhost::Listener>,
    control: &mut control::Socket,
    threads: &mut ThreadGroup,
) -> anyhow::Result<()> {
    // NBD clients that come early wait in the backlog, and so find their volumes there.
    if let Some(cache) = &service.probe.cache {
        *threads = ThreadGroup::with_peer("cached", cache.worker()?)?;
    }
    let names = prepare_volumes(args, service)?;
    let uris = names.iter().flat_map(|name| listeners.iter().map(|listener| listener.uri(name)));
    let uris: Vec<_> = uris.collect();

    let (gateways, nbd) = nbd::gateways(listeners, &service.volumes, args.cache.threads.into())?;
    let mut peer_lists: Vec<PeerList> =
        gateways.into_iter().map(|it| vec![Box::new(it) as _]).collect();
    announce(&devices, &names);
    let (gateways, vhost) = vhost::gateways(devices, &service.volumes, peer_lists.len())?;
    let vhost_gateways = gateways.len();
    peer_lists.iter_mut().zip(gateways).for_each(|(peers, gateway)| peers.push(Box::new(gateway)));
    let stored = StoredList::new(&service.probe, &service.holder);
    *threads = ThreadGroup::default();
    let mut inboxes = Vec::new();
    for (number, mut peers) in peer_lists.drain(..).enumerate() {
        // Polled last, so that a hit is served right after a gateway has sent it.
        if let Some(cache) = &service.probe.cache {
            peers.push(Box::new(cache.worker()?));
        }
        inboxes.push(threads.spawn(&format!("serve.{number}"), args.cache.spin, peers)?);
    }
    let free_threads = inboxes.split_off(vhost_gateways).into();
    let gateways = Gateways { nbd, vhost, volumes: service.volumes.clone(), free_threads };
    let exports = service.exports.get_or_init(|| Exports::new(stored, gateways));
    // The threads have opened their own descriptors by now.
    runtime::ClientDescriptors::survey();
    exports.maintain(|| service.shutdown.is_requested());
    control.serve(service.clone()).context("cannot serve the control socket")?;
    wait_for_devices(&exports.gateways().vhost, &service.shutdown)?;
    reclaim(&service.volumes)?;
    maintain_exports(service)?;

    if names.is_empty() {
        tracing::info!("there is no volume yet; try `archip volume create NAME --size SIZE`");
    }
    uris.iter().try_for_each(runtime::print_line).context("cannot print the exports")?;
    let places =
        if args.no_nbd { "its exports only".to_owned() } else { service.addresses.join(" and ") };
    tracing::info!("ready: serving {} on {places}", service.store);
    runtime::notify_ready();
    Ok(())
}

/// A device whose volume is missing says so itself, and takes guests once the volume is created.
fn announce(devices: &[vhost::Listener], names: &[String]) {
    for export in devices.iter().map(vhost::Listener::export) {
        let (name, path) = (export.volume(), export.path());
        if names.iter().any(|known| known == name) {
            tracing::info!("offering volume {name} over vhost-user on {path:?}");
        }
    }
}

/// A device's socket refuses guests until its volume is open, so the server is not ready before.
fn wait_for_devices(vhost: &vhost::Control, shutdown: &Shutdown) -> anyhow::Result<()> {
    let deadline = Instant::now() + DEVICE_TIME;
    while !vhost.has_started() && Instant::now() < deadline {
        ensure!(!shutdown.is_requested(), Error::Stopping);
        std::thread::sleep(Duration::from_millis(2));
    }
    Ok(())
}

/// Creates each `--volume` that is absent, and returns the names of all that there are.
fn prepare_volumes(args: &Args, service: &Service) -> anyhow::Result<Vec<String>> {
    let volumes = &service.volumes;
    let mut observer = |_| {
        ensure!(!service.shutdown.is_requested(), Error::Stopping);
        Ok(())
    };
    let mut job = Job::new(&service.probe, Duration::MAX, &mut observer);
    recover_journaled(volumes, &mut job)?;
    for (name, size) in &args.volumes {
        match job.wait(volumes.create(name, *size)) {
            Ok(_) => continue,
            Err(error) if matches!(error.downcast_ref(), Some(Error::Exists(_))) => {}
            Err(error) if matches!(error.downcast_ref(), Some(Error::NameInUse { .. })) => {
                tracing::warn!("--volume {name} is not created: {error}");
                continue;
            }
            Err(error) if volume::is_bad_usage(&error) => return Err(runtime::usage(error)),
            Err(error) => return Err(error),
        }
        // One volume that cannot be had is no reason to keep the others from their clients.
        if let Err(error) =
            wait_for_open(volumes, name, volumes.keep_open(name, Duration::ZERO), &mut job)?
        {
            tracing::warn!("{error}");
        }
        let found = job.answer(volumes.info(name))?.map_or(*size, |volume| volume.size_bytes);
        if found.div_ceil(SECTOR_BYTES) != size.div_ceil(SECTOR_BYTES) {
            let found = format_size(found);
            tracing::warn!(
                "volume {name} keeps its size of {found}; `archip volume resize` changes it"
            );
        }
    }
    Ok(job.wait(volumes.list())?.into_iter().map(|volume| volume.name).collect())
}

/// Waits until volume `name` has opened, or has its lease and is slow to list its objects. The other
/// volumes' guests do not wait for that.
fn wait_for_open(
    volumes: &Volumes,
    name: &str,
    opening: Pending<()>,
    job: &mut Job<'_>,
) -> anyhow::Result<Result<(), Error>> {
    while !volumes.is_slow_to_open(name) {
        match opening.wait_for(TICK) {
            Some(answer) => return Ok(answer),
            None => job.tick()?,
        }
    }
    tracing::info!("volume {name} is slow to list its objects, and opens in the background");
    Ok(Ok(()))
}

/// Opens the volumes that a crash has left in a journal's session, all at once so that their replays
/// share one reading of the journal. Without that journal, the server does not start.
fn recover_journaled(volumes: &Volumes, job: &mut Job<'_>) -> anyhow::Result<()> {
    let names = job.wait(volumes.find_journaled())?;
    let begin = |name: &String| volumes.keep_open(name, Duration::ZERO);
    for (name, opening) in names.iter().zip(Vec::from_iter(names.iter().map(begin))) {
        match wait_for_open(volumes, name, opening, job)? {
            Err(error @ Error::NeedsJournal { .. }) => return Err(error.into()),
            Err(error) => tracing::warn!("{error}"),
            Ok(()) => {}
        }
    }
    Ok(())
}

/// Retries, in the background, whatever of the exports has failed: a socket whose directory is made
/// after the server starts, or a change that the store has not taken.
fn maintain_exports(service: &Arc<Service>) -> anyhow::Result<()> {
    let (service, shutdown) = (Arc::downgrade(service), service.shutdown.clone());
    let work = move || {
        while !shutdown.wait_for(EXPORT_RETRY)
            && let Some(service) = service.upgrade()
        {
            service.exports.get().inspect(|it| it.maintain(|| shutdown.is_requested()));
        }
    };
    runtime::spawn("exports", work).map(drop).context("cannot start a thread")
}

/// Finishes, in the background, any removal that a crash cut short.
fn reclaim(volumes: &Volumes) -> anyhow::Result<()> {
    let pending = volumes.reclaim();
    let report = move || match pending.wait() {
        Ok(0) | Err(Error::Stopping) => {}
        Ok(objects) => tracing::info!("deleted {objects} objects that no volume needs"),
        Err(error) => tracing::warn!("unused objects stay for now: {error}"),
    };
    runtime::spawn("reclaim", report).map(drop).context("cannot start a thread")
}
