//! Preallocated data buckets that outlive their process.
