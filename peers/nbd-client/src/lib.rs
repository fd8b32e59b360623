//! A small NBD client for tests.
