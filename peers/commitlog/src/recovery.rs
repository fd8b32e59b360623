//! What a cache answers when it is asked to bring a volume back from its journal.

use xseg::{Fault, Outcome};

/// The answer to an [`Op::Recover`](xseg::Op::Recover).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recovery {
    /// The cache has every commit, and the session goes on.
    Resumed,
    /// The store's log is all that there is to replay.
    NothingToAdd,
    /// There is no cache, or it has no journal, or another than the head names.
    OtherJournal,
    /// The journal lacks records that the store has, so it is an old copy or has lost its end.
    OutdatedJournal,
}

impl Recovery {
    /// The outcome that stands for this answer.
    pub fn outcome(self) -> Outcome {
        match self {
            Self::Resumed => Ok(1),
            Self::NothingToAdd => Ok(2),
            Self::OtherJournal => Err(Fault::NotFound),
            Self::OutdatedJournal => Err(Fault::Conflict),
        }
    }

    /// The answer that `outcome` stands for, or the fault that kept the cache from giving one.
    pub fn of(outcome: Outcome) -> Result<Self, Fault> {
        match outcome {
            Ok(1) => Ok(Self::Resumed),
            Ok(2) => Ok(Self::NothingToAdd),
            Ok(_) => Err(Fault::Invalid),
            Err(Fault::NotFound | Fault::Unsupported) => Ok(Self::OtherJournal),
            Err(Fault::Conflict) => Ok(Self::OutdatedJournal),
            Err(fault) => Err(fault),
        }
    }
}
