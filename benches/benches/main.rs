//! Each xtype beside its best baseline. `cargo bench -p archip-benches -- xhash` runs one of them.

mod bucketpool;
mod common;
mod xcache;
mod xhash;
mod xq;
mod xseg;
mod xwaitq;
mod xworkq;

use std::time::Duration;

use criterion::Criterion;

fn main() {
    let mut criterion = Criterion::default()
        .warm_up_time(Duration::from_millis(300))
        .measurement_time(Duration::from_secs(1))
        .sample_size(20)
        .nresamples(10_000)
        .configure_from_args();
    xq::compare(&mut criterion);
    xhash::compare(&mut criterion);
    xcache::compare(&mut criterion);
    xworkq::compare(&mut criterion);
    xwaitq::compare(&mut criterion);
    bucketpool::compare(&mut criterion);
    xseg::compare(&mut criterion);
    criterion.final_summary();
}
