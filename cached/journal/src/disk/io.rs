//! The blocking half of a journal.

use std::fmt;
use std::sync::Arc;

use super::ring::Writer;
use super::window::Reader;
use crate::error::{Error, Problem};

/// Makes a journal's blocking calls: on threads of its own, or step by step in a simulation.
pub struct DeviceIo {
    name: String,
    writer: Writer,
    reader: Reader,
    wake: Arc<dyn Fn() + Send + Sync>,
}

impl DeviceIo {
    pub(super) fn new(name: &str, writer: Writer, reader: Reader) -> Self {
        Self { name: name.to_owned(), writer, reader, wake: Arc::new(|| ()) }
    }

    /// Sets what it calls when it has completed something: the engine's
    /// [`log_waker`](engine::Engine::log_waker).
    pub fn set_waker(&mut self, wake: impl Fn() + Send + Sync + 'static) {
        self.wake = Arc::new(wake);
    }

    /// Starts one thread for writes and one for reads, so that no commit waits for shipping. They end
    /// when the journal is dropped.
    pub fn spawn(self) -> Result<(), Error> {
        let Self { name, mut writer, mut reader, wake } = self;
        let wake_for_writer = wake.clone();
        let write = move || {
            while writer.wait() {
                writer.step().then(&*wake_for_writer);
            }
        };
        let read = move || {
            while reader.wait() {
                reader.step().then(&*wake);
            }
        };
        let spawned = runtime::spawn("journal-write", write)
            .and_then(|_| runtime::spawn("journal-read", read));
        spawned.map(drop).map_err(|cause| Problem::during("given its threads")(cause).of(name))
    }

    /// Makes the next write or sync, if one is due.
    pub fn write(&mut self) {
        self.writer.step().then(&*self.wake);
    }

    /// Makes the reads that are due.
    pub fn read(&mut self) {
        self.reader.step().then(&*self.wake);
    }
}

impl fmt::Debug for DeviceIo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DeviceIo").field("name", &self.name).finish_non_exhaustive()
    }
}
