//! Counting a volume's reads in flight, which go on while a snapshot or a shrink changes its map.
//!
//! A read that was submitted under the former map is *outdated*. It may name an object of the layer
//! that has just been sealed, and not as a frozen one. If that object were hidden and reclaimed before
//! the read reached it, the store would answer with zeros. So changes wait for outdated reads.

/// Tells the present map from the former one. Two values are enough, since the map changes only when
/// no read is outdated.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct MapVersion(pub(crate) bool);

#[derive(Debug, Default)]
pub(crate) struct ReadsInFlight {
    version: MapVersion,
    current: u32,
    outdated: u32,
}

impl ReadsInFlight {
    /// How many were submitted under the present map.
    pub(crate) fn current(&self) -> u32 {
        self.current
    }

    #[inline]
    pub(crate) fn has_outdated(&self) -> bool {
        self.outdated > 0
    }

    #[inline]
    pub(crate) fn version(&self) -> MapVersion {
        self.version
    }

    /// Counts a read or a prefetch, under the present [version](Self::version).
    #[inline]
    pub(crate) fn begin(&mut self) {
        self.current += 1;
    }

    /// Returns whether the read, which began under `version`, was outdated.
    #[inline]
    pub(crate) fn end(&mut self, version: MapVersion) -> bool {
        let is_outdated = version != self.version;
        *if is_outdated { &mut self.outdated } else { &mut self.current } -= 1;
        is_outdated
    }

    pub(crate) fn map_changed(&mut self) {
        assert_eq!(self.outdated, 0, "the map changes only when no read is outdated");
        *self = Self { version: MapVersion(!self.version.0), current: 0, outdated: self.current };
    }
}
