//! Why an engine cannot be opened.

/// A failure to open or to stop an engine. None of them changes a pool that has dirty data.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The port's buffers cannot hold one bucket.
    #[error("the segment's ports have too little memory for a cache")]
    PortTooSmall,
    /// An index does not fit in memory.
    #[error("cannot build an index: {0}")]
    Index(String),
    /// The pool cannot be used.
    #[error(transparent)]
    Pool(#[from] records::Error),
    /// The port cannot be used.
    #[error(transparent)]
    Segment(#[from] xseg::Error),
}
