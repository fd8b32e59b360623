//! A queue of bytes in a connection's private memory.

/// Its capacity is fixed. It starts over whenever it is empty, so light use touches few pages.
#[derive(Debug)]
pub(crate) struct Buffer {
    bytes: Box<[u8]>,
    start: usize,
    end: usize,
}

impl Buffer {
    pub(crate) fn new(capacity: usize) -> Self {
        Self { bytes: vec![0; capacity].into(), start: 0, end: 0 }
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes[self.start..self.end]
    }

    pub(crate) fn len(&self) -> usize {
        self.end - self.start
    }

    pub(crate) fn consume(&mut self, count: usize) {
        self.start += count;
        if self.start == self.end {
            (self.start, self.end) = (0, 0);
        }
    }

    /// The room behind the contents, which are moved only if they could not grow to half of the
    /// capacity where they are.
    pub(crate) fn room(&mut self) -> &mut [u8] {
        if self.start > self.bytes.len() / 2 {
            self.bytes.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.len());
        }
        &mut self.bytes[self.end..]
    }

    /// Adds the first `count` bytes of the [`room`](Self::room) to the contents.
    pub(crate) fn commit(&mut self, count: usize) {
        self.end += count;
    }
}
