//! Reading, writing and deleting manifests.
//!
//! A merged layer is read through the manifest that the catalog names. Any other sealed layer may have
//! one under its own id, which only shows whether objects have gone missing since it was sealed.

use xseg::{Header, Op};

use super::objects::delete;
use crate::catalog::Catalog;
use crate::context::Context;
use crate::listing::Listing;
use crate::{Error, manifest};

const FIRST_READ_BYTES: usize = 4096;

fn chunk_bytes(context: &Context) -> usize {
    (context.segment.geometry().buffer_bytes_per_port() / 4).clamp(FIRST_READ_BYTES, 256 << 10)
}

/// Manifest `id` of a layer that spans `objects`, or `None` if it is absent or unsound.
pub(super) async fn read(
    context: &Context,
    id: u64,
    objects: u32,
) -> Result<Option<Listing>, Error> {
    let (name, mut bytes, mut len) = (manifest::object(id), Vec::new(), FIRST_READ_BYTES);
    while bytes.len() < len {
        let (start, count) = (bytes.len(), (len - bytes.len()).min(chunk_bytes(context)));
        let header = Header::new(Op::Read).range(start as u64, count as u32);
        let request = context.submit_large(header, &name, count, |_| ()).await?;
        let reply = request.checked_reply("read a layer's manifest").await?;
        bytes.resize(start + count, 0);
        reply.request.data().read(&mut bytes[start..]);
        let Some(stored_len) = manifest::stored_len(&bytes) else { return Ok(None) };
        len = stored_len;
    }
    Ok(manifest::decode(id, objects, &bytes[..len]))
}

pub(super) async fn write(context: &Context, id: u64, listing: &Listing) -> Result<(), Error> {
    let too_large = Error::Limit("a layer has too many scattered objects for a manifest");
    let (name, bytes) = (manifest::object(id), manifest::encode(id, listing).ok_or(too_large)?);
    for (index, chunk) in bytes.chunks(chunk_bytes(context)).enumerate() {
        let offset = (index * chunk_bytes(context)) as u64;
        let header = Header::new(Op::Write).range(offset, chunk.len() as u32);
        let request =
            context.submit_large(header, &name, chunk.len(), |data| data.write(chunk)).await?;
        request.checked_reply("store a layer's manifest").await?;
    }
    Ok(())
}

/// Deletes the manifests that `catalog` has discarded. The next update takes them off its list.
pub(super) async fn delete_discarded(context: &Context, catalog: &Catalog) -> Result<(), Error> {
    let ids = &catalog.discarded - &context.manager_state.lock().deleted_manifests;
    let names = Vec::from_iter(ids.iter().map(|&id| manifest::object(id)));
    delete(context, Header::new(Op::Delete), names.into_iter()).await?;
    context.manager_state.lock().deleted_manifests.extend(ids);
    Ok(())
}
