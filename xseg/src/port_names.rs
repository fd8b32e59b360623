//! Giving names to ports, and taking back those that nobody needs.
//!
//! An address that outlived its name would lead to a stranger: a cache might write to another store.
//! So whoever keeps an address holds a shared file lock for it, and a port is renamed only under the
//! exclusive one. The kernel drops the locks of a process that dies.

use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::control_area::ControlArea;
use crate::host::Lock;
use crate::layout::port;
use crate::{Error, PortId};

const NAME_BYTES: usize = port::NAME_WORDS * 8;

/// What one mapping of the segment knows of the addresses that it has given out. Its own threads
/// share one file lock, so they take turns at this mutex.
#[derive(Debug, Default)]
pub(crate) struct Addresses(Mutex<PortSets>);

/// A bit for each port.
#[derive(Debug, Default)]
struct PortSets {
    /// This mapping has the shared lock.
    kept: u64,
    /// This mapping has looked for the port by name, and may do without its peer for any time.
    found: u64,
}

fn bit(id: PortId) -> u64 {
    1 << id.0
}

fn is_name_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b".-_".contains(&byte)
}

impl ControlArea {
    pub(crate) fn name(&self, id: PortId) -> String {
        self.name_bytes(id).map(char::from).collect()
    }

    fn name_bytes(&self, id: PortId) -> impl Iterator<Item = u8> {
        let words = &self.port(id)[port::NAME..][..port::NAME_WORDS];
        let bytes = words.iter().flat_map(|word| word.load(Relaxed).to_le_bytes());
        bytes.take_while(|&byte| is_name_byte(byte))
    }

    fn find(&self, name: &str) -> Option<PortId> {
        self.named_ports().find(|&id| self.name_bytes(id).eq(name.bytes()))
    }

    /// The port called `name`, which keeps that name for as long as this mapping lives.
    pub(crate) fn find_and_keep(&self, name: &str) -> Option<PortId> {
        let sets = &mut *self.port_sets();
        loop {
            let id = self.find(name)?;
            // Until it is locked, the port can be renamed. So it has to be found once more.
            if sets.kept & bit(id) != 0 || !self.keep(sets, id) {
                sets.found |= bit(id);
                return Some(id);
            }
        }
    }

    /// Keeps the name of a port that this mapping is about to let go, and whose address it has given out.
    pub(crate) fn keep_released(&self, id: PortId) {
        self.keep(&mut self.port_sets(), id);
    }

    /// Fails only if the kernel has no memory for the lock.
    fn keep(&self, sets: &mut PortSets, id: PortId) -> bool {
        let is_kept = self.host.keep_address(id);
        sets.kept |= if is_kept { bit(id) } else { 0 };
        is_kept
    }

    /// Finds the port, or else gives the name to one that has none, or else to one that nobody needs.
    pub(crate) fn find_or_name(&self, name: &str, _directory: &Lock) -> Result<PortId, Error> {
        if !(1..=NAME_BYTES).contains(&name.len()) || !name.bytes().all(is_name_byte) {
            return Err(Error::PortName(name.to_owned()));
        }
        if let Some(id) = self.find(name) {
            return Ok(id);
        }
        let mut all = (0..self.geometry.ports).map(|index| PortId(index as u8));
        let id = all.find(|&id| self.flags(id) & port::NAMED == 0).or_else(|| self.reclaim());
        let id = id.ok_or(Error::NoFreePort(self.geometry.ports))?;

        let mut padded = [[0; 8]; port::NAME_WORDS];
        padded.as_flattened_mut()[..name.len()].copy_from_slice(name.as_bytes());
        for (word, bytes) in self.port(id)[port::NAME..].iter().zip(padded) {
            word.store(u64::from_le_bytes(bytes), Relaxed);
        }
        self.port(id)[port::FLAGS].store(port::NAMED, Release);
        Ok(id)
    }

    /// Takes the name from one port that nobody needs.
    fn reclaim(&self) -> Option<PortId> {
        // A peer of the first release may keep any address.
        let keeps_any = |id| self.flags(id) & port::LOCKS_ADDRESSES == 0 && self.host.is_alive(id);
        if self.named_ports().any(keeps_any) {
            return None;
        }
        let sets = &mut *self.port_sets();
        let (kept, found) = (sets.kept, sets.found);
        let among = |set: u64| self.named_ports().filter(move |&id| set & bit(id) != 0);
        // The last resort is a port of this mapping's own that stood for no store.
        let own = among(kept & !found).filter(|&id| !self.has_identity(id));
        among(!kept).chain(own).find(|&id| self.unname(id, sets))
    }

