//! The primary's state machine against a model of the engine, the store and the standby. Messages are
//! delayed and fail, the standby loses its memory, and the primary is killed.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use engine::{Action, CacheView, CopyState, Event, Message, SecondCopy};
use proptest::prelude::*;
use records::{Capacity, Recovered, Role};
use replication::{Mirror, MirrorOptions};
use xseg::payload::CacheToken;
use xseg::view::Join;
use xseg::{Epoch, Fault, SessionId, VolumeId};

const VOLUMES: usize = 2;
const TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug)]
enum Delivery {
    Succeeds,
    Fails,
    /// The message takes effect, but its sender is told that it failed.
    FailsAfterEffect,
}

#[derive(Clone, Copy, Debug)]
enum Step {
    Write(usize),
    WriteBack(usize),
    /// Asks for a new lease, which is granted if the volume has no session.
    RenewLease(usize),
    /// Delivers the oldest or the newest message.
    Deliver {
        newest: bool,
        how: Delivery,
    },
    Sleep(Duration),
    SetShortOfRequests(bool),
    StandbyLosesItsMemory,
    Kill,
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let how = prop_oneof![
        12 => Just(Delivery::Succeeds),
        1 => Just(Delivery::Fails),
        1 => Just(Delivery::FailsAfterEffect),
    ];
    let step = prop_oneof![
        8 => (0..VOLUMES).prop_map(Step::Write),
        4 => (0..VOLUMES).prop_map(Step::WriteBack),
        1 => (0..VOLUMES).prop_map(Step::RenewLease),
        16 => (any::<bool>(), how).prop_map(|(newest, how)| Step::Deliver { newest, how }),
        4 => (0..3500_u64).prop_map(|millis| Step::Sleep(Duration::from_millis(millis))),
        1 => prop::bool::weighted(0.3).prop_map(Step::SetShortOfRequests),
        1 => Just(Step::StandbyLosesItsMemory),
        1 => Just(Step::Kill),
    ];
    prop::collection::vec(step, 0..200)
}

#[derive(Clone, Copy, Debug)]
struct Volume {
    state: CopyState,
    epoch: Epoch,
    /// The session that has acknowledged writes which the store lacks.
    dirty_under: Option<SessionId>,
    /// The session that the store's lease names, and the one that the standby follows.
    in_lease: Option<SessionId>,
    at_standby: Option<SessionId>,
}

struct Cache {
    volumes: [Volume; VOLUMES],
    is_stopping: bool,
}

fn id(index: usize) -> VolumeId {
    VolumeId::new(index as u64 + 1).unwrap()
}

fn index(volume: VolumeId) -> usize {
    volume.get() as usize - 1
}

impl CacheView for Cache {
    fn is_stopping(&self) -> bool {
        self.is_stopping
    }

    fn is_clean(&self, volume: VolumeId) -> bool {
        self.volumes[index(volume)].dirty_under.is_none()
    }

    fn is_fenced(&self, _: VolumeId, _: Epoch) -> bool {
        false
    }
}

struct World {
    path: PathBuf,
    mirror: Option<Mirror>,
    cache: Cache,
    messages: Vec<Message>,
    is_short_of_requests: bool,
    standby_incarnation: u64,
    starts: u64,
    now: Instant,
}

impl World {
    fn new(path: PathBuf) -> Self {
        let (state, epoch) = (CopyState::Absent, Epoch::new(1).unwrap());
        let volume = Volume { state, epoch, dirty_under: None, in_lease: None, at_standby: None };
        let mut world = Self {
            path,
            mirror: None,
            cache: Cache { volumes: [volume; VOLUMES], is_stopping: false },
            messages: Vec::new(),
            is_short_of_requests: false,
            standby_incarnation: 1,
            starts: 0,
            now: Instant::now(),
        };
        world.restart();
        world
    }

