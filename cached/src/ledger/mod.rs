//! Which objects are dirty, which is written back next, and which flushes wait for them.
//!
//! An object takes a numbered ticket with its first write after a round of write-back has begun,
//! and the next round redeems it. A flush waits for the tickets given out before it: so it covers
//! every earlier write, and no later one can hold it up.
//!
//! Only a round that began after a flush can fail it. The store may have recovered since it refused
//! an earlier one, so that is tried again at once.

mod lists;
mod pick;

use std::num::NonZeroU64;
use std::time::{Duration, Instant};

use xcache::Handle;
use xseg::{Fault, Outcome};

use self::lists::{Links, List};
use crate::accounts::AccountId;

/// The most rounds at once.
pub(crate) const MAX_ROUNDS: usize = 64;
/// How long an object rests after the store has failed it.
const REST: Duration = Duration::from_millis(500);

/// The list of its volume that an object is in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Place {
    /// Oldest first.
    Aging,
    /// Somebody waits for it.
    Urgent,
    /// Its last round failed, and nobody insists on another.
    Resting,
    /// A round is under way.
    Out,
}

const PLACES: [Place; 4] = [Place::Aging, Place::Urgent, Place::Resting, Place::Out];

#[derive(Debug)]
struct Entry {
    /// Keeps a dirty object in the index, evicted or not.
    object: Handle,
    /// The ticket of the writes that no round has begun with.
    pending: Option<NonZeroU64>,
    /// The ticket of the round under way.
    writing: Option<NonZeroU64>,
    /// A ticket drawn when its last round began, to compare with a flush's.
    began: u64,
    /// When it took `pending`, or its last round failed.
    since: Instant,
    account: AccountId,
    /// Of the lease that its writes were made under.
    epoch: u64,
    place: Place,
    /// It becomes urgent when its round ends.
    wanted: bool,
    deleted: bool,
    /// Its last round failed.
    failed: bool,
}

impl Entry {
    fn owes(&self, flush: &Flush, node: usize) -> bool {
        let in_scope = match flush.scope {
            Scope::All => true,
            Scope::Volume(account) => account == self.account,
            Scope::Object(object) => object == node,
        };
        in_scope && self.writing.or(self.pending).is_some_and(|ticket| ticket.get() <= flush.ticket)
    }
}

#[derive(Clone, Copy, Debug, Default)]
struct Volume {
    lists: [List; 4],
    objects: u32,
    rounds: usize,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Scope {
    All,
    Volume(AccountId),
    /// By node.
    Object(usize),
}

#[derive(Debug)]
struct Flush {
    task: u32,
    scope: Scope,
    /// The last ticket that it waits for.
    ticket: u64,
    /// How many objects still owe it a round.
    owed: usize,
    outcome: Outcome,
}

#[derive(Debug)]
pub(crate) struct Ledger {
    /// By node.
    entries: Box<[Option<Entry>]>,
    links: Links,
    /// By account.
    volumes: Box<[Volume]>,
    /// The accounts that have entries, in the order in which they get a turn.
    dirty_volumes: Vec<AccountId>,
    flushes: Vec<Flush>,
    last_ticket: NonZeroU64,
    rounds: usize,
    failing: usize,
    /// While retries fail, they are spaced out, whatever their number.
    next_retry: Option<Instant>,
    pub(crate) last_fault: Option<Fault>,
}

impl Ledger {
    pub(crate) fn new(nodes: usize, accounts: usize, tasks: usize) -> Self {
        Self {
            entries: (0..nodes).map(|_| None).collect(),
            links: Links::new(nodes),
            volumes: vec![Volume::default(); accounts].into(),
            dirty_volumes: Vec::with_capacity(accounts),
            flushes: Vec::with_capacity(tasks),
            last_ticket: NonZeroU64::MIN,
            rounds: 0,
            failing: 0,
            next_retry: None,
            last_fault: None,
        }
    }

    /// How many objects are dirty.
    pub(crate) fn len(&self) -> usize {
        self.dirty_volumes.iter().map(|&id| self.volume(id).objects as usize).sum()
    }

    pub(crate) fn is_clean(&self, account: AccountId) -> bool {
        self.volume(account).objects == 0
    }

    /// How many objects' last round failed.
    pub(crate) fn failing(&self) -> usize {
        self.failing
    }

    /// The objects that exist thanks to data in the cache, written under `epoch` unless it is 0.
    pub(crate) fn objects(&self, epoch: u64) -> impl Iterator<Item = &Handle> {
        let nodes = self.dirty_volumes.iter().flat_map(|&id| self.nodes_of(id));
        nodes
            .filter_map(|node| self.entries[node].as_ref())
            .filter(move |e| !e.deleted && [0, e.epoch].contains(&epoch))
            .map(|e| &e.object)
    }

    /// Gives the object at `node` a ticket, unless it has one pending.
    pub(crate) fn enter(
        &mut self,
        node: usize,
        (account, epoch): (AccountId, u64),
        now: Instant,
        hold: impl FnOnce() -> Handle,
    ) {
        let pending = Some(self.draw_ticket());
        if let Some(entry) = &mut self.entries[node] {
            entry.deleted = false;
            if entry.pending.is_none() {
                (entry.pending, entry.since) = (pending, now);
            }
            return;
        }
        let volume = &mut self.volumes[usize::from(account.0)];
        if volume.objects == 0 {
            self.dirty_volumes.push(account);
        }
        volume.objects += 1;
        self.links.push(&mut volume.lists[Place::Aging as usize], node);
        let (object, place) = (hold(), Place::Aging);
        self.entries[node] = Some(Entry {
            object,
            pending,
            writing: None,
            began: 0,
            since: now,
            account,
            epoch,
            place,
            wanted: false,
            deleted: false,
            failed: false,
        });
    }

