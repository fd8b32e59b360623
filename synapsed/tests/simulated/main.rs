//! Both ends on one thread, in virtual time, joined by pipes in memory.

mod fairness;
mod names;
mod nonsense;
mod ordering;
mod pipe;
mod seeds;
mod world;
