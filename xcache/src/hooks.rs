use crate::{Cache, NodeIndex, Ref};

/// What a cache stores, and what happens at each step of an entry's life.
///
/// A hook runs on the thread whose call, or whose dropped [`Ref`], caused it. Only
/// [`init`](Self::init) runs under a cache lock; the others may call back into the cache. For that
/// reason the `evict` and `reinsert` of one entry can overlap, or arrive out of order, when two
/// threads race: [`Ref::is_evicted`] tells the present state.
///
/// A hook that panics may cost the cache that node, but leaves it usable.
///
/// # Examples
/// ```
/// use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
/// use xcache::{Cache, Hooks, NodeIndex};
///
/// /// A counter for each name. The examples of this crate's methods use these hooks.
/// struct Counters;
///
/// impl Hooks for Counters {
///     type Value = AtomicU64;
///
///     fn node_init(&self, _: NodeIndex) -> AtomicU64 {
///         AtomicU64::new(0)
///     }
///
///     /// The node may have served another name.
///     fn init(&self, _: &[u8], count: &mut AtomicU64) {
///         *count.get_mut() = 0;
///     }
/// }
///
/// let cache = Cache::builder(1).build(Counters)?;
/// cache.insert(b"a")?.fetch_add(1, Relaxed);
/// assert_eq!(cache.insert(b"b")?.load(Relaxed), 0);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[expect(unused_variables, reason = "the names document the default hooks")]
pub trait Hooks: Sized {
    /// The data of a node. It is made once, and serves one entry after another.
    type Value;

    /// Makes the value of each node, while the cache is built.
    fn node_init(&self, index: NodeIndex) -> Self::Value;

    /// Readies a node for a new entry, before anyone can find it.
    ///
    /// The entry's shard is locked: be brief, and neither call the cache nor drop a [`Ref`].
    fn init(&self, name: &[u8], value: &mut Self::Value) {}

    /// An active entry was evicted.
    fn evict(&self, entry: &Ref<'_, Self>) {}

    /// An evicted entry became active again, with its value as it was.
    fn reinsert(&self, entry: &Ref<'_, Self>) {}

    /// The last reference to an evicted entry is going. Clone `entry` to keep the entry.
    ///
    /// The entry is put only after a call during which no other reference to it existed, so that
    /// call saw its final state. Otherwise the hook runs again when the last reference goes, which
    /// may be at once: a hook that always takes and drops a reference never ends. Calls for one
    /// entry never overlap, but another thread may reinsert it during one.
    fn finalize(&self, entry: &Ref<'_, Self>) {}

    /// The entry is gone for good.
    ///
    /// An insert of the same name waits until this returns, unless the entry was
    /// [removed](crate::Cache::remove). So do not insert from here, nor wait for a thread that may
    /// be inserting.
    fn put(&self, name: &[u8], value: &mut Self::Value) {}

    /// The node is back in the pool, and another thread may have taken it already.
    /// [`retry_inserts`](Self::retry_inserts) follows, and has the cache.
    fn free(&self, index: NodeIndex) {}

    /// [`Cache::can_insert`] may have come true: a node was freed, or an entry was reinserted.
    ///
    /// Retry the inserts that found no node for as long as that holds, and not just one. An insert
    /// that succeeds fills the cache again, and no further node is freed until the next one evicts.
    ///
    /// # Examples
    /// ```
    /// use xcache::{Cache, Hooks, InsertError, NodeIndex};
    /// use xwaitq::WaitQueue;
    ///
    /// struct Waiting(WaitQueue<&'static [u8]>);
    ///
    /// fn insert_or_wait(cache: &Cache<Waiting>, name: &'static [u8]) {
    ///     // Waiting cures no other error.
    ///     if let Err(InsertError::NoFreeNode) = cache.insert(name) {
    ///         cache.hooks().0.park(name).expect("room for every waiter");
    ///         // A node may have been freed since the insert failed.
    ///         cache.hooks().retry_inserts(cache);
    ///     }
    /// }
    ///
    /// impl Hooks for Waiting {
    ///     type Value = ();
    ///
    ///     fn node_init(&self, _: NodeIndex) {}
    ///
    ///     fn retry_inserts(&self, cache: &Cache<Self>) {
    ///         self.0.signal(|| cache.can_insert(), |name| insert_or_wait(cache, name));
    ///     }
    /// }
    ///
    /// let cache = Cache::builder(1).build(Waiting(WaitQueue::new(8)))?;
    /// let busy = cache.insert(b"busy")?;
    /// [b"a", b"b", b"c"].into_iter().for_each(|name| insert_or_wait(&cache, name));
    /// assert_eq!(cache.hooks().0.len(), 3);
    /// drop(busy);
    /// assert!(cache.hooks().0.is_empty());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    fn retry_inserts(&self, cache: &Cache<Self>) {}
}
