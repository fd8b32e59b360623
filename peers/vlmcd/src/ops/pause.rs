//! Pausing an open volume's changes, so that its map can change. Its reads go on, whatever the store
//! does.

use std::time::Duration;

use executor::{race, wait_until};

use super::catalog_io::{catalog_after_update, load, update};
use super::objects::{is_no_space, write_back_all};
use crate::Error;
use crate::catalog::{Catalog, Seal};
use crate::context::Context;
use crate::volume::{Masking, Volume};

/// How long a pause waits for the requests in flight before it checks whether the store is full.
const FULL_CHECK_INTERVAL: Duration = Duration::from_secs(2);

/// While this exists, the volume's drivers have only reads in flight, and submit only those.
pub(super) struct Pause<'a> {
    context: &'a Context,
    volume: &'a Volume,
    /// The catalog may have changed, so it is unknown which layer is the top one.
    pub(super) is_in_doubt: bool,
}

impl<'a> Pause<'a> {
    /// Stops new changes, and waits for those in flight.
    ///
    /// It fails if the store is full, since those requests may then wait for ever. The command
    /// holds the name's lock, and so would block the removal of this volume, which could make room.
    pub(super) async fn begin(context: &'a Context, volume: &'a Volume) -> Result<Self, Error> {
        // A store that hangs already stops the command here, and the guest's writes go on.
        load(context).await?;
        volume.state.lock().is_paused = true;
        let pause = Self { context, volume, is_in_doubt: false };
        let becomes_idle = async {
            wait_until(|| volume.state.lock().has_only_current_reads()).await;
            Ok(())
        };
        let store_is_full = async {
            loop {
                context.sleep(FULL_CHECK_INTERVAL).await;
                // The requests may be waiting for room in the cache that any volume's dirty data
                // takes.
                let flushed = write_back_all(context).await;
                if is_no_space(&flushed) {
                    return flushed;
                }
            }
        };
        race(becomes_idle, store_is_full).await.map(|()| pause)
    }

    /// Gives the open volume the top layer and the size that `stored` has for it.
    fn follow(&mut self, stored: &mut Catalog) -> Result<(), Error> {
        let (volume, now) = (self.volume, self.context.now());
        let state = &mut *volume.state.lock();
        let record = stored.volume_mut(&state.name, volume.id)?;
        assert!(state.has_only_current_reads(), "a paused volume has changes in flight");
        let old_layer = state.map.top().id;
        if record.layer != old_layer || record.size_bytes < state.size_bytes {
            state.reads.map_changed();
        }
        if record.layer != old_layer {
            self.context.upkeep.lock().collect(old_layer, &mut state.newly_hidden, now);
            state.map.push_layer(record.layer, Seal { epoch: volume.epoch() });
            state.masking = Masking::NotAsked;
        }
        if record.size_bytes != state.size_bytes {
            state.size_bytes = record.size_bytes;
            state.map.resize(record.objects());
        }
        self.is_in_doubt = false;
        Ok(())
    }
}

/// Updates the catalog with `edit`. Then it brings the paused volumes into line with what the store
/// has, whether the update succeeded or not.
pub(super) async fn commit(
    context: &Context,
    pauses: &mut [Pause<'_>],
    edit: impl Fn(&mut Catalog) -> Result<(), Error>,
) -> Result<Catalog, Error> {
    pauses.iter_mut().for_each(|pause| pause.is_in_doubt = true);
    let result = update(context, edit).await;
    let mut stored = catalog_after_update(context, &result).await?;
    let followed = pauses.iter_mut().map(|pause| pause.follow(&mut stored));
    // One volume's error must not leave the others in doubt.
    Vec::from_iter(followed).into_iter().collect::<Result<(), _>>().and(result)
}

impl Drop for Pause<'_> {
    fn drop(&mut self) {
        let mut state = self.volume.state.lock();
        state.is_self_fenced |= self.is_in_doubt;
        state.is_paused = false;
        drop(state);
        self.context.wake_drivers();
    }
}
