//! Work queues against a plain model, under real threads, and when they are misused.
#![cfg(not(archip_loom))]

use std::cell::RefCell;
use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::thread;

use proptest::collection::vec;
use proptest::prelude::*;
use xworkq::{Full, JobPool, Outcome, WorkQueue};

const QUEUES: usize = 3;

/// A job that submits further jobs when it runs.
#[derive(Clone, Debug, PartialEq)]
struct Job {
    id: u32,
    queue: usize,
    children: Vec<Job>,
}

fn jobs() -> impl Strategy<Value = Vec<Job>> {
    fn job(children: impl Strategy<Value = Vec<Job>>) -> impl Strategy<Value = Job> {
        (any::<u32>(), 0..QUEUES, children).prop_map(|(id, queue, children)| Job {
            id,
            queue,
            children,
        })
    }
    let tree = job(Just(vec![])).prop_recursive(4, 60, 5, |inner| job(vec(inner, 0..6)));
    vec(tree, 0..6)
}

/// Each job's id, and how its submission ended.
type Outcomes = Vec<(u32, Option<Outcome>)>;

#[derive(Default)]
struct Model<'a> {
    free: usize,
    /// `None` while a queue is idle.
    waiting: [Option<VecDeque<&'a Job>>; QUEUES],
    ran: [Vec<u32>; QUEUES],
    outcomes: Outcomes,
}

impl<'a> Model<'a> {
    fn submit(&mut self, job: &'a Job) {
        let outcome = match &mut self.waiting[job.queue] {
            Some(_) if self.free == 0 => None,
            Some(waiting) => {
                self.free -= 1;
                waiting.push_back(job);
                Some(Outcome::Queued)
            }
            idle => {
                *idle = Some(VecDeque::new());
                self.run(job);
                while let Some(next) = self.waiting[job.queue].as_mut().unwrap().pop_front() {
                    self.free += 1;
                    self.run(next);
                }
                self.waiting[job.queue] = None;
                Some(Outcome::Ran)
            }
        };
        self.outcomes.push((job.id, outcome));
    }

    fn run(&mut self, job: &'a Job) {
        self.ran[job.queue].push(job.id);
        job.children.iter().for_each(|child| self.submit(child));
    }
}

struct Real<'a> {
    pool: JobPool<&'a Job>,
    queues: [WorkQueue<Vec<u32>>; QUEUES],
    outcomes: RefCell<Outcomes>,
}

impl<'a> Real<'a> {
    fn submit(&self, job: &'a Job) {
        let result = self.queues[job.queue].submit(&self.pool, job, |ran, job| {
            ran.push(job.id);
            job.children.iter().for_each(|child| self.submit(child));
        });
        let outcome = result.map_err(|Full(back)| assert_eq!(back, job)).ok();
        self.outcomes.borrow_mut().push((job.id, outcome));
    }
}

proptest! {
    #[test]
    fn nested_submissions_match_model(capacity in 0..6_usize, jobs in jobs()) {
        prop_assert_eq!(JobPool::<u8>::new(capacity).capacity(), capacity);
        let mut model = Model { free: capacity, ..Model::default() };
        let real = Real {
            pool: JobPool::new(capacity),
            queues: Default::default(),
            outcomes: RefCell::default(),
        };
        for job in &jobs {
            model.submit(job);
            real.submit(job);
        }
        prop_assert_eq!(real.outcomes.into_inner(), model.outcomes);
        prop_assert_eq!(real.queues.map(WorkQueue::into_inner), model.ran);
    }
}

#[test]
fn threads_that_share_a_small_pool_lose_and_reorder_nothing() {
    const THREADS: usize = 4;
    const EACH: usize = 20_000;
    let pool = JobPool::new(8);
    let mut queues: [WorkQueue<[usize; THREADS]>; 2] = Default::default();
    thread::scope(|scope| {
        for id in 0..THREADS {
            let (pool, queues) = (&pool, &queues);
            scope.spawn(move || {
                let run = |next: &mut [usize; THREADS], (id, turn): (usize, usize)| {
                    assert_eq!(next[id], turn);
                    next[id] += 1;
                };
                for turn in 0..EACH {
                    for queue in queues {
                        while queue.submit(pool, (id, turn), run).is_err() {
                            thread::yield_now();
                        }
                    }
                }
            });
        }
    });
    for queue in &mut queues {
        assert_eq!(*queue.get_mut(), [EACH; THREADS]);
    }
}

#[test]
fn a_job_from_a_second_pool_is_handed_back_while_the_queue_is_busy() {
    let (numbers, words) = (JobPool::new(1), JobPool::new(1));
    let queue = WorkQueue::new(Vec::new());
    let submit_word = |word| queue.submit(&words, word, |log, word: &str| log.push(word.into()));

    let outcome = queue.submit(&numbers, 1, |log, number: u32| {
        assert_eq!(submit_word("refused"), Err(Full("refused")));
        log.push(number.to_string());
    });
    assert_eq!(outcome, Ok(Outcome::Ran));
    assert_eq!(format!("{words:?}"), "JobPool { free: 1, capacity: 1 }");
    assert_eq!(submit_word("taken"), Ok(Outcome::Ran));
    assert_eq!(queue.into_inner(), ["1", "taken"]);
}

#[test]
fn panics_strand_no_job_and_the_first_one_reaches_the_runner() {
    let pool = JobPool::new(3);
    let queue = WorkQueue::new(Vec::new());
    let token = Rc::new(());
    let run = |log: &mut Vec<u32>, (job, _): (u32, Rc<()>)| {
        log.push(job);
        if job == 0 {
            for next in 1..=3 {
                let outcome = queue.submit(&pool, (next, token.clone()), |_, _| {});
                assert_eq!(outcome, Ok(Outcome::Queued));
            }
        }
        if job.is_multiple_of(2) {
            std::panic::panic_any(job);
        }
    };

    // The second round needs the queue idle and every slot free again.
    for _ in 0..2 {
        let submit = AssertUnwindSafe(|| queue.submit(&pool, (0, token.clone()), run));
        assert_eq!(catch_unwind(submit).unwrap_err().downcast_ref(), Some(&0_u32));
    }
    assert_eq!(Rc::strong_count(&token), 1);
    assert_eq!(queue.into_inner(), [0, 1, 2, 3, 0, 1, 2, 3]);
}
