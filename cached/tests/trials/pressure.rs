//! Writers near a dirty limit, while the store has paused.

use std::time::Duration;

use conformance::{Call, name};
use xseg::Op;

use crate::rig::Rig;

const LIMIT_BYTES: usize = 12 << 20;
const WRITE_BYTES: usize = 256 << 10;

/// Makes dirty all that the limit allows, and checks that only the last writes are held back.
fn approach_the_limit(cache_bytes: u64, own_limit_bytes: usize) {
    let mut rig = Rig::with_cache(cache_bytes);
    let grant = rig.acquire(1);
    let configure = Call::bare(Op::Configure).arg(own_limit_bytes as u64).under(grant);
    assert_eq!(rig.call("cached", configure), Ok(0));
    rig.blocker.is_paused = true;
    let waits = Vec::from_iter((0..LIMIT_BYTES / WRITE_BYTES).map(|number| {
        let (write, start) =
            (Call::write(&name(number.to_string()), 0, &[7; WRITE_BYTES]), rig.now);
        assert_eq!(rig.call("cached", write.under(grant)), Ok(0));
        rig.now - start
    }));
    let (early, late) = waits.split_at(waits.len() * 7 / 8);
    assert!(early.iter().all(|&wait| wait < Duration::from_millis(1)), "{early:?}");
    assert!(late.is_sorted() && late[late.len() - 1] > Duration::from_millis(10), "{late:?}");
}

#[test]
fn writers_slow_down_by_degrees_before_the_caches_limit() {
    approach_the_limit(LIMIT_BYTES as u64 * 4 / 3, 0);
}

#[test]
fn writers_slow_down_by_degrees_before_their_volumes_limit() {
    approach_the_limit(LIMIT_BYTES as u64 * 4, LIMIT_BYTES);
}
