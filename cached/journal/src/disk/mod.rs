//! The journal on its device: a ring of batches, and the threads that write and read it.

mod batch;
mod blocks;
mod checkpoint;
mod device;
mod file;
mod io;
mod open;
mod recent;
mod ring;
mod window;

pub(crate) use self::blocks::BLOCK_BYTES;
pub use self::device::Device;
pub(crate) use self::file::JournalFile;
pub use self::io::DeviceIo;
pub(crate) use self::open::{Disk, open};
pub use self::open::{Inspection, inspect};
pub(crate) use self::ring::{Failure, NoRoom, Progress, Ring};
pub(crate) use self::window::Window;
