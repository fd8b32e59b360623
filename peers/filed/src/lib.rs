//! A blocker that keeps objects as files in a directory.
