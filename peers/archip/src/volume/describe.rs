//! The outcomes of commands on volumes, as text.

use std::time::{Duration, SystemTime};

use runtime::format_size;
use vlmcd::{Usage, VolumeInfo};

use super::action::{Extent, Outcome};
use super::settings;
use crate::output::table;

pub(super) fn describe(outcome: &Outcome) -> String {
    match outcome {
        Outcome::List(volumes) => list(volumes),
        Outcome::One(volume) => details(volume),
        Outcome::Removed { removed } => format!("removed {removed}"),
        Outcome::Diff { extents } => diff(extents),
        Outcome::Usages(usages) => usage(usages),
        Outcome::Usage(one) => usage(std::slice::from_ref(one)),
    }
}

fn kind(volume: &VolumeInfo) -> String {
    if volume.read_only { "snapshot" } else { "volume" }.to_owned()
}

fn parent(volume: &VolumeInfo) -> String {
    volume.parent.clone().unwrap_or_else(|| "-".to_owned())
}

fn created(volume: &VolumeInfo) -> String {
    // A later time has no form with a year of four digits.
    const YEAR_10000: u64 = 253_402_300_800;
    let seconds = volume.created_at.filter(|&seconds| seconds < YEAR_10000);
    let time = seconds.map(|seconds| SystemTime::UNIX_EPOCH + Duration::from_secs(seconds));
    time.map_or("-".to_owned(), |time| humantime::format_rfc3339_seconds(time).to_string())
}

fn list(volumes: &[VolumeInfo]) -> String {
    let row = |it: &VolumeInfo| {
        [it.name.clone(), format_size(it.size_bytes), kind(it), parent(it), created(it)]
    };
    let head = ["NAME", "SIZE", "KIND", "PARENT", "CREATED"].map(String::from);
    table([head].into_iter().chain(volumes.iter().map(row)))
}

fn details(volume: &VolumeInfo) -> String {
    let facts = [
        ("name", volume.name.clone()),
        ("kind", kind(volume)),
        ("size", format!("{} ({} bytes)", format_size(volume.size_bytes), volume.size_bytes)),
        ("object size", format_size(volume.object_bytes)),
        ("parent", parent(volume)),
        ("id", volume.id.to_string()),
        ("created", created(volume)),
    ];
    let label = volume.label.iter().map(|label| ("label", label.clone()));
    let rows = facts.into_iter().chain(label).chain(settings::describe(&volume.settings));
    table(rows.map(|(label, value)| [label.to_owned(), value]))
}

fn diff(extents: &[Extent]) -> String {
    let row = |it: &Extent| [it.offset, it.length].map(|number| number.to_string());
    table([["OFFSET", "LENGTH"].map(String::from)].into_iter().chain(extents.iter().map(row)))
}

fn usage(usages: &[Usage]) -> String {
    let row = |it: &Usage| {
        let [size, referenced, exclusive] =
            [it.size_bytes, it.referenced_bytes, it.exclusive_bytes].map(format_size);
        [it.name.clone(), size, referenced, exclusive]
    };
    let head = ["NAME", "SIZE", "REFERENCED", "EXCLUSIVE"].map(String::from);
    table([head].into_iter().chain(usages.iter().map(row)))
}
