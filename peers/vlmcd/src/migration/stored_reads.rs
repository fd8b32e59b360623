//! The reads that a visitor's drivers have asked the manager for. Asking allocates nothing.

use std::num::NonZeroU32;

use xseg::Fault;

/// How many reads can be asked for at a time. Others wait for a place.
const CAPACITY: usize = 64;

/// Tells a read from the others that are waiting. It may be used again after 2^32 reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ReadId(NonZeroU32);

/// A range of a volume, within one object. A flush is a read of no bytes: it only waits until the store
/// is known to have every acknowledged write.
#[derive(Clone, Copy, Debug)]
pub(crate) struct StoredRead {
    pub(crate) id: ReadId,
    pub(crate) offset: u64,
    pub(crate) len: u32,
}

type Answer = Result<Vec<u8>, Fault>;

#[derive(Debug, Default)]
pub(crate) struct StoredReads {
    reads: Vec<(StoredRead, Option<Answer>)>,
    last_id: u32,
}

impl StoredReads {
    /// Makes room for reads. Until then there is none.
    pub(crate) fn open(&mut self) {
        self.reads = Vec::with_capacity(CAPACITY);
    }

    /// Forgets every read. Their jobs go on under the lease.
    pub(crate) fn close(&mut self) {
        self.reads = Vec::new();
    }

    /// `None` means that there is no room now.
    pub(crate) fn ask(&mut self, offset: u64, len: u32) -> Option<ReadId> {
        if self.reads.len() == self.reads.capacity() {
            return None;
        }
        self.last_id = self.last_id.checked_add(1).unwrap_or(1);
        let id = ReadId(NonZeroU32::new(self.last_id)?);
        self.reads.push((StoredRead { id, offset, len }, None));
        Some(id)
    }

    pub(crate) fn unanswered(&self) -> Vec<StoredRead> {
        self.reads.iter().filter(|(_, answer)| answer.is_none()).map(|(read, _)| *read).collect()
    }

    /// If the read has been forgotten, so is the answer.
    pub(crate) fn answer(&mut self, id: ReadId, answer: Answer) {
        if let Some(index) = self.position(id) {
            self.reads[index].1 = Some(answer);
        }
    }

    pub(crate) fn contains(&self, id: ReadId) -> bool {
        self.position(id).is_some()
    }

    /// The read's answer, if it has come. The read is then forgotten.
    pub(crate) fn take(&mut self, id: ReadId) -> Option<Answer> {
        let index = self.position(id).filter(|&index| self.reads[index].1.is_some())?;
        self.reads.remove(index).1
    }

    pub(crate) fn forget(&mut self, id: ReadId) {
        self.reads.retain(|(read, _)| read.id != id);
    }

    fn position(&self, id: ReadId) -> Option<usize> {
        self.reads.iter().position(|(read, _)| read.id == id)
    }
}

#[test]
fn ids_wrap_and_a_full_table_takes_a_read_once_another_has_left() {
    let mut reads = StoredReads { last_id: u32::MAX - 2, ..StoredReads::default() };
    assert_eq!(reads.ask(0, 1), None);
    reads.open();
    let ids = Vec::from_iter((0..).map_while(|offset| reads.ask(offset, 1)));
    assert_eq!(ids.len(), CAPACITY);
    (0..).zip(&ids).for_each(|(byte, &id)| reads.answer(id, Ok(vec![byte])));
    assert_eq!(reads.take(ids[5]), Some(Ok(vec![5])));
    assert!(reads.ask(0, 1).is_some_and(|id| reads.take(id).is_none()));
}
