//! The preallocated nodes. A node's key and value are written only while it has no references.

use std::alloc::{Layout, alloc_zeroed};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::{cell, ops, ptr};

use xq::Links;

use crate::refs::RefCount;
use crate::sync::{AtomicBool, AtomicU8, AtomicU64, UnsafeCell};
use crate::{BuildError, MAX_NAME_BYTES};

/// What is left of a node's cache line.
const INLINE_NAME_LEN: usize = 34;

/// The position of a node, below [`Cache::nodes`](crate::Cache::nodes).
///
/// # Examples
/// ```
#[doc = include_str!("example_hooks.txt")]
/// let cache = Cache::builder(10).build(Counters)?;
/// let mut tenants = vec![None; cache.nodes()];
/// tenants[cache.insert(b"a")?.index().get()] = Some("alice");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeIndex(pub(crate) u32);

impl From<NodeIndex> for usize {
    fn from(index: NodeIndex) -> usize {
        index.get()
    }
}

impl NodeIndex {
    /// The position, for indexing an array of your own.
    #[inline]
    pub fn get(self) -> usize {
        self.0 as usize
    }
}

/// Changes only under the lock of the entry's shard.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum State {
    /// Indexed and on the LRU list, which holds a reference.
    Active,
    /// Indexed, and alive for as long as it is referenced.
    Evicted,
    /// Unreferenced and being put, but still indexed so that an insert of its name waits.
    Dying,
    /// Not indexed: removed but still referenced, or free.
    Unlisted,
}

/// Where a name is indexed.
#[derive(Clone, Copy)]
pub(crate) struct Place {
    pub(crate) hash: u32,
    pub(crate) shard: u8,
}

struct Key {
    hash: u32,
    shard: u8,
    len: u8,
    inline: [u8; INLINE_NAME_LEN],
}

/// All that a hit reads or writes of an entry, on one cache line.
#[repr(align(64))]
pub(crate) struct Node {
    pub(crate) refs: RefCount,
    /// Its place in its shard's LRU list. The shard's lock guards this and `stamp`.
    links: Links,
    /// The cache's clock when it was last used.
    pub(crate) stamp: AtomicU64,
    state: AtomicU8,
    /// In the second-chance order: it has had a hit since it last went to the back of its list.
    was_hit: AtomicBool,
    key: UnsafeCell<Key>,
}

#[cfg(not(archip_loom))]
static_assertions::assert_eq_size!(Node, [u8; 64]);

impl AsRef<Links> for Node {
    #[inline]
    fn as_ref(&self) -> &Links {
        &self.links
    }
}

impl Node {
    fn new() -> Self {
        let inline = [0; INLINE_NAME_LEN];
        Self {
            refs: RefCount::new(),
            links: Links::default(),
            stamp: AtomicU64::new(0),
            state: AtomicU8::new(State::Unlisted as u8),
            was_hit: AtomicBool::new(false),
            key: UnsafeCell::new(Key { hash: 0, shard: 0, len: 0, inline }),
        }
    }

    #[inline]
    pub(crate) fn state(&self) -> State {
        // Pairs with the Release in `set_state`.
        match self.state.load(Acquire) {
            0 => State::Active,
            1 => State::Evicted,
            2 => State::Dying,
            _ => State::Unlisted,
        }
    }

    pub(crate) fn set_state(&self, state: State) {
        self.state.store(state as u8, Release);
    }

    #[inline]
    pub(crate) fn was_hit(&self) -> bool {
        self.was_hit.load(Relaxed)
    }

    #[inline]
    pub(crate) fn set_hit(&self, was_hit: bool) {
        self.was_hit.store(was_hit, Relaxed);
    }
}

type LongName = cell::UnsafeCell<[u8; MAX_NAME_BYTES]>;

pub(crate) struct Nodes<V> {
    nodes: Box<[Node]>,
    /// Apart from the nodes, so that LRU traffic does not take their cache lines from readers.
    values: Box<[UnsafeCell<V>]>,
    /// Untouched, and so not resident, until a name is too long for its node.
    long_names: Box<[LongName]>,
}

