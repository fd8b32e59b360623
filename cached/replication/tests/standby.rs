//! The standby against a map of sectors. It is killed, and its promotions fail, at any step. The one
//! that succeeds must leave the store with exactly the sectors that were written and not forgotten.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use proptest::prelude::*;
use records::Capacity;
use replication::{PromotionAction, Standby, StandbyOptions, StoreRequest};
use xseg::payload::{Extents, Lease};
use xseg::view::{Forget, Join, SessionWrite, WriteExtents};
use xseg::{Data, Epoch, Fault, Header, Namespace, ObjectName, Op, Outcome, SessionId, VolumeId};

const STORE: u64 = 42;
const VOLUME: VolumeId = VolumeId::new(1).unwrap();
const SESSION: SessionId = SessionId::new(2).unwrap();
const PRIMARYS_EPOCH: u64 = 5;
const STANDBYS_EPOCH: u64 = 6;

/// The byte that fills each sector, by object and sector.
type Sectors = BTreeMap<(u8, u32), u8>;

#[derive(Clone, Copy, Debug)]
enum Step {
    Write { object: u8, first: u32, count: u32, fill: u8 },
    Forget { object: u8, first: u32, count: u32 },
    Kill,
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let range = || (0..3_u8, 0..40_u32, 1..12_u32);
    let step = prop_oneof![
        6 => (range(), any::<u8>())
            .prop_map(|((object, first, count), fill)| Step::Write { object, first, count, fill }),
        3 => range().prop_map(|(object, first, count)| Step::Forget { object, first, count }),
        1 => Just(Step::Kill),
    ];
    prop::collection::vec(step, 0..40)
}

struct World {
    path: PathBuf,
    standby: Option<Standby>,
    stored: Sectors,
    /// What the store answers to a request for the lease, and who it says holds it.
    lease: (Outcome, &'static str),
    now: Instant,
}

impl World {
    fn new(path: PathBuf) -> Self {
        let (stored, lease, now) = (Sectors::new(), (Ok(STANDBYS_EPOCH), ""), Instant::now());
        let mut world = Self { path, standby: None, stored, lease, now };
        world.restart();
        assert_eq!(world.join(SESSION), Some(Ok(1)));
        world
    }

    fn restart(&mut self) {
        self.standby = None;
        let options = StandbyOptions {
            capacity: Capacity::new(2048, 64, 4).unwrap(),
            store: STORE,
            holder: "standby".into(),
            write_bytes: 4096,
            incarnation: NonZeroU32::MIN,
        };
        self.standby = Some(Standby::open(&self.path, options, self.now).unwrap());
    }

    fn standby(&mut self) -> &mut Standby {
        self.standby.as_mut().unwrap()
    }

    fn ask(&mut self, header: Header, object: u8, buffer: &mut [u8]) -> Option<Outcome> {
        let (name, now) = (ObjectName::new(Namespace::DATA, &[object]).unwrap(), self.now);
        self.standby().handle_request(header, &name, Data::from_slice(buffer), now)
    }

    fn join(&mut self, session: SessionId) -> Option<Outcome> {
        self.ask(Join::new(STORE, VOLUME, Epoch::new(PRIMARYS_EPOCH), session).header(), 0, &mut [])
    }

    fn write(&mut self, object: u8, first: u32, count: u32, fill: u8) -> Option<Outcome> {
        let write = SessionWrite::new(VOLUME, SESSION, u64::from(first) * 512, count * 512);
        self.ask(write.header(), object, &mut vec![fill; count as usize * 512])
    }

    /// Has the store serve the request, or fail it, and gives the standby the reply.
    fn serve(&mut self, request: &StoreRequest, fails: bool) {
        let buffer = &mut vec![0; request.buffer_bytes()];
        let buffer = Data::from_slice(buffer);
        let (header, name) = self.standby().prepare(request, buffer);
        let outcome = match (header.op, WriteExtents::of(header)) {
            _ if fails => Err(Fault::Io),
            (Op::Acquire, _) => {
                assert_eq!(Lease(buffer).session().1, SESSION.get());
                Lease(buffer).set_current_holder(self.lease.1.as_bytes());
                self.lease.0
            }
            (_, Some(write)) => {
                assert_eq!((header.volume_id(), header.epoch), (Some(VOLUME), STANDBYS_EPOCH));
                for (offset, data) in Extents::new(buffer, write.count()).map(Result::unwrap) {
                    for at in (0..data.len()).step_by(512) {
                        let sector: [u8; 512] = data.slice(at..).read_array();
                        assert_eq!(sector, [sector[0]; 512]);
                        let number = (offset as u32 + at as u32) / 512;
                        self.stored.insert((name.as_bytes()[0], number), sector[0]);
                    }
                }
                Ok(0)
            }
            _ => Ok(0),
        };
        let now = self.now;
        self.standby().handle_reply(request.session(), (header, buffer), outcome, now);
    }

