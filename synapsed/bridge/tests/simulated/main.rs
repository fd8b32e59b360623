//! Both ends on one thread, in virtual time, joined by a network in memory.

mod fairness;
mod names;
mod nonsense;
mod ordering;
mod seeds;
mod world;
