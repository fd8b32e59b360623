//! The conditions that all connections of one route share.

use std::io;

#[derive(Debug)]
pub(crate) struct Conditions {
    /// How many bytes one direction of a connection holds.
    pub(crate) window_bytes: usize,
    /// No byte is sent or received.
    pub(crate) stalled: bool,
    /// Decides where sends and receives are cut short, if they are.
    pub(crate) splitter: Option<fastrand::Rng>,
}

impl Default for Conditions {
    fn default() -> Self {
        Self { window_bytes: 64 << 10, stalled: false, splitter: None }
    }
}

impl Conditions {
    /// How many of `possible` bytes one send or receive moves. It blocks rather than move none.
    pub(crate) fn transfer_bytes(&mut self, possible: usize) -> io::Result<usize> {
        if self.stalled || possible == 0 {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        let Some(rng) = &mut self.splitter else { return Ok(possible) };
        if rng.u8(..4) == 0 {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        Ok(if rng.bool() { possible } else { rng.usize(1..=possible) })
    }
}
