//! One connection's right to write: its seat, and the leases that it has entered.
//!
//! A write is checked against its lease only here, in memory. That is enough, since nobody else
//! is granted the lease, or told that it is released, before this connection is on the blocklist.

use std::cell::RefCell;
use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::SystemTime;

use executor::{Locks, wait_until};
use lease::LeaseRecord;
use xseg::payload::Lease;
use xseg::{ExtendedFlags, Fault, Flags, Header};

use crate::claim::Claim;
use crate::error::{ATTEMPTS, Failure};
use crate::oid::Oid;
use crate::rados::Connection;
use crate::seat;
use crate::server::SLOTS;

/// How many blocklisted addresses a session remembers. A forgotten one is merely added again.
const REMEMBERED_OUSTED: usize = 256;
/// A claim that lists more other clients than this is not lengthened before they are shut out.
const MAX_OTHER_CLIENTS: usize = 8;

/// The way in for the changes to one volume.
#[derive(Debug)]
struct Gate {
    /// The epoch that it lets through, or `None` while the lease is being changed.
    epoch: Option<u64>,
    /// How many changes are in flight.
    passes: usize,
}

/// While this lives, this connection does not give its volume's lease away.
pub(crate) struct Pass<'a>(&'a Session, u64);

impl Drop for Pass<'_> {
    fn drop(&mut self) {
        let mut gates = self.0.gates.borrow_mut();
        let gate = gates.get_mut(&self.1).expect("a gate outlives its passes");
        gate.passes -= 1;
        if gate.epoch.is_none() {
            self.0.connection.bell.ring();
        }
    }
}

#[derive(Debug)]
pub(crate) struct Session {
    pub(crate) connection: Arc<Connection>,
    gates: RefCell<HashMap<u64, Gate>>,
    /// By volume: the right to change its lease and its gate.
    lease_locks: Locks<u64>,
    /// Those that this session has put on the blocklist. Each addition costs a new OSD map.
    ousted: RefCell<Ousted>,
}

/// Addresses, oldest first.
#[derive(Debug, Default)]
struct Ousted(VecDeque<String>);

impl Ousted {
    fn note(&mut self, addresses: &[String]) {
        self.0.extend(addresses.iter().cloned());
        self.0.drain(..self.0.len().saturating_sub(REMEMBERED_OUSTED));
    }
}

impl Session {
    /// For a connection that has taken its seat, and has put `ousted` on the blocklist to do so.
    pub(crate) fn new(connection: Arc<Connection>, ousted: &[String]) -> Self {
        let lease_locks = connection.bell.locks(SLOTS);
        let this =
            Self { connection, gates: RefCell::default(), lease_locks, ousted: RefCell::default() };
        this.ousted.borrow_mut().note(ousted);
        this
    }

    /// Leaves every claim, so that the next to come has nobody to blocklist. Nothing may be in
    /// flight, or be sent afterwards.
    pub(crate) async fn end(&self) -> Result<(), Failure> {
        seat::leave(&self.connection).await?;
        let leases: Vec<_> = self.gates.borrow().keys().copied().map(Oid::lease).collect();
        let me = std::slice::from_ref(&self.connection.address);
        for oid in &leases {
            Claim::strike(&self.connection, oid, me).await?;
        }
        Ok(())
    }

    /// Stores `claim`, with this connection in it if it `stays`, and shuts out all the others.
    /// Returns false if the claim has changed since it was read.
    ///
    /// The claim is stored first. A client that was blocklisted first would reconnect and enter it
    /// again; and if we die in between, the others are still listed for whoever comes next.
    async fn take_over(
        &self,
        mut claim: Claim<'_>,
        oid: &Oid,
        stays: bool,
    ) -> Result<bool, Failure> {
        let me = &self.connection.address;
        claim.clients.retain(|client| client != me && !self.ousted.borrow().0.contains(client));
        claim.clients.sort();
        claim.clients.dedup();
        // Each taker that died between the two steps has left its address behind.
        if claim.clients.len() > MAX_OTHER_CLIENTS {
            self.oust(&std::mem::take(&mut claim.clients), oid).await?;
        }
        let others = claim.clients.clone();
        claim.clients.extend(stays.then(|| me.clone()));
        if !claim.store().await? {
            return Ok(false);
        }
        self.oust(&others, oid).await?;
        if !others.is_empty() {
            // If this fails, the next to come blocklists them once more.
            let _ = Claim::strike(&self.connection, oid, &others).await;
        }
        Ok(true)
    }

    async fn oust(&self, others: &[String], oid: &Oid) -> Result<(), Failure> {
        self.connection.shut_out(others).await?;
        if !others.is_empty() {
            tracing::info!("blocklisted {} to take {:?} over", others.join(" and "), &**oid);
            self.ousted.borrow_mut().note(others);
        }
        Ok(())
    }

