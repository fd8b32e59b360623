//! A table with one slot for each request of the segment, so that there is always room to keep one.

use std::ops::Range;

use parking_lot::Mutex;
use xq::{Links, List};

/// Values under their request's id. A value may also be in one [`List`], which the caller keeps.
pub(crate) struct Slots<T> {
    values: Box<[Mutex<Option<T>>]>,
    links: Box<[Links]>,
}

impl<T> Slots<T> {
    pub(crate) fn new(count: usize) -> Self {
        Self {
            values: (0..count).map(|_| Mutex::new(None)).collect(),
            links: (0..count).map(|_| Links::default()).collect(),
        }
    }

    pub(crate) fn put(&self, id: u32, value: T) {
        let former = self.values[id as usize].lock().replace(value);
        assert!(former.is_none(), "request {id} is kept twice");
    }

    pub(crate) fn take(&self, id: u32) -> T {
        self.values[id as usize].lock().take().expect("the request was kept in its slot")
    }

    /// Calls `access` on the value under `id`, if there is one, with its slot locked.
    pub(crate) fn with<R>(&self, id: u32, access: impl FnOnce(&mut T) -> R) -> Option<R> {
        self.values[id as usize].lock().as_mut().map(access)
    }

    pub(crate) fn all_ids(&self) -> Range<u32> {
        0..self.values.len() as u32
    }

    pub(crate) fn push(&self, list: &mut List, id: u32, value: T) {
        self.put(id, value);
        list.push_back(&self.links, id);
    }

    pub(crate) fn pop(&self, list: &mut List) -> Option<T> {
        list.pop_front(&self.links).map(|id| self.take(id))
    }

    /// Takes the value under `id`, if it is in `list`.
    pub(crate) fn remove(&self, list: &mut List, id: u32) -> Option<T> {
        self.ids(list).find(|&listed| listed == id)?;
        list.remove(&self.links, id);
        Some(self.take(id))
    }

    pub(crate) fn ids(&self, list: &List) -> impl Iterator<Item = u32> + use<'_, T> {
        list.iter(&self.links)
    }
}
