//! The manager's commands, as futures.

mod admin;
mod flush;
mod lease;
mod live;
mod names;
mod notices;
mod open;
mod reclaim;
mod store;

pub(crate) use admin::{clone, configure, create, remove, rename};
pub(crate) use flush::{flush_all, recover};
pub(crate) use live::{resize, snapshot};
pub(crate) use names::{info, open, open_for, record_clients, take_over};
pub(crate) use notices::answer_roll_call;
pub(crate) use open::{close_idle, outlast_predecessors, send_share, shut_down};
pub(crate) use reclaim::reclaim;
pub(crate) use store::load;
