//! Nothing allocates after construction.
#![cfg(not(archip_loom))]

use xwaitq::{Full, WaitQueue};

#[test]
fn immediate_parked_and_refused_jobs_do_not_allocate() {
    let queue = WaitQueue::new(2);
    let counted = allocation_counter::measure(|| {
        for _ in 0..100 {
            let mut sum = 0;
            assert_eq!(queue.submit(1, || true, |job| sum += job), Ok(()));
            assert_eq!(queue.submit(20, || false, |job| sum += job), Ok(()));
            assert_eq!(queue.park(300), Ok(()));
            assert_eq!(queue.park(4000), Err(Full(4000)));
            assert_eq!(queue.signal(|| true, |job| sum += job), 2);
            assert_eq!(sum, 321);
        }
    });
    assert_eq!(counted.count_total, 0);
}
