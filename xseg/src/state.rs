//! The one word that says where a request is and how it gets back.
//!
//! Every hand-over is a single store to this word, so a peer that dies at any instruction leaves
//! the request with exactly one holder. The queues only say which descriptors to look at.
//!
//! The word has no generation, so nothing in it grows with use. A thread may stall between reading
//! the word and swapping it, while the descriptor is reused and comes to the same state. The swap
//! then takes the newer request, which is right: a receiver reads the descriptor only afterwards.

use crate::{Fault, PortId};

const DEPTH_SHIFT: u32 = 2;
const INTERRUPTED: u64 = 1 << 5;
const FAULT_SHIFT: u32 = 8;
const PATH_SHIFT: u32 = 16;
const HOP_BITS: u32 = 6;
pub(crate) const MAX_DEPTH: u32 = 7;

// The depth ends below the mark, the mark below the fault, and the fault below the path.
static_assertions::const_assert!((MAX_DEPTH + 1).is_power_of_two());
static_assertions::const_assert!((MAX_DEPTH as u64) << DEPTH_SHIFT < INTERRUPTED);
static_assertions::const_assert!(INTERRUPTED < 1 << FAULT_SHIFT);
static_assertions::const_assert!(FAULT_SHIFT + u8::BITS <= PATH_SHIFT);
static_assertions::const_assert!(PATH_SHIFT + MAX_DEPTH * HOP_BITS < u64::BITS);
static_assertions::const_assert_eq!(1 << HOP_BITS, crate::layout::MAX_PORTS);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    /// With the port that owns it, allocated or not.
    Home = 0,
    /// Waiting for the last port of the path to accept it.
    Queued = 1,
    /// Being served by the last port of the path.
    Held = 2,
    /// Answered, and waiting for the last port of the path to take the answer.
    Replied = 3,
}

/// A phase, a path and a fault. Hop 0 of the path is the request's owner, which is not stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct State(pub(crate) u64);

impl State {
    pub(crate) const HOME: Self = Self(0);

    pub(crate) fn phase(self) -> Phase {
        match self.0 & 3 {
            0 => Phase::Home,
            1 => Phase::Queued,
            2 => Phase::Held,
            _ => Phase::Replied,
        }
    }

    pub(crate) fn depth(self) -> u32 {
        (self.0 >> DEPTH_SHIFT) as u32 & MAX_DEPTH
    }

    pub(crate) fn hop(self, depth: u32, owner: PortId) -> PortId {
        match depth {
            0 => owner,
            _ => PortId((self.0 >> Self::hop_shift(depth)) as u8 & ((1 << HOP_BITS) - 1)),
        }
    }

    /// The port whose turn it is.
    pub(crate) fn holder(self, owner: PortId) -> PortId {
        self.hop(self.depth(), owner)
    }

    pub(crate) fn position(self, port: PortId, owner: PortId) -> Option<u32> {
        (0..=self.depth()).find(|&depth| self.hop(depth, owner) == port)
    }

    /// The path cut off after hop `depth`, in a new phase, with no fault and no mark.
    pub(crate) fn back_to(self, depth: u32, phase: Phase) -> Self {
        debug_assert!(depth <= MAX_DEPTH);
        let path = self.0 & ((1 << Self::hop_shift(depth + 1)) - (1 << PATH_SHIFT));
        Self(path | u64::from(depth) << DEPTH_SHIFT | phase as u64)
    }

    /// Queued one hop further, unless the path is full.
    pub(crate) fn on_to(self, port: PortId) -> Option<Self> {
        let depth = self.depth() + 1;
        (depth <= MAX_DEPTH).then(|| self.queued_at(depth, port))
    }

    /// Queued at `port`, which becomes hop `depth` (at least 1).
    pub(crate) fn queued_at(self, depth: u32, port: PortId) -> Self {
        debug_assert!((1..=MAX_DEPTH).contains(&depth) && port.0 < 1 << HOP_BITS);
        let before = self.back_to(depth - 1, Phase::Queued).0 + (1 << DEPTH_SHIFT);
        Self(before | u64::from(port.0) << Self::hop_shift(depth))
    }

    /// An answer that waits at hop `depth`.
    pub(crate) fn replied_to(self, depth: u32, fault: Option<Fault>) -> Self {
        let code = fault.map_or(0, Fault::code);
        Self(self.back_to(depth, Phase::Replied).0 | u64::from(code) << FAULT_SHIFT)
    }

    pub(crate) fn fault(self) -> Option<Fault> {
        Fault::from_code((self.0 >> FAULT_SHIFT) as u8)
    }

    /// Whether a holder died in the middle of serving it.
    pub(crate) fn is_interrupted(self) -> bool {
        self.0 & INTERRUPTED != 0
    }

    pub(crate) fn interrupted(self) -> Self {
        Self(self.0 | INTERRUPTED)
    }

    fn hop_shift(depth: u32) -> u32 {
        PATH_SHIFT + (depth - 1) * HOP_BITS
    }
}

#[cfg(all(test, not(archip_loom)))]
mod tests {
    use super::*;

    /// Peers of other releases read these words.
    #[test]
    fn a_state_has_the_released_bits() {
        let queued = State::HOME.on_to(PortId(3)).and_then(|it| it.on_to(PortId(5))).unwrap();
        assert_eq!((queued.0, queued.is_interrupted()), (0x143_0009, false));
        let interrupted = queued.interrupted().interrupted();
        assert_eq!((interrupted.0, interrupted.is_interrupted()), (0x143_0029, true));
        let held = queued.back_to(2, Phase::Held);
        assert_eq!((held.0, held.phase()), (0x143_000a, Phase::Held));
        assert_eq!(held.replied_to(1, Some(Fault::Busy)).0, 0x3_0607);
        let positions = [9, 3, 5, 0].map(|port| held.position(PortId(port), PortId(9)));
        assert_eq!(positions, [Some(0), Some(1), Some(2), None]);
    }

    #[test]
    fn a_full_path_of_the_highest_ports_takes_no_further_hop_and_unwinds() {
        let (owner, port_at) = (PortId(0), |depth| PortId(64 - depth as u8));
        let mut state = State::HOME;
        for depth in 1..=MAX_DEPTH {
            state = state.on_to(port_at(depth)).unwrap().interrupted();
            assert_eq!((state.phase(), state.depth(), state.fault()), (Phase::Queued, depth, None));
        }
        assert_eq!(state.on_to(PortId(1)), None);
        for depth in (1..=MAX_DEPTH).rev() {
            state = state.replied_to(depth, Some(Fault::Unreachable));
            assert_eq!((state.phase(), state.fault()), (Phase::Replied, Some(Fault::Unreachable)));
            assert_eq!((state.holder(owner), state.is_interrupted()), (port_at(depth), false));
        }
        assert_eq!(state.back_to(0, Phase::Home), State::HOME);
    }
}
