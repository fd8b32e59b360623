//! Whether the standby is there: the heartbeat, and what its answers say.

use std::time::{Duration, Instant};

use xseg::{Fault, Outcome};

/// However long the timeout, the standby must hear often enough to tell a live primary from a lost one.
const MAX_HEARTBEAT_GAP: Duration = Duration::from_millis(400);

/// Why the standby is not in use. `archip status` shows these.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Problem {
    #[error("the standby has yet to answer")]
    Unheard,
    #[error("the standby does not answer")]
    Silent,
    #[error("the standby has lost its memory")]
    Restarted,
    #[error("the standby is full; give it the --cache-size and --max-objects of this cache")]
    Full,
    #[error("the standby serves another store")]
    OtherStore,
    #[error("the --mirror port leads to no `cached --standby`")]
    NoStandby,
    #[error("the standby no longer follows this cache")]
    SessionUnknown,
    #[error("the standby's pool has been removed")]
    PoolRemoved,
    #[error("the standby refuses a request: {0}")]
    Refused(Fault),
}

impl From<Fault> for Problem {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Unreachable => Self::Silent,
            Fault::NoSpace => Self::Full,
            Fault::Denied => Self::OtherStore,
            Fault::Unsupported => Self::NoStandby,
            // A standby asks its store nothing for a primary, so these two faults are its own.
            Fault::Fenced => Self::SessionUnknown,
            Fault::Io => Self::PoolRemoved,
            other => Self::Refused(other),
        }
    }
}

/// Every `Join` counts as a heartbeat. One is out at a time, so that a late one cannot undo a later
/// session.
#[derive(Debug)]
pub(super) struct Link {
    timeout: Duration,
    problem: Option<Problem>,
    /// The standby's last answer, which changes when it loses its memory.
    incarnation: Option<u64>,
    last_join_sent: Option<Instant>,
    is_join_out: bool,
}

impl Link {
    pub(super) fn new(timeout: Duration) -> Self {
        let problem = Some(Problem::Unheard);
        Self { timeout, problem, incarnation: None, last_join_sent: None, is_join_out: false }
    }

    pub(super) fn problem(&self) -> Option<&Problem> {
        self.problem.as_ref()
    }

    /// Whether a session can be begun now.
    pub(super) fn can_join(&self) -> bool {
        self.problem.is_none() && !self.is_join_out
    }

    pub(super) fn is_heartbeat_due(&self, now: Instant) -> bool {
        let gap = (self.timeout / 8).min(MAX_HEARTBEAT_GAP);
        !self.is_join_out && self.last_join_sent.is_none_or(|sent| now >= sent + gap)
    }

    pub(super) fn has_timed_out(&self, now: Instant) -> bool {
        self.is_join_out && self.last_join_sent.is_some_and(|sent| now >= sent + self.timeout)
    }

    pub(super) fn join_sent(&mut self, now: Instant) {
        assert!(!self.is_join_out, "one join is out at a time");
        (self.is_join_out, self.last_join_sent) = (true, Some(now));
    }

    /// The standby will not have one volume. It may still serve the others.
    pub(super) fn join_refused(&mut self) {
        self.is_join_out = false;
    }

    /// Takes in any other answer to a join. An error means that every session has to end.
    pub(super) fn join_answered(&mut self, outcome: Outcome) -> Result<(), Problem> {
        self.is_join_out = false;
        let incarnation = outcome?;
        if self.incarnation.replace(incarnation).is_some_and(|known| known != incarnation) {
            return Err(Problem::Restarted);
        }
        if self.problem.take().is_some() {
            tracing::info!("the standby answers");
        }
        Ok(())
    }

    /// No session begins until the standby answers a heartbeat. Returns whether the problem is news.
    pub(super) fn set_problem(&mut self, problem: Problem) -> bool {
        self.problem.replace(problem) != Some(problem)
    }
}
