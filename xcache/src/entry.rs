//! References, and the birth and death of an entry: the only times its node is written.

use std::mem::{self, ManuallyDrop};
use std::num::NonZeroU32;
use std::{fmt, ops};

use crate::nodes::{Place, State};
use crate::pool::Shortage;
use crate::shard::Locked;
use crate::{Cache, Hooks, NodeIndex};

/// A counted reference to an entry, which keeps its name and value in place.
///
/// It does not prevent eviction. Dropping the last reference to an evicted entry runs the
/// `finalize`, `put` and `free` hooks, so hold no lock that they need.
///
/// # Examples
/// ```
#[doc = include_str!("example_hooks.txt")]
/// let cache = Cache::builder(1).build(Counters)?;
/// let entry = cache.insert(b"a")?;
/// cache.evict_lru();
/// assert_eq!((entry.name(), entry.load(Relaxed), cache.free_nodes()), (&b"a"[..], 0, 0));
/// drop(entry);
/// assert_eq!(cache.free_nodes(), 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Ref<'a, H: Hooks> {
    cache: &'a Cache<H>,
    node: NodeIndex,
}

/// A reference in a form that can be stored anywhere; see [`Ref::detach`].
///
/// Give it back with [`Cache::attach`]. If it is merely dropped, its node is never freed.
///
/// # Examples
/// ```
#[doc = include_str!("example_hooks.txt")]
/// let cache = Cache::builder(1).build(Counters)?;
/// let (requests, replies) = std::sync::mpsc::channel();
/// requests.send(cache.insert(b"a")?.detach())?;
/// assert_eq!(cache.attach(replies.recv()?).name(), b"a");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
#[must_use = "a dropped handle leaks its reference"]
pub struct Handle {
    cache: NonZeroU32,
    node: NodeIndex,
}

static_assertions::assert_eq_size!(Handle, Option<Handle>, u64);
static_assertions::assert_impl_all!(Handle: Send, Sync);
static_assertions::assert_not_impl_any!(Handle: Clone);

impl Handle {
    /// The entry's node.
    pub fn index(&self) -> NodeIndex {
        self.node
    }
}

impl<'a, H: Hooks> Ref<'a, H> {
    /// The entry's name.
    #[inline]
    pub fn name(&self) -> &[u8] {
        self.key().1
    }

    /// The entry's node.
    #[inline]
    pub fn index(&self) -> NodeIndex {
        self.node
    }

    /// The cache that holds the entry.
    #[inline]
    pub fn cache(&self) -> &'a Cache<H> {
        self.cache
    }

    /// Whether the entry is out of the LRU order, evicted or removed.
    #[inline]
    pub fn is_evicted(&self) -> bool {
        self.cache.nodes[self.node].state() != State::Active
    }

    /// Whether the entry was [removed](Cache::remove). That is never undone.
    pub fn is_removed(&self) -> bool {
        self.cache.nodes[self.node].state() == State::Unlisted
    }

    /// Turns the reference into a token that has no lifetime.
    #[inline]
    pub fn detach(self) -> Handle {
        let this = ManuallyDrop::new(self);
        Handle { cache: this.cache.id, node: this.node }
    }

    pub(crate) fn place(&self) -> Place {
        self.key().0
    }

    #[inline]
    fn key(&self) -> (Place, &[u8]) {
        // SAFETY: this reference keeps the node out of the pool, and the result borrows from it.
        unsafe { self.cache.nodes.key(self.node) }
    }

    /// Offers the entry to `finalize`, then puts it or leaves it to whoever holds it by then.
    #[inline(never)]
    fn release_last(&mut self) {
        let (cache, node) = (self.cache, &self.cache.nodes[self.node]);
        let place = self.place();
        loop {
            if !self.is_removed() {
                cache.hooks.finalize(self);
            }
            let shard = cache.lock(place);
            if node.refs.release_if_undisturbed() {
                if !self.is_removed() {
                    node.set_state(State::Dying);
                }
                break;
            }
            drop(shard);
            if node.refs.release_unless_last() {
                return;
            }
        }

        let recycle = Recycle { cache, place, node: self.node };
        let put = |value: &mut _| cache.hooks.put(self.name(), value);
        // SAFETY: the count is zero, and only active and evicted entries raise it from there. The
        // node reaches the pool when `recycle` drops, after the name and the value are let go.
        unsafe { cache.nodes.with_value_mut(self.node, put) };
        drop(recycle);
        cache.hooks.free(self.node);
        cache.hooks.retry_inserts(cache);
    }
}

impl<H: Hooks> Drop for Ref<'_, H> {
    #[inline]
    fn drop(&mut self) {
        if !self.cache.nodes[self.node].refs.release_unless_last() {
            self.release_last();
        }
    }
}

impl<H: Hooks> Clone for Ref<'_, H> {
    #[inline]
    fn clone(&self) -> Self {
        self.cache.nodes[self.node].refs.acquire();
        Self { ..*self }
    }
}

impl<H: Hooks> ops::Deref for Ref<'_, H> {
    type Target = H::Value;

    #[inline]
    fn deref(&self) -> &H::Value {
        // SAFETY: the result borrows from this reference.
        unsafe { self.cache.nodes.value(self.node) }
    }
}

impl<H: Hooks> fmt::Debug for Ref<'_, H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Ref({}, \"{}\")", self.node.0, self.name().escape_ascii())
    }
}

