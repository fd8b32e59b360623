//! The operator: one random command at a time, and then a look at what came of it.

use vlmcd::{Error, Pending, Settings, VolumeInfo, Volumes, WritePolicy};
use xseg::Fault;

use crate::checker::{CELL_BYTES, Checker};
use crate::clients::{Clients, Volume};
use crate::env::Env;
use crate::store::Store;

const MAX_VOLUMES: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verb {
    Create,
    Snapshot,
    Clone,
    Resize,
    Rename,
    Configure,
    Remove,
    Reclaim,
    Rollback,
}

/// The last command. It may have taken effect even if it failed, or its server died.
#[derive(Debug)]
struct Intent {
    verb: Verb,
    /// The volume that it is about, or 0.
    subject: u64,
    new_name: String,
    began: u64,
    succeeded: bool,
    /// What the subject may have held when the command ended or its server died.
    frozen: Option<Checker>,
    /// The snapshot of a rollback, or a second volume that is frozen together with the subject.
    partner: Option<u64>,
    frozen_partner: Option<Checker>,
    /// The subject's top layer before the command.
    top_layer: Option<String>,
}

/// Polls a command.
type Running = Box<dyn FnMut() -> Option<Result<(), Error>>>;

#[derive(Default)]
enum Stage {
    /// The catalog has to be listed before anything else is done.
    #[default]
    Unsure,
    Listing(Pending<Vec<VolumeInfo>>),
    Idle,
    /// Until the subject's I/O has ended.
    Clearing,
    Running(Running),
}

#[derive(Default)]
pub(crate) struct Admin {
    stage: Stage,
    intent: Option<Intent>,
    /// The server is new, and has yet to list the catalog.
    pub(crate) after_restart: bool,
}

fn running<T: 'static>(pending: Pending<T>) -> Running {
    Box::new(move || Some(pending.try_take()?.map(drop)))
}

fn random_size(env: &mut Env) -> u64 {
    let object = env.plan.cache.object_size;
    let odd_end = if env.rng.bool() { env.rng.u64(..object / CELL_BYTES as u64) } else { 0 };
    env.rng.u64(if env.plan.is_backed_up { 4..=10 } else { 1..=4 }) * object
        - odd_end * CELL_BYTES as u64
}

fn random_settings(env: &mut Env) -> Settings {
    use WritePolicy::{WriteAround, WriteBack, WriteThrough};
    let mut settings = Settings::default();
    settings.policy =
        env.pick(&[None, None, Some(WriteBack), Some(WriteThrough), Some(WriteAround)]);
    settings.cache_quota_bytes = env.pick(&[None, Some(1), Some(8192), Some(1 << 20)]);
    settings.dirty_limit_bytes = env.pick(&[None, None, Some(1), Some(8192)]);
    settings.iops_limit = env.pick(&[None, None, Some(300)]);
    settings
}

impl Admin {
    pub(crate) fn is_idle(&self) -> bool {
        matches!(self.stage, Stage::Idle)
    }

    pub(crate) fn lose_server(&mut self, clients: &Clients) {
        self.freeze_subject(clients);
        (self.stage, self.after_restart) = (Stage::Unsure, true);
    }

    fn freeze_subject(&mut self, clients: &Clients) {
        if let Some(intent) = self.intent.as_mut().filter(|intent| intent.frozen.is_none()) {
            let freeze = |id| Some(clients.volumes.get(&id)?.checker.freeze(intent.began));
            (intent.frozen, intent.frozen_partner) =
                (freeze(intent.subject), intent.partner.and_then(freeze));
        }
    }

    /// Chooses a command, if none is under way.
    pub(crate) fn act(&mut self, env: &mut Env, clients: &mut Clients) {
        use Verb::*;
        let Some(volume) = env.rng.choice(clients.volumes.values()) else {
            return self.begin(env, clients, Create, 0);
        };
        let (id, has_room) = (volume.info.id, clients.volumes.len() < MAX_VOLUMES);
        let verb = match volume.info.read_only {
            true if env.plan.is_backed_up && !env.one_in(8) => Remove,
            false if env.plan.is_backed_up && !env.one_in(8) => Snapshot,
            true => env.pick(&[Clone, Clone, Clone, Rename, Remove, Remove, Remove, Reclaim]),
            false => env.pick(&[
                Snapshot, Snapshot, Snapshot, Create, Resize, Rename, Configure, Remove, Reclaim,
                Snapshot, Rollback,
            ]),
        };
        let verb =
            if !has_room && [Create, Snapshot, Clone].contains(&verb) { Remove } else { verb };
        let wants_partner = |it: &&Volume| match verb {
            Rollback => it.info.read_only,
            _ => verb == Snapshot && !it.info.read_only && it.info.id != id,
        };
        let partners = Vec::from_iter(clients.volumes.values().filter(wants_partner));
        let partner = env.rng.choice(partners).map(|it| it.info.id);
        let partner = partner.filter(|_| verb == Rollback || env.rng.bool());
        let verb = if verb == Rollback && partner.is_none() { Snapshot } else { verb };
        if self.is_idle() {
            self.begin(env, clients, verb, id);
            self.intent.iter_mut().for_each(|intent| intent.partner = partner);
        }
    }

