//! The manager's commands, as futures.
//!
//! A function whose name ends in `_locked` expects its caller to hold the lock of the volume's
//! name.
//!
//! Each module uses only those below it in this table.
//!
//! | module | job |
//! |---|---|
//! | `admin` | create, clone, rename, configure, remove, take over |
//! | `paused` | snapshot and resize, which pause a volume's I/O |
//! | `reclaim` | deleting the objects that nothing can read |
//! | `connect` | finding the volume that a client asks for |
//! | `open` | opening and closing a volume, and shutting down |
//! | `flush` | flushing open volumes |
//! | `recover` | going on after the cache has lost its pool |
//! | `leases` | taking a lease, whoever had it last |
//! | `journals` | taking a lease that names a journal's session |
//! | `commit_log` | replaying and deleting the store's copy of a volume's log |
//! | `lease_requests` | the single requests about a lease |
//! | `notices` | signs of life and roll calls |
//! | `objects` | listing, deleting and writing back a volume's objects |
//! | `catalog_io` | reading and updating the catalog |

mod admin;
mod catalog_io;
mod commit_log;
mod connect;
mod flush;
mod journals;
mod lease_requests;
mod leases;
mod notices;
mod objects;
mod open;
mod paused;
mod reclaim;
mod recover;

pub(crate) use admin::{clone, configure, create, remove, rename, take_over};
pub(crate) use catalog_io::load;
pub(crate) use connect::{info, open_for_client, open_for_command, record_clients};
pub(crate) use flush::flush_all;
pub(crate) use journals::find_journaled;
pub(crate) use notices::answer_roll_call;
pub(crate) use open::{close_idle, send_share, shut_down, wait_for_predecessors};
pub(crate) use paused::{resize, snapshot};
pub(crate) use reclaim::reclaim;
pub(crate) use recover::recover;
