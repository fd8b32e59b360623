//! The catalog as it is stored, and the checks on one that has been read.

use std::collections::{BTreeMap, BTreeSet};

use frame::Format;

use super::{Catalog, LayerRecord, MAX_DEPTH, MAX_OBJECTS, check_name, check_sizes};
use crate::Error;

/// The frame's body is the token, the length of the whole frame, and then JSON.
const FORMAT: Format = Format::with_leading_checksum(*b"ARCHVOLS", 2);
/// A catalog keeps this version while no layer is merged or has masks.
const FIRST_FORMAT: Format = Format::with_leading_checksum(*b"ARCHVOLS", 1);
/// Where the token is in the stored object. Compare-and-swap compares the `u64` there.
pub(crate) const TOKEN_OFFSET: usize = FORMAT.body_offset();
const LENGTH_OFFSET: usize = TOKEN_OFFSET + size_of::<u64>();
/// How many bytes come before the JSON.
pub(super) const HEADER_BYTES: usize = LENGTH_OFFSET + size_of::<u64>();
pub(crate) const MAX_BYTES: usize = 4 << 20;

fn damaged(why: impl ToString) -> Error {
    Error::Damaged(why.to_string())
}

fn unreadable(error: frame::Error) -> Error {
    match error {
        frame::Error::NewerVersion(version) => Error::NewerVersion(version),
        damage => damaged(damage),
    }
}

fn format_of(prefix: &[u8]) -> Format {
    if FIRST_FORMAT.peek(prefix).is_ok() { FIRST_FORMAT } else { FORMAT }
}

fn u64_at(bytes: &[u8], offset: usize) -> u64 {
    u64::from_le_bytes(std::array::from_fn(|index| bytes[offset + index]))
}

impl Catalog {
    /// The length of the stored catalog that begins with `prefix`.
    pub(crate) fn stored_len(prefix: &[u8]) -> Result<usize, Error> {
        let header = prefix.get(..HEADER_BYTES).ok_or(damaged("cut short"))?;
        format_of(header).peek(header).map_err(unreadable)?;
        let len = usize::try_from(u64_at(header, LENGTH_OFFSET)).ok();
        len.filter(|len| (HEADER_BYTES..=MAX_BYTES).contains(len)).ok_or(damaged("wrong length"))
    }

    /// Reads the stored catalog at the start of `bytes`, and ignores whatever follows it.
    pub(crate) fn decode(bytes: &[u8]) -> Result<Self, Error> {
        let bytes = bytes.get(..Self::stored_len(bytes)?).ok_or(damaged("cut short"))?;
        format_of(bytes).decode(bytes).map_err(unreadable)?;
        let mut catalog: Self = serde_json::from_slice(&bytes[HEADER_BYTES..]).map_err(damaged)?;
        catalog.token = u64_at(bytes, TOKEN_OFFSET);
        // The checksum does not cover the version.
        if catalog.format().peek(bytes).is_err() {
            return Err(damaged("its version does not fit its layers"));
        }
        catalog.validate()?;
        Ok(catalog)
    }

    pub(crate) fn encode(&self) -> Result<Vec<u8>, Error> {
        let mut bytes = vec![0; HEADER_BYTES];
        serde_json::to_writer(&mut bytes, self).map_err(damaged)?;
        let len = bytes.len();
        if len > MAX_BYTES {
            return Err(Error::Limit("the volume catalog is full; remove volumes or snapshots"));
        }
        bytes[TOKEN_OFFSET..LENGTH_OFFSET].copy_from_slice(&self.token.to_le_bytes());
        bytes[LENGTH_OFFSET..HEADER_BYTES].copy_from_slice(&(len as u64).to_le_bytes());
        self.format().seal(&mut bytes);
        Ok(bytes)
    }

    /// Checks an edited catalog. One that [`decode`](Self::decode) refuses would stop every server.
    pub(crate) fn check_edit(&self) -> Result<(), Error> {
        self.validate().map_err(|error| match error {
            Error::Damaged(why) => {
                damaged(format_args!("after this change, which is not made, {why}"))
            }
            other => other,
        })
    }

    fn format(&self) -> Format {
        let is_plain = |layer: &LayerRecord| layer.manifest.is_none() && !layer.has_masks;
        if self.layers.values().all(is_plain) { FIRST_FORMAT } else { FORMAT }
    }

    /// Checks what the rest of the crate relies on: every chain of layers ends, every layer that is
    /// named exists, ids are unique, and sizes are within their limits.
    fn validate(&self) -> Result<(), Error> {
        let mut depths = BTreeMap::new();
        for (&id, layer) in &self.layers {
            let parent_is_sealed = layer.parent.is_none_or(|parent| {
                self.layers.get(&parent).is_some_and(|parent| parent.seal.is_some())
            });
            let has_too_many_objects = u64::from(layer.objects) > MAX_OBJECTS;
            // A chain that loops is too deep as well.
            let is_too_deep = self.depth(id, &mut depths) > MAX_DEPTH;
            let is_merged_and_writable = layer.manifest.is_some() && layer.seal.is_none();
            if !parent_is_sealed || has_too_many_objects || is_too_deep || is_merged_and_writable {
                return Err(damaged(format_args!("layer {id:016x} is inconsistent")));
            }
        }
        // No two volumes share an id or a top layer, and neither is ever 0.
        let mut used_ids = BTreeSet::from([0]);
        for (name, volume) in &self.volumes {
            check_name(name).map_err(damaged)?;
            check_sizes(volume.size_bytes, volume.object_bytes).map_err(damaged)?;
            let layer = self.layers.get(&volume.layer);
            let fits_its_layer =
                layer.is_some_and(|it| volume.objects() <= it.objects && it.manifest.is_none());
            let has_unique_ids = used_ids.insert(volume.id.get()) && used_ids.insert(volume.layer);
            if !fits_its_layer || !has_unique_ids {
                return Err(damaged(format_args!("volume {name:?} is inconsistent")));
            }
        }
        Ok(())
    }

    /// How long the chain from `top` is, or else more than [`MAX_DEPTH`]. With `known`, the chains of all
    /// layers together are walked once.
    fn depth(&self, top: u64, known: &mut BTreeMap<u64, usize>) -> usize {
        let chain = self.chain(top).map(|(id, _)| id).take(MAX_DEPTH + 1);
        let unknown = Vec::from_iter(chain.take_while(|id| !known.contains_key(id)));
        let below = self.chain(top).nth(unknown.len()).and_then(|(id, _)| known.get(&id));
        let depth = unknown.len() + below.unwrap_or(&0);
        known.extend(unknown.into_iter().zip((1..=depth).rev()));
        depth
    }
}
