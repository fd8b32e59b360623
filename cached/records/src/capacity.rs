//! How many buckets and records a pool has room for.

use bucketpool::Geometry;

/// The most volumes that can have objects in one cache at once: 4,096, and one more that stands for
/// the objects of no volume.
const MAX_VOLUMES: usize = 4097;
/// The same, in a pool that an earlier release has made.
const EARLIER_MAX_VOLUMES: usize = 1024;
/// One record in this many has room for a long label. No volume's objects need one.
const RECORDS_PER_LONG_LABEL: usize = 16;
const MIN_LONG_LABELS: usize = 1024;

/// The dimensions of a pool. They fix its layout, so a pool opens only with those it was made with.
#[derive(Clone, Copy, Debug)]
pub struct Capacity {
    geometry: Geometry,
    max_objects: usize,
    volumes: usize,
}

impl Capacity {
    /// Records beyond the object limit, for evicted objects that are still being written back.
    pub const SPARE_OBJECTS: usize = 64;

    /// A pool of `buckets` buckets of `bucket_bytes` each, for `max_objects` objects.
    pub fn new(
        bucket_bytes: usize,
        buckets: usize,
        max_objects: usize,
    ) -> Result<Self, bucketpool::Error> {
        Self::with_max_volumes(bucket_bytes, buckets, max_objects, MAX_VOLUMES)
    }

    /// The capacity that the same flags gave in earlier releases.
    pub(crate) fn earlier(&self) -> Option<Self> {
        let (bucket_bytes, buckets) = (self.geometry.bucket_bytes(), self.geometry.buckets());
        Self::with_max_volumes(bucket_bytes, buckets, self.max_objects, EARLIER_MAX_VOLUMES).ok()
    }

    fn with_max_volumes(
        bucket_bytes: usize,
        buckets: usize,
        max_objects: usize,
        max_volumes: usize,
    ) -> Result<Self, bucketpool::Error> {
        let object_records = max_objects + Self::SPARE_OBJECTS;
        let volumes = max_volumes.min(object_records);
        // A volume has one record for its leases and one for its session. A cache has one session
        // fewer than it has volumes, which leaves a record for the pool's token.
        let records = object_records + 2 * volumes;
        let geometry = Geometry::new(bucket_bytes, buckets, records)?
            .with_long_labels(MIN_LONG_LABELS.max(records / RECORDS_PER_LONG_LABEL));
        Ok(Self { geometry, max_objects, volumes })
    }

    /// The pool's layout.
    pub fn geometry(&self) -> Geometry {
        self.geometry
    }

    /// The most objects that are cached at once, not counting evicted ones.
    pub fn max_objects(&self) -> usize {
        self.max_objects
    }

    /// The most objects that have a record at once, evicted ones included.
    pub fn object_records(&self) -> usize {
        self.max_objects + Self::SPARE_OBJECTS
    }

    /// The most volumes that have records at once.
    pub fn volumes(&self) -> usize {
        self.volumes
    }

    /// The most sessions that a cache has at once. Each keeps its volume in the cache's table, so
    /// one place there is left for all other volumes to share.
    pub fn sessions(&self) -> usize {
        self.volumes - 1
    }
}
