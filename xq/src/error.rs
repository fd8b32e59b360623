//! Why borrowed memory was refused.

use core::fmt;

/// Borrowed memory cannot be what it was attached as.
///
/// # Examples
/// ```
/// use xq::{Deque, LayoutError};
///
/// assert_eq!(Deque::attach(&mut [0]), Err(LayoutError::Length { words: 1 }));
/// assert_eq!(Deque::attach(&mut [9, 9, 9]), Err(LayoutError::Header));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum LayoutError {
    /// No capacity needs this many words.
    Length {
        /// The length of the slice.
        words: usize,
    },
    /// A deque's header points outside its slots.
    Header,
}

impl fmt::Display for LayoutError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Length { words } => write!(
                f,
                "{words} words fit no capacity; size the memory with queue_words or deque_words"
            ),
            Self::Header => {
                f.write_str("the deque's header points outside its slots; zero it to start empty")
            }
        }
    }
}

impl core::error::Error for LayoutError {}
