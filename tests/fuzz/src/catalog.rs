//! Reading the catalog and a merged layer's manifest, and running commands on what they describe.
//!
//! An input is flags, commands, the manifest, and the catalog. Both get the length and the checksum that
//! fit them, unless a flag keeps those.

use std::cell::Cell;
use std::sync::LazyLock;

use conformance::Call;
use serde_json::Value;
use vlmcd::{Command, IoError, VolumeInfo, Volumes};
use xseg::{Fault, Namespace, ObjectName, Op};

use crate::host::{Host, OBJECT_BYTES};
use crate::input::{Reader, Writer};
use crate::store::Store;

const MANIFESTS: Namespace = Namespace(5);
const HEADER_BYTES: usize = 32;
const COMMANDS: u8 = 12;
/// Opening a layer takes time in proportion to its objects, so larger ones are only listed.
const MAX_OPENED_OBJECTS: u64 = 1 << 12;

/// A store with a volume, a snapshot, a clone, a mask and a merged layer, and that layer's manifest.
static FAMILY: LazyLock<(Store, ObjectName)> = LazyLock::new(|| {
    let mut host = Host::new(Store::default());
    let volumes = host.start_vlmcd("host", 2);
    host.wait(volumes.create("disk", 4 * OBJECT_BYTES)).unwrap();
    let disk = host.wait(volumes.open("disk")).unwrap();
    for (object, snapshot) in (0..).zip(["first", "second", "third"]) {
        host.io(&disk, (object * OBJECT_BYTES, 4096), Some(1)).unwrap();
        host.wait(volumes.snapshot("disk", snapshot)).unwrap();
    }
    host.command(&disk, Command::Zero { offset: 512, len: 512 }).unwrap();
    host.wait(volumes.clone_snapshot("third", "clone")).unwrap();
    host.wait(volumes.remove("first")).unwrap();
    host.wait(volumes.remove("second")).unwrap();
    let id = host.until(|host| layer_fields(host.store.catalog().as_bytes(), "manifest").max());
    drop(disk);
    host.wait(volumes.shut_down()).unwrap();
    let manifest = ObjectName::new(MANIFESTS, format!("{id:016x}.manifest").as_bytes());
    (host.store.clone(), manifest.unwrap())
});

thread_local! {
    /// A host that has only ever refused catalogs. Most are refused, in far less time than a new host takes.
    static UNUSED: Cell<Option<(Host, Volumes)>> = const { Cell::new(None) };
}

fn catalog_name() -> ObjectName {
    ObjectName::new(Namespace::MAPS, b"catalog").unwrap()
}

/// The number that each layer has in `field`.
fn layer_fields(json: &[u8], field: &str) -> impl Iterator<Item = u64> + use<> {
    let catalog: Value = serde_json::from_slice(json).unwrap_or_default();
    let layers = catalog["layers"].as_object().into_iter().flatten();
    Vec::from_iter(layers.filter_map(|(_, layer)| layer[field].as_u64())).into_iter()
}

fn load(host: &mut Host, object: &ObjectName) -> Vec<u8> {
    let len = host.call("blocker", Call::new(Op::Info, object)).0.unwrap();
    host.call("blocker", Call::read(object, 0, len as usize)).1
}

fn replace(host: &mut Host, object: &ObjectName, bytes: &[u8]) {
    // A swap happens in one step, so vlmcd never finds the object missing.
    let token = host.call("blocker", Call::read(object, 0, 8)).1;
    let swap = Call::swap(object, 0, u64::from_le_bytes(Reader(&token).array()), bytes);
    host.call("blocker", swap).0.unwrap();
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let host = &mut Host::new(FAMILY.0.clone());
    let (manifest, catalog) = (load(host, &FAMILY.1), load(host, &catalog_name()));
    // Real ids are so long that a mutation would hardly ever make one equal to another.
    let small = [
        &catalog[..HEADER_BYTES],
        br#"{"volumes":{"a":{"id":7,"size_bytes":9000,"object_bytes":4096,"layer":3,"settings":
        {"policy":"writethrough","cache_quota_bytes":8192,"dirty_limit_bytes":4096,"iops_limit":900}},
        "b":{"id":8,"size_bytes":8192,"object_bytes":4096,"layer":2,"settings":{},"snapshot_of":7,"label":"x"}},
        "layers":{"1":{"parent":null,"inherits":2,"objects":2,"sealed_epoch":1},
        "2":{"parent":1,"inherits":2,"objects":2,"sealed_epoch":2},
        "3":{"parent":2,"inherits":2,"objects":3,"sealed_epoch":null,"has_masks":true}},
        "clients":[{"holder":"host","name":"c","volume":7,"writes_lost":true}],"drafts":[4],"discarded":[5]}"#,
    ];
    let mut seeds = Vec::new();
    for catalog in [catalog.clone(), small.concat()] {
        for first in (0..COMMANDS).step_by(4) {
            let commands = Vec::from_iter((first..first + 4).flat_map(|it| [it, it / 2, it]));
            let mut seed = Writer::default();
            seed.flags(&[]).bytes(&commands).bytes(&manifest).put(&catalog);
            seeds.push(seed.0);
        }
    }
    seeds
}

