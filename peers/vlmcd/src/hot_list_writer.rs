//! Storing the open volumes' hot lists as they change, one at a time and without allocating.

use std::time::Instant;

use xseg::{Op, Reply};

use crate::context::Context;
use crate::hot_ranges::{self, MAX_LIST_BYTES};
use crate::migration::Tenure;
use crate::volume::{State, Volume};

/// The tag of the writes. It is below the monitor's, and commands' tags never reach it.
const TAG: u64 = u64::MAX - 2;

#[derive(Debug)]
pub(crate) struct HotListWriter {
    buffer: Vec<u8>,
    is_in_flight: bool,
}

impl HotListWriter {
    pub(crate) fn new() -> Self {
        Self { buffer: vec![0; MAX_LIST_BYTES], is_in_flight: false }
    }

    /// Returns whether `reply` answers a write of a list. One that has failed is not repeated: the list is
    /// only a hint.
    pub(crate) fn complete(&mut self, reply: &Reply) -> bool {
        self.is_in_flight &= reply.tag != TAG;
        reply.tag == TAG
    }

    /// Ages the volume's hot ranges, and submits the write of its list if that is due.
    pub(crate) fn tend(
        &mut self,
        context: &Context,
        volume: &Volume,
        state: &mut State,
        now: Instant,
    ) {
        let is_due = state.hot_ranges.tick(state.activity.reads, now);
        if !is_due || self.is_in_flight || state.is_fenced() || state.tenure != Tenure::Holder {
            return;
        }
        let sender = &mut context.manager_state.lock().sender;
        let Some(mut request) = sender.alloc(state.hot_ranges.max_list_bytes()) else { return };
        let list = state.hot_ranges.encode(&mut self.buffer, now);
        request.data().write(list);
        // Under the lease, the write cannot come after the volume's removal.
        let header = volume.header(Op::Write).range(0, list.len() as u32);
        request.set(header, &hot_ranges::object(volume.id));
        sender.submit(request, context.target, TAG);
        self.is_in_flight = true;
    }
}
