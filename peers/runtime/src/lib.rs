//! Threads, signals, logs and flags shared by the peers.
