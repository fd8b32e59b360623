//! Asynchronous operations on one object, as futures. Only librados allocates for them.
//!
//! A future here must not be leaked, since librados may write to what it borrows. Dropping one is
//! sound, though a change that was sent may still be applied.

use std::cell::Cell;
use std::ffi::{CStr, c_int, c_void};
use std::ptr;
use std::sync::atomic::Ordering::Relaxed;

use executor::wait_for;
use rustix::io::{Errno, Result};
use xseg::Data;

use super::api::{CMPXATTR_OP_EQ, Handle, OPERATION_FULL_FORCE, OPERATION_FULL_TRY};
use super::{BLOCKLISTED, Connection, MISMATCH, checked};
use crate::wait::Bell;

/// An operation that was sent.
struct Completion<'a> {
    connection: &'a Connection,
    handle: Handle,
    in_flight: bool,
    /// Whether it counts among the connection's changes that need room.
    needs_room: bool,
}

unsafe extern "C" fn ring(_completion: Handle, bell: *mut c_void) {
    // SAFETY: it is a connection's bell, which outlives the threads of librados that call this.
    unsafe { &*bell.cast::<Bell>() }.ring();
}

impl<'a> Completion<'a> {
    /// `send` starts an operation with the completion that it is given.
    fn start(connection: &'a Connection, send: impl FnOnce(Handle) -> c_int) -> Result<Self> {
        let (bell, mut handle) = (ptr::from_ref(&*connection.bell).cast_mut(), ptr::null_mut());
        let create = connection.api().aio_create_completion2;
        // SAFETY: `ring` takes a bell, and `handle` can be written.
        checked(unsafe { create(bell.cast(), ring, &mut handle) })?;
        let mut this = Self { connection, handle, in_flight: false, needs_room: false };
        checked(send(handle))?;
        this.in_flight = true;
        Ok(this)
    }

    /// The object's version, once the operation has ended. A change is durable by then.
    async fn end(mut self) -> Result<u64> {
        let (api, handle) = (self.connection.api(), self.handle);
        let ended = || {
            // SAFETY: the completion is live until `self` is dropped.
            if unsafe { (api.aio_is_complete)(handle) } != 0 {
                return Some(Ok(()));
            }
            let is_void = self.needs_room && self.connection.is_retired.load(Relaxed);
            is_void.then_some(Err(BLOCKLISTED))
        };
        wait_for(ended).await?;
        self.in_flight = false;
        // SAFETY: as above.
        unsafe {
            checked((api.aio_get_return_value)(handle)).map(|()| (api.aio_get_version)(handle))
        }
    }
}

impl Drop for Completion<'_> {
    fn drop(&mut self) {
        let api = self.connection.api();
        self.connection.needing_room.fetch_sub(self.needs_room.into(), Relaxed);
        // SAFETY: both handles are live. A cancelled operation completes without the cluster's
        // help, and librados does not touch its outputs afterwards.
        unsafe {
            if self.in_flight {
                (api.aio_cancel)(self.connection.io, self.handle);
                (api.aio_wait_for_complete)(self.handle);
            }
            (api.aio_release)(self.handle);
        }
    }
}

/// What a read found.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Found {
    /// Less than was asked for if the object ends first.
    pub(crate) len: usize,
    /// It rises with every change, also across a removal.
    pub(crate) version: u64,
}

fn optional<T>(result: Result<T>) -> Result<Option<T>> {
    result.map(Some).or_else(|errno| if errno == Errno::NOENT { Ok(None) } else { Err(errno) })
}

impl Connection {
    /// Sends a read operation that `build` has added its one step to.
    fn query(&self, oid: &CStr, build: impl FnOnce(Handle)) -> Result<Completion<'_>> {
        let api = self.api();
        // SAFETY: the operation is live from its creation to its release. Sending moves its steps
        // out of it, and copies the name.
        Completion::start(self, |completion| unsafe {
            let op = (api.create_read_op)();
            assert!(!op.is_null(), "librados is out of memory");
            build(op);
            let sent = (api.aio_read_op_operate)(op, self.io, completion, oid.as_ptr(), 0);
            (api.release_read_op)(op);
            sent
        })
    }

    /// Reads from `offset`, or gives `None` if there is no such object.
    pub(crate) async fn read(
        &self,
        oid: &CStr,
        offset: u64,
        into: Data<'_>,
    ) -> Result<Option<Found>> {
        let (api, len, none) = (self.api(), Cell::new(0), ptr::null_mut());
        // SAFETY: `into` and `len` outlive the completion, and the null outputs are optional.
        let sent = self.query(oid, |op| unsafe {
            match into.len() {
                // RADOS would take a length of 0 for the whole object.
                0 => (api.read_op_stat)(op, ptr::null_mut(), ptr::null_mut(), none),
                wanted => (api.read_op_read)(op, offset, wanted, into.as_ptr(), len.as_ptr(), none),
            }
        });
        Ok(optional(sent?.end().await)?.map(|version| Found { len: len.get(), version }))
    }

    /// What a read of the whole object would find, or `None` if there is no such object.
    pub(crate) async fn stat(&self, oid: &CStr) -> Result<Option<Found>> {
        let size = Cell::new(0);
        // SAFETY: `size` outlives the completion, and the null outputs are optional.
        let sent = self.query(oid, |op| unsafe {
            (self.api().read_op_stat)(op, size.as_ptr(), ptr::null_mut(), ptr::null_mut());
        });
        Ok(optional(sent?.end().await)?.map(|version| Found { len: size.get() as usize, version }))
    }

    /// Whether the object's attribute `name` is `value`, or `None` if there is no such object.
    /// The question is sent at once, so several can be asked before any is awaited.
    pub(crate) fn has_attribute<'a>(
        &'a self,
        oid: &CStr,
        name: &CStr,
        value: &[u8],
    ) -> impl Future<Output = Result<Option<bool>>> + use<'a> {
        let compare = self.api().read_op_cmpxattr;
        // SAFETY: the name ends in NUL, and both it and the value are copied.
        let sent = self.query(oid, |op| unsafe {
            compare(op, name.as_ptr(), CMPXATTR_OP_EQ, value.as_ptr(), value.len());
        });
        async {
            match sent?.end().await {
                Err(MISMATCH) => Ok(Some(false)),
                other => optional(other.map(|_| true)),
            }
        }
    }

    /// A change with no steps yet.
    pub(crate) fn change(&self) -> Change<'_> {
        // SAFETY: it takes nothing.
        let op = unsafe { (self.api().create_write_op)() };
        assert!(!op.is_null(), "librados is out of memory");
        Change { connection: self, op }
    }
}

