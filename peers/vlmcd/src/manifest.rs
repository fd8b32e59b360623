//! The stored form of a [`Listing`]. `docs/formats.md` gives its layout.

use frame::Format;
use xseg::{Epoch, MAX_OBJECT_BYTES, Namespace, ObjectName};

use crate::catalog::Seal;
use crate::listing::{Entry, Kind, Listing};
use crate::map::Layer;

pub(crate) const NAMESPACE: Namespace = Namespace(5);
const FORMAT: Format = Format::with_leading_checksum(*b"ARCHMANI", 1);
const KINDS: [Kind; 3] = [Kind::Mask, Kind::Data, Kind::Empty];
const KIND_BITS: u32 = 2;

pub(crate) fn object(id: u64) -> ObjectName {
    let name = format!("{id:016x}.manifest");
    ObjectName::new(NAMESPACE, name.as_bytes()).expect("the name is short")
}

/// The manifest `id` of `listing`, or `None` if that would not fit in an object.
pub(crate) fn encode(id: u64, listing: &Listing) -> Option<Vec<u8>> {
    let mut body = vec![0; size_of::<u32>()];
    body.extend(id.to_le_bytes());
    body.extend((listing.origins.len() as u32).to_le_bytes());
    for origin in &listing.origins {
        let epoch = Epoch::encode(origin.seal.and_then(|seal| seal.epoch));
        body.extend([origin.id, epoch].map(u64::to_le_bytes).as_flattened());
    }
    let is_run = |a: &Entry, b: &Entry| *b == Entry { number: a.number + 1, ..*a };
    for run in listing.entries.chunk_by(is_run) {
        let Entry { number, kind, origin, .. } = run[0];
        let Some(kind) = KINDS.iter().position(|&known| known == kind) else { continue };
        let words = [number, run.len() as u32, origin << KIND_BITS | kind as u32];
        body.extend(words.map(u32::to_le_bytes).as_flattened());
    }
    let len = Some(FORMAT.frame_len(body.len())).filter(|&len| len as u64 <= MAX_OBJECT_BYTES)?;
    body[..size_of::<u32>()].copy_from_slice(&(len as u32).to_le_bytes());
    Some(FORMAT.encode(&body))
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    bytes.split_off(..N)?.try_into().ok()
}

/// The length of the manifest that begins with `prefix`, if one does.
pub(crate) fn stored_len(prefix: &[u8]) -> Option<usize> {
    let len = u32::from_le_bytes(take(&mut FORMAT.peek(prefix).ok()?)?);
    (u64::from(len) <= MAX_OBJECT_BYTES).then_some(len as usize)
}

/// Reads manifest `id` of a layer that spans `objects`. It is `None` unless all of it is sound.
pub(crate) fn decode(id: u64, objects: u32, bytes: &[u8]) -> Option<Listing> {
    let body = &mut FORMAT.decode(bytes).ok()?.get(size_of::<u32>()..)?;
    (u64::from_le_bytes(take(body)?) == id).then_some(())?;
    let mut listing = Listing::default();
    for _ in 0..u32::from_le_bytes(take(body)?) {
        let [id, epoch] = [take(body)?, take(body)?].map(u64::from_le_bytes);
        listing.origins.push(Layer::new(id, Some(Seal { epoch: Epoch::new(epoch) })));
    }
    while !body.is_empty() {
        let [first, count, word] = [take(body)?, take(body)?, take(body)?].map(u32::from_le_bytes);
        let (kind, origin) = (*KINDS.get(word as usize % (1 << KIND_BITS))?, word >> KIND_BITS);
        let end = first.checked_add(count).filter(|&end| end <= objects)?;
        let key = Entry::new(first, kind, origin).key();
        let is_in_order = listing.entries.last().is_none_or(|last| last.key() < key);
        (is_in_order && (origin as usize) < listing.origins.len()).then_some(())?;
        listing.entries.extend((first..end).map(|number| Entry::new(number, kind, origin)));
    }
    Some(listing)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> Listing {
        let origin = |id| Layer::new(id, Some(Seal { epoch: Epoch::new(id + 7) }));
        let entries =
            [(2, Kind::Mask, 1), (0, Kind::Data, 0), (1, Kind::Data, 0), (2, Kind::Empty, 1)];
        let entries = entries.map(|(number, kind, origin)| Entry::new(number, kind, origin));
        Listing { origins: vec![origin(5), origin(6)], entries: entries.to_vec() }
    }

    #[test]
    fn damage_and_another_layers_manifest_are_refused() {
        let stored = encode(9, &sample()).unwrap();
        assert_eq!(stored_len(&stored), Some(stored.len()));
        assert_eq!(decode(9, 3, &stored), Some(sample()));
        assert_eq!((decode(8, 3, &stored), decode(9, 2, &stored)), (None, None));
        for at in 0..stored.len() {
            let mut flipped = stored.clone();
            flipped[at] ^= 4;
            assert_eq!((decode(9, 3, &flipped), decode(9, 3, &stored[..at])), (None, None));
        }
    }

    #[test]
    fn nonsense_with_a_good_checksum_is_refused_or_harmless() {
        let mut accepted = 0;
        for seed in 0..20_000 {
            let (mut rng, mut bytes) =
                (fastrand::Rng::with_seed(seed), encode(9, &sample()).unwrap());
            let at = rng.usize(FORMAT.body_offset()..bytes.len());
            bytes[at] = rng.choice([0, 1, 2, 3, 4, 8, 255]).unwrap();
            FORMAT.seal(&mut bytes);
            let Some(listing) = decode(9, 3, &bytes) else { continue };
            assert!(listing.entries.is_sorted_by(|a, b| a.key() < b.key()), "seed {seed}");
            let is_sound =
                |it: &Entry| it.number < 3 && (it.origin as usize) < listing.origins.len();
            assert!(listing.entries.iter().all(is_sound), "seed {seed}");
            accepted += 1;
        }
        assert!((1000..19_000).contains(&accepted), "{accepted}");
    }
}
