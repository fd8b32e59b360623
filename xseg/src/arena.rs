//! A port's free requests and buffer pages. Only its own process keeps track of them, so a peer's
//! death leaves no shared free list to repair.

use std::ops::Range;

use crate::layout::PAGE_BYTES;

#[derive(Debug)]
pub(crate) struct Arena {
    ids: Range<u32>,
    free_ids: xq::Deque,
    first_page: usize,
    pages: usize,
    /// One bit a page, set while it is in use.
    used: Box<[u64]>,
}

impl Arena {
    pub(crate) fn new(ids: Range<u32>, bytes: Range<usize>) -> Self {
        let mut free_ids = xq::Deque::new(ids.len().max(1));
        for id in ids.clone().rev() {
            free_ids.push_back(id).expect("sized for every id");
        }
        let pages = bytes.len() / PAGE_BYTES;
        let used = vec![0; pages.div_ceil(64)].into();
        Self { ids, free_ids, first_page: bytes.start / PAGE_BYTES, pages, used }
    }

    pub(crate) fn owns(&self, id: u32) -> bool {
        self.ids.contains(&id)
    }

    /// A request and the first page of its buffer. The lowest pages that fit are taken: they are
    /// the likeliest to be in the processor's cache, and it leaves long runs for large buffers.
    pub(crate) fn alloc(&mut self, bytes: usize) -> Option<(u32, u32)> {
        let count = bytes.div_ceil(PAGE_BYTES);
        let start = self.find(count)?;
        let id = self.free_ids.pop_back()?;
        self.toggle(start..start + count);
        Some((id, (self.first_page + start) as u32))
    }

    pub(crate) fn free(&mut self, id: u32, page: u32, bytes: usize) {
        let start = page as usize - self.first_page;
        self.toggle(start..start + bytes.div_ceil(PAGE_BYTES));
        self.free_ids.push_back(id).expect("each id is freed once");
    }

    fn find(&self, count: usize) -> Option<usize> {
        let (mut start, mut at) = (0, 0);
        while at - start < count {
            let bits = self.used.get(at / 64)? >> (at % 64);
            if bits & 1 == 1 {
                at += bits.trailing_ones() as usize;
                start = at;
            } else {
                at += (bits.trailing_zeros() as usize).min(64 - at % 64);
            }
        }
        (start + count <= self.pages).then_some(start)
    }

    fn toggle(&mut self, Range { mut start, end }: Range<usize>) {
        while start < end {
            let count = (end - start).min(64 - start % 64);
            self.used[start / 64] ^= u64::MAX >> (64 - count) << (start % 64);
            start += count;
        }
    }
}

#[cfg(all(test, not(archip_loom)))]
mod tests {
    use super::*;

    /// The runs cross the words of the bitmap at every offset.
    #[test]
    fn a_buffer_gets_the_lowest_pages_that_fit() {
        const PAGES: usize = 300;
        let mut arena = Arena::new(0..PAGES as u32, 0..PAGES * PAGE_BYTES);
        let (mut is_used, mut held, mut random) =
            ([false; PAGES], Vec::new(), fastrand::Rng::with_seed(1));
        for _ in 0..3000 {
            let most = if random.bool() { 5 } else { 130 };
            let count = random.usize(1..=most);
            let lowest = is_used.windows(count).position(|run| !run.contains(&true));
            let given = arena.alloc(count * PAGE_BYTES);
            assert_eq!(given.map(|(_, page)| page as usize), lowest);
            if let Some((id, page)) = given {
                is_used[page as usize..][..count].fill(true);
                held.push((id, page, count));
            }
            if given.is_none() || random.bool() {
                let (id, page, count) = held.swap_remove(random.usize(..held.len()));
                is_used[page as usize..][..count].fill(false);
                arena.free(id, page, count * PAGE_BYTES);
            }
        }
    }
}
