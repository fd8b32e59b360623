//! What a connection tells its gateway after it has been served.

/// What the gateway should do with a connection next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Progress {
    /// Leave it until its socket is ready, a job or a lookup completes, or its deadline passes.
    Blocked,
    /// Serve it again in the next poll: it may have more to do.
    Runnable,
    /// Close it.
    Finished,
}
