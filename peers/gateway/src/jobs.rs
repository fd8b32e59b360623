//! The jobs in flight, found by the tag that vlmcd's driver returns with each.

use fairshare::Cost;

use crate::pools::IoClass;

#[derive(Debug)]
pub(crate) struct Job<T> {
    pub(crate) client: usize,
    pub(crate) class: IoClass,
    pub(crate) cost: Cost,
    pub(crate) context: T,
}

#[derive(Debug)]
pub(crate) struct Jobs<T> {
    /// It only gets as long as the most jobs that were ever in flight at once.
    by_tag: Vec<Option<Job<T>>>,
    free_tags: Vec<usize>,
}

impl<T> Jobs<T> {
    /// A table that does not allocate while it has at most `capacity` jobs.
    pub(crate) fn new(capacity: usize) -> Self {
        Self { by_tag: Vec::with_capacity(capacity), free_tags: Vec::with_capacity(capacity) }
    }

    /// Returns the job's tag.
    pub(crate) fn insert(&mut self, job: Job<T>) -> u64 {
        let tag = self.free_tags.pop().unwrap_or_else(|| {
            self.by_tag.push(None);
            self.by_tag.len() - 1
        });
        self.by_tag[tag] = Some(job);
        tag as u64
    }

    pub(crate) fn remove(&mut self, tag: u64) -> Job<T> {
        let job = self.by_tag[tag as usize].take().expect("a job completes once");
        self.free_tags.push(tag as usize);
        job
    }

    pub(crate) fn iter_mut(&mut self) -> impl Iterator<Item = &mut Job<T>> {
        self.by_tag.iter_mut().flatten()
    }
}
