//! Mirroring allocates nothing, at either end.

use conformance::{Call, name, noise};
use fastrand::Rng;
use xseg::Op;

use crate::rig::Rig;

#[test]
fn mirrored_writes_allocate_nothing() {
    let (rng, mut config) = (&mut Rng::with_seed(0), cached::Config::default());
    (config.cache_size, config.max_objects) = (256 << 10, Some(8));
    config.mirror = Some("standby".into());
    let mut rig = Rig::new(rng);
    rig.open_standby(&config).unwrap();
    rig.open_cache(&config).unwrap();
    let grant = rig.acquire(1);
    let is_mirrored = |rig: &mut Rig| {
        let volumes = rig.report().volumes;
        volumes.iter().any(|volume| volume.mirrored)
    };
    assert!(rig.step_until(is_mirrored));
    let held = |rig: &Rig| rig.standby.as_ref().unwrap().report().standby_for[0].dirty_bytes;

    let (before, mut most_held) = (rig.allocations, 0);
    for _ in 0..200 {
        let write = |_| {
            let (object, bytes) = (name([rng.u8(..12)]), noise(0, rng.usize(1..20_000)));
            ("cached", Call::write(&object, rng.usize(..100_000), &bytes).under(grant))
        };
        let writes: Vec<_> = (0..8).map(write).collect();
        assert_eq!(rig.call_all(&writes), [Ok(0); 8]);
        most_held = most_held.max(held(&rig));
    }
    assert_eq!(rig.call("cached", Call::bare(Op::Flush).under(grant)), Ok(0));
    assert!(is_mirrored(&mut rig) && most_held > 0 && held(&rig) == 0);
    assert_eq!(rig.allocations - before, 0);
}
