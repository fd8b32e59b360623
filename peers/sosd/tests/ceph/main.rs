//! What can be tested side by side on one cluster, each test in a namespace of its own.

mod cephx;
#[path = "../common/mod.rs"]
mod common;
mod fencing;
mod seats;
mod store;

mod suite {
    use std::path::Path;
    use std::time::Duration;

    use sosd::Sosd;
    use xseg::{PortId, Segment};

    use crate::common::{PORT, Space};

    struct Fixture(Sosd);

    impl conformance::Fixture for Fixture {
        fn port(&self) -> PortId {
            self.0.port_id()
        }

        /// Ceph counts space by pool, and not by namespace.
        fn stored_bytes(&self) -> Option<u64> {
            None
        }
    }

    fn start(run_dir: &Path) -> Fixture {
        let segment = Segment::open(run_dir).unwrap();
        Fixture(Sosd::start(Space::new().open(), &segment, PORT, Duration::ZERO).unwrap())
    }

    conformance::suite!(start);
}

/// Asserts that `command` exits with 1, and says one line that has `words` in it.
#[track_caller]
fn expect_failure(command: &mut std::process::Command, words: &str) {
    conformance::assert_refused(command, 1, words);
}
