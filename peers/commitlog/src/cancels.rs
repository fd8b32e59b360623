//! Which of a log's records a replay must leave out.

use std::collections::HashMap;

use crate::record::{Change, Record};

/// The last cancel of each object in one log.
///
/// Data can reach the store without passing through the log. Replaying an older record of the same
/// sectors would bring their old contents back. So a replay reads the log twice: first for the
/// cancels, and then for the records that are still *live*.
#[derive(Debug, Default)]
pub struct Cancels(HashMap<Box<[u8]>, Cancel>);

#[derive(Clone, Copy, Debug)]
struct Cancel {
    /// The cancel's own offset.
    offset: u64,
    before: u64,
}

impl Cancels {
    /// Takes in the log's next record.
    pub fn note(&mut self, record: &Record<'_>) {
        if let Change::Cancel { before, .. } = record.change {
            let cancel = Cancel { offset: record.offset, before };
            // A replay that was killed starts over, and its next cancel may cover less than its last.
            let known = self.0.entry(record.object.into()).or_insert(cancel);
            *known = Cancel { before: before.max(known.before), ..cancel };
        }
    }

    /// Whether `record` has to be replayed. Every record of the log must have been noted.
    pub fn is_live(&self, record: &Record<'_>) -> bool {
        let cancel = self.0.get(record.object);
        match record.change {
            Change::Write { .. } => cancel.is_none_or(|cancel| record.offset >= cancel.before),
            // A copy-up that is logged during a write-back is made by that write-back.
            Change::CopyUp { .. } => cancel.is_none_or(|cancel| record.offset > cancel.offset),
            Change::Cancel { .. } => false,
        }
    }
}
