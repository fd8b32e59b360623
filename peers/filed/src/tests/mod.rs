//! The tests that need a disk that misbehaves, or a look inside.

mod crashes;
mod disk;
mod image;
mod names;
mod reserve;
mod threads;