// SAFETY: the cells are reached only through the unsafe methods below, whose callers rule out
// races. Any thread may be lent `&V` or `&mut V`, hence both bounds.
unsafe impl<V: Send + Sync> Sync for Nodes<V> {}

impl<V> Nodes<V> {
    pub(crate) fn new(
        count: u32,
        mut value: impl FnMut(NodeIndex) -> V,
    ) -> Result<Self, BuildError> {
        Ok(Self {
            long_names: long_names(count as usize).ok_or(BuildError::OutOfMemory)?,
            nodes: collect(count, |_| Node::new())?,
            values: collect(count, |index| UnsafeCell::new(value(NodeIndex(index))))?,
        })
    }

    pub(crate) fn len(&self) -> usize {
        self.nodes.len()
    }

    pub(crate) fn headers(&self) -> &[Node] {
        &self.nodes
    }

    /// # Safety
    /// The caller must own the node: taken from the pool, and not yet indexed or referenced.
    pub(crate) unsafe fn set_key(&self, index: NodeIndex, place: Place, name: &[u8]) {
        let len = u8::try_from(name.len()).expect("insert checked the name");
        let mut inline = [0; INLINE_NAME_LEN];
        let home = match inline.get_mut(..name.len()) {
            Some(home) => home,
            // SAFETY: the caller owns the node.
            None => unsafe { &mut (&mut *self.long_names[index.get()].get())[..name.len()] },
        };
        home.copy_from_slice(name);
        let Place { hash, shard } = place;
        // SAFETY: the caller owns the node.
        self[index].key.with_mut(|key| unsafe { *key = Key { hash, shard, len, inline } });
    }

    /// # Safety
    /// The node must stay out of the pool for as long as the result is used.
    #[inline]
    pub(crate) unsafe fn key(&self, index: NodeIndex) -> (Place, &[u8]) {
        // SAFETY: a key is written only as its node leaves the pool.
        let key = self[index].key.with(|key| unsafe { &*key });
        let len = usize::from(key.len);
        let name = key.inline.get(..len).unwrap_or_else(|| {
            // SAFETY: a long name is written together with its key.
            unsafe { &(&*self.long_names[index.get()].get())[..len] }
        });
        let Key { hash, shard, .. } = *key;
        (Place { hash, shard }, name)
    }

    /// # Safety
    /// The caller must hold a reference to the entry for as long as the result is used.
    #[inline]
    pub(crate) unsafe fn value(&self, index: NodeIndex) -> &V {
        // SAFETY: a value is lent mutably only while there are no references.
        self.values[index.get()].with(|value| unsafe { &*value })
    }

    /// # Safety
    /// The node must have no references, and nobody else may be able to take one or claim it.
    pub(crate) unsafe fn with_value_mut(&self, index: NodeIndex, f: impl FnOnce(&mut V)) {
        // SAFETY: the caller has the value to itself.
        self.values[index.get()].with_mut(|value| f(unsafe { &mut *value }));
    }
}

impl<V> ops::Index<NodeIndex> for Nodes<V> {
    type Output = Node;

    #[inline]
    fn index(&self, index: NodeIndex) -> &Node {
        &self.nodes[index.get()]
    }
}

pub(crate) fn collect<T>(count: u32, item: impl FnMut(u32) -> T) -> Result<Box<[T]>, BuildError> {
    let mut items = Vec::new();
    items.try_reserve_exact(count as usize).map_err(|_| BuildError::OutOfMemory)?;
    items.extend((0..count).map(item));
    Ok(items.into())
}

/// Zeroed by the allocator, which for a large block means pages that are not yet resident.
fn long_names(count: usize) -> Option<Box<[LongName]>> {
    let layout = Layout::array::<LongName>(count).ok().filter(|layout| layout.size() > 0)?;
    // SAFETY: the layout is not empty.
    let start = ptr::NonNull::new(unsafe { alloc_zeroed(layout) })?;
    // SAFETY: the global allocator gave this block for exactly this slice, and zeros are valid bytes.
    Some(unsafe { Box::from_raw(ptr::slice_from_raw_parts_mut(start.as_ptr().cast(), count)) })
}
