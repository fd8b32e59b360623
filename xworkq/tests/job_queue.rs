//! A job means the same, whichever thread runs it.
#![cfg(not(archip_loom))]

use std::sync::Barrier;
use std::thread;

use xworkq::{Full, Handler, JobPool, JobQueue, Outcome};

struct Account<'a> {
    balance: i64,
    /// A deposit passes it twice, and so keeps the queue busy for as long as the test likes.
    barrier: &'a Barrier,
}

enum Transfer {
    Deposit(i64),
    Withdraw(i64),
}

impl Handler for Account<'_> {
    type Job = Transfer;

    fn run(&mut self, transfer: Transfer) {
        match transfer {
            Transfer::Deposit(amount) => {
                self.barrier.wait();
                self.barrier.wait();
                self.balance += amount;
            }
            Transfer::Withdraw(amount) => self.balance -= amount,
        }
    }
}

#[test]
fn a_withdrawal_that_a_depositor_runs_is_a_withdrawal() {
    let (barrier, pool) = (&Barrier::new(2), JobPool::new(1));
    let mut account = JobQueue::from(Account { balance: 0, barrier });
    let (outcome, while_busy) = thread::scope(|scope| {
        scope.spawn(|| account.submit(&pool, Transfer::Deposit(100)).unwrap());
        barrier.wait();
        let outcome = account.submit(&pool, Transfer::Withdraw(30)).ok();
        let while_busy = format!("{account:?} {pool:?}");
        barrier.wait();
        (outcome, while_busy)
    });
    assert_eq!((outcome, account.get_mut().balance), (Some(Outcome::Queued), 70));
    assert_eq!(
        while_busy,
        "JobQueue(WorkQueue { busy: true, .. }) JobPool { free: 0, capacity: 1 }"
    );
}

#[test]
fn a_job_that_is_handed_back_says_why() {
    assert!(format!("{0:?}: {0}", Full(1)).starts_with("Full(..): the work queue is busy"));
}
