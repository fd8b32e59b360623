//! Jobs parked until a condition holds.
