//! Requests between processes through ports in a shared memory segment.
