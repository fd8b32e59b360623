//! What a seed decides: each round's layout, sizes and events.

use std::fmt;

use anyhow::{Result, ensure};
use clap::ValueEnum;
use fastrand::Rng;

use crate::Args;

/// Which programs run, and on which host.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub(crate) enum Layout {
    /// `archip serve` alone
    Local,
    /// The cache and the store behind a bridge
    RemoteCache,
    /// A standby behind a bridge
    Mirrored,
    /// `archip serve`, `cached` and `filed` on one host
    Separate,
    /// The store behind a bridge
    RemoteStore,
}

/// What has a flush's data when the flush is answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub(crate) enum Flushes {
    /// A small journal
    Journal,
    /// The store
    Store,
    /// The standby, with --mirror-flush
    Mirror,
}

/// Something that the operator does, or that befalls the programs, while the clients work.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub(crate) enum Event {
    /// Take a snapshot
    Snapshot,
    /// Clone a snapshot, and give the clone a client
    Clone,
    /// Remove a snapshot
    RemoveSnapshot,
    /// Remove a volume that has just been written
    RemoveVolume,
    /// Take a snapshot, write a little with no flush, remove the snapshot, and read everything
    Backup,
    /// Take one snapshot of all volumes
    SnapshotAll,
    /// Take a snapshot, write on, and roll back to it
    Rollback,
    /// Take and remove so many snapshots that their layers are merged
    Wear,
    /// Grow or shrink a volume
    Resize,
    /// Rename a volume
    Rename,
    /// Move a volume's client to an export of its own, or remove that export by force
    Export,
    /// Kill the server
    Kill,
    /// Kill the server while it runs a command
    KillInCommand,
    /// Kill a separate cache, standby, blocker or bridge
    KillPeer,
    /// Stop the server cleanly
    Restart,
    /// Kill all on the server's host, and remove its run directory
    PowerCut,
    /// Lose the cache's host with its journal and its standby, and take the volumes over
    LostHost,
    /// Cut a client's connection with changes queued, and start another at once
    DeadClient,
    /// Take a volume from a second host, write to it there, and give it back
    Takeover,
    /// Migrate a volume's client to a second host and back, or cancel that, under a fault
    Migrate,
    /// Suspend the blocker for a while
    StoppedStore,
    /// Make the store's writes fail for a while
    FullStore,
    /// Cut the power of a remote cache's host, behind running clients
    RemotePowerCut,
    /// Lose the primary's host, and promote the standby
    Failover,
    /// Fail over after the rebooted primary has been started and stopped
    StopBeforePromote,
}

impl Event {
    fn suits(self, (layout, flushes): (Layout, Flushes)) -> bool {
        match self {
            Self::KillPeer => layout != Layout::Local,
            Self::PowerCut => layout != Layout::Mirrored || flushes == Flushes::Journal,
            Self::LostHost => flushes != Flushes::Store,
            Self::Takeover => layout != Layout::Mirrored,
            Self::StoppedStore => !matches!(layout, Layout::Local | Layout::Mirrored),
            Self::RemotePowerCut => layout == Layout::RemoteCache,
            Self::Failover | Self::StopBeforePromote => layout == Layout::Mirrored,
            _ => true,
        }
    }
}

/// What the rounds take turns with. Neighbours differ in both parts, so that a brief run sees much.
fn setups(args: &Args) -> Vec<(Layout, Flushes)> {
    let Args { layouts, flushes, events, .. } = args;
    let all = (0..flushes.len())
        .flat_map(|shift| layouts.iter().copied().zip(flushes.iter().copied().cycle().skip(shift)));
    all.filter(|&(layout, flushes)| flushes != Flushes::Mirror || layout == Layout::Mirrored)
        .filter(|&setup| events.iter().any(|event| event.suits(setup)))
        .collect()
}

