//! A plain model of a pool, and the operations that run on it and on the real one alike.

use std::ops::Range;

use bucketpool::{
    BucketMut, Geometry, MAX_LABEL_BYTES, MAX_POSITIONS, Owner, Pool, SECTOR_BYTES,
    SHORT_LABEL_BYTES, Sectors, State,
};
use proptest::prelude::*;
use proptest::sample::{Index, select};

use crate::common::{Contents, Holding, Sector, label, state};

#[derive(Clone, Debug)]
pub(crate) enum Op {
    ClaimOwner { label_len: usize, note: u64 },
    ReleaseOwner(Index),
    SetNote(Index, u64),
    Claim(Index, Range<u32>),
    Release(Index, Range<u32>, Option<State>),
    Change { owner: Index, bucket: Index, change: Change },
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Change {
    Write { ends: [Index; 2], salt: u8 },
    Fill { sectors: u128, salt: u8 },
    Invalidate(u128),
    BeginLoad(u128),
    BeginWriteBack,
    EndWriteBack { stored: bool },
}

/// Buckets whose masks take part of a word, one, two and four.
pub(crate) fn geometry() -> impl Strategy<Value = Geometry> {
    let bytes = select(&[512, 4096, 4096, 16 << 10, 32 << 10, 64 << 10]);
    (bytes, 1..10usize, 1..4usize, 0..4usize).prop_map(|(bytes, buckets, owners, long)| {
        Geometry::new(bytes, buckets, owners).unwrap().with_long_labels(long)
    })
}

/// Short ranges, around the positions where an owner's table grows a level.
fn positions() -> impl Strategy<Value = Range<u32>> {
    (0..=5u32, 0..4u32, 0..5u32).prop_map(|(level, back, len)| {
        let start = (1u32 << (4 * level)).saturating_sub(back);
        start..(start + len).min(MAX_POSITIONS)
    })
}

fn change() -> impl Strategy<Value = Change> {
    prop_oneof![
        4 => any::<([Index; 2], u8)>().prop_map(|(ends, salt)| Change::Write { ends, salt }),
        2 => any::<(u128, u8)>().prop_map(|(sectors, salt)| Change::Fill { sectors, salt }),
        1 => any::<u128>().prop_map(Change::Invalidate),
        2 => any::<u128>().prop_map(Change::BeginLoad),
        2 => Just(Change::BeginWriteBack),
        2 => any::<bool>().prop_map(|stored| Change::EndWriteBack { stored }),
    ]
}

pub(crate) fn op() -> impl Strategy<Value = Op> {
    let pick = any::<Index>;
    let range = prop_oneof![positions(), Just(0..u32::MAX)];
    let state = select(&[None, Some(State::Valid), Some(State::Invalid), Some(State::Writing)]);
    prop_oneof![
        3 => (0..=MAX_LABEL_BYTES, any::<u64>())
            .prop_map(|(label_len, note)| Op::ClaimOwner { label_len, note }),
        1 => pick().prop_map(Op::ReleaseOwner),
        1 => (pick(), any::<u64>()).prop_map(|(owner, note)| Op::SetNote(owner, note)),
        4 => (pick(), positions()).prop_map(|(owner, range)| Op::Claim(owner, range)),
        2 => (pick(), range, state).prop_map(|(owner, range, only)| Op::Release(owner, range, only)),
        16 => (pick(), pick(), change())
            .prop_map(|(owner, bucket, change)| Op::Change { owner, bucket, change }),
    ]
}

/// Differs from sector to sector and within each, so that a misplaced byte shows.
fn pattern(salt: u8, offset: usize, bytes: &mut [u8]) {
    for (at, byte) in (offset..).zip(bytes) {
        *byte = salt ^ (at % 251) as u8;
    }
}

/// What the next process should find.
pub(crate) fn lasting(mut contents: Contents) -> Contents {
    for sector in contents.values_mut().flat_map(|it| it.buckets.values_mut()).flatten() {
        match sector {
            Sector::Loading => *sector = Sector::Invalid,
            Sector::Writing(bytes) => *sector = Sector::Dirty(bytes.clone()),
            _ => {}
        }
    }
    contents
}

pub(crate) struct Pair {
    pub(crate) pool: Pool,
    pub(crate) owners: Vec<Owner>,
    pub(crate) model: Contents,
}

impl Pair {
    pub(crate) fn new(pool: Pool) -> Self {
        Self { pool, owners: Vec::new(), model: Contents::new() }
    }

    pub(crate) fn apply(&mut self, op: &Op) {
        match *op {
            Op::ClaimOwner { label_len, note } => self.claim_owner(label_len, note),
            _ if self.owners.is_empty() => {}
            Op::ReleaseOwner(owner) => {
                let owner = self.owners.remove(owner.index(self.owners.len()));
                self.model.remove(&label(&owner));
                owner.release();
            }
            Op::SetNote(owner, note) => {
                let (owner, holding) = self.pick(owner);
                owner.set_note(note);
                holding.note = note;
            }
            Op::Claim(owner, ref positions) => self.claim(owner, positions.clone()),
            Op::Release(owner, ref positions, only) => {
                let (owner, holding) = self.pick(owner);
                let unwanted = |state| only.is_none_or(|only| state == only);
                let gone =
                    holding.buckets.extract_if(positions.clone(), |_, it| unwanted(state(it)));
                let released = owner.release_if(positions.clone(), |masks| unwanted(masks.state()));
                assert_eq!(released, gone.count());
            }
            Op::Change { owner, bucket, change } => {
                let (owner, holding) = self.pick(owner);
                let at = bucket.index(holding.buckets.len().max(1));
                if let Some((&position, sectors)) = holding.buckets.iter_mut().nth(at) {
                    change.apply(owner.get_mut(position).unwrap(), sectors);
                }
            }
        }
    }

