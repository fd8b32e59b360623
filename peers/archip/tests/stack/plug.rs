//! A cache that steps in and out while a client works.

use crate::support::{Load, Server};
use crate::{DISK_BYTES, TIGHT};

#[test]
fn a_cache_plugs_in_and_out_under_load() {
    let server = Server::start(&[&TIGHT[..], &["--no-cache"]].concat());
    let mut load = Load::new(1, DISK_BYTES);
    let survived = load.beside(server.connect("disk"), |requests| {
        for round in 0..6 {
            requests(50);
            let plug =
                || server.peer("cached", &[&TIGHT[2..], &["--plug", "--threads", "2"]].concat());
            let mut cache = plug();
            requests(200);
            assert!(server.cache().traffic.writes > 0, "traffic flows through the cache");
            if round % 2 == 1 {
                // Nothing may flow around it now, or the load would read stale data.
                cache.kill();
                server.wait_for_problem("no peer serves port cached");
                cache = plug();
                requests(50);
            }
            cache.terminate().success();
            assert!(server.status().cache.is_none());
        }
    });
    survived.unwrap();
    load.verify(&mut server.connect("disk"));
}
