//! Several threads append records to a few logs, and none of them waits for a log that is busy.
//!
//! Each record gets the next number of its log, and each thread's records keep their order.

use std::thread;

use xworkq::{Full, Handler, JobPool, JobQueue};

const LOGS: usize = 3;
const THREADS: usize = 4;
const RECORDS_PER_THREAD: usize = 3000;

#[derive(Default)]
struct Log {
    /// The thread and its own count, for each record.
    records: Vec<(usize, usize)>,
    /// How many records had been appended at the last sync.
    synced: usize,
}

enum Job {
    Append { thread: usize, count: usize },
    Sync,
}

impl Handler for Log {
    type Job = Job;

    fn run(&mut self, job: Job) {
        match job {
            Job::Append { thread, count } => self.records.push((thread, count)),
            Job::Sync => self.synced = self.records.len(),
        }
    }
}

/// A full pool is back-pressure: the threads are ahead of the one that runs the log.
fn submit(log: &JobQueue<Log>, pool: &JobPool<Job>, mut job: Job) {
    while let Err(Full(returned)) = log.submit(pool, job) {
        job = returned;
        thread::yield_now();
    }
}

fn main() {
    let (logs, pool) = (<[JobQueue<Log>; LOGS]>::default(), JobPool::new(64));
    thread::scope(|scope| {
        for thread in 0..THREADS {
            let (logs, pool) = (&logs, &pool);
            scope.spawn(move || {
                for count in 0..RECORDS_PER_THREAD {
                    submit(&logs[count % LOGS], pool, Job::Append { thread, count });
                }
                logs.iter().for_each(|log| submit(log, pool, Job::Sync));
            });
        }
    });

    for (number, log) in logs.map(JobQueue::into_inner).iter().enumerate() {
        assert_eq!(log.synced, THREADS * RECORDS_PER_THREAD / LOGS);
        for thread in 0..THREADS {
            assert!(log.records.iter().filter(|record| record.0 == thread).is_sorted());
        }
        println!("log {number} has {} records", log.synced);
    }
}
