//! A damaged catalog gives an error and never a panic, and the catalog's limits are enforced.

use fastrand::Rng;

use super::stored::HEADER_BYTES;
use super::*;

/// A volume, its snapshot, and a clone of that.
fn family() -> Catalog {
    let mut catalog = Catalog { token: 7, ..Catalog::default() };
    for (name, layer, parent) in [("image", 1, None), ("base", 2, Some(1)), ("clone", 3, Some(1))] {
        let record = VolumeRecord::new(VolumeId::new(layer + 10).unwrap(), layer, 9000, 4096);
        let record = VolumeRecord { created_at: None, ..record };
        catalog.add_layer(layer, parent, record.objects()).unwrap();
        catalog.add_volume(name, record).unwrap();
    }
    catalog.layers.entry(1).and_modify(|layer| layer.seal = Some(Seal { epoch: Epoch::new(5) }));
    catalog
}

/// Gives an edited catalog a length and a checksum that pass.
fn reseal(bytes: &mut [u8]) {
    let len = bytes.len() as u64;
    bytes[24..32].copy_from_slice(&len.to_le_bytes());
    let checksum = crc32fast::hash(&bytes[TOKEN_OFFSET..]);
    bytes[12..16].copy_from_slice(&checksum.to_le_bytes());
}

#[test]
fn any_flipped_bit_or_lost_tail_is_an_error() {
    let stored = family().encode().unwrap();
    assert_eq!(Catalog::decode(&stored).unwrap(), family());
    for at in 0..stored.len() {
        assert!(Catalog::decode(&stored[..at]).is_err(), "cut at {at}");
        for bit in 0..8 {
            let mut bytes = stored.clone();
            bytes[at] ^= 1 << bit;
            assert!(Catalog::decode(&bytes).is_err(), "byte {at}, bit {bit}");
        }
    }
}

#[test]
fn a_stored_zero_is_damage_as_a_volumes_id_and_is_kept_elsewhere() {
    let stored = |id: u64| {
        let settings = serde_json::to_string(&Settings::default()).unwrap();
        let volume = format!(
            r#"{{"id":{id},"size_bytes":1,"object_bytes":4096,"layer":1,"settings":{settings}}}"#
        );
        let layer = r#"{"parent":null,"inherits":1,"objects":1,"sealed_epoch":0}"#;
        let client = r#"{"holder":"host","name":"","volume":0}"#;
        let json = format!(
            r#"{{"volumes":{{"image":{volume}}},"layers":{{"1":{layer}}},"clients":[{client}]}}"#
        );
        let mut bytes = [&family().encode().unwrap()[..HEADER_BYTES], json.as_bytes()].concat();
        reseal(&mut bytes);
        bytes
    };
    assert!(matches!(Catalog::decode(&stored(0)), Err(Error::Damaged(_))));
    let catalog = Catalog::decode(&stored(9)).unwrap();
    assert!(catalog.info("image").unwrap().read_only);
    assert_eq!(catalog.encode().unwrap(), stored(9));
}

#[test]
fn a_newer_version_is_told_from_damage() {
    let mut bytes = family().encode().unwrap();
    bytes[8] = 3;
    assert!(matches!(Catalog::decode(&bytes), Err(Error::NewerVersion(3))));
}

#[test]
fn only_masks_and_merged_layers_raise_the_version() {
    for (has_masks, version) in [(false, 1), (true, 2)] {
        let mut catalog = family();
        catalog.layers.entry(2).and_modify(|layer| layer.has_masks = has_masks);
        let stored = catalog.encode().unwrap();
        assert_eq!((stored[8], Catalog::decode(&stored).unwrap()), (version, catalog.clone()));
        catalog.layers.entry(1).and_modify(|layer| layer.manifest = Some(9));
        catalog.volumes.remove("image");
        assert_eq!(catalog.encode().unwrap()[8], 2);
    }
}

#[test]
fn nonsense_with_a_good_checksum_is_refused_or_harmless() {
    const WORDS: [&str; 8] =
        ["0", "1", "2", "3", "11", "null", "4294967295", "18446744073709551615"];
    let (stored, mut outcomes) = (family().encode().unwrap(), [0; 2]);
    for seed in 0..20_000 {
        let (mut rng, mut bytes) = (Rng::with_seed(seed), stored.clone());
        for _ in 0..rng.usize(1..4) {
            let from = rng.usize(HEADER_BYTES..bytes.len());
            let start = (from..bytes.len()).find(|&at| bytes[at].is_ascii_digit()).unwrap_or(from);
            let end = (start..bytes.len()).find(|&at| !bytes[at].is_ascii_digit()).unwrap_or(start);
            match rng.u8(..8) {
                0 => bytes[from] = rng.u8(..),
                _ => drop(bytes.splice(start..end, rng.choice(WORDS).unwrap().bytes())),
            }
        }
        reseal(&mut bytes);
        let decoded = Catalog::decode(&bytes);
        outcomes[usize::from(decoded.is_ok())] += 1;
        let Ok(catalog) = decoded else { continue };
        assert_eq!(catalog.list().len(), catalog.volumes.len(), "seed {seed}");
        for record in catalog.volumes.values() {
            assert!(catalog.chain(record.layer).nth(3).is_none(), "seed {seed} has a loop");
        }
    }
    assert!(outcomes.iter().all(|&count| count > 1000), "{outcomes:?}");
}

#[test]
fn a_volume_that_stands_on_too_many_layers_gets_no_more() {
    let mut catalog = Catalog::default();
    let base = LayerRecord {
        parent: None,
        inherits: 1,
        objects: 1,
        seal: Some(Seal { epoch: Epoch::new(1) }),
        ..LayerRecord::default()
    };
    let chain = (1..MAX_DEPTH as u64)
        .map(|id| (id, LayerRecord { parent: Some(id - 1).filter(|&id| id > 0), ..base }));
    catalog.layers.extend(chain);
    let top = MAX_DEPTH as u64;
    catalog.add_layer(top, Some(top - 1), 1).unwrap();
    assert!(matches!(catalog.add_layer(top + 1, Some(top), 1), Err(Error::Limit(_))));
}

#[test]
fn a_full_catalog_is_refused() {
    let mut catalog = family();
    let record = catalog.volumes["base"].clone();
    let names = (0..MAX_BYTES / MAX_NAME_BYTES / 2).map(|number| format!("{number:0128}"));
    catalog.volumes.extend(names.map(|name| (name, record.clone())));
    assert!(matches!(catalog.encode(), Err(Error::Limit(_))));
}
