//! The hand-off between a leaving runner and arriving jobs, with up to three preemptions.
//!
//! The state sits in loom's cell, so a model also fails if two accesses to it are not ordered.
#![cfg(archip_loom)]

use std::sync::Arc;

use loom::thread;
use xworkq::{JobPool, WorkQueue};

struct World {
    pools: [JobPool<u32>; 2],
    queues: [WorkQueue<Vec<u32>>; 2],
}

impl World {
    /// Whether the job was accepted.
    fn submit(&self, queue: usize, pool: usize, job: u32) -> bool {
        self.queues[queue].submit(&self.pools[pool], job, Vec::push).is_ok()
    }
}

/// Runs each body on a thread, then gives `check` their results and the jobs each queue ran.
fn race<const N: usize>(
    capacity: usize,
    bodies: [fn(&World) -> bool; N],
    check: fn([bool; N], [Vec<u32>; 2]),
) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(3);
    builder.check(move || {
        let world = Arc::new(World {
            pools: [JobPool::new(capacity), JobPool::new(1)],
            queues: Default::default(),
        });
        let threads = bodies.map(|body| {
            let world = Arc::clone(&world);
            thread::spawn(move || body(&world))
        });
        let results = threads.map(|thread| thread.join().unwrap());
        let world = Arc::into_inner(world).unwrap();
        check(results, world.queues.map(WorkQueue::into_inner));
    });
}

#[test]
fn a_job_that_arrives_as_the_runner_leaves_is_not_stranded() {
    race(
        1,
        [|world| world.submit(0, 0, 1), |world| world.submit(0, 0, 2)],
        |accepted, [ran, _]| {
            assert_eq!(accepted, [true; 2]);
            assert!(matches!(ran[..], [1, 2] | [2, 1]));
        },
    );
}

#[test]
fn one_threads_jobs_keep_their_order() {
    race(
        2,
        [|world| world.submit(0, 0, 1) && world.submit(0, 0, 2), |world| world.submit(0, 0, 3)],
        |_, [ran, _]| assert!(matches!(ran[..], [3, 1, 2] | [1, 3, 2] | [1, 2, 3])),
    );
}

#[test]
fn two_losers_both_get_their_jobs_run() {
    race(
        2,
        [
            |world| world.submit(0, 0, 1),
            |world| world.submit(0, 0, 2),
            |world| world.submit(0, 0, 3),
        ],
        |_, [mut ran, _]| {
            ran.sort_unstable();
            assert_eq!(ran, [1, 2, 3]);
        },
    );
}

#[test]
fn a_job_from_a_second_pool_runs_or_is_handed_back() {
    race(
        1,
        [|world| world.submit(0, 0, 1), |world| world.submit(0, 1, 2)],
        |accepted, [ran, _]| assert_eq!(accepted, [ran.contains(&1), ran.contains(&2)]),
    );
}

#[test]
fn two_queues_can_pass_one_slot_between_them() {
    /// Submits a job that submits `job` to its own queue, and so needs the slot.
    fn nested(world: &World, queue: usize, job: u32) -> bool {
        let mut accepted = false;
        let outcome = world.queues[queue].submit(&world.pools[0], 0, |ran, next| match next {
            0 => accepted = world.submit(queue, 0, job),
            _ => ran.push(next),
        });
        outcome.unwrap();
        accepted
    }
    race(1, [|world| nested(world, 0, 1), |world| nested(world, 1, 2)], |accepted, ran| {
        assert!(accepted.contains(&true));
        assert_eq!(ran[0], Vec::from_iter(accepted[0].then_some(1)));
        assert_eq!(ran[1], Vec::from_iter(accepted[1].then_some(2)));
    });
}
