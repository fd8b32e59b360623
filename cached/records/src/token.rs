//! The record of the pool's [`CacheToken`], by which a sender finds out that the pool was lost.

use bucketpool::{Owner, Pool};
use xhash::Seed;
use xseg::payload::CacheToken;

use crate::label::Label;

/// The pool's token and its record.
#[derive(Debug)]
pub struct TokenRecord {
    token: CacheToken,
    owner: Option<Owner>,
}

impl TokenRecord {
    /// Gives `pool` a new token, drawn at random unless there is a `seed`. With an odd seed the token
    /// starts in one of its last generations, so that simulations reach that limit.
    pub fn create(pool: &Pool, seed: Option<u64>) -> Self {
        let aged = seed.filter(|seed| seed % 2 == 1);
        let generation = aged.map_or(0, |seed| u16::MAX - (seed % 3) as u16);
        let number = seed.map_or_else(Seed::random, Seed::fixed).hash(b"token") | 1;
        let token = CacheToken::new(number, generation);
        Self { token, owner: Label::Token { pool: token.pool() }.claim(pool, generation.into()) }
    }

    /// Takes up the record that an earlier process left, if its generation is in range.
    pub(crate) fn resume(pool: u64, owner: Owner) -> Option<Self> {
        let token = CacheToken::new(pool, owner.note().try_into().ok()?);
        Some(Self { token, owner: Some(owner) })
    }

    /// The token of this process. It does not change.
    pub fn token(&self) -> CacheToken {
        self.token
    }

    /// Leaves the next generation for the next process. After the last generation it leaves no token,
    /// and the next process makes a new one.
    pub fn advance_generation(&mut self) {
        match self.token.generation().checked_add(1) {
            Some(next) => self.owner.iter_mut().for_each(|owner| owner.set_note(next.into())),
            None => self.owner.take().into_iter().for_each(Owner::release),
        }
    }
}

#[test]
fn a_pool_that_has_used_its_last_generation_gets_a_new_token() {
    let pool = Pool::anonymous(bucketpool::Geometry::new(4096, 1, 1).unwrap()).unwrap();
    let restart = |mut record: TokenRecord| {
        record.advance_generation();
        match record.owner {
            Some(owner) => TokenRecord::resume(record.token.pool(), owner).unwrap(),
            None => TokenRecord::create(&pool, None),
        }
    };
    let mut record = TokenRecord::create(&pool, None);
    let first = record.token();
    for generation in 1..=u16::MAX {
        record = restart(record);
        assert_eq!(record.token(), CacheToken::new(first.pool(), generation));
    }
    assert_ne!(restart(record).token().pool(), first.pool());
}
