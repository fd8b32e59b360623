//! The reply to a block status request: one chunk for each metadata context that the client selected.

use vlmcd::{Baseline, Disk};

use super::send_queue::{Body, Frame, SendQueue};
use crate::protocol::reply::{self, EXTENT_BYTES, ReplyHeader};
use crate::protocol::request::Request;
use crate::protocol::{MetaContext, Negotiated};

pub(super) struct BlockStatus<'a> {
    pub(super) send_queue: &'a mut SendQueue,
    pub(super) slot: usize,
    pub(super) request: Request,
    pub(super) max_extents: usize,
}

impl BlockStatus<'_> {
    /// Queues the reply and returns the bytes of its extents, or `None` if the queue has no room yet.
    /// With no `baseline`, everything counts as changed.
    pub(super) fn queue(
        &mut self,
        disk: &Disk,
        Negotiated { base_allocation, changes, .. }: Negotiated,
        baseline: Option<&Baseline>,
    ) -> Option<usize> {
        // The queue has room for the extents of one whole reply, so two chunks get half each.
        self.send_queue.has_room_for_extents().then_some(())?;
        if base_allocation && changes {
            self.max_extents = self.max_extents.div_ceil(2);
        }
        let mut len = 0;
        if base_allocation {
            len += self.queue_chunk(MetaContext::Allocation, !changes, |offset, max_len| {
                let extent = disk.extent(offset, max_len);
                (extent.len, reply::extent(extent.len, extent.allocated))
            });
        }
        if changes {
            len += self.queue_chunk(MetaContext::Changes, true, |offset, max_len| {
                let compare = |it: &Baseline| it.compare(disk, offset, max_len);
                let (len, may_differ) = baseline.map_or((max_len, true), compare);
                (len, reply::change(len, may_differ))
            });
        }
        Some(len)
    }

    /// `describe` gives the length and the descriptor of the extent at an offset.
    fn queue_chunk(
        &mut self,
        context: MetaContext,
        is_last: bool,
        describe: impl Fn(u64, u64) -> (u64, [u8; EXTENT_BYTES]),
    ) -> usize {
        let (mut offset, mut len) = (self.request.offset, 0);
        let (end, extents) = (offset + u64::from(self.request.len), self.send_queue.extents());
        for descriptor in extents.room().as_chunks_mut().0.iter_mut().take(self.max_extents) {
            let extent_len;
            (extent_len, *descriptor) = describe(offset, end - offset);
            (offset, len) = (offset + extent_len, len + EXTENT_BYTES);
            if offset == end {
                break;
            }
        }
        extents.commit(len);
        let header = ReplyHeader::block_status(self.request.cookie, context, len, is_last);
        self.send_queue.push(Frame::new(self.slot, is_last, header, Body::Extents(len)));
        len
    }
}
