//! A store that is served by this process.

use std::path::Path;
use std::time::Duration;

use conformance::Client;
use filed::{Filed, Store};
use tempfile::TempDir;
use xseg::Segment;

pub(crate) struct Served {
    pub(crate) client: Client,
    _filed: Filed,
    _run_dir: TempDir,
}

pub(crate) fn serve(store: impl AsRef<Path>, delay: Duration) -> Served {
    let run_dir = TempDir::new().unwrap();
    let segment = Segment::open(&run_dir).unwrap();
    let filed = Filed::start(Store::open(store).unwrap(), &segment, "blocker", delay).unwrap();
    Served { client: Client::new(&segment, filed.port_id()), _filed: filed, _run_dir: run_dir }
}
