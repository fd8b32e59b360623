//! Leases: one file each, under the rules of [`LeaseRecord`].

use std::time::SystemTime;

use lease::LeaseRecord;
use xseg::payload::Lease;
use xseg::{Data, ExtendedFlags, Fault, Header};

use crate::error::Failure;
use crate::files::{Lock, Node, Open};
use crate::place::Place;
use crate::reserve::Purpose;
use crate::tree::{Guard, TreeHandle};

impl<N: Node> TreeHandle<N> {
    /// Checks a change's epoch. The lease cannot pass to anybody while the guard lives.
    pub(crate) fn fence(&self, header: &Header) -> Result<Option<Guard<'_, N>>, Failure> {
        let Some(volume) = header.volume_id() else { return Ok(None) };
        let place = Place::lease(volume.get());
        let guard = self.lock(place.key(), Lock::Shared)?;
        self.read_lease(&place)?.0.admit(header.epoch)?;
        Ok(Some(guard))
    }

    pub(crate) fn acquire(&self, header: &Header, request: Lease<'_>) -> Result<u64, Failure> {
        let rule = |record: &LeaseRecord| record.acquire(request, header.flags, SystemTime::now());
        self.change_lease(header.volume, rule).map(|record| record.epoch())
    }

    pub(crate) fn release(&self, header: &Header, request: Lease<'_>) -> Result<u64, Failure> {
        let rule = |record: &LeaseRecord| Ok(record.release(request).unwrap_or(record.clone()));
        self.change_lease(header.volume, rule)?;
        if header.extended_flags.contains(ExtendedFlags::VOLUME_REMOVED) {
            // A file that stays is only a free lease.
            let _ = self.remove_free_lease(header.volume);
        }
        Ok(0)
    }

    fn remove_free_lease(&self, volume: u64) -> Result<(), Failure> {
        let place = Place::lease(volume);
        let _guard = self.lock(place.key(), Lock::Exclusive)?;
        if self.read_lease(&place)?.0.holder().is_none() {
            self.remove(&place)?;
        }
        Ok(())
    }

    fn change_lease(
        &self,
        volume: u64,
        rule: impl Fn(&LeaseRecord) -> Result<LeaseRecord, Fault>,
    ) -> Result<LeaseRecord, Failure> {
        let place = Place::lease(volume);
        let decide = || {
            let (record, durable) = self.read_lease(&place)?;
            let next = rule(&record)?;
            Ok::<_, Failure>((next != record || !durable, next))
        };
        // A refusal, or a request that changes nothing, need not wait for the volume's writes.
        let reading = self.keep_from_reuse()?;
        if let (false, record) = decide()? {
            return Ok(record);
        }
        drop(reading);
        let _guard = self.lock(place.key(), Lock::Exclusive)?;
        let (must_write, record) = decide()?;
        if must_write {
            let mut bytes = [0; LeaseRecord::BYTES];
            bytes.copy_from_slice(record.encode());
            let (bytes, need) =
                (Data::from_slice(&mut bytes), (Purpose::Lease, LeaseRecord::BYTES as u64));
            self.replace_record(&place, need, |file| file.write(bytes, 0))?;
        }
        Ok(record)
    }

    /// The record, and whether it is known to be durable.
    fn read_lease(&self, place: &Place) -> Result<(LeaseRecord, bool), Failure> {
        let Some(file) = self.find(place, Open::Read)? else {
            return Ok((LeaseRecord::vacant(), true));
        };
        let mut bytes = [0; LeaseRecord::BYTES + 1];
        let len = file.read(Data::from_slice(&mut bytes), 0)?;
        Ok((LeaseRecord::decode(&bytes[..len])?, file.stat()?.marked))
    }
}