    /// Notes that the object no longer exists. Its ticket is redeemed by a round with no data.
    pub(crate) fn mark_deleted(&mut self, node: usize) {
        self.entries[node].iter_mut().for_each(|entry| entry.deleted = true);
        self.urge(node, true);
    }

    /// Moves the object, if it is dirty, to the front. One that the store has just failed is
    /// moved only if somebody `insists`, and will hear of another failure.
    pub(crate) fn urge(&mut self, node: usize, insists: bool) {
        let Some(entry) = &mut self.entries[node] else { return };
        match entry.place {
            Place::Out => entry.wanted = true,
            Place::Aging => self.shift(node, Place::Urgent),
            Place::Resting if insists => self.shift(node, Place::Urgent),
            Place::Resting | Place::Urgent => {}
        }
    }

    /// Registers task `task` as a flush. Its outcome comes out of [`take_flush`](Self::take_flush).
    pub(crate) fn flush(&mut self, task: u32, scope: Scope) {
        let mut owed = 0;
        let mut gather = |ledger: &mut Self, id: AccountId| {
            owed += ledger.volume(id).objects as usize;
            for place in [Place::Resting, Place::Aging] {
                while let Some(node) = ledger.volume(id).lists[place as usize].first() {
                    ledger.shift(node, Place::Urgent);
                }
            }
        };
        match scope {
            Scope::All => {
                (0..self.dirty_volumes.len()).for_each(|at| gather(self, self.dirty_volumes[at]))
            }
            Scope::Volume(id) => gather(self, id),
            Scope::Object(node) => {
                owed = self.entries[node].iter().count();
                self.urge(node, true);
            }
        }
        self.flushes.push(Flush {
            task,
            scope,
            ticket: self.last_ticket.get(),
            owed,
            outcome: Ok(0),
        });
    }

    /// A flush that has ended.
    pub(crate) fn take_flush(&mut self) -> Option<(u32, Outcome)> {
        let at = self.flushes.iter().position(|flush| flush.owed == 0 || flush.outcome.is_err())?;
        let flush = self.flushes.remove(at);
        Some((flush.task, flush.outcome))
    }

    /// The round that was picked for the object begins: later writes need a new ticket.
    pub(crate) fn begin(&mut self, node: usize) {
        let began = self.draw_ticket().get();
        if let Some(entry) = &mut self.entries[node] {
            (entry.writing, entry.began, entry.wanted) = (entry.pending.take(), began, false);
        }
    }

    /// Ends the object's round, which failed if there is a `fault`. If that leaves the object clean,
    /// returns the ledger's hold on it.
    pub(crate) fn finish(
        &mut self,
        node: usize,
        fault: Option<Fault>,
        now: Instant,
    ) -> Option<Handle> {
        let entry = self.entries[node].as_mut()?;
        let (mut awaited, mut retries) = (entry.wanted, false);
        for flush in self.flushes.iter_mut().filter(|flush| entry.owes(flush, node)) {
            let owes_more = entry.pending.is_some_and(|ticket| ticket.get() <= flush.ticket);
            awaited |= owes_more;
            match fault {
                Some(fault) if entry.began > flush.ticket => flush.outcome = Err(fault),
                Some(_) => retries = true,
                None => flush.owed -= usize::from(!owes_more),
            }
        }
        let (ticket, account) = (entry.writing.take(), entry.account);
        self.failing -= usize::from(entry.failed);
        entry.failed = fault.is_some();
        self.failing += usize::from(entry.failed);
        self.rounds -= 1;
        self.volumes[usize::from(account.0)].rounds -= 1;
        if let Some(fault) = fault {
            (entry.pending, entry.since, self.last_fault) = (ticket, now, Some(fault));
            self.shift(node, if retries { Place::Urgent } else { Place::Resting });
            return None;
        }
        self.next_retry = None;
        if entry.pending.is_some() {
            self.shift(node, if awaited { Place::Urgent } else { Place::Aging });
            return None;
        }
        let volume = &mut self.volumes[usize::from(account.0)];
        self.links.remove(&mut volume.lists[Place::Out as usize], node);
        volume.objects -= 1;
        if volume.objects == 0 {
            self.dirty_volumes.retain(|&id| id != account);
        }
        self.entries[node].take().map(|entry| entry.object)
    }

    fn draw_ticket(&mut self) -> NonZeroU64 {
        self.last_ticket = self.last_ticket.saturating_add(1);
        self.last_ticket
    }

    fn volume(&self, id: AccountId) -> &Volume {
        &self.volumes[usize::from(id.0)]
    }

    fn nodes_of(&self, id: AccountId) -> impl Iterator<Item = usize> {
        PLACES
            .into_iter()
            .flat_map(move |place| self.links.iter(self.volume(id).lists[place as usize]))
    }

    fn shift(&mut self, node: usize, to: Place) {
        let Some(entry) = &mut self.entries[node] else { return };
        let lists = &mut self.volumes[usize::from(entry.account.0)].lists;
        self.links.remove(&mut lists[std::mem::replace(&mut entry.place, to) as usize], node);
        self.links.push(&mut lists[to as usize], node);
    }
}
