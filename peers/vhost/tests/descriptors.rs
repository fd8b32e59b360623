//! A server whose clients have taken every descriptor. The count is the whole process's, so this
//! test is alone.
#![allow(dead_code, reason = "it uses a part of the gateway tests' modules")]

#[path = "gateway/front_end.rs"]
mod front_end;
#[path = "gateway/server.rs"]
mod server;

use conformance::wait_until;
use runtime::ClientDescriptors;
use vhost_user::VhostBackend;

use self::front_end::{Guest, QUEUES};
use self::server::Server;

#[test]
fn a_paused_guest_keeps_the_descriptors_that_it_needs_to_resume() {
    let server = Server::start();
    let mut guest = Guest::connect(&server.socket("disk"));
    // With these queues, the guest has more than its socket keeps in reserve.
    let call = vmm_sys_util::eventfd::EventFd::new(0).unwrap();
    (QUEUES..64).for_each(|queue| guest.front.set_vring_call(queue, &call).unwrap());
    guest.write(0, &[1; 512]);
    (0..QUEUES).for_each(|queue| _ = guest.front.get_vring_base(queue).unwrap());
    // The server has counted the descriptors again by the time that it answers this.
    guest.front.get_features().unwrap();

    let (mut others, mut taken) = (ClientDescriptors::default(), 0);
    for bit in (0..32).rev() {
        if others.resize(taken + (1 << bit)) {
            taken += 1 << bit;
        }
    }
    guest.start_rings();
    guest.expect(0, &[1; 512]);
}
