//! An NBD gateway to volumes.