    /// Lets a change through if its epoch is that of a lease still held.
    pub(crate) async fn admit(&self, header: &Header) -> Result<Option<Pass<'_>>, Failure> {
        let Some(volume) = header.volume_id() else { return Ok(None) };
        let (volume, epoch) = (volume.get(), header.epoch);
        if !self.is_open(volume, epoch) {
            // The lease may have been granted through a predecessor, or an earlier connection.
            let _guard = self.lease_locks.lock(volume).await;
            if !self.is_open(volume, epoch) {
                let rule =
                    |record: &LeaseRecord| record.admit(epoch).map(|()| Some(record.clone()));
                self.change_lease(volume, rule).await?;
            }
        }
        self.gates.borrow_mut().get_mut(&volume).expect("the gate is open").passes += 1;
        Ok(Some(Pass(self, volume)))
    }

    pub(crate) async fn acquire(&self, header: &Header, lease: Lease<'_>) -> Result<u64, Failure> {
        let _guard = self.lease_locks.lock(header.volume).await;
        let rule = |record: &LeaseRecord| record.acquire(lease, header.flags, SystemTime::now());
        if header.flags.contains(Flags::REGISTER_STANDBY) {
            return self.annotate(header.volume, rule).await;
        }
        self.change_lease(header.volume, |record| rule(record).map(Some)).await
    }

    /// Stores a record with the same holder and epoch, and lets whoever is writing go on.
    async fn annotate(
        &self,
        volume: u64,
        rule: impl Fn(&LeaseRecord) -> Result<LeaseRecord, Fault>,
    ) -> Result<u64, Failure> {
        let oid = Oid::lease(volume);
        for _ in 0..ATTEMPTS {
            let mut claim = Claim::read(&self.connection, &oid).await?;
            let next = rule(&lease_in(&claim)?)?;
            claim.subject = next.encode().to_vec();
            if claim.store().await? {
                return Ok(next.epoch());
            }
        }
        Err(Failure::Contended)
    }

    pub(crate) async fn release(&self, header: &Header, lease: Lease<'_>) -> Result<u64, Failure> {
        let _guard = self.lease_locks.lock(header.volume).await;
        self.change_lease(header.volume, |record| Ok(record.release(lease))).await?;
        if header.extended_flags.contains(ExtendedFlags::VOLUME_REMOVED) {
            // A record that stays is only a free lease.
            let _ = self.remove_free_lease(header.volume).await;
        }
        Ok(0)
    }

    /// Storing a claim with no client and no subject removes it.
    async fn remove_free_lease(&self, volume: u64) -> Result<(), Failure> {
        let oid = Oid::lease(volume);
        let mut claim = Claim::read(&self.connection, &oid).await?;
        if !claim.subject.is_empty()
            && claim.clients.is_empty()
            && lease_in(&claim)?.holder().is_none()
        {
            claim.subject.clear();
            claim.store().await?;
        }
        Ok(())
    }

    /// Stores the record that `rule` gives, if any, and returns the epoch. If the lease is held
    /// then, the gate is open. The caller holds the volume's lock in `lease_locks`.
    async fn change_lease(
        &self,
        volume: u64,
        rule: impl Fn(&LeaseRecord) -> Result<Option<LeaseRecord>, Fault>,
    ) -> Result<u64, Failure> {
        let oid = Oid::lease(volume);
        for _ in 0..ATTEMPTS {
            let mut claim = Claim::read(&self.connection, &oid).await?;
            let record = lease_in(&claim)?;
            let Some(next) = rule(&record)? else { return Ok(record.epoch()) };
            let (epoch, held) = (next.epoch(), next.holder().is_some());
            if next == record && self.is_open(volume, epoch) {
                return Ok(epoch);
            }
            self.close(volume).await;
            claim.subject = next.encode().to_vec();
            if self.take_over(claim, &oid, held).await? {
                if held {
                    self.gates.borrow_mut().insert(volume, Gate { epoch: Some(epoch), passes: 0 });
                }
                return Ok(epoch);
            }
        }
        Err(Failure::Contended)
    }

    /// How many leases this connection has entered.
    pub(crate) fn leases(&self) -> usize {
        self.gates.borrow().len()
    }

    fn is_open(&self, volume: u64, epoch: u64) -> bool {
        self.gates.borrow().get(&volume).is_some_and(|gate| gate.epoch == Some(epoch))
    }

    /// Lets no more of the volume's changes in, and waits for those in flight.
    async fn close(&self, volume: u64) {
        let drained = || match self.gates.borrow_mut().get_mut(&volume) {
            Some(gate) => {
                gate.epoch = None;
                gate.passes == 0
            }
            None => true,
        };
        wait_until(drained).await;
        self.gates.borrow_mut().remove(&volume);
    }
}

pub(crate) fn lease_in(claim: &Claim<'_>) -> Result<LeaseRecord, Fault> {
    match &claim.subject[..] {
        [] => Ok(LeaseRecord::vacant()),
        bytes => LeaseRecord::decode(bytes),
    }
}

#[test]
fn only_the_newest_ousted_addresses_are_remembered() {
    let mut ousted = Ousted::default();
    (0..3 * REMEMBERED_OUSTED).for_each(|number| ousted.note(&[number.to_string()]));
    let newest = (2 * REMEMBERED_OUSTED..3 * REMEMBERED_OUSTED).map(|number| number.to_string());
    assert!(ousted.0.into_iter().eq(newest));
}
