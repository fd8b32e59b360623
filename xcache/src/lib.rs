//! Named, reference-counted cache entries with LRU eviction and hooks.
