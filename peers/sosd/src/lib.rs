#![doc = include_str!("../README.md")]
#![deny(unsafe_code)]

mod blocker;
mod check;
mod claim;
mod error;
mod front;
mod index;
mod location;
mod objects;
mod oid;
mod rados;
mod record;
mod removals;
mod seat;
mod server;
mod session;
mod space;
mod store;
mod wait;

pub use check::Problem;
pub use error::Error;
pub use server::Sosd;
pub use store::Store;

static_assertions::assert_impl_all!(Store: Send, Sync);
static_assertions::assert_impl_all!(Sosd: Send, Sync);
