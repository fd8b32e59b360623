//! Nothing allocates after the pool is made.
#![cfg(not(archip_loom))]

use xworkq::{Full, JobPool, Outcome, WorkQueue};

#[test]
fn new_queues_and_inline_queued_or_refused_jobs_do_not_allocate() {
    let pool = JobPool::new(2);
    let counted = allocation_counter::measure(|| {
        for _ in 0..100 {
            let queue = WorkQueue::new(0);
            let nested = |job| queue.submit(&pool, job, |_, _| {});
            let outcome = queue.submit(&pool, 1, |sum, job| {
                *sum += job;
                if job == 1 {
                    assert_eq!(nested(20), Ok(Outcome::Queued));
                    assert_eq!(nested(300), Ok(Outcome::Queued));
                    assert_eq!(nested(4000), Err(Full(4000)));
                }
            });
            assert_eq!(outcome, Ok(Outcome::Ran));
            assert_eq!(queue.into_inner(), 321);
        }
    });
    assert_eq!(counted.count_total, 0);
}