    /// Removes one more volume. Returns whether none is left.
    pub(crate) fn remove_all(&mut self, env: &mut Env, clients: &mut Clients) -> bool {
        match clients.volumes.keys().next() {
            Some(&id) => self.begin(env, clients, Verb::Remove, id),
            None => return self.is_idle(),
        }
        false
    }

    pub(crate) fn begin(&mut self, env: &Env, clients: &mut Clients, verb: Verb, subject: u64) {
        if self.is_idle() {
            let is_exclusive =
                [Verb::Resize, Verb::Configure, Verb::Remove, Verb::Rename, Verb::Rollback]
                    .contains(&verb);
            clients.volumes.entry(subject).and_modify(|volume| volume.reserved = is_exclusive);
            let new_name = format!("v{}", env.step);
            self.intent = Some(Intent {
                verb,
                subject,
                new_name,
                began: env.step,
                succeeded: false,
                frozen: None,
                partner: None,
                frozen_partner: None,
                top_layer: None,
            });
            self.stage = Stage::Clearing;
        }
    }

    pub(crate) fn poll(
        &mut self,
        env: &mut Env,
        clients: &mut Clients,
        volumes: &Volumes,
        store: &Store,
    ) {
        match &mut self.stage {
            Stage::Idle => {}
            Stage::Unsure => self.stage = Stage::Listing(volumes.list()),
            Stage::Listing(listing) => match listing.try_take().map(|list| tolerate(env, list)) {
                Some(Some(list)) => {
                    clients.end_stranded(env);
                    self.follow_rollback(env, clients, store);
                    self.reconcile(env, clients, list);
                }
                Some(None) => self.stage = Stage::Unsure,
                None => {}
            },
            Stage::Clearing => self.issue(env, clients, volumes, store),
            Stage::Running(poll) => {
                let Some(result) = poll() else { return };
                trace!(env, "command: {result:?}");
                self.intent.iter_mut().for_each(|intent| intent.succeeded = result.is_ok());
                tolerate(env, result);
                self.freeze_subject(clients);
                self.stage = Stage::Unsure;
            }
        }
    }

    fn issue(&mut self, env: &mut Env, clients: &mut Clients, volumes: &Volumes, store: &Store) {
        let intent = self.intent.as_mut().expect("a command was chosen");
        // Only a change of size or policy needs the checker to know exactly when it took effect.
        if [Verb::Resize, Verb::Configure, Verb::Remove, Verb::Rollback].contains(&intent.verb)
            && !clients.is_idle(Some(intent.subject))
        {
            return;
        }
        let mut name = String::new();
        if let Some(volume) = clients.volumes.get_mut(&intent.subject) {
            name.clone_from(&volume.info.name);
            if [Verb::Remove, Verb::Rollback].contains(&intent.verb)
                || intent.verb == Verb::Rename && volume.disk.is_none()
            {
                volume.close();
            }
        }
        intent.began = env.step;
        trace!(env, "command: {:?} {name} {}", intent.verb, intent.new_name);
        intent.top_layer = store.top_layer(intent.subject).map(str::to_owned);
        let new = &intent.new_name;
        let partner = intent.partner.map(|id| clients.volumes[&id].info.name.clone());
        self.stage =
            Stage::Running(match intent.verb {
                Verb::Create => running(volumes.create(new, random_size(env))),
                Verb::Snapshot => {
                    let second = partner.map(|partner| (partner, format!("{new}b")));
                    running(volumes.snapshot_together(
                        [(name, new.clone())].into_iter().chain(second).collect(),
                    ))
                }
                Verb::Rollback => {
                    running(volumes.roll_back(&name, &partner.expect("it has one"), true))
                }
                Verb::Clone => running(volumes.clone_snapshot(&name, new)),
                Verb::Resize => running(volumes.resize(&name, random_size(env))),
                Verb::Rename => running(volumes.rename(&name, new)),
                Verb::Remove => running(volumes.remove(&name)),
                Verb::Reclaim => running(volumes.reclaim()),
                Verb::Configure => {
                    let settings = random_settings(env);
                    running(volumes.configure(&name, move |old| *old = settings))
                }
            });
    }