    fn restart(&mut self) {
        self.mirror = None;
        // A successor starts only when all that the killed process sent has been served.
        for message in std::mem::take(&mut self.messages) {
            self.take_effect(message);
        }
        let capacity = Capacity::new(4096, 1, 1).unwrap();
        let Recovered { pool, sessions, .. } =
            Recovered::open(&self.path, capacity, 1, Role::Cache).unwrap();
        for (index, volume) in self.cache.volumes.iter_mut().enumerate() {
            let has_record = sessions.iter().any(|session| session.volume() == id(index));
            volume.state = if has_record { CopyState::Draining } else { CopyState::Absent };
        }
        self.starts += 1;
        let options = MirrorOptions {
            has_standby: true,
            timeout: TIMEOUT,
            store: 1,
            max_sessions: VOLUMES,
            random: self.starts << 16,
        };
        self.mirror = Mirror::new(options, &pool, CacheToken::new(2, 0), sessions);
    }

    fn mirror(&mut self) -> &mut Mirror {
        self.mirror.as_mut().unwrap()
    }

    fn notify(&mut self, event: Event) {
        let now = self.now;
        self.mirror().handle(event, now);
        self.poll();
    }

    fn poll(&mut self) {
        let mirror = self.mirror.as_mut().unwrap();
        for _ in 0..100 {
            match mirror.poll(self.now, &self.cache) {
                Some(Action::SetState(volume, state)) => {
                    let volume = &mut self.cache.volumes[index(volume)];
                    assert_ne!(std::mem::replace(&mut volume.state, state), CopyState::Absent);
                }
                Some(Action::Send(_)) if self.is_short_of_requests => {}
                Some(Action::Send(message)) => {
                    self.messages.push(message);
                    mirror.handle(Event::Sent(message), self.now);
                }
                Some(Action::Fence(..)) => panic!("the store has fenced nothing"),
                None => return assert!(mirror.deadline() > Some(self.now), "the timer spins"),
            }
        }
        panic!("the mirror never runs out of actions");
    }

    fn take_effect(&mut self, message: Message) {
        match message {
            Message::Call(header) => {
                if let Some(volume) = header.volume_id() {
                    self.cache.volumes[index(volume)].at_standby =
                        Join::of(header).unwrap().session();
                }
            }
            Message::Register(volume, epoch, session) => {
                let volume = &mut self.cache.volumes[index(volume)];
                assert_eq!(epoch, volume.epoch, "a lease changes only when it has no session");
                volume.in_lease = session;
            }
        }
    }

    fn deliver(&mut self, position: usize, how: Delivery) {
        let message = self.messages.remove(position);
        if !matches!(how, Delivery::Fails) {
            self.take_effect(message);
        }
        let succeeds = matches!(how, Delivery::Succeeds);
        let outcome = if succeeds { Ok(self.standby_incarnation) } else { Err(Fault::Unreachable) };
        self.notify(match message {
            Message::Call(header) => Event::CallAnswered(header, outcome),
            Message::Register(volume, _, named) => {
                Event::RegistrationAnswered(volume, named, outcome)
            }
        });
    }

    fn write(&mut self, index: usize) {
        let volume = &mut self.cache.volumes[index];
        match volume.state {
            CopyState::Active { session, .. } => {
                volume.dirty_under = Some(session);
                if volume.at_standby != Some(session) {
                    self.notify(Event::TransferFailed(session, Fault::Fenced));
                    assert_eq!(self.cache.volumes[index].state, CopyState::Draining);
                }
            }
            _ if self.cache.is_stopping => {}
            state => {
                volume.state = if state == CopyState::Absent { CopyState::Starting } else { state };
                let epoch = volume.epoch;
                self.notify(Event::CopyNeeded(id(index), epoch));
            }
        }
    }

    fn run(&mut self, step: Step) {
        match step {
            Step::Write(index) => self.write(index),
            Step::WriteBack(index) => {
                self.cache.volumes[index].dirty_under = None;
                self.notify(Event::CacheChanged);
            }
            Step::RenewLease(index) => {
                self.notify(Event::LeaseChanging(id(index)));
                let volume = &mut self.cache.volumes[index];
                if volume.state == CopyState::Absent {
                    volume.epoch = Epoch::new(volume.epoch.get() + 1).unwrap();
                }
            }
            Step::Deliver { .. } if self.messages.is_empty() => {}
            Step::Deliver { newest, how } => {
                self.deliver(if newest { self.messages.len() - 1 } else { 0 }, how);
            }
            Step::Sleep(time) => self.now += time,
            Step::SetShortOfRequests(is_short) => self.is_short_of_requests = is_short,
            Step::StandbyLosesItsMemory => {
                self.standby_incarnation += 1;
                self.cache.volumes.iter_mut().for_each(|volume| volume.at_standby = None);
            }
            Step::Kill => self.restart(),
        }
        self.poll();
        self.check();
    }

