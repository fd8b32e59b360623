//! The pool's [`CacheToken`], by which a sender finds out that what it had written here is gone.
//!
//! A sender that meets another pool cannot tell a loss from a clean stop. So a cache that has
//! drained leaves a [`Notice`] of that in the store. The pool moves on to its next generation
//! first, so that the notice never vouches for a write that the pool takes later.

use std::time::{Duration, Instant};

use bucketpool::{Owner, Pool};
use parking_lot::Mutex;
use runtime::Notice;
use xseg::payload::CacheToken;
use xseg::{Header, Op, Outcome};

use crate::Config;
use crate::dispatch::Tag;
use crate::label::Label;
use crate::worker::Turn;

/// How long a stop tries to store the notice. Without it, one flush of each sender may fail.
const NOTICE_TIME: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    Due,
    Sent,
    Stored,
}

#[derive(Debug)]
struct State {
    record: Option<Owner>,
    /// Once the cache has drained: how far the notice is, and when it is given up.
    notice: Option<(Stage, Instant)>,
}

#[derive(Debug)]
pub(crate) struct Token {
    current: CacheToken,
    state: Mutex<State>,
}

impl Token {
    /// Takes the token's record out of `owners`, or makes one.
    pub(crate) fn restore(pool: &Pool, owners: &mut Vec<Owner>, config: &Config) -> Self {
        let read = |owner: &Owner| match Label::decode(owner.label(&mut [0; _]))? {
            Label::Token { pool } => Some(CacheToken::new(pool, owner.note().try_into().ok()?)),
            _ => None,
        };
        let found = owners.iter().enumerate().find_map(|(at, owner)| Some((at, read(owner)?)));
        let (current, record) = match found {
            Some((at, token)) => (token, Some(owners.swap_remove(at))),
            None => {
                let aged = config.seed.filter(|seed| seed % 2 == 1);
                let generation = aged.map_or(0, |seed| u16::MAX - (seed % 3) as u16);
                let token = CacheToken::new(config.seed().hash(b"token") | 1, generation);
                let label = Label::Token { pool: token.pool() };
                (token, pool.claim_owner(label.encode(&mut [0; _]), generation.into()))
            }
        };
        Self { current, state: Mutex::new(State { record, notice: None }) }
    }

    pub(crate) fn current(&self) -> CacheToken {
        self.current
    }

    /// Whether the request relies on what another pool has acknowledged.
    #[inline]
    pub(crate) fn refuses(&self, header: &Header) -> bool {
        header.cache_token().is_some_and(|token| ![0, self.current.pool()].contains(&token.pool()))
    }

    /// The answer to a change that only the pool has.
    #[inline]
    pub(crate) fn receipt(&self, header: &Header) -> Outcome {
        Ok(header.cache_token().map_or(0, |_| self.current.bits()))
    }

    /// Gives a successor the next generation or, after the last, no token to take up.
    fn advance(&self, record: &mut Option<Owner>) {
        match self.current.generation().checked_add(1) {
            Some(next) => record.iter_mut().for_each(|record| record.set_note(next.into())),
            None => record.take().into_iter().for_each(Owner::release),
        }
    }

    pub(crate) fn land_notice(&self, outcome: Outcome) {
        if let Some((stage, _)) = &mut self.state.lock().notice {
            *stage = if outcome.is_ok() { Stage::Stored } else { Stage::Due };
        }
    }
}

impl Turn<'_> {
    /// Takes a step towards the notice that the cache has drained, and returns whether that is done.
    pub(crate) fn announce_drain(&mut self) -> bool {
        let (engine, now) = (self.engine, self.local.now);
        let State { record, notice } = &mut *engine.token.state.lock();
        if notice.is_none() && !engine.shared().accounts.may_have_writers() {
            return true;
        }
        let (stage, deadline) = notice.get_or_insert_with(|| {
            engine.token.advance(record);
            (Stage::Due, now + NOTICE_TIME)
        });
        if *stage == Stage::Stored || now >= *deadline {
            return true;
        }
        if *stage == Stage::Due
            && let Some(mut request) = self.local.endpoint.alloc(Notice::BYTES)
        {
            let notice = Notice::Drained(engine.token.current);
            let (header, object) = notice.locate(Op::Write);
            request.set(header, &object);
            request.data().write(&notice.encode());
            self.local.endpoint.submit(request, engine.blocker, Tag::DRAINED);
            self.local.endpoint.flush();
            *stage = Stage::Sent;
        }
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pool_that_has_used_its_last_generation_gets_a_new_token() {
        let config = Config { cache_size: 4096, ..Config::default() };
        let pool = Pool::anonymous(config.geometry().unwrap()).unwrap();
        let restart = |token: Token| {
            let mut record = token.state.lock().record.take();
            token.advance(&mut record);
            Token::restore(&pool, &mut record.into_iter().collect(), &config)
        };
        let mut token = Token::restore(&pool, &mut Vec::new(), &config);
        let first = token.current();
        for generation in 1..=u16::MAX {
            token = restart(token);
            assert_eq!(token.current(), CacheToken::new(first.pool(), generation));
        }
        let flush = Header::new(Op::Flush).with_cache_token(first);
        assert!(!token.refuses(&flush));
        assert!(restart(token).refuses(&flush));
    }
}
