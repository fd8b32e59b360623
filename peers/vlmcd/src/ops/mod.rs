//! The manager's commands, as futures.

mod admin;
mod lease;
mod live;
mod reclaim;
mod store;

pub(crate) use admin::{clone, configure, create, remove, rename};
pub(crate) use lease::{close_idle, flush_all, open, outlast_predecessors, send_share, shut_down};
pub(crate) use live::{resize, snapshot};
pub(crate) use reclaim::reclaim;
pub(crate) use store::load;
