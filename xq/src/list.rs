//! Doubly linked lists whose nodes are indexes into an array that the caller owns.

use core::sync::atomic::Ordering::Relaxed;

use crate::sync::AtomicU32;

/// Stands for "no node" in a link.
const NONE: u32 = u32::MAX;

#[inline]
fn node(link: u32) -> Option<u32> {
    (link != NONE).then_some(link)
}

/// One node's place in a [`List`].
///
/// The links are atomic only so that nodes can be shared between threads without `unsafe`. Whatever
/// guards a list guards the links of its nodes too.
///
/// # Examples
/// ```
/// use xq::{Links, List};
///
/// #[derive(Default)]
/// struct Page {
///     links: Links,
///     bytes: [u8; 32],
/// }
///
/// impl AsRef<Links> for Page {
///     fn as_ref(&self) -> &Links {
///         &self.links
///     }
/// }
///
/// let (pages, mut dirty) = (<[Page; 4]>::default(), List::default());
/// dirty.push_back(&pages, 3);
/// assert_eq!(pages[dirty.front().unwrap() as usize].bytes, [0; 32]);
/// ```
#[derive(Debug)]
pub struct Links {
    previous: AtomicU32,
    next: AtomicU32,
}

impl Default for Links {
    /// The links of a node that is in no list.
    fn default() -> Self {
        Self { previous: AtomicU32::new(NONE), next: AtomicU32::new(NONE) }
    }
}

/// The two ends of a doubly linked list of indexes. Every operation takes constant time.
///
/// The list holds no memory. Each node carries its own [`Links`], wherever the caller likes, and
/// the methods are given the nodes. Many lists can share one array of nodes, as long as each node
/// is in one list at most. `u32::MAX` is not a valid index.
///
/// # Panics
/// A method panics if an index that it is given, or comes to, lies beyond `nodes`. Adding a node
/// twice, or removing it from another list than its own, tangles the lists but is not unsafe.
///
/// # Examples
/// ```
/// use xq::{Links, List};
///
/// let nodes: Vec<Links> = (0..4).map(|_| Links::default()).collect();
/// let (mut idle, mut busy) = (List::default(), List::default());
/// (0..4).for_each(|index| idle.push_back(&nodes, index));
///
/// idle.remove(&nodes, 2);
/// busy.push_back(&nodes, 2);
/// assert!(idle.iter(&nodes).eq([0, 1, 3]));
/// assert_eq!(busy.pop_front(&nodes), Some(2));
/// ```
#[derive(Debug)]
pub struct List {
    front: u32,
    back: u32,
}

impl Default for List {
    /// An empty list.
    fn default() -> Self {
        Self { front: NONE, back: NONE }
    }
}

impl AsRef<Links> for Links {
    #[inline]
    fn as_ref(&self) -> &Links {
        self
    }
}

#[inline]
fn links<N: AsRef<Links>>(nodes: &[N], index: u32) -> &Links {
    nodes[index as usize].as_ref()
}

impl List {
    /// Whether the list has no node.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.front == NONE
    }

    /// The first node.
    #[inline]
    pub fn front(&self) -> Option<u32> {
        node(self.front)
    }

    /// The last node.
    #[inline]
    pub fn back(&self) -> Option<u32> {
        node(self.back)
    }

    /// The node that follows `index`, which must be in this list. Unlike [`iter`](Self::iter), it
    /// suits a walk that changes the list.
    ///
    /// # Examples
    /// ```
    /// use xq::{Links, List};
    ///
    /// let (nodes, mut list) = ([(); 4].map(|()| Links::default()), List::default());
    /// (0..4).for_each(|index| list.push_back(&nodes, index));
    /// let mut next = list.front();
    /// while let Some(index) = next {
    ///     next = list.after(&nodes, index);
    ///     if index % 2 == 0 {
    ///         list.remove(&nodes, index);
    ///     }
    /// }
    /// assert!(list.iter(&nodes).eq([1, 3]));
    /// ```
    #[inline]
    pub fn after<N: AsRef<Links>>(&self, nodes: &[N], index: u32) -> Option<u32> {
        node(links(nodes, index).next.load(Relaxed))
    }

    /// Adds `index`, which must be in no list, after the last node.
    #[inline]
    pub fn push_back<N: AsRef<Links>>(&mut self, nodes: &[N], index: u32) {
        self.join(nodes, self.back, index);
        self.join(nodes, index, NONE);
    }

    /// Adds `index`, which must be in no list, before the first node.
    #[inline]
    pub fn push_front<N: AsRef<Links>>(&mut self, nodes: &[N], index: u32) {
        self.join(nodes, index, self.front);
        self.join(nodes, NONE, index);
    }

    /// Takes `index`, which must be in this list, out of it.
    ///
    /// # Examples
    /// ```
    /// # use xq::{Links, List};
    /// let (nodes, mut lru) = (<[Links; 3]>::default(), List::default());
    /// (0..3).for_each(|index| lru.push_back(&nodes, index));
    ///
    /// // A hit makes node 0 the most recently used.
    /// lru.remove(&nodes, 0);
    /// lru.push_back(&nodes, 0);
    /// assert_eq!((lru.front(), lru.back()), (Some(1), Some(0)));
    /// ```
    #[inline]
    pub fn remove<N: AsRef<Links>>(&mut self, nodes: &[N], index: u32) {
        let Links { previous, next } = links(nodes, index);
        self.join(nodes, previous.load(Relaxed), next.load(Relaxed));
    }

    /// Takes the first node out of the list.
    #[inline]
    pub fn pop_front<N: AsRef<Links>>(&mut self, nodes: &[N]) -> Option<u32> {
        self.front().inspect(|&index| self.remove(nodes, index))
    }

    /// Takes the last node out of the list.
    #[inline]
    pub fn pop_back<N: AsRef<Links>>(&mut self, nodes: &[N]) -> Option<u32> {
        self.back().inspect(|&index| self.remove(nodes, index))
    }

    /// The nodes, from the front.
    #[inline]
    pub fn iter<'a, N: AsRef<Links>>(
        &self,
        nodes: &'a [N],
    ) -> impl Iterator<Item = u32> + use<'a, N> {
        core::iter::successors(self.front(), |&index| node(links(nodes, index).next.load(Relaxed)))
    }

    /// Whether the links that lead backwards agree with those that lead forwards. It is for tests.
    pub fn is_consistent<N: AsRef<Links>>(&self, nodes: &[N]) -> bool {
        let mut previous = NONE;
        let links_agree = self.iter(nodes).all(|index| {
            links(nodes, index).previous.load(Relaxed) == core::mem::replace(&mut previous, index)
        });
        links_agree && previous == self.back
    }

    /// Makes `second` follow `first`. `NONE` stands for the list's own end on that side.
    #[inline]
    fn join<N: AsRef<Links>>(&mut self, nodes: &[N], first: u32, second: u32) {
        match node(first) {
            Some(first) => links(nodes, first).next.store(second, Relaxed),
            None => self.front = second,
        }
        match node(second) {
            Some(second) => links(nodes, second).previous.store(first, Relaxed),
            None => self.back = first,
        }
    }
}