    /// A rollback has taken effect, whole, if the volume has another top layer.
    fn follow_rollback(&self, env: &mut Env, clients: &mut Clients, store: &Store) {
        let rollback = self.intent.as_ref().filter(|it| it.verb == Verb::Rollback);
        let Some(intent) = rollback.filter(|it| it.top_layer.is_some()) else { return };
        if store.top_layer(intent.subject) == intent.top_layer.as_deref() {
            return assert!(!intent.succeeded, "the rollback did not last");
        }
        env.note("a volume is rolled back");
        let checker = clients.volumes[&intent.partner.expect("it has a snapshot")].checker.clone();
        clients.volumes.entry(intent.subject).and_modify(|volume| volume.checker = checker);
    }

    /// Brings the clients' volumes into line with the catalog, which only the last command may have
    /// changed, and must have if it succeeded.
    fn reconcile(&mut self, env: &mut Env, clients: &mut Clients, list: Vec<VolumeInfo>) {
        (self.stage, self.after_restart) = (Stage::Idle, false);
        let intent = self.intent.take();
        let allows = |verb, id| {
            intent.as_ref().is_some_and(|intent| (intent.verb, intent.subject) == (verb, id))
        };
        let before = clients.volumes.len();
        clients.volumes.retain(|&id, volume| {
            let stays = list.iter().any(|info| info.id == id);
            assert!(stays || allows(Verb::Remove, id), "{} has vanished", volume.info.name);
            stays
        });
        for info in list {
            let cells = info.size_bytes as usize / CELL_BYTES;
            let Some(volume) = clients.volumes.get_mut(&info.id) else {
                let intent = intent
                    .as_ref()
                    .filter(|intent| intent.new_name == info.name.trim_end_matches('b'))
                    .expect("it was asked for");
                let checker = match intent.verb {
                    Verb::Create => Checker::new(cells),
                    _ if info.name.ends_with('b') => {
                        env.note("two volumes are frozen together");
                        intent.frozen_partner.clone().expect("it has a source")
                    }
                    _ => intent.frozen.clone().expect("it has a source"),
                };
                assert_eq!((checker.len(), info.read_only), (cells, intent.verb == Verb::Snapshot));
                env.note(if intent.verb == Verb::Clone {
                    "a clone is made"
                } else {
                    "a volume or snapshot is made"
                });
                clients.volumes.insert(info.id, Volume::new(info, checker));
                continue;
            };
            assert!(cells == volume.checker.len() || allows(Verb::Resize, info.id));
            assert!(info.name == volume.info.name || allows(Verb::Rename, info.id));
            assert!(info.settings == volume.info.settings || allows(Verb::Configure, info.id));
            volume.checker.resize(cells);
            (volume.info, volume.reserved) = (info, false);
        }
        let Some(Intent { verb, subject, partner, began, succeeded, .. }) = intent else { return };
        let added = clients.volumes.len() as isize - before as isize;
        let expected = match verb {
            Verb::Snapshot if partner.is_some() => 2,
            Verb::Create | Verb::Snapshot | Verb::Clone => 1,
            _ => -isize::from(verb == Verb::Remove),
        };
        assert!(added == expected || added == 0 && !succeeded, "{verb:?} did not last whole");
        if verb == Verb::Snapshot && succeeded {
            for id in partner.into_iter().chain([subject]) {
                clients
                    .volumes
                    .entry(id)
                    .and_modify(|volume| volume.checker.stored(began, env.step));
            }
        }
    }
}

/// Lets the faults that are injected pass, and no other error.
fn tolerate<T>(env: &Env, result: Result<T, Error>) -> Option<T> {
    match result {
        Err(
            Error::Store { fault: Fault::Io | Fault::NoSpace | Fault::Unreachable, .. }
            | Error::InUse(_)
            | Error::ForeignSnapshot { .. },
        ) => None,
        Err(Error::WritesLost(_)) if env.pool_was_lost => None,
        Err(error) if env.awaits_journal(&error) => None,
        Err(Error::Held { .. } | Error::Migrating { .. } | Error::OpenElsewhere { .. })
            if env.is_migrating =>
        {
            None
        }
        other => Some(other.expect("the command is sound")),
    }
}
