//! Verifying a store.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::CString;

use xseg::payload::Presence;
use xseg::{Data, ObjectName};

use crate::claim::Claim;
use crate::error::Failure;
use crate::index::{self, Entry};
use crate::location::Location;
use crate::objects::presence;
use crate::oid::{self, Oid};
use crate::rados::Connection;
use crate::seat;
use crate::session::lease_in;
use crate::store::patiently;

const STRANGE: &str = "no part of a store has this name; move it out of the namespace";
const UNINDEXED: &str = "the index is wrong about it, so something else has added or removed it";

/// Something that [`Store::check`](crate::Store::check) found wrong.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
#[error("{object}: {what}")]
#[non_exhaustive]
pub struct Problem {
    /// Its name in RADOS, or the store's URL.
    pub object: String,
    /// What is wrong with it.
    pub what: String,
}

struct Checker<'a> {
    connection: &'a Connection,
    listed: &'a BTreeSet<CString>,
    pages: BTreeMap<CString, Vec<u8>>,
    /// Objects on which the listing and the index do not plainly agree.
    suspects: Vec<ObjectName>,
}

pub(crate) fn check(connection: &Connection, location: &Location) -> Vec<Problem> {
    let listed = match connection.list() {
        Ok(listed) => BTreeSet::from_iter(listed),
        Err(errno) => {
            let what = format!("cannot be listed: {errno}");
            return vec![Problem { object: location.to_string(), what }];
        }
    };
    let mut problems = BTreeSet::new();
    let mut note = |object: &str, verdict: Result<Option<&str>, Failure>| {
        let what = verdict.map(|what| what.map(str::to_owned));
        let what = what.unwrap_or_else(|failure| Some(format!("cannot be read: {failure}")));
        problems.extend(what.map(|what| Problem { object: object.to_owned(), what }));
    };
    let (pages, suspects) = Default::default();
    let mut checker = Checker { connection, listed: &listed, pages, suspects };
    // In this order the pages of the index come before the objects.
    for text in listed.iter().map(|oid| oid.to_string_lossy()) {
        if let Some(rest) = text.strip_prefix(oid::PREFIX) {
            note(&text, patiently(connection, checker.inspect(rest)));
        }
    }
    for name in &checker.suspects {
        note(
            &Oid::object(name).to_string_lossy(),
            patiently(connection, compare(connection, name)),
        );
    }
    problems.into_iter().collect()
}

impl Checker<'_> {
    /// Judges the object whose name is the common prefix and `rest`.
    async fn inspect(&mut self, rest: &str) -> Result<Option<&'static str>, Failure> {
        let known = match rest.split_once('.') {
            None => rest == "header",
            Some(("seat", "all")) => seat::verify(self.connection).await.map(|()| true)?,
            Some(("seat", _)) => true,
            Some(("lease", volume)) => self.lease(volume).await?,
            Some(("index", page)) => self.page(page).await?,
            Some(("object", name)) => oid::parse_name(name).map(|name| self.object(name)).is_some(),
            Some(_) => false,
        };
        Ok((!known).then_some(STRANGE))
    }

    async fn lease(&self, volume: &str) -> Result<bool, Failure> {
        let Ok(oid) = u64::from_str_radix(volume, 16).map(Oid::lease) else { return Ok(false) };
        lease_in(&Claim::read(self.connection, &oid).await?)?;
        Ok(true)
    }

    async fn page(&mut self, page: &str) -> Result<bool, Failure> {
        let name_at = |offset: usize| oid::parse_name(&format!("{page}{offset:04x}"));
        let entry = name_at(0).and_then(|name| Entry::of(self.connection, &name));
        let Some(Entry { page: oid, .. }) = entry else { return Ok(false) };
        let mut bytes = vec![0; index::PAGE_BYTES];
        let found = self.connection.read(&oid, 0, Data::from_slice(&mut bytes)).await?;
        bytes.truncate(found.map_or(0, |found| found.len));
        let present =
            (0..bytes.len()).filter(|&at| index::decode(bytes[at]) > Some(Presence::Absent));
        let names = present.filter_map(name_at);
        self.suspects.extend(names.filter(|name| !self.listed.contains(&*Oid::object(name))));
        self.pages.insert((*oid).to_owned(), bytes);
        Ok(true)
    }

    fn object(&mut self, name: ObjectName) {
        let Some(entry) = Entry::of(self.connection, &name) else { return };
        let byte = self.pages.get(&*entry.page).and_then(|page| page.get(entry.offset as usize));
        if byte.copied().and_then(index::decode) != Some(Presence::Data) {
            self.suspects.push(name);
        }
    }
}

/// The entry is read on both sides of the question, since a writer may be at work.
async fn compare(
    connection: &Connection,
    name: &ObjectName,
) -> Result<Option<&'static str>, Failure> {
    let Some(entry) = Entry::of(connection, name) else { return Ok(None) };
    let byte = entry.read().await?;
    let found = presence(connection, &Oid::object(name)).await?;
    let is_wrong = index::decode(byte).is_some_and(|said| said != found);
    if is_wrong && found == Presence::Absent && entry.is_behind().await? {
        return Ok(None);
    }
    Ok((is_wrong && entry.read().await? == byte).then_some(UNINDEXED))
}
