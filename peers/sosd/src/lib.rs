//! A blocker that keeps objects in Ceph RADOS.