/// Sets the `N` bytes at `offset` to the frame's length, and then its checksum.
fn reseal<const N: usize>(frame: &mut [u8], offset: usize) {
    let len = frame.len().to_le_bytes();
    let Some(field) = frame.get_mut(offset..offset + N) else { return };
    field.copy_from_slice(&len[..N]);
    let checksum = crc32fast::hash(&frame[16..]);
    frame[12..16].copy_from_slice(&checksum.to_le_bytes());
}

pub(crate) fn run(bytes: &[u8]) -> bool {
    let input = &mut Reader(bytes);
    let [keeps_catalog, keeps_manifest] = input.flags();
    let (commands, mut manifest) = (input.bytes(), input.bytes().to_vec());
    let mut catalog = input.0.to_vec();
    if !keeps_catalog {
        reseal::<8>(&mut catalog, 24);
    }
    if !keeps_manifest {
        reseal::<4>(&mut manifest, 16);
    }
    if catalog.len() < 8 || manifest.len() < 8 {
        return false;
    }
    let (mut owned_host, volumes) = UNUSED.take().unwrap_or_else(|| {
        let mut host = Host::new(FAMILY.0.clone());
        replace(&mut host, &catalog_name(), b"no catalog");
        let volumes = host.start_vlmcd("host", 4);
        (host, volumes)
    });
    let host = &mut owned_host;
    replace(host, &FAMILY.1, &manifest);
    replace(host, &catalog_name(), &catalog);

    let Ok(list) = host.wait(volumes.list()) else {
        assert!(host.wait(volumes.create("new", 1)).is_err());
        assert!(load(host, &catalog_name()) == catalog, "a refused catalog was changed");
        UNUSED.set(Some((owned_host, volumes)));
        return false;
    };
    for volume in &list {
        vlmcd::check_name(&volume.name).unwrap();
        assert!(volume.id > 0 && volume.size_bytes > 0 && volume.object_bytes.is_power_of_two());
    }
    let len = u64::from_le_bytes(Reader(&catalog[24..]).array()) as usize;
    if layer_fields(&catalog[HEADER_BYTES..len], "objects").any(|it| it > MAX_OPENED_OBJECTS) {
        return true;
    }
    host.wait(volumes.create("\u{1f980}", 1))
        .and_then(|it| host.wait(volumes.remove(&it.name)))
        .ok();
    assert_eq!(host.wait(volumes.list()).unwrap(), list, "storing it again has changed it");

    for command in commands.as_chunks().0.iter().take(6) {
        let list = host.wait(volumes.list()).expect("a catalog that vlmcd has stored is sound");
        if !list.is_empty() {
            _ = run_command(host, &volumes, &list, *command);
        }
    }
    _ = host.wait(volumes.reclaim());
    host.wait(volumes.list()).expect("a catalog that vlmcd has stored is sound");
    true
}

fn run_command(
    host: &mut Host,
    volumes: &Volumes,
    list: &[VolumeInfo],
    [command, first, second]: [u8; 3],
) -> Result<(), vlmcd::Error> {
    let [name, other] = [first, second].map(|it| &*list[usize::from(it) % list.len()].name);
    let new = &format!("{}", char::from(b'a' + second % 26));
    match command % COMMANDS {
        0 | 1 => use_volume(host, volumes, name, second),
        2 => host.wait(volumes.usage(None)).map(drop),
        3 => host.wait(volumes.find_damage()).map(drop),
        4 => host.wait(volumes.diff(name, other)).map(drop),
        5 => host.wait(volumes.snapshot(name, new)).map(drop),
        6 => host.wait(volumes.clone_snapshot(name, new)).map(drop),
        7 => host.wait(volumes.resize(name, u64::from(second) << 9)).map(drop),
        8 => host.wait(volumes.roll_back(name, other, true)).map(drop),
        9 => host.wait(volumes.rename(name, new)).map(drop),
        10 => host.wait(volumes.reclaim()).map(drop),
        _ => host.wait(volumes.remove(name)),
    }
}

/// A volume that opens reads back what is written to it.
fn use_volume(host: &mut Host, volumes: &Volumes, name: &str, at: u8) -> Result<(), vlmcd::Error> {
    let disk = host.wait(volumes.open(name))?;
    let settings = host.wait(volumes.info(name))?.settings;
    let offset = (u64::from(at) << 9) % disk.size();
    // At a low limit, one sector would take longer than a hang does.
    let len =
        if settings.bandwidth_limit_bytes.is_some() { 1 } else { 512.min(disk.size() - offset) };
    assert!((1..=len).contains(&disk.extent(offset, len).len));
    _ = host.io(&disk, (offset, len), None);
    if host.io(&disk, (offset, len), Some(7)).is_ok() {
        assert!(host.io(&disk, (offset, len), None).unwrap().iter().all(|&byte| byte == 7));
    }
    // Zeroing only masks an inherited object, so one that the store lacks stays unreadable.
    let is_lost = host.io(&disk, (0, len), None) == Err(IoError::Store(Fault::NotFound));
    if host.command(&disk, Command::Zero { offset: 0, len }).is_ok() && !is_lost {
        assert!(host.io(&disk, (0, len), None).unwrap().iter().all(|&byte| byte == 0));
    }
    Ok(())
}
