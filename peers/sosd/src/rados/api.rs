//! The functions of `librados.h`, looked up at run time.

use std::error::Error as _;
use std::ffi::{c_char, c_int, c_void};
use std::sync::OnceLock;

use libloading::Library;

use crate::Error;

const FILE_NAME: &str = "librados.so.2";
const FILE_VARIABLE: &str = "ARCHIP_LIBRADOS";

pub(super) const CMPXATTR_OP_EQ: u8 = 1;
pub(super) const OPERATION_FULL_TRY: c_int = 64;
pub(super) const OPERATION_FULL_FORCE: c_int = 128;

/// Any of the header's opaque types.
pub(super) type Handle = *mut c_void;
type Text = *const c_char;
type Bytes = *const u8;

macro_rules! functions {
    ($(fn $name:ident($($argument:ident: $type:ty),*) $(-> $result:ty)?;)*) => {
        /// Each field is the function called `rados_` and its name.
        #[derive(Debug)]
        pub(super) struct Api {
            $(pub(super) $name: unsafe extern "C" fn($($argument: $type),*) $(-> $result)?,)*
            _library: Library,
        }

        impl Api {
            fn look_up(library: Library) -> Result<Self, libloading::Error> {
                // SAFETY: each type is that of the declaration in `librados.h`, which the number
                // in the file's name keeps stable. The library stays loaded beside the pointers.
                unsafe {
                    $(let $name = *library.get(concat!("rados_", stringify!($name)))?;)*
                    Ok(Self { $($name,)* _library: library })
                }
            }
        }
    };
}

functions! {
    fn create2(cluster: *mut Handle, cluster_name: Text, user: Text, flags: u64) -> c_int;
    fn conf_read_file(cluster: Handle, path: Text) -> c_int;
    fn conf_parse_env(cluster: Handle, variable: Text) -> c_int;
    fn conf_get(cluster: Handle, option: Text, into: *mut u8, len: usize) -> c_int;
    fn conf_set(cluster: Handle, option: Text, value: Text) -> c_int;
    fn connect(cluster: Handle) -> c_int;
    fn shutdown(cluster: Handle);
    fn getaddrs(cluster: Handle, addresses: *mut *mut c_char) -> c_int;
    fn buffer_free(buffer: *mut c_char);
    fn wait_for_latest_osdmap(cluster: Handle) -> c_int;
    fn mon_command(
        cluster: Handle, commands: *const Text, count: usize, input: Bytes, input_len: usize,
        output: *mut *mut c_char, output_len: *mut usize,
        status: *mut *mut c_char, status_len: *mut usize
    ) -> c_int;

    fn ioctx_create(cluster: Handle, pool: Text, io: *mut Handle) -> c_int;
    fn ioctx_set_namespace(io: Handle, namespace: Text);
    fn ioctx_pool_requires_alignment2(io: Handle, requires: *mut c_int) -> c_int;
    fn ioctx_destroy(io: Handle);
    fn nobjects_list_open(io: Handle, list: *mut Handle) -> c_int;
    fn nobjects_list_next(
        list: Handle, entry: *mut Text, key: *mut Text, namespace: *mut Text
    ) -> c_int;
    fn nobjects_list_close(list: Handle);

    fn aio_create_completion2(
        argument: *mut c_void, callback: unsafe extern "C" fn(Handle, *mut c_void),
        completion: *mut Handle
    ) -> c_int;
    fn aio_is_complete(completion: Handle) -> c_int;
    fn aio_wait_for_complete(completion: Handle) -> c_int;
    fn aio_get_return_value(completion: Handle) -> c_int;
    fn aio_get_version(completion: Handle) -> u64;
    fn aio_cancel(io: Handle, completion: Handle) -> c_int;
    fn aio_release(completion: Handle);

    fn create_read_op() -> Handle;
    fn release_read_op(op: Handle);
    fn read_op_read(
        op: Handle, offset: u64, len: usize, into: *mut u8, read: *mut usize, result: *mut c_int
    );
    fn read_op_stat(op: Handle, size: *mut u64, time: *mut c_void, result: *mut c_int);
    fn read_op_cmpxattr(op: Handle, name: Text, operator: u8, value: Bytes, len: usize);
    fn aio_read_op_operate(
        op: Handle, io: Handle, completion: Handle, oid: Text, flags: c_int
    ) -> c_int;

    fn create_write_op() -> Handle;
    fn release_write_op(op: Handle);
    fn write_op_assert_exists(op: Handle);
    fn write_op_assert_version(op: Handle, version: u64);
    fn write_op_cmpext(op: Handle, bytes: Bytes, len: usize, offset: u64, result: *mut c_int);
    fn write_op_cmpxattr(op: Handle, name: Text, operator: u8, value: Bytes, len: usize);
    fn write_op_setxattr(op: Handle, name: Text, value: Bytes, len: usize);
    fn write_op_create(op: Handle, exclusive: c_int, category: Text);
    fn write_op_write(op: Handle, bytes: Bytes, len: usize, offset: u64);
    fn write_op_write_full(op: Handle, bytes: Bytes, len: usize);
    fn write_op_append(op: Handle, bytes: Bytes, len: usize);
    fn write_op_zero(op: Handle, offset: u64, len: u64);
    fn write_op_truncate(op: Handle, size: u64);
    fn write_op_remove(op: Handle);
    fn aio_write_op_operate(
        op: Handle, io: Handle, completion: Handle, oid: Text, time: *mut c_void, flags: c_int
    ) -> c_int;
}

impl Api {
    /// Loads the library the first time. It is never unloaded, since its threads may outlive us.
    pub(super) fn get() -> Result<&'static Self, Error> {
        static API: OnceLock<Api> = OnceLock::new();
        if let Some(api) = API.get() {
            return Ok(api);
        }
        let file = std::env::var_os(FILE_VARIABLE).filter(|file| !file.is_empty());
        // SAFETY: the initialisers of librados ask nothing of the program that loads it.
        let library = unsafe { Library::new(file.unwrap_or(FILE_NAME.into())) };
        let api = library.and_then(Self::look_up).map_err(|error| {
            Error::Library(error.source().map_or_else(|| error.to_string(), ToString::to_string))
        })?;
        Ok(API.get_or_init(|| api))
    }
}
