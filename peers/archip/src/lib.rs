//! The command that serves and manages volumes.
