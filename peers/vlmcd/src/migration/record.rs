//! A volume's migration record, through which two servers agree on who has its lease.
//!
//! Both change it, by compare-and-swap. `docs/formats.md` gives its layout.

use std::time::Duration;

use frame::Format;
use serde::{Deserialize, Serialize};
use xseg::{Namespace, ObjectName, VolumeId};

use super::Role;
use crate::catalog::unix_time;
use crate::liveness::hash;

/// The frame's body is the token, and then JSON that is padded with spaces.
const FORMAT: Format = Format::with_leading_checksum(*b"ARCHMIGR", 1);
const JSON_OFFSET: usize = Record::TOKEN_OFFSET + size_of::<u64>();
/// For how long a party that has a client may be silent, if the agreement's term is shorter.
const MIN_TERM_WITH_CLIENT: Duration = Duration::from_secs(600);
/// A party that has written the record within this time keeps commands from removing the volume.
const ACTIVE_TIME: Duration = Duration::from_secs(60);

/// What a party needs of the other. Each includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Wish {
    /// Nothing: its client has left.
    Absent,
    /// Nothing for now.
    Idle,
    /// That the store have every acknowledged write, so that it can read there.
    Reads,
    Lease,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Party {
    /// The name under which it holds leases.
    pub(crate) holder: String,
    pub(crate) wish: Wish,
    /// A random number that it changes every few seconds, to show that it is alive.
    pub(crate) heartbeat: u64,
    /// When it last did, in seconds since 1970 by its own clock.
    pub(crate) seen_at: u64,
}

impl Party {
    pub(crate) fn new(holder: &str, wish: Wish) -> Self {
        Self { holder: holder.to_owned(), wish, heartbeat: 0, seen_at: unix_time().unwrap_or(0) }
    }

    pub(crate) fn beat(&mut self, random: u64) {
        (self.heartbeat, self.seen_at) = (random, unix_time().unwrap_or(0));
    }

    /// How long ago it was seen, by the clocks. No data depends on those.
    fn age(&self) -> Duration {
        Duration::from_secs(unix_time().unwrap_or(0).saturating_sub(self.seen_at))
    }

    /// Whether it has lately asked for `least`, or more.
    pub(crate) fn is_active(&self, least: Wish) -> bool {
        self.wish >= least && self.age() < ACTIVE_TIME
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Agreement {
    pub(crate) source: Party,
    pub(crate) destination: Party,
    /// For how long a party that has no client stays one.
    term_seconds: u64,
    /// The destination has written to the volume, or has the only client. If the source then writes, the
    /// agreement ends.
    pub(crate) has_moved: bool,
    /// A holder's promise, as the hash of its name: the store has every write that it has acknowledged.
    /// It takes the promise out of the record before it acknowledges any other.
    pub(crate) shared_by: Option<u64>,
    /// Why the holder cannot make that promise, as the code of a fault, or 0.
    pub(crate) fault: u8,
    /// A random number, if the holder has lost unflushed writes and has not told its client.
    pub(crate) loss: Option<u64>,
}

impl Agreement {
    pub(crate) fn new(source: Party, destination: Party, term: Duration) -> Self {
        let (term_seconds, shared_by, loss) = (term.as_secs(), None, None);
        Self { source, destination, term_seconds, has_moved: false, shared_by, fault: 0, loss }
    }

    pub(crate) fn role_of(&self, holder: &str) -> Option<Role> {
        [Role::Destination, Role::Source].into_iter().find(|&it| self.party(it).holder == holder)
    }

    pub(crate) fn party(&self, role: Role) -> &Party {
        if role == Role::Source { &self.source } else { &self.destination }
    }

    pub(crate) fn party_mut(&mut self, role: Role) -> &mut Party {
        if role == Role::Source { &mut self.source } else { &mut self.destination }
    }

    /// The role of `holder`'s partner. For a server that is no party, it is the one that asks for more.
    pub(crate) fn partner_of(&self, holder: &str) -> Role {
        match self.role_of(holder) {
            Some(Role::Source) => Role::Destination,
            Some(Role::Destination) => Role::Source,
            None if self.source.wish > self.destination.wish => Role::Source,
            None => Role::Destination,
        }
    }

    /// For how long the party with `role` may be silent before the agreement ends.
    pub(crate) fn term_of(&self, role: Role) -> Duration {
        let term = Duration::from_secs(self.term_seconds);
        if self.party(role).wish == Wish::Absent { term } else { term.max(MIN_TERM_WITH_CLIENT) }
    }

    /// Whether `holder` may open the volume while another has its lease. Once the guest has moved, a new client
    /// on the source would be a second writer.
    pub(crate) fn admits(&self, holder: &str) -> bool {
        let role =
            self.role_of(holder).filter(|&role| role == Role::Destination || !self.has_moved);
        role.is_some_and(|role| self.party(role).age() <= self.term_of(role))
    }

    pub(crate) fn is_shared_by(&self, holder: &str) -> bool {
        self.shared_by == Some(hash(holder))
    }

    /// Whether the store has every acknowledged write, given who has the lease. A holder stores its
    /// dirty data before it gives the lease up.
    pub(crate) fn is_store_current(&self, holder: Option<&str>) -> bool {
        holder.is_none_or(|holder| self.is_shared_by(holder))
    }

    /// Whether the guest has moved, and the source's client has left.
    pub(crate) fn is_fulfilled(&self) -> bool {
        self.has_moved && self.source.wish == Wish::Absent
    }
}

/// An agreement is ended by storing none, and not by a delete, which could remove a newer one.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Record {
    /// A random number that is new in each stored version, or 0 if there is no record.
    pub(crate) token: u64,
    pub(crate) agreement: Option<Agreement>,
    /// A later build has written it, so it must be left alone.
    pub(crate) is_newer: bool,
}

impl Record {
    /// There is room for two holders' names, even if JSON takes six bytes for each of theirs.
    pub(crate) const BYTES: usize = 4096;
    pub(crate) const TOKEN_OFFSET: usize = FORMAT.body_offset();

