//! The journal as the engine's commit log: all streams, and the ring that they share.

mod background;
mod commits;
mod recovery;
mod state;

pub(crate) use self::state::Log;
