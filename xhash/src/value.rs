use zerocopy::{FromBytes, Immutable, IntoBytes};

/// What a [`Table`](crate::Table) can hold: plain data, which has no pointer and no padding, and for
/// which any bytes are valid.
///
/// Numbers and arrays of them are values as they are. For a type of your own, derive three traits
/// of the crate `zerocopy`, version 0.8. Values are copied in and out, so a table needs no alignment
/// for them.
///
/// # Examples
/// ```
/// use xhash::{Seed, Shape, Table};
/// use zerocopy::{FromBytes, Immutable, IntoBytes};
///
/// #[derive(FromBytes, IntoBytes, Immutable)]
/// #[repr(C)]
/// struct Extent {
///     start: u64,
///     len: u32,
///     device: u32,
/// }
///
/// let shape = Shape::integers(100)?.with_values::<Extent>()?;
/// let mut extents = Table::with_seed(shape, Seed::random())?;
/// extents.insert(&7, Extent { start: 4096, len: 512, device: 1 })?;
/// assert_eq!(extents.get(&7).map(|extent| extent.len), Some(512));
/// # Ok::<(), xhash::Error>(())
/// ```
pub trait Value: FromBytes + IntoBytes + Immutable {}

impl<T: FromBytes + IntoBytes + Immutable> Value for T {}
