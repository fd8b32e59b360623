//! Nothing allocates once a pool is created or opened.
#![cfg(not(archip_loom))]

mod common;

use bucketpool::{Geometry, MAX_POSITIONS, Pool, Sectors, State};
use common::{TAG, reopen, scratch};

fn allocations_in_use(pool: &Pool) -> u64 {
    let counted = allocation_counter::measure(|| {
        pool.prefault();
        for start in (0..MAX_POSITIONS - 300).step_by(9973) {
            let mut owner = pool.claim_owner(&start.to_le_bytes(), 0).unwrap();
            assert!(pool.claim_owner(b"one too many", 0).is_none());
            assert_eq!(owner.claim(start..start + 300), start + 200);
            owner.set_note(owner.label(&mut [0; _]).len() as u64);
            owner.for_each_mut(0..MAX_POSITIONS, |_, mut bucket| {
                bucket.begin_load(Sectors(0b1101));
                bucket.fill(Sectors(0b0101), |_, bytes| bytes.fill(1));
                bucket.invalidate(Sectors(0b1000));
                bucket.write(100..1024, |_, bytes| bytes.fill(2));
                bucket.begin_write_back();
            });
            owner.get_mut(start).unwrap().end_write_back(true);
            assert!(owner.iter(0..MAX_POSITIONS).all(|(_, bucket)| bucket.data()[100] == 2));
            assert_eq!(owner.release_if(0..MAX_POSITIONS, |it| it.state() == State::Valid), 1);
            assert_eq!((pool.free_buckets(), pool.counts().unstored()), (1, 199));
            owner.release();
        }
    });
    counted.count_total
}

#[test]
fn no_operation_allocates() {
    let (_directory, path) = scratch();
    let geometry = Geometry::new(4096, 200, 1).unwrap();
    assert_eq!(allocations_in_use(&Pool::anonymous(geometry).unwrap()), 0);
    assert_eq!(allocations_in_use(&Pool::create(&path, geometry, TAG).unwrap()), 0);
    assert_eq!(allocations_in_use(&reopen(&path).0), 0);
}