/// Fills in the lists that were left out, and refuses an event that cannot happen.
pub(crate) fn complete(args: &mut Args) -> Result<()> {
    if args.layouts.is_empty() {
        args.layouts = Layout::value_variants().to_vec();
    }
    if args.flushes.is_empty() {
        args.flushes = Flushes::value_variants().to_vec();
    }
    let wants_all = args.events.is_empty();
    if wants_all {
        args.events = Event::value_variants().to_vec();
    }
    let setups = setups(args);
    let can_happen = |event: &Event| setups.iter().any(|&setup| event.suits(setup));
    if wants_all {
        ensure!(!setups.is_empty(), "--flushes mirror needs the layout mirrored");
        args.events.retain(can_happen);
    }
    for event in &args.events {
        ensure!(can_happen(event), "{event} cannot happen with these --layouts and --flushes");
    }
    Ok(())
}

/// One round: the life of one store.
pub(crate) struct Plan {
    pub(crate) layout: Layout,
    pub(crate) flushes: Flushes,
    pub(crate) threads: u16,
    pub(crate) object_kib: usize,
    pub(crate) store_delay: &'static str,
    /// For whichever program has the cache.
    pub(crate) cache_flags: String,
    /// For the same program, unless flushes go to the store.
    pub(crate) journal_flags: String,
    pub(crate) events: Vec<Event>,
    /// Seeds the choices within the events.
    pub(crate) seed: u64,
}

impl Plan {
    pub(crate) fn object_bytes(&self) -> usize {
        self.object_kib << 10
    }

    pub(crate) fn new(args: &Args, seed: u64, round: u64) -> Self {
        let mut rng = Rng::with_seed(Rng::with_seed(seed).u64(..) ^ round);
        let setups = setups(args);
        let (cycle, turn) = (round as usize / setups.len(), round as usize % setups.len());
        let (layout, flushes) = setups[turn];
        // The first rounds are short, so that a brief run sees every layout.
        let passes = if cycle < args.threads.len() { 1 } else { rng.usize(1..=8) };
        let suited = args.events.iter().copied().filter(|event| event.suits(setups[turn]));
        let mut events = suited.collect::<Vec<_>>().repeat(passes);
        rng.shuffle(&mut events);
        let object_kib = [64, 256, 1024][rng.usize(..3)];
        let mut pick = |choices: &[&'static str]| choices[rng.usize(..choices.len())];
        Self {
            layout,
            flushes,
            threads: args.threads[(cycle + turn) % args.threads.len()],
            object_kib,
            store_delay: pick(&["0", "1ms", "4ms"]),
            cache_flags: format!(
                "--cache-size {} --max-objects {} --bucket-size {} --dirty-age {}",
                pick(&["512K", "2M", "16M"]),
                pick(&["16", "256", "256"]),
                pick(&["1K", "4K", "4K", "16K"]),
                pick(&["50ms", "1h", "1h"]),
            ),
            journal_flags: format!(
                "--journal-size {} --journal-lag {}",
                pick(&["72K", "256K", "1M", "8M"]),
                pick(&["10ms", "200ms", "1s"]),
            ),
            events,
            seed: rng.u64(..),
        }
    }
}

impl fmt::Display for Plan {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { layout, flushes, threads, object_kib, store_delay, cache_flags, .. } = self;
        write!(
            out,
            "{layout}, flushes to the {flushes}, --threads {threads} --object-size {object_kib}K "
        )?;
        write!(out, "--store-delay {store_delay} {cache_flags}")?;
        if *flushes == Flushes::Store { Ok(()) } else { write!(out, " {}", self.journal_flags) }
    }
}

fn write_flag_value(value: &impl ValueEnum, out: &mut fmt::Formatter<'_>) -> fmt::Result {
    out.write_str(value.to_possible_value().expect("no variant is skipped").get_name())
}

impl fmt::Display for Layout {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_flag_value(self, out)
    }
}

impl fmt::Display for Flushes {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_flag_value(self, out)
    }
}

impl fmt::Display for Event {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_flag_value(self, out)
    }
}