/// What a change does in a full pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Room {
    /// librados holds it back until there is room, or its connection is retired: for data.
    Needed,
    /// It fails if it would create or lengthen its object: for what frees space.
    Tried,
    /// It goes ahead: for the few bytes without which nobody could start, and delete something.
    Taken,
}

/// Steps that are applied to one object in order, and all or none. Each copies what it is given.
#[derive(Debug)]
pub(crate) struct Change<'a> {
    connection: &'a Connection,
    op: Handle,
}

/// Declares a method of [`Change`] that adds one step.
macro_rules! steps {
    ($($(#[$doc:meta])* fn $name:ident($($input:tt)*) = $call:ident($($value:expr),*);)*) => {$(
        $(#[$doc])*
        pub(crate) fn $name(self, $($input)*) -> Self {
            // SAFETY: the operation is live. Each pointer is null and optional, or is that of a
            // borrowed argument with its length or its NUL; librados copies from it at once.
            unsafe { (self.connection.api().$call)(self.op, $($value),*) };
            self
        }
    )*};
}

impl Change<'_> {
    steps! {
        /// Fails with `ENOENT` unless the object exists.
        fn if_exists() = write_op_assert_exists();
        /// Fails with `ERANGE` or `EOVERFLOW` unless the object has this version.
        fn if_version(version: u64) = write_op_assert_version(version);
        /// Fails with [`MISMATCH`] unless `bytes` read at `offset`, where what is missing is zeros.
        fn if_bytes(offset: u64, bytes: &[u8]) =
            write_op_cmpext(bytes.as_ptr(), bytes.len(), offset, ptr::null_mut());
        /// Fails with [`MISMATCH`] unless the attribute has this value.
        fn if_attribute(name: &CStr, value: &[u8]) =
            write_op_cmpxattr(name.as_ptr(), CMPXATTR_OP_EQ, value.as_ptr(), value.len());
        fn set_attribute(name: &CStr, value: &[u8]) =
            write_op_setxattr(name.as_ptr(), value.as_ptr(), value.len());
        /// Creates the object if need be.
        fn create() = write_op_create(0, ptr::null());
        /// Fails with `EEXIST` if the object exists.
        fn create_new() = write_op_create(1, ptr::null());
        fn write(offset: u64, bytes: Data<'_>) = write_op_write(bytes.as_ptr(), bytes.len(), offset);
        fn write_slice(offset: u64, bytes: &[u8]) =
            write_op_write(bytes.as_ptr(), bytes.len(), offset);
        /// Replaces all of the object's bytes.
        fn write_whole(bytes: &[u8]) = write_op_write_full(bytes.as_ptr(), bytes.len());
        fn append(bytes: &[u8]) = write_op_append(bytes.as_ptr(), bytes.len());
        /// A range that reaches the object's end shortens it.
        fn zero(offset: u64, len: u64) = write_op_zero(offset, len);
        fn truncate(size: u64) = write_op_truncate(size);
        fn remove() = write_op_remove();
    }

    /// Ends when the change is durable, or is known never to be applied later. Gives the object's
    /// new version.
    pub(crate) async fn apply(self, oid: &CStr, room: Room) -> Result<u64> {
        let Self { connection, op } = self;
        let flags = match room {
            Room::Needed => 0,
            Room::Tried => OPERATION_FULL_TRY,
            Room::Taken => OPERATION_FULL_TRY | OPERATION_FULL_FORCE,
        };
        let send = connection.api().aio_write_op_operate;
        // SAFETY: the handles are live, the name is copied, and a null time stands for now.
        let mut sent = Completion::start(connection, |completion| unsafe {
            send(op, connection.io, completion, oid.as_ptr(), ptr::null_mut(), flags)
        })?;
        sent.needs_room = room == Room::Needed;
        connection.needing_room.fetch_add(sent.needs_room.into(), Relaxed);
        sent.end().await
    }

    /// Like [`apply`](Self::apply), but a condition that does not hold gives `None`.
    pub(crate) async fn attempt(self, oid: &CStr, room: Room) -> Result<Option<u64>> {
        match self.apply(oid, room).await {
            Err(MISMATCH | Errno::NOENT | Errno::EXIST | Errno::RANGE | Errno::OVERFLOW) => {
                Ok(None)
            }
            other => other.map(Some),
        }
    }
}

impl Drop for Change<'_> {
    fn drop(&mut self) {
        // SAFETY: the operation is live, and is not used again.
        unsafe { (self.connection.api().release_write_op)(self.op) }
    }
}