impl<H: Hooks> Cache<H> {
    /// Turns a handle back into the reference it was made from.
    ///
    /// # Panics
    /// If the handle came from another cache.
    #[inline]
    #[track_caller]
    pub fn attach(&self, handle: Handle) -> Ref<'_, H> {
        Ref { cache: self, node: self.node_of(&handle) }
    }

    /// A further reference to the entry that `handle` keeps.
    ///
    /// # Panics
    /// If the handle came from another cache.
    ///
    /// # Examples
    /// ```
    #[doc = include_str!("example_hooks.txt")]
    /// let cache = Cache::builder(1).build(Counters)?;
    /// let handle = cache.insert(b"a")?.detach();
    /// cache.get(&handle).fetch_add(1, Relaxed);
    /// assert_eq!(cache.attach(handle).load(Relaxed), 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[inline]
    #[track_caller]
    pub fn get(&self, handle: &Handle) -> Ref<'_, H> {
        let node = self.node_of(handle);
        self.nodes[node].refs.acquire();
        Ref { cache: self, node }
    }

    #[inline]
    #[track_caller]
    fn node_of(&self, handle: &Handle) -> NodeIndex {
        assert!(handle.cache == self.id, "the handle belongs to another cache");
        handle.node
    }

    /// The node indexed under `name`, and its state.
    #[inline]
    pub(crate) fn find(
        &self,
        shard: &Locked<'_>,
        place: Place,
        name: &[u8],
    ) -> Option<(NodeIndex, State)> {
        let is_match = |node| {
            // SAFETY: a node leaves the index, under the lock we hold, before it reaches the pool.
            unsafe { self.nodes.key(NodeIndex(node)).1 == name }
        };
        let node = NodeIndex(shard.index().find(place.hash, is_match)?);
        Some((node, self.nodes[node].state()))
    }

    /// A new reference to a node that is active or evicted in the locked shard.
    #[inline]
    pub(crate) fn acquire(&self, _shard: &Locked<'_>, node: NodeIndex) -> Ref<'_, H> {
        self.nodes[node].refs.acquire();
        Ref { cache: self, node }
    }

    /// A new reference to whichever entry `node` holds, if it holds one.
    #[inline]
    pub(crate) fn try_acquire(&self, node: NodeIndex) -> Option<Ref<'_, H>> {
        self.nodes[node].refs.try_acquire().then(|| Ref { cache: self, node })
    }

    /// A new reference to whichever entry is active in `node`, if one is. The caller must hold no
    /// lock: if the entry is evicted meanwhile, this may drop its last reference.
    #[inline]
    pub(crate) fn acquire_if_active(&self, node: NodeIndex) -> Option<Ref<'_, H>> {
        self.try_acquire(node).filter(|entry| !entry.is_evicted())
    }

    /// Takes an active node off the LRU list, and returns the reference that the list held.
    pub(crate) fn unlink(&self, shard: &mut Locked<'_>, node: NodeIndex) -> Ref<'_, H> {
        shard.unlink(node);
        let entry = Ref { cache: self, node };
        self.hints.iter().for_each(|hints| hints.remove(entry.place().hash, node));
        entry
    }

    /// Takes a node out of the index, if it is there.
    pub(crate) fn unlist(&self, shard: &mut Locked<'_>, place: Place, node: NodeIndex) {
        shard.index_mut().remove(place.hash, node.0);
        self.nodes[node].set_state(State::Unlisted);
    }

    /// Makes an entry for a name that the locked shard does not have.
    pub(crate) fn create(
        &self,
        mut shard: Locked<'_>,
        place: Place,
        name: &[u8],
    ) -> Result<Ref<'_, H>, Shortage> {
        // With every node in this one shard, an eviction may yet make room in its index.
        if shard.index().is_full() && shard.index().capacity() < self.nodes() {
            return Err(Shortage::FullShard);
        }
        let node = self.pool.0.activate(None)?;
        let unclaim = Unclaim { cache: self, node };
        // SAFETY: the node is fresh from the pool, and nobody can take a reference to it until
        // `activate` has taken the first.
        unsafe {
            self.nodes.set_key(node, place, name);
            self.nodes.with_value_mut(node, |value| self.hooks.init(name, value));
        }
        mem::forget(unclaim);
        let indexed = shard.index_mut().insert(place.hash, node.0);
        indexed.expect("the index has room for every free node");
        Ok(self.activate(&mut shard, node))
    }
}

/// Gives a claimed node back if `init` panics.
struct Unclaim<'a, H: Hooks> {
    cache: &'a Cache<H>,
    node: NodeIndex,
}

impl<H: Hooks> Drop for Unclaim<'_, H> {
    fn drop(&mut self) {
        self.cache.pool.0.deactivate();
        self.cache.pool.0.release(self.node);
    }
}

/// Frees a dead entry's name and node, even if `put` panics: an insert may be waiting for them.
struct Recycle<'a, H: Hooks> {
    cache: &'a Cache<H>,
    place: Place,
    node: NodeIndex,
}

impl<H: Hooks> Drop for Recycle<'_, H> {
    fn drop(&mut self) {
        let mut shard = self.cache.lock(self.place);
        self.cache.unlist(&mut shard, self.place, self.node);
        // Still under the lock, so that whoever finds the name free finds a node free too.
        self.cache.pool.0.release(self.node);
        shard.unlock_after_put();
    }
}