    /// Takes the port's name, unless it is needed.
    fn unname(&self, id: PortId, sets: &mut PortSets) -> bool {
        let mut is_unnamed = false;
        // Without the lock, a sender could queue a request after the check and then close its segment.
        self.host.unless_address_is_kept(id, || {
            if !self.is_needed(id, sets) {
                self.forget(id);
                is_unnamed = true;
            }
        });
        let was_kept = sets.kept & bit(id) != 0;
        sets.kept &= !bit(id);
        if was_kept && !is_unnamed {
            self.keep(sets, id);
        }
        is_unnamed
    }

    /// The name goes last, so that a kill leaves no unnamed port with an identity or a link to it.
    fn forget(&self, id: PortId) {
        self.port(id)[port::IDENTITY].store(0, Relaxed);
        for other in self.named_ports() {
            if other == id || self.link(other, port::FALLBACK) == Some(id) {
                self.set_link(other, port::FALLBACK, None);
            }
        }
        // No model can tell: the Release keeps the stores in order for a kill, and no model has one there.
        self.port(id)[port::FLAGS].store(0, Release);
    }

    fn has_identity(&self, id: PortId) -> bool {
        self.port(id)[port::IDENTITY].load(Relaxed) != 0
    }

    /// Whether anything but a kept address stands in the way of renaming the port.
    fn is_needed(&self, id: PortId, sets: &PortSets) -> bool {
        // A sender that read the route before this port unplugged may have yet to hand its request over.
        let may_have_senders = |target| {
            sets.kept & bit(target) != 0
                || self.host.is_address_kept_elsewhere(target)
                || self.host.is_alive(target)
        };
        // The name is the only sign that a store had a peer of the first release, whose successor must fence it.
        let needs_successor = self.flags(id) & port::LOCKS_ADDRESSES == 0 && self.has_identity(id);
        self.host.is_alive(id)
            || needs_successor
            || self.flags(id) & (port::BOUND | port::UNSETTLED) != 0
            || self.link(id, port::ROUTE).or(self.behind(id)).is_some()
            || self.link(id, port::FALLBACK).is_some_and(may_have_senders)
            || !self.is_clear(id)
    }

    fn port_sets(&self) -> MutexGuard<'_, PortSets> {
        self.addresses.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(all(test, not(archip_loom)))]
mod tests {
    use super::*;
    use crate::{Geometry, PortOptions, Segment};

    const IDS: [PortId; 3] = [PortId(0), PortId(1), PortId(2)];

    /// Three ports that have been let go, and whose addresses nobody has.
    fn released() -> (tempfile::TempDir, Segment) {
        let dir = tempfile::tempdir().unwrap();
        let segment = Segment::open_with(&dir, Geometry::new(3, 1, 0).unwrap()).unwrap();
        for name in ["a", "b", "c"] {
            segment.bind(name, &PortOptions::default()).unwrap();
        }
        (dir, segment)
    }

    #[test]
    fn a_renamed_port_loses_the_links_from_and_to_it_and_no_others() {
        let (_dir, Segment(control)) = released();
        for (targets, left) in
            [([1, 0, 1], [None, None, Some(IDS[1])]), ([2, 2, 0], [None, Some(IDS[2]), None])]
        {
            for (id, target) in IDS.into_iter().zip(targets) {
                control.port(id)[port::FLAGS].store(port::NAMED, Relaxed);
                control.set_link(id, port::FALLBACK, Some(PortId(target)));
            }
            control.forget(IDS[0]);
            assert_eq!(IDS.map(|id| control.link(id, port::FALLBACK)), left);
        }
    }

    #[test]
    fn a_port_is_needed_until_it_is_buried_and_while_its_former_target_may_have_senders() {
        let (_dir, Segment(control)) = released();
        let is_needed = |kept| control.is_needed(IDS[0], &PortSets { kept, found: 0 });
        control.set_link(IDS[0], port::FALLBACK, Some(IDS[1]));
        assert_eq!([0, bit(IDS[2]), bit(IDS[1])].map(is_needed), [false, false, true]);
        for flag in [port::BOUND, port::UNSETTLED] {
            control.port(IDS[0])[port::FLAGS].store(port::NAMED | flag, Relaxed);
            assert!(is_needed(0));
        }
    }

    #[test]
    fn a_failure_to_rename_a_port_keeps_no_address_that_was_not_kept() {
        let (_dir, segment) = released();
        let _held = segment.bind("a", &PortOptions::default()).unwrap();
        let sets = &mut PortSets::default();
        assert!(!segment.0.unname(IDS[0], sets));
        assert_eq!(sets.kept, 0);
    }
}