    fn pick(&mut self, owner: Index) -> (&mut Owner, &mut Holding) {
        let owner = owner.get_mut(&mut self.owners);
        let holding = self.model.get_mut(&label(owner)).unwrap();
        (owner, holding)
    }

    fn claim_owner(&mut self, label_len: usize, note: u64) {
        let mut label = vec![0; label_len];
        pattern(note as u8, 0, &mut label);
        if self.model.contains_key(&label) {
            return;
        }
        self.owners.extend(self.pool.claim_owner(&label, note));
        let is_long = |label: &&Vec<u8>| label.len() > SHORT_LABEL_BYTES;
        let (geometry, long) =
            (self.pool.geometry(), self.model.keys().chain([&label]).filter(is_long));
        if self.model.len() < geometry.owners() && long.count() <= geometry.long_labels() {
            self.model.insert(label, Holding { note, ..Holding::default() });
        }
    }

    fn claim(&mut self, owner: Index, positions: Range<u32>) {
        let geometry = self.pool.geometry();
        let claimed: usize = self.model.values().map(|holding| holding.buckets.len()).sum();
        let (owner, holding) = self.pick(owner);
        let vacant = positions.clone().filter(|at| !holding.buckets.contains_key(at));
        let mut vacant = Vec::from_iter(vacant).into_iter();
        let empty = vec![Sector::Invalid; geometry.bucket_bytes() / SECTOR_BYTES];
        let served = vacant.by_ref().take(geometry.buckets() - claimed);
        holding.buckets.extend(served.map(|at| (at, empty.clone())));
        assert_eq!(owner.claim(positions.clone()), vacant.next().unwrap_or(positions.end));
    }
}

impl Change {
    fn apply(self, mut bucket: BucketMut<'_>, model: &mut [Sector]) {
        match self {
            Self::Write { ends, salt } => return write(bucket, model, ends, salt),
            Self::Fill { sectors, salt } => {
                bucket.fill(Sectors(sectors), |offset, bytes| pattern(salt, offset, bytes));
            }
            Self::Invalidate(sectors) => bucket.invalidate(Sectors(sectors)),
            Self::BeginLoad(sectors) => bucket.begin_load(Sectors(sectors)),
            Self::BeginWriteBack => assert_eq!(bucket.begin_write_back(), bucket.masks().dirty),
            Self::EndWriteBack { stored } => bucket.end_write_back(stored),
        }
        for (at, sector) in model.iter_mut().enumerate() {
            let has = |sectors: u128| sectors >> at & 1 == 1;
            *sector = match (self, sector.clone()) {
                (Self::Fill { sectors, salt }, _) if has(sectors) => {
                    let mut bytes = vec![0; SECTOR_BYTES];
                    pattern(salt, at * SECTOR_BYTES, &mut bytes);
                    Sector::Clean(bytes)
                }
                (Self::Invalidate(sectors), _) if has(sectors) => Sector::Invalid,
                (Self::BeginLoad(sectors), Sector::Invalid) if has(sectors) => Sector::Loading,
                (Self::BeginWriteBack, Sector::Dirty(it)) => Sector::Writing(it),
                (Self::EndWriteBack { stored: true }, Sector::Writing(it)) => Sector::Clean(it),
                (Self::EndWriteBack { stored: false }, Sector::Writing(it)) => Sector::Dirty(it),
                (_, same) => same,
            };
        }
    }
}

/// Writes between any two bytes, widened to cover the whole of an invalid sector at either end.
fn write(mut bucket: BucketMut<'_>, model: &mut [Sector], ends: [Index; 2], salt: u8) {
    let [a, b] = ends.map(|end| end.index(model.len() * SECTOR_BYTES));
    let (mut start, mut end) = (a.min(b), a.max(b) + 1);
    let sectors = start / SECTOR_BYTES..end.div_ceil(SECTOR_BYTES);
    if model[sectors.start].bytes().is_none() {
        start = sectors.start * SECTOR_BYTES;
    }
    if model[sectors.end - 1].bytes().is_none() {
        end = sectors.end * SECTOR_BYTES;
    }
    bucket.write(start..end, |offset, bytes| pattern(salt, offset, bytes));
    for at in sectors {
        let mut bytes = model[at].bytes().unwrap_or(&[0; SECTOR_BYTES]).to_vec();
        let base = at * SECTOR_BYTES;
        let (from, to) = (start.max(base), end.min(base + SECTOR_BYTES));
        pattern(salt, from, &mut bytes[from - base..to - base]);
        model[at] = Sector::Dirty(bytes);
    }
}
