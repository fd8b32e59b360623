//! The table of the volumes that the cache knows.
//!
//! Each volume has a *slot*, with its quota, its lease history, its copy state and its traffic. The
//! objects that belong to no volume share one slot, under `None`. A slot is *pinned* by each of the
//! volume's objects and by its session. One that is not pinned may go to another volume.

mod bulk_writes;
mod copy_state;
mod fair_shares;
mod flush_forecast;
mod lease_table;
mod quota;
mod table;

pub(crate) use self::fair_shares::{FairShares, Shortage};
pub(crate) use self::quota::{DirtyTotals, QuotaLimits};
pub(crate) use self::table::{Volume, VolumeSlot, Volumes};
