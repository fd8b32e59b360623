//! Dividing the listener's requests and buffers among its hosts.

use std::collections::VecDeque;

use xseg::{Endpoint, Geometry, Request};

use super::MAX_HOSTS;

const PAGE_BYTES: usize = 4096;

/// An amount of the port's requests and buffer memory.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Load {
    pub(super) requests: usize,
    pages: usize,
}

impl Load {
    /// With one more request, whose buffer is `bytes` long.
    pub(super) fn plus(self, bytes: usize) -> Self {
        Self { requests: self.requests + 1, pages: self.pages + bytes.div_ceil(PAGE_BYTES) }
    }

    pub(super) fn minus(self, bytes: usize) -> Self {
        Self { requests: self.requests - 1, pages: self.pages - bytes.div_ceil(PAGE_BYTES) }
    }
}

/// With `n` hosts holding anything, each may hold one part in `n + 1`, which leaves a part for a
/// newcomer. A host that holds nothing may ask for any one request.
#[derive(Debug)]
pub(super) struct Shares {
    total: Load,
    share: Load,
    /// Hosts that are within their share and found the port short. They are served in turn, or a
    /// stream of small requests could keep a large one out for ever.
    line: VecDeque<usize>,
}

impl Shares {
    pub(super) fn new(geometry: Geometry) -> Self {
        let pages = geometry.buffer_bytes_per_port() / PAGE_BYTES;
        let total = Load { requests: geometry.requests_per_port(), pages };
        Self { total, share: total, line: VecDeque::with_capacity(MAX_HOSTS) }
    }

    pub(super) fn divide_among(&mut self, busy_hosts: usize) {
        let parts = busy_hosts.max(1) + 1;
        self.share =
            Load { requests: self.total.requests / parts, pages: self.total.pages / parts };
    }

    /// Whether the port has a buffer of `bytes` at all.
    pub(super) fn can_hold(&self, bytes: usize) -> bool {
        bytes <= self.total.pages * PAGE_BYTES
    }

    /// A request for `host`, which holds `held`. After `None` it must ask again, or leave.
    pub(super) fn alloc(
        &mut self,
        endpoint: &mut Endpoint,
        host: usize,
        held: Load,
        bytes: usize,
    ) -> Option<Request> {
        if !self.line.contains(&host) {
            let wanted = held.plus(bytes);
            let fits = wanted.requests <= self.share.requests && wanted.pages <= self.share.pages;
            if !fits && held.requests > 0 {
                return None;
            }
            self.line.push_back(host);
        }
        let request = (self.line.front() == Some(&host)).then(|| endpoint.alloc(bytes))??;
        self.line.pop_front();
        Some(request)
    }

    pub(super) fn leave(&mut self, host: usize) {
        self.line.retain(|&other| other != host);
    }
}
