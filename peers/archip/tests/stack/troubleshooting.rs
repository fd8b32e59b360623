//! `Server::wait_for_problem` looks each problem up in `docs/troubleshooting.md`. This tests that
//! the look-up can fail.

use crate::support::troubleshooting::explains;

#[test]
fn only_a_problem_with_an_entry_and_a_listed_reason_is_explained() {
    let failure =
        |reason| format!("write-back fails: {reason}; 4 KiB of dirty data stays, and is retried");
    assert!(explains(&failure("the store is full")));
    assert!(!explains(&failure("the store is on fire")));
    assert!(explains("the store has left a request unanswered for 12 s"));
    assert!(!explains("the store has left a request unanswered for 12 s, again"));
    assert!(!explains("the store is on fire"));
}
