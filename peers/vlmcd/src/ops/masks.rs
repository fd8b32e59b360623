//! Letting a volume's top layer have masks, when its guest first trims part of an inherited object.

use std::sync::Arc;
use std::time::Duration;

use xseg::Fault;
use xseg::view::CopyMasked;

use super::catalog_io::update;
use crate::catalog::Catalog;
use crate::context::Context;
use crate::volume::{Masking, Volume};
use crate::{Error, manifest};

/// For how long trims copy their objects after a failure, and where a peer cannot apply masks.
const RETRY_TIME: Duration = Duration::from_secs(1);
const UNSUPPORTED_TIME: Duration = Duration::from_secs(600);

pub(crate) async fn allow_masks(context: Arc<Context>, volume: Arc<Volume>) {
    let (name, _guard) = context.lock_name_of(&volume).await;
    let masking = match enter_in_catalog(&context, &name, &volume).await {
        Ok(()) => Masking::Allowed,
        Err(error) => {
            tracing::debug!("trims of volume {name:?} copy their objects for now: {error}");
            let is_lasting = matches!(error, Error::Store { fault: Fault::Unsupported, .. });
            Masking::Refused(context.now() + if is_lasting { UNSUPPORTED_TIME } else { RETRY_TIME })
        }
    };
    volume.state.lock().masking = masking;
    context.wake_drivers();
}

/// The mark makes every reader look for masks, and makes builds that know none refuse the catalog.
async fn enter_in_catalog(context: &Context, name: &str, volume: &Volume) -> Result<(), Error> {
    // No manifest has the id 0, so peers that know the operation find nothing to copy.
    let (absent, top) = (manifest::object(0), volume.state.lock().map.top().id);
    let names = absent.as_bytes().repeat(2);
    let header = CopyMasked::new(absent.as_bytes().len()).header();
    let probe = context.submit(header, &absent, names.len(), |data| data.write(&names)).await;
    match probe.checked_reply("apply a mask").await.map(drop) {
        Err(Error::Store { fault: Fault::NotFound, .. }) => {}
        other => other?,
    }
    let mark = |catalog: &mut Catalog| {
        if catalog.volume_mut(name, volume.id)?.layer != top {
            return Err(Error::Store { action: "mark a layer", fault: Fault::Fenced });
        }
        catalog.layers.entry(top).and_modify(|layer| layer.has_masks = true);
        Ok(())
    };
    update(context, mark).await.map(drop)
}
