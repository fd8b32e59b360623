//! Running every job though one of them panics, so that the queue never stays busy.

#[cfg(feature = "std")]
pub(crate) use catching as run_each;
#[cfg(not(feature = "std"))]
pub(crate) use unwinding as run_each;

/// Holds the first panic back until all jobs have run.
#[cfg(feature = "std")]
#[inline]
pub(crate) fn catching<J>(jobs: impl Iterator<Item = J>, mut run: impl FnMut(J)) {
    use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

    let mut first_panic = None;
    for job in jobs {
        if let Err(payload) = catch_unwind(AssertUnwindSafe(|| run(job))) {
            match first_panic {
                None => first_panic = Some(payload),
                // A payload's destructor may panic in its turn, and so may that panic's payload's.
                Some(_) => std::mem::forget(catch_unwind(AssertUnwindSafe(|| drop(payload)))),
            }
        }
    }
    if let Some(payload) = first_panic {
        resume_unwind(payload);
    }
}

/// Runs the remaining jobs while a panic unwinds, since catching it takes `std`.
#[cfg(any(test, not(feature = "std")))]
#[inline]
pub(crate) fn unwinding<J>(jobs: impl Iterator<Item = J>, run: impl FnMut(J)) {
    struct Remaining<I: Iterator, F: FnMut(I::Item)>(core::iter::Fuse<I>, F);

    impl<I: Iterator, F: FnMut(I::Item)> Drop for Remaining<I, F> {
        fn drop(&mut self) {
            self.0.by_ref().for_each(&mut self.1);
        }
    }

    let mut remaining = Remaining(jobs.fuse(), run);
    remaining.0.by_ref().for_each(&mut remaining.1);
}

#[test]
fn without_std_the_jobs_after_a_panic_run_too() {
    let mut ran = Vec::new();
    let run = |job| if job == 2 { panic!("a bug") } else { ran.push(job) };
    let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| unwinding(1..5, run)));
    assert!(result.is_err() && ran == [1, 3, 4]);
}

#[cfg(feature = "std")]
#[test]
fn a_payload_that_panics_when_it_is_dropped_stops_no_job() {
    use std::panic::{AssertUnwindSafe, catch_unwind, panic_any};

    struct Bomb;

    impl Drop for Bomb {
        fn drop(&mut self) {
            panic_any(Bomb);
        }
    }

    let mut ran = Vec::new();
    let run = |job| match job {
        1 => panic_any(job),
        2 => panic_any(Bomb),
        _ => ran.push(job),
    };
    let payload = catch_unwind(AssertUnwindSafe(|| catching(1..5, run))).err();
    let first =
        std::mem::ManuallyDrop::new(payload).as_ref().and_then(|it| it.downcast_ref().copied());
    assert_eq!((first, ran), (Some(1), vec![3, 4]));
}
