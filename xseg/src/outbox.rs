//! Hints gathered so that a batch costs one trip to a queue and at most one wake-up.

use crate::PortId;
use crate::control_area::{ControlArea, Lane};

const CAPACITY: usize = 64;

#[derive(Debug)]
pub(crate) struct Outbox {
    ids: [u32; CAPACITY],
    queues: [(PortId, Lane); CAPACITY],
    len: usize,
}

impl Outbox {
    pub(crate) fn new() -> Self {
        Self { ids: [0; CAPACITY], queues: [(PortId(0), Lane::Requests); CAPACITY], len: 0 }
    }

    #[inline]
    pub(crate) fn push(&mut self, control: &ControlArea, port: PortId, lane: Lane, id: u32) {
        if self.len == CAPACITY {
            self.flush(control);
        }
        self.ids[self.len] = id;
        self.queues[self.len] = (port, lane);
        self.len += 1;
    }

    #[inline]
    pub(crate) fn flush(&mut self, control: &ControlArea) {
        let (mut start, mut told) = (0, 0u64);
        for run in self.queues[..self.len].chunk_by(|a, b| a == b) {
            let (port, lane) = run[0];
            control.hint(port, lane, &self.ids[start..start + run.len()]);
            start += run.len();
            told |= 1 << port.0;
        }
        self.len = 0;
        while told != 0 {
            control.wake(PortId(told.trailing_zeros() as u8));
            told &= told - 1;
        }
    }
}
