//! The manager's commands, as futures.
//!
//! A function whose name ends in `_locked` expects its caller to hold the lock of the volume's
//! name.
//!
//! Each module uses only those below it in this table.
//!
//! | module | job |
//! |---|---|
//! | `receive` | beginning and cancelling a migration, and hearing of one |
//! | `follow` | this server's part in a migration |
//! | `stored_reads` | reading a volume with no lease |
//! | `rollback` | taking a volume back to a snapshot |
//! | `admin` | create, clone, rename, configure, label, remove, take over |
//! | `snapshot`, `resize` | the commands that change a volume under its clients |
//! | `inspect` | usage, differences and missing objects |
//! | `masks` | letting a layer have masks |
//! | `reclaim` | giving space back |
//! | `merge` | making one layer of several |
//! | `sweep` | deleting the objects that nothing can read |
//! | `connect` | finding the volume that a client asks for |
//! | `open` | opening and closing a volume, and shutting down |
//! | `tenure` | giving an open volume its lease, and handing that over |
//! | `agreements` | reading and changing a migration's record |
//! | `hot_lists` | storing a hot list, and warming the cache from it |
//! | `pause` | pausing a volume's changes |
//! | `flush` | flushing open volumes |
//! | `recover` | going on after the cache has lost its pool |
//! | `leases` | taking a lease, whoever had it last |
//! | `journals` | taking a lease that names a journal's session |
//! | `commit_log` | replaying and deleting the store's copy of a volume's log |
//! | `lease_requests` | the single requests about a lease |
//! | `notices` | signs of life and roll calls |
//! | `listings` | what a layer holds, and a volume's map |
//! | `manifests` | reading, writing and deleting manifests |
//! | `objects` | scanning for objects, deleting them and writing them back |
//! | `catalog_io` | reading and updating the catalog |

mod admin;
mod agreements;
mod catalog_io;
mod commit_log;
mod connect;
mod flush;
mod follow;
mod hot_lists;
mod inspect;
mod journals;
mod lease_requests;
mod leases;
mod listings;
mod manifests;
mod masks;
mod merge;
mod notices;
mod objects;
mod open;
mod pause;
mod receive;
mod reclaim;
mod recover;
mod resize;
mod rollback;
mod snapshot;
mod stored_reads;
mod sweep;
mod tenure;

pub(crate) use admin::{clone, configure, create, remove, rename, set_label, take_over};
pub(crate) use catalog_io::load;
pub(crate) use connect::{info, open_for_client, open_for_command, record_clients};
pub(crate) use flush::flush_all;
pub(crate) use follow::follow;
pub(crate) use hot_lists::warm;
pub(crate) use inspect::{baseline, diff, find_damage, usage};
pub(crate) use journals::find_journaled;
pub(crate) use masks::allow_masks;
pub(crate) use notices::answer_roll_call;
pub(crate) use open::{close_idle, send_share, shut_down, wait_for_predecessors};
pub(crate) use receive::{answer_mail, cancel, receive};
pub(crate) use reclaim::{keep_up, reclaim, retry_later};
pub(crate) use recover::recover;
pub(crate) use resize::resize;
pub(crate) use rollback::roll_back;
pub(crate) use snapshot::snapshot;