    fn check(&self) {
        for volume in &self.cache.volumes {
            // A promotion needs the lease to name the session that has the acknowledged writes.
            assert!(
                volume.dirty_under.is_none() || volume.dirty_under == volume.in_lease,
                "{volume:?}"
            );
            match volume.state {
                CopyState::Recovering => panic!("a mirror has no log to replay"),
                CopyState::Active { session, epoch } => {
                    assert_eq!((volume.in_lease, volume.epoch), (Some(session), epoch));
                }
                CopyState::Absent => assert_eq!(volume.in_lease, None, "a session was left open"),
                CopyState::Starting | CopyState::Draining => {}
            }
        }
        let joins = self.messages.iter().filter(|message| matches!(message, Message::Call(_)));
        assert!(joins.count() <= 1, "a late join could undo a later one");
    }

    /// Lets two timeouts pass with no fault, while every volume is written and written back.
    fn run_in_peace(&mut self) {
        self.is_short_of_requests = false;
        for _ in 0..60 {
            for index in 0..VOLUMES {
                self.run(Step::Write(index));
                self.run(Step::WriteBack(index));
            }
            while !self.messages.is_empty() {
                self.run(Step::Deliver { newest: false, how: Delivery::Succeeds });
            }
            self.run(Step::Sleep(TIMEOUT / 30));
        }
    }
}

proptest! {
    #[test]
    fn the_lease_names_every_session_that_has_data_and_no_session_outlives_a_stop(steps in steps()) {
        let run_dir = tempfile::tempdir().unwrap();
        let mut world = World::new(run_dir.path().join("pool"));
        steps.into_iter().for_each(|step| world.run(step));

        world.run_in_peace();
        prop_assert!(world.mirror().problem().is_none());
        for volume in world.cache.volumes {
            let is_active = matches!(volume.state, CopyState::Active { .. });
            prop_assert!(is_active && volume.at_standby == volume.in_lease, "{:?}", volume);
        }

        world.cache.is_stopping = true;
        world.run_in_peace();
        world.restart();
        prop_assert!(world.cache.volumes.iter().all(|volume| volume.state == CopyState::Absent));
    }
}

#[test]
fn a_standby_that_stops_answering_is_left_after_the_timeout() {
    let run_dir = tempfile::tempdir().unwrap();
    let mut world = World::new(run_dir.path().join("pool"));
    world.run_in_peace();
    world.run(Step::Sleep(TIMEOUT / 8));
    world.run(Step::Sleep(TIMEOUT / 2));
    assert!(matches!(world.cache.volumes[0].state, CopyState::Active { .. }));
    world.run(Step::Sleep(TIMEOUT / 2));
    assert_eq!(world.cache.volumes.map(|volume| volume.state), [CopyState::Draining; VOLUMES]);
    assert_eq!(world.mirror().problem().unwrap().to_string(), "the standby does not answer");
}

#[test]
fn a_registration_that_is_fenced_tells_the_engine_before_the_session_ends() {
    let run_dir = tempfile::tempdir().unwrap();
    let mut world = World::new(run_dir.path().join("pool"));
    world.run_in_peace();
    world.run(Step::RenewLease(0));
    let (now, mirror) = (world.now, world.mirror.as_mut().unwrap());
    mirror.handle(Event::RegistrationAnswered(id(0), None, Err(Fault::Fenced)), now);
    let actions: Vec<_> = std::iter::from_fn(|| mirror.poll(now, &world.cache)).take(2).collect();
    let epoch = world.cache.volumes[0].epoch;
    assert_eq!(actions, [Action::Fence(id(0), epoch), Action::SetState(id(0), CopyState::Absent)]);
}
