//! The pool's [`CacheToken`], by which a sender finds out that what it wrote here is gone.
//!
//! A sender that meets another pool cannot tell a loss from a clean stop. So a cache that has drained
//! says so in a notice in the store. The pool moves on to its next generation first, so that the
//! notice never vouches for a write that the pool takes later.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use records::TokenRecord;
use xseg::payload::CacheToken;
use xseg::{Header, Outcome};

/// How long a stop tries to store the notice. Without it, one flush of each sender may fail.
const NOTICE_TIME: Duration = Duration::from_secs(2);

/// How far the notice of a clean stop is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NoticeStage {
    Due,
    Sent,
    /// It is stored, or it is not needed, or there is no more time for it.
    Done,
}

#[derive(Debug)]
struct State {
    record: TokenRecord,
    /// Once the cache has drained: the notice's stage, and when it is given up.
    notice: Option<(NoticeStage, Instant)>,
}

#[derive(Debug)]
pub(crate) struct Token {
    current: CacheToken,
    state: Mutex<State>,
}

impl Token {
    pub(crate) fn new(record: TokenRecord) -> Self {
        Self { current: record.token(), state: Mutex::new(State { record, notice: None }) }
    }

    pub(crate) fn current(&self) -> CacheToken {
        self.current
    }

    /// Whether the request relies on writes that another pool has acknowledged.
    #[inline]
    pub(crate) fn refuses(&self, header: &Header) -> bool {
        let acceptable_pools = [CacheToken::UNKNOWN.pool(), self.current.pool()];
        header.cache_token().is_some_and(|token| !acceptable_pools.contains(&token.pool()))
    }

    /// The answer to a change that only the pool has. A sender that uses tokens gets this pool's.
    #[inline]
    pub(crate) fn receipt(&self, header: &Header) -> Outcome {
        Ok(header.cache_token().map_or(0, |_| self.current.bits()))
    }

    /// The stage of the notice, once the cache has drained. The first call with `is_needed` advances
    /// the pool's generation.
    pub(crate) fn notice_stage(&self, is_needed: bool, now: Instant) -> NoticeStage {
        let State { record, notice } = &mut *self.state.lock();
        if notice.is_none() && is_needed {
            record.advance_generation();
            *notice = Some((NoticeStage::Due, now + NOTICE_TIME));
        }
        notice.filter(|&(_, deadline)| now < deadline).map_or(NoticeStage::Done, |(stage, _)| stage)
    }

    pub(crate) fn set_notice_stage(&self, new_stage: NoticeStage) {
        self.state.lock().notice.iter_mut().for_each(|(stage, _)| *stage = new_stage);
    }
}
