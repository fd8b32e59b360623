//! A write-back RAM cache peer that survives being killed.
