//! Jobs run one at a time, by whichever thread gets there first.