    pub(crate) fn object(volume: VolumeId) -> ObjectName {
        let name = format!("{:016x}.migration", volume.get());
        ObjectName::new(Namespace::MAPS, name.as_bytes()).expect("the name is short")
    }

    /// A record that is damaged has no agreement. That is safe: a visitor then serves nothing.
    pub(crate) fn decode(bytes: &[u8; Self::BYTES]) -> Self {
        let token = std::array::from_fn(|index| bytes[Self::TOKEN_OFFSET + index]);
        let checked = FORMAT.decode(bytes);
        let parse = |_| serde_json::from_slice(&bytes[JSON_OFFSET..]).ok().flatten();
        Self {
            token: u64::from_le_bytes(token),
            is_newer: matches!(checked, Err(frame::Error::NewerVersion(_))),
            agreement: checked.ok().and_then(parse),
        }
    }

    pub(crate) fn encode(&self) -> [u8; Self::BYTES] {
        let mut bytes = [b' '; Self::BYTES];
        bytes[Self::TOKEN_OFFSET..JSON_OFFSET].copy_from_slice(&self.token.to_le_bytes());
        serde_json::to_writer(&mut bytes[JSON_OFFSET..], &self.agreement).expect("it fits");
        FORMAT.seal(&mut bytes);
        bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn largest() -> Record {
        let holder = "\u{1}".repeat(xseg::payload::Lease::MAX_HOLDER_BYTES);
        let party = Party { holder, wish: Wish::Absent, heartbeat: u64::MAX, seen_at: u64::MAX };
        let mut agreement = Agreement::new(party.clone(), party, Duration::MAX);
        (agreement.shared_by, agreement.loss) = (Some(u64::MAX), Some(u64::MAX));
        Record { token: u64::MAX, agreement: Some(agreement), is_newer: false }
    }

    #[test]
    fn the_largest_record_fits_and_any_damage_leaves_no_agreement() {
        let bytes = largest().encode();
        assert_eq!(Record::decode(&bytes), largest());
        assert_eq!(Record::decode(&[0; _]), Record::default());
        for index in 0..Record::BYTES {
            let mut damaged = bytes;
            damaged[index] ^= 0x10;
            let record = Record::decode(&damaged);
            assert_eq!((record.agreement, record.is_newer), (None, (8..12).contains(&index)));
        }
    }

    #[test]
    fn a_record_of_version_1_is_read() {
        let record = Record::decode(include_bytes!("../../migration-fixtures/1/record"));
        let agreement = record.agreement.unwrap();
        assert!(agreement.is_shared_by("fixture:/mnt/source@6e92779274deda55"));
        assert_eq!((agreement.source.wish, agreement.destination.wish), (Wish::Idle, Wish::Reads));
        assert_eq!((agreement.term_seconds, agreement.has_moved), (600, false));
    }

    #[test]
    fn a_party_that_is_not_seen_for_its_term_is_no_longer_admitted() {
        let seen = |seconds_ago, wish| {
            let mut party = Party::new("b", wish);
            party.seen_at -= seconds_ago;
            Agreement::new(Party::new("a", Wish::Idle), party, Duration::from_secs(100))
        };
        assert!(seen(50, Wish::Absent).admits("b") && !seen(150, Wish::Absent).admits("b"));
        assert!(seen(150, Wish::Reads).admits("b") && !seen(700, Wish::Reads).admits("b"));
        assert!(!seen(0, Wish::Reads).admits("c"));
    }
}
