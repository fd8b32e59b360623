//! Bytes on their way to or from a socket.

/// A queue of bytes with a fixed capacity, whose contents and room are each one slice. It starts
/// over whenever it is empty, so light use touches few pages.
///
/// ```
/// let mut buffer = runtime::Buffer::new(8);
/// buffer.room()[..5].copy_from_slice(b"hello");
/// buffer.commit(5);
/// buffer.consume(2);
/// assert_eq!(buffer.room().len(), 3);
/// assert_eq!(buffer.all_room().len(), 5);
/// assert_eq!(buffer.bytes(), b"llo");
/// ```
#[derive(Debug)]
pub struct Buffer {
    bytes: Box<[u8]>,
    start: usize,
    end: usize,
}

impl Buffer {
    /// An empty buffer. Nothing allocates after this.
    pub fn new(capacity: usize) -> Self {
        Self { bytes: vec![0; capacity].into(), start: 0, end: 0 }
    }

    /// The contents.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.bytes[self.start..self.end]
    }

    /// The contents, to change in place.
    #[inline]
    pub fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[self.start..self.end]
    }

    /// The length of the contents.
    #[inline]
    pub fn len(&self) -> usize {
        self.end - self.start
    }

    /// Whether there are no contents.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.start == self.end
    }

    /// Drops the first `count` bytes of the contents, which must have that many.
    #[inline]
    pub fn consume(&mut self, count: usize) {
        debug_assert!(count <= self.len());
        self.start += count;
        if self.is_empty() {
            (self.start, self.end) = (0, 0);
        }
    }

    /// The room behind the contents, which are moved only if they could not grow to half of the
    /// capacity where they are.
    #[inline]
    pub fn room(&mut self) -> &mut [u8] {
        if self.start > self.bytes.len() / 2 {
            self.all_room()
        } else {
            &mut self.bytes[self.end..]
        }
    }

    /// All the free space, at the price of moving the contents to the front.
    #[inline]
    pub fn all_room(&mut self) -> &mut [u8] {
        if self.start > 0 {
            self.bytes.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.len());
        }
        &mut self.bytes[self.end..]
    }

    /// Adds the first `count` bytes of the room, which must have that many, to the contents.
    #[inline]
    pub fn commit(&mut self, count: usize) {
        debug_assert!(count <= self.bytes.len() - self.end);
        self.end += count;
    }

    /// Adds `bytes` to the contents.
    ///
    /// # Panics
    /// If they do not fit.
    pub fn push(&mut self, bytes: &[u8]) {
        self.all_room()[..bytes.len()].copy_from_slice(bytes);
        self.commit(bytes.len());
    }
}
