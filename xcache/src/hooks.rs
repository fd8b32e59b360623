use crate::{NodeIndex, Ref};

/// What a cache stores, and what happens at each step of an entry's life.
///
/// A hook runs on the thread whose call, or whose dropped [`Ref`], caused it. Only
/// [`init`](Self::init) runs under a cache lock; the others may call back into the cache. For that
/// reason the `evict` and `reinsert` of one entry can overlap, or arrive out of order, when two
/// threads race: [`Ref::is_evicted`] tells the present state.
///
/// A hook that panics may cost the cache that node, but leaves it usable.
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
    fn free(&self, index: NodeIndex) {}
}
