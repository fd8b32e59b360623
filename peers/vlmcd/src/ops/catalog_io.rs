//! Reading the catalog from the store, and updating it by compare-and-swap.

use std::time::Duration;

use xseg::view::Swap;
use xseg::{Fault, Header, Namespace, ObjectName, Op};

use crate::Error;
use crate::catalog::{self, Catalog};
use crate::context::{Context, Resource};

/// The length of the first read, which is enough for a few dozen volumes. A longer catalog is read
/// a second time.
const FIRST_READ_BYTES: usize = 16 << 10;
/// How many times an update may lose the race to another host before it gives up. Each loss means
/// that another update has succeeded.
const SWAP_ATTEMPTS: usize = 1000;
const RETRY_INTERVAL: Duration = Duration::from_millis(200);

fn catalog_name() -> ObjectName {
    ObjectName::new(Namespace::MAPS, catalog::OBJECT_NAME).expect("the name is short")
}

/// Reads the newest catalog. The first call also takes in the predecessors' client records.
pub(crate) async fn load(context: &Context) -> Result<Catalog, Error> {
    let catalog = read_catalog(context).await?;
    let now = context.now();
    context.clients.lock().inherit(&catalog, &context.config, now);
    Ok(catalog)
}

async fn read_catalog(context: &Context) -> Result<Catalog, Error> {
    const ACTION: &str = "read the volume catalog";
    let name = catalog_name();
    let (mut len, mut is_known_to_exist) = (FIRST_READ_BYTES, false);
    loop {
        // One request must read the whole catalog, since it may be replaced between two requests.
        let bytes = context.read(ACTION, &name, len).await?;
        if !is_known_to_exist && bytes.iter().all(|&byte| byte == 0) {
            // A missing object reads as zeros, and means a new store. An object that exists and is
            // all zeros is a damaged catalog, which must not be replaced by an empty one.
            match context.call(ACTION, Header::new(Op::Info), Some(&name)).await {
                Err(Error::Store { fault: Fault::NotFound, .. }) => return Ok(Catalog::default()),
                Err(error) => return Err(error),
                // Another host may have created it only after the read, so read it again.
                Ok(_) => is_known_to_exist = true,
            }
            continue;
        }
        match Catalog::stored_len(&bytes)? {
            stored_len if stored_len > len => len = stored_len,
            _ => return Catalog::decode(&bytes),
        }
    }
}

/// Applies `edit` to the newest catalog, stores the result and returns it. If another host updates
/// the catalog first, `edit` runs again on that host's version.
///
/// After an error from the store, the edit may have been stored all the same: see
/// [`catalog_after_update`].
pub(super) async fn update(
    context: &Context,
    edit: impl Fn(&mut Catalog) -> Result<(), Error>,
) -> Result<Catalog, Error> {
    // Compare-and-swap alone would be safe. The lock only keeps this server from racing with
    // itself.
    let _guard = context.lock(Resource::Catalog).await;
    let write_records = |catalog: &mut Catalog| {
        context.clients.lock().write_records(catalog, &context.config.holder)
    };
    for _ in 0..SWAP_ATTEMPTS {
        let mut catalog = load(context).await?;
        // The client records are refreshed before the edit, so that a client that has left does not
        // block it. They are refreshed again after it, since a rename can make a client need one.
        write_records(&mut catalog);
        // The edit may discard one of these again, after writing it late.
        let deleted = context.manager_state.lock().deleted_manifests.clone();
        catalog.discarded.retain(|id| !deleted.contains(id));
        edit(&mut catalog)?;
        catalog.check_edit()?;
        let records_version = write_records(&mut catalog);
        let old_token = std::mem::replace(&mut catalog.token, context.random());
        let bytes = catalog.encode()?;
        let header =
            Swap::new(bytes.len() as u32, catalog::TOKEN_OFFSET as u64, old_token).header();
        let name = catalog_name();
        let swap =
            context.submit_large(header, &name, bytes.len(), |buffer| buffer.write(&bytes)).await?;
        match swap.checked_reply("store the volume catalog").await {
            Err(Error::Store { fault: Fault::Conflict, .. }) => {}
            Err(error) => {
                context.manager_state.lock().doubtful_token = Some(catalog.token);
                return Err(error);
            }
            Ok(_) => {
                context.manager_state.lock().deleted_manifests.retain(|id| !deleted.contains(id));
                context.clients.lock().confirm_stored(records_version);
                return Ok(catalog);
            }
        }
    }
    Err(Error::Limit("other hosts keep changing the volume catalog; try again"))
}

/// Stores the catalog again, with no change except to the client records.
pub(super) async fn rewrite(context: &Context) -> Result<Catalog, Error> {
    update(context, |_| Ok(())).await
}

/// Stores the catalog again if `loaded` is one whose update was reported as failed. A power cut could
/// otherwise bring back the one before it, after what that names has been deleted.
pub(super) async fn make_durable(context: &Context, loaded: &Catalog) -> Result<(), Error> {
    let is_doubtful = context.manager_state.lock().doubtful_token == Some(loaded.token);
    if is_doubtful { rewrite(context).await.map(drop) } else { Ok(()) }
}

/// The catalog that the store durably has, after an [`update`] that returned `result`.
///
/// A failed update may have been stored anyway, and if so perhaps not durably. This reads the
/// catalog to find out, and stores it again if it is the doubtful one. It retries for as long as
/// the store fails, unless the server is stopping.
pub(super) async fn catalog_after_update(
    context: &Context,
    result: &Result<Catalog, Error>,
) -> Result<Catalog, Error> {
    if let Ok(catalog) = result {
        return Ok(catalog.clone());
    }
    let is_doubtful = |it: &Catalog| context.manager_state.lock().doubtful_token == Some(it.token);
    loop {
        let attempt = match load(context).await {
            Ok(catalog) if is_doubtful(&catalog) => rewrite(context).await,
            other => other,
        };
        match attempt {
            Err(Error::Store { .. }) if !context.is_stopping() => {
                context.sleep(RETRY_INTERVAL).await;
            }
            other => return other,
        }
    }
}
