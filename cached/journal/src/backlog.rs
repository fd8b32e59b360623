//! What a journal held of one session when it was opened, and whether that may be replayed.

use std::collections::HashMap;

use commitlog::{Cancels, Change, Head, Record, Recovery};
use xseg::{SessionId, VolumeId};

use crate::pins::Mark;

/// Where one record is.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Located {
    pub(crate) mark: Mark,
    /// Where it begins in its batch.
    pub(crate) start: u32,
    /// Its object, as an index for [`Backlog::name`].
    pub(crate) object: u32,
    /// The offset and the length of a write.
    pub(crate) bytes: (u32, u16),
    kind: Kind,
    pub(crate) is_live: bool,
}

#[derive(Clone, Copy, Debug)]
enum Kind {
    Write,
    CopyUp,
    Cancel,
}

/// An index of one session's records. It is built at the start, and so may allocate.
#[derive(Debug)]
pub(crate) struct Backlog {
    pub(crate) volume: VolumeId,
    pub(crate) session: SessionId,
    records: Vec<Located>,
    names: Vec<Box<[u8]>>,
    end: u64,
    /// The store is known to have had this much of the log.
    shipped: u64,
}

/// Builds a [`Backlog`] from its records, in order.
#[derive(Debug)]
pub(crate) struct BacklogBuilder {
    backlog: Backlog,
    objects: HashMap<Box<[u8]>, u32>,
    cancels: Cancels,
}

impl BacklogBuilder {
    pub(crate) fn new(first: &Record<'_>) -> Self {
        let backlog = Backlog {
            volume: first.volume,
            session: first.session,
            records: Vec::new(),
            names: Vec::new(),
            end: first.offset,
            shipped: 0,
        };
        Self { backlog, objects: HashMap::new(), cancels: Cancels::default() }
    }

    /// Adds the record at `start` of the batch at `position`. Fails if it does not follow the last.
    pub(crate) fn add(&mut self, record: &Record<'_>, position: u64, start: usize) -> Option<()> {
        let backlog = &mut self.backlog;
        (record.offset == backlog.end).then_some(())?;
        let object = self.objects.get(record.object).copied().unwrap_or_else(|| {
            backlog.names.push(record.object.into());
            self.objects.insert(record.object.into(), self.objects.len() as u32);
            backlog.names.len() as u32 - 1
        });
        let (kind, bytes) = match record.change {
            Change::Write { offset, data } => (Kind::Write, (offset, data.len() as u16)),
            Change::CopyUp { .. } => (Kind::CopyUp, (0, 0)),
            Change::Cancel { shipped, .. } => {
                backlog.shipped = backlog.shipped.max(shipped);
                (Kind::Cancel, (0, 0))
            }
        };
        self.cancels.note(record);
        let mark = Mark { offset: record.offset, position };
        backlog.records.push(Located {
            mark,
            start: start as u32,
            object,
            bytes,
            kind,
            is_live: false,
        });
        backlog.end = record.end();
        Some(())
    }

    pub(crate) fn finish(self) -> Backlog {
        let Self { mut backlog, cancels, .. } = self;
        let (volume, session) = (backlog.volume, backlog.session);
        for located in &mut backlog.records {
            let change = match located.kind {
                Kind::Write => Change::Write { offset: 0, data: &[] },
                Kind::CopyUp => Change::CopyUp { source: &[], epoch: None },
                Kind::Cancel => continue,
            };
            let (offset, object) = (located.mark.offset, &backlog.names[located.object as usize]);
            located.is_live = cancels.is_live(&Record { volume, session, offset, object, change });
        }
        backlog
    }
}

impl Backlog {
    pub(crate) fn records(&self) -> &[Located] {
        &self.records
    }

    pub(crate) fn name(&self, object: u32) -> &[u8] {
        &self.names[object as usize]
    }

    pub(crate) fn first_position(&self) -> u64 {
        self.records[0].mark.position
    }

    /// The end of the log, with the position of its last record.
    pub(crate) fn end(&self) -> Mark {
        Mark { offset: self.end, position: self.records[self.records.len() - 1].mark.position }
    }

    /// The length of the records that a replay would apply.
    pub(crate) fn live_bytes(&self) -> u64 {
        let ends = self.records.iter().skip(1).map(|it| it.mark.offset).chain([self.end]);
        let live = self.records.iter().zip(ends).filter(|(record, _)| record.is_live);
        live.map(|(record, end)| end - record.mark.offset).sum()
    }

    /// The index and the mark of the record that begins at `offset`, or of the log's end.
    pub(crate) fn find(&self, offset: u64) -> Option<(usize, Mark)> {
        match self.records.binary_search_by_key(&offset, |record| record.mark.offset) {
            Ok(index) => Some((index, self.records[index].mark)),
            Err(_) => (offset == self.end).then(|| (self.records.len(), self.end())),
        }
    }
}

/// Checks that the journal with `identity`, of which `durable` bytes have been written, can go on
/// from `head`. `backlog` is what it has of the head's session.
///
/// A journal keeps each record until a head in the store has a tail beyond it. So it has the whole
/// of the store's log, unless one of the two has been put back to an earlier state.
pub(crate) fn assess(
    head: &Head,
    (identity, durable): (u64, u64),
    backlog: Option<&Backlog>,
) -> Result<(), Recovery> {
    match backlog {
        _ if head.journal == 0 => Err(Recovery::NothingToAdd),
        _ if head.journal != identity => Err(Recovery::OtherJournal),
        _ if head.journal_position > durable => Err(Recovery::OutdatedJournal),
        None if head.tail == head.end => Ok(()),
        None => Err(Recovery::NothingToAdd),
        // The store has been restored, and lacks what the journal's cancels say that it has.
        Some(it) if it.records[0].mark.offset > head.tail || it.shipped > head.end => {
            Err(Recovery::NothingToAdd)
        }
        Some(it) => {
            it.find(head.tail).and(it.find(head.end)).map(drop).ok_or(Recovery::OutdatedJournal)
        }
    }
}
