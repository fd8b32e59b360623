//! What a power cut at each past moment could have left in a sector.
//!
//! A lost host takes a volume back in time, but all of its sectors to the same moment.

use anyhow::{Context, Result};

use super::Tick;
use crate::sector::Value;

const NEVER: Tick = Tick::MAX;

/// A power cut could have left `value` from when its change was sent, until the answer that made
/// a later change durable.
#[derive(Clone, Copy, Debug)]
struct Span {
    value: Value,
    from: Tick,
    until: Tick,
}

#[derive(Clone)]
pub(super) struct History {
    /// The spans that include the present, one for each value.
    open: Vec<Span>,
    closed: Vec<Span>,
}

impl History {
    /// The history of a sector that has always held one of `values`.
    pub(super) fn of(values: &[Value]) -> Self {
        let mut history = Self { open: Vec::new(), closed: Vec::new() };
        values.iter().for_each(|&value| history.open(value, 0));
        history
    }

    pub(super) fn open(&mut self, value: Value, from: Tick) {
        if self.open.iter().all(|span| span.value != value) {
            self.open.push(Span { value, from, until: NEVER });
        }
    }

    /// Ends the spans of the values that no power cut can leave any more.
    pub(super) fn close(&mut self, until: Tick, is_possible: impl Fn(Value) -> bool) {
        let ended = self.open.extract_if(.., |span| !is_possible(span.value));
        self.closed.extend(ended.map(|span| Span { until, ..span }));
    }

    pub(super) fn forget_before(&mut self, moment: Tick) {
        self.closed.retain(|span| span.until > moment);
    }

    fn spans(&self, value: Value) -> impl Iterator<Item = &Span> {
        self.closed.iter().chain(&self.open).filter(move |span| span.value == value)
    }

    /// The first moment from `earliest` on at which a power cut could have left `value`.
    pub(super) fn first_moment(&self, value: Value, earliest: Tick) -> Option<Tick> {
        let spans = self.spans(value).filter(|span| span.until > earliest);
        spans.map(|span| span.from.max(earliest)).min()
    }

    pub(super) fn allows_now(&self, value: Value) -> bool {
        self.open.iter().any(|span| span.value == value)
    }
}

/// The first moment from `earliest` on at which a power cut could have left each of `sectors` with
/// its value.
pub(super) fn common_moment(sectors: &[(&History, Value)], earliest: Tick) -> Result<Tick> {
    let (mut moment, mut reason) = (earliest, "the store had every commit until then".to_owned());
    loop {
        let before = moment;
        for (index, &(history, value)) in sectors.iter().enumerate() {
            let first = history.first_moment(value, moment).with_context(|| {
                format!(
                    "the volume is from moment {moment} or later, since {reason}; but sector {index} \
                     holds write {value} (0 is zeros), which a commit had replaced before that: {:?}",
                    history.spans(value).collect::<Vec<_>>()
                )
            })?;
            if first > moment {
                (moment, reason) = (first, format!("sector {index} holds write {value}"));
            }
        }
        if moment == before {
            return Ok(moment);
        }
    }
}
