//! The suite that every store must pass.

use std::path::Path;
use std::time::Duration;

use filed::{Filed, Store};
use tempfile::TempDir;
use xseg::{PortId, Segment};

struct Served {
    filed: Filed,
    store: TempDir,
}

impl conformance::Fixture for Served {
    fn port(&self) -> PortId {
        self.filed.port_id()
    }

    fn stored_bytes(&self) -> Option<u64> {
        Some(conformance::disk_usage(&self.store))
    }
}

conformance::suite!(|run_dir: &Path| {
    let (segment, store) = (Segment::open(run_dir).unwrap(), TempDir::new().unwrap());
    let filed = Filed::start(Store::open(&store).unwrap(), &segment, "blocker", Duration::ZERO);
    Served { filed: filed.unwrap(), store }
});