    /// Promotes the volume. At its request number `fault.0` the store fails, or, with `fault.1`, the
    /// standby is killed, and then there is no answer.
    fn promote(&mut self, fault: Option<(usize, bool)>) -> Option<Outcome> {
        if let Some(refusal) =
            self.ask(Header::new(Op::Promote).under(Some(VOLUME), None), 0, &mut [])
        {
            return Some(refusal);
        }
        for number in 0..1000 {
            match self.standby().poll_promotion().expect("no request is out") {
                PromotionAction::Finish(outcome) => return Some(outcome),
                PromotionAction::Send(_) if fault == Some((number, true)) => {
                    self.restart();
                    return None;
                }
                PromotionAction::Send(request) => {
                    self.serve(&request, fault == Some((number, false)))
                }
            }
        }
        panic!("the promotion never ends");
    }
}

proptest! {
    #[test]
    fn a_promotion_stores_exactly_what_was_written_and_not_forgotten(
        steps in steps(),
        faults in prop::collection::vec((0..8_usize, any::<bool>()), 0..4),
    ) {
        let run_dir = tempfile::tempdir().unwrap();
        let (mut world, mut held) = (World::new(run_dir.path().join("pool")), Sectors::new());
        for step in steps {
            match step {
                Step::Write { object, first, count, fill } => {
                    prop_assert_eq!(world.write(object, first, count, fill), Some(Ok(0)));
                    held.extend((first..first + count).map(|sector| ((object, sector), fill)));
                }
                Step::Forget { object, first, count } => {
                    let mut table = [0; Extents::ENTRY_BYTES];
                    Extents::describe(Data::from_slice(&mut table), 0, first * 512, count * 512);
                    let forget = Forget::new(VOLUME, SESSION, table.len() as u32).header();
                    prop_assert_eq!(world.ask(forget, object, &mut table), Some(Ok(0)));
                    (first..first + count).for_each(|sector| _ = held.remove(&(object, sector)));
                }
                Step::Kill => world.restart(),
            }
        }

        let mut attempts = faults.into_iter().map(Some).chain([None]);
        let stored_bytes = attempts.find_map(|fault| world.promote(fault)?.ok());
        prop_assert_eq!(stored_bytes, Some(held.len() as u64 * 512));
        prop_assert_eq!(&world.stored, &held);
        prop_assert_eq!(world.standby().pool().counts().claimed(), 0);
        prop_assert_eq!(world.promote(None), Some(Err(Fault::NotFound)));
    }
}

#[test]
fn a_standby_that_has_taken_the_lease_refuses_its_primary_even_after_a_kill() {
    let run_dir = tempfile::tempdir().unwrap();
    let mut world = World::new(run_dir.path().join("pool"));
    assert_eq!(world.promote(Some((1, true))), None);
    assert_eq!(world.write(0, 0, 1, 7), Some(Err(Fault::Fenced)));
    assert_eq!(world.join(SessionId::new(4).unwrap()), Some(Err(Fault::Fenced)));
}

#[test]
fn a_silent_session_that_the_lease_no_longer_names_loses_its_data() {
    for (holder, refusal) in [("the primary", Fault::Conflict), ("", Fault::NotFound)] {
        let run_dir = tempfile::tempdir().unwrap();
        let mut world = World::new(run_dir.path().join("pool"));
        assert_eq!(world.write(0, 0, 1, 7), Some(Ok(0)));
        world.lease = (Err(Fault::Conflict), holder);
        let due = world.standby().deadline().unwrap();
        assert!(world.standby().poll_check(due - Duration::from_millis(1)).is_none());
        let check = world.standby().poll_check(due).unwrap();
        world.serve(&check, false);
        assert_eq!(world.standby().pool().counts().claimed(), 0);
        assert_eq!(world.promote(None), Some(Err(refusal)));
    }
}
